//! Renders the text of `advise`, and the command and the config that apply its advice.

use std::collections::BTreeMap;

use lakepress_core::text::{self, bytes, count, percent};

use super::init::quoted;
use super::{grid, printable};
use crate::model::advice::{Advice, AdvisedLayout, Unusable};

const SHOWN: usize = 40;
const QUERY_WIDTH: usize = 72;

pub fn command(url: &str, flags: &[String]) -> String {
    let words = [url].into_iter().chain(flags.iter().map(String::as_str)).map(text::shell_word);
    format!("lakepress compact {}", Vec::from_iter(words).join(" "))
}

pub fn config(url: &str, options: &BTreeMap<String, Vec<String>>) -> String {
    let value = |name: &str, values: &[String]| match values {
        [plain] if ["row-group-rows", "page-rows", "rewrite-all"].contains(&name) => plain.clone(),
        [text] => quoted(text),
        _ => format!("[{}]", Vec::from_iter(values.iter().map(|text| quoted(text))).join(", ")),
    };
    let lines: String = options.iter().map(|(name, values)| format!("{name} = {}\n", value(name, values))).collect();
    format!("[[table]]\nurl = {}\n{lines}", quoted(&globset::escape(url)))
}

/// Fits a query into one cell. A query that is too long is shown from its `WHERE` clause on.
fn shortened(query: &str) -> String {
    let is_long = query.chars().count() > QUERY_WIDTH;
    let text = match query.to_ascii_lowercase().find(" where ") {
        Some(at) if is_long => format!("…{}", &query[at..]),
        _ => query.to_owned(),
    };
    if text.chars().count() > QUERY_WIDTH { text.chars().take(QUERY_WIDTH - 1).chain(['…']).collect() } else { text }
}

fn queries(number: usize) -> String {
    format!("{} {}", count(number as u64), if number == 1 { "query" } else { "queries" })
}

fn more(all: usize) -> Option<String> {
    (all > SHOWN).then(|| format!(" and {} more; --json has them all.\n", count((all - SHOWN) as u64)))
}

fn describe(layout: &AdvisedLayout) -> String {
    let order = layout.cluster.as_ref().map(|columns| format!("cluster on {columns}"));
    let order = order.unwrap_or_else(|| format!("sort on {}", layout.sort.as_deref().unwrap_or_default()));
    let bloom =
        layout.bloom.as_ref().map_or("no bloom filters".into(), |columns| format!("bloom filters on {columns}"));
    printable(&format!(
        "{order}, in row groups of {} rows and pages of {}, with {bloom}",
        count(layout.row_group_rows),
        count(layout.page_rows)
    ))
}

pub fn render(advice: &Advice) -> String {
    let mut parts = vec![format!(
        "{} ({}) is read by {}.\n",
        printable(&advice.url),
        bytes(advice.table_bytes_before),
        queries(advice.queries.len())
    )];
    if let Some(layout) = &advice.layout {
        let verb = if layout.is_current { "Keep its layout" } else { "Best layout" };
        let mean = advice.mean;
        parts.push(format!(
            "{verb}: {}.\nA query would then read {} in the mean, and now reads {}. The table would take {}.\n",
            describe(layout),
            bytes(mean.bytes_after),
            bytes(mean.bytes_before),
            bytes(advice.table_bytes_after),
        ));
    } else {
        parts.push("No query filters on a column of its files, so no order would help.\n".into());
    }
    let mut used: Vec<_> = advice.queries.iter().collect();
    used.sort_by_key(|query| std::cmp::Reverse(query.runs));
    let rows = used.iter().take(SHOWN).map(|query| {
        let before = percent(query.reading.share_before);
        let after = percent(query.reading.share_after);
        [count(query.runs), before, after, shortened(&query.query)]
    });
    if !used.is_empty() {
        let table = grid(["Runs", "Now", "Then", "Query"], 0..3, rows);
        parts.push(format!(
            "Predicted share of the table's bytes that is read:\n{table}{}",
            more(used.len()).unwrap_or_default()
        ));
    }
    if !advice.unused.is_empty() {
        let unparsed = advice.unused.iter().filter(|query| query.code == Unusable::Unparsed).count();
        let lines = advice.unused.iter().take(SHOWN).map(|query| {
            format!(" {}: {}\n   {}\n", printable(&query.source), printable(&query.reason), printable(&query.query))
        });
        let lines: String = lines.chain(more(advice.unused.len())).collect();
        parts.push(format!(
            "Not used: {}, of which {} could not be parsed.\n{lines}",
            queries(advice.unused.len()),
            count(unparsed as u64)
        ));
    }
    if advice.layout.is_some() {
        let config: String = advice.config.lines().map(|line| format!("  {}\n", printable(line))).collect();
        parts.push(format!("To apply it:\n  {}\n\nOr, in a config:\n{config}", printable(&advice.command)));
    }
    parts.join("\n")
}
