//! This module holds a table's own schema, and finds the column that each leaf of a Parquet file belongs to.
//!
//! It also has the helpers with which both Delta and Iceberg write values into their metadata.

use hashbrown::{HashMap, HashSet};
use lakepress_core::schema::{Collation, Leaf, Physical, Schema};
use lakepress_core::stats::ColumnStats;
use lakepress_core::value::{Domain, Value};
use uuid::Uuid;
use xxhash_rust::xxh3::Xxh3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Decimal {
        precision: u32,
        scale: u32,
    },
    Date,
    Time,
    Timestamp {
        is_utc: bool,
    },
    Text,
    Uuid,
    Binary,
    Fixed(usize),
    /// The column is a list or a map, or has a type that we do not know.
    Other,
}

impl Type {
    /// Parses the name of a decimal type, such as `decimal(9, 2)`.
    pub fn decimal(name: &str) -> Option<Self> {
        let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
        let precision = precision.trim().parse().ok()?;
        let scale = scale.trim().parse().ok()?;
        ((1..=38).contains(&precision) && scale <= precision).then_some(Self::Decimal { precision, scale })
    }

    /// Returns true if the leaf's values, as they are stored, mean the same in this type.
    pub fn is_stored_as(self, leaf: &Leaf) -> bool {
        let is_number = |scale| leaf.domain == Domain::Number { scale } && leaf.physical != Physical::Boolean;
        match self {
            Self::Boolean => leaf.physical == Physical::Boolean,
            Self::Int => is_number(0) && leaf.collation == Collation::Signed32,
            Self::Long => is_number(0) && matches!(leaf.collation, Collation::Signed32 | Collation::Signed64),
            Self::Float => leaf.collation == Collation::Float32,
            Self::Double => leaf.domain == Domain::Float,
            Self::Decimal { scale, .. } => is_number(scale),
            Self::Date => leaf.domain == Domain::Date,
            Self::Time => matches!(leaf.domain, Domain::Time { .. }),
            Self::Timestamp { .. } => {
                matches!(leaf.domain, Domain::Timestamp { .. }) || leaf.physical == Physical::Int96
            }
            Self::Text | Self::Binary | Self::Fixed(_) | Self::Uuid => {
                matches!(leaf.domain, Domain::Text | Domain::Uuid)
            }
            Self::Other => false,
        }
    }

    /// Returns a column's bounds, if they hold for every reader. Times and timestamps are in microseconds.
    pub fn bounds(self, leaf: &Leaf, stats: &ColumnStats) -> Option<[Value; 2]> {
        if !self.is_stored_as(leaf) || leaf.max_rep != 0 {
            return None;
        }
        let bounds = stats.bounds.as_ref()?;
        match (self, bounds) {
            (Self::Time | Self::Timestamp { .. }, [Value::Whole(min), Value::Whole(max)]) => {
                Some([min.div_euclid(1000), (max + 999).div_euclid(1000)].map(Value::Whole))
            }
            _ => Some(bounds.clone()),
        }
    }
}

/// A column is a field of the table, at any depth, that is not a struct.
#[derive(Clone, Debug, Hash)]
pub struct Column {
    /// The names of the structs that hold the column and its own name, joined by dots.
    pub name: String,
    pub id: Option<i32>,
    /// The paths that the column may have in a file whose leaves are matched by name.
    pub paths: Vec<Vec<String>>,
    pub kind: Type,
    /// True if the partition's value stands in for the column in a file that lacks it.
    pub is_partition_key: bool,
}

pub struct Columns {
    pub all: Vec<Column>,
    /// True if a leaf that has a field id is matched to its column by that id.
    matches_by_id: bool,
    /// True if some column has a value other than null in the files that lack it.
    has_defaults: bool,
    by_id: HashMap<i32, usize>,
    by_path: HashMap<Vec<String>, usize>,
}

impl Columns {
    pub fn new(all: Vec<Column>, matches_by_id: bool, has_defaults: bool) -> Self {
        let numbered = || all.iter().enumerate();
        let by_id = numbered().filter_map(|(index, column)| Some((column.id?, index))).collect();
        let paths = numbered().flat_map(|(index, column)| column.paths.iter().map(move |path| (path.clone(), index)));
        Self { by_path: paths.collect(), by_id, matches_by_id, has_defaults, all }
    }

    pub fn with_id(&self, id: i32) -> Option<&Column> {
        self.by_id.get(&id).map(|&index| &self.all[index])
    }

    pub fn at(&self, path: &[String]) -> Option<&Column> {
        self.by_path.get(path).map(|&index| &self.all[index])
    }

    /// Returns the column that a leaf belongs to, or `None` if the table has dropped it.
    pub fn of(&self, leaf: &Leaf) -> Option<&Column> {
        match leaf.field_id {
            Some(id) if self.matches_by_id => self.with_id(id),
            _ => self.at(&leaf.path),
        }
    }

    /// Returns true if the column `id`, which was not found in a file of this schema, is surely null in all its rows.
    pub fn is_null_in(&self, schema: &Schema, id: i32) -> bool {
        !self.has_defaults
            && schema.leaves.iter().all(|leaf| leaf.field_id.is_some() || self.of(leaf).is_some())
            && self.with_id(id).is_none_or(|column| !column.is_partition_key)
    }

    /// Returns the index, the leaf and the column for each leaf of a file that belongs to a column of the table.
    /// Two leaves that belong to the same column are both left out, since neither can be trusted.
    pub fn in_file<'a>(&'a self, schema: &'a Schema) -> Vec<(usize, &'a Leaf, &'a Column)> {
        let leaves = schema.leaves.iter().enumerate();
        let mut found = Vec::from_iter(leaves.filter_map(|(index, leaf)| Some((index, leaf, self.of(leaf)?))));
        let mut counts = HashMap::<_, usize>::new();
        for (.., column) in &found {
            *counts.entry(std::ptr::from_ref(*column)).or_default() += 1;
        }
        found.retain(|(.., column)| counts[&std::ptr::from_ref(*column)] == 1);
        found
    }

    /// Returns a file's schema with the table's names for its leaves, and with the family within which it may merge.
    pub fn label(&self, schema: &Schema) -> Schema {
        let names: HashSet<_> = self.all.iter().map(|column| column.name.as_str()).collect();
        let name_of = |leaf: &Leaf| {
            let within = |end| Some([&self.at(&leaf.path[..end])?.name[..], &leaf.path[end..].join(".")].join("."));
            let name =
                self.of(leaf).map(|column| column.name.clone()).or_else(|| (1..leaf.path.len()).find_map(within));
            let name = name.or_else(|| names.contains(&*leaf.name()).then(|| format!("{} (dropped)", leaf.name())));
            name.filter(|name| *name != leaf.name()).map(Into::into)
        };
        let leaves = schema.leaves.iter().map(|leaf| Leaf { alias: name_of(leaf), ..leaf.clone() }).collect();

        let mut family = Xxh3::new();
        // With no ids, a file's columns are known by names that may have changed, or by their positions.
        if self.has_defaults || (self.matches_by_id && schema.leaves.iter().any(|leaf| leaf.field_id.is_none())) {
            family.update(&schema.fingerprint.to_le_bytes());
        }
        let keys = schema.leaves.iter().filter_map(|leaf| self.of(leaf)).filter(|column| column.is_partition_key);
        let mut keys = Vec::from_iter(keys.map(|column| &column.name));
        keys.sort();
        std::hash::Hash::hash(&keys, &mut family);
        Schema { leaves, encoded: schema.encoded.clone(), family: family.digest128(), ..*schema }
    }
}

/// Cuts a bound to at most `length` characters, so that it still holds every value. No such upper bound may exist.
pub fn truncate_text_bound(text: &str, length: usize, is_lower: bool) -> Option<String> {
    let mut head: String = text.chars().take(length).collect();
    if !is_lower && head.len() < text.len() {
        let next = std::iter::from_fn(|| head.pop()).find_map(|last| (last..=char::MAX).nth(1))?;
        head.push(next);
    }
    Some(head)
}

/// Returns a bound of a floating-point column. A lower bound of zero is negative, so that it holds both zeros.
pub fn float_bound(value: &Value, is_lower: bool) -> Option<f64> {
    let number = value.as_float()?;
    Some(if is_lower && number == 0.0 { -0.0 } else { number })
}

/// Formats a decimal with all its digits.
pub fn format_decimal(unscaled: i128, scale: u32) -> String {
    let digits = format!("{:0>1$}", unscaled.unsigned_abs(), scale as usize + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale as usize);
    format!("{}{whole}{}{fraction}", if unscaled < 0 { "-" } else { "" }, if scale > 0 { "." } else { "" })
}

/// Returns the time that is so many microseconds after 1970 began, if its year is from 1 to 9999.
pub fn civil_time(microseconds: i128) -> Option<jiff::civil::DateTime> {
    let since = jiff::SignedDuration::from_micros(microseconds.try_into().ok()?);
    jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0).checked_add(since).ok().filter(|time| time.year() > 0)
}

pub fn civil_date(days: i128) -> Option<jiff::civil::Date> {
    civil_time(days.checked_mul(86_400_000_000)?).map(|time| time.date())
}

/// Returns a UUID of version 4.
pub fn random_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(fastrand::u128(..).to_be_bytes()).into_uuid()
}
