//! Handles the `pandas` key. A range index, the number of categories and the frame's attributes describe only one file.

use lakepress_core::file::RangeIndex;
use lakepress_core::schema::{Schema, unite_by_name};
use serde_json::{Map, Value, json};

use super::{Categorical, Part};

const OF_ONE_FILE: [&str; 3] = ["attributes", "creator", "pandas_version"];

fn items<'a>(key: &'a mut Value, list: &str) -> impl Iterator<Item = &'a mut Map<String, Value>> {
    key.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten().filter_map(Value::as_object_mut)
}

fn ranges(key: &mut Value) -> impl Iterator<Item = &mut Map<String, Value>> {
    items(key, "index_columns").filter(|index| index.get("kind").is_some_and(|kind| kind == "range"))
}

fn set_range(index: &mut Map<String, Value>, labels: RangeIndex, rows: u64) {
    let numbers = [("start", labels.start), ("stop", labels.after(rows).start), ("step", labels.step)];
    index.extend(numbers.map(|(name, number)| (name.into(), serde_json::to_value(number).unwrap_or_default())));
}

const POSITIONS: RangeIndex = RangeIndex { start: 0, step: 1 };

fn field_name(column: &Value) -> &str {
    column["field_name"].as_str().or(column["name"].as_str()).unwrap_or_default()
}

fn leaf_of(column: &Value, schema: &Schema) -> Option<usize> {
    let is_categorical = column["pandas_type"] == "categorical";
    is_categorical.then(|| schema.leaves.iter().position(|leaf| leaf.path == [field_name(column)])).flatten()
}

fn set_categories(column: &mut Value, count: usize) {
    if let Some(metadata) = column.get_mut("metadata").and_then(Value::as_object_mut) {
        metadata.insert("num_categories".into(), count.into());
        let fits =
            [(i8::MAX as usize, "int8"), (i16::MAX as usize, "int16")].into_iter().find(|(most, _)| count < *most);
        column["numpy_type"] = fits.map_or("int32", |(_, codes)| codes).into();
    }
}

pub fn normalize(mut key: Value) -> Option<Value> {
    key.as_object_mut()?.retain(|name, _| !OF_ONE_FILE.contains(&name.as_str()));
    ranges(&mut key).for_each(|index| set_range(index, POSITIONS, 0));
    let columns = key.get_mut("columns")?.as_array_mut()?.iter_mut();
    columns.filter(|column| column["pandas_type"] == "categorical").for_each(|column| set_categories(column, 0));
    Some(key)
}

pub fn categoricals(key: &Value, schema: &Schema) -> Vec<(usize, Categorical)> {
    let kind = |column: &Value| {
        if column["metadata"]["ordered"] == true { Categorical::Ordered } else { Categorical::Unordered }
    };
    let columns = key["columns"].as_array().into_iter().flatten();
    columns.filter_map(|column| Some((leaf_of(column, schema)?, kind(column)))).collect()
}

/// Returns the column with a nullable type. With a null among them, plain integers would be read as floats, and
/// rounded.
fn nullable(column: &Value) -> Value {
    let mut column = column.clone();
    if column["numpy_type"] != column["pandas_type"] {
        return column;
    }
    let wider = match column["numpy_type"].as_str() {
        Some("bool") => "boolean".to_owned(),
        Some(name @ ("int8" | "int16" | "int32" | "int64")) => name.replace("int", "Int"),
        Some(name @ ("uint8" | "uint16" | "uint32" | "uint64")) => name.replace("uint", "UInt"),
        _ => return column,
    };
    column["numpy_type"] = wider.into();
    column
}

pub fn unite(a: &Value, b: &Value) -> Result<Value, String> {
    let mut united = a.clone();
    let mut other = b.clone();
    let take = |key: &mut Value| key.get_mut("columns").and_then(Value::as_array_mut).map(std::mem::take);
    let (ours, theirs) = take(&mut united).zip(take(&mut other)).ok_or("it lists no columns")?;
    if united != other {
        return Err("they have different indexes".into());
    }
    let both = |ours: &Value, theirs: &Value| match nullable(ours) {
        _ if ours == theirs => Ok(ours.clone()),
        wider if wider == nullable(theirs) => Ok(wider),
        _ => Err(format!("\"{}\" has different types", field_name(ours))),
    };
    united["columns"] = unite_by_name(&ours, &theirs, field_name, both, |column| Ok(nullable(column)))?.into();
    Ok(united)
}

/// A range index with a name, as after `set_index("id")`. Its numbers are data, and no column holds them.
#[derive(Clone, Copy, Debug)]
pub struct NamedRange {
    labels: RangeIndex,
    length: i128,
}

impl NamedRange {
    /// Returns the labels if the range fits a file of `rows` rows. Readers ignore one that does not.
    pub fn labels(self, rows: u64) -> Option<RangeIndex> {
        (rows > 0 && self.length == i128::from(rows)).then_some(self.labels)
    }
}

pub fn named_range(key: &Value) -> Option<NamedRange> {
    let index =
        key["index_columns"].as_array()?.iter().find(|index| index["kind"] == "range" && !index["name"].is_null())?;
    let [start, stop, step] = ["start", "stop", "step"].map(|name| index[name].as_i64().map(i128::from));
    let start = start?;
    let step = step?;
    Some(NamedRange {
        labels: RangeIndex { start, step },
        length: (stop? - start + step - step.signum()).checked_div(step)?,
    })
}

#[derive(Default)]
pub struct Merged {
    attributes: Option<Value>,
    pub do_attributes_differ: bool,
}

impl Merged {
    pub fn add(&mut self, key: &Value) {
        let first = self.attributes.get_or_insert_with(|| key["attributes"].clone());
        self.do_attributes_differ |= *first != key["attributes"];
    }

    /// Builds the key of an output. `labels` are those of the group's first row.
    pub fn renew(&self, mut key: Value, first: &Value, labels: Option<RangeIndex>, part: &Part<'_>) -> Option<Value> {
        for index in ranges(&mut key) {
            set_range(index, labels.map_or(POSITIONS, |labels| labels.after(part.first_row)), part.rows);
            if labels.is_none() {
                index.insert("name".into(), Value::Null);
            }
        }
        for column in key.get_mut("columns")?.as_array_mut()? {
            if let Some(leaf) = leaf_of(column, part.schema) {
                set_categories(column, (part.categories)(leaf).unwrap_or(part.rows as usize));
            }
        }
        let kept = |name: &'static str| match first.get(name)? {
            _ if name == "attributes" && self.do_attributes_differ => Some((name.into(), json!({}))),
            value => Some((name.into(), value.clone())),
        };
        key.as_object_mut()?.extend(OF_ONE_FILE.into_iter().filter_map(kept));
        Some(key)
    }
}
