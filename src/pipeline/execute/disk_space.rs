//! Keeps a run from filling the disk of a table. The old files stay there too, as kept originals or for a log's old versions.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::Space;
use lakepress_core::text;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::pipeline::plan::types::{Route, Unit};
use crate::runtime::context::Context;

/// The bytes that the groups under way may still write, on whatever disk.
#[derive(Default)]
pub struct Claims {
    bytes: Mutex<u64>,
    released: Notify,
}

pub struct Claim<'a> {
    claims: &'a Claims,
    bytes: u64,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        *self.claims.bytes.lock() -= self.bytes;
        self.claims.released.notify_waiters();
    }
}

/// The folder that the new files go to, if it is on a disk.
fn folder_of(context: &Context, route: &Route) -> Option<PathBuf> {
    let place = context.log.as_ref().map_or(&route.target.place, |log| &log.table.snapshot().root);
    place.store.local_path(&place.folder)
}

fn device_of(folder: &Path) -> Option<u64> {
    folder.ancestors().find_map(|folder| Some(std::fs::metadata(folder).ok()?.dev()))
}

/// For so many bytes of new files, which are only predicted, and for the journal of so many inputs.
fn room_for(bytes: u64, inputs: u64) -> u64 {
    bytes + bytes / 10 + 256 * inputs + (32 << 10)
}

fn old_files_stay(context: &Context) -> bool {
    !context.settings.keep.is_zero() || context.destination.is_some() || context.log.is_some()
}

/// What a need for spill space takes of the disk of `folder`.
fn spill_in(context: &Context, folder: &Path, spill: u64) -> u64 {
    if spill > 0 && device_of(folder) == device_of(&context.resources.spill_dir) { spill } else { 0 }
}

fn advice(context: &Context, spill: u64) -> String {
    let advice = match context.destination.is_none() && !context.settings.keep.is_zero() {
        true => {
            "Kept originals take their space until a run or `clean` drops them: use --keep 0, or run `lakepress clean --keep 0` between runs"
        }
        false => "Free some space there, or lower --max-group-size",
    };
    match spill {
        0 => advice.to_owned(),
        _ => format!("{advice}. Spill files take {} of it: name a --spill-dir on another disk", text::bytes(spill)),
    }
}

/// Waits until the table's disk has room for a group, and fails if no other group's end will make any.
pub async fn claim<'a>(
    context: &'a Context,
    route: &Route,
    bytes_out: u64,
    inputs: usize,
    spill: u64,
) -> Result<Option<Claim<'a>>> {
    let Some(folder) = folder_of(context, route) else { return Ok(None) };
    let spill = spill_in(context, &folder, spill);
    let bytes = room_for(bytes_out, inputs as u64) + spill;
    let claims = &*context.session.disk_claims;
    loop {
        let released = claims.released.notified();
        {
            let mut claimed = claims.bytes.lock();
            let Some(space) = Space::at(&folder) else { return Ok(None) };
            if *claimed + bytes <= space.usable() {
                *claimed += bytes;
                return Ok(Some(Claim { claims, bytes }));
            }
            if *claimed == 0 {
                let [free, reserve, bytes] = [space.free, space.reserve, bytes].map(text::bytes);
                return Err(Error::new(
                    Kind::NoSpace,
                    format!(
                        "stopped before filling the disk: it has {free} free, of which {reserve} are never used, and the next files need {bytes}. {}",
                        advice(context, spill)
                    ),
                ));
            }
        }
        released.await;
    }
}

/// What a plan needs on each disk.
#[derive(Default)]
pub struct Needs<'a>(BTreeMap<u64, Need<'a>>);

struct Need<'a> {
    context: &'a Context,
    folder: PathBuf,
    /// What the disk holds more once the work is done.
    growth: u64,
    /// What it must have free at the start.
    peak: u64,
    /// The part of that for spill files.
    spill: u64,
}

impl<'a> Needs<'a> {
    pub fn add(&mut self, context: &'a Context, route: &Route, units: &[Unit], spill: u64) {
        let Some((device, folder)) = folder_of(context, route).and_then(|folder| Some((device_of(&folder)?, folder)))
        else {
            return;
        };
        let spill = spill_in(context, &folder, spill);
        let need = self.0.entry(device).or_insert(Need { context, folder, growth: 0, peak: 0, spill: 0 });
        need.spill = need.spill.max(spill);
        for Unit { counts, is_copy, .. } in units {
            let bytes = if *is_copy { counts.bytes_in } else { counts.bytes_out };
            need.peak = need.peak.max(need.growth + room_for(bytes, counts.files_in) + spill);
            let freed = if old_files_stay(context) { 0 } else { counts.bytes_in };
            need.growth += (bytes + 256 * counts.files_in + (16 << 10)).saturating_sub(freed);
        }
    }

    /// Each disk that has too little, with a table's context and a notice.
    pub fn shortfalls(&self) -> Vec<(&'a Context, String)> {
        let shortfall = |need: &Need<'a>| {
            let usable = Space::at(&need.folder)?.usable();
            let [needed, free] = [need.peak, usable].map(text::bytes);
            let folder = need.folder.display();
            let notice = format!(
                "the new files will not fit beside the old: they need about {needed} of free space on the disk of {folder}, which has {free} to spare, so a run stops early. {}",
                advice(need.context, need.spill)
            );
            (need.peak > usable).then_some((need.context, notice))
        };
        self.0.values().filter_map(shortfall).collect()
    }
}
