//! Collects the categories of a categorical column, which only its dictionary pages hold, in their order.
//!
//! Every output chunk of such a column starts its dictionary with all of them, used or not.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::text;
use rayon::prelude::*;

use super::dictionary::ChunkDictionary;
use crate::column::Column;
use crate::format::page;
use crate::format::page_reader::{Buffers, Levels, PageReader, take_string};
use crate::key_value::{self, Categorical};
use crate::read::input::Input;
use crate::read::options::{Failure, RewriteOptions};

/// The most bytes of unordered categories, which every row group repeats. Past this, they are written as any other
/// column's values are.
const MAX_UNORDERED_BYTES: usize = 1 << 20;
const MAX_ORDERED_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Categories {
    /// The categories in plain encoding, without lengths.
    entries: Vec<Vec<u8>>,
    codes: HashMap<Vec<u8>, u32>,
    bytes: usize,
    /// True if some page holds values that are in no dictionary.
    has_strays: bool,
}

/// One input's dictionaries, each as codes.
type Lists = Vec<Vec<u32>>;

/// Returns the categories of each categorical leaf. `inputs` are numbered as a failure should name them.
pub fn gather(
    options: &RewriteOptions<'_>,
    inputs: &[(usize, &Input)],
) -> Result<BTreeMap<usize, Categories>, Failure> {
    let kinds = key_value::categoricals(options.key_value_metadata, options.schema);
    let room = AtomicI64::new(options.page_limit as i64);
    let of_leaf = |(leaf, kind)| Ok(of_column(options, inputs, leaf, kind, &room)?.map(|found| (leaf, found)));
    options.pool.install(|| kinds.into_par_iter().filter_map(|pair| of_leaf(pair).transpose()).collect())
}

/// Collects the categories of one column. `room` is the memory that the categories of all columns may still take.
fn of_column(
    options: &RewriteOptions<'_>,
    inputs: &[(usize, &Input)],
    leaf: usize,
    kind: Categorical,
    room: &AtomicI64,
) -> Result<Option<Categories>, Failure> {
    let is_ordered = kind == Categorical::Ordered;
    let blame = |error: Error| error.within(format_args!("column \"{}\"", options.schema.leaves[leaf].name()));
    let mut all = Categories::default();
    let mut lists = BTreeMap::<Lists, Vec<usize>>::new();
    let mut buffers = Buffers::default();
    let mut faults = Vec::new();
    for &(index, input) in inputs {
        options.check_stop()?;
        let held = all.memory();
        let limit = if is_ordered { MAX_ORDERED_BYTES } else { MAX_UNORDERED_BYTES };
        let found = all.read(options, input, leaf, limit, &mut buffers);
        if room.fetch_sub(all.memory() - held, Relaxed) < all.memory() - held {
            return Err(Error::unsupported(
                "its columns have too many categories for this much memory; raise --memory",
            )
            .into());
        }
        match found {
            Ok(Some(found)) if is_ordered => lists.entry(found).or_default().push(index),
            Ok(None) if is_ordered => {
                let limit = text::bytes(MAX_ORDERED_BYTES as u64);
                return Err(blame(Error::unsupported(format!("its ordered categories come to over {limit}"))).into());
            }
            Ok(found) if found.is_none() || all.has_strays => {
                room.fetch_add(all.memory(), Relaxed);
                return Ok(None);
            }
            Ok(_) => {}
            Err(error) if matches!(error.kind, Kind::Corrupt | Kind::Unsupported) => faults.push((index, blame(error))),
            Err(error) => return Err(error.into()),
        }
    }
    if faults.is_empty() && is_ordered {
        match order(all.entries.len(), lists.keys().flatten()) {
            Some(mut order) => {
                // pandas sorts the categories that it infers, so lists that are all sorted say how any two compare.
                let entry = |code: &u32| &all.entries[*code as usize];
                if lists.keys().flatten().all(|list| list.is_sorted_by_key(entry)) {
                    order.sort_by_key(entry);
                }
                all.reorder(&order);
            }
            None => {
                let conflict =
                    blame(Error::unsupported("its ordered categories are in another order than in the other files"));
                faults.extend(
                    conflicting_inputs(all.entries.len(), lists).into_iter().map(|index| (index, conflict.clone())),
                );
            }
        }
    }
    if faults.is_empty() { Ok(Some(all).filter(|all| !all.entries.is_empty())) } else { Err(Failure::Inputs(faults)) }
}

/// Returns an order of `count` codes that agrees with every list, and otherwise keeps them as they came.
fn order<'a>(count: usize, lists: impl Iterator<Item = &'a Vec<u32>>) -> Option<Vec<u32>> {
    let mut later = vec![Vec::new(); count];
    let mut waits = vec![0usize; count];
    for pair in lists.flat_map(|list| list.windows(2)) {
        later[pair[0] as usize].push(pair[1]);
        waits[pair[1] as usize] += 1;
    }
    let mut ready: BinaryHeap<_> = (0..count as u32).filter(|&code| waits[code as usize] == 0).map(Reverse).collect();
    let mut order = Vec::with_capacity(count);
    while let Some(Reverse(code)) = ready.pop() {
        order.push(code);
        for &next in &later[code as usize] {
            waits[next as usize] -= 1;
            if waits[next as usize] == 0 {
                ready.push(Reverse(next));
            }
        }
    }
    (order.len() == count).then_some(order)
}

/// Returns the inputs that must go for the rest to agree. The most common lists stay.
fn conflicting_inputs(count: usize, lists: BTreeMap<Lists, Vec<usize>>) -> Vec<usize> {
    const MOST_TRIED: usize = 64;
    let mut lists = Vec::from_iter(lists);
    lists.sort_by_key(|(_, inputs)| (Reverse(inputs.len()), inputs[0]));
    let mut agreed = Vec::new();
    let mut conflicting = Vec::new();
    for (rank, (lists, inputs)) in lists.into_iter().enumerate() {
        if rank < MOST_TRIED && order(count, agreed.iter().chain(&lists)).is_some() {
            agreed.extend(lists);
        } else {
            conflicting.extend(inputs);
        }
    }
    conflicting
}

impl Categories {
    /// Returns the number of categories, unless some values are in no dictionary.
    pub fn count(&self) -> Option<usize> {
        (!self.has_strays).then_some(self.entries.len())
    }

    fn memory(&self) -> i64 {
        (2 * self.bytes + 100 * self.entries.len()) as i64
    }

    /// Adds an input's dictionaries, and returns them as codes. Returns `None` once all come to over `limit` bytes.
    fn read(
        &mut self,
        options: &RewriteOptions<'_>,
        input: &Input,
        index: usize,
        limit: usize,
        buffers: &mut Buffers,
    ) -> Result<Option<Lists>> {
        let mut lists = Lists::new();
        let mut levels = Levels::default();
        let Some(leaf) = input.stored_leaf(index) else { return Ok(Some(lists)) };
        for chunk in input.footer.row_groups.iter().map(|row_group| &row_group.chunks[index]) {
            let mut pages = PageReader::new(&*input.source, chunk, buffers, options.page_limit);
            let mut slots = 0;
            while slots < chunk.slots {
                let header = pages.next_header()?;
                if header.is_data() {
                    slots += header.slots as u64;
                    if !(self.has_strays || header.is_coded()) {
                        pages.body(&header, leaf, &mut levels)?;
                        self.has_strays = levels.present(leaf, header.slots) > 0;
                    }
                } else if header.kind == page::DICTIONARY {
                    let mut bytes = pages.body(&header, leaf, &mut levels)?;
                    let mut list = Vec::new();
                    for _ in 0..header.slots {
                        let entry = take_string(&mut bytes, leaf.physical.width());
                        list.push(self.code_of(entry.ok_or_else(|| Error::corrupt("a dictionary page is cut off"))?));
                        if self.bytes > limit {
                            return Ok(None);
                        }
                    }
                    if lists.last() != Some(&list) {
                        lists.push(list);
                    }
                }
            }
        }
        Ok(Some(lists))
    }

    fn code_of(&mut self, entry: &[u8]) -> u32 {
        *self.codes.entry_ref(entry).or_insert_with(|| {
            self.bytes += 4 + entry.len();
            self.entries.push(entry.to_vec());
            self.entries.len() as u32 - 1
        })
    }

    fn reorder(&mut self, order: &[u32]) {
        self.entries = order.iter().map(|&code| std::mem::take(&mut self.entries[code as usize])).collect();
        self.codes = self.entries.iter().cloned().zip(0..).collect();
    }

    /// Writes a chunk's dictionary page to `page`, and the chunk's codes in that page to `codes`. Returns the number of
    /// entries.
    pub fn recode(
        &self,
        column: &Column<'_>,
        dictionary: &ChunkDictionary,
        page: &mut Vec<u8>,
        codes: &mut Vec<u32>,
    ) -> usize {
        let mut put = |entry: &[u8]| {
            if column.leaf.physical.width().is_none() {
                page.extend_from_slice(&(entry.len() as u32).to_le_bytes());
            }
            page.extend_from_slice(entry);
        };
        self.entries.iter().for_each(|entry| put(entry));
        let mut count = self.entries.len();
        let code_in_page = |&cell: &u64| {
            let value = column.plain(cell);
            self.codes.get(&value).copied().unwrap_or_else(|| {
                put(&value);
                count += 1;
                count as u32 - 1
            })
        };
        let new_codes: Vec<_> = dictionary.entries.iter().map(code_in_page).collect();
        codes.clear();
        codes.extend(dictionary.codes.iter().map(|&code| new_codes[code as usize]));
        count
    }
}
