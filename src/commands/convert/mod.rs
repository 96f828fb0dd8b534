//! `convert`: the sources that are new, in batches, into a plain table. [`crate::table::plain::ledger`] has the order of writes.

mod active_writers;
mod compare;
mod converted;
mod ddl;
mod fetch;
mod output;
mod partitioning;
mod paths;
mod protection;
mod reading;
mod sources;
mod summary;
mod write;

use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Protection;
use lakepress_core::text;
use lakepress_ingest::settings::{Conversion, Saved, Scheme};
use lakepress_ingest::{InferredSchema, Partitioned};
use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::model::batches;
use crate::model::summary::{Status, Summary, Verdict};
use crate::pipeline::plan::priority::ByteBudget;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::lease::{Acquired, Lease, Leases};
use crate::table::plain::ledger::{Batch, Ledger, Recorded};
use crate::table::plain::states::StateChooser;
use crate::table::plain::{PlainPartition, expire, recovery};
use active_writers::Writers;
use converted::Sorted;
use output::OutputFormat;
use reading::{Reading, Types};
use sources::{Listed, SourceList};
use summary::Tally;
use write::Writer;

/// How often a run begins again because a source has changed under it.
const MAX_LISTINGS: usize = 4;

/// SRC is the places' table.
pub struct Request {
    pub addresses: Addresses,
    pub settings: Settings,
    pub conversion: Conversion,
}

/// What a batch's record holds, so that its sources give the same rows when they are read again.
#[derive(Serialize, Deserialize)]
struct Terms {
    scheme: Scheme,
    saved: Saved,
    /// Of the columns of files that have no header.
    names: Vec<String>,
    plan: InferredSchema,
}

impl Terms {
    fn of(batch: &Batch) -> Result<Self> {
        let damaged = |cause| {
            Error::failed(format!(
                "the record of batch {} is damaged ({cause}); restore it from a backup",
                batch.number
            ))
        };
        Self::deserialize(&batch.terms).map_err(damaged)
    }
}

struct Converter<'a> {
    named: NamedFolder,
    conversion: &'a Conversion,
    /// DEST.
    top: PlainPartition,
    ledger: Ledger,
    /// Whether DEST is empty, whatever the ledger says.
    is_afresh: bool,
    lease: Option<Lease>,
    tally: Tally,
}

/// Adds DEST to the summary. An error means that nothing was written.
pub async fn convert(session: &Session, request: &Request, summary: &mut Summary) -> Result<()> {
    let Request { addresses, settings, conversion } = request;
    let resources = Resources::of(settings, addresses.is_remote())?;
    let open = async {
        let (top, only) = paths::source(session, addresses).await?;
        let destination = addresses.open_destination(&session.request_counter).await?;
        let destination = destination.ok_or_else(|| Error::usage("name where the table goes"))?;
        paths::check_apart(&top, only.as_deref(), &destination, conversion.rejects.as_deref())?;
        let state = addresses.open_state(&session.request_counter).await?;
        let named = NamedFolder::new(session, top, state, settings.clone(), resources);
        named.find_states([&destination]).await?;
        let top = named.partition_of(&destination);
        Ok((named, only, Ledger::load(&top).await?, top))
    };
    let (named, only, ledger, top) = session.until_stopped(open).await?;
    named.reader.resources.notices.iter().for_each(|notice| session.notice(notice.clone()));
    let source = &named.top;
    let tally = Tally::new(
        top.place.url(),
        only.as_ref().map_or_else(|| source.url(), |name| source.store.url(&source.key(name))),
        conversion,
    );
    let mut converter = Converter { named, conversion, top, ledger, is_afresh: false, lease: None, tally };
    let outcome = converter.run(only.as_deref()).await;
    let Converter { named, top, lease, mut tally, .. } = converter;
    if let Some(lease) = lease {
        lease.release().await;
        // Whoever comes next drops what this fails to.
        let _ = named.session.until_stopped(expire::run(&top.table, None, false)).await;
    }
    match outcome {
        Err(error) if tally.is_blank() => return Err(error),
        Err(error) => tally.stop(write::verdict_for(&error)),
        Ok(verdict) => verdict.into_iter().for_each(|verdict| tally.stop(verdict)),
    }
    tally.add_to(summary);
    Ok(())
}

/// Why the work has stopped short, if that is not a partition's own affair.
type Stop = Option<Verdict>;

impl Converter<'_> {
    fn leases(&self) -> Leases {
        Leases::new(&self.top.table, &Ledger::lease_id(&self.top))
    }

    async fn run(&mut self, only: Option<&str>) -> Result<Stop> {
        let named = self.named.clone();
        let session = &named.session;
        let is_dry_run = named.settings.dry_run;
        let url = self.top.place.url();
        if let Some(holder) = self.leases().holder().await? {
            return Ok(Some(write::busy(&holder.description)));
        }
        let settled = recovery::run(session, &self.top.table, is_dry_run, false).await?;
        let blocked = recovery::announce(session, &self.top.table, &settled, is_dry_run).into_values();
        if let Some(verdict) =
            blocked.filter(|verdict| verdict.status != Status::Busy).max_by_key(|verdict| verdict.status)
        {
            return Ok(Some(verdict));
        }
        let partitions = session.until_stopped(paths::partitions(&named, &self.top.place)).await?;
        self.is_afresh = partitions.is_empty();
        let earlier = self.ledger.last.as_ref().filter(|_| !self.is_afresh).map(Terms::of).transpose()?;
        match &earlier {
            None if self.is_afresh && self.ledger.last.is_some() && self.ledger.is_finished => {
                session.notice(format!("{url} is empty, so every source is converted afresh"));
            }
            None if self.is_afresh => {}
            None if Ledger::load(&self.top).await?.last.is_some() => {
                return Ok(Some(write::busy("a run that started at the same time")));
            }
            None => {
                return Err(Error::usage(format!(
                    "{url} holds files, and {} has no record of converting them, so more could double rows; name an empty folder, or the --state that was used before",
                    self.top.table.state.url()
                )));
            }
            Some(Terms { scheme, .. })
                if scheme.flags().concat().to_lowercase() != self.conversion.scheme.flags().concat().to_lowercase() =>
            {
                let flags = Vec::from_iter(scheme.flags().iter().map(|word| text::shell_word(word))).join(" ");
                let flags = if flags.is_empty() { "no --partition-by and no --bucket-by" } else { &flags };
                return Err(Error::usage(format!(
                    "{url} was written with {flags}; give the same, or convert into a new folder"
                )));
            }
            Some(_) => {}
        }
        let mut listings = Vec::new();
        loop {
            let heap = session.until_stopped(sources::list(&named, only)).await?;
            let writers = Writers::find(&named, &heap, &listings, earlier.is_none());
            match self.convert_heap(&heap, &writers, earlier.as_ref(), &partitions).await {
                Err(error) if error.is_stale() && self.tally.is_blank() && listings.len() + 1 < MAX_LISTINGS => {
                    listings.push(heap)
                }
                Err(error) if error.is_stale() => {
                    return Err(Error::failed(format!("{error}; run again, with --min-age if a writer is at work")));
                }
                outcome => return outcome,
            }
        }
    }

    /// `partitions` has those that DEST has.
    async fn convert_heap(
        &mut self,
        heap: &SourceList,
        writers: &Writers,
        earlier: Option<&Terms>,
        partitions: &HashSet<String>,
    ) -> Result<Stop> {
        let named = self.named.clone();
        self.tally.skip_only(heap.skipped.clone());
        if let Some(terms) = earlier.filter(|_| !self.ledger.is_finished) {
            let stop = self.resume(terms, heap).await?;
            if stop.is_some() || !(self.ledger.is_finished || named.settings.dry_run) {
                return Ok(stop);
            }
        }
        let converted = if self.is_afresh { &[] } else { &self.ledger.converted[..] };
        let Sorted { mut new, aliases, known, skipped } =
            named.session.until_stopped(converted::sort_out(&named, heap, converted, writers)).await?;
        self.tally.skip(skipped);
        self.tally.know(known);
        let mut purse = ByteBudget::new(named.settings.max_bytes);
        let later = new.split_off(new.iter().take_while(|file| purse.try_spend(file.entry.size)).count());
        self.tally.put_off(&later, "--max-bytes");
        let scheme = earlier.map_or(&self.conversion.scheme, |terms| &terms.scheme).clone();
        self.convert_new(
            &new,
            aliases,
            &Conversion { scheme, ..self.conversion.clone() },
            earlier.map(|terms| terms.plan.clone()),
            partitions,
        )
        .await
    }

    async fn output(&mut self, reading: &Reading, scheme: &Scheme) -> Result<Arc<OutputFormat>> {
        let named = self.named.clone();
        let output = OutputFormat::new(&self.named, &reading.plan, scheme)?;
        let trial = OutputFormat::trial(&[&reading.kept, &reading.counted]);
        let output = Arc::new(tokio::task::spawn_blocking(move || output.tried_on(&named, trial)).await??);
        self.tally.describe(&reading.plan, &output, scheme);
        Ok(output)
    }

    /// `existing` has the partitions that DEST has.
    async fn convert_new(
        &mut self,
        files: &[Listed],
        mut aliases: Vec<Recorded>,
        conversion: &Conversion,
        earlier: Option<InferredSchema>,
        existing: &HashSet<String>,
    ) -> Result<Stop> {
        let named = self.named.clone();
        let session = &named.session;
        let settings = &named.settings;
        if files.is_empty() {
            let Some(plan) = earlier else { return Ok(None) };
            self.tally.describe(&plan, &OutputFormat::new(&named, &plan, &conversion.scheme)?, &conversion.scheme);
            if aliases.is_empty() || settings.dry_run {
                return Ok(None);
            }
            return match self.begin(Vec::new(), aliases, 0, (conversion, &plan)).await? {
                None => self.ledger.finish().await.map(|()| None),
                stop => Ok(stop),
            };
        }
        let batches = batches::up_to(files, named.reader.resources.limits(settings).bytes, usize::MAX, Listed::weight);
        let kept = if settings.dry_run { 0 } else { batches[0].len() };
        let mut reading = reading::read(&named, conversion, files, kept, Types::Inferred(earlier.clone())).await?;
        reading.notices.drain(..).for_each(|notice| session.notice(notice));
        let has_rows = !(reading.kept.buffers.is_empty() && reading.counted.buffers.is_empty());
        if !has_rows && earlier.is_none() && reading.seen.rejected == 0 {
            session.notice("the sources hold no rows, so nothing is written".into());
            return Ok(None);
        }
        if !has_rows && earlier.is_none() {
            return Err(Error::failed("no source has one good row; run without --rejects to see the first fault"));
        }
        let output = self.output(&reading, &conversion.scheme).await?;
        let planned = summary::planned(&output, [&reading.kept, &reading.counted], batches.len());
        if !conversion.allows_small_partitions {
            let shares = Vec::from_iter(
                planned
                    .iter()
                    .filter(|(key, _)| !existing.contains(&key.path))
                    .map(|(key, counts)| (&*key.path, counts.bytes_out)),
            );
            partitioning::check(&conversion.scheme, &reading.plan.schema, &shares, settings.layout.target_size)?;
        }
        summary::remark(session, &reading, earlier.as_ref());
        if settings.dry_run {
            // A batch's pieces, their ranges if it is sorted, and its outputs.
            let weight: u64 = reading.counted.buffers.iter().map(|pile| pile.weight).sum();
            let spill_bytes =
                Some(2 * weight / batches.len() as u64).filter(|bytes| *bytes > named.reader.resources.buffer_bytes);
            self.tally.plan(planned, files, reading.seen.rejected, spill_bytes.unwrap_or(0));
            return Ok(None);
        }
        paths::guard(
            &self.top.place,
            &conversion.scheme,
            &protection::of_outputs(batches[0], &reading.protections, &self.top.place)?,
        )?;
        if let Some(stop) = self.place_state(&output).await? {
            return Ok(Some(stop));
        }
        let plan = reading.plan.clone();
        let mut first = Some(reading);
        for (index, batch) in batches.iter().enumerate() {
            let rest = || batches[index..].concat();
            let Reading { mut seen, kept, protections, .. } = match first.take() {
                Some(reading) => reading,
                None if settings.max_duration.is_some_and(|limit| session.deadline.started.elapsed() > limit) => {
                    self.tally.put_off(&rest(), "--max-duration");
                    break;
                }
                None => reading::read(&named, conversion, batch, batch.len(), Types::Fixed(plan.clone())).await?,
            };
            let sources: Vec<_> = (0..)
                .zip(*batch)
                .map(|(index, file)| file.as_recorded(seen.contents.remove(&index).unwrap_or_default()))
                .collect();
            let protection = protection::of_outputs(batch, &protections, &self.top.place)?;
            if let Some(stop) = self.take_lease().await? {
                return Ok(Some(stop));
            }
            let converted = if self.is_afresh { &[] } else { &self.ledger.converted[..] };
            converted::copies_among(converted, &sources).into_iter().for_each(|notice| session.warn(notice));
            // Before the record, after which no run would come across them again.
            seen.rejects.sort_by_key(|(place, ..)| *place);
            let rejected = seen.rejects.iter().map(|(.., count)| count).sum();
            if let Some(path) = conversion.rejects.as_ref().filter(|_| rejected > 0) {
                paths::set_aside(path, &protection, seen.rejects.into_iter().map(|(_, lines, _)| lines).collect())
                    .await?;
                session.warn(format!("{} set aside in {}", text::counted(rejected, "bad row"), path.display()));
            }
            if let Some(stop) =
                self.begin(sources, std::mem::take(&mut aliases), kept.rows(), (conversion, &plan)).await?
            {
                return Ok(Some(stop));
            }
            self.tally.read(batch, rejected);
            self.write(&output, kept, &protection).await?;
            if !self.ledger.is_finished {
                self.tally.leave(&rest());
                break;
            }
        }
        Ok(None)
    }

    /// Where a new table's state goes depends on its columns.
    async fn place_state(&mut self, output: &OutputFormat) -> Result<Stop> {
        let session = &self.named.session;
        let place = &self.top.place;
        session
            .stop
            .run_until_cancelled(StateChooser::new(&self.named, false).choose_for(place, &output.shape.schema))
            .await;
        let top = self.named.partition_of(place);
        if top.table.state.folder == self.top.table.state.folder {
            return Ok(None);
        }
        self.ledger = Ledger::load(&top).await?;
        self.top = top;
        Ok(self.ledger.last.as_ref().map(|_| write::busy("a run that started at the same time")))
    }

    async fn take_lease(&mut self) -> Result<Stop> {
        if self.lease.is_none() {
            self.top.preflight().await?;
            self.top.table.state_folder().preflight().await?;
            match self.leases().acquire().await? {
                Acquired::Held(lease) => self.lease = Some(lease),
                Acquired::Busy(holder) => return Ok(Some(write::busy(&holder.description))),
            }
        }
        Ok(None)
    }

    async fn begin(
        &mut self,
        sources: Vec<Recorded>,
        aliases: Vec<Recorded>,
        rows: u64,
        (conversion, plan): (&Conversion, &InferredSchema),
    ) -> Result<Stop> {
        if let Some(stop) = self.take_lease().await? {
            return Ok(Some(stop));
        }
        let beaten = Some(write::busy("a run that has converted since this one began"));
        if self.is_afresh && !paths::partitions(&self.named, &self.top.place).await?.is_empty() {
            return Ok(beaten);
        }
        let names = conversion.schema.iter().map(|(name, _)| name.clone()).collect();
        let terms =
            Terms { scheme: conversion.scheme.clone(), saved: conversion.saved.clone(), names, plan: plan.clone() };
        let terms = serde_json::to_value(terms).map_err(|cause| Error::failed(cause.to_string()))?;
        match self.ledger.begin(sources, aliases, (rows, terms), std::mem::take(&mut self.is_afresh)).await {
            Err(error) if error.is(Kind::Exists) => Ok(beaten),
            begun => begun.map(|()| None),
        }
    }

    /// The ledger's last batch is finished if all its partitions are.
    async fn write(
        &mut self,
        output: &Arc<OutputFormat>,
        partitioned: Partitioned,
        protection: &Protection,
    ) -> Result<()> {
        let Some(batch) = &self.ledger.last else { return Ok(()) };
        let uploads = &write::uploads(&self.named);
        let written =
            Writer { named: &self.named, output, top: &self.top, ledger: &self.ledger, batch, uploads, protection }
                .run(partitioned.buffers)
                .await;
        let is_whole =
            written.iter().all(|partition| matches!(partition.verdict.status, Status::Compacted | Status::Unchanged));
        self.tally.add(written);
        if is_whole { self.ledger.finish().await } else { Ok(()) }
    }

    /// Reads the last batch's sources again, just as they were read, for the partitions that lack their rows.
    async fn resume(&mut self, terms: &Terms, heap: &SourceList) -> Result<Stop> {
        let named = self.named.clone();
        let url = self.top.place.url();
        let Some(batch) = self.ledger.last.clone() else { return Ok(None) };
        let files = named.session.until_stopped(converted::find_again(&named, heap, &batch.sources, &url)).await?;
        let verb = if named.settings.dry_run { "will be" } else { "are" };
        named.session.notice(format!(
            "run {} left {url} short of the rows of {}, which {verb} written first",
            batch.run,
            text::counted(files.len(), "file")
        ));
        if named.settings.dry_run {
            return Ok(None);
        }
        if let Some(stop) = self.take_lease().await? {
            return Ok(Some(stop));
        }
        let schema = terms.names.iter().map(|name| (name.clone(), arrow_schema::DataType::Null)).collect();
        // Its bad rows were set aside before it was recorded.
        let rejects = Some(Default::default());
        let conversion = Conversion {
            scheme: terms.scheme.clone(),
            saved: terms.saved.clone(),
            schema,
            rejects,
            ..Conversion::default()
        };
        let read = async |conversion: &Conversion| {
            reading::read(&named, conversion, &files, files.len(), Types::Fixed(terms.plan.clone())).await
        };
        let reading = match read(&conversion).await {
            // The release that began the batch has guessed where this one asks, so the answer is among today's flags.
            Err(error) if error.is(Kind::Usage) => {
                read(&Conversion { saved: self.conversion.saved.clone(), ..conversion }).await
            }
            reading => reading,
        }?;
        let with_rows = batch.sources.iter().filter(|source| !source.is_empty).count();
        if files.len() == with_rows && reading.kept.rows() != batch.rows {
            return Err(Error::failed(format!(
                "the sources of run {} had {} rows then, and have {} now; finish it with the lakepress that began it, or delete {url} to convert afresh",
                batch.run,
                batch.rows,
                reading.kept.rows()
            )));
        }
        let output = self.output(&reading, &terms.scheme).await?;
        self.tally.resume(&files);
        let protection = protection::of_outputs(&files, &reading.protections, &self.top.place)?;
        self.write(&output, reading.kept, &protection).await?;
        if !self.ledger.is_finished {
            self.tally.leave(&files);
        }
        Ok(None)
    }
}
