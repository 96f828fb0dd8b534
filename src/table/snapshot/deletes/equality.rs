//! Equality deletes, which name deleted rows by the values of some of their columns.

use std::sync::Arc;

use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::schema::{Leaf, Physical, Schema};
use lakepress_core::text;
use lakepress_core::value::{Domain, Value};
use lakepress_rewrite::read::scan;
use lakepress_rewrite::{Input, RewriteOptions};
use roaring::RoaringTreemap;
use tokio::task::spawn_blocking;

use super::{Deletes, Masked, READS_AT_ONCE};
use crate::model::batches;
use crate::reader::{FetchPurpose, Fetcher};
use crate::runtime::resources::Resources;
use crate::table::snapshot::DeleteFile;
use crate::table::snapshot::columns::Columns;

/// The deleted keys that are made of one choice of columns.
struct KeySet {
    field_ids: Vec<i32>,
    domains: Vec<Domain>,
    /// Each key has the highest sequence number at which it was deleted.
    deleted: HashMap<Box<[Option<Value>]>, i64>,
}

/// Two columns' values can be compared only if this is the same.
fn domain_of(leaf: &Leaf) -> Domain {
    match leaf.domain {
        _ if leaf.physical == Physical::Int96 => Domain::Timestamp { unit: 1 },
        Domain::Timestamp { .. } => Domain::Timestamp { unit: 1 },
        Domain::Time { .. } => Domain::Time { unit: 1 },
        Domain::Uuid => Domain::Text,
        domain => domain,
    }
}

/// Finds a key's column in a file. Returns `None` if the file is older than the column, which is then null in all its rows.
fn leaf_of(columns: &Columns, schema: &Schema, id: i32) -> Result<Option<usize>> {
    let has_id = |leaf: &Leaf| leaf.field_id.or_else(|| columns.of(leaf)?.id) == Some(id);
    match Vec::from_iter((0..schema.leaves.len()).filter(|&leaf| has_id(&schema.leaves[leaf])))[..] {
        [leaf] if schema.leaves[leaf].max_rep == 0 => Ok(Some(leaf)),
        [] if columns.is_null_in(schema, id) => Ok(None),
        _ => {
            Err(Error::unsupported(format!("rows are deleted by the column with id {id}, which cannot be told in it")))
        }
    }
}

/// Estimates the memory that a delete file's keys take.
fn memory_of(delete: &DeleteFile) -> u64 {
    delete.rows.saturating_mul(64 + 48 * delete.key.as_ref().map_or(0, Vec::len) as u64).saturating_add(4 * delete.size)
}

/// Returns the positions of a file's rows whose keys were deleted after its `sequence` number.
fn deleted_rows(
    options: &RewriteOptions<'_>,
    columns: &Columns,
    input: &Input,
    sequence: i64,
    sets: &[KeySet],
) -> Result<RoaringTreemap> {
    let schema = options.schema;
    let mut found = RoaringTreemap::new();
    for KeySet { field_ids, domains, deleted } in sets {
        let leaves = field_ids.iter().map(|&id| leaf_of(columns, schema, id)).collect::<Result<Vec<_>>>()?;
        let differs = |(leaf, domain): (&Option<usize>, &Domain)| {
            leaf.is_some_and(|leaf| domain_of(&schema.leaves[leaf]) != *domain)
        };
        if leaves.iter().zip(domains).any(differs) {
            return Err(Error::unsupported("rows are deleted by a column that it stores as another type"));
        }
        let mut position = 0;
        scan::rows(options, input, &leaves, &mut |row| {
            if deleted.get(row).is_some_and(|latest| *latest > sequence) {
                found.insert(position);
            }
            position += 1;
            Ok(())
        })?;
    }
    Ok(found)
}

impl Deletes<'_> {
    async fn keys(&self, delete: &DeleteFile) -> Result<KeySet> {
        if memory_of(delete) > self.reader.resources.rewrite.total() {
            let memory = text::bytes(memory_of(delete));
            let cause = format!("the keys of its delete file {} need about {memory}; raise --memory", delete.path);
            return Err(Error::unsupported(cause));
        }
        let field_ids = delete.key.clone().unwrap_or_default();
        let sequence = delete.sequence;
        let log = self.index.log.clone();
        let read = move |options: &RewriteOptions<'_>, input: &Input| {
            let schema = options.schema;
            let leaf = |id: &i32| {
                leaf_of(&log.snapshot().columns, schema, *id)?
                    .ok_or_else(|| Error::corrupt("it lacks a column of its key"))
            };
            let leaves = field_ids.iter().map(leaf).collect::<Result<Vec<_>>>()?;
            let mut deleted = HashMap::new();
            scan::rows(options, input, &Vec::from_iter(leaves.iter().copied().map(Some)), &mut |row| {
                deleted.insert(row.into(), sequence);
                Ok(())
            })?;
            let domains = leaves.iter().map(|&leaf| domain_of(&schema.leaves[leaf])).collect();
            Ok(KeySet { field_ids, domains, deleted })
        };
        self.delete_reader().read(delete, read).await
    }

    /// Reads the keys of some delete files, into one set for each choice of columns.
    async fn key_sets(&self, deletes: &[&DeleteFile], files: &mut [Masked<'_>]) -> Vec<KeySet> {
        let read = async |delete| (delete, self.keys(delete).await);
        let mut reads = stream::iter(deletes.iter().copied()).map(&read).buffered(READS_AT_ONCE);
        let mut sets = Vec::<KeySet>::new();
        while let Some((delete, found)) = reads.next().await {
            let found = match found {
                Ok(found) => found,
                Err(error) => {
                    self.fail(files, delete, &error);
                    continue;
                }
            };
            match sets.iter_mut().find(|set| set.field_ids == found.field_ids && set.domains == found.domains) {
                Some(set) => found.deleted.into_iter().for_each(|(key, sequence)| {
                    set.deleted.entry(key).and_modify(|latest| *latest = sequence.max(*latest)).or_insert(sequence);
                }),
                None => sets.push(found),
            }
        }
        sets
    }

    async fn look_up(&self, masked: &Masked<'_>, sets: &Arc<Vec<KeySet>>) -> Result<RoaringTreemap> {
        let input = match masked.input {
            Some(input) => input.clone(),
            None => {
                Fetcher::new(self.reader, self.folder, FetchPurpose::Sample)
                    .fetch(&[masked.file])
                    .await?
                    .remove(0)?
                    .input
            }
        };
        let rewriter = self.rewriter.clone();
        let log = self.index.log.clone();
        let sets = sets.clone();
        let schema = masked.file.metadata.schema.clone();
        let sequence = self.index.file(masked.id).sequence;
        spawn_blocking(move || {
            deleted_rows(&rewriter.for_schema(&schema), &log.snapshot().columns, &input, sequence, &sets)
        })
        .await?
    }

    /// Adds the rows that equality deletes match. It holds as many keys at a time as fit in memory.
    pub(super) async fn add_equal_keys(&self, files: &mut [Masked<'_>]) {
        let Resources { rewrite: memory, jobs, .. } = &*self.reader.resources;
        let at_once = (memory.total() / 8 / scan::MEMORY).clamp(1, 2 * *jobs as u64);
        let mut all = self.delete_files(files);
        all.retain(|delete| delete.key.is_some());
        for deletes in batches::up_to(&all, memory.total() / 2, usize::MAX, |delete| memory_of(delete)) {
            let keys_memory: u64 = deletes.iter().map(|delete| memory_of(delete)).sum();
            let _memory = memory.take(keys_memory + 2 * at_once * scan::MEMORY).await;
            let sets = Arc::new(self.key_sets(deletes, files).await);
            let latest = deletes.iter().map(|delete| delete.sequence).max();
            let add = async |file: &mut Masked<'_>| {
                if file.rows.is_err() || latest <= Some(self.index.file(file.id).sequence) {
                    return;
                }
                match (self.look_up(file, &sets).await, &mut file.rows) {
                    (Ok(found), Ok(rows)) => *rows |= found,
                    (Err(error), rows) => *rows = Err(error),
                    (_, Err(_)) => {}
                }
            };
            stream::iter(files.iter_mut()).for_each_concurrent(at_once as usize, &add).await;
        }
    }
}
