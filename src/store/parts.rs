//! What uploads share on every remote store: their parts, and the memory for them.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::escape;
use crate::error::Result;
use crate::model::file::Protection;
use crate::scratch::Source;

/// The memory that all of the process's uploads share.
pub const BUFFER_BYTES: u64 = 48 << 20;
/// All parts but the last are the same size, which some stores demand.
pub(super) const PART_BYTES: u64 = 6 << 20;
const MAX_PARTS: u64 = 10_000;

/// In MiB.
static BUFFERS: Semaphore = Semaphore::const_new((BUFFER_BYTES >> 20) as usize);

/// Hands `put` each part with its index, several at once. An empty body is one empty part.
pub(super) async fn upload<T, F: Future<Output = Result<T>>>(
    body: &Arc<dyn Source>,
    put: impl Fn(u64, Bytes) -> F,
) -> Result<Vec<T>> {
    let (part_bytes, put) = (PART_BYTES.max(body.size().div_ceil(MAX_PARTS)), &put);
    let one = |index: u64| async move {
        let (offset, body) = (index * part_bytes, body.clone());
        let length = part_bytes.min(body.size() - offset);
        let _buffer = BUFFERS.acquire_many(length.min(BUFFER_BYTES).div_ceil(1 << 20) as u32).await;
        put(index, spawn_blocking(move || body.read_range(offset, length as usize)).await??.into()).await
    };
    stream::iter(0..body.size().div_ceil(part_bytes).max(1)).map(one).buffered(8).try_collect().await
}

/// The tags as a header's value.
pub(super) fn tagging(protection: &Protection) -> Option<String> {
    let tags: Vec<_> =
        protection.tags.iter().map(|(key, value)| format!("{}={}", escape(key), escape(value))).collect();
    (!tags.is_empty()).then(|| tags.join("&"))
}
