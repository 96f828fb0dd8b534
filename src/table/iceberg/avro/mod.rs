//! This module reads and writes Avro files by Iceberg's field ids.
//!
//! The `apache_avro` crate encodes and decodes the values. The container is our own code, since the crate would write
//! the schema back in its own form and drop the attributes that Iceberg has added to it.

pub mod encoded;
pub mod scan;

use std::collections::BTreeMap;
use std::io::Read;

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value;
use apache_avro::writer::datum::GenericDatumWriter;
use apache_avro::{Codec, Schema};
use flate2::bufread::DeflateDecoder;
use lakepress_core::error::{Error, Result};
use serde_json::{Value as Json, json};

const MAGIC: &[u8] = b"Obj\x01";
const BLOCK_BYTES: usize = 1 << 20;
const MAX_FIELDS: usize = 100_000;

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::corrupt(format!("it is not valid Avro: {cause}"))
}

/// Makes a schema that encodes every value to the same bytes, but has no logical types, and names fields for their ids.
#[derive(Default)]
struct Simplifier {
    named: BTreeMap<String, Json>,
    count: usize,
}

impl Simplifier {
    fn simplify(&mut self, schema: &Json) -> Option<Json> {
        self.count += 1;
        if self.count >= MAX_FIELDS {
            return None;
        }
        let name = format!("t{}", self.count);
        let short = |name: &str| name.rsplit('.').next().unwrap_or(name).to_owned();
        let simplified = match (schema, schema["type"].as_str()) {
            (Json::String(name), _) => match self.named.get(&short(name)).cloned() {
                Some(defined) => return self.simplify(&defined),
                None => return Some(schema.clone()),
            },
            (Json::Array(union), _) => return union.iter().map(|member| self.simplify(member)).collect(),
            (_, Some("record")) => {
                let field = |(position, field): (usize, &Json)| {
                    let name = field["field-id"].as_u64().map_or(format!("x{position}"), |id| format!("f{id}"));
                    Some(json!({ "name": name, "type": self.simplify(&field["type"])? }))
                };
                let fields: Option<Json> = schema["fields"].as_array()?.iter().enumerate().map(field).collect();
                json!({ "type": "record", "name": name, "fields": fields? })
            }
            (_, Some("fixed")) => json!({ "type": "fixed", "name": name, "size": schema["size"] }),
            (_, Some("enum")) => json!({ "type": "enum", "name": name, "symbols": schema["symbols"] }),
            (_, Some("array")) => json!({ "type": "array", "items": self.simplify(&schema["items"])? }),
            (_, Some("map")) => json!({ "type": "map", "values": self.simplify(&schema["values"])? }),
            _ => return self.simplify(schema.get("type")?),
        };
        if let Some(name) = schema["name"].as_str() {
            self.named.insert(short(name), schema.clone());
        }
        Some(simplified)
    }
}

fn parse(schema: &Json) -> Result<Schema> {
    let simplified = Simplifier::default().simplify(schema).ok_or_else(|| malformed("its schema is malformed"))?;
    Schema::parse(simplified).map_err(malformed)
}

/// Returns the value of an optional or a required field, or `None` if it is null.
pub fn present(value: &Value) -> Option<&Value> {
    match value {
        Value::Union(_, inner) => present(inner),
        Value::Null => None,
        value => Some(value),
    }
}

/// Looks up a record's fields by their ids. A field that is absent, null or of another type reads as `None`.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [(String, Value)]);

impl<'a> Fields<'a> {
    pub fn of(value: &'a Value) -> Self {
        Self(if let Value::Record(fields) = value { fields } else { &[] })
    }

    pub fn get(self, id: u32) -> Option<&'a Value> {
        present(&self.0.iter().find(|(name, _)| name.strip_prefix('f').is_some_and(|name| name.parse() == Ok(id)))?.1)
    }

    pub fn number(self, id: u32) -> Option<i64> {
        self.get(id).and_then(number)
    }

    pub fn text(self, id: u32) -> Option<&'a str> {
        if let Value::String(text) = self.get(id)? { Some(text) } else { None }
    }

    pub fn bytes(self, id: u32) -> Option<&'a [u8]> {
        if let Value::Bytes(bytes) = self.get(id)? { Some(bytes) } else { None }
    }

    pub fn flag(self, id: u32) -> Option<bool> {
        if let Value::Boolean(flag) = self.get(id)? { Some(*flag) } else { None }
    }

    pub fn list(self, id: u32) -> Option<&'a [Value]> {
        if let Value::Array(items) = self.get(id)? { Some(items) } else { None }
    }
}

pub fn number(value: &Value) -> Option<i64> {
    match value {
        Value::Int(number) => Some((*number).into()),
        Value::Long(number) => Some(*number),
        _ => None,
    }
}

/// Builds a record from each field's id and value. The fields must be in the schema's order.
pub fn record(fields: impl IntoIterator<Item = (u32, Value)>) -> Value {
    Value::Record(fields.into_iter().map(|(id, value)| (format!("f{id}"), value)).collect())
}

/// Builds a record from each field's type and value.
pub fn record_from_fields(fields: Vec<(Json, Value)>) -> Value {
    record(fields.into_iter().map(|(field, value)| (field["field-id"].as_u64().unwrap_or(0) as u32, value)))
}

/// Wraps the value for a field whose type comes from [`optional_field`].
pub fn optional(value: Option<Value>) -> Value {
    Value::Union(value.is_some().into(), Box::new(value.unwrap_or(Value::Null)))
}

pub fn field(id: u32, name: &str, kind: impl Into<Json>) -> Json {
    json!({ "name": name, "type": kind.into(), "field-id": id })
}

pub fn optional_field(id: u32, name: &str, kind: impl Into<Json>) -> Json {
    json!({ "name": name, "type": ["null", kind.into()], "default": null, "field-id": id })
}

pub fn record_type(name: &str, fields: impl IntoIterator<Item = Json>) -> Json {
    json!({ "type": "record", "name": name, "fields": Json::from_iter(fields) })
}

pub fn list_type(id: u32, items: impl Into<Json>) -> Json {
    json!({ "type": "array", "items": items.into(), "element-id": id })
}

pub struct Reader<'a> {
    pub schema: Json,
    codec: Codec,
    sync: &'a [u8],
    blocks: &'a [u8],
}

fn read_one(schema: &Schema, bytes: &mut &[u8]) -> Result<Value> {
    GenericDatumReader::builder(schema).build().and_then(|reader| reader.read_value(bytes)).map_err(malformed)
}

fn header_schema() -> Result<Schema> {
    parse(&json!({ "type": "map", "values": "bytes" }))
}

impl<'a> Reader<'a> {
    pub fn new(file: &'a [u8]) -> Result<Self> {
        let mut rest = file.strip_prefix(MAGIC).ok_or_else(|| malformed("it does not start as Avro does"))?;
        let mut keys = BTreeMap::new();
        if let Value::Map(found) = read_one(&header_schema()?, &mut rest)? {
            let bytes = |(key, value)| if let Value::Bytes(bytes) = value { Some((key, bytes)) } else { None };
            keys.extend(found.into_iter().filter_map(bytes));
        }
        let schema = serde_json::from_slice(&keys.remove("avro.schema").unwrap_or_default()).map_err(malformed)?;
        let codec = String::from_utf8_lossy(&keys.remove("avro.codec").unwrap_or(b"null".into())).into_owned();
        let codec = codec.parse().map_err(|_| Error::unsupported(format!("its codec, {codec}, is not supported")))?;
        let (sync, blocks) = rest.split_at_checked(16).ok_or_else(|| malformed("it is cut off"))?;
        Ok(Self { schema, codec, sync, blocks })
    }

    /// Calls `take` with each record of the file.
    pub fn for_each(&self, mut take: impl FnMut(Value) -> Result<()>) -> Result<()> {
        let schema = parse(&self.schema)?;
        let reader = GenericDatumReader::builder(&schema).build().map_err(malformed)?;
        self.for_each_record(|bytes| take(reader.read_value(bytes).map_err(malformed)?))
    }

    /// Calls `read` once for each record, with bytes that begin with it. It must take the record off them.
    fn for_each_record(&self, mut read: impl FnMut(&mut &[u8]) -> Result<()>) -> Result<()> {
        let mut rest = self.blocks;
        let mut block = Vec::new();
        let cut_off = || malformed("a block is cut off");
        while !rest.is_empty() {
            let count = scan::read_number(&mut rest).filter(|count| *count >= 0).ok_or_else(cut_off)?;
            let packed = scan::read_bytes(&mut rest).ok_or_else(cut_off)?;
            rest = rest.strip_prefix(self.sync).ok_or_else(cut_off)?;
            block.clear();
            // Nearly every file has this codec, which `flate2` decodes several times as fast as `apache_avro` does.
            if let Codec::Deflate(_) = self.codec {
                DeflateDecoder::new(packed).read_to_end(&mut block).map_err(malformed)?;
            } else {
                block.extend_from_slice(packed);
                self.codec.decompress(&mut block).map_err(malformed)?;
            }
            let mut records = &block[..];
            (0..count).try_for_each(|_| read(&mut records))?;
            if !records.is_empty() {
                return Err(malformed("a block holds more than it counts"));
            }
        }
        Ok(())
    }
}

pub struct Writer {
    schema: Schema,
    sync: [u8; 16],
    file: Vec<u8>,
    block: Vec<u8>,
    count: i64,
}

fn write_one(schema: &Schema, value: &Value, out: &mut Vec<u8>) -> Result<()> {
    let written = GenericDatumWriter::builder(schema).build().and_then(|writer| writer.write_value_ref(out, value));
    written.map(drop).map_err(|cause| Error::failed(format!("cannot write a manifest: {cause}")))
}

impl Writer {
    pub fn new(schema: &Json, mut keys: BTreeMap<String, Vec<u8>>) -> Result<Self> {
        keys.extend([("avro.schema".into(), schema.to_string().into()), ("avro.codec".into(), "deflate".into())]);
        let mut file = MAGIC.to_vec();
        let sync = fastrand::u128(..).to_le_bytes();
        let header = Value::Map(keys.into_iter().map(|(key, value)| (key, Value::Bytes(value))).collect());
        write_one(&header_schema()?, &header, &mut file)?;
        file.extend(sync);
        Ok(Self { schema: parse(schema)?, sync, file, block: Vec::new(), count: 0 })
    }

    pub fn add(&mut self, value: &Value) -> Result<()> {
        write_one(&self.schema, value, &mut self.block)?;
        self.count += 1;
        if self.block.len() >= BLOCK_BYTES { self.end_block() } else { Ok(()) }
    }

    /// Returns the size of the file so far, without the block that is still open.
    pub fn size(&self) -> usize {
        self.file.len()
    }

    fn end_block(&mut self) -> Result<()> {
        Codec::Deflate(Default::default())
            .compress(&mut self.block)
            .map_err(|cause| Error::failed(cause.to_string()))?;
        let count = std::mem::take(&mut self.count);
        for number in [count, self.block.len() as i64] {
            write_one(&Schema::Long, &Value::Long(number), &mut self.file)?;
        }
        self.file.append(&mut self.block);
        self.file.extend(self.sync);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<u8>> {
        if self.count > 0 {
            self.end_block()?;
        }
        Ok(self.file)
    }
}
