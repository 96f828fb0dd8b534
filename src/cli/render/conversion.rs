//! Renders a conversion's plan or result: its schema, its partitions, and how to register the table.

use lakepress_core::text::{bytes, count, counted};

use super::{grid, label, printable};
use crate::model::summary::{Code, Converted, PartitionSummary, Status, Summary, TableSummary};

const MAX_ROWS: usize = 30;
const MAX_FILES: usize = 10;

pub fn status(partition: &PartitionSummary) -> &'static str {
    let is_converted = partition.verdict.status == Status::Compacted && partition.verdict.code == Code::Converted;
    if is_converted { "converted" } else { partition.verdict.status.name() }
}

fn partitions(table: &TableSummary) -> String {
    let mut shown = Vec::from_iter(&table.partitions);
    shown.sort_by_key(|partition| {
        std::cmp::Reverse((partition.verdict.code != Code::Converted, partition.counts.bytes_out))
    });
    let hidden = shown.split_off(shown.len().min(MAX_ROWS)).len();
    shown.sort_by_key(|partition| &partition.path);
    let row = |partition: &PartitionSummary| {
        let counts = partition.counts;
        let verdict = &partition.verdict;
        let [rows, files, size] = if counts.rows > 0 {
            [count(counts.rows), count(counts.files_out), bytes(counts.bytes_out)]
        } else {
            Default::default()
        };
        let why = match verdict.status {
            Status::Failed | Status::Unsettled => "see the error".into(),
            _ if verdict.code == Code::Converted => String::new(),
            _ => verdict.reason.clone(),
        };
        [label(&partition.path), status(partition).into(), rows, files, size, why]
    };
    let more =
        if hidden > 0 { format!(" and {} more; --json names them\n", count(hidden as u64)) } else { String::new() };
    grid(["partition", "status", "rows", "files", "size", ""], 2..5, shown.into_iter().map(row)) + &more + "\n"
}

pub fn table(table: &TableSummary, converted: &Converted, is_dry_run: bool) -> String {
    let mut out = format!("{} → {}\n", printable(&converted.source), printable(&table.url));
    if !converted.schema.is_empty() && (is_dry_run || (converted.files > 0 && converted.files_known == 0)) {
        out += &grid(
            ["column", "type"],
            0..0,
            converted.schema.iter().map(|column| [column.name.clone(), column.kind.clone()]),
        );
        out += "\n";
    }
    if !table.partitions.is_empty() {
        out += &partitions(table);
    }
    let skipped = Vec::from_iter(converted.skipped_files.iter().filter(|file| file.code != Code::Excluded));
    let mut lines = Vec::from_iter(
        skipped.iter().take(MAX_FILES).map(|file| format!("Left alone: {} ({}).", file.path, file.reason)),
    );
    if skipped.len() > MAX_FILES {
        lines.push(format!("Left alone: {} more; --json names them.", skipped.len() - MAX_FILES));
    }
    let sum = |amount: fn(&PartitionSummary) -> u64| table.partitions.iter().map(amount).sum::<u64>();
    if converted.files > 0 {
        lines.push(format!(
            "{} ({}) {} {} in {} ({}{}).",
            counted(converted.files, "source"),
            bytes(converted.bytes),
            if is_dry_run { "would give" } else { "gave" },
            counted(sum(|partition| partition.counts.rows), "row"),
            counted(sum(|partition| partition.counts.files_out), "file"),
            if is_dry_run { "about " } else { "" },
            bytes(sum(|partition| partition.counts.bytes_out)),
        ));
    }
    if converted.rows_rejected > 0
        && let Some(path) = &converted.rejects
    {
        lines.push(format!(
            "{} {} set aside in {path}.",
            counted(converted.rows_rejected, "bad row"),
            if is_dry_run { "would be" } else { "are" }
        ));
    }
    if converted.files_known > 0 {
        lines.push(format!("Converted before: {}.", counted(converted.files_known, "source")));
    }
    if let backlog @ 1.. = sum(|partition| partition.backlog_files) {
        lines.push(format!(
            "Left for a later run: {} ({}).",
            counted(backlog, "source"),
            bytes(sum(|partition| partition.backlog_bytes))
        ));
    }
    if converted.files == 0 && table.partitions.is_empty() {
        lines.push("Nothing to convert.".into());
    }
    if converted.is_bucketed && converted.files > 0 {
        lines.push("Spark uses the buckets once the table is registered:".into());
        lines.extend(
            converted.create_table.iter().chain(&converted.repair_table).map(|statement| format!("  {statement};")),
        );
    }
    out + &lines.iter().map(|line| printable(line) + "\n").collect::<String>()
}

/// Renders those of a run's tables that were converted.
pub fn tables(summary: &Summary) -> String {
    summary.tables.iter().filter_map(|each| Some(table(each, each.conversion.as_ref()?, summary.dry_run))).collect()
}

pub fn render(summary: &Summary) -> String {
    let end = match summary.dry_run {
        true if summary.spill_bytes > 0 => format!(
            "It needs up to {} of spill space (--spill-dir).\nThis was a dry run: nothing was changed.\n",
            bytes(summary.spill_bytes)
        ),
        true => "This was a dry run: nothing was changed.\n".into(),
        false if summary.totals.files_in > 0 => format!("Done in {:.1} s.\n", summary.seconds),
        false => String::new(),
    };
    tables(summary) + &end
}
