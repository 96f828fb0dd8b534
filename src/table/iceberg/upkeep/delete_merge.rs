//! Merges position delete files into new ones that delete exactly the same rows.
//!
//! A new file gets the highest sequence number of its sources, so it applies wherever one of them did. It would also
//! apply where an older source did not, so such rows are left out, like those of data files that are no longer live.

use std::collections::HashMap as StdHashMap;
use std::iter::repeat_n;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_schema::{DataType, Field, Schema};
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::codec::Codec;
use lakepress_core::error::{Error, Kind, Result};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowWriter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;

use super::delete_sets::DeleteSet;
use crate::store::object::ObjectRef;
use crate::table::iceberg::IcebergTable;
use crate::table::iceberg::data_file::PositionDeleteFile;
use crate::table::iceberg::live_files::{CONCURRENT_READS, State};
use crate::table::iceberg::manifest::Entry;
use crate::table::snapshot::DeleteFile;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::deletes::DeleteReader;
use crate::table::snapshot::deletes::position::{COLUMNS, Positions};

const BATCH_ROWS: usize = 8192;

/// A snapshot's live files by their paths. A damaged table lists a path more than once.
pub struct FilesByPath<'a>(HashMap<&'a [u8], Vec<&'a Arc<Entry>>>);

impl<'a> FilesByPath<'a> {
    pub fn of(state: &'a State) -> Self {
        let mut files = HashMap::<_, Vec<_>>::new();
        for entry in state.entries() {
            files.entry(entry.file.path.as_bytes()).or_default().push(entry);
        }
        Self(files)
    }

    fn get(&self, path: &[u8]) -> &[&'a Arc<Entry>] {
        self.0.get(path).map_or(&[], Vec::as_slice)
    }

    /// Returns true if the path is live as `expected` says, or is not live and was not expected to be.
    fn has(&self, path: &[u8], expected: Option<&Entry>) -> bool {
        match (self.get(path), expected) {
            ([], None) => true,
            ([found], Some(expected)) => {
                (found.file.sequence, &found.partition) == (expected.file.sequence, &expected.partition)
            }
            _ => false,
        }
    }
}

/// Position delete files, and the proven files that replace them.
pub struct DeleteMerge {
    /// The last one has the highest sequence number.
    pub sources: Vec<Arc<Entry>>,
    pub outputs: Vec<PositionDeleteFile>,
    /// The files that were written, or may have been.
    pub written: Vec<ObjectRef>,
    /// Each path that a source names, with its data file if that was live.
    named: HashMap<Vec<u8>, Option<Arc<Entry>>>,
}

impl DeleteMerge {
    /// Says why the merge cannot be committed on the files that are live `now`. A rollback can bring back a data file
    /// whose deletes were left out.
    pub fn conflict(&self, now: &FilesByPath<'_>) -> Option<String> {
        let sources = self.sources.iter().map(|source| (source.file.path.as_bytes(), Some(&**source)));
        let named = self.named.iter().map(|(path, data)| (&path[..], data.as_deref()));
        let (path, _) = sources.chain(named).find(|(path, expected)| !now.has(path, *expected))?;
        Some(format!("another writer has removed or added {}", String::from_utf8_lossy(path)))
    }
}

/// Returns a Parquet file with the deletes, sorted by path and position.
fn encode(positions: &Positions, codec: Option<Codec>) -> Result<Vec<u8>, ParquetError> {
    let field = |(id, name): (i32, &str), kind| {
        let id = StdHashMap::from([(PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string())]);
        Field::new(name, kind, false).with_metadata(id)
    };
    let schema = Arc::new(Schema::new(vec![field(COLUMNS[0], DataType::Utf8), field(COLUMNS[1], DataType::Int64)]));
    let compression = match codec {
        Some(Codec::None) => Compression::UNCOMPRESSED,
        Some(Codec::Snappy) => Compression::SNAPPY,
        Some(Codec::Gzip(_)) => Compression::GZIP(Default::default()),
        _ => Compression::ZSTD(Default::default()),
    };
    // Paths differ only at their ends, so bounds that are cut would let no reader skip a row group.
    let properties = WriterProperties::builder().set_compression(compression).set_statistics_truncate_length(None);
    let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)?;
    for (path, rows) in positions {
        let path = String::from_utf8_lossy(path);
        let mut rows = rows.iter().map(|row| row as i64).peekable();
        while rows.peek().is_some() {
            let rows = Int64Array::from(Vec::from_iter(rows.by_ref().take(BATCH_ROWS)));
            let paths = StringArray::from_iter_values(repeat_n(&path, rows.len()));
            let columns: Vec<ArrayRef> = vec![Arc::new(paths), Arc::new(rows)];
            writer.write(&RecordBatch::try_new(schema.clone(), columns)?)?;
        }
    }
    writer.into_inner()
}

pub struct DeleteMerger<'a> {
    pub table: &'a IcebergTable,
    pub reader: DeleteReader<'a>,
    pub live: FilesByPath<'a>,
}

impl DeleteMerger<'_> {
    /// Writes and proves the new files. After a failure none of them is left.
    pub async fn merge(&self, DeleteSet { mut sources, is_split }: DeleteSet) -> Result<DeleteMerge> {
        sources.sort_by_key(|source| source.file.sequence);
        let mut merge = DeleteMerge { sources, outputs: Vec::new(), written: Vec::new(), named: HashMap::new() };
        match self.fill(&mut merge, is_split).await {
            Ok(()) => Ok(merge),
            Err(error) => {
                ObjectRef::remove_all(merge.written).await;
                Err(error)
            }
        }
    }

    async fn fill(&self, merge: &mut DeleteMerge, is_split: bool) -> Result<()> {
        let positions = self.read_sources(merge).await?;
        if is_split {
            for of_one_file in positions {
                self.write(merge, Positions::from([of_one_file])).await?;
            }
            return Ok(());
        }
        self.write(merge, positions).await
    }

    /// Returns the rows that the sources delete from live data files.
    async fn read_sources(&self, merge: &mut DeleteMerge) -> Result<Positions> {
        let reads = Vec::from_iter(merge.sources.iter().map(|source| self.reader.positions(&source.file)));
        let mut reads = stream::iter(reads).buffered(CONCURRENT_READS);
        let mut deleted = Positions::new();
        for source in &merge.sources {
            for (path, rows) in reads.try_next().await?.unwrap_or_default() {
                let data = self.data_file(source, &path)?;
                if data.is_some_and(|data| source.file.applies_to(&data.file.path, data.file.sequence)) {
                    *deleted.entry(path.clone()).or_default() |= rows;
                }
                merge.named.insert(path, data.cloned());
            }
        }
        Ok(deleted)
    }

    /// Returns the live data file that a source names. It refuses a delete that some readers apply and others do not.
    fn data_file(&self, source: &Entry, path: &[u8]) -> Result<Option<&Arc<Entry>>> {
        let doubt = match self.live.get(path) {
            [] => return Ok(None),
            [data] if data.partition != source.partition => "is in another partition",
            [data] if !source.may_reference(&data.file.path) => "is outside its bounds",
            [data] => return Ok(Some(data)),
            _ => "the table lists more than once",
        };
        let path = String::from_utf8_lossy(path);
        Err(Error::unsupported(format!("its delete file {} names {path}, which {doubt}", source.file.path)))
    }

    /// Stores a file, and reads it back from the store with another decoder than its writer's.
    async fn write(&self, merge: &mut DeleteMerge, positions: Positions) -> Result<()> {
        let text = |path: &Vec<u8>| String::from_utf8_lossy(path).into_owned();
        let Some((first, last)) = positions.keys().next().map(text).zip(positions.keys().next_back().map(text)) else {
            return Ok(());
        };
        let codec = self.table.snapshot.defaults.codec;
        let encoded = self.reader.files.resources.run_blocking(move || (encode(&positions, codec), positions));
        let (bytes, positions) = encoded.await?;
        let bytes = bytes.map_err(|cause| Error::failed(format!("cannot write a delete file: {cause}")))?;
        let name = format!("{}-deletes.parquet", random_uuid());
        let file = PositionDeleteFile {
            path: self.table.path_in_data_folder(&merge.sources[0].file.path, &name),
            size: bytes.len() as u64,
            rows: positions.values().map(|rows| rows.len()).sum(),
            path_bounds: [first, last],
        };
        let object = self.table.resolver.locate(&file.path).await?;
        merge.written.push(object.clone());
        object.write(bytes.into()).await?;

        let PositionDeleteFile { path, size, rows, .. } = file.clone();
        let stored = DeleteFile { path, size, rows, sequence: 0, is_parquet: true, key: None, target: None };
        if self.reader.positions(&stored).await? != positions {
            let message = format!("{} does not hold the deletes that it should; please report it", file.path);
            return Err(Error::new(Kind::Proof, message));
        }
        merge.outputs.push(file);
        Ok(())
    }
}
