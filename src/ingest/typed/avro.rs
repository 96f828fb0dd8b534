//! Avro's container files.

use std::sync::Arc;

use arrow_avro::reader::ReaderBuilder;

use super::{Batches, Opened};
use crate::ingest::source::buffered;
use crate::scratch::Source;

pub fn open(source: &Arc<dyn Source>) -> Result<Opened, String> {
    let reader =
        ReaderBuilder::new().with_batch_size(2048).build(buffered(source)).map_err(|cause| cause.to_string())?;
    // The reader takes a block that is cut off for the end of the file.
    let end = source.read_range(source.size().saturating_sub(16), 16).map_err(|error| error.message)?;
    if end != reader.avro_header().sync() {
        return Err("it is cut off".into());
    }
    let is_julian = reader.avro_header().get("org.apache.spark.legacyDateTime").is_some();
    let fields = reader.schema().fields().clone();
    let batches = move || Ok(Box::new(reader.map(|batch| batch.map_err(|cause| cause.to_string()))) as Batches);
    Ok(Opened { fields, dropped_keys: Vec::new(), is_julian, batches: Box::new(batches) })
}
