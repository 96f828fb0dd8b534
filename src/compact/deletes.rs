//! Finds the rows of data files that a table's log has deleted: by vectors, by places and by keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use hashbrown::{HashMap, HashSet};
use roaring::RoaringTreemap;
use tokio::task::spawn_blocking;

use super::context::Context;
use super::fetch::{Fetcher, RANGE};
use super::log::Log;
use super::survey;
use crate::error::{Error, Result};
use crate::model::file::DataFile;
use crate::model::schema::{Leaf, Physical, Schema};
use crate::model::summary::SkippedFile;
use crate::model::text;
use crate::model::value::{Domain, Value};
use crate::rewrite::{Input, Reading, scan};
use crate::scratch::Source;
use crate::store::ranged::RangedFile;
use crate::store::{Location, Read};
use crate::table::logged::columns::Columns;
use crate::table::logged::{DeleteFile, FileId};

const READS_AT_ONCE: usize = 16;
/// The ids and the names of a position delete file's columns.
const PLACE: [(i32, &str); 2] = [(2_147_483_546, "file_path"), (2_147_483_545, "pos")];

/// A data file, and the places of its deleted rows that have been found so far.
pub struct Masked {
    id: FileId,
    pub rows: Result<RoaringTreemap>,
}

/// Each key, with the highest sequence number at which it was deleted.
struct Keys {
    ids: Vec<i32>,
    domains: Vec<Domain>,
    deleted: HashMap<Box<[Option<Value>]>, i64>,
}

pub struct Deletes<'a> {
    pub context: &'a Arc<Context>,
    pub log: &'a Log,
    /// Of one partition.
    pub place: &'a Location,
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

/// A key's column in a file. None if the file is older than the column, which is then null in all its rows.
fn leaf_of(columns: &Columns, schema: &Schema, id: i32) -> Result<Option<usize>> {
    let is_it = |leaf: &Leaf| leaf.field_id.or_else(|| columns.of(leaf)?.id) == Some(id);
    let is_null = || {
        schema.leaves.iter().all(|leaf| leaf.field_id.is_some() || columns.of(leaf).is_some())
            && columns.with_id(id).is_none_or(|column| !column.is_partition_key)
    };
    match Vec::from_iter((0..schema.leaves.len()).filter(|&leaf| is_it(&schema.leaves[leaf])))[..] {
        [leaf] if schema.leaves[leaf].max_rep == 0 => Ok(Some(leaf)),
        [] if is_null() => Ok(None),
        _ => {
            Err(Error::unsupported(format!("rows are deleted by the column with id {id}, which cannot be told in it")))
        }
    }
}

/// About the memory that its keys take.
fn weight(delete: &DeleteFile) -> u64 {
    delete.rows.saturating_mul(64 + 48 * delete.key.as_ref().map_or(0, Vec::len) as u64).saturating_add(4 * delete.size)
}

fn fail(files: &mut [Masked], is_hit: impl Fn(FileId) -> bool, error: &Error) {
    files.iter_mut().filter(|file| is_hit(file.id)).for_each(|file| file.rows = Err(error.clone()));
}

impl Deletes<'_> {
    /// The delete files of one kind that reach any of the files, each once.
    fn reaching(&self, files: &[Masked], by_key: bool) -> Vec<&DeleteFile> {
        let (all, mut seen) = (files.iter().flat_map(|file| self.log.table.delete_files_of(file.id)), HashSet::new());
        all.filter(|delete| delete.key.is_some() == by_key && seen.insert(std::ptr::from_ref(*delete))).collect()
    }

    fn reaches(&self, delete: &DeleteFile, file: FileId) -> bool {
        self.log.table.delete_files_of(file).iter().any(|found| std::ptr::eq(*found, delete))
    }

    /// Runs `read` on a delete file, on a thread of its own. Its faults are those of the files that it reaches.
    async fn read<T: Send + 'static>(
        &self,
        delete: &DeleteFile,
        read: impl FnOnce(&Context, &Input) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let run = async {
            if !delete.is_parquet {
                return Err(Error::unsupported("it is not Parquet"));
            }
            let (site, context) = (self.log.table.locate(&delete.path).await?, self.context.clone());
            let _room = self.context.budget.transfers.take(delete.size.min(RANGE)).await;
            let source: Arc<dyn Source> = match delete.size {
                ..=RANGE => Arc::new(site.read().await?),
                size => Arc::new(RangedFile::new(site.store, Read::whole(site.key), 0..size)),
            };
            let open = move || {
                let footer = context.inspector.footer_of(&*source)?;
                let how =
                    Reading { schema: &footer.schema.clone(), page_limit: context.page_limit(), is_sample: false };
                read(&context, &Input::open(source, footer, how)?)
            };
            self.context.budget.aside(open).await?
        };
        run.await.map_err(|error| {
            let error = if error.is_stale() { Error::corrupt("it is missing") } else { error };
            error.within(format_args!("its delete file {}", delete.path))
        })
    }

    /// The places that a file deletes, by the paths of their data files.
    async fn places(&self, delete: &DeleteFile) -> Result<BTreeMap<Vec<u8>, RoaringTreemap>> {
        let read = |context: &Context, input: &Input| {
            let (schema, mut found) = (&input.footer.schema, BTreeMap::<_, RoaringTreemap>::new());
            let is_it = |leaf: &Leaf, (id, name)| {
                leaf.max_rep == 0 && leaf.field_id.map_or(leaf.path == [name], |own| own == id)
            };
            let leaves = PLACE.map(|column| schema.leaves.iter().position(|leaf| is_it(leaf, column)));
            scan::rows(&context.task_to_read(schema), input, &leaves, &mut |row| {
                let [Some(Value::Bytes(path)), Some(Value::Whole(place @ 0..))] = row else {
                    return Err(Error::corrupt("a row of it has no file_path or no pos"));
                };
                match found.get_mut(path) {
                    Some(places) => places.insert(*place as u64),
                    None => found.entry(path.clone()).or_default().insert(*place as u64),
                };
                Ok(())
            })?;
            Ok(found)
        };
        let found = self.read(delete, read).await?;
        let paths = found.keys().map(|path| String::from_utf8_lossy(path).into_owned());
        self.log.targets.lock().insert(delete.path.clone(), paths.collect());
        Ok(found)
    }

    async fn add_places(&self, files: &mut [Masked]) {
        let table = &self.log.table;
        let by_path: HashMap<_, _> = (0..files.len()).map(|at| (table.path_of(files[at].id).as_bytes(), at)).collect();
        let read = async |delete| (delete, self.places(delete).await);
        let reads = Vec::from_iter(self.reaching(files, false).into_iter().map(&read));
        let mut reads = stream::iter(reads).buffered(READS_AT_ONCE);
        while let Some((delete, found)) = reads.next().await {
            for (path, places) in
                found.inspect_err(|error| fail(files, |id| self.reaches(delete, id), error)).into_iter().flatten()
            {
                if let Some(Masked { id, rows: Ok(rows) }) = by_path.get(&path[..]).map(|&at| &mut files[at])
                    && self.reaches(delete, *id)
                {
                    *rows |= places;
                }
            }
        }
    }

    async fn keys(&self, delete: &DeleteFile) -> Result<Keys> {
        let (ids, sequence, table) = (delete.key.clone().unwrap_or_default(), delete.sequence, self.log.table.clone());
        if weight(delete) > self.context.budget.rewrite.total() {
            let cause = format!(
                "the keys of its delete file {} need about {}; raise --memory",
                delete.path,
                text::bytes(weight(delete))
            );
            return Err(Error::unsupported(cause));
        }
        let read = move |context: &Context, input: &Input| {
            let (schema, mut deleted) = (&input.footer.schema, HashMap::new());
            let leaf = |id: &i32| {
                leaf_of(&table.snapshot().columns, schema, *id)?
                    .ok_or_else(|| Error::corrupt("it lacks a column of its key"))
            };
            let leaves = ids.iter().map(leaf).collect::<Result<Vec<_>>>()?;
            scan::rows(
                &context.task_to_read(schema),
                input,
                &Vec::from_iter(leaves.iter().copied().map(Some)),
                &mut |row| {
                    deleted.insert(row.into(), sequence);
                    Ok(())
                },
            )?;
            Ok(Keys { ids, domains: leaves.iter().map(|&leaf| domain_of(&schema.leaves[leaf])).collect(), deleted })
        };
        self.read(delete, read).await
    }

    /// `inputs` has each file opened under its schema. As many keys are held at a time as fit in memory.
    async fn add_keys(&self, files: &mut [Masked], inputs: &[(Input, Arc<Schema>)]) -> Result<()> {
        let (gate, mut held) = (&self.context.budget.rewrite, 0);
        let fits = |before: &&DeleteFile, next: &&DeleteFile| {
            held += weight(before);
            let fits = held + weight(next) <= gate.total() / 2;
            held *= u64::from(fits);
            fits
        };
        for deletes in Vec::from_iter(self.reaching(files, true).chunk_by(fits)) {
            let _memory = gate.take(deletes.iter().map(|delete| weight(delete)).sum::<u64>() + 2 * scan::MEMORY).await;
            let read = async |delete| (delete, self.keys(delete).await);
            let reads = Vec::from_iter(deletes.iter().copied().map(&read));
            let (mut reads, mut sets) = (stream::iter(reads).buffered(READS_AT_ONCE), Vec::<Keys>::new());
            while let Some((delete, found)) = reads.next().await {
                let Ok(found) = found.inspect_err(|error| fail(files, |id| self.reaches(delete, id), error)) else {
                    continue;
                };
                match sets.iter_mut().find(|set| (&set.ids, &set.domains) == (&found.ids, &found.domains)) {
                    Some(set) => found.deleted.into_iter().for_each(|(key, sequence)| {
                        set.deleted.entry(key).and_modify(|latest| *latest = sequence.max(*latest)).or_insert(sequence);
                    }),
                    None => sets.push(found),
                }
            }
            let (sets, latest) = (Arc::new(sets), deletes.iter().map(|delete| delete.sequence).max());
            for (file, input) in files.iter_mut().zip(inputs) {
                let (context, table, sequence) =
                    (self.context.clone(), self.log.table.clone(), self.log.view.file(file.id).sequence);
                if file.rows.is_ok() && latest > Some(sequence) {
                    let (sets, (input, schema)) = (sets.clone(), input.clone());
                    let find = move || matches(&context, &table.snapshot().columns, (&input, &schema), sequence, &sets);
                    let found = spawn_blocking(find).await?;
                    file.rows =
                        std::mem::replace(&mut file.rows, Ok(RoaringTreemap::new())).and_then(|rows| Ok(rows | found?));
                }
            }
        }
        Ok(())
    }

    fn unmasked(&self, files: &[DataFile]) -> Result<Vec<Masked>> {
        files
            .iter()
            .map(|file| Ok(Masked { id: self.log.id_of(self.place, &file.entry)?, rows: Ok(RoaringTreemap::new()) }))
            .collect()
    }

    /// All that is deleted of each file. `inputs` are those files, opened.
    pub async fn masks(&self, files: &[DataFile], inputs: &[Input]) -> Result<Vec<Result<RoaringTreemap>>> {
        let mut masked = self.unmasked(files)?;
        let vector = async |file: &mut Masked| file.rows = self.log.table.vector_of(file.id).await;
        let reads = Vec::from_iter(masked.iter_mut().map(&vector));
        stream::iter(reads).buffer_unordered(READS_AT_ONCE).collect::<()>().await;
        self.add_places(&mut masked).await;
        let opened = inputs.iter().zip(files).map(|(input, file)| (input.clone(), file.facts.schema.clone()));
        self.add_keys(&mut masked, &Vec::from_iter(opened)).await?;
        let within = |(masked, input): (Masked, &Input)| match masked.rows? {
            rows if rows.max().is_some_and(|last| last >= input.footer.rows()) => {
                Err(Error::corrupt("the table's log deletes a row past its end"))
            }
            rows => Ok(rows),
        };
        Ok(masked.into_iter().zip(inputs).map(within).collect())
    }

    /// Gives each file's facts its deleted rows. Keys are looked up only in a file where they could decide the plan.
    pub async fn count(&self, files: &mut Vec<DataFile>, skipped: &mut Vec<SkippedFile>) -> Result<()> {
        let (settings, mut masked) = (&self.context.settings, self.unmasked(files)?);
        self.add_places(&mut masked).await;
        let count =
            |file: &Masked| file.rows.as_ref().map_or(0, RoaringTreemap::len) + self.log.view.file(file.id).deleted;
        let is_in_doubt = |at: &usize| {
            let (facts, deletes) = (&files[*at].facts, self.log.table.delete_files_of(masked[*at].id));
            // One key may be that of any number of rows.
            !facts.is_guessed
                && deletes.iter().any(|delete| delete.key.is_some())
                && !settings.is_too_deleted(count(&masked[*at]), facts.rows)
        };
        let doubtful = Vec::from_iter((0..files.len()).filter(is_in_doubt));
        let (fetcher, mut bytes) = (Fetcher::for_sample(self.context, self.place), 0);
        let fits = |before: &usize, _: &usize| {
            bytes += files[*before].entry.size.min(RANGE);
            let fits = bytes < self.context.budget.shelf_bytes / 16;
            bytes *= u64::from(fits);
            fits
        };
        for some in Vec::from_iter(doubtful.chunk_by(fits)) {
            let (mut opened, mut inputs) = (Vec::new(), Vec::new());
            for (&at, fetched) in
                some.iter().zip(fetcher.fetch(&Vec::from_iter(some.iter().map(|&at| &files[at]))).await?)
            {
                match fetched {
                    Ok(fetched) => (opened.push(at), inputs.push((fetched.input, files[at].facts.schema.clone()))).0,
                    Err(error) => masked[at].rows = Err(error),
                }
            }
            let mut found =
                Vec::from_iter(opened.iter().map(|&at| Masked { id: masked[at].id, rows: masked[at].rows.clone() }));
            self.add_keys(&mut found, &inputs).await?;
            opened.into_iter().zip(found).for_each(|(at, found)| masked[at] = found);
        }
        for (mut file, masked) in std::mem::take(files).into_iter().zip(masked) {
            file.facts.deleted = count(&masked).min(file.facts.rows);
            match masked.rows {
                Ok(_) => files.push(file),
                Err(error) => skipped.push(survey::skip_for(&file.entry.name, &error).ok_or(error)?),
            }
        }
        Ok(())
    }
}

/// The places of a file's rows whose keys were deleted after its `sequence` number.
fn matches(
    context: &Context,
    columns: &Columns,
    (input, schema): (&Input, &Schema),
    sequence: i64,
    sets: &[Keys],
) -> Result<RoaringTreemap> {
    let mut found = RoaringTreemap::new();
    for Keys { ids, domains, deleted } in sets {
        let leaves = ids.iter().map(|&id| leaf_of(columns, schema, id)).collect::<Result<Vec<_>>>()?;
        if leaves
            .iter()
            .zip(domains)
            .any(|(leaf, domain)| leaf.is_some_and(|leaf| domain_of(&schema.leaves[leaf]) != *domain))
        {
            return Err(Error::unsupported("rows are deleted by a column that it stores as another type"));
        }
        let mut place = 0;
        scan::rows(&context.task_to_read(schema), input, &leaves, &mut |row| {
            if deleted.get(row).is_some_and(|latest| *latest > sequence) {
                found.insert(place);
            }
            place += 1;
            Ok(())
        })?;
    }
    Ok(found)
}
