//! This is the catalog that pyiceberg's `SqlCatalog` and Java's `JdbcCatalog` keep in SQLite or PostgreSQL.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};

use super::listing::{Listing, levels_of};
use super::{Catalog, LoadedTable, TableName};
use crate::catalog::address;
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::catalog::sql::{Database, Failure, Rows, SqlError, Statement};
use crate::table::iceberg::update::Update;
use crate::table::snapshot::resolver::Resolver;

const FIND: Statement<2> = Statement {
    purpose: "find table",
    text: "SELECT catalog_name, metadata_location FROM iceberg_tables \
    WHERE table_namespace = $1 AND table_name = $2 AND metadata_location IS NOT NULL",
};
/// This statement returns a row only if no other writer has changed the metadata's location.
const UPDATE: Statement<2> = Statement {
    purpose: "update table",
    text: "UPDATE iceberg_tables SET metadata_location = $1, previous_metadata_location = $2 \
    WHERE table_namespace = $3 AND table_name = $4 AND catalog_name = $5 AND metadata_location = $2 \
    RETURNING catalog_name, metadata_location",
};
const IN_FOLDER: Statement<3> = Statement {
    purpose: "find tables in a folder",
    text: "SELECT catalog_name, table_namespace, table_name FROM iceberg_tables \
    WHERE substr(metadata_location, 1, length($1)) = $1 ORDER BY 1, 2, 3",
};
const LIST: Statement<3> = Statement {
    purpose: "list tables",
    text: "SELECT catalog_name, table_namespace, table_name FROM iceberg_tables \
    WHERE metadata_location IS NOT NULL AND (iceberg_type = 'TABLE' OR iceberg_type IS NULL)",
};
/// The first version of the schema has no views, and no column to tell them by.
const LIST_WITHOUT_TYPES: Statement<3> = Statement {
    purpose: "list tables",
    text: "SELECT catalog_name, table_namespace, table_name FROM iceberg_tables WHERE metadata_location IS NOT NULL",
};

pub struct SqlCatalog {
    database: Arc<Database>,
    /// The URI as messages show it, with no password.
    uri: String,
    /// The catalog that the user has chosen, since several can share a database.
    catalog_name: Option<String>,
    name: TableName,
}

fn unreadable(uri: &str, SqlError { cause, .. }: SqlError) -> Error {
    Error::usage(format!("cannot read the catalog {uri}: {cause}; check --catalog"))
}

/// `what` is in each of the catalogs that have these names.
fn ambiguous(uri: &str, what: &str, names: impl IntoIterator<Item = String>) -> Error {
    let names = Vec::from_iter(names).join(", ");
    Error::usage(format!("{uri} has {what} in several catalogs: {names}. Choose one with --catalog-option name=NAME"))
}

/// Lists the tables of the chosen catalog. If none is chosen, the matches must all be in one.
pub async fn list(database: &Database, catalog: &address::Catalog, listing: &mut Listing<'_>) -> Result<()> {
    let rows = match database.read(&LIST, &[], &Retries::brief()).await {
        Err(error) if error.failure == Failure::Refused => {
            database.read(&LIST_WITHOUT_TYPES, &[], &Retries::brief()).await
        }
        rows => rows,
    };
    let uri = catalog.shown_uri();
    let chosen = catalog.options.get("name");
    let mut catalog_names = BTreeSet::new();
    for [catalog_name, namespace, table] in rows.map_err(|error| unreadable(&uri, error))? {
        if chosen.is_none_or(|chosen| chosen == catalog_name) && listing.add(levels_of(&namespace), &table) {
            catalog_names.insert(catalog_name);
        }
    }
    if catalog_names.len() > 1 {
        return Err(ambiguous(&uri, &format!("matches of {}", listing.wildcard), catalog_names));
    }
    Ok(())
}

impl SqlCatalog {
    pub fn new(database: Arc<Database>, catalog: &address::Catalog, name: TableName) -> Self {
        Self { database, uri: catalog.shown_uri(), catalog_name: catalog.options.get("name").map(str::to_owned), name }
    }

    /// Returns the table's row in the chosen catalog, or in each one if none is chosen.
    async fn rows(&self, retries: &Retries) -> Result<Rows<2>> {
        let TableName { namespace, table } = self.name.clone();
        let rows = self.database.read(&FIND, &[namespace, table], retries).await;
        let mut rows = rows.map_err(|error| unreadable(&self.uri, error))?;
        rows.retain(|[catalog, _]| self.catalog_name.as_ref().is_none_or(|wanted| wanted == catalog));
        Ok(rows)
    }

    /// Returns the name of the table's catalog, and the path of its metadata file.
    async fn find(&self, retries: &Retries) -> Result<[String; 2]> {
        let mut rows = self.rows(retries).await?;
        if rows.len() > 1 {
            let table = format!("{}.{}", self.name.namespace, self.name.table);
            return Err(ambiguous(&self.uri, &table, rows.into_iter().map(|[catalog, _]| catalog)));
        }
        rows.pop().ok_or_else(|| self.name.not_in(&self.uri))
    }
}

#[async_trait]
impl Catalog for SqlCatalog {
    async fn load(&self, resolver: &Resolver, retries: &Retries) -> Result<LoadedTable> {
        let [_, path] = self.find(retries).await?;
        LoadedTable::read(path, resolver).await
    }

    async fn is_dropped(&self) -> bool {
        self.rows(&Retries::brief()).await.is_ok_and(|rows| rows.is_empty())
    }

    async fn tables_in(&self, folder: &str) -> Result<Vec<String>> {
        let rows = self.database.read(&IN_FOLDER, &[folder.to_owned()], &Retries::brief()).await;
        Ok(rows.map_err(|error| unreadable(&self.uri, error))?.into_iter().map(|parts| parts.join(".")).collect())
    }

    fn own_files(&self) -> Vec<String> {
        self.database.files()
    }

    /// Runs the commit's own update, for a table with no name and no metadata.
    async fn check_rights(&self) -> Result<()> {
        match self.database.run_once(&UPDATE, vec![String::new(); 5]).await {
            Err(SqlError { cause, failure: Failure::Refused }) => Err(Error::usage(format!(
                "cannot update the catalog {}: {cause}; a commit needs the right to update iceberg_tables",
                self.uri
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(&self, base: &LoadedTable, _: Update<'_>, next: Option<&str>, retries: &Retries) -> Result<Answer> {
        let [catalog_name, _] = self.find(retries).await?;
        let TableName { namespace, table } = self.name.clone();
        let next_path = next.unwrap_or_default().to_owned();
        let base_path = base.path.clone().unwrap_or_default();
        match self.database.run_once(&UPDATE, vec![next_path, base_path, namespace, table, catalog_name]).await {
            Ok(rows) if rows.is_empty() => Ok(Answer::Conflict),
            Ok(_) => Ok(Answer::Committed),
            Err(SqlError { cause, failure }) => {
                let error = Error::failed(format!("cannot update the catalog {}: {cause}", self.uri));
                match failure {
                    Failure::Refused => Err(error),
                    Failure::Busy => Ok(Answer::Busy(error, Duration::ZERO)),
                    Failure::InDoubt => Ok(Answer::InDoubt(error, Duration::ZERO)),
                }
            }
        }
    }
}
