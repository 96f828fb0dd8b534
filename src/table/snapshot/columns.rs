//! A table's own schema, and which of its columns each leaf of a file is.

use hashbrown::{HashMap, HashSet};
use lakepress_core::schema::{Collation, Leaf, Physical, Schema};
use lakepress_core::stats::ColumnStats;
use lakepress_core::value::{Domain, Value};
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
    /// A list, a map, or a type that we do not know.
    Other,
}

impl Type {
    /// From `decimal(9, 2)`.
    pub fn decimal(name: &str) -> Option<Self> {
        let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
        let precision = precision.trim().parse().ok()?;
        let scale = scale.trim().parse().ok()?;
        ((1..=38).contains(&precision) && scale <= precision).then_some(Self::Decimal { precision, scale })
    }

    /// Whether the leaf's values, as they are stored, mean the same in this type.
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

    /// A column's bounds, if they hold for every reader. Times and timestamps are in microseconds.
    pub fn bounds(self, leaf: &Leaf, stats: &ColumnStats) -> Option<[Value; 2]> {
        let bounds = stats.bounds.as_ref().filter(|_| self.is_stored_as(leaf) && leaf.max_rep == 0)?;
        match (self, bounds) {
            (Self::Time | Self::Timestamp { .. }, [Value::Whole(min), Value::Whole(max)]) => {
                Some([min.div_euclid(1000), (max + 999).div_euclid(1000)].map(Value::Whole))
            }
            _ => Some(bounds.clone()),
        }
    }
}

/// A field that is no struct.
#[derive(Clone, Debug, Hash)]
pub struct Column {
    /// With the structs that hold it, joined by dots.
    pub name: String,
    pub id: Option<i32>,
    /// What a file may call it, if it goes by names.
    pub paths: Vec<Vec<String>>,
    pub kind: Type,
    /// Whether a partition's value can stand in for it, in a file that lacks it.
    pub is_partition_key: bool,
}

pub struct Columns {
    pub all: Vec<Column>,
    /// Whether a field id, where a file has one, says which column it is.
    goes_by_ids: bool,
    /// Whether some column has a value other than null in the files that lack it.
    has_defaults: bool,
    by_id: HashMap<i32, usize>,
    by_path: HashMap<Vec<String>, usize>,
}

impl Columns {
    pub fn new(all: Vec<Column>, goes_by_ids: bool, has_defaults: bool) -> Self {
        let numbered = || all.iter().enumerate();
        let by_id = numbered().filter_map(|(index, column)| Some((column.id?, index))).collect();
        let paths = numbered().flat_map(|(index, column)| column.paths.iter().map(move |path| (path.clone(), index)));
        Self { by_path: paths.collect(), by_id, goes_by_ids, has_defaults, all }
    }

    pub fn with_id(&self, id: i32) -> Option<&Column> {
        self.by_id.get(&id).map(|&index| &self.all[index])
    }

    pub fn at(&self, path: &[String]) -> Option<&Column> {
        self.by_path.get(path).map(|&index| &self.all[index])
    }

    /// None if the table has dropped it.
    pub fn of(&self, leaf: &Leaf) -> Option<&Column> {
        match leaf.field_id.filter(|_| self.goes_by_ids) {
            Some(id) => self.with_id(id),
            None => self.at(&leaf.path),
        }
    }

    /// Whether a column that was not found in a file is surely null in all its rows.
    pub fn is_null_in(&self, schema: &Schema, id: i32) -> bool {
        !self.has_defaults
            && schema.leaves.iter().all(|leaf| leaf.field_id.is_some() || self.of(leaf).is_some())
            && self.with_id(id).is_none_or(|column| !column.is_partition_key)
    }

    /// Each leaf that is a column of the table, with its place. Of two that claim to be the same, neither is trusted.
    pub fn in_file<'a>(&'a self, schema: &'a Schema) -> Vec<(usize, &'a Leaf, &'a Column)> {
        let leaves = schema.leaves.iter().enumerate();
        let mut found = Vec::from_iter(leaves.filter_map(|(index, leaf)| Some((index, leaf, self.of(leaf)?))));
        let mut counts = HashMap::<_, usize>::new();
        found.iter().for_each(|(.., column)| *counts.entry(std::ptr::from_ref(*column)).or_default() += 1);
        found.retain(|(.., column)| counts[&std::ptr::from_ref(*column)] == 1);
        found
    }

    /// A file's schema, with the table's names for its leaves.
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
        // With no ids, a file's columns are known by names that may have changed, or by their places.
        if self.has_defaults || (self.goes_by_ids && schema.leaves.iter().any(|leaf| leaf.field_id.is_none())) {
            family.update(&schema.fingerprint.to_le_bytes());
        }
        let keys = schema.leaves.iter().filter_map(|leaf| self.of(leaf)).filter(|column| column.is_partition_key);
        let mut keys = Vec::from_iter(keys.map(|column| &column.name));
        keys.sort();
        std::hash::Hash::hash(&keys, &mut family);
        Schema { leaves, encoded: schema.encoded.clone(), family: family.digest128(), ..*schema }
    }
}

/// A bound of at most `length` letters that still holds every value. An upper one may not exist.
pub fn shortened_text(text: &str, length: usize, is_least: bool) -> Option<String> {
    let mut head: String = text.chars().take(length).collect();
    if !is_least && head.len() < text.len() {
        let next = std::iter::from_fn(|| head.pop()).find_map(|last| (last..=char::MAX).nth(1))?;
        head.push(next);
    }
    Some(head)
}

/// A decimal with all its digits.
pub fn spell_decimal(unscaled: i128, scale: u32) -> String {
    let digits = format!("{:0>1$}", unscaled.unsigned_abs(), scale as usize + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale as usize);
    format!("{}{whole}{}{fraction}", if unscaled < 0 { "-" } else { "" }, if scale > 0 { "." } else { "" })
}

/// The time that is so many microseconds after 1970 began, if its year is from 1 to 9999.
pub fn civil_time(microseconds: i128) -> Option<jiff::civil::DateTime> {
    let since = jiff::SignedDuration::from_micros(microseconds.try_into().ok()?);
    jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0).checked_add(since).ok().filter(|time| time.year() > 0)
}

pub fn civil_date(days: i128) -> Option<jiff::civil::Date> {
    civil_time(days.checked_mul(86_400_000_000)?).map(|time| time.date())
}
