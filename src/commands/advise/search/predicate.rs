//! Translates a filter into a predicate over the positions of one sample's values. [`super::ranks`] defines positions.

use std::ops::Bound;

use fastrand::Rng;

use super::ranks::{Ranked, Zone};
use super::{Sample, Table, literal};
use crate::commands::advise::query::{Filter, Literal};

/// A range whose end is not known is taken to span the values divided by this number.
const TYPICAL_RANGE: u32 = 20;
/// A value is hot if it has this many times an even share of the rows. It is never replaced by a random value.
const HOT: f64 = 20.0;

pub enum Predicate {
    Any,
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    /// A range of positions. `slot` is the column's index among the sampled ones.
    Within {
        slot: usize,
        positions: [u32; 2],
        is_point: bool,
        share: f64,
    },
    IsNull {
        slot: usize,
        share: f64,
    },
}

impl Predicate {
    /// Translates `filter` for one sample. With `random`, its values are replaced by others of the same kind, so that
    /// no layout is chosen for a few lucky values.
    pub fn new(filter: &Filter, table: &Table, sample: &Sample, random: &mut Option<Rng>) -> Self {
        let mut parts_of = |parts: &[Filter]| parts.iter().map(|part| Self::new(part, table, sample, random)).collect();
        let find = |column: &usize| {
            let (slot, (_, ranked)) = sample.columns.iter().enumerate().find(|(_, (own, _))| *own == column)?;
            table.columns[*column].is_key.then_some((slot, ranked))
        };
        match filter {
            Filter::And(parts) => Self::And(parts_of(parts)),
            Filter::Or(parts) => Self::Or(parts_of(parts)),
            Filter::IsNull(column) if let Some((slot, ranked)) = find(column) => {
                Self::IsNull { slot, share: ranked.null_share() }
            }
            Filter::Range { column, low, high } if let Some((slot, ranked)) = find(column) => {
                let position = |text: &Literal| {
                    Some(ranked.position(&literal::value(table.columns[*column].domain, text.as_ref()?)?))
                };
                let is_point = low == high && *low != Bound::Unbounded;
                let rows = sample.rows as f64;
                let mut positions = positions(ranked, [low, high].map(|bound| bound.as_ref().map(position)), is_point);
                let is_closed = *low != Bound::Unbounded && *high != Bound::Unbounded && positions[0] <= positions[1];
                let is_hot = ranked.share(positions, rows) * f64::from(ranked.last_position())
                    > HOT * f64::from(positions[1].abs_diff(positions[0]) + 2);
                if is_closed
                    && !is_hot
                    && let Some(random) = random
                {
                    let width = positions[1] - positions[0];
                    let start = random.u32(..(ranked.last_position() - width).max(1)) & !1
                        | if is_point { 1 } else { positions[0] & 1 };
                    positions = [start, start + width].map(|position| position.min(ranked.last_position()));
                }
                Self::Within { slot, positions, is_point, share: ranked.share(positions, rows) }
            }
            _ => Self::Any,
        }
    }

    /// Returns true if rows with these statistics cannot be skipped.
    pub fn admits(&self, zones: &[Zone]) -> bool {
        match self {
            Self::Any => true,
            Self::And(parts) => parts.iter().all(|part| part.admits(zones)),
            Self::Or(parts) => parts.iter().any(|part| part.admits(zones)),
            Self::Within { slot, positions, .. } => {
                positions[0].max(zones[*slot].positions[0]) <= positions[1].min(zones[*slot].positions[1])
            }
            Self::IsNull { slot, .. } => zones[*slot].has_nulls,
        }
    }

    /// Returns the share of the rows that match, assuming that the columns are independent.
    pub fn share(&self) -> f64 {
        match self {
            Self::Any => 1.0,
            Self::And(parts) => parts.iter().map(Self::share).product(),
            Self::Or(parts) => parts.iter().map(Self::share).sum::<f64>().min(1.0),
            Self::Within { share, .. } | Self::IsNull { share, .. } => *share,
        }
    }

    /// Finds the test of a single column that the fewest rows pass. Returns the column's slot, the share of rows that
    /// pass, and whether the test is for one value.
    pub fn most_selective(&self) -> Option<(usize, f64, bool)> {
        match self {
            Self::Any => None,
            Self::And(parts) => parts.iter().filter_map(Self::most_selective).min_by(|a, b| a.1.total_cmp(&b.1)),
            // A list of values prunes, but its rows are picked out only once all their columns are read.
            Self::Or(_) => None,
            Self::Within { slot, is_point, share, .. } => Some((*slot, *share, *is_point)),
            Self::IsNull { slot, share } => Some((*slot, *share, false)),
        }
    }
}

/// Returns the first and last position of a range. Each bound holds the position of its value, if that is known.
fn positions(ranked: &Ranked, [low, high]: [Bound<Option<u32>>; 2], is_point: bool) -> [u32; 2] {
    let last = ranked.last_position();
    let end = |bound, open: u32, inward: i32| match bound {
        Bound::Unbounded => Some(open),
        Bound::Included(position) => position,
        Bound::Excluded(position) => position
            .map(|position: u32| if position % 2 == 1 { position.saturating_add_signed(inward) } else { position }),
    };
    let typical = if is_point { 0 } else { last / TYPICAL_RANGE };
    match (end(low, 0, 1), end(high, last, -1)) {
        (Some(low), Some(high)) => [low, high],
        (Some(low), None) => [low, low + typical],
        (None, Some(high)) => [high.saturating_sub(typical), high],
        (None, None) => [(last / 2) | 1, ((last / 2) | 1) + typical],
    }
    .map(|position| position.min(last))
}
