//! The history of an Iceberg table: its snapshots, and the files that each of them reaches.

mod expire;
mod metadata_files;
mod policy;
mod reach;
mod writers;

use async_trait::async_trait;
use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use serde_json::Value;

use super::catalog::{self, Catalog, LoadedTable};
use super::metadata::{Metadata, items};
use crate::catalog::address;
use crate::catalog::retries::Retries;
use crate::model::upkeep::{Expiry, FileKind};
use crate::store::object::{ObjectRef, folder_of};
use crate::store::{Access, Location};
use crate::table::history::tree::Tree;
use crate::table::history::{FilePath, History, HistoryInfo, Need, Retention, Visit};
use crate::table::snapshot::Format;
use crate::table::snapshot::resolver::Resolver;
use metadata_files::MetadataFiles;
use policy::Decision;
use reach::Reach;

pub struct IcebergHistory {
    info: HistoryInfo,
    catalog: Box<dyn Catalog>,
    resolver: Resolver,
    /// The table as it was last loaded.
    table: LoadedTable,
    reach: Reach,
    /// What was found to expire. Nothing else does, whatever happens to the table afterwards.
    planned: Decision,
}

/// A file is needed as much as the snapshot that needs it most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Expired,
    Kept,
    Head,
}

/// Refuses a table whose files are not its own to delete.
fn check_vacuumable(metadata: &Metadata, url: &str) -> Result<()> {
    metadata.check(url)?;
    let is_in_table_bucket = metadata.location().split('/').nth(2).is_some_and(|bucket| bucket.ends_with("--table-s3"));
    let reason = if metadata.property("nessie.commit.id").is_some() {
        "is in a Nessie catalog, whose other branches may need its files; use Nessie's own gc"
    } else if metadata.property("gc.enabled").is_some_and(|value| !value.eq_ignore_ascii_case("true")) {
        "has gc.enabled=false, which says that other tables may need its files. If none does, set it to true"
    } else if is_in_table_bucket {
        "is in S3 Tables, which expires snapshots and deletes files itself; use its maintenance settings"
    } else {
        return Ok(());
    };
    Err(Error::usage(format!("{url} {reason}")))
}

/// Returns the path of each file of statistics, with the id of its snapshot.
fn statistics(metadata: &Metadata) -> impl Iterator<Item = (&str, Option<i64>)> {
    let all = ["statistics", "partition-statistics"].into_iter().flat_map(|list| items(&metadata.0[list]));
    all.filter_map(|item| Some((item["statistics-path"].as_str()?, item["snapshot-id"].as_i64())))
}

impl IcebergHistory {
    pub async fn open(name: &str, catalog: &address::Catalog, access: &Access) -> Result<Self> {
        Self::in_catalog(name, catalog::open(catalog, name, access).await?, Resolver::new(access, None)).await
    }

    pub async fn in_catalog(name: &str, catalog: Box<dyn Catalog>, resolver: Resolver) -> Result<Self> {
        let url = format!("iceberg://{name}");
        let table = catalog.load(&resolver, &Retries::brief()).await?;
        check_vacuumable(&table.metadata, &url)?;
        let ObjectRef { store, key } = resolver.locate(&format!("{}/", table.metadata.location())).await?;
        let info = HistoryInfo {
            format: Format::Iceberg,
            name: name.to_owned(),
            root: Location { store, folder: key },
            retention: policy::own_retention(&table.metadata, &url)?,
            retention_property: policy::MAX_SNAPSHOT_AGE,
            retains_orphans: false,
            url,
        };
        Ok(Self { info, catalog, resolver, table, reach: Reach::default(), planned: Decision::default() })
    }

    /// Refuses a table whose metadata folder its catalog has under two names. It may be one table, registered twice.
    async fn check_registrations(&self) -> Result<()> {
        let Some(location) = &self.table.location else { return Ok(()) };
        let names = self.catalog.tables_in(folder_of(location)).await?;
        if names.len() < 2 {
            return Ok(());
        }
        Err(Error::usage(format!(
            "{} shares its metadata folder with another name in its catalog, which may need its files, so nothing was deleted: {}. Give each table folders of its own, or drop a second registration without purging it",
            self.info.url,
            names.join(", ")
        )))
    }

    /// Names the files that belong to no snapshot, and that stay.
    fn visit_metadata(&self, mut visit: impl FnMut(FilePath<'_>)) {
        metadata_files::logged(&self.table).for_each(|path| visit(FilePath::Absolute(path)));
        visit(FilePath::Absolute(&format!("{}version-hint.text", self.table.metadata.folder_for("metadata"))));
    }

    /// Says what has left the table, or will, of what was planned to expire.
    fn expiry(&self, has_left: impl Fn(i64) -> bool, is_ref_gone: impl Fn(&str) -> bool) -> Expiry {
        let expired = self.planned.expired.iter().filter(|id| has_left(**id)).count();
        Expiry {
            versions_expired: expired as u64,
            versions_kept: self.table.metadata.snapshots().len().saturating_sub(expired) as u64,
            refs_expired: self.planned.expired_refs.iter().filter(|name| is_ref_gone(name)).cloned().collect(),
            notices: self.planned.notices.clone(),
        }
    }
}

#[async_trait(?Send)]
impl History for IcebergHistory {
    fn info(&self) -> &HistoryInfo {
        &self.info
    }

    async fn load(&mut self) -> Result<()> {
        self.table = self.current().await?;
        self.reach.extend(&self.table.metadata, &self.resolver).await
    }

    async fn trace(&mut self, retention: &Retention, tree: &Tree, visit: Visit<'_>) -> Result<Expiry> {
        let metadata = &self.table.metadata;
        let mut files = MetadataFiles::new(&self.info, &self.table, tree);
        files.check_uuids(metadata).await?;
        // Writers may have committed between the load and the listing.
        let later = if files.has_files_ahead_of(&self.table) { Some(self.current().await?) } else { None };
        files.check_forks(later.as_ref().unwrap_or(&self.table), retention).await?;
        self.check_registrations().await?;
        // Without the name of the current file, none can be told to be old.
        let need = if self.table.location.is_some() { Need::Unreferenced(FileKind::Metadata) } else { Need::Kept };
        files.unlogged.iter().for_each(|entry| visit(FilePath::Relative(&entry.name), need));
        files.unused.iter().for_each(|entry| visit(FilePath::Relative(&entry.name), Need::Kept));
        self.catalog.own_files().iter().for_each(|path| visit(FilePath::Absolute(path), Need::Kept));
        self.visit_metadata(|path| visit(path, Need::Kept));

        let decision = policy::decide(metadata, &self.info.url, retention, |_| true)?;
        let standing = |id: Option<i64>| match id {
            Some(id) if decision.heads.contains(&id) => Standing::Head,
            Some(id) if decision.expired.contains(&id) => Standing::Expired,
            _ => Standing::Kept,
        };
        let mut visit = |path: &str, kind, standing| {
            let need = match standing {
                Standing::Expired => Need::Expired(kind),
                Standing::Kept => Need::Kept,
                Standing::Head => Need::Live,
            };
            visit(FilePath::Absolute(path), need);
        };
        // No reader fails for want of statistics.
        statistics(metadata).for_each(|(path, id)| visit(path, FileKind::Statistics, standing(id).min(Standing::Kept)));
        let snapshots = metadata.snapshots().iter();
        self.reach.visit(snapshots.map(|snapshot| (snapshot, standing(snapshot["snapshot-id"].as_i64()))), visit)?;
        self.planned = decision;
        Ok(self.expiry(|_| true, |_| true))
    }

    async fn expire(&mut self, retention: &Retention) -> Result<Expiry> {
        if self.planned.expired.is_empty() && self.planned.expired_refs.is_empty() {
            return Ok(self.expiry(|_| true, |_| true));
        }
        let after = self.commit_expiry(&self.planned, retention).await?.metadata;
        let id_of = |snapshot: &Value| snapshot["snapshot-id"].as_i64();
        let kept: HashSet<_> = after.snapshots().iter().filter_map(id_of).collect();
        let expiry = self.expiry(|id| !kept.contains(&id), |name| after.refs().all(|(found, _)| found != name));
        Ok(Expiry { versions_kept: kept.len() as u64, ..expiry })
    }

    fn has_never_had_files(&self) -> bool {
        self.table.metadata.snapshots().is_empty()
    }

    /// Every snapshot that the table still has is kept, whatever the retention says.
    fn trace_kept(&self, _: &Retention, visit: &mut dyn FnMut(FilePath<'_>)) -> Result<()> {
        let metadata = &self.table.metadata;
        self.visit_metadata(&mut *visit);
        statistics(metadata).for_each(|(path, _)| visit(FilePath::Absolute(path)));
        let snapshots = metadata.snapshots().iter().map(|snapshot| (snapshot, ()));
        self.reach.visit(snapshots, |path, _, ()| visit(FilePath::Absolute(path)))
    }
}
