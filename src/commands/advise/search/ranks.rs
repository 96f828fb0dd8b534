//! Reduces each value of a sampled column to its *position*: an odd number for a value that is in the sample, and an
//! even number for the gap between two such values. A *point* is a sampled row.

use lakepress_core::value::Value;
use lakepress_rewrite::sort::kd::Axis;

pub struct Ranked {
    /// The rank of each point. Nulls have the rank after the last value's.
    pub axis: Axis,
    distinct: Vec<Value>,
    /// The number of points below each rank.
    below: Vec<u32>,
    /// The number of values that the sample holds exactly once, and exactly twice.
    rare: [f64; 2],
}

/// The statistics of a column chunk or a page. It holds no value if the first position is above the last.
#[derive(Clone, Copy)]
pub struct Zone {
    pub positions: [u32; 2],
    pub has_nulls: bool,
}

impl Ranked {
    pub fn new(values: Vec<Option<Value>>) -> Self {
        let key = |point: usize| (values[point].is_none(), &values[point]);
        let axis = Axis::new(values.len(), |a, b| key(a).cmp(&key(b)));
        let mut by_rank = vec![(None, 0); axis.ranks.iter().max().map_or(0, |last| *last as usize + 1)];
        for (value, &rank) in values.into_iter().zip(&axis.ranks) {
            by_rank[rank as usize] = (value, by_rank[rank as usize].1 + 1);
        }
        let counts = || by_rank.iter().filter(|entry| entry.0.is_some()).map(|entry| entry.1);
        let rare = [1, 2].map(|times| counts().filter(|count| *count == times).count() as f64);
        let mut below = vec![0];
        let mut sum = 0;
        for count in counts() {
            sum += count;
            below.push(sum);
        }
        Self { axis, below, rare, distinct: by_rank.into_iter().filter_map(|entry| entry.0).collect() }
    }

    pub fn points(&self) -> usize {
        self.axis.ranks.len()
    }

    pub fn last_position(&self) -> u32 {
        2 * self.distinct.len() as u32
    }

    pub fn position(&self, value: &Value) -> u32 {
        self.distinct.binary_search(value).map_or_else(|gap| 2 * gap, |rank| 2 * rank + 1) as u32
    }

    /// Returns Chao's estimate of the number of distinct values that the sample missed, in a partition of `rows` rows.
    fn unseen(&self, rows: f64) -> f64 {
        let [once, twice] = self.rare;
        let points = self.points() as f64;
        (once * (once - 1.0) / (2.0 * (twice + 1.0))).min(once * (rows / points - 1.0)).max(0.0)
    }

    /// Estimates the number of distinct values that a zone spans, in a partition of `rows` rows.
    pub fn values_in(&self, zone: Zone, rows: f64) -> f64 {
        f64::from((zone.positions[1] + 2).saturating_sub(zone.positions[0]) / 2)
            * (1.0 + self.unseen(rows) / self.distinct.len().max(1) as f64)
    }

    /// Estimates the share of rows that lie between two positions, in a partition of `rows` rows.
    pub fn share(&self, [low, high]: [u32; 2], rows: f64) -> f64 {
        let count = self.below[high.div_ceil(2) as usize].saturating_sub(self.below[low as usize / 2]);
        let points = self.points() as f64;
        let is_beyond = high == 0 || low == self.last_position();
        match count {
            _ if low > high || is_beyond => 0.0,
            // A value that the sample holds once or never is as rare as all such values are.
            ..=1 if low == high => self.rare[0] / points / (self.rare[0] + self.unseen(rows)).max(1.0),
            _ => f64::from(count).max(0.5) / points,
        }
    }

    pub fn null_share(&self) -> f64 {
        1.0 - f64::from(self.below[self.distinct.len()]) / self.points() as f64
    }

    /// Returns the statistics of a page whose sampled rows are `points`. The bounds are widened a little for the rows
    /// that were not sampled.
    pub fn zone(&self, points: &[u32], rows_per_point: f64) -> Zone {
        let ranks = points.iter().map(|&point| self.axis.ranks[point as usize]);
        let null = self.distinct.len() as u32;
        let (min, max, has_nulls) = ranks.fold((u32::MAX, 0, false), |(min, max, has_nulls), rank| {
            (min.min(rank), if rank < null { max.max(rank) } else { max }, has_nulls | (rank == null))
        });
        if min >= null {
            return Zone { positions: [1, 0], has_nulls };
        }
        let margin = (f64::from(2 * (max - min)) * (1.0 - 1.0 / rows_per_point) / points.len() as f64).round() as u32;
        Zone {
            positions: [(2 * min + 1).saturating_sub(margin).max(1), (2 * max + 1 + margin).min(2 * null - 1)],
            has_nulls,
        }
    }
}

impl Zone {
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        let held = || [self.positions, other.positions].into_iter().filter(|[min, max]| min <= max);
        let positions = [
            held().map(|positions| positions[0]).min().unwrap_or(1),
            held().map(|positions| positions[1]).max().unwrap_or(0),
        ];
        Self { positions, has_nulls: self.has_nulls | other.has_nulls }
    }
}
