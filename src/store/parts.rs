//! Splits uploads into parts for every remote store, and limits the memory that the parts take.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::Result;
use lakepress_core::file::Protection;
use lakepress_core::spill::Source;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::escape;

/// The memory that all of the process's uploads share.
pub const BUFFER_BYTES: u64 = 48 << 20;
/// The least size of a part. All parts but the last have the same size, which some stores demand.
pub(super) const PART_BYTES: u64 = 6 << 20;
const MAX_PARTS: u64 = 10_000;

/// Each permit stands for one MiB of [`BUFFER_BYTES`].
static BUFFERS: Semaphore = Semaphore::const_new((BUFFER_BYTES >> 20) as usize);

/// Calls `put` with the index and the bytes of each part, several at once. An empty body is one empty part.
pub(super) async fn upload<T, F: Future<Output = Result<T>>>(
    body: &Arc<dyn Source>,
    put: impl Fn(u64, Bytes) -> F,
) -> Result<Vec<T>> {
    let part_bytes = PART_BYTES.max(body.size().div_ceil(MAX_PARTS));
    let put = &put;
    let put_part = |index: u64| async move {
        let offset = index * part_bytes;
        let body = body.clone();
        let length = part_bytes.min(body.size() - offset);
        let _buffer = BUFFERS.acquire_many(length.min(BUFFER_BYTES).div_ceil(1 << 20) as u32).await;
        let bytes = spawn_blocking(move || body.read_range(offset, length as usize)).await??;
        put(index, bytes.into()).await
    };
    stream::iter(0..body.size().div_ceil(part_bytes).max(1)).map(put_part).buffered(8).try_collect().await
}

/// Formats the tags as a header's value. Returns `None` if there are no tags.
pub(super) fn tagging(protection: &Protection) -> Option<String> {
    let tags: Vec<_> =
        protection.tags.iter().map(|(key, value)| format!("{}={}", escape(key), escape(value))).collect();
    (!tags.is_empty()).then(|| tags.join("&"))
}
