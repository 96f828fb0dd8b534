//! This is the catalog that pyiceberg's `SqlCatalog` and Java's `JdbcCatalog` keep in SQLite or PostgreSQL.

use std::time::Duration;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::{Catalog, LoadedTable, TableName};
use crate::catalog::address;
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::catalog::sql::{Database, Failure, SqlError, Statement};
use crate::table::iceberg::update::Update;
use crate::table::snapshot::resolver::Resolver;

const FIND: Statement = Statement {
    purpose: "find table",
    text: "SELECT catalog_name, metadata_location FROM iceberg_tables \
    WHERE table_namespace = $1 AND table_name = $2 AND metadata_location IS NOT NULL",
};
/// This statement returns a row only if no other writer has changed the metadata's location.
const UPDATE: Statement = Statement {
    purpose: "update table",
    text: "UPDATE iceberg_tables SET metadata_location = $1, previous_metadata_location = $2 \
    WHERE table_namespace = $3 AND table_name = $4 AND catalog_name = $5 AND metadata_location = $2 \
    RETURNING catalog_name, metadata_location",
};

pub struct SqlCatalog {
    database: Database,
    /// The URI as messages show it, with no password.
    uri: String,
    /// The catalog that the user has chosen, since several can share a database.
    catalog_name: Option<String>,
    name: TableName,
}

impl SqlCatalog {
    pub fn new(database: Database, catalog: &address::Catalog, name: TableName) -> Self {
        Self {
            database,
            uri: text::without_password(&catalog.uri),
            catalog_name: catalog.option("name").map(str::to_owned),
            name,
        }
    }

    /// Returns the name of the table's catalog, and the path of its metadata file.
    async fn find(&self, retries: &Retries) -> Result<(String, String)> {
        let TableName { namespace, table } = &self.name;
        let rows = self.database.read(&FIND, &[namespace.clone(), table.clone()], retries).await;
        let mut rows = rows.map_err(|SqlError { cause, .. }| {
            Error::usage(format!("cannot read the catalog {}: {cause}; check --catalog", self.uri))
        })?;
        rows.retain(|(catalog, _)| self.catalog_name.as_ref().is_none_or(|wanted| wanted == catalog));
        if rows.len() > 1 {
            let names = Vec::from_iter(rows.iter().map(|(catalog, _)| catalog.as_str())).join(", ");
            return Err(Error::usage(format!(
                "{} has {namespace}.{table} in several catalogs: {names}. Choose one with --catalog-option name=NAME",
                self.uri
            )));
        }
        rows.pop().ok_or_else(|| self.name.not_in(&self.uri))
    }
}

#[async_trait]
impl Catalog for SqlCatalog {
    async fn load(&self, resolver: &Resolver, retries: &Retries) -> Result<LoadedTable> {
        let (_, path) = self.find(retries).await?;
        LoadedTable::read(path, resolver).await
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
        let (catalog_name, _) = self.find(retries).await?;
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
