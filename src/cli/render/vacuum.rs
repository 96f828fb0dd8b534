//! Renders what a vacuum has deleted, or would delete.

use std::time::Duration;

use lakepress_core::text::{bytes, count, counted, duration};

use super::{grid, maintenance, printable};
use crate::model::maintenance::Report;
use crate::model::summary::{Summary, TableSummary};
use crate::model::upkeep::{Amount, FileKind, Vacuum, Vacuumed};

fn words_for(kind: FileKind) -> &'static str {
    match kind {
        FileKind::Data => "data files",
        FileKind::Delete => "delete files",
        FileKind::ChangeData => "change data",
        FileKind::Orphan => "orphans",
        FileKind::Manifest => "manifests",
        FileKind::ManifestList => "manifest lists",
        FileKind::Statistics => "statistics",
        FileKind::Metadata => "metadata files",
        FileKind::Log => "log files",
        FileKind::Checksum => "checksum files",
    }
}

fn of_log(vacuumed: &Vacuumed, dry_run: bool) -> String {
    let Vacuumed { expiry, deleted, kinds, version_noun, .. } = vacuumed;
    let [expired, removed] = if dry_run { ["would expire", "would delete"] } else { ["expired", "deleted"] };
    let mut out = format!(
        " keeping {} of history, and orphans younger than {}\n",
        duration(Duration::from_secs(vacuumed.retain_seconds)),
        duration(Duration::from_secs(vacuumed.orphan_age_seconds))
    );
    if expiry.versions_expired > 0 {
        let all = counted(expiry.versions_expired + expiry.versions_kept, version_noun);
        out += &format!(" {expired} {} of {all}\n", count(expiry.versions_expired));
    }
    if !expiry.refs_expired.is_empty() {
        let names = printable(&expiry.refs_expired.join(", "));
        out += &format!(" {expired} these branches and tags, which are past their own maximum age: {names}\n");
    }
    if deleted.files > 0 {
        let row =
            |(kind, amount): (&FileKind, &Amount)| [words_for(*kind).into(), count(amount.files), bytes(amount.bytes)];
        out += &format!(" {removed} {}, {}\n", counted(deleted.files, "file"), bytes(deleted.bytes));
        out += &grid(["kind", "files", "size"], 1..3, kinds.iter().map(row));
    }
    if kinds.contains_key(&FileKind::Data) {
        out += &format!(
            " {version_noun}s from before the retention need those data files, and cannot be read without them\n"
        );
    }
    if vacuumed.backlog_files > 0 {
        let files = counted(vacuumed.backlog_files, "file");
        out += &format!(" left for the next vacuum: {files}, {}\n", bytes(vacuumed.backlog_bytes));
    } else if deleted.files == 0 {
        out += " no file is due for deletion\n";
    }
    out
}

pub fn table(vacuum: &Vacuum, dry_run: bool) -> String {
    match vacuum {
        Vacuum::OfLog(vacuumed) => of_log(vacuumed, dry_run),
        Vacuum::OfFolder(expired) => maintenance::dropped(expired, dry_run),
        Vacuum::Skipped { skipped } => format!(" skipped: {}\n", printable(skipped)),
    }
}

pub fn render(report: &Report<Vacuum>) -> String {
    maintenance::render(report, table)
}

/// Renders the vacuums of a `run`.
pub fn of_run(summary: &Summary) -> String {
    let of_table = |each: &TableSummary| {
        let vacuum = each.vacuum.as_ref()?;
        let is_dry_run = summary.dry_run || matches!(vacuum, Vacuum::OfLog(Vacuumed { dry_run: true, .. }));
        Some(format!("\nVacuum of {}\n{}", printable(&each.url), table(vacuum, is_dry_run)))
    };
    summary.tables.iter().filter_map(of_table).collect()
}

pub fn question(planned: &Report<Vacuum>) -> String {
    let tables = planned.tables.iter().map(|each| format!("{}\n{}", printable(&each.url), table(&each.body, true)));
    format!("{}This cannot be undone. Go ahead?", String::from_iter(tables))
}
