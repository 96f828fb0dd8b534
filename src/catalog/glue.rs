//! This client makes signed calls to AWS Glue. We need too few of them to build its SDK, which is the largest of all.

use lakepress_core::error::{Error, Result};
use reqwest::Url;
use serde_json::Value;

use super::http::{Headers, Http, Reply, Request, Signer};
use super::retries::Retries;
use crate::store::s3::connect;
use crate::store::{Access, check_endpoint};

pub struct GlueClient {
    http: Http,
    endpoint: Url,
    /// The account that owns the catalog. It is empty for the caller's own account.
    account: String,
}

impl GlueClient {
    pub async fn connect(account: &str, access: &Access) -> Result<Self> {
        let config = connect::shared(access).await;
        let region = config.region().map(ToString::to_string).unwrap_or_default();
        let endpoint = connect::variable(["AWS_ENDPOINT_URL_GLUE", "AWS_ENDPOINT_URL"])
            .or(config.endpoint_url().map(str::to_owned));
        let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
        let endpoint = endpoint.unwrap_or_else(|| format!("https://glue.{region}.amazonaws.com{suffix}"));
        let invalid = || Error::usage("Glue's endpoint is no URL; check AWS_ENDPOINT_URL_GLUE and --region");
        check_endpoint(&endpoint).map_err(|_| invalid())?;
        let endpoint = Url::parse(&endpoint).map_err(|_| invalid())?;
        let http = Http::new(Some(Signer { config, service: "glue".into(), region }))?;
        Ok(Self { http, endpoint, account: account.to_owned() })
    }

    pub fn endpoint(&self) -> &Url {
        &self.endpoint
    }

    /// Calls an action that changes nothing, and retries it after a transient failure.
    pub async fn read(&self, action: &'static str, body: Value, retries: &Retries) -> Result<Reply> {
        self.http.read(&self.request(action, body), retries).await
    }

    /// Calls an action with no retry. An error means that nothing was sent.
    pub async fn send_once(&self, action: &'static str, body: Value) -> Result<Reply> {
        self.http.send_once(&self.request(action, body)).await
    }

    fn request(&self, action: &'static str, mut body: Value) -> Request {
        if !self.account.is_empty() {
            body["CatalogId"] = self.account.clone().into();
        }
        let headers = Headers::from([
            ("content-type".into(), "application/x-amz-json-1.1".into()),
            ("x-amz-target".into(), format!("AWSGlue.{action}")),
        ]);
        Request { purpose: action, url: self.endpoint.clone(), headers, body: Some(body.to_string()) }
    }
}
