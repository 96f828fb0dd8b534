//! Works out whether a plan's new files fit on their disks. The old files stay there too, as kept originals or for a log's old versions.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lakepress_core::spill::Space;
use lakepress_core::text;

use super::table_set::PlannedPartition;
use super::types::WorkItem;
use crate::config::Settings;
use crate::runtime::host::nearest_existing;
use crate::runtime::resources::Resources;
use crate::table::Partition;
use crate::table::set::TableSet;

/// The bytes that a journal takes for each input.
const JOURNAL_BYTES_PER_FILE: u64 = 256;

fn device_of(folder: &Path) -> Option<u64> {
    Some(std::fs::metadata(nearest_existing(folder)).ok()?.dev())
}

/// Returns the room for so many bytes of new files, which are only an estimate, and for the journal of so many inputs.
pub fn room_for(bytes: u64, inputs: u64) -> u64 {
    bytes + bytes / 10 + JOURNAL_BYTES_PER_FILE * inputs + (32 << 10)
}

/// Returns what a need for spill space takes of the disk of `folder`.
pub fn spill_in(folder: &Path, resources: &Resources, spill: u64) -> u64 {
    if spill > 0 && device_of(folder) == device_of(&resources.spill_dir) { spill } else { 0 }
}

pub fn keeps_originals(partition: &Partition, settings: &Settings) -> bool {
    partition.capabilities().deletes_inputs && !settings.keep.is_zero()
}

/// Says how to make room.
pub fn advice(keeps_originals: bool, spill: u64) -> String {
    let advice = if keeps_originals {
        "Kept originals take their space until a run or `clean` drops them: use --keep 0, or run `lakepress clean --keep 0` between runs"
    } else {
        "Free some space there, or lower --max-group-size"
    };
    match spill {
        0 => advice.to_owned(),
        _ => format!("{advice}. Spill files take {} of it: name a --spill-dir on another disk", text::bytes(spill)),
    }
}

/// What a plan needs on each disk, by the disk's device number.
#[derive(Default)]
pub struct DiskNeeds(BTreeMap<u64, Need>);

struct Need {
    folder: PathBuf,
    keeps_originals: bool,
    /// How much more the disk holds once the work is done.
    growth: u64,
    /// How much it must have free at the start.
    peak: u64,
    /// The part of that for spill files.
    spill: u64,
}

impl DiskNeeds {
    pub fn add(
        &mut self,
        set: &TableSet,
        PlannedPartition { partition, summary, .. }: &PlannedPartition,
        items: &[WorkItem],
    ) {
        let Some(folder) = &partition.output_folder else { return };
        let Some(device) = device_of(folder) else { return };
        let keeps_originals = keeps_originals(partition, &set.settings);
        let frees_inputs = partition.capabilities().deletes_inputs && !keeps_originals;
        let spill = spill_in(folder, &set.reader.resources, summary.spill_bytes);
        let need = self.0.entry(device).or_insert(Need {
            folder: folder.clone(),
            keeps_originals,
            growth: 0,
            peak: 0,
            spill: 0,
        });
        need.spill = need.spill.max(spill);
        for WorkItem { counts, is_copy, .. } in items {
            let bytes = if *is_copy { counts.bytes_in } else { counts.bytes_out };
            need.peak = need.peak.max(need.growth + room_for(bytes, counts.files_in) + spill);
            let freed = if frees_inputs { counts.bytes_in } else { 0 };
            need.growth += (bytes + JOURNAL_BYTES_PER_FILE * counts.files_in + (16 << 10)).saturating_sub(freed);
        }
    }

    /// Returns a notice for each disk that has too little.
    pub fn shortfalls(&self) -> Vec<String> {
        let shortfall = |need: &Need| {
            let usable = Space::at(&need.folder)?.usable();
            (need.peak > usable).then(|| format!(
                "the new files will not fit beside the old: they need about {} of free space on the disk of {}, which has {} to spare, so a run stops early. {}",
                text::bytes(need.peak),
                need.folder.display(),
                text::bytes(usable),
                advice(need.keeps_originals, need.spill)
            ))
        };
        self.0.values().filter_map(shortfall).collect()
    }
}
