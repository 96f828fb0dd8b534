//! Handles the `ARROW:schema` key. A merged dictionary can outgrow the 8- or 16-bit indices that it names.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, Metadata, Schema as ArrowSchema};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lakepress_core::error::Error;
use lakepress_core::schema::{Schema, unite_by_name};

use super::{Categorical, Part};
use crate::format::parquet_rs::guarded;

pub fn decode(value: &[u8]) -> Option<ArrowSchema> {
    let bytes = BASE64_STANDARD.decode(value).ok()?;
    guarded(|| arrow_ipc::convert::try_schema_from_ipc_buffer(&bytes)).ok()
}

fn encode(schema: &ArrowSchema) -> Option<Vec<u8>> {
    guarded(|| Ok::<_, Error>(parquet::arrow::encode_arrow_schema(schema).into_bytes())).ok()
}

/// Returns the type's only child and a way to put another in its place, if it is a list or a map.
fn item_of(data_type: &DataType) -> Option<(&FieldRef, impl Fn(FieldRef) -> DataType)> {
    use DataType::{FixedSizeList, LargeList, LargeListView, List, ListView, Map};
    let (List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) | Map(item, _)) =
        data_type
    else {
        return None;
    };
    let with = move |item| match *data_type {
        LargeList(_) => LargeList(item),
        ListView(_) => ListView(item),
        LargeListView(_) => LargeListView(item),
        FixedSizeList(_, length) => FixedSizeList(item, length),
        Map(_, is_sorted) => Map(item, is_sorted),
        _ => List(item),
    };
    Some((item, with))
}

/// Gives each leaf, in the order of the Parquet schema's, the type that `change` returns.
fn map_leaves(fields: &[FieldRef], change: &mut impl FnMut(&Field) -> DataType) -> Fields {
    let map = |field: &FieldRef| {
        let data_type = match (field.data_type(), item_of(field.data_type())) {
            (DataType::Struct(children), _) => DataType::Struct(map_leaves(children, change)),
            (_, Some((item, with))) => with(map_leaves(std::slice::from_ref(item), change)[0].clone()),
            _ => change(field),
        };
        Arc::new(Field::clone(field).with_data_type(data_type))
    };
    fields.iter().map(map).collect()
}

/// Returns the type with indices for `count` entries, if it is a dictionary whose own are too narrow.
fn widened(data_type: &DataType, count: usize) -> DataType {
    use DataType::{Dictionary, Int8, Int16, Int32, UInt8, UInt16, UInt32};
    let Dictionary(index, values) = data_type else { return data_type.clone() };
    let wider = match **index {
        Int8 if count > i8::MAX as usize => Int16,
        Int16 if count > i16::MAX as usize => Int32,
        UInt8 if count > u8::MAX as usize => UInt16,
        UInt16 if count > u16::MAX as usize => UInt32,
        _ => return data_type.clone(),
    };
    widened(&Dictionary(Box::new(wider), values.clone()), count)
}

/// Polars lists an Enum's categories in the field, and needs its indices as they are.
fn lists_categories(field: &Field) -> bool {
    field.metadata().keys().any(|key| key.starts_with("_PL_ENUM_VALUES"))
}

fn widest(fields: &Fields) -> Fields {
    map_leaves(fields, &mut |field| widened(field.data_type(), if lists_categories(field) { 0 } else { usize::MAX }))
}

pub fn normalize(value: &[u8]) -> Option<Vec<u8>> {
    encode(&ArrowSchema::new(widest(decode(value)?.fields())))
}

pub fn categoricals(value: &[u8], schema: &Schema) -> Vec<(usize, Categorical)> {
    let mut leaves = Vec::new();
    map_leaves(&decode(value).map(|found| found.fields).unwrap_or_default(), &mut |field| {
        let kind = |is_ordered| if is_ordered { Categorical::Ordered } else { Categorical::Unordered };
        leaves.push(field.dict_is_ordered().map(kind));
        field.data_type().clone()
    });
    if leaves.len() != schema.leaves.len() {
        return Vec::new();
    }
    leaves.into_iter().enumerate().filter_map(|(leaf, kind)| Some((leaf, kind?))).collect()
}

/// Builds the key of an output, from its group's normalized key and the key of its first input.
pub fn renew(normalized: &[u8], first: &[u8], metadata: Metadata, part: &Part<'_>) -> Option<Vec<u8>> {
    let normalized = decode(normalized)?.fields;
    let old = decode(first)?;
    let mut leaves = 0..;
    let mut fit = |field: &Field| {
        let count = leaves.next().and_then(part.categories).unwrap_or(usize::MAX);
        widened(field.data_type(), if lists_categories(field) { 0 } else { count })
    };
    let fields = if widest(old.fields()) == normalized { map_leaves(old.fields(), &mut fit) } else { normalized };
    let new = ArrowSchema::new(fields).with_metadata(metadata);
    if new == old { Some(first.to_vec()) } else { encode(&new) }
}

/// Unites two Arrow schemas by name. Returns `None` if either cannot be read.
pub fn unite(a: &[u8], b: &[u8]) -> Option<Result<Vec<u8>, String>> {
    match unite_fields(decode(a)?.fields(), decode(b)?.fields()) {
        Ok(fields) => encode(&ArrowSchema::new(fields)).map(Ok),
        Err(conflict) => Some(Err(conflict)),
    }
}

fn has_fixed_size_list(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => fields.iter().any(|field| has_fixed_size_list(field.data_type())),
        other => matches!(other, DataType::FixedSizeList(..)),
    }
}

fn unite_fields(a: &Fields, b: &Fields) -> Result<Fields, String> {
    let nullable = |field: &FieldRef| match has_fixed_size_list(field.data_type()) {
        true => Err(format!(
            "\"{}\" is in only some files, and older pyarrow cannot read a null list of fixed size",
            field.name()
        )),
        false => Ok(Arc::new(Field::clone(field).with_nullable(true))),
    };
    unite_by_name(a, b, |field| field.name(), unite_field, nullable).map(Fields::from)
}

fn unite_field(a: &FieldRef, b: &FieldRef) -> Result<FieldRef, String> {
    let ours = a.data_type();
    let theirs = b.data_type();
    let data_type = match (ours, theirs, item_of(ours).zip(item_of(theirs))) {
        _ if a.metadata() != b.metadata() || a.dict_is_ordered() != b.dict_is_ordered() => {
            return Err(format!("\"{}\" has different metadata", a.name()));
        }
        _ if ours == theirs => ours.clone(),
        (DataType::Struct(ours), DataType::Struct(theirs), _) => DataType::Struct(unite_fields(ours, theirs)?),
        // A map's key and value go by position, and so must have the same names to be united by name.
        (.., Some(((item, with), (other, _)))) if with(other.clone()) == *theirs => {
            match (ours, unite_field(item, other)?) {
                (DataType::Map(..), entries) if !matches!(entries.data_type(), DataType::Struct(pair) if pair.len() == 2) =>
                {
                    return Err(format!("\"{}\" names its keys and values in different ways", a.name()));
                }
                (_, item) => with(item),
            }
        }
        _ => return Err(format!("\"{}\" is {ours} in some files and {theirs} in others", a.name())),
    };
    Ok(Arc::new(Field::clone(a).with_data_type(data_type).with_nullable(a.is_nullable() || b.is_nullable())))
}
