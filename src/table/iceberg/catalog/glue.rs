//! AWS Glue. It takes two calls, for which its SDK, the largest of all, is not worth building.

use async_trait::async_trait;
use reqwest::Url;
use serde_json::{Value, json};

use super::http::{Http, Reply, Request, Signer};
use super::{Answer, Catalog, Loaded, Name};
use crate::error::{Error, Result};
use crate::store::s3::connect;
use crate::store::{Access, check_endpoint};
use crate::table::logged::sites::Sites;

/// What an update must repeat of the table, or lose.
const KEPT: [&str; 13] = [
    "Name",
    "Description",
    "Owner",
    "LastAccessTime",
    "LastAnalyzedTime",
    "Retention",
    "StorageDescriptor",
    "PartitionKeys",
    "ViewOriginalText",
    "ViewExpandedText",
    "TableType",
    "Parameters",
    "TargetTable",
];

pub struct Glue {
    http: Http,
    url: Url,
    /// The account whose catalog it is. Empty for the caller's own.
    account: String,
    name: Name,
}

fn is(reply: &Reply, exception: &str) -> bool {
    reply.body["__type"].as_str().is_some_and(|kind| kind.ends_with(exception))
}

impl Glue {
    pub async fn connect(account: &str, name: Name, access: &Access) -> Result<Self> {
        let config = connect::shared(access).await;
        let region = config.region().map(ToString::to_string).unwrap_or_default();
        let endpoint = connect::variable(["AWS_ENDPOINT_URL_GLUE", "AWS_ENDPOINT_URL"])
            .or(config.endpoint_url().map(str::to_owned));
        let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
        let endpoint = endpoint.unwrap_or_else(|| format!("https://glue.{region}.amazonaws.com{suffix}"));
        let url = check_endpoint(&endpoint).ok().and_then(|()| Url::parse(&endpoint).ok());
        let url =
            url.ok_or_else(|| Error::usage("Glue's endpoint is no URL; check AWS_ENDPOINT_URL_GLUE and --region"))?;
        let http = Http::new(Some(Signer { config, service: "glue".into(), region }))?;
        Ok(Self { http, url, account: account.to_owned(), name })
    }

    fn request(&self, action: &str, mut body: Value) -> Request {
        body["DatabaseName"] = self.name.namespace.clone().into();
        if !self.account.is_empty() {
            body["CatalogId"] = self.account.clone().into();
        }
        let headers =
            vec![("content-type", "application/x-amz-json-1.1".into()), ("x-amz-target", format!("AWSGlue.{action}"))];
        Request { url: self.url.clone(), headers, body: Some(body.to_string()) }
    }

    fn refused(&self, action: &str, reply: &Reply) -> Error {
        let message = format!("cannot {action} {}.{} in Glue: {}", self.name.namespace, self.name.table, reply.cause);
        if reply.is_unclear() {
            Error::failed(message)
        } else {
            Error::usage(format!("{message}; it needs glue:GetTable and glue:UpdateTable"))
        }
    }

    /// The table, and its metadata's path.
    async fn get(&self) -> Result<(Value, String)> {
        let reply = self.http.read(&self.request("GetTable", json!({ "Name": self.name.table }))).await?;
        if !reply.is_success() && !is(&reply, "EntityNotFoundException") {
            return Err(self.refused("read", &reply));
        }
        let parameter = |name: &str| reply.body["Table"]["Parameters"][name].as_str();
        let is_iceberg = parameter("table_type").is_some_and(|kind| kind.eq_ignore_ascii_case("iceberg"));
        let path = parameter("metadata_location").filter(|_| is_iceberg).ok_or_else(|| self.name.not_in("Glue"))?;
        Ok((reply.body["Table"].clone(), path.to_owned()))
    }
}

#[async_trait]
impl Catalog for Glue {
    async fn load(&self, sites: &Sites) -> Result<Loaded> {
        Loaded::from(self.get().await?.1, sites).await
    }

    async fn commit(&self, base: &Loaded, _: &Value, next: Option<&str>) -> Result<Answer> {
        let (table, path) = self.get().await?;
        if base.path.as_ref() != Some(&path) {
            return Ok(Answer::Beaten);
        }
        if !table["VersionId"].is_string() {
            return Err(Error::usage("Glue gave the table no VersionId, so a commit could overwrite another writer's"));
        }
        let mut input: Value = KEPT.into_iter().filter_map(|key| Some((key, table.get(key)?.clone()))).collect();
        (input["Parameters"]["metadata_location"], input["Parameters"]["previous_metadata_location"]) =
            (next.into(), path.into());
        let update = json!({ "TableInput": input, "VersionId": table["VersionId"], "SkipArchive": true });
        match self.http.send_once(&self.request("UpdateTable", update)).await? {
            reply if reply.is_success() => Ok(Answer::Committed),
            reply if is(&reply, "ConcurrentModificationException") || is(&reply, "ThrottlingException") => {
                Ok(Answer::Beaten)
            }
            reply if reply.is_unclear() || is(&reply, "OperationTimeoutException") => {
                Ok(Answer::Unclear(self.refused("update", &reply)))
            }
            reply => Err(self.refused("update", &reply)),
        }
    }
}
