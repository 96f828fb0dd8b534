//! Defines a Parquet schema: its leaves for us to work on, and its bytes to be copied.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use crate::column_name::ColumnName;
use crate::order::SortKey;
use crate::value::Domain;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Physical {
    Boolean,
    Int32,
    Int64,
    Int96,
    Float,
    Double,
    ByteArray,
    Fixed(usize),
}

impl Physical {
    /// Returns true if a value is held as a number, and not as a string of bytes.
    #[inline]
    pub fn is_word(self) -> bool {
        !matches!(self, Self::Int96 | Self::ByteArray | Self::Fixed(_))
    }

    /// Returns the bytes in one value, where all have the same.
    #[inline]
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Boolean => Some(1),
            Self::Int32 | Self::Float => Some(4),
            Self::Int64 | Self::Double => Some(8),
            Self::Int96 => Some(12),
            Self::Fixed(width) => Some(width),
            Self::ByteArray => None,
        }
    }

    /// Returns the bytes in one value, if it is held as a number.
    #[inline]
    pub fn word_width(self) -> Option<usize> {
        if self.is_word() { self.width() } else { None }
    }
}

/// The way in which two values of a column compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collation {
    Signed32,
    Signed64,
    /// Values compare as unsigned integers. Booleans do too.
    Unsigned,
    Float32,
    Float64,
    /// Values compare byte by byte.
    Bytes,
    /// Values compare byte by byte, and a shortened bound must stay valid UTF-8.
    Text,
    /// Values are big-endian two's complement numbers, of any length.
    Decimal,
    Float16,
    /// Values compare by day, then by time. Parquet gives them no statistics.
    Int96,
    /// Parquet defines no order: intervals, variants, geometry, the null type, types that we do not know.
    Undefined,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leaf {
    pub path: Vec<String>,
    pub physical: Physical,
    pub collation: Collation,
    pub max_def: u8,
    pub max_rep: u8,
    pub domain: Domain,
    pub field_id: Option<i32>,
    /// The name that the table's log gives the column, where that is not its path.
    pub alias: Option<Arc<str>>,
}

impl Leaf {
    pub fn name(&self) -> String {
        self.alias.as_deref().map_or_else(|| self.path.join("."), str::to_owned)
    }

    pub fn is_sortable(&self) -> bool {
        self.max_rep == 0 && self.collation != Collation::Undefined
    }
}

#[derive(Debug)]
pub struct Schema {
    pub leaves: Vec<Leaf>,
    /// The footer's list of schema elements, as found. Outputs carry these bytes unchanged.
    pub encoded: Vec<u8>,
    /// A hash that is equal for two schemas that differ only in the root's name.
    pub fingerprint: u128,
    /// Schemas are united only within a family. A table's log may give a missing column a value other than null.
    pub family: u128,
    /// True if every column has a field id, as in the files of an Iceberg table.
    pub has_field_ids: bool,
}

impl Schema {
    /// Returns the leaves that a name may mean, a column before a field. There are two where a column has a dot in its
    /// name, and a struct's field has the same dotted name.
    pub fn candidates(&self, name: &ColumnName) -> Vec<usize> {
        let dotted = name.dotted();
        let mut found = Vec::from_iter((0..self.leaves.len()).filter(|&leaf| self.leaves[leaf].name() == dotted));
        found.sort_by_key(|&leaf| self.leaves[leaf].path.len());
        let ColumnName::Path(path) = name else { return found };
        // A log's name for a leaf is dotted, so only its depth tells.
        let is_exact = |leaf: &usize| match &self.leaves[*leaf] {
            Leaf { alias: None, path: own, .. } => own == path,
            Leaf { path: own, .. } => own.len() == path.len(),
        };
        // One pair of quotes may stand around a whole path, for the sake of a comma in it.
        if path.len() > 1 || found.iter().any(is_exact) {
            found.retain(is_exact);
        }
        found
    }

    pub fn find(&self, name: &ColumnName) -> Option<usize> {
        self.candidates(name).first().copied()
    }

    /// Returns the shortest name that means only this leaf.
    pub fn name_of(&self, leaf: usize) -> ColumnName {
        let own = &self.leaves[leaf];
        let dotted = ColumnName::Dotted(self.leaves[leaf].name());
        match &own.alias {
            _ if self.candidates(&dotted).len() == 1 => dotted,
            None => ColumnName::Path(own.path.clone()),
            Some(alias) => ColumnName::Path(alias.splitn(own.path.len(), '.').map(str::to_owned).collect()),
        }
    }

    /// Formats an order as it is written for `--sort` or `--cluster`.
    pub fn format_order(&self, order: &[SortKey]) -> String {
        let format_key = |key: &SortKey| {
            let name = self.name_of(key.leaf);
            let direction = if key.descending { ":desc" } else { "" };
            let weight = if key.weight > 1 { format!(":{}", key.weight) } else { String::new() };
            format!("{name}{direction}{}{weight}", if key.nulls_first { ":nulls-first" } else { "" })
        };
        order.iter().map(format_key).collect::<Vec<_>>().join(",")
    }
}

/// A footer key, and whether it stands inside the `ARROW:schema` key and not in the footer itself.
pub type KeyName = (Vec<u8>, bool);

/// The footer keys that say how a file's values are read, without the parts that describe only that one file.
#[derive(Debug, Default)]
pub struct KeyValueMetadata {
    pub parts: BTreeMap<KeyName, Vec<u8>>,
    pub fingerprint: u128,
}

/// The schema and the footer keys that two files must share for their rows to be merged.
#[derive(Clone, Debug)]
pub struct MergeSchema {
    pub schema: Arc<Schema>,
    pub key_value_metadata: Arc<KeyValueMetadata>,
}

/// Returns the fields of both lists: in the order of `a`, unless `b` has all of those and more. A schema and the keys
/// that describe it are all united by this, and so keep one order.
pub fn unite_by_name<T>(
    a: &[T],
    b: &[T],
    name: impl Fn(&T) -> &str,
    both: impl Fn(&T, &T) -> Result<T, String>,
    alone: impl Fn(&T) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let [in_a, in_b] = [a, b].map(|fields| fields.iter().map(|field| (name(field), field)).collect::<HashMap<_, _>>());
    if in_a.len() < a.len() || in_b.len() < b.len() {
        return Err("two fields of one file have the same name".into());
    }
    let added = || b.iter().filter(|field| !in_a.contains_key(name(field)));
    let is_superset = b.len() > a.len() && b.len() == a.len() + added().count();
    let order: Vec<_> = if is_superset { b.iter().collect() } else { a.iter().chain(added()).collect() };
    let unite = |field: &T| match in_a.get(name(field)).zip(in_b.get(name(field))) {
        Some((ours, theirs)) => both(ours, theirs),
        None => alone(field),
    };
    order.into_iter().map(unite).collect()
}
