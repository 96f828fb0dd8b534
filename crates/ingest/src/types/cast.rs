//! Normalises Arrow's many forms of a type, unites the types of several sources, and casts arrays where no value
//! changes.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{
    Array, ArrayRef, BooleanArray, ListArray, MapArray, StructArray, UnionArray, make_array, new_null_array,
};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{ArrowError, DataType, Field, FieldRef, Fields, TimeUnit};

use super::{UTC, per_second};
use crate::names::Names;
use crate::types;

const ANNOTATION: &str = "ARROW:extension:name";
pub const UUID: &str = "arrow.uuid";
pub const JSON: &str = "arrow.json";

pub fn annotated(mut field: Field, name: &str) -> Field {
    field.metadata_mut().insert(ANNOTATION.to_owned(), name.to_owned());
    field
}

pub fn annotation(field: &Field) -> Option<&'static str> {
    let names = || [ANNOTATION, "logicalType"].into_iter().filter_map(|key| field.metadata().get(key));
    match field.data_type() {
        DataType::FixedSizeBinary(16) => names().any(|name| name.ends_with("uuid")).then_some(UUID),
        kind => (is_text(kind) && names().any(|name| name == JSON)).then_some(JSON),
    }
}

pub fn is_text(kind: &DataType) -> bool {
    match kind {
        DataType::Dictionary(_, values) => is_text(values),
        kind => matches!(kind, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View),
    }
}

pub enum Shape {
    Struct(Fields),
    /// A list of this item. The flag is true for a map, whose item is a struct of a key and a value.
    List(Field, bool),
    Leaf(Field),
}

/// Returns a union's members with their type ids. As in Spark, a union becomes a struct of them, and each row sets one.
fn members(fields: &arrow_schema::UnionFields) -> impl Iterator<Item = (i8, Field)> {
    let members = fields.iter().filter(|(_, field)| *field.data_type() != DataType::Null);
    members
        .enumerate()
        .map(|(index, (id, field))| (id, (**field).clone().with_name(format!("member{index}")).with_nullable(true)))
}

/// Returns the field's structure, with one form standing for all of Arrow's equivalent ones.
pub fn shape_of(field: &Field) -> Shape {
    use DataType::*;
    let kind = match field.data_type() {
        Struct(fields) => return Shape::Struct(fields.clone()),
        Union(fields, _) => return Shape::Struct(members(fields).map(|(_, field)| field).collect()),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            return Shape::List((**item).clone(), false);
        }
        Map(entry, _) => {
            let named = types::entry_fields(entry)
                .iter()
                .zip(["key", "value"])
                .map(|(field, name)| (**field).clone().with_name(name));
            return Shape::List(Field::new("", Struct(named.collect()), true), true);
        }
        Dictionary(_, values) => return shape_of(&field.clone().with_data_type((**values).clone())),
        LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView => Binary,
        Date64 => Date32,
        Decimal32(precision, scale) | Decimal64(precision, scale) | Decimal256(precision @ ..=38, scale) => {
            Decimal128(*precision, *scale)
        }
        Time32(_) => Time32(TimeUnit::Millisecond),
        Timestamp(unit, zone) => {
            let zone = zone
                .clone()
                .map(|zone| if ["+00:00", "Etc/UTC", "Z", "utc"].contains(&&*zone) { UTC.into() } else { zone });
            Timestamp(TimeUnit::Millisecond.max(*unit), zone)
        }
        kind => kind.clone(),
    };
    let leaf = Field::new("", kind, true);
    Shape::Leaf(annotation(field).into_iter().fold(leaf, annotated))
}

pub fn any_leaf(kind: &DataType, is_meant: &dyn Fn(&DataType) -> bool) -> bool {
    match shape_of(&Field::new("", kind.clone(), true)) {
        Shape::Struct(fields) => fields.iter().any(|field| any_leaf(field.data_type(), is_meant)),
        Shape::List(item, _) => any_leaf(item.data_type(), is_meant),
        Shape::Leaf(leaf) => is_meant(leaf.data_type()),
    }
}

/// Returns the field with each of its leaves, in order, replaced by what `leaf` makes of it.
pub fn with_leaves<E>(field: &FieldRef, leaf: &mut dyn FnMut(&Field) -> Result<Field, E>) -> Result<FieldRef, E> {
    with_paths(field, "", &mut |_, field| leaf(field))
}

/// Works like [`with_leaves`], and also gives `leaf` each leaf's path: `path`, and then the names that the fields on
/// the way have in the new files.
pub fn with_paths<E>(
    field: &FieldRef,
    path: &str,
    leaf: &mut dyn FnMut(&str, &Field) -> Result<Field, E>,
) -> Result<FieldRef, E> {
    let mut child = |field: &FieldRef, name: &str| with_paths(field, &format!("{path}.{name}"), leaf);
    let kind = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| child(field, field.name())).collect::<Result<_, _>>()?)
        }
        DataType::List(item) => DataType::List(child(item, "element")?),
        DataType::LargeList(item) => DataType::LargeList(child(item, "element")?),
        DataType::ListView(item) => DataType::ListView(child(item, "element")?),
        DataType::LargeListView(item) => DataType::LargeListView(child(item, "element")?),
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(child(item, "element")?, *length),
        DataType::Union(fields, mode) => {
            let name = |id| members(fields).find(|member| member.0 == id).map(|(_, member)| member.name().clone());
            let fields = fields.iter().map(|(id, field)| Ok((id, child(field, &name(id).unwrap_or_default())?)));
            DataType::Union(fields.collect::<Result<_, E>>()?, *mode)
        }
        DataType::Map(entry, is_sorted) => {
            let fields =
                types::entry_fields(entry).iter().zip(["key", "value"]).map(|(field, name)| child(field, name));
            let entry = (**entry).clone().with_data_type(DataType::Struct(fields.collect::<Result<_, _>>()?));
            DataType::Map(Arc::new(entry), *is_sorted)
        }
        _ => return leaf(path, field).map(Arc::new),
    };
    Ok(Arc::new((**field).clone().with_data_type(kind)))
}

/// Returns the same stored values as another type of the same width.
pub fn relabelled(array: &dyn Array, kind: &DataType) -> Result<ArrayRef, ArrowError> {
    array.to_data().into_builder().data_type(kind.clone()).build().map(make_array)
}

/// Refuses a field whose type Parquet cannot hold.
pub fn check(field: &Field) -> Result<(), &'static str> {
    let is_foreign = |kind: &DataType| {
        matches!(kind, DataType::Interval(_) | DataType::RunEndEncoded(..) | DataType::Decimal128(_, ..0))
    };
    if any_leaf(field.data_type(), &is_foreign) { Err("has a type that Parquet cannot hold") } else { Ok(()) }
}

/// Returns a leaf that holds the values of both leaves, if there is one.
pub fn united(a: &Field, b: &Field) -> Option<Field> {
    use DataType::*;
    // Returns how many digits an exact type has before the point and after it.
    let digits = |kind: &DataType| match kind {
        Decimal128(precision, scale) => Some((*precision as i8 - scale, *scale)),
        UInt64 => Some((20, 0)),
        _ if kind.is_integer() => kind.primitive_width().map(|width| ([3, 5, 10, 19][width.ilog2() as usize], 0)),
        _ => None,
    };
    let bits = |kind: &DataType| {
        let bits = 8 * kind.primitive_width().unwrap_or(0);
        // A signed type needs one more bit to hold an unsigned one.
        if kind.is_unsigned_integer() { bits + 1 } else { bits }
    };
    let kind = match (a.data_type(), b.data_type()) {
        _ if a == b => return Some(a.clone()),
        (a, b) if a == b => a.clone(),
        (a, b) if a.is_unsigned_integer() && b.is_unsigned_integer() => {
            std::cmp::max_by_key(a, b, |kind| bits(kind)).clone()
        }
        (a, b) if a.is_integer() && b.is_integer() && bits(a).max(bits(b)) <= 64 => {
            [Int16, Int32, Int64].into_iter().find(|kind| bits(kind) >= bits(a).max(bits(b)))?
        }
        (a, b) if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Float64,
        (Timestamp(a, ours), Timestamp(b, theirs)) if ours.is_some() == theirs.is_some() => {
            Timestamp(*a.max(b), if ours == theirs { ours.clone() } else { Some(UTC.into()) })
        }
        (Utf8, Binary) | (Binary, Utf8) => Binary,
        (a, b) => {
            let ((a_whole, a_scale), (b_whole, b_scale)) = digits(a).zip(digits(b))?;
            Decimal128((a_whole.max(b_whole) + a_scale.max(b_scale)).min(38) as u8, a_scale.max(b_scale))
        }
    };
    Some(Field::new("", kind, true))
}

fn cast(array: &dyn Array, kind: &DataType) -> Result<ArrayRef, ArrowError> {
    cast_with_options(array, kind, &CastOptions { safe: false, ..CastOptions::default() })
}

fn union_as_struct(union: &UnionArray, fields: &arrow_schema::UnionFields) -> Result<ArrayRef, ArrowError> {
    let member =
        |(id, field): (i8, Field)| Ok((Arc::new(field), arrow_select::union_extract::union_extract_by_id(union, id)?));
    let (fields, arrays): (Vec<_>, Vec<_>) =
        members(fields).map(member).collect::<Result<Vec<_>, ArrowError>>()?.into_iter().unzip();
    let is_null =
        BooleanArray::from_iter((0..union.len()).map(|row| Some(arrays.iter().all(|array| array.is_null(row)))));
    arrow_select::nullif::nullif(&StructArray::try_new(fields.into(), arrays, None)?, &is_null)
}

/// Returns true if `found` is a leaf that may become `kind` without being declared so.
fn is_compatible(found: &DataType, kind: &DataType) -> bool {
    match shape_of(&Field::new("", found.clone(), true)) {
        Shape::Leaf(leaf) => *kind == DataType::Utf8 || united(&leaf, &Field::new("", kind.clone(), true)).is_some(),
        _ => false,
    }
}

fn does_not_fit(found: &DataType, kind: &DataType) -> String {
    format!("{} does not fit {}", types::format(found), types::format(kind))
}

/// Casts a leaf. Unless `kind` is text, it also checks that casting back gives the same values.
fn cast_losslessly(array: &ArrayRef, kind: &DataType) -> Result<ArrayRef, String> {
    let found = array.data_type();
    let changes = || format!("some value of {} would change as {}", types::format(found), types::format(kind));
    let new = cast(array, kind).map_err(|_| changes())?;
    // A number says nothing of its unit of time.
    if found.is_numeric() && kind.is_temporal() {
        return Err(does_not_fit(found, kind));
    }
    let is_same = *kind == DataType::Utf8 || cast(&new, found).is_ok_and(|back| back.to_data() == array.to_data());
    if is_same { Ok(new) } else { Err(changes()) }
}

/// Returns the same values as the type `kind`, or the reason why that cannot be done. Unless `is_declared`, `kind` must
/// be text, or a type that unites with the array's own.
pub fn conformed(array: &ArrayRef, kind: &DataType, is_declared: bool) -> Result<ArrayRef, String> {
    let conformed = |array: &ArrayRef, kind: &DataType| conformed(array, kind, is_declared);
    let found = array.data_type();
    let text = |cause: ArrowError| cause.to_string();
    let unfit = || does_not_fit(found, kind);
    let built: ArrayRef = match (found, kind) {
        _ if found == kind => array.clone(),
        (DataType::Null, _) => new_null_array(kind, array.len()),
        (DataType::Dictionary(_, values), _) => conformed(&cast(array, values).map_err(text)?, kind)?,
        (DataType::Union(fields, _), _) => conformed(&union_as_struct(array.as_union(), fields).map_err(text)?, kind)?,
        (DataType::Struct(own), DataType::Struct(fields)) => {
            let names = Names::of(fields);
            let mut columns = vec![None; fields.len()];
            for (field, column) in own.iter().zip(array.as_struct().columns()) {
                let index = names.find(field.name()).filter(|index| columns[*index].is_none()).ok_or_else(unfit)?;
                columns[index] = Some(conformed(column, fields[index].data_type())?);
            }
            let columns = columns
                .into_iter()
                .zip(fields)
                .map(|(column, field)| column.unwrap_or_else(|| new_null_array(field.data_type(), array.len())));
            Arc::new(StructArray::try_new(fields.clone(), columns.collect(), array.nulls().cloned()).map_err(text)?)
        }
        (DataType::List(_), DataType::List(item)) => {
            let list = array.as_list::<i32>();
            let values = conformed(list.values(), item.data_type())?;
            Arc::new(
                ListArray::try_new(item.clone(), list.offsets().clone(), values, list.nulls().cloned())
                    .map_err(text)?,
            )
        }
        (
            DataType::LargeList(item)
            | DataType::ListView(item)
            | DataType::LargeListView(item)
            | DataType::FixedSizeList(item, _),
            _,
        ) => conformed(&cast(array, &DataType::List(item.clone())).map_err(text)?, kind)?,
        (DataType::Map(..), DataType::Map(entry, _)) => {
            let map = array.as_map();
            let fields = types::entry_fields(entry);
            let columns = [map.keys(), map.values()]
                .into_iter()
                .zip(fields)
                .map(|(column, field)| conformed(column, field.data_type()));
            let entries =
                StructArray::try_new(fields.into(), columns.collect::<Result<_, _>>()?, None).map_err(text)?;
            Arc::new(
                MapArray::try_new(entry.clone(), map.offsets().clone(), entries, map.nulls().cloned(), false)
                    .map_err(text)?,
            )
        }
        _ if found.is_nested() || kind.is_nested() || !(is_declared || is_compatible(found, kind)) => {
            return Err(unfit());
        }
        // A zone says only how an instant is shown, and a time with none is taken for UTC.
        (DataType::Timestamp(unit, zone), DataType::Timestamp(_, wanted)) if zone != wanted => {
            conformed(&relabelled(array, &DataType::Timestamp(*unit, wanted.clone())).map_err(text)?, kind)?
        }
        _ => cast_losslessly(array, kind)?,
    };
    Ok(built)
}

/// Returns true if the array has a date or a time on which Spark's two calendars differ.
pub fn has_early_time(array: &ArrayRef) -> bool {
    let first = match array.data_type() {
        DataType::Date32 => -141_427,
        DataType::Timestamp(unit, _) => -2_208_988_800 * per_second(*unit),
        _ => return array.to_data().child_data().iter().any(|child| has_early_time(&make_array(child.clone()))),
    };
    cast(array, &DataType::Int64)
        .is_ok_and(|counts| counts.as_primitive::<Int64Type>().iter().flatten().any(|count| count < first))
}
