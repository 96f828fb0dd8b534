//! Renders the result of `report` for a terminal of 100 columns.

use comfy_table::{ContentArrangement, Table, presets};
use lakepress_core::text::{self, bytes, count, counted, percent};

use super::{aligned, label, printable};
use crate::model::health::{
    Bar, Burden, ColumnHealth, CommandLine, Finding, Footprint, Health, PartitionHealth, Percentiles, TableHealth,
};

const WIDTH: usize = 100;
const WORST_PARTITIONS: usize = 8;
const COLUMNS: usize = 15;
const BAR: u64 = 24;

/// Renders a table as [`super::grid`] does, but wraps long cells.
fn fitted(header: &[&str], numeric: std::ops::Range<usize>, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_content_arrangement(ContentArrangement::Dynamic).set_width(WIDTH as u16);
    if !header.is_empty() {
        table.add_row(header.iter().map(|title| printable(title)).collect::<Vec<_>>());
    }
    table.add_rows(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()));
    aligned(table, numeric)
}

fn paragraph(text: &str) -> String {
    fitted(&[], 0..0, [vec![text.to_owned()]])
}

/// Renders a command, broken with backslashes so that it fits the width and can still be pasted.
fn command(CommandLine(words): &CommandLine) -> String {
    const PART_LENGTH: usize = 44;
    let mut out = "  ".to_owned();
    let mut used = 2;
    for word in words {
        let whole = printable(&text::shell_word(word));
        let characters: Vec<_> = word.chars().collect();
        let cut = || {
            characters.chunks(PART_LENGTH).map(|part| printable(&text::shell_word(&String::from_iter(part)))).collect()
        };
        let parts: Vec<_> = if whole.len() < WIDTH - 8 { vec![whole] } else { cut() };
        for (index, part) in parts.iter().enumerate() {
            if used + part.len() + 3 > WIDTH {
                // An indent would end the word.
                let next = if index == 0 { " \\\n    " } else { "\\\n" };
                out += next;
                used = 4;
            }
            out += &format!("{}{part}", if index == 0 { " " } else { "" });
            used += part.len() + 1;
        }
    }
    out + "\n"
}

fn money(amount: f64) -> String {
    if amount > 0.0 && amount < 0.005 { format!("${amount:.4}") } else { format!("${amount:.2}") }
}

fn burden(Burden { amount, money_per_month }: &Burden) -> String {
    const LEAST_SHOWN: f64 = 0.0001;
    let about = if *money_per_month < LEAST_SHOWN { "under " } else { "~" };
    format!(" That is {}, and {about}{} a month.", bytes(amount.bytes), money(money_per_month.max(LEAST_SHOWN)))
}

fn time(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{} s", seconds.ceil()),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

struct Page<'a> {
    health: &'a Health,
    has_colour: bool,
    out: String,
}

impl Page<'_> {
    fn heading(&mut self, text: &str) {
        let [on, off] = if self.has_colour { ["\x1b[1m", "\x1b[0m"] } else { ["", ""] };
        self.out += "\n";
        paragraph(text).lines().for_each(|line| self.out += &format!("{on}{}{off}\n", line.trim_start()));
    }

    fn findings<'f>(&mut self, findings: impl Iterator<Item = &'f Finding>) {
        for finding in findings {
            let kind = serde_json::to_value(finding.kind).unwrap_or_default();
            let cost = finding.burden.as_ref().map(burden).unwrap_or_default();
            let text = format!("[{}] {}{cost}", kind.as_str().unwrap_or_default(), finding.message);
            self.out += &format!("\n{}", paragraph(&text));
            self.out.extend(finding.command.as_ref().map(command));
        }
    }

    fn ranking(&mut self) {
        self.heading(&format!("{}, by gain for cost", counted(self.health.tables.len(), "table")));
        let row = |table: &TableHealth| {
            let findings = self.health.findings.iter().filter(|finding| finding.table == table.url).count();
            vec![
                table.url.clone(),
                format!("{} → ~{}", count(table.before.files), count(table.after.files)),
                bytes(table.before.bytes),
                format!("~{}", money((table.before.money_per_month - table.after.money_per_month).max(0.0))),
                format!("~{}", time(table.run.seconds)),
                findings.to_string(),
            ]
        };
        self.out += &fitted(
            &["table", "files", "size", "saves a month", "run", "findings"],
            1..6,
            self.health.tables.iter().map(row),
        );
    }

    fn gains(&mut self, table: &TableHealth) {
        self.heading("Before and after");
        let row = |name: &str, is_estimate: bool, show: fn(&Footprint) -> String| {
            vec![
                name.into(),
                format!("{}{}", if is_estimate { "~" } else { "" }, show(&table.before)),
                format!("~{}", show(&table.after)),
            ]
        };
        let rows = [
            row("files", false, |footprint| count(footprint.files)),
            row("size", false, |footprint| bytes(footprint.bytes)),
            row("requests for a full scan", true, |footprint| count(footprint.requests_per_scan)),
            row(&format!("a month, at {} scans a day", self.health.prices.scans_per_day), true, |footprint| {
                money(footprint.money_per_month)
            }),
        ];
        let run = &table.run;
        self.out += &fitted(&["", "now", "after"], 1..3, rows);
        self.out += &paragraph(&format!(
            "The run: ~{}, ~{} requests, ~{}, and up to {} of spill disk. Kept originals hold {}.",
            time(run.seconds),
            count(run.requests),
            money(run.money),
            bytes(run.spill_bytes),
            bytes(run.bytes_kept)
        ));
    }

    fn sizes(&mut self, table: &TableHealth) {
        let sizes = &table.sizes;
        self.heading(&format!(
            "File sizes: {} small, {} oversized",
            percent(sizes.small_share),
            percent(sizes.oversized_share)
        ));
        let most = sizes.histogram.iter().map(|bar| bar.before.max(bar.after)).max().unwrap_or(0).max(1);
        let row = |&Bar { from, before, after }: &Bar| {
            let mark = if from == self.health.target_size / 2 { " (well sized)" } else { "" };
            let drawn = |files: u64| {
                format!("{} {}", "█".repeat((files * BAR).div_ceil(most) as usize), count(files))
                    .trim_start()
                    .to_owned()
            };
            vec![format!("from {}{mark}", bytes(from)), drawn(before), drawn(after)]
        };
        self.out += &fitted(&["", "now", "after (~)"], 0..0, sizes.histogram.iter().map(row));
        let row = |name: &str, Percentiles { min, p10, p50, p90, p99, max }, show: fn(u64) -> String| {
            std::iter::once(name.into()).chain([min, p10, p50, p90, p99, max].map(show)).collect()
        };
        let rows = [
            row("file", sizes.percentiles, bytes),
            row("row group (~)", sizes.row_group_bytes, bytes),
            row("its rows (~)", sizes.row_group_rows, count),
        ];
        self.out += &format!("\n{}", fitted(&["", "least", "10%", "median", "90%", "99%", "most"], 1..7, rows));
    }

    fn partitions(&mut self, table: &TableHealth) {
        self.heading("The worst partitions");
        let row = |partition: &PartitionHealth| {
            vec![
                label(&partition.plan.path),
                format!("{} → ~{}", count(partition.files), count(partition.files_after)),
                format!("{} → ~{}", bytes(partition.bytes), bytes(partition.bytes_after)),
                partition.plan.verdict.reason.clone(),
            ]
        };
        let planned = table.partitions.iter().filter(|partition| partition.plan.counts.files_in > 0);
        self.out += &fitted(&["partition", "files", "size", "why"], 1..3, planned.take(WORST_PARTITIONS).map(row));
    }

    fn columns(&mut self, table: &TableHealth) {
        let mut columns: Vec<_> = table.columns.iter().collect();
        columns.sort_by(|a, b| b.byte_share.total_cmp(&a.byte_share));
        let some = if columns.len() > COLUMNS {
            format!(": the {COLUMNS} largest of {}", count(columns.len() as u64))
        } else {
            String::new()
        };
        self.heading(&format!("Columns (~){some}"));
        let row = |column: &&ColumnHealth| {
            let lookup = column.lookup_share.map_or("-".into(), percent);
            vec![column.name.clone(), percent(column.byte_share), lookup, column.encodings.join(", ")]
        };
        self.out += &fitted(
            &["column", "bytes", "row groups that a lookup reads", "encodings"],
            1..3,
            columns.iter().take(COLUMNS).map(row),
        );
    }

    fn codecs(&mut self, table: &TableHealth) {
        self.heading(&format!("Codecs (~), on {} and one core", counted(table.rows_sampled, "row")));
        let rows = table.codecs.iter().map(|trial| {
            vec![
                trial.codec.clone(),
                percent(trial.size_share),
                format!("{}/s", bytes(trial.write_speed)),
                format!("{}/s", bytes(trial.read_speed)),
            ]
        });
        self.out += &fitted(&["codec", "size", "write", "read"], 1..4, rows);
    }
}

/// Renders the report. If it covers several tables, each gets only its verdict and its findings.
pub fn render(health: &Health, has_colour: bool) -> String {
    let mut page = Page { health, has_colour, out: String::new() };
    if health.tables.len() > 1 {
        page.ranking();
    }
    for table in &health.tables {
        page.heading(&table.url);
        page.out += &paragraph(&table.verdict);
        page.findings(health.findings.iter().filter(|finding| finding.table == table.url));
    }
    if let [table] = &health.tables[..] {
        if table.totals.plan.files_in > 0 {
            page.gains(table);
            page.partitions(table);
        }
        page.sizes(table);
        if table.rows_sampled > 0 {
            page.columns(table);
            page.codecs(table);
        }
    }
    for findings in health.findings.chunk_by(|a, b| a.table == b.table) {
        let url = &findings[0].table;
        if health.tables.iter().all(|table| table.url != *url) {
            page.heading(url);
            page.findings(findings.iter());
        }
    }
    let footers = health.tables.iter().map(|table| table.footers_read).sum::<u64>();
    let basis = match health.estimated {
        true => format!(
            "The plan is estimated from {} of {} footers; --exact reads them all.",
            count(footers),
            count(health.totals.files)
        ),
        false if health.findings.iter().any(|finding| finding.burden.is_some()) && health.tables.is_empty() => {
            "No data file is live.".into()
        }
        false if health.tables.is_empty() => "No plain Parquet table was found.".into(),
        false => "The plan is that of compact --dry-run.".into(),
    };
    let more = if health.tables.len() > 1 { " Name one table, or use --html, for its details." } else { "" };
    page.out += &format!("\n{}", paragraph(&format!("~ marks an estimate. {basis} Nothing was changed.{more}")));
    page.out.trim_start_matches('\n').into()
}
