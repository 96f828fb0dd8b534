//! Renders a run in Prometheus's text format. The metrics' names and labels are a contract.

use jiff::Timestamp;

use crate::model::summary::{Code, PartitionSummary, Status, Summary, TableSummary};
use crate::model::upkeep::{Vacuum, Vacuumed};

const LAST_SUCCESS: &str = "lakepress_last_success_timestamp_seconds";

type Amount = fn(&PartitionSummary) -> u64;

/// The name, the help and the amount of each metric that is summed over a table's partitions.
const BY_TABLE: [(&str, &str, Amount); 10] = [
    ("files_in", "Files that the last run replaced.", |each| each.counts.files_in),
    ("files_out", "Files that the last run wrote.", |each| each.counts.files_out),
    ("in_bytes", "Size of the files that the last run replaced.", |each| each.counts.bytes_in),
    ("out_bytes", "Size of the files that the last run wrote.", |each| each.counts.bytes_out),
    ("failures", "Partitions that failed, and files that could not be read.", PartitionSummary::failures),
    ("unsettled_partitions", "Partitions whose rows may show twice.", |each| {
        (each.verdict.status == Status::Unsettled).into()
    }),
    ("busy_partitions", "Partitions that another run or a writer held.", |each| {
        (each.verdict.status == Status::Busy).into()
    }),
    ("deferred_partitions", "Partitions that wait for a budget or an age.", |each| {
        (each.verdict.status == Status::Deferred).into()
    }),
    ("backlog_files", "Files that are due and were not rewritten.", |each| each.backlog_files),
    ("backlog_bytes", "Size of the files that are due and were not rewritten.", |each| each.backlog_bytes),
];

type OfVacuum = fn(&Vacuumed) -> u64;

/// The same for each metric of a table that the last run has vacuumed.
const OF_VACUUM: [(&str, &str, OfVacuum); 5] = [
    ("expired_versions", "Snapshots or log versions that the last vacuum expired.", |each| {
        each.expiry.versions_expired
    }),
    ("deleted_files", "Files that the last vacuum deleted.", |each| each.deleted.files),
    ("deleted_bytes", "Size of the files that the last vacuum deleted.", |each| each.deleted.bytes),
    ("backlog_files", "Files that were due and that the last vacuum left.", |each| each.backlog_files),
    ("backlog_bytes", "Size of the files that were due and that the last vacuum left.", |each| each.backlog_bytes),
];

fn header(name: &str, help: &str) -> String {
    format!("# HELP {name} {help}\n# TYPE {name} gauge\n")
}

fn series(name: &str, table: &TableSummary) -> String {
    let url = table.url.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{name}{{table=\"{url}\"}} ")
}

fn has_succeeded(table: &TableSummary) -> bool {
    let is_good = |each: &PartitionSummary| {
        let is_unplanned = each.verdict.code == Code::OverBudget && each.backlog_files == 0;
        each.failures() == 0
            && each.verdict.status != Status::Busy
            && each.verdict.code != Code::Interrupted
            && !is_unplanned
    };
    let skipped = table.conversion.iter().flat_map(|converted| &converted.skipped_files);
    !table.has_failed_vacuum
        && table.partitions.iter().all(is_good)
        && !skipped.into_iter().any(|file| file.code.is_failure())
}

/// Renders the metrics file. `previous` is the file that it replaces: a table that fails keeps the time of its last
/// success from there.
pub fn render(summary: &Summary, exit_code: u8, now: Timestamp, previous: &str) -> String {
    let mut out = String::new();
    for (name, help, value) in [
        ("lakepress_last_run_timestamp_seconds", "When the last run ended.", now.as_second() as f64),
        ("lakepress_last_run_duration_seconds", "How long the last run took.", summary.seconds),
        ("lakepress_last_run_exit_code", "The last run's exit code.", exit_code.into()),
    ] {
        out += &format!("{}{name} {value}\n", header(name, help));
    }
    out += &header(LAST_SUCCESS, "When a run last met no failure and nothing busy in the table; 0 if none has.");
    let earlier = || previous.lines().filter(|line| line.starts_with(LAST_SUCCESS));
    for table in &summary.tables {
        let series = series(LAST_SUCCESS, table);
        let before = || earlier().find_map(|line| line.strip_prefix(&series)?.parse().ok()).unwrap_or(0);
        out += &format!("{series}{}\n", if has_succeeded(table) { now.as_second() } else { before() });
    }
    // A run says nothing of the tables that it never reached: all of them, or those of a glob that failed.
    let failed_globs = summary.tables.iter().filter(|table| !has_succeeded(table)).filter_map(|table| {
        let series = series(LAST_SUCCESS, table);
        let start = LAST_SUCCESS.len() + 1;
        Some(series[..start + series[start..].find(['*', '?', '[', '{'])?].to_owned())
    });
    let unreached: Vec<_> = if summary.tables.is_empty() { vec![String::new()] } else { failed_globs.collect() };
    for line in earlier().filter(|line| unreached.iter().any(|start| line.starts_with(start))) {
        if !summary.tables.iter().any(|table| line.starts_with(&series(LAST_SUCCESS, table))) {
            out += &format!("{line}\n");
        }
    }
    for (name, help, amount) in BY_TABLE {
        let name = format!("lakepress_{name}");
        out += &header(&name, help);
        for table in &summary.tables {
            let mut sum = table.partitions.iter().map(amount).sum::<u64>();
            if name == "lakepress_failures" && table.has_failed_vacuum {
                sum += 1;
            }
            out += &format!("{}{sum}\n", series(&name, table));
        }
    }
    out + &vacuums(summary)
}

fn vacuums(summary: &Summary) -> String {
    let mut out = String::new();
    if summary.tables.iter().all(|table| table.vacuum.is_none()) {
        return out;
    }
    for (name, help, amount) in OF_VACUUM {
        let name = format!("lakepress_vacuum_{name}");
        out += &header(&name, help);
        for table in &summary.tables {
            if let Some(Vacuum::OfLog(vacuumed @ Vacuumed { dry_run: false, .. })) = &table.vacuum {
                out += &format!("{}{}\n", series(&name, table), amount(vacuumed));
            }
        }
    }
    let name = "lakepress_vacuum_skipped";
    out += &header(name, "1 if the last run had no time to vacuum the table, or must not.");
    for table in summary.tables.iter().filter(|table| table.vacuum.is_some()) {
        out += &format!("{}{}\n", series(name, table), u8::from(matches!(table.vacuum, Some(Vacuum::Skipped { .. }))));
    }
    out
}
