//! Reads ORC, with the types that its writers mean.

mod decimals;
mod file;
mod stripes;
mod times;
mod zone;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Int64Type};
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use lakepress_core::spill::Source;
use orc_rust::proto::Type;
use orc_rust::proto::r#type::Kind;

use super::choice::{Ambiguities, Ambiguity, TimeNeeds};
use super::{Batches, Opened};
use crate::types::cast;
use file::File;
use stripes::{Batch, View, is_time};

fn text(cause: impl ToString) -> String {
    cause.to_string()
}

/// Returns the type that Spark has stored as this column of integers, unless it is a plain integer.
fn spark_type(column: &Type) -> Option<&str> {
    let name = column.attributes.iter().find(|pair| pair.key() == "spark.sql.catalyst.type")?.value();
    let is_plain = matches!(name, "int" | "integer" | "bigint" | "long");
    (matches!(column.kind(), Kind::Int | Kind::Long) && !is_plain).then_some(name)
}

/// Reads all the times, to learn what each column of them needs.
fn time_needs(file: &Rc<File>, types: &[Type]) -> Result<BTreeMap<usize, TimeNeeds>, String> {
    let mut found = BTreeMap::<usize, TimeNeeds>::new();
    if !types.iter().any(is_time) {
        return Ok(found);
    }
    for batch in times::corrected_batches(file, types, View::new(file, types, is_time)?)? {
        for (column, times) in batch?.leaves.iter().filter(|(column, _)| is_time(&types[**column])) {
            let needs = found.entry(*column).or_default();
            times.as_primitive::<Decimal128Type>().iter().flatten().for_each(|nanos| needs.note(nanos));
        }
    }
    Ok(found)
}

/// Converts a corrected leaf to the type `kind`.
fn finished(leaf: ArrayRef, kind: &DataType) -> Result<ArrayRef, String> {
    let DataType::Timestamp(unit, _) = kind else { return Ok(leaf) };
    let Some(nanos) = leaf.as_primitive_opt::<Decimal128Type>() else {
        return cast::relabelled(&leaf, kind).map_err(text);
    };
    let per_count = if *unit == TimeUnit::Nanosecond { 1 } else { 1000 };
    let counts = nanos.try_unary::<_, Int64Type, _>(|nanos| nanos.div_euclid(per_count).try_into());
    cast::relabelled(&counts.map_err(|_| "it has a time that is over 290,000 years away")?, kind).map_err(text)
}

/// Returns the array as the type `kind`, with the next of `leaves` in place of each of its own.
fn rebuilt(array: &ArrayRef, kind: &DataType, leaves: &mut dyn Iterator<Item = ArrayRef>) -> Result<ArrayRef, String> {
    let fields: Vec<_> = match kind {
        DataType::Struct(fields) => fields.iter().collect(),
        DataType::Union(fields, _) => fields.iter().map(|(_, field)| field).collect(),
        DataType::List(item) | DataType::Map(item, _) => vec![item],
        _ => return finished(leaves.next().ok_or("a column's values are missing")?, kind),
    };
    let data = array.to_data();
    let children = fields.into_iter().zip(data.child_data()).map(|(field, child)| {
        rebuilt(&make_array(child.clone()), field.data_type(), leaves).map(|child| child.to_data())
    });
    let children = children.collect::<Result<_, _>>()?;
    data.into_builder().data_type(kind.clone()).child_data(children).build().map(make_array).map_err(text)
}

fn record_batch(Batch { rows, leaves }: Batch, schema: &SchemaRef) -> Result<RecordBatch, String> {
    let mut leaves = leaves.into_values();
    let column = |(array, field): (&ArrayRef, &FieldRef)| rebuilt(array, field.data_type(), &mut leaves);
    let columns = rows.columns().iter().zip(schema.fields()).map(column).collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    RecordBatch::try_new_with_options(schema.clone(), columns, &options).map_err(text)
}

pub fn open(source: &Arc<dyn Source>) -> Result<Opened, String> {
    let file = Rc::new(File::open(source)?);
    let types = decimals::scaled_types(&file)?;
    let time_needs = time_needs(&file, &types)?;
    let mut columns = file.leaves(0).into_iter().enumerate();
    let mut ambiguities = Ambiguities::new();
    let mut as_meant = |leaf: &Field| {
        let (index, column) = columns.next().ok_or("its types are malformed")?;
        let kind = match (leaf.data_type(), spark_type(&types[column])) {
            (DataType::Timestamp(_, zone), _) => {
                let needs = time_needs.get(&column).copied().unwrap_or_default();
                ambiguities.insert(index, Ambiguity::Unit(needs));
                DataType::Timestamp(needs.unit(), zone.clone())
            }
            (DataType::Int64, Some("timestamp_ntz")) => DataType::Timestamp(TimeUnit::Microsecond, None),
            (kind, Some(name)) => {
                ambiguities.insert(index, Ambiguity::Count(name.to_owned()));
                kind.clone()
            }
            (kind, None) => kind.clone(),
        };
        Ok(leaf.clone().with_data_type(kind))
    };
    let fields = stripes::fields(&file, &types)?;
    let fields = fields.iter().map(|field| cast::with_leaves(field, &mut as_meant)).collect::<Result<_, String>>()?;
    let batches = move |fields: Fields| {
        let schema = Arc::new(Schema::new(fields));
        let batches = times::corrected_batches(&file, &types, View::whole(&file, &types)?)?;
        Ok(Box::new(batches.map(move |batch| record_batch(batch?, &schema))) as Batches)
    };
    Ok(Opened { fields, ambiguities, dropped_keys: Vec::new(), is_julian: false, batches: Box::new(batches) })
}
