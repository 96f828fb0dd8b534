//! Catalogs: where a table's current metadata is found, and swapped for the next in one step.

mod glue;
mod rest;
mod sql;

use std::time::Duration;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use serde_json::Value;

use super::metadata::Metadata;
use super::state::unreadable;
use crate::store::Access;
use crate::table::snapshot::resolver::Resolver;

pub use crate::catalog::retries::Retries;

pub struct Loaded {
    pub metadata: Metadata,
    /// Of the metadata's file, if the catalog only points to one. The next is then ours to write.
    pub path: Option<String>,
}

impl Loaded {
    async fn from(path: String, objects: &Resolver) -> Result<Self> {
        let metadata = Metadata::parse(&objects.locate(&path).await?.read().await?);
        Ok(Self {
            metadata: metadata.map_err(|error| unreadable(&path)(Error::corrupt(error.message)))?,
            path: Some(path),
        })
    }
}

pub enum Answer {
    Committed,
    /// The table is no longer as it was loaded.
    Beaten,
    /// The catalog has done nothing, and may be asked again after this long.
    Busy(Error, Duration),
    /// The commit may have happened, or may yet. The catalog may be asked again after this long.
    Unclear(Error, Duration),
}

/// One table's entry in a catalog.
#[async_trait]
pub trait Catalog: Send + Sync {
    async fn load(&self, objects: &Resolver, retries: &Retries) -> Result<Loaded>;

    /// Sends an update that cannot take effect, and fails if the catalog forbids it. Other failures prove nothing.
    async fn check_rights(&self) -> Result<()>;

    /// Makes the snapshot the head, if the table is still as in `base`. `next` is the metadata file that has it,
    /// if `base` has a path. An error is a refusal: that request will not take effect later.
    async fn commit(&self, base: &Loaded, snapshot: &Value, next: Option<&str>, retries: &Retries) -> Result<Answer>;
}

/// A table's name in its catalog.
#[derive(Clone)]
struct Name {
    /// Its levels are joined by dots.
    namespace: String,
    table: String,
}

impl Name {
    fn not_in(&self, catalog: &str) -> Error {
        Error::usage(format!(
            "{catalog} has no Iceberg table {}.{}; check the name and --catalog",
            self.namespace, self.table
        ))
    }
}

pub async fn open(catalog: &crate::catalog::address::Catalog, name: &str, access: &Access) -> Result<Box<dyn Catalog>> {
    let (namespace, table) = name.rsplit_once('.').unwrap_or_default();
    let name = Name { namespace: namespace.to_owned(), table: table.to_owned() };
    let (scheme, rest) = catalog.uri.split_once("://").unwrap_or((&catalog.uri, ""));
    // SQLAlchemy puts its driver after a plus.
    Ok(match scheme.split('+').next().unwrap_or_default().to_lowercase().as_str() {
        "http" | "https" => Box::new(rest::Rest::connect(catalog, name, access).await?),
        "glue" => Box::new(glue::Glue::connect(rest.trim_matches('/'), name, access).await?),
        "sqlite" => Box::new(sql::Sql::sqlite(rest, catalog, name)?),
        "postgresql" | "postgres" => Box::new(sql::Sql::postgres(rest, catalog, name)?),
        _ => {
            return Err(Error::usage(
                "--catalog is like https://host/path for REST, sqlite:////data/catalog.db, postgresql://user@host/db, or glue://",
            ));
        }
    })
}
