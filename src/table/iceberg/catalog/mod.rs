//! A catalog finds a table's current metadata, and replaces it with the next in one step.
//!
//! The modules here hold Iceberg's own calls and queries. The clients that send them are in `crate::catalog`.

mod glue;
mod rest;
mod sql;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};

use super::live_files::unreadable;
use super::metadata::Metadata;
use super::update::Update;
use crate::catalog::address;
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::catalog::sql::Database;
use crate::store::Access;
use crate::table::snapshot::resolver::Resolver;
use glue::GlueCatalog;
use rest::RestCatalog;
use sql::SqlCatalog;

pub struct LoadedTable {
    pub metadata: Metadata,
    /// The path of the metadata file, if the catalog only points to one. We must then write the next file ourselves.
    pub path: Option<String>,
    /// The path of the metadata file, whoever has written it. A REST catalog need not tell.
    pub location: Option<String>,
}

impl LoadedTable {
    pub async fn read(path: String, resolver: &Resolver) -> Result<Self> {
        let bytes = resolver.locate(&path).await?.read().await?;
        let metadata = Metadata::parse(&bytes).map_err(unreadable(&path))?;
        Ok(Self { metadata, location: Some(path.clone()), path: Some(path) })
    }
}

/// A value of this trait loads and updates one table's entry in a catalog.
#[async_trait]
pub trait Catalog: Send + Sync {
    async fn load(&self, resolver: &Resolver, retries: &Retries) -> Result<LoadedTable>;

    /// Sends an update that cannot take effect, and fails if the catalog forbids it. Other failures prove nothing.
    async fn check_rights(&self) -> Result<()>;

    /// Makes the update, if the table is still as in `base`. `next` is the metadata file that has it,
    /// if `base` has a path. An error is a refusal: that request will not take effect later.
    async fn commit(
        &self,
        base: &LoadedTable,
        update: Update<'_>,
        next: Option<&str>,
        retries: &Retries,
    ) -> Result<Answer>;
}

/// A table's name in its catalog.
#[derive(Clone)]
struct TableName {
    /// The levels of the namespace are joined by dots.
    namespace: String,
    table: String,
}

impl TableName {
    fn not_in(&self, catalog: &str) -> Error {
        Error::usage(format!(
            "{catalog} has no Iceberg table {}.{}; check the name and --catalog",
            self.namespace, self.table
        ))
    }
}

/// Connects to the catalog that the URI's scheme calls for. `name` is the table's name, with its namespace.
pub async fn open(catalog: &address::Catalog, name: &str, access: &Access) -> Result<Box<dyn Catalog>> {
    let (namespace, table) = name.rsplit_once('.').unwrap_or_default();
    let name = TableName { namespace: namespace.to_owned(), table: table.to_owned() };
    let (scheme, rest) = catalog.uri.split_once("://").unwrap_or((&catalog.uri, ""));
    // SQLAlchemy puts its driver after a plus.
    Ok(match scheme.split('+').next().unwrap_or_default().to_lowercase().as_str() {
        "http" | "https" => Box::new(RestCatalog::connect(catalog, name, access).await?),
        "glue" => Box::new(GlueCatalog::connect(rest.trim_matches('/'), name, access).await?),
        "sqlite" => Box::new(SqlCatalog::new(Database::sqlite(&catalog.uri)?, catalog, name)),
        "postgresql" | "postgres" => Box::new(SqlCatalog::new(Database::postgres(&catalog.uri)?, catalog, name)),
        _ => {
            return Err(Error::usage(
                "--catalog is like https://host/path for REST, sqlite:////data/catalog.db, postgresql://user@host/db, or glue://",
            ));
        }
    })
}
