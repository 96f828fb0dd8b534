//! Keeps a scheduled run from rewriting a growing partition whole each time.
//!
//! One of our own undersized files is merged again only when that makes it [`GROWTH`] times larger, so a row is written
//! once more for each power of that. A partition that has gone quiet is finished: all its undersized files merge.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use lakepress_core::file::DataFile;
use lakepress_core::order::SortKey;

use super::Grouper;
use crate::model::run_id::CONVERT_SWAPS;

pub const GROWTH: u64 = 6;
const DAY: Duration = Duration::from_secs(86_400);
/// New files that have waited for a day show that runs are rare, and not that the writer has stopped.
const QUIET_WITH_NEW_FILES: Duration = Duration::from_secs(14 * 86_400);

/// The totals of the files of one swap.
#[derive(Default)]
struct Tier {
    rows: u64,
    bytes: u64,
    written: Timestamp,
    generation: u32,
}

/// The decision of the tiers about some undersized files.
pub(super) struct TierDecision {
    /// Our own earlier outputs that are not merged in this run.
    pub waiting: Vec<DataFile>,
    /// The least number of files that is worth a merge.
    pub min_files: usize,
    /// True if a later run would merge the files even if nothing more arrived.
    pub is_unfinished: bool,
}

/// Returns how often the largest tier was written beyond what its size explains. Each such time, the partition was
/// finished and then more files arrived.
fn early_finishes(tiers: &[&Tier]) -> u32 {
    let by_rows = |tier: &&&Tier| tier.rows;
    let (Some(smallest), Some(largest)) = (tiers.iter().min_by_key(by_rows), tiers.iter().max_by_key(by_rows)) else {
        return 0;
    };
    let merges = (largest.rows / smallest.rows.max(1)).max(1).ilog(GROWTH);
    largest.generation.saturating_sub(smallest.generation.max(1).saturating_add(merges))
}

/// Returns the time without writes after which the partition counts as quiet. A slow writer must not be taken for one
/// that has stopped, so the time is at least twice the shortest pause so far, and grows fourfold each time that the
/// partition was finished too early.
fn quiet_after(tiers: &[&Tier], has_new_work: bool) -> Duration {
    let mut writes = Vec::from_iter(tiers.iter().map(|tier| tier.written));
    writes.sort();
    let pause = writes.windows(2).map(|pair| pair[1].duration_since(pair[0]).unsigned_abs()).min();
    let least = if has_new_work { QUIET_WITH_NEW_FILES } else { DAY };
    least.max(2 * pause.unwrap_or_default()).max(DAY * 4_u32.pow(early_finishes(tiers).min(3)))
}

impl Grouper<'_> {
    /// Takes the files that must wait out of `due`. `idle` is the time since the partition's newest file was written.
    pub(super) fn hold_back_tiers(&self, due: &mut Vec<DataFile>, order: &[SortKey], idle: Duration) -> TierDecision {
        let min_files = self.settings.min_files;
        let swap_of = |file: &DataFile| {
            let tag = file.metadata.tag.as_ref()?;
            // What `convert` has written has only just arrived.
            let is_new = CONVERT_SWAPS.contains(&tag.swap) || self.rewrite_reason(file, order).is_some();
            (!is_new).then(|| (tag.run.clone(), tag.swap))
        };
        let mut tiers = BTreeMap::<_, Tier>::new();
        let mut new = Tier::default();
        let mut new_files = 0;
        for file in due.iter() {
            let tier = match swap_of(file) {
                Some(swap) => tiers.entry(swap).or_default(),
                None => {
                    new_files += 1;
                    &mut new
                }
            };
            tier.rows += file.metadata.rows;
            tier.bytes += file.entry.size;
            tier.generation = tier.generation.max(file.metadata.tag.as_ref().map_or(0, |tag| tag.generation));
            tier.written = tier.written.max(file.entry.modified);
        }
        let mut all = Vec::from_iter(tiers.values());
        if new_files > 0 {
            all.push(&new);
        }
        let min_files_when_quiet = if tiers.len() >= 2 { 2 } else { min_files };
        let fills_a_file = tiers.values().map(|tier| tier.bytes).sum::<u64>() >= self.settings.layout.target_size;
        if fills_a_file || idle >= quiet_after(&all, new_files >= min_files) {
            return TierDecision { waiting: Vec::new(), min_files: min_files_when_quiet, is_unfinished: false };
        }
        let is_unfinished = !tiers.is_empty() && self.gains(due, order, min_files_when_quiet);
        let mut tiers = Vec::from_iter(tiers);
        tiers.sort_by_key(|(_, tier)| tier.rows);
        let mut rows = new.rows;
        let mut merged = 0;
        for (index, (_, tier)) in tiers.iter().enumerate() {
            rows += tier.rows;
            if rows >= GROWTH * tier.rows {
                merged = index + 1;
            }
        }
        let larger: hashbrown::HashSet<_> = tiers.drain(merged..).map(|(swap, _)| swap).collect();
        let waiting = due.extract_if(.., |file| swap_of(file).is_some_and(|swap| larger.contains(&swap))).collect();
        TierDecision { waiting, min_files, is_unfinished }
    }
}
