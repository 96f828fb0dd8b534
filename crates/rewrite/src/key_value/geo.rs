//! Handles GeoParquet's `geo` key. A column's `bbox` and `geometry_types` describe only one file.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

fn columns(key: &mut Value) -> Option<impl Iterator<Item = (&String, &mut Map<String, Value>)>> {
    let columns = key.get_mut("columns")?.as_object_mut()?;
    Some(columns.iter_mut().filter_map(|(name, column)| Some((name, column.as_object_mut()?))))
}

pub fn normalize(mut key: Value) -> Option<Value> {
    for (_, column) in columns(&mut key)? {
        column.shift_remove("bbox");
        column.insert("geometry_types".into(), json!([]));
    }
    key.as_object_mut()?.shift_remove("creator");
    key.sort_all_objects();
    Some(key)
}

/// The box and the types that the inputs give for one column. A field is `None` where one of them does not say.
struct Extent {
    bbox: Option<Vec<f64>>,
    types: Option<BTreeSet<String>>,
}

#[derive(Default)]
pub struct Merged(BTreeMap<String, Extent>);

/// Returns a column's box: the lower corner, and then the upper. One that crosses the antimeridian has no simple union,
/// and gives `None`.
fn bbox_of(column: &Map<String, Value>) -> Option<Vec<f64>> {
    let bbox: Vec<f64> = serde_json::from_value(column.get("bbox")?.clone()).ok()?;
    let (lower, upper) = bbox.split_at(bbox.len() / 2);
    (matches!(bbox.len(), 4 | 6 | 8) && lower.iter().zip(upper).all(|(lower, upper)| lower <= upper)).then_some(bbox)
}

impl Merged {
    /// Takes the key of an input that has rows.
    pub fn add(&mut self, mut key: Value) {
        for (name, column) in columns(&mut key).into_iter().flatten() {
            let bbox = bbox_of(column);
            let types = column.get("geometry_types").and_then(|types| serde_json::from_value(types.clone()).ok());
            let types = types.filter(|types: &BTreeSet<String>| !types.is_empty());
            let Some(extent) = self.0.get_mut(name) else {
                self.0.insert(name.clone(), Extent { bbox, types });
                continue;
            };
            extent.types = extent.types.take().zip(types).map(|(a, b)| &a | &b);
            extent.bbox = extent.bbox.take().zip(bbox).filter(|(a, b)| a.len() == b.len()).map(|(a, b)| {
                (0..a.len()).map(|at| if at < a.len() / 2 { a[at].min(b[at]) } else { a[at].max(b[at]) }).collect()
            });
        }
    }

    /// Builds the key of an output. A box may be larger than its file needs, but a list of types must be exact, or
    /// empty.
    pub fn renew(&self, mut key: Value, first: &Value, is_only_file: bool) -> Option<Value> {
        for (name, column) in columns(&mut key)? {
            let Some(Extent { bbox, types }) = self.0.get(name) else { continue };
            if let Some(bbox) = bbox {
                column.insert("bbox".into(), json!(bbox));
            }
            if let Some(types) = types.as_ref().filter(|types| is_only_file || types.len() == 1) {
                column.insert("geometry_types".into(), json!(types));
            }
        }
        key.as_object_mut()?.extend(first.get("creator").map(|creator| ("creator".into(), creator.clone())));
        Some(key)
    }
}
