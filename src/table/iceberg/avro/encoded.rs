//! Moves records from one Avro file to another as the bytes that they are encoded in.
//!
//! Most of a manifest entry is its file's metrics. As values they are slow to build and many times as large.

use std::io::Write;

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value;
use flate2::Compression;
use flate2::write::DeflateEncoder;
use lakepress_core::error::{Error, Result};
use serde_json::Value as Json;

use super::scan::{Shape, shape_of};
use super::{Reader, Simplifier, Writer, malformed, parse, write_one};

/// The default level takes about twice as long, and saves little on manifests.
const DEFLATE_LEVEL: u32 = 4;

/// A field of a record, or of the record that is nested in it.
struct Part {
    shape: Shape,
    is_nested: bool,
    is_decoded: bool,
}

/// Lists a simplified schema's parts in the order of their bytes, and takes the `skipped` ones out of the schema.
fn prune(schema: &mut Json, nested: u32, skipped: &[u32]) -> Option<Vec<Part>> {
    let has_id = |field: &Json, id: u32| field["name"] == format!("f{id}");
    let is_skipped = |field: &Json| skipped.iter().any(|&id| has_id(field, id));
    let mut parts = Vec::new();
    for field in schema.get_mut("fields")?.as_array_mut()? {
        if !has_id(field, nested) {
            parts.push(Part { shape: shape_of(&field["type"], &[], &[])?, is_nested: false, is_decoded: true });
            continue;
        }
        let inner = field.get_mut("type")?.get_mut("fields")?.as_array_mut()?;
        for field in &*inner {
            let shape = shape_of(&field["type"], &[], &[])?;
            parts.push(Part { shape, is_nested: true, is_decoded: !is_skipped(field) });
        }
        inner.retain(|field| !is_skipped(field));
    }
    Some(parts)
}

impl Reader<'_> {
    /// Calls `take` with each record, and with all the bytes of the record in its field `nested`. The value lacks the
    /// `skipped` fields of that nested record.
    pub fn for_each_with_bytes(
        &self,
        nested: u32,
        skipped: &[u32],
        mut take: impl FnMut(&Value, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let bad_schema = || malformed("its schema is malformed");
        let mut schema = Simplifier::default().simplify(&self.schema).ok_or_else(bad_schema)?;
        let parts = prune(&mut schema, nested, skipped).ok_or_else(bad_schema)?;
        let schema = Schema::parse(schema).map_err(malformed)?;
        let reader = GenericDatumReader::builder(&schema).build().map_err(malformed)?;
        let mut to_decode = Vec::new();
        let mut of_nested = Vec::new();
        self.for_each_record(|rest| {
            to_decode.clear();
            of_nested.clear();
            for part in &parts {
                let start = *rest;
                part.shape.read(rest, &mut []).ok_or_else(|| malformed("a record does not fit its schema"))?;
                let bytes = &start[..start.len() - rest.len()];
                if part.is_decoded {
                    to_decode.extend_from_slice(bytes);
                }
                if part.is_nested {
                    of_nested.extend_from_slice(bytes);
                }
            }
            take(&reader.read_value(&mut &to_decode[..]).map_err(malformed)?, &of_nested)
        })
    }
}

/// Appends an `int` or a `long`.
pub fn write_number(number: i64, out: &mut Vec<u8>) {
    let mut zigzag = ((number << 1) ^ (number >> 63)) as u64;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

/// Appends the value of a field whose type comes from [`super::optional_field`].
pub fn write_optional_number(number: Option<i64>, out: &mut Vec<u8>) {
    write_number(number.is_some().into(), out);
    if let Some(number) = number {
        write_number(number, out);
    }
}

pub fn encode(schema: &Json, value: &Value) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    write_one(&parse(schema)?, value, &mut bytes)?;
    Ok(bytes)
}

/// Some records, compressed. Any thread can make one.
pub struct Block {
    records: i64,
    packed: Vec<u8>,
}

impl Block {
    pub fn pack(records: i64, bytes: &[u8]) -> Result<Self> {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::new(DEFLATE_LEVEL));
        let packed = encoder.write_all(bytes).and_then(|()| encoder.finish());
        Ok(Self { records, packed: packed.map_err(|cause| Error::io("compress a manifest", &cause))? })
    }
}

impl Writer {
    pub fn add_block(&mut self, Block { records, packed }: &Block) {
        write_number(*records, &mut self.file);
        write_number(packed.len() as i64, &mut self.file);
        self.file.extend_from_slice(packed);
        self.file.extend(self.sync);
    }
}
