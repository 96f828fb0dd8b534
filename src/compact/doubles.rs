//! Finds out whether a partition holds rows twice, so that they are never merged.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use serde::de::IgnoredAny;

use super::context::Context;
use super::survey;
use crate::error::{Error, Kind, Result};
use crate::model::file::{DataFile, Entry, Original, Tag};
use crate::model::{names, run_id, text};
use crate::store::{Listing, Location, STATE_FOLDER, folders_of, ranged};
use crate::table::plain::history::{self, Past};
use crate::table::plain::journal::{COMMIT, Decision, END, INTENT, Journal, Purpose, SwapId};
use crate::table::plain::marker::{self, Markers};
use crate::table::plain::replay::{self, Cause, Doubt, Replay, Returned};
use crate::table::plain::{Partition, PlainTable};

const RECOVER: &str = "If a run with another --state was cut short, run `lakepress recover` with that --state; if the state is lost or the table has moved, see docs/safety.md";

/// Each text has the cause and the ways out.
#[derive(Default)]
pub struct Doubles {
    /// Merged files that have come back, and can be set aside.
    pub replays: Vec<Replay>,
    /// Of a merged file that has come back, and cannot.
    pub doubt: Option<String>,
    /// Of a swap that was begun and not finished.
    pub unsettled: Option<String>,
}

pub fn came_back(replay: &Replay) -> String {
    format!("{} has come back with the same bytes after run {} merged it", replay.file.file.name, replay.run)
}

fn spell_doubts(doubts: &[Doubt]) -> Option<String> {
    let (Doubt { name, run, cause }, others) = doubts.split_first()?;
    let others =
        if others.is_empty() { String::new() } else { format!(" (and {} like it)", text::count(others.len() as u64)) };
    const BY_ROWS: &str = "Compare its rows with the table's: delete it if they are all there, rename it if none is, and otherwise write the missing ones to a file of a new name before you delete it";
    let cause = match cause {
        Cause::OtherBytes { undos } => {
            let to_replace = match undos.as_deref() {
                Some([run]) => format!("move it out of the table, run `lakepress undo --run {run}`, and move it back"),
                Some([last, ..]) => format!(
                    "move it out of the table, run `lakepress undo --run {last}` and undo the runs before that down to {run}, and move it back"
                ),
                _ => "rename it, and take the old file's rows out of the merged files with your engine".to_owned(),
            };
            format!(
                "it has other bytes now, and the old file's rows are still in the merged files. If it repeats those rows, delete it. If its rows are new, rename it. If it replaces the old file, {to_replace}"
            )
        }
        Cause::Changed(holder) => format!("{holder}, which took its rows, has been changed since. {BY_ROWS}"),
        Cause::Missing(holder) => format!("{holder}, one of the files that took its rows, has gone since. {BY_ROWS}"),
        Cause::MergedElsewhere(other) => {
            format!("its rows may be in {other}, whose run has no journal here. {BY_ROWS}")
        }
        Cause::Excluded => {
            "its rows show twice, and --exclude keeps it from being set aside. Delete it, or run without that --exclude"
                .to_owned()
        }
    };
    Some(format!("{name}{others} has come back after run {run} merged a file of that name: {cause}"))
}

/// What the markers show of a swap that is not settled.
pub fn by_markers(partition: &Partition, markers: &Markers) -> Option<String> {
    let state = partition.table.state.url();
    let unknown = markers.unknown.first().map(|name| {
        format!("{name} marks a swap that was cut short, and {state} has no journal of it. Queries fail while it is there, since rows may show twice. {RECOVER}")
    });
    unknown.or(markers.open.first().map(|name| format!("{name} marks a swap that is open; run `lakepress recover`")))
}

/// Our outputs among a partition's files, and the swaps that its journal knows.
struct Evidence<'a> {
    partition: &'a Partition,
    listing: &'a Listing,
    outputs: Vec<(&'a str, &'a Tag)>,
    past: Vec<Past>,
}

/// `files` has the facts of at least those that are our outputs.
pub async fn find(context: &Context, partition: &Partition, listing: &Listing, files: &[&DataFile]) -> Result<Doubles> {
    let outputs = files.iter().filter_map(|file| Some((file.entry.name.as_str(), &**file.facts.tag.as_ref()?)));
    let mut evidence = Evidence { partition, listing, outputs: outputs.collect(), past: Vec::new() };
    // Only a partition with two data files can hold a row twice.
    let data_files = listing.entries().filter(|entry| names::role(&entry.name).may_be_data()).count();
    if data_files < 2 && !evidence.outputs.iter().any(|(_, tag)| evidence.state_elsewhere(tag).is_some()) {
        return Ok(Doubles::default());
    }
    if listing.entries().any(|entry| run_id::of_name(&entry.name).is_some()) {
        evidence.past = match history::of_partition(&partition.table, &partition.id).await {
            // A dry run needs only read access to the table.
            Err(error) if error.is(Kind::Denied) => Vec::new(),
            past => past?,
        };
    }
    let is_a_strangers_merge = |(name, tag): &&(&str, &Tag)| {
        tag.generation > 1 && !evidence.is_known(tag) && run_id::of_name(name) == Some(&tag.run)
    };
    let merged_elsewhere = evidence.outputs.iter().filter(is_a_strangers_merge).max_by_key(|(_, tag)| &tag.run);
    let Returned { mut replays, mut doubts } =
        replay::find(partition, listing, &evidence.past, merged_elsewhere.map(|(name, _)| *name)).await?;
    let path = partition.place.folder.strip_prefix(&context.session.top.folder).unwrap_or_default();
    let is_excluded =
        |replay: &mut Replay| context.settings.filter.excludes(&format!("{path}{}", replay.file.file.name));
    doubts.extend(replays.extract_if(.., is_excluded).map(|Replay { file, run, .. }| Doubt {
        name: file.file.name,
        run,
        cause: Cause::Excluded,
    }));

    let returned = replays.iter().map(|replay| &replay.file.file.name).chain(doubts.iter().map(|doubt| &doubt.name));
    let explained = returned.cloned().collect();
    let unsettled = match evidence.by_witnesses(&explained, &mut doubts).await?.or_else(|| evidence.beaten()) {
        None => evidence.uncommitted_elsewhere().await?,
        found => found,
    };
    Ok(Doubles {
        replays,
        doubt: spell_doubts(&doubts),
        unsettled: unsettled.map(|cause| format!("{cause}. {RECOVER}")),
    })
}

impl Evidence<'_> {
    fn id_of(&self, tag: &Tag) -> SwapId {
        SwapId { run: tag.run.clone(), partition: self.partition.id.clone(), number: tag.swap }
    }

    /// Whether the journal has the swap as committed and ended.
    fn is_known(&self, tag: &Tag) -> bool {
        self.past.iter().any(|past| past.id.run == tag.run && past.id.number == tag.swap)
    }

    /// Hive gives a free name to new rows, and those may even be the same bytes.
    fn may_be_reused(&self, tag: &Tag, witness: &Original) -> bool {
        names::is_hives(&witness.file.name) && self.is_known(tag) && !history::is_undone(&self.id_of(tag), &self.past)
    }

    /// The state of the swap that published a file, if that is not ours. Only a folder that could be one is looked into.
    fn state_elsewhere(&self, tag: &Tag) -> Option<Location> {
        let folder = tag.state.as_ref()?;
        let is_state = folders_of(folder).contains(&STATE_FOLDER) && !folders_of(folder).contains(&"..");
        Some(self.partition.place.at(folder))
            .filter(|state| is_state && state.url() != self.partition.table.state.url())
    }

    /// An output whose swap is open under another state, and not committed. No witness shows that once a writer has removed them all.
    async fn uncommitted_elsewhere(&self) -> Result<Option<String>> {
        let mut known: HashSet<_> = self.past.iter().map(|past| past.id.clone()).collect();
        for &(name, tag) in &self.outputs {
            let (Some(state), id) = (self.state_elsewhere(tag), self.id_of(tag)) else { continue };
            if run_id::of_name(name) != Some(&id.run) || !known.insert(id.clone()) {
                continue;
            }
            let journal = Journal::new(&PlainTable { state: state.clone(), ..self.partition.table.clone() }, &id);
            let is_open = async {
                let decision = journal.read::<Decision<IgnoredAny>>(COMMIT).await?.map(|record| record.body);
                Ok::<_, Error>(
                    !matches!(decision, Some(Decision::Proceed(_)))
                        && state.store.exists(&journal.key(INTENT)).await?
                        && !state.store.exists(&journal.key(END)).await?,
                )
            };
            // A state that we may not read is as good as lost.
            if is_open.await.or_else(|error| if error.is(Kind::Denied) { Ok(false) } else { Err(error) })? {
                return Ok(Some(format!("{name} is of a swap that is open in {}", state.url())));
            }
        }
        Ok(None)
    }

    /// The merges whose outputs are there, or were themselves consumed by such a merge.
    fn live_merges(&self) -> Vec<&Past> {
        let mut waiting = Vec::from_iter(self.past.iter().filter(|past| past.intent.body.purpose == Purpose::Compact));
        let (mut live, mut consumed) = (Vec::new(), HashSet::new());
        loop {
            let is_there = |output: &Original| {
                self.listing.file(&output.file.name).is_some() || consumed.contains(&output.file.name)
            };
            let more = Vec::from_iter(waiting.extract_if(.., |past| past.outputs.iter().any(is_there)));
            if more.is_empty() {
                return live;
            }
            consumed.extend(more.iter().flat_map(|past| &past.intent.body.inputs).map(|input| &input.file.name));
            live.extend(more);
        }
    }

    /// An output of a run with another state, which was published after one of ours had merged its inputs.
    fn beaten(&self) -> Option<String> {
        let strangers = self.outputs.iter().filter(|(_, tag)| !self.is_known(tag));
        let claims: HashMap<_, _> =
            strangers.flat_map(|(name, tag)| tag.witnesses.iter().map(move |witness| (witness, name))).collect();
        self.live_merges().into_iter().find_map(|past| {
            let (input, name) = past.intent.body.inputs.iter().find_map(|input| Some((input, claims.get(input)?)))?;
            Some(format!("{name} holds the rows of {}, which run {} has merged too", input.file.name, past.id.run))
        })
    }

    /// Evidence, from footers alone, of a swap that was begun and not finished. It holds even if the state is lost.
    /// It adds to `doubts` the witnesses' names that hold other bytes. The journal has accounted for those in `explained`.
    async fn by_witnesses(&self, explained: &HashSet<String>, doubts: &mut Vec<Doubt>) -> Result<Option<String>> {
        let (place, listing) = (&self.partition.place, self.listing);
        let restored = Vec::from_iter(listing.entries().filter(|entry| run_id::of_name(&entry.name).is_some()));
        let is_unexplained = |entry: &&Entry| !explained.contains(&entry.name);
        let mut claims = HashMap::new();
        for &(output, tag) in &self.outputs {
            for witness in tag.witnesses.iter().filter(|witness| !self.may_be_reused(tag, witness)) {
                if let Some((other, swap)) = claims.insert(witness, (output, (&tag.run, tag.swap))) {
                    if swap == (&tag.run, tag.swap) {
                        continue;
                    }
                    return Ok(Some(format!("{other} and {output} both hold the rows of {}", witness.file.name)));
                }
                let namesake = listing.file(&witness.file.name).filter(is_unexplained);
                // An `undo` may have brought the file back under a new name.
                let renamed = restored.iter().copied().filter(|entry| entry.size == witness.file.size);
                for entry in namesake.into_iter().chain(renamed.filter(is_unexplained)) {
                    if ranged::is_same(place, entry, witness).await? {
                        let (name, state) = (&entry.name, self.partition.table.state.url());
                        return Ok(Some(format!(
                            "{output} holds the rows of {name}, which is there too, so rows show twice. Either their swap was cut short, or one of them has come back since, and {state} has no journal that tells which. If {name} came back after the merge, delete it"
                        )));
                    }
                }
                if let Some(entry) = namesake.filter(|entry| !names::is_hives(&entry.name) && !self.is_known(tag)) {
                    let cause = Cause::OtherBytes { undos: None };
                    doubts.push(Doubt { name: entry.name.clone(), run: tag.run.clone(), cause });
                }
            }
        }
        Ok(None)
    }
}

/// Those of a partition's files whose names say that they are ours.
pub async fn read_outputs(context: &Arc<Context>, place: &Location, listing: &Listing) -> Result<Vec<DataFile>> {
    let ours = listing.files.iter().filter(|entry| run_id::of_name(&entry.name).is_some()).cloned().collect();
    let survey = survey::survey(context, place, &Listing { files: ours, ..Listing::default() }).await?;
    Ok([survey.files, survey.bystanders].concat())
}

/// As [`find`], with what the markers show, for a caller that has read no footers.
pub async fn of_outputs(context: &Arc<Context>, partition: &Partition, listing: &Listing) -> Result<Doubles> {
    let unsettled = by_markers(partition, &marker::find(partition, listing).await?);
    if unsettled.is_some() {
        return Ok(Doubles { unsettled, ..Doubles::default() });
    }
    let files = read_outputs(context, &partition.place, listing).await?;
    find(context, partition, listing, &Vec::from_iter(&files)).await
}
