//! Defines sort orders and clusterings, as the user names them and as they apply to one schema.

use serde::{Deserialize, Serialize};

use crate::column_name::ColumnName;

pub const MAX_CLUSTERED: usize = 8;

/// One column of `--sort` or `--cluster`. This type is part of a plan's stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SortColumn {
    pub name: ColumnName,
    pub descending: bool,
    pub nulls_first: bool,
    /// The column's weight in a clustering, as in [`SortKey`].
    pub weight: u16,
}

/// One column of an order, resolved against a schema. This type is part of the footer tag's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SortKey {
    /// The index among the schema's leaves.
    pub leaf: usize,
    pub descending: bool,
    pub nulls_first: bool,
    /// The column's weight in a clustering, or zero in a sort. A column with twice the weight is cut into twice the
    /// slices.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub weight: u16,
}

fn is_zero(weight: &u16) -> bool {
    *weight == 0
}

impl SortKey {
    pub fn ascending(leaf: usize) -> Self {
        Self { leaf, descending: false, nulls_first: false, weight: 0 }
    }
}

/// Returns true if the order is a clustering. Rows are then sorted on the keys only within each page.
#[inline]
pub fn is_clustered(order: &[SortKey]) -> bool {
    order.first().is_some_and(|key| key.weight > 0)
}

/// Returns true if rows in the `found` order need not be rewritten for the `wanted` one.
pub fn satisfies(found: &[SortKey], wanted: &[SortKey]) -> bool {
    if is_clustered(wanted) { found == wanted } else { found.starts_with(wanted) }
}

/// Returns the canonical form of an order: weights are in their lowest terms, and a clustering on one column is a sort.
pub fn simplified(mut order: Vec<SortKey>) -> Vec<SortKey> {
    if is_clustered(&order) {
        // A tag may say anything.
        order.truncate(MAX_CLUSTERED);
        order.iter_mut().for_each(|key| *key = SortKey { weight: key.weight.max(1), ..SortKey::ascending(key.leaf) });
    }
    let divides_all = |divisor: &u16| order.iter().all(|key| key.weight % divisor == 0);
    let divisor = (1..=order.first().map_or(0, |key| key.weight)).rev().find(divides_all).unwrap_or(1);
    let is_alone = order.len() == 1;
    order.iter_mut().for_each(|key| key.weight = if is_alone { 0 } else { key.weight / divisor });
    order
}
