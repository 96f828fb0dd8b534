//! Finds the rows of data files that a table's log has deleted: by vectors, by places and by keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::DataFile;
use lakepress_core::schema::{Leaf, Physical, Schema};
use lakepress_core::spill::Source;
use lakepress_core::text;
use lakepress_core::value::{Domain, Value};
use lakepress_rewrite::read::scan;
use lakepress_rewrite::{Input, Reading};
use roaring::RoaringTreemap;
use tokio::task::spawn_blocking;

use super::columns::Columns;
use super::table::OpenLog;
use super::{DeleteFile, FileId};
use crate::model::summary::SkippedFile;
use crate::pipeline::scan::footers;
use crate::reader::fetch::{Fetched, Fetcher, RANGE};
use crate::runtime::context::Context;
use crate::store::ranged::RangedFile;
use crate::store::{Location, Read};

const READS_AT_ONCE: usize = 16;
/// The ids and the names of a position delete file's columns.
const PLACE: [(i32, &str); 2] = [(2_147_483_546, "file_path"), (2_147_483_545, "pos")];

/// A data file, and the places of its deleted rows that have been found so far.
struct Masked<'a> {
    id: FileId,
    file: &'a DataFile,
    /// If it is open already.
    input: Option<&'a Input>,
    rows: Result<RoaringTreemap>,
}

/// Each key, with the highest sequence number at which it was deleted.
struct Keys {
    ids: Vec<i32>,
    domains: Vec<Domain>,
    deleted: HashMap<Box<[Option<Value>]>, i64>,
}

pub struct Deletes<'a> {
    pub context: &'a Arc<Context>,
    pub log: &'a OpenLog,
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
    match Vec::from_iter((0..schema.leaves.len()).filter(|&leaf| is_it(&schema.leaves[leaf])))[..] {
        [leaf] if schema.leaves[leaf].max_rep == 0 => Ok(Some(leaf)),
        [] if columns.is_null_in(schema, id) => Ok(None),
        _ => {
            Err(Error::unsupported(format!("rows are deleted by the column with id {id}, which cannot be told in it")))
        }
    }
}

/// About the memory that its keys take.
fn weight(delete: &DeleteFile) -> u64 {
    delete.rows.saturating_mul(64 + 48 * delete.key.as_ref().map_or(0, Vec::len) as u64).saturating_add(4 * delete.size)
}

fn fail(files: &mut [Masked<'_>], is_hit: impl Fn(FileId) -> bool, error: &Error) {
    files.iter_mut().filter(|file| is_hit(file.id)).for_each(|file| file.rows = Err(error.clone()));
}

impl Deletes<'_> {
    /// The delete files of one kind that reach any of the files, each once.
    fn reaching(&self, files: &[Masked<'_>], by_key: bool) -> Vec<&DeleteFile> {
        let mut all = self.log.table.delete_files_of(&Vec::from_iter(files.iter().map(|file| file.id)));
        all.retain(|delete| delete.key.is_some() == by_key);
        all
    }

    fn reaches(&self, delete: &DeleteFile, file: FileId) -> bool {
        delete.reaches(self.log.table.path_of(file), self.log.view.file(file).sequence)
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
            let object = self.log.table.locate(&delete.path).await?;
            let context = self.context.clone();
            let _room = self.context.resources.transfers.take(delete.size.min(RANGE)).await;
            let source: Arc<dyn Source> = match delete.size {
                ..=RANGE => Arc::new(object.read().await?),
                size => Arc::new(RangedFile::new(object.store, Read::whole(object.key), 0..size)),
            };
            let open = move || {
                let footer = context.parser.footer_of(&*source)?;
                let how =
                    Reading { schema: &footer.schema.clone(), page_limit: context.page_limit(), is_sample: false };
                read(&context, &Input::open(source, footer, how)?)
            };
            self.context.resources.aside(open).await?
        };
        run.await.map_err(|error| {
            let error = if error.is_stale() { Error::corrupt("it is missing") } else { error };
            error.within(format_args!("its delete file {}", delete.path))
        })
    }

    /// The places that a file deletes, by the paths of their data files.
    async fn places(&self, delete: &DeleteFile) -> Result<BTreeMap<Vec<u8>, RoaringTreemap>> {
        let read = |context: &Context, input: &Input| {
            let schema = &input.footer.schema;
            let mut found = BTreeMap::<_, RoaringTreemap>::new();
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

    async fn add_places(&self, files: &mut [Masked<'_>]) {
        let table = &self.log.table;
        let by_path: HashMap<_, _> = (0..files.len()).map(|at| (table.path_of(files[at].id).as_bytes(), at)).collect();
        let read = async |delete| (delete, self.places(delete).await);
        let names_any = |paths: &Vec<String>| paths.iter().any(|path| by_path.contains_key(path.as_bytes()));
        let is_wanted = |delete: &&DeleteFile| self.log.targets.lock().get(&delete.path).is_none_or(names_any);
        let reads = Vec::from_iter(self.reaching(files, false).into_iter().filter(is_wanted).map(&read));
        let mut reads = stream::iter(reads).buffered(READS_AT_ONCE);
        while let Some((delete, found)) = reads.next().await {
            for (path, places) in
                found.inspect_err(|error| fail(files, |id| self.reaches(delete, id), error)).into_iter().flatten()
            {
                if let Some(Masked { id, rows: Ok(rows), .. }) = by_path.get(&path[..]).map(|&at| &mut files[at])
                    && self.reaches(delete, *id)
                {
                    *rows |= places;
                }
            }
        }
    }

    async fn keys(&self, delete: &DeleteFile) -> Result<Keys> {
        let ids = delete.key.clone().unwrap_or_default();
        let sequence = delete.sequence;
        let table = self.log.table.clone();
        if weight(delete) > self.context.resources.rewrite.total() {
            let cause = format!(
                "the keys of its delete file {} need about {}; raise --memory",
                delete.path,
                text::bytes(weight(delete))
            );
            return Err(Error::unsupported(cause));
        }
        let read = move |context: &Context, input: &Input| {
            let schema = &input.footer.schema;
            let mut deleted = HashMap::new();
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

    /// The keys of some delete files, in one set for each choice of columns.
    async fn sets(&self, deletes: &[&DeleteFile], files: &mut [Masked<'_>]) -> Vec<Keys> {
        let read = async |delete| (delete, self.keys(delete).await);
        let reads = Vec::from_iter(deletes.iter().copied().map(&read));
        let mut reads = stream::iter(reads).buffered(READS_AT_ONCE);
        let mut sets = Vec::<Keys>::new();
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
        sets
    }

    async fn look_up(&self, masked: &Masked<'_>, sets: &Arc<Vec<Keys>>) -> Result<RoaringTreemap> {
        let input = match masked.input {
            Some(input) => input.clone(),
            None => Fetcher::for_sample(self.context, self.place).fetch(&[masked.file]).await?.remove(0)?.input,
        };
        let context = self.context.clone();
        let table = self.log.table.clone();
        let sets = sets.clone();
        let schema = masked.file.metadata.schema.clone();
        let sequence = self.log.view.file(masked.id).sequence;
        spawn_blocking(move || matches(&context, &table.snapshot().columns, (&input, &schema), sequence, &sets)).await?
    }

    /// As many keys are held at a time as fit in memory.
    async fn add_keys(&self, files: &mut [Masked<'_>]) {
        let gate = &self.context.resources.rewrite;
        let mut held = 0;
        let at_once = (gate.total() / 8 / scan::MEMORY).clamp(1, 2 * self.context.resources.jobs as u64);
        let fits = |before: &&DeleteFile, next: &&DeleteFile| {
            held += weight(before);
            let fits = held + weight(next) <= gate.total() / 2;
            held *= u64::from(fits);
            fits
        };
        for deletes in Vec::from_iter(self.reaching(files, true).chunk_by(fits)) {
            let _memory =
                gate.take(deletes.iter().map(|delete| weight(delete)).sum::<u64>() + 2 * at_once * scan::MEMORY).await;
            let sets = Arc::new(self.sets(deletes, files).await);
            let latest = deletes.iter().map(|delete| delete.sequence).max();
            let add = async |file: &mut Masked<'_>| {
                if file.rows.is_ok() && latest > Some(self.log.view.file(file.id).sequence) {
                    let found = self.look_up(file, &sets).await;
                    file.rows =
                        std::mem::replace(&mut file.rows, Ok(RoaringTreemap::new())).and_then(|rows| Ok(rows | found?));
                }
            };
            stream::iter(Vec::from_iter(files.iter_mut().map(&add)))
                .buffer_unordered(at_once as usize)
                .collect::<()>()
                .await;
        }
    }

    fn unmasked<'f>(&self, file: &'f DataFile, input: Option<&'f Input>) -> Result<Masked<'f>> {
        Ok(Masked { id: self.log.id_of(self.place, &file.entry)?, file, input, rows: Ok(RoaringTreemap::new()) })
    }

    /// Tells each file that was fetched which of its rows are deleted. One whose deletes cannot be read gets the error.
    pub async fn mask(&self, files: &[DataFile], fetched: &mut [Result<Fetched>]) -> Result<()> {
        let opened =
            files.iter().zip(&*fetched).filter_map(|(file, fetched)| Some((file, &fetched.as_ref().ok()?.input)));
        let mut masked = opened.map(|(file, input)| self.unmasked(file, Some(input))).collect::<Result<Vec<_>>>()?;
        let vector = async |file: &mut Masked<'_>| file.rows = self.log.table.vector_of(file.id).await;
        stream::iter(Vec::from_iter(masked.iter_mut().map(&vector)))
            .buffer_unordered(READS_AT_ONCE)
            .collect::<()>()
            .await;
        self.add_places(&mut masked).await;
        self.add_keys(&mut masked).await;
        let masks = Vec::from_iter(masked.into_iter().map(|masked| masked.rows));
        for (fetched, mask) in fetched.iter_mut().filter(|fetched| fetched.is_ok()).zip(masks) {
            let Ok(Fetched { input, .. }) = fetched else { continue };
            match mask {
                Ok(rows) if rows.max().is_some_and(|last| last >= input.footer.rows()) => {
                    *fetched = Err(Error::corrupt("the table's log deletes a row past its end"));
                }
                Ok(rows) => input.deleted = (!rows.is_empty()).then(|| Arc::new(rows)),
                Err(error) => *fetched = Err(error),
            }
        }
        Ok(())
    }

    /// Gives each file's facts the number of its deleted rows, and takes out the files whose deletes cannot be read.
    pub async fn count(&self, files: &mut Vec<DataFile>, skipped: &mut Vec<SkippedFile>) -> Result<()> {
        let mut masked = files.iter().map(|file| self.unmasked(file, None)).collect::<Result<Vec<_>>>()?;
        self.add_places(&mut masked).await;
        // A report reads only some of the files.
        masked.sort_by_key(|masked| masked.file.metadata.is_guessed);
        let read = masked.partition_point(|masked| !masked.file.metadata.is_guessed);
        self.add_keys(&mut masked[..read]).await;
        let count = |Masked { id, rows, .. }| (id, rows.map(|rows| rows.len() + self.log.view.file(id).deleted));
        let mut counts: HashMap<_, _> = masked.into_iter().map(count).collect();
        for mut file in std::mem::take(files) {
            match counts.remove(&self.log.id_of(self.place, &file.entry)?).unwrap_or(Ok(0)) {
                Ok(deleted) => {
                    file.metadata.deleted = deleted.min(file.metadata.rows);
                    files.push(file);
                }
                Err(error) => skipped.push(footers::skip_for(&file.entry.name, &error).ok_or(error)?),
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
