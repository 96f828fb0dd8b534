//! This module runs `lakepress demo`, which generates a lake, compacts it, and compares a query before and after.

use std::path::PathBuf;

use lakepress_core::column_list;
use lakepress_core::error::{Error, Result};
use lakepress_core::layout::Layout;
use lakepress_core::text::{self, bytes, count};
use lakepress_core::units::MIB;
use tokio::task::spawn_blocking;

use super::console::{Console, Exit};
use super::render::summary::{Call, render};
use super::render::{grid, printable};
use crate::commands::compact;
use crate::commands::demo::{clicks, lookup};
use crate::config::Settings;
use crate::model::summary::Status;
use crate::store::address::Address;
use crate::table::addresses::Addresses;

const SORT: &str = "user_id,event_ts";
/// The target size is far below the default, since the lake is far smaller than a real one.
const TARGET_MIB: u64 = 8;

pub async fn run(console: &Console, dir: Option<PathBuf>) -> Result<Exit> {
    let temporary = dir.is_none().then(|| tempfile::Builder::new().prefix("lakepress-demo-").tempdir()).transpose();
    let temporary = temporary.map_err(|cause| Error::io("make a temporary folder", &cause))?;
    let dir = dir.or(temporary.as_ref().map(|dir| dir.path().to_owned())).unwrap_or_default();
    if dir.exists() && dir.read_dir().map_or(true, |mut entries| entries.next().is_some()) {
        return Err(Error::usage(format!("{} is not an empty folder; name a new one, or none", dir.display())));
    }
    let table = dir.join("clicks");
    let locator = text::shell_word(&table.to_string_lossy());
    console.print(&format!("1. Writing a messy clickstream lake to {}\n\n", printable(&locator)));
    let measure = async |is_new: bool| {
        let table = table.clone();
        spawn_blocking(move || {
            if is_new {
                clicks::write(&table)?;
            }
            lookup::cost(&table)
        })
        .await?
    };
    let before = console.until_stopped(measure(true)).await?;

    let default = Settings::default();
    let settings = Settings {
        sort: column_list::parse(SORT).map_err(Error::usage)?,
        layout: Layout { target_size: TARGET_MIB * MIB, ..default.layout.clone() },
        ..default
    };
    let call = Call { locator: locator.clone(), keep: Some(settings.keep), has_sort: true };
    let command = printable(&format!("lakepress compact {locator} --sort {SORT} --target-size {TARGET_MIB}MiB"));
    for (step, dry_run) in
        [(format!("2. The plan: {command} --dry-run"), true), (format!("3. The run: {command}"), false)]
    {
        console.print(&format!("{step}\n\n"));
        let set = console
            .open(Addresses::of(Address::Local(table.clone())), Settings { dry_run, ..settings.clone() })
            .await?;
        let summary = compact::execute(compact::plan(set).await?).await?;
        console.print(&(render(&summary, &call) + "\n"));
        if !summary.errors.is_empty() {
            console.print_errors(&summary.errors);
            return Ok(Exit::of(&summary.errors, summary.has(Status::Unsettled)));
        }
    }

    let after = console.until_stopped(measure(false)).await?;
    let of = |part: u64, whole: u64| format!("{} of {}", count(part), count(whole));
    let rows = [
        ["files opened".into(), count(before.files), count(after.files)],
        [
            "row groups read".into(),
            of(before.row_groups_read, before.row_groups),
            of(after.row_groups_read, after.row_groups),
        ],
        ["bytes read".into(), bytes(before.bytes_read), bytes(after.bytes_read)],
        ["rows found".into(), count(before.rows_found), count(after.rows_found)],
    ];
    console.print(&format!(
        "4. What an engine must read for WHERE user_id = {}\n\n{}\n",
        lookup::USER,
        grid(["", "before", "after"], 1..3, rows)
    ));
    console.print(&format!("The filter reads {:.0} times less.\n", before.bytes_read as f64 / after.bytes_read as f64));
    if temporary.is_some() {
        console.print("The lake was temporary. To keep one, run `lakepress demo DIR`.\n");
    }
    Ok(Exit::Done)
}
