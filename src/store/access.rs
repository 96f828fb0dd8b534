//! The settings with which remote stores are reached, and the checks of their endpoints.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use super::request_counter;
use super::s3::encryption;

/// The settings for reaching a remote store. The environment supplies those that are not set.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub endpoint: Option<String>,
    /// True if the bucket's name goes in the endpoint's host, and not in its path.
    pub is_virtual_hosted: bool,
    pub region: Option<String>,
    pub profile: Option<String>,
    /// True if requests are sent without credentials. Such a store is only read.
    pub is_anonymous: bool,
    pub requester_pays: bool,
    /// The Google project that pays for requests.
    pub billing_project: Option<String>,
    /// All the S3 stores of one command share this.
    pub encryption: Arc<encryption::SharedEncryption>,
    pub request_counter: Arc<request_counter::RequestCounter>,
}

pub fn check_endpoint(endpoint: &str) -> Result<()> {
    let host = endpoint.strip_prefix("http://").or_else(|| endpoint.strip_prefix("https://"));
    if host.is_none_or(|host| host.is_empty() || host.contains(['@', '?', ' '])) {
        return Err(Error::usage("--endpoint must be like https://host:port, with no keys in it"));
    }
    Ok(())
}

/// Refuses an `endpoint` from the environment that is not in one of the cloud's `domains`. It is called when a URL has
/// named the cloud itself.
pub fn check_same_cloud(url: &str, endpoint: &str, setting: &str, domains: &[&str]) -> Result<()> {
    let host = endpoint.split('/').nth(2).and_then(|host| host.split(':').next()).unwrap_or_default();
    if domains.iter().any(|domain| host.ends_with(domain)) {
        return Ok(());
    }
    Err(Error::usage(format!(
        "cannot open {url}: its URL names the cloud itself, and {setting} another server; unset that, or give --endpoint"
    )))
}
