//! Finds the upkeep that a table with a log lacks: what `vacuum` would delete, and what `compact` would do to its
//! metadata.

use std::time::Duration;

use lakepress_core::error::{Error, Kind};
use lakepress_core::text::{self, count, counted};

use super::{ReportOptions, Table, costs};
use crate::model::health::{Burden, CommandLine, Finding, FindingKind};
use crate::model::upkeep::{Amount, FileKind, Upkeep, UpkeepKind, Vacuumed};

/// Fewer expired versions, or dead files of metadata, cost next to nothing, and any table that is written to has some.
const MANY_EXPIRED: u64 = 100;
const MANY_KEPT: u64 = 200;
/// The first of these that is shorter than the table's own retention is suggested.
const SHORTER_RETENTIONS: [Duration; 2] = [Duration::from_secs(86_400), Duration::from_secs(3600)];
const WITH_ROWS: [FileKind; 3] = [FileKind::Data, FileKind::Delete, FileKind::ChangeData];

struct Findings<'a> {
    table: &'a Table,
    terms: &'a ReportOptions<'a>,
    found: Vec<Finding>,
}

/// Whether a vacuum is ruled out by the table or by the caller's rights, and not by damage.
pub fn is_refusal(error: &Error) -> bool {
    error.is(Kind::Usage) || error.is(Kind::Denied)
}

pub fn of(table: &Table, terms: &ReportOptions<'_>) -> Vec<Finding> {
    let mut findings = Findings { table, terms, found: Vec::new() };
    match &table.vacuum {
        Some(Ok(vacuumed)) => findings.add_garbage(vacuumed),
        Some(Err(error)) if !is_refusal(error) => {
            let message = format!("A vacuum would stop, so dead files and orphans are not counted: {error}.");
            findings.add(FindingKind::VacuumBlocked, message, None, None);
        }
        _ => {}
    }
    table.upkeep.iter().for_each(|upkeep| findings.add_upkeep(upkeep));
    findings.found
}

fn sum(vacuumed: &Vacuumed, is_counted: impl Fn(FileKind) -> bool) -> Amount {
    let mut sum = Amount::default();
    vacuumed.kinds.iter().filter(|(kind, _)| is_counted(**kind)).for_each(|(_, amount)| sum += *amount);
    sum
}

fn span(seconds: u64) -> String {
    text::duration(Duration::from_secs(seconds))
}

impl Findings<'_> {
    fn add(&mut self, kind: FindingKind, message: String, command: Option<CommandLine>, burden: Option<Burden>) {
        self.found.push(Finding { kind, table: self.table.url.clone(), message, command, burden });
    }

    fn command(&self, name: &str, flags: &[String]) -> CommandLine {
        CommandLine([&["lakepress".to_owned(), name.to_owned()], &self.table.target[..], flags].concat())
    }

    /// Adds a finding about files that only take up space, and that a vacuum with these flags is for.
    fn add_stored(&mut self, kind: FindingKind, message: String, amount: Amount, flags: Option<&[String]>) {
        let command = flags.map(|flags| self.command("vacuum", &[flags, self.terms.store_flags].concat()));
        let money_per_month = costs::storage_per_month(self.terms, amount.bytes);
        self.add(kind, message, command, Some(Burden { amount, money_per_month }));
    }

    /// No file is counted in two findings, so their bytes add up.
    fn add_garbage(&mut self, vacuumed: &Vacuumed) {
        let noun = vacuumed.version_noun;
        let retention = span(vacuumed.retain_seconds);
        let orphans = sum(vacuumed, |kind| kind == FileKind::Orphan);
        let with_rows = sum(vacuumed, |kind| WITH_ROWS.contains(&kind));
        let mut metadata = sum(vacuumed, |kind| kind != FileKind::Orphan && !WITH_ROWS.contains(&kind));

        let expired = vacuumed.expiry.versions_expired;
        // A log of many commits slows no reader, so kept versions are named only if they hold files.
        if vacuumed.expiry.versions_kept >= MANY_KEPT && vacuumed.held.files > 0 {
            self.add_kept_versions(vacuumed);
        }
        if expired >= MANY_EXPIRED {
            let all = counted(expired + vacuumed.expiry.versions_kept, noun);
            let files = counted(metadata.files, "file");
            let message = format!("{} of {all} are due to expire, with {files} of metadata.", count(expired));
            self.add_stored(FindingKind::TooManySnapshots, message, std::mem::take(&mut metadata), Some(&[]));
        }
        if with_rows.files > 0 || metadata.files >= MANY_EXPIRED {
            let parts = [(with_rows.files, "of data or deletes"), (metadata.files, "of metadata")];
            let parts = parts.iter().filter(|(files, _)| *files > 0);
            let parts = Vec::from_iter(parts.map(|(files, what)| format!("{} {what}", counted(*files, "file"))));
            let message = format!("No {noun} within the retention of {retention} needs {}.", parts.join(" and "));
            let mut dead = with_rows;
            dead += metadata;
            self.add_stored(FindingKind::DeadFiles, message, dead, Some(&[]));
        }
        if orphans.files > 0 {
            let message = format!(
                "No {noun} names {} in the table's folder, older than {}. A write that fails leaves such files.",
                counted(orphans.files, "file"),
                span(vacuumed.orphan_age_seconds)
            );
            self.add_stored(FindingKind::Orphans, message, orphans, Some(&[]));
        }
    }

    /// The command lacks `--force`, since only the user knows who needs the old versions.
    fn add_kept_versions(&mut self, vacuumed: &Vacuumed) {
        let mut message = format!(
            "The retention of {} keeps {}, with {} that the current one does not need.",
            span(vacuumed.retain_seconds),
            counted(vacuumed.expiry.versions_kept, vacuumed.version_noun),
            counted(vacuumed.held.files, "file")
        );
        let shorter = SHORTER_RETENTIONS.into_iter().find(|shorter| shorter.as_secs() < vacuumed.retain_seconds);
        if shorter.is_some() {
            message +=
                " A shorter one needs --force: add it only if no rollback, time travel or running query needs them.";
        }
        let flags = shorter.map(|shorter| vec!["--retain".to_owned(), text::duration(shorter)]);
        self.add_stored(FindingKind::TooManySnapshots, message, vacuumed.held, flags.as_deref());
    }

    fn add_upkeep(&mut self, upkeep: &Upkeep) {
        let after = count(upkeep.files_out);
        let (kind, message) = match upkeep.kind {
            UpkeepKind::Checkpoint => (
                FindingKind::MissingCheckpoint,
                format!("Every reader replays {} that no checkpoint sums up.", counted(upkeep.files_in, "commit")),
            ),
            UpkeepKind::Manifests => (
                FindingKind::TooManyManifests,
                format!("A scan opens {}, which would merge into {after}.", counted(upkeep.files_in, "small manifest")),
            ),
            UpkeepKind::PositionDeletes => (
                FindingKind::SmallDeleteFiles,
                format!(
                    "A scan opens {}, which would merge into {after}.",
                    counted(upkeep.files_in, "small position delete file")
                ),
            ),
        };
        let amount = Amount { files: upkeep.files_in, bytes: upkeep.bytes_in };
        let money_per_month =
            costs::storage_per_month(self.terms, amount.bytes) + costs::reads_per_month(self.terms, amount.files);
        let command = self.command("compact", self.terms.compact_flags);
        self.add(kind, message, Some(command), Some(Burden { amount, money_per_month }));
    }
}
