//! Reads query histories that were exported as CSV or another delimited format.

use std::io::Read;

use csv::ByteRecord;

use super::input::{self, Fault};
use super::{Body, Workload, script};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// The names that warehouses give to the column of queries, with all but their letters removed.
const QUERY_NAMES: [&str; 9] =
    ["query", "querytext", "querystring", "querysql", "sql", "sqltext", "statement", "statementtext", "text"];
const COUNT_NAMES: [&str; 9] =
    ["count", "calls", "runs", "executions", "executioncount", "numexecutions", "querycount", "frequency", "weight"];

fn is_among(names: &[&str], name: &str) -> bool {
    name.len() < 40 && names.contains(&name.to_lowercase().replace(|c: char| !c.is_alphabetic(), "").as_str())
}

pub fn names_query(name: &str) -> bool {
    is_among(&QUERY_NAMES, name)
}

pub fn names_count(name: &str) -> bool {
    is_among(&COUNT_NAMES, name)
}

/// Parses a count of runs, such as `1,200` or `1.5k`. A count is a whole number, so a dot or a comma is read as a
/// thousands separator wherever it can be one.
pub fn runs(count: &str) -> Option<u64> {
    let count = count.replace(|c: char| c.is_whitespace() || c == '\'', "").to_lowercase();
    let (digits, unit) = [('k', 1e3), ('m', 1e6)]
        .into_iter()
        .find_map(|(mark, unit)| Some((count.strip_suffix(mark)?, unit)))
        .unwrap_or((&count, 1.0));
    let groups: Vec<_> = digits.split(['.', ',']).collect();
    let is_whole = groups[0].len() <= 3
        && groups[0] != "0"
        && groups[1..].iter().all(|group| group.len() == 3 && !group.contains('e'));
    let number = match groups.split_last() {
        Some((fraction, whole @ [_, ..])) if !is_whole => format!("{}.{fraction}", whole.concat()),
        _ => groups.concat(),
    };
    number
        .parse::<f64>()
        .ok()
        .filter(|number| number.is_finite() && *number >= 0.0)
        .map(|number| (number * unit).ceil() as u64)
}

pub struct CsvLayout {
    separator: u8,
    /// The number of records before the first query.
    skipped: usize,
    width: usize,
    query: usize,
    count: Option<usize>,
}

fn records(bytes: impl Read, separator: u8) -> csv::ByteRecordsIntoIter<impl Read> {
    csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(bytes)
        .into_byte_records()
}

impl CsvLayout {
    /// Detects the layout from the start of a file. Unless the file `is_surely` a table, it must have a header that
    /// names its column of queries.
    pub fn detect(head: &[u8], is_surely: bool) -> Option<Self> {
        let with = |separator: u8| {
            let cells = |record: ByteRecord| Vec::from_iter(record.iter().map(input::text));
            let rows: Vec<_> = records(head, separator).map_while(Result::ok).take(200).map(cells).collect();
            let is_query = |cell: &String| script::looks_like_sql(cell);
            let first =
                rows.iter().position(|row| row.iter().any(is_query) && !row.iter().any(|cell| names_query(cell)));
            let is_header = |row: &Vec<String>| row.iter().any(|cell| names_query(cell));
            let named =
                rows.iter().position(is_header).filter(|header| first.is_none_or(|first| *header < first || is_surely));
            // A title may stand above the header, and be called "Query" too.
            let named = named.map(|top| (top..first.unwrap_or(0)).rfind(|&at| is_header(&rows[at])).unwrap_or(top));
            let header =
                named.or_else(|| rows[..first?].iter().rposition(|row| row.iter().any(|cell| !cell.is_empty())));
            let (skipped, titles) = header.map_or((0, &[][..]), |at| (at + 1, &rows[at][..]));
            let width = match named {
                Some(_) => titles.len(),
                None if is_surely => rows[first?].len(),
                None => return None,
            };
            let score = |column: usize| {
                let queries = rows[skipped..].iter().filter_map(|row| row.get(column)).filter(|cell| is_query(cell));
                let is_named = titles.get(column).is_some_and(|title| names_query(title));
                (queries.filter(|cell| cell.to_lowercase().contains("from")).count(), is_named)
            };
            let query = (0..width).rev().max_by_key(|&column| score(column))?;
            let count = titles.iter().position(|title| names_count(title));
            // A separator that gives a named header wins. Without one, the number of queries decides.
            let queries = if named.is_some() { 0 } else { score(query).0 };
            Some(((named.is_some(), queries, width), Self { separator, skipped, width, query, count }))
        };
        SEPARATORS.into_iter().rev().filter_map(with).max_by_key(|(rank, _)| *rank).map(|(_, form)| form)
    }

    pub fn read(&self, bytes: impl Read, name: &str, workload: &mut Workload) -> Result<(), Fault> {
        for record in records(bytes, self.separator).skip(self.skipped) {
            let record = record.map_err(std::io::Error::from)?;
            // A record is too wide if its query was written without quotes.
            let excess = record
                .iter()
                .rposition(|cell| !cell.is_empty())
                .map_or(0, |last| (last + 1).saturating_sub(self.width));
            let cells: Vec<_> = record.iter().skip(self.query).take(1 + excess).collect();
            let query = input::text(&cells.join(&self.separator));
            let count = self.count.and_then(|at| record.get(if at > self.query { at + excess } else { at }));
            if query.trim().is_empty() || names_query(&query) {
                continue;
            }
            let source = || format!("{name}:{}", record.position().map_or(0, csv::Position::line));
            let runs = count.map_or(1, |count| workload.runs(&input::text(count), &source));
            if runs > 0 {
                workload.add(source, Body::Sql(query), runs)?;
            }
        }
        Ok(())
    }
}
