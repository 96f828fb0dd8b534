//! Finds the rows of data files that a table's log has deleted: by deletion vectors, position deletes and equality deletes.

mod equality;
pub mod position;

use std::sync::Arc;

use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::DataFile;
use lakepress_core::spill::Source;
use lakepress_rewrite::{Input, Reading, RewriteOptions};
use roaring::RoaringTreemap;

use super::commit::DeleteTargets;
use super::index::FileIndex;
use super::{DeleteFile, FileId, Log};
use crate::model::summary::SkippedFile;
use crate::reader::{FetchedFile, FileReader, Folder, RANGE};
use crate::runtime::rewriter::Rewriter;
use crate::store::Read;
use crate::store::ranged::RangedFile;

const READS_AT_ONCE: usize = 16;

/// A data file, and the positions of its deleted rows that have been found so far.
struct Masked<'a> {
    id: FileId,
    file: &'a DataFile,
    /// This is set if the file is open already.
    input: Option<&'a Input>,
    rows: Result<RoaringTreemap>,
}

/// Reads the deletes of one partition.
pub struct Deletes<'a> {
    pub index: &'a FileIndex,
    pub targets: &'a DeleteTargets,
    pub reader: &'a Arc<FileReader>,
    pub rewriter: Rewriter,
    pub folder: &'a Folder,
}

impl Deletes<'_> {
    /// Tells each file that was fetched which of its rows are deleted. One whose deletes cannot be read gets the error.
    pub async fn mask(&self, files: &[DataFile], fetched: &mut [Result<FetchedFile>]) -> Result<()> {
        let opened =
            files.iter().zip(&*fetched).filter_map(|(file, fetched)| Some((file, &fetched.as_ref().ok()?.input)));
        let mut masked = opened.map(|(file, input)| self.unmasked(file, Some(input))).collect::<Result<Vec<_>>>()?;
        let add_vector = async |file: &mut Masked<'_>| file.rows = self.index.log.vector_of(file.id).await;
        stream::iter(&mut masked).for_each_concurrent(READS_AT_ONCE, &add_vector).await;
        self.add_positions(&mut masked).await;
        self.add_equal_keys(&mut masked).await;
        let masks = Vec::from_iter(masked.into_iter().map(|masked| masked.rows));
        for (fetched, mask) in fetched.iter_mut().filter(|fetched| fetched.is_ok()).zip(masks) {
            let Ok(FetchedFile { input, .. }) = fetched else { continue };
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

    /// Gives each file's metadata the number of its deleted rows, and takes out the files whose deletes cannot be read.
    pub async fn count(&self, files: &mut Vec<DataFile>, skipped: &mut Vec<SkippedFile>) -> Result<()> {
        let mut masked = files.iter().map(|file| self.unmasked(file, None)).collect::<Result<Vec<_>>>()?;
        self.add_positions(&mut masked).await;
        // A report reads only some of the files.
        masked.sort_by_key(|masked| masked.file.metadata.is_guessed);
        let read = masked.partition_point(|masked| !masked.file.metadata.is_guessed);
        self.add_equal_keys(&mut masked[..read]).await;
        let count = |Masked { id, rows, .. }| (id, rows.map(|rows| rows.len() + self.index.file(id).deleted));
        let mut counts: HashMap<_, _> = masked.into_iter().map(count).collect();
        for mut file in std::mem::take(files) {
            match counts.remove(&self.id_of(&file)?).unwrap_or(Ok(0)) {
                Ok(deleted) => {
                    file.metadata.deleted = deleted.min(file.metadata.rows);
                    files.push(file);
                }
                Err(error) => skipped.push(SkippedFile::of_error(&file.entry.name, &error).ok_or(error)?),
            }
        }
        Ok(())
    }

    fn id_of(&self, file: &DataFile) -> Result<FileId> {
        self.index.id_of(&self.folder.path_of(&file.entry.name))
    }

    fn unmasked<'f>(&self, file: &'f DataFile, input: Option<&'f Input>) -> Result<Masked<'f>> {
        Ok(Masked { id: self.id_of(file)?, file, input, rows: Ok(RoaringTreemap::new()) })
    }

    /// Returns the delete files that apply to any of the files, each once.
    fn delete_files(&self, files: &[Masked<'_>]) -> Vec<&DeleteFile> {
        self.index.log.delete_files_of(&Vec::from_iter(files.iter().map(|file| file.id)))
    }

    fn applies(&self, delete: &DeleteFile, file: FileId) -> bool {
        delete.applies_to(self.index.log.path_of(file), self.index.file(file).sequence)
    }

    /// Gives a delete file's fault to each data file that it applies to.
    fn fail(&self, files: &mut [Masked<'_>], delete: &DeleteFile, error: &Error) {
        for file in files.iter_mut().filter(|file| self.applies(delete, file.id)) {
            file.rows = Err(error.clone());
        }
    }

    fn delete_reader(&self) -> DeleteReader<'_> {
        DeleteReader { log: &*self.index.log, files: self.reader, rewriter: &self.rewriter }
    }
}

/// Reads a table's delete files.
pub struct DeleteReader<'a> {
    pub log: &'a dyn Log,
    pub files: &'a Arc<FileReader>,
    pub rewriter: &'a Rewriter,
}

impl DeleteReader<'_> {
    /// Opens a delete file, and runs `read` on it on a thread of its own.
    async fn read<T: Send + 'static>(
        &self,
        delete: &DeleteFile,
        read: impl FnOnce(&RewriteOptions<'_>, &Input) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let run = async {
            if !delete.is_parquet {
                return Err(Error::unsupported("it is not Parquet"));
            }
            let object = self.log.locate(&delete.path).await?;
            let _room = self.files.resources.transfers.take(delete.size.min(RANGE)).await;
            let source: Arc<dyn Source> = match delete.size {
                ..=RANGE => Arc::new(object.read().await?),
                size => Arc::new(RangedFile::new(object.store, Read::whole(object.key), 0..size)),
            };
            let reader = self.files.clone();
            let rewriter = self.rewriter.clone();
            let open = move || {
                let footer = reader.parser.footer_of(&*source)?;
                let schema = footer.schema.clone();
                let reading = Reading { schema: &schema, page_limit: reader.resources.page_limit(), is_sample: false };
                read(&rewriter.for_schema(&schema), &Input::open(source, footer, reading)?)
            };
            self.files.resources.run_blocking(open).await?
        };
        run.await.map_err(|error| {
            let error = if error.is_stale() { Error::corrupt("it is missing") } else { error };
            error.within(format_args!("its delete file {}", delete.path))
        })
    }
}
