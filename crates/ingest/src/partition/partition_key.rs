//! Computes which folder and which bucket each row goes to.

use std::hash::Hash;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{DataType, Schema, SchemaRef};
use hashbrown::HashMap;
use jiff::SignedDuration;
use jiff::civil::DateTime;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::NULL_FOLDER;
use lakepress_core::text;

use super::bucket;
use crate::names::{Names, folded};
use crate::settings::{PartitionKey, Scheme, Unit};
use crate::text::datetime::SECOND;
use crate::types::{self, internal, per_second};

/// The limit on a folder's name, in bytes. No common file system takes a longer one.
const MAX_FOLDER: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    /// The partition's folders, each of which ends in a slash. It is empty if the table has no partitions.
    pub path: String,
    pub bucket: Option<u32>,
}

struct Level {
    key: PartitionKey,
    column: usize,
    /// A column that has the name of a derived key. It is left out of the files, so its values must equal the key's.
    same_name_column: Option<usize>,
}

/// Computes the key of each row, by a [`Scheme`].
pub struct Router {
    levels: Vec<Level>,
    buckets: Option<(Vec<usize>, u32)>,
    /// The indexes of the columns that stay in the files.
    pub kept: Vec<usize>,
    /// The schema of those columns.
    pub schema: SchemaRef,
    /// The names and types of the partition keys, in the order of the folders.
    pub keys: Vec<(String, DataType)>,
    pub bucket_columns: Vec<String>,
}

pub struct Routes {
    /// Each row's index in `keys`.
    pub of_rows: Vec<u32>,
    pub keys: Vec<Key>,
    /// True if an empty string went to the folder of nulls.
    pub has_empty_value: bool,
}

/// Escapes a folder's key or value as Hive does. Neither can then hold a slash.
fn escaped(text: &str) -> String {
    let escape = |c: char| {
        if c.is_ascii_control() || "\"#%'*/:=?\\{[]^".contains(c) { format!("%{:02X}", c as u8) } else { c.into() }
    };
    text.chars().map(escape).collect()
}

/// Numbers the values in the order in which they come. Returns each row's number, and each number's value.
fn numbered<T: Copy + Eq + Hash>(values: impl Iterator<Item = T>) -> (Vec<u32>, Vec<T>) {
    let mut known = HashMap::new();
    let mut distinct = Vec::new();
    let mut last = None;
    let mut number = |value: T| {
        let found = last.filter(|(before, _)| *before == value).map(|(_, number)| number).unwrap_or_else(|| {
            *known.entry(value).or_insert_with(|| {
                distinct.push(value);
                distinct.len() as u32 - 1
            })
        });
        last = Some((value, found));
        found
    };
    (values.map(&mut number).collect(), distinct)
}

/// Numbers the partition values of an array. Returns each row's number, and each number's value as unescaped text.
fn values_of(array: &ArrayRef, unit: Option<Unit>) -> Result<(Vec<u32>, Vec<Option<String>>)> {
    let cast = |kind| arrow_cast::cast(array, &kind).map_err(internal);
    // This many of the array's units make a day.
    let per_day = match array.data_type() {
        DataType::Date32 => 1,
        DataType::Timestamp(unit, _) => 86_400 * per_second(*unit),
        kind if kind.is_signed_integer() => {
            let (rows, values) = numbered(cast(DataType::Int64)?.as_primitive::<Int64Type>().iter());
            return Ok((rows, values.into_iter().map(|value| value.map(|value| value.to_string())).collect()));
        }
        _ => {
            let texts = cast(DataType::Utf8)?;
            let (rows, values) = numbered(texts.as_string::<i32>().iter());
            return Ok((rows, values.into_iter().map(|value| value.map(str::to_owned)).collect()));
        }
    };
    let unit = unit.or((per_day == 1).then_some(Unit::Day));
    let step = unit.map_or(1, |unit| if unit == Unit::Hour { per_day / 24 } else { per_day });
    let counts = cast(DataType::Int64)?;
    let (rows, values) =
        numbered(counts.as_primitive::<Int64Type>().iter().map(|count| count.map(|count| count.div_euclid(step))));
    let to_text = |count: i64| {
        let nanos = i128::from(count) * i128::from(step) * i128::from(86_400 * SECOND / per_day);
        let at = SignedDuration::try_from_nanos_i128(nanos)
            .and_then(|since| DateTime::constant(1970, 1, 1, 0, 0, 0, 0).checked_add(since).ok());
        let at = at
            .filter(|at| at.year() >= 0)
            .ok_or_else(|| Error::corrupt("a time to partition by lies outside the years 0 to 9999"))?;
        let hour = at.strftime("%Y-%m-%d-%H").to_string();
        Ok(unit.map_or_else(|| at.to_string().replace('T', " "), |unit| hour[..hour.len() - unit.cut()].to_owned()))
    };
    Ok((rows, values.into_iter().map(|count| count.map(to_text).transpose()).collect::<Result<_>>()?))
}

impl Level {
    fn of(key: &PartitionKey, schema: &Schema, names: &Names) -> Result<Self> {
        let column = names.require(&key.column, "--partition-by")?;
        let name = schema.field(column).name();
        let kind = schema.field(column).data_type();
        let type_name = types::format(kind);
        let is_time = matches!(kind, DataType::Timestamp(..));
        let cause = match key.unit {
            Some(Unit::Hour) if *kind == DataType::Date32 => Some("a date has no hours".to_owned()),
            Some(_) if is_time || *kind == DataType::Date32 => None,
            Some(_) => Some(format!(
                "it is {type_name}; if it spells dates or times, say so with --type {}",
                text::shell_word(&format!("{name}=timestamp"))
            )),
            None if is_time
                || kind.is_integer()
                || matches!(kind, DataType::Utf8 | DataType::Boolean | DataType::Date32 | DataType::Decimal128(..)) =>
            {
                None
            }
            None => Some(format!("a folder cannot spell {type_name}")),
        };
        if let Some(cause) = cause {
            return Err(Error::usage(format!("cannot partition by {key}: {cause}")));
        }
        let same_name_column = if key.unit.is_some() { names.find(&key.name) } else { None };
        if same_name_column == Some(column) {
            return Err(Error::usage(format!(
                "cannot partition by {key}: the folders need a name that the column does not have"
            )));
        }
        Ok(Self {
            key: PartitionKey { name: if key.unit.is_some() { key.name.clone() } else { name.clone() }, ..key.clone() },
            column,
            same_name_column,
        })
    }

    fn folders(&self, batch: &RecordBatch) -> Result<(Vec<u32>, Vec<Option<String>>)> {
        let (rows, values) = values_of(batch.column(self.column), self.key.unit)?;
        if let Some(same_name_column) = self.same_name_column {
            let clash = |own: &str, derived: &str| {
                Error::corrupt(format!(
                    "its column \"{}\" holds {own} where {} is {derived}, and the folders would replace it; give them another name",
                    self.key.name, self.key
                ))
            };
            let (own_rows, own) =
                values_of(batch.column(same_name_column), None).map_err(|_| clash("other values", "a date"))?;
            let pairs = numbered(own_rows.into_iter().zip(rows.iter().copied())).1;
            let mut pairs = pairs.into_iter().map(|(a, b)| (&own[a as usize], &values[b as usize]));
            if let Some((own, derived)) = pairs.find(|(own, derived)| own.is_some() && own != derived) {
                return Err(clash(own.as_deref().unwrap_or_default(), derived.as_deref().unwrap_or("null")));
            }
        }
        Ok((rows, values))
    }

    fn folder(&self, value: Option<&str>) -> Result<String> {
        let value = match value {
            None | Some("") => NULL_FOLDER.to_owned(),
            Some(NULL_FOLDER) => NULL_FOLDER.replacen('_', "%5F", 1),
            Some(value) => escaped(value),
        };
        let folder = format!("{}={value}", escaped(&self.key.name));
        if folder.len() > MAX_FOLDER {
            let start = &folder[..folder.floor_char_boundary(60)];
            return Err(Error::corrupt(format!(
                "the folder {start}… would be over {MAX_FOLDER} bytes long; partition by another column"
            )));
        }
        Ok(folder + "/")
    }
}

impl Router {
    pub fn new(schema: &Schema, scheme: &Scheme) -> Result<Self> {
        let names = Names::of(schema.fields());
        let levels =
            scheme.partition_by.iter().map(|key| Level::of(key, schema, &names)).collect::<Result<Vec<_>>>()?;
        let mut taken = hashbrown::HashSet::new();
        if let Some(level) = levels.iter().find(|level| !taken.insert(folded(&level.key.name))) {
            return Err(Error::usage(format!("--partition-by names \"{}\" twice", level.key.name)));
        }
        let is_in_folders = |index: &usize| {
            levels.iter().any(|level| match level.key.unit {
                None => level.column == *index,
                Some(_) => level.same_name_column == Some(*index),
            })
        };
        let kept = Vec::from_iter((0..schema.fields().len()).filter(|index| !is_in_folders(index)));
        if kept.is_empty() {
            return Err(Error::usage("--partition-by leaves no column for the files; partition by fewer"));
        }
        let bucket_column = |name: &String| {
            let index = names.require(name, "--bucket-by")?;
            match schema.field(index).data_type() {
                _ if is_in_folders(&index) => {
                    Err(Error::usage(format!("cannot bucket by \"{name}\": it is a partition column")))
                }
                kind if bucket::is_hashable(kind) => Ok(index),
                kind => Err(Error::usage(format!(
                    "cannot bucket by \"{name}\": Spark's hash of {} is not supported",
                    types::format(kind)
                ))),
            }
        };
        let bucketed = scheme
            .bucket_by
            .iter()
            .flat_map(|buckets| &buckets.columns)
            .map(bucket_column)
            .collect::<Result<Vec<_>>>()?;
        let key = |level: &Level| {
            let kind = match level.key.unit {
                None => schema.field(level.column).data_type().clone(),
                Some(Unit::Day) => DataType::Date32,
                Some(Unit::Year) => DataType::Int32,
                Some(_) => DataType::Utf8,
            };
            (level.key.name.clone(), kind)
        };
        Ok(Self {
            keys: levels.iter().map(key).collect(),
            bucket_columns: bucketed.iter().map(|index| schema.field(*index).name().clone()).collect(),
            buckets: scheme.bucket_by.as_ref().map(|buckets| (bucketed, buckets.count)),
            schema: schema.project(&kept).map_err(internal)?.into(),
            levels,
            kept,
        })
    }

    pub fn route(&self, batch: &RecordBatch) -> Result<Routes> {
        let mut routes =
            Routes { of_rows: vec![0; batch.num_rows()], keys: vec![Key::default()], has_empty_value: false };
        for level in &self.levels {
            let (rows, values) = level.folders(batch)?;
            routes.has_empty_value |= values.iter().flatten().any(String::is_empty);
            let folders = values.iter().map(|value| level.folder(value.as_deref())).collect::<Result<Vec<_>>>()?;
            routes.refine(rows, |key, code| Key {
                path: format!("{}{}", key.path, folders[code as usize]),
                bucket: None,
            });
        }
        if let Some((columns, count)) = &self.buckets {
            let mut hashes = vec![bucket::SEED; batch.num_rows()];
            columns.iter().try_for_each(|column| bucket::add(&mut hashes, batch.column(*column))).map_err(internal)?;
            hashes.iter_mut().for_each(|hash| *hash = (*hash as i32).rem_euclid(*count as i32) as u32);
            routes.refine(hashes, |key, bucket| Key { bucket: Some(bucket), ..key.clone() });
        }
        Ok(routes)
    }
}

impl Routes {
    /// Splits the rows further by a code of each. Codes that give one key, as the days of a month do, stay together.
    fn refine(&mut self, codes: Vec<u32>, key_of: impl Fn(&Key, u32) -> Key) {
        let (rows, pairs) = numbered(self.of_rows.iter().copied().zip(codes));
        let keys = Vec::from_iter(pairs.into_iter().map(|(before, code)| key_of(&self.keys[before as usize], code)));
        let (numbers, distinct) = numbered(keys.iter());
        self.of_rows = rows.into_iter().map(|pair| numbers[pair as usize]).collect();
        self.keys = distinct.into_iter().cloned().collect();
    }
}
