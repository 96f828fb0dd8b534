//! AWS Glue keeps the path of an Iceberg table's metadata file among the table's parameters.

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use super::{Catalog, LoadedTable, TableName};
use crate::catalog::answer::Answer;
use crate::catalog::glue::GlueClient;
use crate::catalog::http::Reply;
use crate::catalog::retries::Retries;
use crate::store::Access;
use crate::table::iceberg::update::Update;
use crate::table::snapshot::resolver::Resolver;

/// Glue itself sets these fields of a table. An update must repeat every other field, known to us or not, or lose it.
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

pub struct GlueCatalog {
    client: GlueClient,
    name: TableName,
}

fn version_of(table: &Value) -> Result<&str> {
    let missing = || Error::usage("Glue gave the table no VersionId, so a commit could overwrite another writer's");
    table["VersionId"].as_str().ok_or_else(missing)
}

impl GlueCatalog {
    pub async fn connect(account: &str, name: TableName, access: &Access) -> Result<Self> {
        Ok(Self { client: GlueClient::connect(account, access).await?, name })
    }

    fn refused(&self, action: &str, reply: &Reply) -> Error {
        let message = format!("cannot {action} {}.{} in Glue: {}", self.name.namespace, self.name.table, reply.cause);
        if reply.is_transient() {
            Error::failed(format!("{message}; run again later"))
        } else {
            Error::usage(format!("{message}; it needs glue:GetTable and glue:UpdateTable"))
        }
    }

    /// Returns Glue's record of the table, and the path of its metadata file.
    async fn get(&self, retries: &Retries) -> Result<(Value, String)> {
        let request = json!({ "Name": self.name.table, "DatabaseName": self.name.namespace });
        let reply = self.client.read("GetTable", request, retries).await?;
        if !reply.is_success() && reply.exception != "EntityNotFoundException" {
            return Err(self.refused("read", &reply));
        }
        let parameter = |name: &str| reply.body["Table"]["Parameters"][name].as_str();
        let is_iceberg = parameter("table_type").is_some_and(|kind| kind.eq_ignore_ascii_case("iceberg"));
        match parameter("metadata_location") {
            Some(path) if is_iceberg => Ok((reply.body["Table"].clone(), path.to_owned())),
            _ => Err(self.name.not_in("Glue")),
        }
    }

    /// Stores the table, if Glue still has that version of it.
    async fn update(&self, table: &Value, version: &str) -> Result<Reply> {
        let fields = table.as_object().into_iter().flatten().filter(|(key, _)| !READ_ONLY.contains(&key.as_str()));
        let input: Value = fields.map(|(key, value)| (key.clone(), value.clone())).collect();
        let request = json!({
            "TableInput": input, "VersionId": version, "SkipArchive": true, "DatabaseName": self.name.namespace,
        });
        self.client.send_once("UpdateTable", request).await
    }
}

#[async_trait]
impl Catalog for GlueCatalog {
    async fn load(&self, resolver: &Resolver, retries: &Retries) -> Result<LoadedTable> {
        let (_, path) = self.get(retries).await?;
        LoadedTable::read(path, resolver).await
    }

    /// Sends the table unchanged, and requires the version before the current one. A first version is not checked.
    async fn check_rights(&self) -> Result<()> {
        let (table, _) = self.get(&Retries::brief()).await?;
        let previous = version_of(&table)?.parse::<u64>().ok().and_then(|version| version.checked_sub(1));
        let Some(previous) = previous else { return Ok(()) };
        match self.update(&table, &previous.to_string()).await? {
            reply if reply.status == 403 || reply.exception == "AccessDeniedException" => {
                Err(self.refused("update", &reply))
            }
            reply if reply.is_success() => Err(Error::usage(format!(
                "{} ignores an update's VersionId, so a commit could undo another writer's; use a catalog that checks it",
                self.client.endpoint()
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(&self, base: &LoadedTable, _: Update<'_>, next: Option<&str>, retries: &Retries) -> Result<Answer> {
        let (mut table, path) = self.get(retries).await?;
        if base.path.as_ref() != Some(&path) {
            return Ok(Answer::Conflict);
        }
        table["Parameters"]["metadata_location"] = next.into();
        table["Parameters"]["previous_metadata_location"] = path.into();
        match self.update(&table, version_of(&table)?).await? {
            reply if reply.is_success() => Ok(Answer::Committed),
            reply if reply.exception == "ConcurrentModificationException" => Ok(Answer::Conflict),
            reply if reply.is_transient() => Ok(reply.transient_answer(self.refused("update", &reply))),
            reply => Err(self.refused("update", &reply)),
        }
    }
}
