//! Searches for a layout by hill climbing: it makes the best single change, until no change gains much.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lakepress_core::error::Result;
use lakepress_core::order::{self, SortKey};
use rayon::prelude::*;

use super::cost::CostModel;
use super::{Candidate, Constraints, Trial, layout_model};

const ROW_GROUP_ROWS: [u64; 5] = [8192, 16_384, 32_768, 65_536, 131_072];
const PAGE_ROWS: [u64; 6] = [1024, 2048, 4096, 8192, 16_384, 32_768];
const MAX_KEYS: usize = 4;
const MAX_WEIGHT: u16 = 1024;
const MAX_STEPS: usize = 24;
/// A change must bring the cost below this share of what it was, or the simpler layout stays.
const GAIN: f64 = 0.985;
/// The table's current layout stays unless another costs less than this share of it. Otherwise every run might rewrite
/// the whole table.
const WORTH_A_REWRITE: f64 = 0.75;

/// A list of clustering columns, each with its weight.
type WeightedKeys = Vec<(usize, u32)>;

struct Search<'a> {
    model: &'a CostModel<'a>,
    keys: &'a [usize],
    given: &'a Constraints,
    trial: Trial<'a>,
    /// The results of the trial rewrites. They are keyed by the first sort column, which alone has much effect on
    /// compression, and by the rows in a row group.
    sizes: BTreeMap<(usize, u64), Vec<[f64; 2]>>,
    /// Maps each layout that was tried, without its bloom filters, to its cost and to the same layout with the bloom
    /// filters that pay off.
    tried: BTreeMap<Candidate, (f64, Candidate)>,
}

pub fn best(model: &CostModel<'_>, keys: &[usize], given: &Constraints, trial: Trial<'_>) -> Result<Candidate> {
    let mut search = Search { model, keys, given, trial, sizes: BTreeMap::new(), tried: BTreeMap::new() };
    let row_group_rows = given.row_group_rows.unwrap_or(ROW_GROUP_ROWS[4]);
    let page_rows = given.page_rows.unwrap_or(PAGE_ROWS[2]);
    let sorted_on = |&key: &usize| Candidate {
        order: vec![SortKey::ascending(key)],
        row_group_rows,
        page_rows,
        blooms: Default::default(),
    };
    let mut best = search.cheapest(keys.iter().take(MAX_KEYS).map(sorted_on).collect())?;
    for _ in 0..MAX_STEPS {
        let next = search.cheapest(search.changes(&best.1))?;
        if next.0 >= GAIN * best.0 {
            break;
        }
        best = next;
    }
    // Larger pages are better for all the queries that the workload does not show, so they win a tie.
    if given.page_rows.is_none() {
        for page_rows in PAGE_ROWS {
            if page_rows <= best.1.page_rows {
                continue;
            }
            let larger = search.cheapest(vec![Candidate { page_rows, ..best.1.clone() }])?;
            if GAIN * larger.0 > best.0 {
                break;
            }
            best.1 = larger.1;
        }
    }
    if let Some(current) = &given.current {
        let blooms = given.blooms.as_ref().unwrap_or(&current.blooms).clone();
        let current = Candidate {
            row_group_rows: given.row_group_rows.unwrap_or(current.row_group_rows),
            page_rows: given.page_rows.unwrap_or(current.page_rows),
            blooms,
            ..current.clone()
        };
        search.measure(&current)?;
        let simulated = layout_model::simulate(model.table, &current, &search.sizes[&size_key(&current)]);
        if best.0 >= WORTH_A_REWRITE * model.cost(&simulated) {
            return Ok(current);
        }
    }
    Ok(best.1)
}

fn size_key(layout: &Candidate) -> (usize, u64) {
    (layout.order[0].leaf, layout.row_group_rows)
}

impl Search<'_> {
    fn measure(&mut self, layout: &Candidate) -> Result<()> {
        let (lead, rows) = size_key(layout);
        if !self.sizes.contains_key(&(lead, rows)) {
            self.sizes.insert((lead, rows), (self.trial)(&[SortKey::ascending(lead)], rows)?);
        }
        Ok(())
    }

    /// Returns the cheapest of `layouts`, with its cost. The first wins a tie. The list must not be empty.
    fn cheapest(&mut self, mut layouts: Vec<Candidate>) -> Result<(f64, Candidate)> {
        layouts.iter_mut().for_each(|layout| layout.blooms.clear());
        layouts.iter().try_for_each(|layout| self.measure(layout))?;
        let model = self.model;
        let keys = self.keys;
        let given = self.given;
        let sizes = &self.sizes;
        let tried = &self.tried;
        let try_one = |bare: &Candidate| {
            let mut layout =
                Candidate { blooms: given.blooms.as_ref().unwrap_or(&given.kept_blooms).clone(), ..bare.clone() };
            let mut partitions = layout_model::simulate(model.table, &layout, &sizes[&size_key(bare)]);
            let mut cost = model.cost(&partitions);
            for &key in keys
                .iter()
                .filter(|key| given.blooms.is_none() && !given.kept_blooms.contains(key) && model.is_looked_up(**key))
            {
                layout_model::set_bloom(model.table, &mut partitions, key, true);
                let with_filter = model.cost(&partitions);
                if with_filter < GAIN * GAIN * cost {
                    cost = with_filter;
                    layout.blooms.insert(key);
                } else {
                    layout_model::set_bloom(model.table, &mut partitions, key, false);
                }
            }
            (bare.clone(), (cost, layout))
        };
        let found: Vec<_> = layouts.par_iter().filter(|layout| !tried.contains_key(*layout)).map(try_one).collect();
        self.tried.extend(found);
        let costs = layouts.iter().map(|layout| &self.tried[layout]);
        Ok(costs
            .reduce(|best, next| if next.0 < best.0 { next } else { best })
            .unwrap_or(&self.tried[&layouts[0]])
            .clone())
    }

    /// Returns the layout itself, and all the layouts that differ from it in one thing.
    fn changes(&self, layout: &Candidate) -> Vec<Candidate> {
        let current = &layout.order;
        let is_clustered = order::is_clustered(&layout.order);
        // Weights are counted in sixty-fourths, so that one can go down as well as up.
        let weighted: Vec<_> = current.iter().map(|key| (key.leaf, 64 * u32::from(key.weight.max(1)))).collect();
        let heaviest = weighted.iter().map(|key| key.1).max().unwrap_or(1);
        let mut sorts = vec![current.clone()];
        let mut clusters = Vec::new();
        for &key in
            self.keys.iter().filter(|&&key| current.len() < MAX_KEYS && current.iter().all(|own| own.leaf != key))
        {
            if !is_clustered {
                sorts.extend([
                    [current, &[SortKey::ascending(key)][..]].concat(),
                    [&[SortKey::ascending(key)], &current[..]].concat(),
                ]);
            }
            clusters.extend([1, 4, 16].map(|lighter| [&weighted[..], &[(key, heaviest / lighter)]].concat()));
        }
        if current.len() > 1 {
            for at in 0..current.len() {
                let changed = |change: &dyn Fn(&mut WeightedKeys)| {
                    let mut keys = weighted.clone();
                    change(&mut keys);
                    keys
                };
                clusters.push(changed(&|keys| _ = keys.remove(at)));
                clusters.extend(
                    [1, 2]
                        .into_iter()
                        .flat_map(|bits| [changed(&|keys| keys[at].1 <<= bits), changed(&|keys| keys[at].1 >>= bits)]),
                );
            }
        }
        let clustered = |mut keys: WeightedKeys| {
            // Pages are narrowest in the heaviest key, so sorting them on it brings the most like values together.
            keys.sort_by_key(|&(leaf, weight)| (Reverse(weight), self.keys.iter().position(|key| *key == leaf)));
            let lightest = keys.iter().map(|key| key.1).min()?.max(1);
            let key = |&(leaf, weight): &(usize, u32)| {
                Some(SortKey {
                    weight: u16::try_from(weight / lightest).ok().filter(|weight| (1..=MAX_WEIGHT).contains(weight))?,
                    ..SortKey::ascending(leaf)
                })
            };
            keys.iter().map(key).collect::<Option<_>>().map(order::simplified)
        };
        let orders = sorts.into_iter().chain(clusters.into_iter().filter_map(clustered));
        let near = |all: &'static [u64], given: Option<u64>, own: u64| {
            all.iter().copied().filter(move |rows| given.is_none() && [2 * rows, rows / 2].contains(&own))
        };
        let row_groups = near(&ROW_GROUP_ROWS, self.given.row_group_rows, layout.row_group_rows);
        let pages = near(&PAGE_ROWS, self.given.page_rows, layout.page_rows);
        (orders.map(|order| Candidate { order, ..layout.clone() }))
            .chain(row_groups.map(|row_group_rows| Candidate { row_group_rows, ..layout.clone() }))
            .chain(pages.map(|page_rows| Candidate { page_rows, ..layout.clone() }))
            .collect()
    }
}
