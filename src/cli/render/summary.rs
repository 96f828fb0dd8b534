//! Renders a run's plan or result, with its closing table of before and after.

use std::collections::BTreeSet;
use std::time::Duration;

use lakepress_core::text::{self, bytes, count, counted};

use super::{conversion, grid, label, printable};
use crate::model::summary::{
    Code, Counts, FormatNames, Named, PartitionSummary, Requests, Status, Summary, TableSummary,
};
use crate::model::upkeep::{Upkeep, UpkeepKind};

/// A table with more partitions than this shows only those that matter most. `--json` has them all.
const MAX_ROWS: usize = 60;
const MAX_FILES: usize = 10;

/// The facts about the command line that the text needs.
pub struct Call {
    /// The table and the flags that lead to its state, ready to be pasted into a command.
    pub locator: String,
    /// The time for which originals are kept, or `None` if each table has its own.
    pub keep: Option<Duration>,
    pub has_sort: bool,
}

/// Returns two cells that show the files and the bytes, before and after. Both are empty if no file was rewritten.
pub fn change(counts: &Counts) -> [String; 2] {
    if counts.files_in == 0 {
        return Default::default();
    }
    [
        format!("{} → {}", count(counts.files_in), count(counts.files_out)),
        format!("{} → {}", bytes(counts.bytes_in), bytes(counts.bytes_out)),
    ]
}

/// Returns the line for a partition that has just been finished.
pub fn line(table: Option<&str>, partition: &PartitionSummary) -> String {
    let [files, size] = change(&partition.counts);
    let Counts { rows, files_out, bytes_out, .. } = partition.counts;
    let detail = match (files.is_empty(), files_out) {
        (true, 0) => partition.verdict.reason.clone(),
        (true, _) => format!("{} in {}, {}", counted(rows, "row"), counted(files_out, "file"), bytes(bytes_out)),
        _ => format!("{files} files, {size}"),
    };
    let location = table.map_or_else(|| label(&partition.path), |table| format!("{table}/{}", partition.path));
    format!("{} {location}: {detail}", conversion::status(partition))
}

/// Returns the question that a user at a terminal is asked when `--any-names` is needed.
pub fn names_question(location: &str, named: &Named) -> String {
    let files = counted(named.files, "file");
    let reason = printable(&format!("in {location}, {}", named.reason));
    format!(
        "A merge would lose the names of {files}: {reason}.\nMerge them too? Say yes only if {} (--any-names).",
        Named::CONDITION
    )
}

/// Sums up a whole run in one line.
pub fn headline(summary: &Summary) -> String {
    let [files, size] = change(&summary.totals);
    let done = if files.is_empty() { "nothing rewritten".into() } else { format!("{files} files, {size}") };
    format!("{}: {done}; {}", counted(summary.tables.len(), "table"), counted(summary.errors.len(), "error"))
}

fn table(table: &TableSummary) -> String {
    let mut shown: Vec<_> = table.partitions.iter().collect();
    shown.sort_by_key(|partition| std::cmp::Reverse((partition.verdict.status, partition.counts.files_in)));
    let hidden = shown.split_off(shown.len().min(MAX_ROWS));
    shown.sort_by_key(|partition| &partition.path);
    let row = |partition: &&PartitionSummary| {
        let [files, size] = change(&partition.counts);
        let is_error = matches!(partition.verdict.status, Status::Failed | Status::Unsettled);
        let reason = if is_error { "see the error".into() } else { partition.verdict.reason.clone() };
        [label(&partition.path), partition.verdict.status.name().into(), files, size, reason]
    };
    let mut out = format!(
        "{}\n{}",
        printable(&table.url),
        grid(["partition", "status", "files", "size", "why"], 2..4, shown.iter().map(row))
    );
    for same in hidden.chunk_by(|a, b| a.verdict.status == b.verdict.status) {
        out += &format!(" and {} more {}\n", count(same.len() as u64), same[0].verdict.status.name());
    }
    let skipped = || {
        table.partitions.iter().flat_map(|partition| partition.skipped_files.iter().map(move |file| (partition, file)))
    };
    for (partition, file) in skipped().take(MAX_FILES) {
        let folder = if partition.path.is_empty() { String::new() } else { format!("{}/", partition.path) };
        let what = if file.code == Code::Replayed { "came back" } else { "left alone" };
        out += &format!(" {what}: {}\n", printable(&format!("{folder}{} ({})", file.path, file.reason)));
    }
    if let Some(more) = skipped().count().checked_sub(MAX_FILES).filter(|more| *more > 0) {
        out += &format!(" and {} more; --json names them\n", count(more as u64));
    }
    out + "\n"
}

fn before_and_after(totals: &Counts, deleted: u64, is_plan: bool) -> String {
    let sizes = |size: u64, files: u64| bytes(size / files.max(1));
    let rows = [
        ["files".into(), count(totals.files_in), count(totals.files_out)],
        ["size".into(), bytes(totals.bytes_in), bytes(totals.bytes_out)],
        ["mean file".into(), sizes(totals.bytes_in, totals.files_in), sizes(totals.bytes_out, totals.files_out)],
        ["rows".into(), count(totals.rows + deleted), count(totals.rows)],
    ];
    grid(["", "before", if is_plan { "after (predicted)" } else { "after" }], 1..3, rows) + "\n"
}

fn sum(summary: &Summary, amount: fn(&PartitionSummary) -> u64) -> u64 {
    summary.partitions().map(amount).sum()
}

fn speed_line(summary: &Summary) -> String {
    let window = summary.partitions().map(|partition| partition.swap_window_ms).max().filter(|window| *window > 0);
    let window = window.map(|window| format!(" The longest swap took {} ms.", count(window)));
    let speed = bytes((summary.totals.bytes_in as f64 / summary.seconds.max(0.001)) as u64);
    format!("Done in {:.1} s, {speed}/s.{}", summary.seconds, window.unwrap_or_default())
}

/// Names the orders of the new files, or suggests `--sort` if they have none.
fn order_lines(summary: &Summary, call: &Call) -> Vec<String> {
    let sorts = summary.partitions().filter_map(|partition| Some(("Sorted", partition.sort.as_deref()?)));
    let clusters = summary.partitions().filter_map(|partition| Some(("Clustered", partition.cluster.as_deref()?)));
    let orders: BTreeSet<_> = sorts.chain(clusters).collect();
    if orders.is_empty() && !call.has_sort {
        return vec![
            "No sort order: rows keep their order of arrival. With --sort on the columns that your queries".into(),
            "filter by, each row group covers a narrow range of them, so engines can skip the others.".into(),
        ];
    }
    let source = if call.has_sort { "" } else { ", the order that the files record" };
    let line = |orders: &[(&str, &str)]| {
        let columns = Vec::from_iter(orders.iter().map(|order| order.1)).join(" or ");
        format!("{} on {columns}{source}.", orders[0].0)
    };
    Vec::from_iter(orders).chunk_by(|a, b| a.0 == b.0).map(line).collect()
}

fn requests_line(requests: Requests, is_plan: bool) -> String {
    let Requests { total, list, get, head, put, delete } = requests;
    let kinds = [(list, "LIST"), (get, "GET"), (head, "HEAD"), (put, "PUT"), (delete, "DELETE")];
    let kinds: Vec<_> =
        kinds.iter().filter(|kind| kind.0 > 0).map(|(sent, name)| format!("{} {name}", count(*sent))).collect();
    format!("{}{}: {}.", counted(total, "request"), if is_plan { " for the plan" } else { "" }, kinds.join(", "))
}

/// Says for how long the originals are kept, and how to drop or restore them.
fn originals_lines(summary: &Summary, call: &Call, is_plan: bool) -> Vec<String> {
    let kept = sum(summary, |partition| partition.bytes_kept);
    if kept == 0 {
        return Vec::new();
    }
    let mut lines = vec![
        format!(
            "The originals ({}) {} kept for {}, and then until a later run or `clean` drops them. To free them sooner:",
            bytes(kept),
            if is_plan { "will be" } else { "are" },
            call.keep.map_or("each table's --keep".into(), text::duration)
        ),
        format!("  lakepress clean {} --keep 0", call.locator),
    ];
    if !is_plan {
        lines.push("To put them back:".into());
        lines.push(format!("  lakepress undo {} --run {}", call.locator, summary.run_id));
    }
    lines
}

/// Names a table's commits, and says what frees the files that they have replaced.
fn commit_line(table: &TableSummary) -> Option<String> {
    let FormatNames { commit, cleanup, .. } = table.format;
    let commits = match &table.commits[..] {
        [] => return None,
        [only] => format!("{commit} {only}"),
        [first, .., last] => format!("{}, from {first} to {last},", counted(table.commits.len(), commit)),
    };
    Some(format!("Committed {commits} of {}. The old files stay until `lakepress {cleanup}` frees them.", table.url))
}

fn upkeep_line(url: &str, upkeep: &Upkeep, is_plan: bool) -> String {
    let merged = |noun| {
        let verb = if is_plan { "It will merge" } else { "Merged" };
        format!("{verb} {} of {url} into {}.", counted(upkeep.files_in, noun), count(upkeep.files_out))
    };
    match upkeep.kind {
        UpkeepKind::Checkpoint => {
            let verb = if is_plan { "It will write" } else { "Wrote" };
            format!("{verb} a checkpoint of {url}, which spares readers {}.", counted(upkeep.files_in, "log file"))
        }
        UpkeepKind::Manifests => merged("small manifest"),
        UpkeepKind::PositionDeletes => merged("position delete file"),
    }
}

fn dry_run_lines(summary: &Summary) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some((location, named)) = &summary.named {
        let files = counted(named.files, "file");
        lines.push(format!("This plan merges {files} whose names may matter: in {location}, {}.", named.reason));
        lines.push(format!("A run does that only with --any-names. Add it if {}.", Named::CONDITION));
    }
    lines.push("This was a dry run: nothing was changed.".into());
    lines
}

pub fn render(summary: &Summary, call: &Call) -> String {
    let is_plan = summary.dry_run || summary.is_forecast || summary.has(Status::Planned);
    let totals = &summary.totals;
    let sum = |amount| sum(summary, amount);
    let mut out: String = summary.tables.iter().filter(|table| !table.partitions.is_empty()).map(table).collect();
    let mut lines = Vec::new();
    if totals.files_in > 0 {
        out += &before_and_after(totals, sum(|partition| partition.rows_deleted), is_plan);
        if !is_plan {
            lines.push(speed_line(summary));
        }
        lines.extend(order_lines(summary, call));
    }
    if let deleted @ 1.. = sum(|partition| partition.rows_deleted) {
        lines.push(format!("The new files leave out {} that had been deleted.", counted(deleted, "row")));
    }
    let has_commits = summary.tables.iter().any(|table| table.commit.is_some());
    for table in &summary.tables {
        lines.extend(table.upkeep.iter().map(|upkeep| upkeep_line(&table.url, upkeep, is_plan)));
        lines.extend(commit_line(table));
    }
    if is_plan && totals.files_in > 0 {
        lines.push(match summary.spill_bytes {
            0 => "It needs no spill space.".into(),
            size => format!("It needs up to {} of spill space (--spill-dir).", bytes(size)),
        });
    }
    if let reused @ 1.. = sum(|partition| partition.bytes_reused) {
        lines.push(format!("Large row groups ({}) were taken over without being encoded again.", bytes(reused)));
    }
    if summary.requests.total > 0 {
        lines.push(requests_line(summary.requests, is_plan));
    }
    let copied = sum(|partition| partition.files_copied);
    if copied > 0 {
        let size = bytes(sum(|partition| partition.bytes_copied));
        lines.push(format!(
            "{} ({size}) {} copied unchanged.",
            counted(copied, "file"),
            if is_plan { "will be" } else { "were" }
        ));
    }
    lines.extend(originals_lines(summary, call, is_plan));
    let backlog = sum(|partition| partition.backlog_files);
    if backlog > 0 {
        let size = bytes(sum(|partition| partition.backlog_bytes));
        lines.push(format!("Left for a later run: {} ({size}).", counted(backlog, "file")));
    }
    if totals.files_in + copied == 0 && !has_commits && !summary.has_upkeep() {
        let is_idle = summary.errors.is_empty() && backlog == 0 && !summary.has_replays();
        lines.push(if is_idle { "Nothing to do." } else { "Nothing was rewritten." }.into());
    }
    if summary.dry_run {
        lines.extend(dry_run_lines(summary));
    }
    out + &lines.iter().map(|line| printable(line) + "\n").collect::<String>()
}
