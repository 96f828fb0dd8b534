//! The `convert` command writes the rows of the new sources under SRC into the plain table DEST, in batches.
//!
//! This file opens both, checks DEST, and lists the sources. `resume` then finishes any batch that an earlier run left
//! unfinished, `converted` finds the sources that are new, and `new_batches` converts them.
//! [`crate::table::plain::ledger`] gives the order of the writes.

mod active_writers;
mod batch_settings;
mod compare;
mod converted;
mod converter;
mod ddl;
mod fetch;
mod new_batches;
mod output;
mod partitioning;
mod paths;
mod protection;
mod read;
mod resume;
mod sources;
mod summary;
mod write;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use lakepress_ingest::settings::Conversion;

use crate::config::Settings;
use crate::model::summary::{Status, Summary};
use crate::pipeline::plan::priority::ByteBudget;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::ledger::Ledger;
use crate::table::plain::{expire, recovery};
use active_writers::ActiveWriters;
use batch_settings::BatchSettings;
use converted::Classified;
use converter::{Converter, Stop};
use sources::SourceList;
use summary::SummaryBuilder;

/// A run lists SRC at most this many times. It starts again whenever a source changes before a batch is recorded.
const MAX_LISTINGS: usize = 4;

/// The arguments of one conversion. SRC is `addresses.table`.
pub struct Request {
    pub addresses: Addresses,
    pub settings: Settings,
    pub conversion: Conversion,
}

/// Runs the conversion, and adds DEST to the summary. An error means that nothing was written.
pub async fn convert(session: &Session, request: &Request, summary: &mut Summary) -> Result<()> {
    let Request { addresses, settings, conversion } = request;
    session.allow_repeated_notices();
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
    let builder = SummaryBuilder::new(
        top.location.url(),
        only.as_ref().map_or_else(|| source.url(), |name| source.store.url(&source.key(name))),
        conversion,
    );
    let mut converter = Converter { named, conversion, top, ledger, is_afresh: false, lease: None, summary: builder };
    let outcome = converter.run(only.as_deref()).await;
    let Converter { named, top, lease, summary: mut builder, .. } = converter;
    if let Some(lease) = lease {
        lease.release().await;
        // If this fails, the next run drops the expired state.
        let _ = named.session.until_stopped(expire::run(&top.table, None, false)).await;
    }
    match outcome {
        Err(error) if builder.has_read_nothing() => return Err(error),
        Err(error) => builder.stop(write::verdict_for(&error)),
        Ok(Some(verdict)) => builder.stop(verdict),
        Ok(None) => {}
    }
    builder.add_to(summary);
    Ok(())
}

impl Converter<'_> {
    async fn run(&mut self, only: Option<&str>) -> Result<Stop> {
        let named = self.named.clone();
        let session = &named.session;
        let is_dry_run = named.settings.dry_run;
        if let Some(holder) = self.leases().holder().await? {
            return Ok(Some(write::busy(&holder.description)));
        }
        let recovered = recovery::run(session, &self.top.table, is_dry_run, false).await?;
        let blocked = recovery::announce(session, &self.top.table, &recovered, is_dry_run).into_values();
        if let Some(verdict) =
            blocked.filter(|verdict| verdict.status != Status::Busy).max_by_key(|verdict| verdict.status)
        {
            return Ok(Some(verdict));
        }
        let partitions = session.until_stopped(paths::partitions(&named, &self.top.location)).await?;
        self.is_afresh = partitions.is_empty();
        let earlier =
            if self.is_afresh { None } else { self.ledger.last.as_ref().map(BatchSettings::of).transpose()? };
        if let Some(stop) = self.check_destination(earlier.as_ref()).await? {
            return Ok(Some(stop));
        }
        let mut listings = Vec::new();
        loop {
            let listed = session.until_stopped(sources::list(&named, only)).await?;
            let writers = ActiveWriters::find(&named, &listed, &listings, earlier.is_none());
            match self.convert_listed(&listed, &writers, earlier.as_ref(), &partitions).await {
                Err(error)
                    if error.is_stale() && self.summary.has_read_nothing() && listings.len() + 1 < MAX_LISTINGS =>
                {
                    listings.push(listed)
                }
                Err(error) if error.is_stale() => {
                    return Err(Error::failed(format!("{error}; run again, with --min-age if a writer is at work")));
                }
                outcome => return outcome,
            }
        }
    }

    /// Checks that DEST is empty, or was converted with the same partitioning. `earlier` has its last batch's settings.
    async fn check_destination(&self, earlier: Option<&BatchSettings>) -> Result<Stop> {
        let session = &self.named.session;
        let url = self.top.location.url();
        match earlier {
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
            Some(BatchSettings { scheme, .. })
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
        Ok(None)
    }

    /// Finishes any unfinished batch, and then converts the listed files that are new. `partitions` has those of DEST.
    async fn convert_listed(
        &mut self,
        listed: &SourceList,
        writers: &ActiveWriters,
        earlier: Option<&BatchSettings>,
        partitions: &HashSet<String>,
    ) -> Result<Stop> {
        let named = self.named.clone();
        self.summary.reset_skipped(listed.skipped.clone());
        if !self.ledger.is_finished
            && let Some(recorded) = earlier
        {
            let stop = self.resume(recorded, listed).await?;
            if stop.is_some() || !(self.ledger.is_finished || named.settings.dry_run) {
                return Ok(stop);
            }
        }
        let Classified { mut new, aliases, known, skipped } =
            named.session.until_stopped(converted::classify(&named, listed, self.converted(), writers)).await?;
        self.summary.skip(skipped);
        self.summary.set_known(known);
        let mut budget = ByteBudget::new(named.settings.max_bytes);
        let mut within_budget = 0;
        while within_budget < new.len() && budget.try_spend(new[within_budget].entry.size) {
            within_budget += 1;
        }
        let later = new.split_off(within_budget);
        self.summary.defer(&later, "--max-bytes");
        let scheme = earlier.map_or(&self.conversion.scheme, |recorded| &recorded.scheme).clone();
        self.convert_new(
            &new,
            aliases,
            &Conversion { scheme, ..self.conversion.clone() },
            earlier.map(|recorded| recorded.plan.clone()),
            partitions,
        )
        .await
    }
}
