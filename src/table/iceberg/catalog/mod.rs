//! A catalog finds a table's current metadata, and replaces it with the next in one step.
//!
//! The modules here hold Iceberg's own calls and queries. The clients that send them are in `crate::catalog`.

mod glue;
mod listing;
mod rest;
mod sql;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};

use super::live_files::unreadable;
use super::metadata::Metadata;
use super::update::Update;
use crate::catalog::address;
use crate::catalog::answer::Answer;
use crate::catalog::client::Client;
use crate::catalog::retries::Retries;
use crate::config::filter::Filter;
use crate::store::Access;
use crate::store::address::wildcard::Wildcard;
use crate::table::snapshot::resolver::{self, Resolver};
use glue::GlueCatalog;
use listing::{Listed, Listing};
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

    /// Whether the catalog says that it has no such table. A catalog that does not answer has not said so.
    async fn is_dropped(&self) -> bool {
        false
    }

    /// Returns the names of all the catalog's tables whose metadata lies in a folder, if one request can tell.
    async fn tables_in(&self, _folder: &str) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Returns the paths of the files in which the catalog itself is kept, if it is on this machine's disk.
    fn own_files(&self) -> Vec<String> {
        Vec::new()
    }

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

/// Returns a table's entry in a catalog, which need not exist. `name` is the table's name, with its namespace.
pub async fn open(catalog: &address::Catalog, name: &str, access: &Access) -> Result<Box<dyn Catalog>> {
    let (namespace, table) = name.rsplit_once('.').unwrap_or_default();
    let name = TableName { namespace: namespace.to_owned(), table: table.to_owned() };
    Ok(match catalog.client(access).await? {
        Client::Rest(client) => Box::new(RestCatalog::new(client.clone(), name)),
        Client::Glue(client) => Box::new(GlueCatalog::new(client.clone(), name)),
        Client::Sql(database) => Box::new(SqlCatalog::new(database.clone(), catalog, name)),
    })
}

/// Loads a table's metadata and connects to its store, only to see whether that can be done.
pub async fn reach(catalog: &address::Catalog, name: &str, access: &Access) -> Result<()> {
    let resolver = Resolver::new(access, None);
    let table = open(catalog, name, access).await?.load(&resolver, &Retries::brief()).await?;
    resolver.locate(&format!("{}/", table.metadata.location())).await.map(drop)
}

/// Returns the URLs of the folders that a table writes to, its own first. They are spelt as our stores spell them.
pub async fn folders(catalog: &address::Catalog, name: &str, access: &Access) -> Result<Vec<String>> {
    const PROPERTIES: [&str; 4] =
        ["write.data.path", "write.metadata.path", "write.object-storage.path", "write.folder-storage.path"];
    let table = open(catalog, name, access).await?.load(&Resolver::new(access, None), &Retries::brief()).await?;
    let others = PROPERTIES.into_iter().filter_map(|name| table.metadata.property(name));
    let spell = |url: &str| {
        let (bucket, key) = resolver::split(url).ok()?;
        Some(format!("{}/", format!("{}/{key}", bucket.unwrap_or_default()).trim_end_matches('/')))
    };
    Ok(std::iter::once(table.metadata.location()).chain(others).filter_map(spell).collect())
}

/// Lists the tables that a wildcard matches and the filter does not exclude.
pub async fn list(catalog: &address::Catalog, wildcard: &Wildcard, filter: &Filter, access: &Access) -> Result<Listed> {
    let mut listing = Listing::new(wildcard, filter);
    match catalog.client(access).await? {
        Client::Rest(client) => rest::list(client, &mut listing).await,
        Client::Glue(client) => glue::list(client, &mut listing).await,
        Client::Sql(database) => sql::list(database, catalog, &mut listing).await?,
    }
    listing.finish(&catalog.shown_uri())
}
