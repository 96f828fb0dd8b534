//! Describes what a query asks of a table, whatever language it was written in.

use std::collections::BTreeSet;
use std::ops::Bound;

/// A constant as it was written, without quotes. It is `None` for a parameter, and for a constant that only an engine
/// could evaluate.
pub type Literal = Option<String>;

/// A condition on rows. Columns are numbered through the table's leaves first, and then through its partition keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Filter {
    /// The filter rules out nothing that statistics could show.
    Any,
    And(Vec<Filter>),
    Or(Vec<Filter>),
    Range {
        column: usize,
        low: Bound<Literal>,
        high: Bound<Literal>,
    },
    IsNull(usize),
}

impl Filter {
    pub fn equals(column: usize, value: Literal) -> Self {
        Self::Range { column, low: Bound::Included(value.clone()), high: Bound::Included(value) }
    }

    pub fn starts_with(column: usize, prefix: &str) -> Self {
        let [low, high] = [prefix.to_owned(), format!("{prefix}{}", char::MAX)].map(|end| Bound::Included(Some(end)));
        Self::Range { column, low, high }
    }

    /// Returns the conjunction of `parts`. A lower and an upper bound on one column become one range.
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut kept: Vec<Self> = Vec::new();
        for part in parts.into_iter().flat_map(|part| if let Self::And(parts) = part { parts } else { vec![part] }) {
            let joins = |earlier: &mut Self| match (earlier, &part) {
                (Self::Range { column, low, high }, Self::Range { column: same, low: from, high: to })
                    if column == same =>
                {
                    match (&*low, &*high, from, to) {
                        (Bound::Unbounded, _, _, Bound::Unbounded) if *high != Bound::Unbounded => low.clone_from(from),
                        (_, Bound::Unbounded, Bound::Unbounded, _) => high.clone_from(to),
                        _ => return false,
                    }
                    true
                }
                _ => false,
            };
            if part != Self::Any && !kept.iter_mut().rev().take(64).any(joins) {
                kept.push(part);
            }
        }
        if kept.len() > 1 { Self::And(kept) } else { kept.pop().unwrap_or(Self::Any) }
    }

    pub fn either(parts: impl IntoIterator<Item = Self>) -> Self {
        let flat = parts.into_iter().flat_map(|part| if let Self::Or(parts) = part { parts } else { vec![part] });
        let mut parts: Vec<_> = flat.collect();
        match parts.len() {
            2.. if !parts.contains(&Self::Any) => Self::Or(parts),
            1 => parts.swap_remove(0),
            _ => Self::Any,
        }
    }

    pub fn columns(&self) -> BTreeSet<usize> {
        match self {
            Self::Any => BTreeSet::new(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::columns).collect(),
            Self::Range { column, .. } | Self::IsNull(column) => [*column].into(),
        }
    }
}

/// One scan of the table by a query.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scan {
    pub filter: Filter,
    /// All the columns that the scan reads, including those of the filter.
    pub columns: BTreeSet<usize>,
}
