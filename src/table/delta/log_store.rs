//! This `ObjectStore` lets the kernel's engine read a table's `_delta_log` through our own store and its credentials.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use lakepress_core::error::Kind;
use lakepress_core::file::Entry;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetRange, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use super::log::files::LAST_CHECKPOINT;
use crate::store::{Location, Read};
use crate::table::owners::DELTA_LOG;

/// The kernel is given this as the table's URL, so that no odd character in the real one can confuse it.
pub const ROOT: &str = "memory:///";

/// A checkpoint that is not in the log yet.
pub struct Draft {
    pub name: String,
    pub bytes: Bytes,
}

pub struct LogStore {
    pub root: Location,
    /// With a draft, the log is shown as nothing but that checkpoint and the commit of its version.
    pub draft: Option<Draft>,
    /// The log's own files, as they were last listed.
    pub listed: Arc<Mutex<Vec<Arc<Entry>>>>,
}

fn to_object_store_error(error: lakepress_core::error::Error) -> Error {
    match error.kind {
        Kind::NotFound => Error::NotFound { path: String::new(), source: error.into() },
        _ => Error::Generic { store: "log", source: error.into() },
    }
}

fn not_supported<T>() -> Result<T> {
    Err(Error::NotSupported { source: "the log is only listed and read".into() })
}

fn meta(location: Path, size: u64, modified: jiff::Timestamp) -> ObjectMeta {
    let last_modified = std::time::SystemTime::try_from(modified).unwrap_or(std::time::UNIX_EPOCH).into();
    ObjectMeta { location, last_modified, size, e_tag: None, version: None }
}

impl Draft {
    fn entry(&self) -> Entry {
        let (name, size) = (self.name.clone(), self.bytes.len() as u64);
        Entry { name, size, modified: Default::default(), identity: String::new(), tier: Default::default() }
    }

    fn read(&self, range: Option<Range<u64>>) -> Result<Bytes> {
        match range {
            None => Ok(self.bytes.clone()),
            Some(Range { start, end }) if start <= end && end <= self.bytes.len() as u64 => {
                Ok(self.bytes.slice(start as usize..end as usize))
            }
            Some(_) => Err(Error::Generic { store: "log", source: "a read runs past the checkpoint's end".into() }),
        }
    }
}

impl fmt::Display for LogStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.root.url())
    }
}

impl fmt::Debug for LogStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for LogStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        // A checkpoint may name its sidecars by their whole URLs.
        let path = location.as_ref();
        let mut read = Read::whole(self.root.key(&path[path.rfind(DELTA_LOG).unwrap_or(0)..]));
        match options.range {
            Some(GetRange::Bounded(range)) => read.range = Some(range),
            Some(_) => return not_supported(),
            None => {}
        }
        let start = read.range.as_ref().map_or(0, |range| range.start);
        let bytes = match &self.draft {
            Some(draft) if path.ends_with(&draft.name) => draft.read(read.range)?,
            Some(_) if path.ends_with(LAST_CHECKPOINT) => {
                return Err(Error::NotFound { path: path.into(), source: "a draft hides it".into() });
            }
            _ => self.root.store.read(read).await.map_err(to_object_store_error)?.bytes,
        };
        let range = start..start + bytes.len() as u64;
        Ok(GetResult {
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
            meta: meta(location.clone(), range.end, Default::default()),
            range,
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let prefix = prefix.cloned().unwrap_or_default();
        let seen = self.listed.clone();
        let folder = self.root.at(self.root.key(&format!("{prefix}/")));
        let draft = self.draft.as_ref().map(Draft::entry);
        let listed = async move {
            let mut files = folder.list().await.map_err(to_object_store_error)?.files;
            if let Some(draft) = draft {
                let commit = draft.name.replace("checkpoint.parquet", "json");
                files.retain(|file| file.name == commit);
                files.insert(0, Arc::new(draft));
            }
            if folder.folder.ends_with(DELTA_LOG) {
                seen.lock().clone_from(&files);
            }
            let files = files.into_iter();
            let found = files.map(move |entry| Ok(meta(prefix.clone().join(&*entry.name), entry.size, entry.modified)));
            Ok::<_, Error>(stream::iter(found))
        };
        stream::once(listed).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        not_supported()
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> Result<PutResult> {
        not_supported()
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        not_supported()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        not_supported()
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        locations.map(|_| not_supported()).boxed()
    }
}
