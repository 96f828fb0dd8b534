//! Finds the scans in the plans of a Spark event log. The log has plans for DataFrame code too, which has no SQL.

use std::fmt;
use std::ops::Bound::{Excluded, Included, Unbounded};

use serde_json::Value;

use super::Finding;
use super::names::{self, Target};
use crate::commands::advise::query::{Filter, Scan};

const START: &str = "SparkListenerSQLExecutionStart";
const MAX_DEPTH: usize = 200;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct FileScan {
    /// The table's name in the catalog, if it has one, and the name of its folder.
    tables: Vec<String>,
    /// The filters in the form in which data sources get them, such as `EqualTo(user_id,5)`.
    filters: Vec<String>,
    columns: Vec<String>,
}

impl fmt::Display for FileScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = self.tables.first().map_or("", String::as_str);
        write!(f, "scan {table} [{}] for {}", self.filters.join(", "), self.columns.join(", "))
    }
}

/// Returns true if the line is an event that holds no plan. Most of a log is about tasks, and need not be parsed.
pub fn is_other_event(line: &[u8]) -> bool {
    let name = line.strip_prefix(br#"{"Event":""#).and_then(|rest| rest.split(|byte| *byte == b'"').next());
    name.is_some_and(|name| !name.ends_with(START.as_bytes()))
}

/// Splits a list at its commas, except those inside nested lists.
fn items(list: &str) -> Vec<&str> {
    let mut depth = 0i32;
    let is_break = |c: char| {
        match c {
            '(' | '[' | '<' => depth += 1,
            ')' | ']' | '>' => depth -= 1,
            _ => {}
        }
        c == ',' && depth <= 0
    };
    list.split(is_break).map(str::trim).filter(|item| !item.is_empty()).collect()
}

fn inside<'a>(text: &'a str, open: &str, close: char) -> &'a str {
    text.split_once(open).map_or("", |(_, rest)| rest.strip_suffix(close).unwrap_or(rest))
}

/// Rewrites a filter on a partition key, such as `(dt#12 = 2025-12-19)`, in the form of a pushed filter.
fn as_pushed(expression: &str) -> Option<String> {
    let expression = expression.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(expression);
    let (name, rest) = expression.split_once('#').filter(|(name, rest)| !name.contains('(') && !rest.contains('#'))?;
    let (operator, value) = rest.split_once(' ')?.1.split_once(' ')?;
    let kinds = [
        ("=", "EqualTo"),
        (">", "GreaterThan"),
        (">=", "GreaterThanOrEqual"),
        ("<", "LessThan"),
        ("<=", "LessThanOrEqual"),
    ];
    match kinds.into_iter().find(|kind| kind.0 == operator) {
        Some((_, kind)) => Some(format!("{kind}({name},{value})")),
        None => operator.starts_with("IN").then(|| format!("In({name}, [{}])", value.trim_matches(['(', ')']))),
    }
}

pub fn scans_of(event: &Value) -> Vec<FileScan> {
    if !event["Event"].as_str().is_some_and(|name| name.ends_with(START)) {
        return Vec::new();
    }
    let mut scans = Vec::new();
    let mut nodes = vec![&event["sparkPlanInfo"]];
    while let Some(node) = nodes.pop() {
        nodes.extend(node["children"].as_array().into_iter().flatten());
        let metadata = |name: &str| node["metadata"][name].as_str().unwrap_or_default();
        if metadata("Location").is_empty() {
            continue;
        }
        let named = node["nodeName"].as_str().and_then(|name| name.split_whitespace().nth(2)).map(str::to_lowercase);
        // Spark cuts a long path short.
        let path = items(inside(metadata("Location"), "[", ']')).first().copied().unwrap_or_default();
        let of_path = match path.strip_suffix("...") {
            None => Some(path),
            Some(start) if start.contains('=') => start.rsplit_once('/').map(|(folder, _)| folder),
            Some(_) => None,
        };
        let on_partitions =
            inside(metadata("PartitionFilters"), "[", ']').split(", (").flat_map(|part| part.split("), "));
        let on_partitions =
            on_partitions.filter_map(|part| as_pushed(part.trim_start_matches('(').trim_end_matches(')')));
        let pushed = items(inside(metadata("PushedFilters"), "[", ']'))
            .into_iter()
            .filter(|item| !item.starts_with("IsNotNull("));
        let fields = items(inside(metadata("ReadSchema"), "<", '>'));
        scans.push(FileScan {
            tables: named
                .into_iter()
                .chain([of_path.map_or_else(|| path.to_lowercase(), names::table_of_path)])
                .collect(),
            filters: pushed.map(str::to_owned).chain(on_partitions).collect(),
            columns: fields.iter().filter_map(|field| Some(field.split_once(':')?.0.to_lowercase())).collect(),
        });
    }
    scans
}

fn filter(text: &str, target: &Target, depth: usize, has_unknown_column: &mut bool) -> Filter {
    let kind = text.trim_start_matches('*').split('(').next().unwrap_or_default();
    let arguments = inside(text, "(", ')');
    if matches!(kind, "And" | "Or" | "Not") {
        if kind == "Not" || depth >= MAX_DEPTH {
            return Filter::Any;
        }
        let parts = items(arguments).into_iter().map(|part| filter(part, target, depth + 1, has_unknown_column));
        return if kind == "And" { Filter::all(parts) } else { Filter::either(parts) };
    }
    let (name, text) = arguments.split_once(',').unwrap_or((arguments, ""));
    let Some(column) = target.column(&name.replace('`', "").to_lowercase()) else {
        *has_unknown_column |= !name.is_empty();
        return Filter::Any;
    };
    let value = Some(text.to_owned());
    let range = |low, high| Filter::Range { column, low, high };
    match kind {
        "EqualTo" | "EqualNullSafe" => Filter::equals(column, value),
        "GreaterThan" => range(Excluded(value), Unbounded),
        "GreaterThanOrEqual" => range(Included(value), Unbounded),
        "LessThan" => range(Unbounded, Excluded(value)),
        "LessThanOrEqual" => range(Unbounded, Included(value)),
        "In" => Filter::either(
            inside(text, "[", ']').split(',').map(|value| Filter::equals(column, Some(value.trim().into()))),
        ),
        "StringStartsWith" => Filter::starts_with(column, text),
        "IsNull" => Filter::IsNull(column),
        _ => Filter::Any,
    }
}

pub fn analyse(scans: &[FileScan], target: &Target) -> Finding {
    let mut finding = Finding::default();
    for scan in scans {
        finding.tables.extend(scan.tables.first().cloned());
        if scan.tables.iter().any(|name| target.is_called(name)) {
            let filter =
                Filter::all(scan.filters.iter().map(|text| filter(text, target, 0, &mut finding.has_unknown_column)));
            let columns = scan.columns.iter().flat_map(|name| target.columns_under(name)).chain(filter.columns());
            finding.scans.push(Scan { columns: columns.collect(), filter });
        }
    }
    finding
}
