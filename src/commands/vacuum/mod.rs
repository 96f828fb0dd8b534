//! `vacuum`: expires a table's old versions, and deletes the files that no version needs. A plain table is cleaned.

pub mod delete;
pub mod neighbours;

use lakepress_core::error::{Error, Kind, Result, until};
use lakepress_core::text;
use tokio_util::sync::CancellationToken;

use super::clean;
use crate::config::Settings;
use crate::config::filter::Filter;
use crate::config::vacuum::VacuumSettings;
use crate::model::maintenance::Report;
use crate::model::summary::{Status, Verdict};
use crate::model::upkeep::{Expired, Vacuum, Vacuumed};
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::history::HistoryInfo;
use crate::table::history::garbage::Garbage;
use crate::table::log_address::LogAddress;
use crate::table::matches;
use crate::table::open::{self, Histories};
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::inventory;
use crate::table::set::TableSet;
use neighbours::Neighbours;

/// Asks the user whether a table's vacuum may go ahead, given what it would do.
pub type Confirm<'a> = &'a dyn Fn(Report<Vacuum>) -> futures::future::LocalBoxFuture<'a, bool>;

pub struct Request<'a> {
    pub session: &'a Session,
    pub settings: &'a VacuumSettings,
    /// What this excludes is left alone, be it a table, a folder or a file.
    pub filter: &'a Filter,
    pub dry_run: bool,
    /// With none, nobody is asked.
    pub confirm: Option<Confirm<'a>>,
    /// No more files are deleted once this is cancelled.
    pub halt: &'a CancellationToken,
}

const DECLINED: &str = "nothing was changed, as you asked";

/// Says what a vacuum by the table's own retention would do, and writes nothing. A plain table has no such history.
pub async fn preview(set: &TableSet) -> Result<Option<Vacuumed>> {
    let Some(log) = &set.log else { return Ok(None) };
    let (history, state) = log.open_history(&set.session).await?;
    Ok(Some(Garbage::find(history, state, &VacuumSettings::default(), &set.settings.filter, false).await?.preview()))
}

impl Request<'_> {
    /// Vacuums what an address names. `selection` says which tables below a folder or in a namespace are meant.
    pub async fn run(&self, addresses: &Addresses, selection: Settings) -> Result<Report<Vacuum>> {
        self.settings.check()?;
        let mut report = Report::new(self.dry_run);
        match open::histories(self.session, addresses, selection).await? {
            Histories::One(log) => self.vacuum(&log, None, &mut report).await?,
            Histories::Many(logs, left_out) => {
                self.check_retentions(&logs).await?;
                for (url, Verdict { status, reason, .. }) in left_out {
                    match status {
                        Status::Skipped => report.push(url, Ok(Vacuum::Skipped { skipped: reason })),
                        _ => report.errors.push(format!("{url}: {reason}")),
                    }
                }
                self.vacuum_each(&logs, &mut report).await;
            }
            Histories::Folder(folder) => {
                let mut logs = open::histories_at(&folder, inventory::logs_below(&folder).await?);
                if !folder.settings.all_tables && !logs.is_empty() {
                    let tables = text::counted(logs.len(), "Delta table");
                    let url = folder.top.url();
                    self.session.warn(format!("{url} holds {tables}, which only --all-tables would vacuum"));
                    logs.clear();
                }
                self.check_retentions(&logs).await?;
                self.clean(&folder, &mut report).await?;
                self.vacuum_each(&logs, &mut report).await;
            }
        }
        Ok(report)
    }

    /// Refuses a retention that is too short for any of the tables, before one of them is touched.
    async fn check_retentions(&self, logs: &[LogAddress]) -> Result<()> {
        if self.settings.retain.is_none() || self.settings.force {
            return Ok(());
        }
        for log in logs {
            // A table that cannot be opened fails on its own, later.
            if let Ok((history, _)) = self.session.until_stopped(log.open_history(self.session)).await {
                let info = history.info();
                self.settings.check_retention(&info.url, info.retention, info.retention_property)?;
            }
        }
        Ok(())
    }

    async fn vacuum_each(&self, logs: &[LogAddress], report: &mut Report<Vacuum>) {
        let neighbours = self.halt.run_until_cancelled(Neighbours::of(logs)).await.unwrap_or_default();
        for log in logs {
            if let Err(error) = self.vacuum(log, Some(&neighbours), report).await {
                let is_interrupted = error.is(Kind::Interrupted);
                report.errors.push(if error.message.contains(&log.url()) {
                    error.message
                } else {
                    error.within(log.url()).message
                });
                if is_interrupted {
                    return;
                }
            }
        }
    }

    /// Vacuums one table with a log. An error means that it was not touched. Among `neighbours`, a table that
    /// must not be vacuumed is skipped.
    pub async fn vacuum(
        &self,
        log: &LogAddress,
        neighbours: Option<&Neighbours>,
        report: &mut Report<Vacuum>,
    ) -> Result<()> {
        let is_among_others = neighbours.is_some();
        let url = log.url();
        let (history, state) = match until(self.halt, log.open_history(self.session)).await {
            Err(error) if is_among_others => {
                let skipped = matches::reason_to_skip(log, &error).await.ok_or(error)?.reason;
                report.push(url, Ok(Vacuum::Skipped { skipped }));
                return Ok(());
            }
            opened => opened?,
        };
        if self.is_excluded(history.info()) {
            report.push(url, Ok(Vacuum::Skipped { skipped: "it matches --exclude".into() }));
            return Ok(());
        }
        neighbours.map_or(Ok(()), |neighbours| neighbours.check(log))?;
        let garbage =
            match until(self.halt, Garbage::find(history, state, self.settings, self.filter, !self.dry_run)).await {
                Err(error) if is_among_others && !error.is(Kind::Interrupted) && matches::is_dropped(log).await => {
                    report.push(url.clone(), Ok(Vacuum::Skipped { skipped: matches::dropped(&url).reason }));
                    return Ok(());
                }
                found => found?,
            };
        let mut vacuumed = garbage.preview();
        vacuumed.expiry.notices.iter().for_each(|notice| self.session.warn(notice.clone()));
        if !self.dry_run && !vacuumed.is_empty() {
            let mut planned = Report::new(true);
            planned.push(url.clone(), Ok(Vacuum::OfLog(vacuumed)));
            if !self.is_confirmed(planned).await {
                report.push(url, Ok(Vacuum::Skipped { skipped: DECLINED.into() }));
                return Ok(());
            }
            let result;
            (vacuumed, result) = delete::run(garbage, self.halt).await;
            report.errors.extend(result.err().map(|error| error.message));
        }
        report.push(url, Ok(Vacuum::OfLog(vacuumed)));
        Ok(())
    }

    /// Whether a glob matches the table's name, its folder, or whatever is in that.
    fn is_excluded(&self, HistoryInfo { name, root, .. }: &HistoryInfo) -> bool {
        let own_name = name.rsplit('.').next().unwrap_or(name);
        [name, own_name, &root.url(), &format!("{}/\u{1}", root.url())].iter().any(|text| self.filter.excludes(text))
    }

    async fn is_confirmed(&self, planned: Report<Vacuum>) -> bool {
        match self.confirm {
            Some(confirm) => confirm(planned).await,
            None => true,
        }
    }

    /// Does what `clean` does. `--retain` stands for its `--keep`, and needs `--force` where it cuts a promise short.
    async fn clean(&self, folder: &NamedFolder, report: &mut Report<Vacuum>) -> Result<()> {
        let VacuumSettings { retain, force, .. } = *self.settings;
        let must_check = retain.is_some() && !force;
        let must_ask = self.confirm.is_some() && !self.dry_run;
        if must_check || must_ask {
            let dry = folder.with_settings(Settings::without_rewrites(true));
            let dropped =
                |report: &Report<Expired>| report.tables.iter().map(|table| table.body.swaps_dropped).sum::<u64>();
            let planned = clean::clean(&dry, retain).await?;
            if must_check && dropped(&planned) > dropped(&clean::clean(&dry, None).await?) {
                return Err(Error::usage(format!(
                    "--retain {} is shorter than the time for which runs in {} keep their originals, which `undo` needs. If no run will be undone, add --force",
                    text::duration(retain.unwrap_or_default()),
                    folder.top.url()
                )));
            }
            if must_ask && dropped(&planned) > 0 && !self.is_confirmed(planned.map(Vacuum::OfFolder)).await {
                report.push(folder.top.url(), Ok(Vacuum::Skipped { skipped: DECLINED.into() }));
                return Ok(());
            }
        }
        let cleaned = clean::clean(folder, retain).await?.map(Vacuum::OfFolder);
        report.errors.extend(cleaned.errors);
        report.tables.extend(cleaned.tables);
        Ok(())
    }
}
