//! Reports a run's result to an operator's tools, through a metrics file and a webhook.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;
use lakepress_core::error::{Error, Result, causes};
use reqwest::Url;

use super::render::{metrics, summary};
use crate::model::summary::Summary;
use crate::options::flags::{Sinks, check_webhook};

const ATTEMPTS: u32 = 3;
const TIMEOUT: Duration = Duration::from_secs(5);

fn check_metrics_file(path: &Path) -> Result<()> {
    if !is_replaceable(path) {
        return Err(Error::usage(format!(
            "cannot write metrics to {}; name a plain file in a folder that exists",
            path.display()
        )));
    }
    Ok(())
}

pub fn check(sinks: &Sinks) -> Result<()> {
    sinks.webhook.as_deref().map(check_webhook).transpose()?;
    sinks.metrics_file.as_deref().map_or(Ok(()), check_metrics_file)
}

/// Sends the summary to each sink, and adds any failure to its errors. `exit_code` computes the code for the summary as
/// it then stands.
pub async fn send(sinks: &Sinks, summary: &mut Summary, exit_code: impl Fn(&Summary) -> u8) {
    let write = |summary: &mut Summary| {
        let path = sinks.metrics_file.as_ref().filter(|path| check_metrics_file(path).is_ok());
        let failure = path.and_then(|path| write_metrics(path, summary, exit_code(summary)).err());
        let is_written = failure.is_none();
        summary.errors.extend(failure.map(|error| error.message));
        is_written
    };
    let is_written = write(summary);
    if let Some(Ok(url)) = sinks.webhook.as_deref().map(check_webhook)
        && let Err(cause) = post(&url, summary, exit_code(summary)).await
    {
        summary.errors.push(format!(
            "cannot post the summary to the webhook on {}: {cause}; check its URL",
            url.host_str().unwrap_or_default()
        ));
        if is_written {
            write(summary);
        }
    }
}

/// Replaces a file atomically, so that a reader never sees half of it.
pub fn replace_file(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = tempfile::Builder::new().prefix(".lakepress-").tempfile_in(path.with_file_name("."))?;
    file.write_all(bytes)?;
    file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}

/// Returns true if [`replace_file`] may write this path. Its rename must never replace a device or a link.
pub fn is_replaceable(path: &Path) -> bool {
    !path.symlink_metadata().is_ok_and(|found| !found.is_file()) && path.with_file_name(".").is_dir()
}

fn write_metrics(path: &Path, summary: &Summary, exit_code: u8) -> Result<()> {
    let previous = std::fs::read_to_string(path).unwrap_or_default();
    replace_file(path, metrics::render(summary, exit_code, Timestamp::now(), &previous).as_bytes()).map_err(|cause| {
        Error::failed(format!("cannot write metrics to {}: {cause}; check its folder", path.display()))
    })
}

async fn post(url: &Url, summary: &Summary, exit_code: u8) -> Result<(), String> {
    let mut document = serde_json::json!(summary);
    document["exit_code"] = exit_code.into();
    document["text"] = format!("lakepress: {}", summary::headline(summary)).into();
    let innermost =
        |error: reqwest::Error| causes(&error.without_url()).last().map(ToString::to_string).unwrap_or_default();
    let client = reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
    let client = client.build().map_err(innermost)?;
    let body = document.to_string();
    let mut attempts = 0;
    loop {
        attempts += 1;
        let answer =
            client.post(url.clone()).header("content-type", "application/json").body(body.clone()).send().await;
        let (cause, is_final) = match answer.map(|answer| answer.status()) {
            Ok(status) if status.is_success() => return Ok(()),
            Ok(status) => (format!("it answered {status}"), !status.is_server_error() && status != 429),
            Err(error) => (innermost(error), false),
        };
        if is_final || attempts == ATTEMPTS {
            return Err(cause);
        }
        tokio::time::sleep(attempts * Duration::from_millis(500)).await;
    }
}
