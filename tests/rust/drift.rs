//! Files whose schemas differ, united, against the same done in Arrow. The proof cannot see a fault here.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, SchemaRef};
use bytes::Bytes;
use fastrand::Rng;
use lakepress_rewrite::schema_merge;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::fixtures::{Rewrite, ascending, seeds, united};
use super::oracle;
use super::random_table::{self, pick};

/// Some of the fields, perhaps in another order, and some of them required.
fn drifted(random: &mut Rng, fields: &Fields, is_top: bool) -> Fields {
    let mut fields: Vec<_> = fields.iter().map(|field| drifted_field(random, field, is_top)).collect();
    if random.u32(..3) == 0 {
        random.shuffle(&mut fields);
    }
    let kept = random.usize(..fields.len());
    fields
        .into_iter()
        .enumerate()
        .filter(|(at, _)| *at == kept || random.u32(..3) > 0)
        .map(|(_, field)| field)
        .collect()
}

fn drifted_field(random: &mut Rng, field: &Field, is_top: bool) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(drifted(random, fields, false)),
        DataType::List(item) => {
            let name = pick(random, &["item", "element"]);
            DataType::List(drifted_field(random, &Field::clone(item).with_name(name), false))
        }
        DataType::Map(entries, _) => {
            let DataType::Struct(pair) = entries.data_type() else { unreachable!() };
            let pair = Fields::from(vec![pair[0].clone(), drifted_field(random, &pair[1], false)]);
            DataType::Map(Arc::new(Field::new("entries", DataType::Struct(pair), false)), false)
        }
        primitive => primitive.clone(),
    };
    let is_nullable = (data_type.is_nested() && !is_top) || random.u32(..3) > 0;
    Arc::new(Field::new(field.name(), data_type, is_nullable))
}

fn conformed(array: &dyn Array, data_type: &DataType) -> ArrayRef {
    let nulls = array.nulls().cloned();
    match data_type {
        DataType::Struct(fields) => {
            let child = |field: &FieldRef| match array.as_struct().column_by_name(field.name()) {
                Some(child) => conformed(child, field.data_type()),
                None => new_null_array(field.data_type(), array.len()),
            };
            Arc::new(StructArray::new(fields.clone(), fields.iter().map(child).collect(), nulls))
        }
        DataType::List(item) => {
            let list = array.as_list::<i32>();
            Arc::new(ListArray::new(
                item.clone(),
                list.offsets().clone(),
                conformed(list.values(), item.data_type()),
                nulls,
            ))
        }
        DataType::Map(entries, _) => {
            let pairs = conformed(array.as_map().entries(), entries.data_type()).as_struct().clone();
            Arc::new(MapArray::new(entries.clone(), array.as_map().offsets().clone(), pairs, nulls, false))
        }
        _ => array.slice(0, array.len()),
    }
}

fn under(schema: &SchemaRef, file: &Bytes) -> Bytes {
    let rows = StructArray::from(oracle::read(std::slice::from_ref(file)));
    let rows = conformed(&rows, &DataType::Struct(schema.fields().clone()));
    oracle::write(&rows.as_struct().into(), WriterProperties::default())
}

fn leaves(path: String, data_type: &DataType, found: &mut BTreeSet<String>) {
    match data_type {
        DataType::Struct(fields) => {
            fields.iter().for_each(|field| leaves(format!("{path}.{}", field.name()), field.data_type(), found))
        }
        DataType::List(item) | DataType::Map(item, _) => leaves(path + "[]", item.data_type(), found),
        primitive => drop(found.insert(format!("{path}: {primitive}"))),
    }
}

#[test]
fn drifted_files_come_out_as_the_oracle_has_them() {
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let whole = random_table::fields(random);
        let schemas: Vec<_> = (0..random.usize(2..5)).map(|_| drifted(random, &whole, true)).collect();
        let files: Vec<_> = schemas.iter().map(|fields| random_table::file(random, fields, 600)).collect();
        let schema = united(&files).unwrap_or_else(|error| panic!("seed {seed}: {error}")).schema;
        let key = (0..schema.leaves.len()).find(|&leaf| schema.leaves[leaf].is_sortable() && random.bool());
        let memory = pick(random, &[200_000, 1 << 30]);
        let rewrite = Rewrite { order: key.map(ascending).into_iter().collect(), memory, ..Rewrite::default() };
        let rows = oracle::read(&rewrite.run(&files).unwrap_or_else(|failure| panic!("seed {seed}: {failure:?}")));

        let (mut before, mut after) = Default::default();
        schemas.into_iter().for_each(|fields| leaves(String::new(), &DataType::Struct(fields), &mut before));
        leaves(String::new(), &DataType::Struct(rows.schema().fields().clone()), &mut after);
        assert_eq!(before, after, "seed {seed}");
        let expected: Vec<_> = files.iter().map(|file| under(&rows.schema(), file)).collect();
        assert!(rows.columns() == oracle::compact(&expected, &rewrite.order).columns(), "seed {seed}: the rows differ");
    }
}

fn empty_file(fields: &str) -> Bytes {
    let schema = Arc::new(parse_message_type(&format!("message m {{ {fields} }}")).unwrap());
    SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap().into_inner().unwrap().into()
}

const LIST: &str = "optional group l (LIST) { repeated group list { optional int32 element; } }";
const MAP: &str = "optional group m (MAP) { repeated group key_value { required group key { optional int32 a; } } }";

#[test]
fn schemas_that_conflict_say_why() {
    for (a, b, words) in [
        ("optional int32 a;", "optional int64 a;", "\"a\" is INT32 in some files and INT64 in others"),
        ("optional binary a (STRING);", "optional binary a;", "BYTE_ARRAY STRING in some"),
        (
            "optional int64 a (TIMESTAMP(MILLIS,true));",
            "optional int64 a (TIMESTAMP(MICROS,false));",
            "(MICROS, local)",
        ),
        ("optional int64 a (DECIMAL(10,2));", "optional int64 a (DECIMAL(10,3));", "DECIMAL(10, 3)"),
        ("optional int32 a;", "optional group a { optional int32 b; }", "and a group in others"),
        ("optional int32 id;", "optional int32 ID;", "letter case"),
        ("optional int32 a = 1;", "optional int32 a = 2;", "different field ids"),
        ("optional int32 a = 1;", "optional int32 b = 1;", "the same field id"),
        ("optional int32 a;", "repeated int32 a;", "nested in different ways"),
        ("optional int32 a;", "optional int32 a; repeated int32 b;", "cannot be null"),
        ("optional int32 a; optional int32 a;", "optional int32 a;", "the same name"),
        (
            LIST,
            "optional group l (LIST) { repeated group array { optional int32 element; } }",
            "nested in different ways",
        ),
        (LIST, &LIST.replace("element;", "element; optional int32 more;"), "nested in different ways"),
        (MAP, &MAP.replace("a;", "a; optional int32 b;"), "different keys"),
    ] {
        for pair in [[a, b], [b, a]] {
            assert!(united(&pair.map(empty_file)).is_err(), "{pair:?}");
        }
        let conflict = united(&[a, b].map(empty_file)).unwrap_err().message;
        assert!(conflict.contains(words), "{conflict}");
    }
}

#[test]
fn unions_and_differences() {
    for (a, b, union, difference) in [
        ("required int32 a;", "optional int32 a;", "optional int32 a;", "has \"a\" as optional, not required"),
        ("required int32 a;", "required int32 b;", "optional int32 a; optional int32 b;", "adds \"b\" and lacks \"a\""),
        (
            "required int32 a;",
            "optional float z = 7; required int32 a;",
            "optional float z = 7; required int32 a;",
            "adds \"z\"",
        ),
        (
            "required int32 a; required float b;",
            "required float b; required int32 a;",
            "required int32 a; required float b;",
            "has its columns in another order",
        ),
        (LIST, &LIST.replace("element", "item"), LIST, "calls \"l.list.element\" \"item\""),
    ] {
        let shape = |fields: &[&str]| united(&fields.iter().copied().map(empty_file).collect::<Vec<_>>()).unwrap();
        assert_eq!(shape(&[a, b]).schema.fingerprint, shape(&[union]).schema.fingerprint, "{a} {b}");
        assert_eq!(schema_merge::describe(&shape(&[a]), &shape(&[b])), difference);
    }
}
