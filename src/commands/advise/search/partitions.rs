//! Decides which partitions a filter leaves to be read.

use std::cmp::Ordering;
use std::ops::Bound;

use super::literal;
use crate::commands::advise::query::{Filter, Literal};

pub struct Partition {
    pub bytes: u64,
    /// The value of each partition key. It is `None` for a null, or for a key that the partition's path lacks.
    pub values: Vec<Option<String>>,
}

fn compare(a: &str, b: &str) -> Ordering {
    let as_numbers = || Some(a.parse::<f64>().ok()?.total_cmp(&b.parse().ok()?));
    let as_times = || if a.len() == b.len() { None } else { Some(literal::instant(a)?.cmp(&literal::instant(b)?)) };
    as_numbers().or_else(as_times).unwrap_or_else(|| a.cmp(b))
}

impl Partition {
    /// Returns true if the filter may match rows of this partition. The filter numbers the partition keys from
    /// `first_key`. A literal that is not known is taken to be the value of the `latest` partition.
    pub fn passes(&self, filter: &Filter, first_key: usize, latest: &Self) -> bool {
        let passes = |part| self.passes(part, first_key, latest);
        match filter {
            Filter::And(parts) => parts.iter().all(passes),
            Filter::Or(parts) => parts.iter().any(passes),
            Filter::IsNull(column) if *column >= first_key => self.values[column - first_key].is_none(),
            Filter::Range { column, low, high } if *column >= first_key => {
                let Some(own) = &self.values[column - first_key] else { return false };
                let to = |bound: &Literal| {
                    bound.as_ref().or(latest.values[column - first_key].as_ref()).map(|bound| compare(own, bound))
                };
                let is_within = |bound: &Bound<Literal>, side: Ordering| match bound {
                    Bound::Unbounded => true,
                    Bound::Excluded(bound @ Some(_)) => to(bound) == Some(side),
                    Bound::Included(bound) | Bound::Excluded(bound) => to(bound) != Some(side.reverse()),
                };
                is_within(low, Ordering::Greater) && is_within(high, Ordering::Less)
            }
            _ => true,
        }
    }
}
