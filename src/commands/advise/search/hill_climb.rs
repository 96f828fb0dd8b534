//! Goes from layout to better layout, one change at a time, until none gains much.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lakepress_core::error::Result;
use lakepress_core::order::{self, SortKey};
use rayon::prelude::*;

use super::cost::Model;
use super::{Candidate, Given, Trial, layout_model};

const ROW_GROUP_ROWS: [u64; 5] = [8192, 16_384, 32_768, 65_536, 131_072];
const PAGE_ROWS: [u64; 6] = [1024, 2048, 4096, 8192, 16_384, 32_768];
const MAX_KEYS: usize = 4;
const MAX_WEIGHT: u16 = 1024;
const MAX_STEPS: usize = 24;
/// A change must gain this much, or the simpler layout stays.
const GAIN: f64 = 0.985;
/// The table's own layout stays unless another costs less than this share of it. Else each run might rewrite it all.
const WORTH_A_REWRITE: f64 = 0.75;

/// Columns, each with its weight.
type Weighed = Vec<(usize, u32)>;

struct Search<'a> {
    model: &'a Model<'a>,
    keys: &'a [usize],
    given: &'a Given,
    trial: Trial<'a>,
    /// By the first key, which alone bears on compression much, and the rows of a row group.
    sizes: BTreeMap<(usize, u64), Vec<[f64; 2]>>,
    /// By a layout with no bloom filters: its cost, and the layout with those that pay.
    tried: BTreeMap<Candidate, (f64, Candidate)>,
}

pub fn best(model: &Model<'_>, keys: &[usize], given: &Given, trial: Trial<'_>) -> Result<Candidate> {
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
    // Larger pages are better for all that the workload does not show, so they win a tie.
    for page_rows in PAGE_ROWS.into_iter().filter(|_| given.page_rows.is_none()) {
        if page_rows > best.1.page_rows {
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
        if best.0
            >= WORTH_A_REWRITE
                * model.cost(&layout_model::simulate(model.table, &current, &search.sizes[&size_key(&current)]))
        {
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

    /// Of those that cost the same, the first. The list is not empty.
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
            let mut lake = layout_model::simulate(model.table, &layout, &sizes[&size_key(bare)]);
            let mut cost = model.cost(&lake);
            for &key in keys
                .iter()
                .filter(|key| given.blooms.is_none() && !given.kept_blooms.contains(key) && model.is_looked_up(**key))
            {
                layout_model::set_bloom(model.table, &mut lake, key, true);
                match model.cost(&lake) {
                    with_filter if with_filter < GAIN * GAIN * cost => {
                        (cost, _) = (with_filter, layout.blooms.insert(key))
                    }
                    _ => layout_model::set_bloom(model.table, &mut lake, key, false),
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

    /// The layout itself, and all that differ from it in one thing.
    fn changes(&self, layout: &Candidate) -> Vec<Candidate> {
        let now = &layout.order;
        let is_clustered = order::is_clustered(&layout.order);
        // In sixty-fourths, so that a weight can go down as well as up.
        let weighed: Vec<_> = now.iter().map(|key| (key.leaf, 64 * u32::from(key.weight.max(1)))).collect();
        let heaviest = weighed.iter().map(|key| key.1).max().unwrap_or(1);
        let mut sorts = vec![now.clone()];
        let mut clusters = Vec::new();
        for &key in self.keys.iter().filter(|&&key| now.len() < MAX_KEYS && now.iter().all(|own| own.leaf != key)) {
            if !is_clustered {
                sorts.extend([
                    [now, &[SortKey::ascending(key)][..]].concat(),
                    [&[SortKey::ascending(key)], &now[..]].concat(),
                ]);
            }
            clusters.extend([1, 4, 16].map(|lighter| [&weighed[..], &[(key, heaviest / lighter)]].concat()));
        }
        for at in (0..now.len()).filter(|_| now.len() > 1) {
            let changed = |change: &dyn Fn(&mut Weighed)| {
                let mut keys = weighed.clone();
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
        let clustered = |mut keys: Weighed| {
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
