//! Reads query histories and Spark event logs in JSON, either with a record on each line or as one document.

use std::io::{BufRead, Read};

use lakepress_core::error::Result;
use serde_json::{Deserializer, Value};

use super::input::{self, Fault};
use super::{Body, Workload, history, script, spark};

pub fn read(mut reader: impl BufRead, name: &str, workload: &mut Workload) -> Result<(), Fault> {
    let mut bytes = Vec::new();
    let mut has_records = false;
    for line in 1.. {
        bytes.clear();
        if reader.by_ref().take(workload.max_whole()).read_until(b'\n', &mut bytes)? == 0 {
            break;
        }
        if bytes.trim_ascii().is_empty() || spark::is_other_event(&bytes) {
            continue;
        }
        let source = || format!("{name}:{line}");
        let text = input::text(&bytes);
        match Deserializer::from_str(text.trim().trim_matches([',', '\u{feff}']))
            .into_iter()
            .collect::<Result<Vec<Value>, _>>()
        {
            Ok(records) => records.iter().try_for_each(|record| add(record, &source, workload))?,
            // If the first record goes on in the next line, the file is one pretty-printed document.
            Err(cause) if cause.is_eof() && !has_records => {
                let all = input::whole(bytes.chain(reader), workload.max_whole())?;
                return read_document(&input::text(&all), name, line, workload);
            }
            Err(_) => {
                workload.add(source, Body::Unreadable(script::excerpt(text.trim()), "it is not JSON".into()), 1)?
            }
        }
        has_records |= text.trim_start().starts_with('{');
    }
    Ok(())
}

/// Reads JSON that starts at `line` of the file. After an error, it skips to the next line that starts a record.
fn read_document(mut text: &str, name: &str, mut line: usize, workload: &mut Workload) -> Result<(), Fault> {
    while !text.trim().is_empty() {
        let mut values = Deserializer::from_str(text).into_iter();
        let source = || format!("{name}:{line}");
        let length = if let Some(Ok(record)) = values.next() {
            add(&record, &source, workload)?;
            values.byte_offset()
        } else {
            workload.add(
                source,
                Body::Unreadable(script::excerpt(text.lines().next().unwrap_or_default()), "it is not JSON".into()),
                1,
            )?;
            let mut starts = text.match_indices('\n').map(|(at, _)| at + 1);
            starts.find(|&at| text[at..].trim_start_matches([' ', '\t']).starts_with('{')).unwrap_or(text.len())
        };
        let rest = text[length..].trim_start_matches(|c: char| c.is_whitespace() || ",]}".contains(c));
        line += text[..text.len() - rest.len()].matches('\n').count();
        text = rest;
    }
    Ok(())
}

fn add(record: &Value, source: &dyn Fn() -> String, workload: &mut Workload) -> Result<()> {
    if record.get("Event").is_some_and(Value::is_string) {
        let scans = spark::scans_of(record);
        return if scans.is_empty() { Ok(()) } else { workload.add(source, Body::Spark(scans), 1) };
    }
    let mut found = Vec::new();
    find(record, None, &mut found);
    if found.is_empty() {
        let reason = "it has no field such as \"query\", \"query_text\" or \"sql\"";
        return workload.add(source, Body::Unreadable("a JSON record".into(), reason.into()), 1);
    }
    for (query, count) in found {
        let runs = match count {
            Some(Value::String(count)) => workload.runs(count, source),
            Some(count) => match count.as_f64() {
                Some(runs @ 0.0..) => runs.ceil() as u64,
                _ => workload.runs(&count.to_string(), source),
            },
            None => 1,
        };
        if runs > 0 {
            workload.add(source, Body::Sql(query.into()), runs)?;
        }
    }
    Ok(())
}

/// Collects the queries at any depth of `value`, each with its count of runs.
fn find<'a>(value: &'a Value, runs: Option<&'a Value>, found: &mut Vec<(&'a str, Option<&'a Value>)>) {
    match value {
        Value::Object(fields) => {
            let count = fields
                .iter()
                .find(|(name, value)| history::names_count(name) && !(value.is_null() || value.is_object()));
            let own = count.map(|(_, count)| count).or(runs);
            let texts =
                || fields.iter().filter_map(|(name, value)| Some((history::names_query(name), value.as_str()?)));
            let ranked = texts().map(|(is_named, text)| {
                ((is_named && script::looks_like_sql(text), is_named, script::looks_like_sql(text)), text)
            });
            let best = ranked.rev().max_by_key(|(rank, _)| *rank).filter(|(rank, _)| rank.1 || rank.2);
            let before = found.len();
            if best.is_none_or(|(rank, _)| !rank.0) {
                // A count that stands beside a list is the number of its items, and not a count of runs.
                fields
                    .values()
                    .filter(|inner| !inner.is_string())
                    .for_each(|inner| find(inner, if inner.is_array() { runs } else { own }, found));
            }
            if found.len() == before
                && let Some((_, text)) = best
            {
                found.push((text, own));
            }
        }
        Value::Array(items) => items.iter().for_each(|item| find(item, runs, found)),
        Value::String(text) if script::looks_like_sql(text) => found.push((text, runs)),
        _ => {}
    }
}
