//! AWS Glue keeps the path of an Iceberg table's metadata file among the table's parameters.

use std::sync::Arc;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use super::listing::{Listing, Pages, levels_of};
use super::{Catalog, LoadedTable, TableName};
use crate::catalog::answer::Answer;
use crate::catalog::glue::GlueClient;
use crate::catalog::http::Reply;
use crate::catalog::retries::Retries;
use crate::table::iceberg::metadata::items;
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
    client: Arc<GlueClient>,
    name: TableName,
}

fn version_of(table: &Value) -> Result<&str> {
    let missing = || Error::usage("Glue gave the table no VersionId, so a commit could overwrite another writer's");
    table["VersionId"].as_str().ok_or_else(missing)
}

/// Returns the path of an Iceberg table's metadata file. A view, or a table of another format, has none.
fn metadata_path(table: &Value) -> Option<&str> {
    let parameter = |name: &str| table["Parameters"][name].as_str();
    let is_iceberg = parameter("table_type").is_some_and(|kind| kind.eq_ignore_ascii_case("iceberg"));
    parameter("metadata_location").filter(|_| is_iceberg && table["TableType"] != "VIRTUAL_VIEW")
}

/// Calls a paged action, and shows `visit` each item under `key`. A database that does not exist has no items.
async fn read_pages(
    client: &GlueClient,
    action: &'static str,
    mut request: Value,
    key: &str,
    mut visit: impl FnMut(&Value),
) -> Result<()> {
    let mut pages = Pages::default();
    loop {
        let reply = client.read(action, request.clone(), &Retries::brief()).await?;
        let message = || format!("cannot list the Glue catalog: {}", reply.cause);
        match &reply {
            reply if reply.is_success() => {}
            reply if reply.exception == "EntityNotFoundException" => return Ok(()),
            reply if reply.is_transient() => return Err(Error::failed(format!("{}; run again later", message()))),
            _ => return Err(Error::usage(format!("{}; it needs glue:{action}", message()))),
        }
        let page = items(&reply.body[key]);
        page.iter().for_each(&mut visit);
        if !pages.advance(&reply.body["NextToken"], page.is_empty())? {
            return Ok(());
        }
        request["NextToken"] = pages.token.clone().into();
    }
}

/// Lists the databases in which the wildcard can match. Glue's are not nested, so one that is named needs no search.
pub async fn list(client: &GlueClient, listing: &mut Listing<'_>) {
    let wildcard = listing.wildcard;
    let fixed = wildcard.fixed_namespace();
    let mut databases = Vec::new();
    if !fixed.is_empty() && wildcard.may_match_in(&fixed) {
        // Glue takes a name in any case, and the matches must have the one that it stores.
        databases.push(fixed.join(".").to_lowercase());
    } else {
        let visit = |database: &Value| databases.extend(database["Name"].as_str().map(str::to_owned));
        if let Err(error) = read_pages(client, "GetDatabases", json!({}), "DatabaseList", visit).await {
            listing.add_failure(&[], error);
        }
    }
    for database in databases {
        let namespace = levels_of(&database);
        if !wildcard.may_match_in(&namespace) || listing.excludes_namespace(&namespace) {
            continue;
        }
        let visit = |table: &Value| {
            if let Some(name) = table["Name"].as_str().filter(|_| metadata_path(table).is_some()) {
                listing.add(namespace.clone(), name);
            }
        };
        let request = json!({ "DatabaseName": database });
        if let Err(error) = read_pages(client, "GetTables", request, "TableList", visit).await {
            listing.add_failure(&namespace, error);
        }
    }
}

impl GlueCatalog {
    pub fn new(client: Arc<GlueClient>, name: TableName) -> Self {
        Self { client, name }
    }

    fn refused(&self, action: &str, reply: &Reply) -> Error {
        let message = format!("cannot {action} {}.{} in Glue: {}", self.name.namespace, self.name.table, reply.cause);
        if reply.is_transient() {
            Error::failed(format!("{message}; run again later"))
        } else {
            Error::usage(format!("{message}; it needs glue:GetTable and glue:UpdateTable"))
        }
    }

    /// Returns Glue's record of the table, and the path of its metadata file, if it has such an Iceberg table.
    async fn find(&self, retries: &Retries) -> Result<Option<(Value, String)>> {
        let request = json!({ "Name": self.name.table, "DatabaseName": self.name.namespace });
        let reply = self.client.read("GetTable", request, retries).await?;
        if !reply.is_success() && reply.exception != "EntityNotFoundException" {
            return Err(self.refused("read", &reply));
        }
        let table = &reply.body["Table"];
        Ok(metadata_path(table).map(|path| (table.clone(), path.to_owned())))
    }

    async fn get(&self, retries: &Retries) -> Result<(Value, String)> {
        self.find(retries).await?.ok_or_else(|| self.name.not_in("Glue"))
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

    async fn is_dropped(&self) -> bool {
        matches!(self.find(&Retries::brief()).await, Ok(None))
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
