//! Converts the sources that are new: it infers one schema for them all, and then records and writes them in batches.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Protection;
use lakepress_core::text;
use lakepress_ingest::settings::Conversion;
use lakepress_ingest::{InferredSchema, Key, Observations};

use super::batch_settings::BatchSettings;
use super::converter::{Converter, Stop};
use super::output::OutputFormat;
use super::read::{self, ReadResult, Types};
use super::sources::Listed;
use super::{converted, partitioning, paths, protection, summary, write};
use crate::model::batches;
use crate::model::summary::Counts;
use crate::table::plain::ledger::{Ledger, Recorded};
use crate::table::plain::state_chooser::StateChooser;

impl Converter<'_> {
    /// Converts the files, and records the aliases with the first batch. `earlier` is the table's schema, and
    /// `existing` has the partitions of DEST.
    pub async fn convert_new(
        &mut self,
        files: &[Listed],
        aliases: Vec<Recorded>,
        conversion: &Conversion,
        earlier: Option<InferredSchema>,
        existing: &HashSet<String>,
    ) -> Result<Stop> {
        let named = self.named.clone();
        let session = &named.session;
        let settings = &named.settings;
        if files.is_empty() {
            let Some(inferred) = earlier else { return Ok(None) };
            return self.record_aliases(aliases, conversion, &inferred).await;
        }
        let batches =
            batches::up_to(files, named.reader.resources.limits(settings).bytes, usize::MAX, Listed::memory_size);
        let kept = if settings.dry_run { 0 } else { batches[0].len() };
        let mut result = read::read(&named, conversion, files, kept, Types::Inferred(earlier.clone())).await?;
        result.notices.drain(..).for_each(|notice| session.notice(notice));
        let has_rows = !(result.kept.buffers.is_empty() && result.counted.buffers.is_empty());
        if !has_rows && earlier.is_none() && result.seen.rejected == 0 {
            session.notice("the sources hold no rows, so nothing is written".into());
            return Ok(None);
        }
        if !has_rows && earlier.is_none() {
            return Err(Error::failed("no source has one good row; run without --rejects to see the first fault"));
        }
        let output = self.output_format(&result, &conversion.scheme).await?;
        let planned = summary::planned(&output, [&result.kept, &result.counted], batches.len());
        if !conversion.allows_small_partitions {
            let sizes = Vec::from_iter(
                planned
                    .iter()
                    .filter(|(key, _)| !existing.contains(&key.path))
                    .map(|(key, counts)| (&*key.path, counts.bytes_out)),
            );
            partitioning::check(&conversion.scheme, &result.inferred.schema, &sizes, settings.layout.target_size)?;
        }
        summary::warn_of_changes(session, &result, earlier.as_ref());
        if settings.dry_run {
            self.report_dry_run(planned, files, &result, batches.len());
            return Ok(None);
        }
        let protection = protection::of_outputs(batches[0], &result.protections, &self.top.location)?;
        paths::protect_destination(&self.top.location, &conversion.scheme, &protection)?;
        if let Some(stop) = self.choose_state_folder(&output).await? {
            return Ok(Some(stop));
        }
        self.write_batches(&batches, result, aliases, conversion, &output).await
    }

    /// Handles a run with no new rows. It describes the table, and records any aliases as a batch with no sources.
    async fn record_aliases(
        &mut self,
        aliases: Vec<Recorded>,
        conversion: &Conversion,
        inferred: &InferredSchema,
    ) -> Result<Stop> {
        let output = OutputFormat::new(&self.named, inferred, &conversion.scheme)?;
        self.summary.describe(inferred, &output, &conversion.scheme);
        if aliases.is_empty() || self.named.settings.dry_run {
            return Ok(None);
        }
        if let Some(stop) = self.begin_batch(Vec::new(), aliases, 0, conversion, inferred).await? {
            return Ok(Some(stop));
        }
        self.ledger.finish().await?;
        Ok(None)
    }

    fn report_dry_run(
        &mut self,
        planned: BTreeMap<Key, Counts>,
        files: &[Listed],
        result: &ReadResult,
        batches: usize,
    ) {
        // The estimate covers a batch's spill files, their ranges if it is sorted, and its outputs.
        let memory_size: u64 = result.counted.buffers.iter().map(|buffer| buffer.memory_size).sum();
        let needed = 2 * memory_size / batches as u64;
        let spill_bytes = if needed > self.named.reader.resources.buffer_bytes { needed } else { 0 };
        self.summary.add_planned(planned, files, result.seen.rejected, spill_bytes);
    }

    /// Records and writes each batch in turn, until one is left unfinished. `first` has the rows of the first batch.
    async fn write_batches(
        &mut self,
        batches: &[&[Listed]],
        first: ReadResult,
        mut aliases: Vec<Recorded>,
        conversion: &Conversion,
        output: &Arc<OutputFormat>,
    ) -> Result<Stop> {
        let named = self.named.clone();
        let session = &named.session;
        let settings = &named.settings;
        let inferred = first.inferred.clone();
        let mut first = Some(first);
        for (index, batch) in batches.iter().enumerate() {
            let rest = || batches[index..].concat();
            let ReadResult { mut seen, kept, protections, .. } = match first.take() {
                Some(result) => result,
                None if settings.max_duration.is_some_and(|limit| session.deadline.started.elapsed() > limit) => {
                    self.summary.defer(&rest(), "--max-duration");
                    break;
                }
                None => read::read(&named, conversion, batch, batch.len(), Types::Fixed(inferred.clone())).await?,
            };
            let sources: Vec<_> = (0..)
                .zip(*batch)
                .map(|(index, file)| file.as_recorded(seen.contents.remove(&index).unwrap_or_default()))
                .collect();
            let protection = protection::of_outputs(batch, &protections, &self.top.location)?;
            if let Some(stop) = self.take_lease().await? {
                return Ok(Some(stop));
            }
            if let Some(warning) = converted::copies_among(self.converted(), &sources) {
                session.warn(warning);
            }
            // This comes before the batch is recorded, since no later run would report the bad rows again.
            let rejected = self.save_rejects(seen, conversion, &protection).await?;
            let aliases = std::mem::take(&mut aliases);
            if let Some(stop) = self.begin_batch(sources, aliases, kept.rows(), conversion, &inferred).await? {
                return Ok(Some(stop));
            }
            self.summary.add_read(batch, rejected);
            self.write(output, kept, &protection).await?;
            if !self.ledger.is_finished {
                self.summary.leave_unfinished(&rest());
                break;
            }
        }
        Ok(None)
    }

    /// Appends a batch's bad rows to the `--rejects` file, in the order of the sources, and returns their number.
    async fn save_rejects(
        &self,
        mut seen: Observations,
        conversion: &Conversion,
        protection: &Protection,
    ) -> Result<u64> {
        seen.rejects.sort_by_key(|(position, ..)| *position);
        let rejected = seen.rejects.iter().map(|(.., count)| count).sum();
        if rejected > 0
            && let Some(path) = &conversion.rejects
        {
            paths::append_rejects(path, protection, seen.rejects.into_iter().map(|(_, lines, _)| lines).collect())
                .await?;
            self.named.session.warn(format!("{} set aside in {}", text::counted(rejected, "bad row"), path.display()));
        }
        Ok(rejected)
    }

    /// Chooses where a new table's state goes, which depends on its columns, and loads the ledger from there.
    async fn choose_state_folder(&mut self, output: &OutputFormat) -> Result<Stop> {
        let session = &self.named.session;
        let place = &self.top.location;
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

    /// Records a batch in the ledger. It stops the conversion if another run has converted since this one began.
    async fn begin_batch(
        &mut self,
        sources: Vec<Recorded>,
        aliases: Vec<Recorded>,
        rows: u64,
        conversion: &Conversion,
        inferred: &InferredSchema,
    ) -> Result<Stop> {
        if let Some(stop) = self.take_lease().await? {
            return Ok(Some(stop));
        }
        let conflict = Some(write::busy("a run that has converted since this one began"));
        if self.is_afresh && !paths::partitions(&self.named, &self.top.location).await?.is_empty() {
            return Ok(conflict);
        }
        let names = conversion.schema.iter().map(|(name, _)| name.clone()).collect();
        let recorded = BatchSettings {
            scheme: conversion.scheme.clone(),
            saved: conversion.saved.clone(),
            names,
            plan: inferred.clone(),
        };
        let recorded = serde_json::to_value(recorded).map_err(|cause| Error::failed(cause.to_string()))?;
        let is_afresh = std::mem::take(&mut self.is_afresh);
        match self.ledger.begin(sources, aliases, rows, recorded, is_afresh).await {
            Err(error) if error.is(Kind::Exists) => Ok(conflict),
            begun => begun.map(|()| None),
        }
    }
}
