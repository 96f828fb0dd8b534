//! How a remote store is reached.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use super::request_counter;
use super::s3::encryption;

/// How a remote store is reached, where the environment does not say.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub endpoint: Option<String>,
    /// Whether the bucket's name goes in the endpoint's host, and not in its path.
    pub is_virtual_hosted: bool,
    pub region: Option<String>,
    pub profile: Option<String>,
    /// Whether requests go without credentials. Such a store is only read.
    pub is_anonymous: bool,
    pub requester_pays: bool,
    /// The Google project that pays for requests.
    pub billing_project: Option<String>,
    /// All the S3 stores of one call share this.
    pub encryption: Arc<encryption::Shared>,
    pub request_counter: Arc<request_counter::RequestCounter>,
}

pub fn check_endpoint(endpoint: &str) -> Result<()> {
    let host = endpoint.strip_prefix("http://").or_else(|| endpoint.strip_prefix("https://"));
    if host.is_none_or(|host| host.is_empty() || host.contains(['@', '?', ' '])) {
        return Err(Error::usage("--endpoint must be like https://host:port, with no keys in it"));
    }
    Ok(())
}

/// Refuses a server from the environment if a URL has named the cloud itself, whose hosts end in one of `domains`.
pub fn check_same_cloud(url: &str, endpoint: &str, setting: &str, domains: &[&str]) -> Result<()> {
    let host = endpoint.split('/').nth(2).and_then(|host| host.split(':').next()).unwrap_or_default();
    if domains.iter().any(|domain| host.ends_with(domain)) {
        return Ok(());
    }
    Err(Error::usage(format!(
        "cannot open {url}: its URL names the cloud itself, and {setting} another server; unset that, or give --endpoint"
    )))
}
