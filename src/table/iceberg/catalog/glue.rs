//! AWS Glue. It takes two calls, for which its SDK, the largest of all, is not worth building.

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use reqwest::Url;
use serde_json::{Value, json};

use super::{Answer, Catalog, Loaded, Name, Retries};
use crate::catalog::http::{Http, Reply, Request, Signer};
use crate::store::s3::connect;
use crate::store::{Access, check_endpoint};
use crate::table::snapshot::resolver::Resolver;

/// What Glue itself records of a table. An update must repeat every other field, known to us or not, or lose it.
const READ_ONLY: [&str; 12] = [
    "CatalogId",
    "CreateTime",
    "CreatedBy",
    "DatabaseName",
    "IcebergTableMetadata",
    "IsMaterializedView",
    "IsMultiDialectView",
    "IsRegisteredWithLakeFormation",
    "RLSProperties",
    "Status",
    "UpdateTime",
    "VersionId",
];

pub struct Glue {
    http: Http,
    url: Url,
    /// The account whose catalog it is. Empty for the caller's own.
    account: String,
    name: Name,
}

fn version_of(table: &Value) -> Result<&str> {
    let missing = || Error::usage("Glue gave the table no VersionId, so a commit could overwrite another writer's");
    table["VersionId"].as_str().ok_or_else(missing)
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
            [("content-type", "application/x-amz-json-1.1".into()), ("x-amz-target", format!("AWSGlue.{action}"))];
        let headers = headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        Request { url: self.url.clone(), headers, body: Some(body.to_string()) }
    }

    fn refused(&self, action: &str, reply: &Reply) -> Error {
        let message = format!("cannot {action} {}.{} in Glue: {}", self.name.namespace, self.name.table, reply.cause);
        if reply.is_transient() {
            Error::failed(format!("{message}; run again later"))
        } else {
            Error::usage(format!("{message}; it needs glue:GetTable and glue:UpdateTable"))
        }
    }

    /// The table, and its metadata's path.
    async fn get(&self, retries: &Retries) -> Result<(Value, String)> {
        let reply = self.http.read(&self.request("GetTable", json!({ "Name": self.name.table })), retries).await?;
        if !reply.is_success() && reply.exception != "EntityNotFoundException" {
            return Err(self.refused("read", &reply));
        }
        let parameter = |name: &str| reply.body["Table"]["Parameters"][name].as_str();
        let is_iceberg = parameter("table_type").is_some_and(|kind| kind.eq_ignore_ascii_case("iceberg"));
        let path = parameter("metadata_location").filter(|_| is_iceberg).ok_or_else(|| self.name.not_in("Glue"))?;
        Ok((reply.body["Table"].clone(), path.to_owned()))
    }

    /// Stores the table, if Glue still has that version of it.
    async fn update(&self, table: &Value, version: &str) -> Result<Reply> {
        let fields = table.as_object().into_iter().flatten().filter(|(key, _)| !READ_ONLY.contains(&key.as_str()));
        let input: Value = fields.map(|(key, value)| (key.clone(), value.clone())).collect();
        let update = json!({ "TableInput": input, "VersionId": version, "SkipArchive": true });
        self.http.send_once(&self.request("UpdateTable", update)).await
    }
}

#[async_trait]
impl Catalog for Glue {
    async fn load(&self, objects: &Resolver, retries: &Retries) -> Result<Loaded> {
        Loaded::from(self.get(retries).await?.1, objects).await
    }

    /// The update repeats the table, and requires the version before its own. A table's first version has none such.
    async fn check_rights(&self) -> Result<()> {
        let (table, _) = self.get(&Retries::brief()).await?;
        let past = version_of(&table)?.parse::<u64>().ok().and_then(|version| version.checked_sub(1));
        let Some(past) = past else { return Ok(()) };
        match self.update(&table, &past.to_string()).await? {
            reply if reply.status == 403 || reply.exception == "AccessDeniedException" => {
                Err(self.refused("update", &reply))
            }
            reply if reply.is_success() => Err(Error::usage(format!(
                "{} ignores an update's VersionId, so a commit could undo another writer's; use a catalog that checks it",
                self.url
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(&self, base: &Loaded, _: &Value, next: Option<&str>, retries: &Retries) -> Result<Answer> {
        let (mut table, path) = self.get(retries).await?;
        if base.path.as_ref() != Some(&path) {
            return Ok(Answer::Beaten);
        }
        table["Parameters"]["metadata_location"] = next.into();
        table["Parameters"]["previous_metadata_location"] = path.into();
        match self.update(&table, version_of(&table)?).await? {
            reply if reply.is_success() => Ok(Answer::Committed),
            reply if reply.exception == "ConcurrentModificationException" => Ok(Answer::Beaten),
            reply if reply.is_transient() => Ok(reply.unsettled(self.refused("update", &reply))),
            reply => Err(self.refused("update", &reply)),
        }
    }
}
