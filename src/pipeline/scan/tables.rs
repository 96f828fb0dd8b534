//! Finds the tables and partitions that an address holds, and recovers what killed runs have left in them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::error::Result;

use crate::model::summary::{Status, Verdict};
use crate::store::Location;
use crate::table::discovery::{Discovery, DiscoveryOptions, FoundPartition};
use crate::table::set::TableSet;
use crate::table::{Partition, Recovered, Table};

/// Names a partition among those of all tables: by the URL of its table's state, and its id there.
pub type PartitionKey = (String, String);

pub fn key_of(partition: &Partition) -> PartitionKey {
    (partition.table.info().state.folder.url(), partition.id.clone())
}

pub struct TableScan {
    /// The tables that are written to.
    pub tables: Vec<Arc<dyn Table>>,
    pub partitions: Vec<FoundPartition>,
    /// The partitions that recovery has failed in. They are reported even if the filters leave them out.
    pub unrecovered: BTreeMap<PartitionKey, (Partition, Verdict)>,
    pub keys: BTreeSet<String>,
    /// The roots of the tables that must be opened on their own.
    pub nested: Vec<Location>,
    /// Whether no filter kept a folder from being listed.
    pub is_complete: bool,
}

/// Changes nothing, except that a real run finishes or rolls back what an interrupted one left.
pub async fn scan(set: &TableSet, options: DiscoveryOptions) -> Result<TableScan> {
    let started = std::time::Instant::now();
    let discovery = set.discover(options).await?;
    let mut recovered = BTreeMap::new();
    let mut unrecovered = BTreeMap::new();
    for table in &discovery.tables {
        for Recovered { path, id, obstacle } in table.recover(set.settings.dry_run).await? {
            let key = (table.info().state.folder.url(), id);
            if let Some(verdict) = obstacle.as_ref().filter(|verdict| verdict.status > Status::Compacted) {
                unrecovered.insert(key.clone(), (table.clone().partition(&path), verdict.clone()));
            }
            recovered.insert(key, obstacle);
        }
    }
    set.check_destination(&discovery).await?;
    let Discovery { tables, mut partitions, keys, nested, is_complete, .. } = discovery;
    for found in &mut partitions {
        if let Some(obstacle) = recovered.remove(&key_of(&found.partition)) {
            // A listing from before the recovery is out of date.
            found.listing = None;
            found.obstacle = obstacle.or(found.obstacle.take());
        }
    }
    tracing::info!(
        url = set.url(),
        tables = tables.len() + nested.len(),
        partitions = partitions.len(),
        ms = started.elapsed().as_millis() as u64,
        "listed"
    );
    Ok(TableScan { tables, partitions, unrecovered, keys, nested, is_complete })
}
