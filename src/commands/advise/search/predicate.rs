//! A filter, put in terms of one sample's places.

use std::ops::Bound;

use fastrand::Rng;

use super::ranks::{Ranked, Zone};
use super::{Sample, Table, literal};
use crate::commands::advise::query::{Filter, Literal};

/// A range whose end is not known is taken to span this share of the values.
const TYPICAL_RANGE: u32 = 20;
/// A value with this many times its share of the rows is looked up for what it is, and not at random.
const HOT: f64 = 20.0;

pub enum Probe {
    Any,
    And(Vec<Probe>),
    Or(Vec<Probe>),
    /// `slot` is the column's place among the sampled ones.
    Within {
        slot: usize,
        places: [u32; 2],
        is_point: bool,
        share: f64,
    },
    IsNull {
        slot: usize,
        share: f64,
    },
}

impl Probe {
    /// With `random`, the values are others of the same kind, so that no layout is chosen for a lucky few.
    pub fn new(filter: &Filter, table: &Table, sample: &Sample, random: &mut Option<Rng>) -> Self {
        let mut parts_of = |parts: &[Filter]| parts.iter().map(|part| Self::new(part, table, sample, random)).collect();
        let find = |column: &usize| {
            let found = sample.columns.iter().enumerate().find(|(_, (own, _))| *own == column);
            found.filter(|_| table.columns[*column].is_key).map(|(slot, (_, ranked))| (slot, ranked))
        };
        match filter {
            Filter::And(parts) => Self::And(parts_of(parts)),
            Filter::Or(parts) => Self::Or(parts_of(parts)),
            Filter::IsNull(column) if let Some((slot, ranked)) = find(column) => {
                Self::IsNull { slot, share: ranked.null_share() }
            }
            Filter::Range { column, low, high } if let Some((slot, ranked)) = find(column) => {
                let place = |text: &Literal| {
                    Some(ranked.place(&literal::value(table.columns[*column].domain, text.as_ref()?)?))
                };
                let is_point = low == high && *low != Bound::Unbounded;
                let rows = sample.rows as f64;
                let mut places = places(ranked, [low, high].map(|bound| bound.as_ref().map(place)), is_point);
                let is_closed = *low != Bound::Unbounded && *high != Bound::Unbounded && places[0] <= places[1];
                let is_hot = ranked.share(places, rows) * f64::from(ranked.last_place())
                    > HOT * f64::from(places[1].abs_diff(places[0]) + 2);
                if let Some(random) = random.as_mut().filter(|_| is_closed && !is_hot) {
                    let width = places[1] - places[0];
                    let start = random.u32(..(ranked.last_place() - width).max(1)) & !1
                        | if is_point { 1 } else { places[0] & 1 };
                    places = [start, start + width].map(|place| place.min(ranked.last_place()));
                }
                Self::Within { slot, places, is_point, share: ranked.share(places, rows) }
            }
            _ => Self::Any,
        }
    }

    /// Whether statistics leave a row group to be read.
    pub fn admits(&self, zones: &[Zone]) -> bool {
        match self {
            Self::Any => true,
            Self::And(parts) => parts.iter().all(|part| part.admits(zones)),
            Self::Or(parts) => parts.iter().any(|part| part.admits(zones)),
            Self::Within { slot, places, .. } => {
                places[0].max(zones[*slot].places[0]) <= places[1].min(zones[*slot].places[1])
            }
            Self::IsNull { slot, .. } => zones[*slot].has_nulls,
        }
    }

    /// Of the rows, as if the columns had nothing to do with each other.
    pub fn share(&self) -> f64 {
        match self {
            Self::Any => 1.0,
            Self::And(parts) => parts.iter().map(Self::share).product(),
            Self::Or(parts) => parts.iter().map(Self::share).sum::<f64>().min(1.0),
            Self::Within { share, .. } | Self::IsNull { share, .. } => *share,
        }
    }

    /// The column whose own test lets the fewest rows through: its slot, that share, and whether it is for one value.
    pub fn sharpest(&self) -> Option<(usize, f64, bool)> {
        match self {
            Self::Any => None,
            Self::And(parts) => parts.iter().filter_map(Self::sharpest).min_by(|a, b| a.1.total_cmp(&b.1)),
            // A list of values prunes, but its rows are picked out only once all their columns are read.
            Self::Or(_) => None,
            Self::Within { slot, is_point, share, .. } => Some((*slot, *share, *is_point)),
            Self::IsNull { slot, share } => Some((*slot, *share, false)),
        }
    }
}

/// Each bound has the place of its value, if that is known.
fn places(ranked: &Ranked, [low, high]: [Bound<Option<u32>>; 2], is_point: bool) -> [u32; 2] {
    let last = ranked.last_place();
    let end = |bound, open: u32, inward: i32| match bound {
        Bound::Unbounded => Some(open),
        Bound::Included(place) => place,
        Bound::Excluded(place) => {
            place.map(|place: u32| if place % 2 == 1 { place.saturating_add_signed(inward) } else { place })
        }
    };
    let typical = if is_point { 0 } else { last / TYPICAL_RANGE };
    match (end(low, 0, 1), end(high, last, -1)) {
        (Some(low), Some(high)) => [low, high],
        (Some(low), None) => [low, low + typical],
        (None, Some(high)) => [high.saturating_sub(typical), high],
        (None, None) => [(last / 2) | 1, ((last / 2) | 1) + typical],
    }
    .map(|place| place.min(last))
}
