//! Reads Avro's container files.

use std::convert::Infallible;
use std::io::{BufRead, Cursor, Read};
use std::sync::Arc;

use arrow_avro::reader::{ReaderBuilder, read_header_info};
use arrow_schema::{DECIMAL256_MAX_PRECISION, Field, Fields};
use lakepress_core::spill::Source;
use serde_json::Value;

use super::choice::{Ambiguities, Ambiguity};
use super::{Batches, Opened};
use crate::source::buffered;
use crate::types::cast;

/// An attribute that marks a decimal whose precision was lowered. The reader passes it on in the field's metadata.
const NARROWED: &str = "lakepress.narrowed";

/// Lowers each decimal's precision to the most that Arrow allows, and returns whether any was higher.
/// The values stay whole: the reader refuses one that needs over 256 bits, and BigQuery's need no more.
fn narrow(schema: &mut Value) -> bool {
    let is_wide = schema["logicalType"] == "decimal"
        && schema["precision"].as_u64().is_some_and(|precision| precision > DECIMAL256_MAX_PRECISION.into());
    if is_wide {
        schema["precision"] = DECIMAL256_MAX_PRECISION.into();
        schema[NARROWED] = true.into();
        return true;
    }
    let children = match schema {
        Value::Array(items) => Vec::from_iter(items),
        Value::Object(attributes) => Vec::from_iter(attributes.values_mut()),
        _ => Vec::new(),
    };
    let mut has_wide = false;
    for child in children {
        has_wide |= narrow(child);
    }
    has_wide
}

/// Encodes a string as Avro does: its length as a zigzag varint, and then its bytes.
fn encoded(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut length = text.len() << 1;
    while length >= 0x80 {
        bytes.push(length as u8 | 0x80);
        length >>= 7;
    }
    bytes.push(length as u8);
    bytes.extend(text.as_bytes());
    bytes
}

/// Takes the header from `stream`, and returns it with narrowed decimals, if it has any that are too wide.
fn narrowed_header(source: &dyn Source, stream: impl BufRead) -> Option<Vec<u8>> {
    let info = read_header_info(stream).ok()?;
    let written = info.writer_schema().ok()?.json_string;
    let mut schema = serde_json::from_str(&written).ok()?;
    if !narrow(&mut schema) {
        return None;
    }
    let entry = |schema: &str| [encoded("avro.schema"), encoded(schema)].concat();
    let old = entry(&written);
    let mut header = source.read_range(0, info.header_len() as usize).ok()?;
    let start = memchr::memmem::find(&header, &old)?;
    header.splice(start..start + old.len(), entry(&schema.to_string()));
    Some(header)
}

fn ambiguities(fields: &Fields) -> Ambiguities {
    let mut is_narrowed = Vec::new();
    for field in fields {
        let Ok(_) = cast::with_leaves::<Infallible>(field, &mut |leaf: &Field| {
            is_narrowed.push(leaf.metadata().contains_key(NARROWED));
            Ok(leaf.clone())
        });
    }
    (0..is_narrowed.len()).filter(|index| is_narrowed[*index]).map(|index| (index, Ambiguity::Digits)).collect()
}

pub fn open(source: &Arc<dyn Source>) -> Result<Opened, String> {
    let build = |start: Vec<u8>, rest| ReaderBuilder::new().with_batch_size(2048).build(Cursor::new(start).chain(rest));
    let reader = build(Vec::new(), buffered(source)).or_else(|cause| {
        let mut rest = buffered(source);
        build(narrowed_header(&**source, &mut rest).ok_or(cause)?, rest)
    });
    let reader = reader.map_err(|cause| cause.to_string())?;
    // The reader takes a block that is cut off for the end of the file.
    let end = source.read_range(source.size().saturating_sub(16), 16).map_err(|error| error.message)?;
    if end != reader.avro_header().sync() {
        return Err("it is cut off".into());
    }
    let is_julian = reader.avro_header().get("org.apache.spark.legacyDateTime").is_some();
    let fields = reader.schema().fields().clone();
    let batches = move |_| Ok(Box::new(reader.map(|batch| batch.map_err(|cause| cause.to_string()))) as Batches);
    Ok(Opened {
        ambiguities: ambiguities(&fields),
        fields,
        dropped_keys: Vec::new(),
        is_julian,
        batches: Box::new(batches),
    })
}
