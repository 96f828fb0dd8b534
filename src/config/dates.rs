//! Parses the dates in folder names, and those that `--since` and `--until` give. All are in UTC.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use lakepress_core::units;

/// A period of time that includes `start` and excludes `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub start: Timestamp,
    pub end: Timestamp,
}

/// Returns the period that `fields` name: a year, and then as many as are known of month, day, hour, minute and second.
fn period(fields: &[u32]) -> Option<Period> {
    let year = i16::try_from(*fields.first()?).ok().filter(|year| (1900..2200).contains(year))?;
    let field = |index: usize, default: i8| fields.get(index).map_or(Some(default), |&value| i8::try_from(value).ok());
    let start = DateTime::new(year, field(1, 1)?, field(2, 1)?, field(3, 0)?, field(4, 0)?, field(5, 0)?, 0).ok()?;
    let length = match fields.len() {
        1 => Span::new().years(1),
        2 => Span::new().months(1),
        3 => Span::new().days(1),
        4 => Span::new().hours(1),
        5 => Span::new().minutes(1),
        6 => Span::new().seconds(1),
        _ => return None,
    };
    let utc = |time: DateTime| TimeZone::UTC.to_timestamp(time).ok();
    Some(Period { start: utc(start)?, end: utc(start.checked_add(length).ok()?)? })
}

/// Splits a date such as `2025`, `2025-12-19`, `20251219`, `2025121914` or `2025-12-19T14:30` into its fields.
fn fields(text: &str) -> Option<Vec<u32>> {
    let mut fields = Vec::new();
    for mut digits in text.trim_end_matches('Z').split(['-', '_', '/', ' ', 'T', ':']) {
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        if fields.is_empty() {
            let (year, rest) = digits.split_at_checked(4)?;
            fields.push(year.parse().ok()?);
            digits = rest;
            if !digits.len().is_multiple_of(2) {
                return None;
            }
        }
        for pair in digits.as_bytes().chunks(2) {
            fields.push(pair.iter().fold(0, |value, digit| value * 10 + u32::from(digit - b'0')));
        }
    }
    period(&fields).map(|_| fields)
}

/// Parses the date in leading folders that have no keys, such as `2025/12/19`. Also returns the number of folders that
/// it takes.
fn bare_date(folders: &[&str]) -> Option<(Vec<u32>, usize)> {
    let mut date = fields(folders.first()?)?;
    let mut taken = 1;
    for folder in &folders[1..] {
        let is_field = (1..=2).contains(&folder.len()) && folder.bytes().all(|byte| byte.is_ascii_digit());
        if !is_field {
            break;
        }
        let Ok(value) = folder.parse() else { break };
        date.push(value);
        if period(&date).is_none() {
            date.pop();
            break;
        }
        taken += 1;
    }
    Some((date, taken))
}

/// Returns the unescaped key and value of a `key=value` folder.
pub fn key_value(folder: &str) -> Option<(String, String)> {
    let unescape = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    folder.split_once('=').filter(|(key, _)| !key.is_empty()).map(|(key, value)| (unescape(key), unescape(value)))
}

/// Returns how many of a path's leading folders name its table: all but the trailing ones that are `key=value` or hold
/// a date.
pub fn table_depth(folders: &[&str]) -> usize {
    let mut depth = 0;
    let mut at = 0;
    while at < folders.len() {
        let step =
            if key_value(folders[at]).is_some() { Some(1) } else { bare_date(&folders[at..]).map(|(_, taken)| taken) };
        at += step.unwrap_or(1);
        if step.is_none() {
            depth = at;
        }
    }
    depth
}

/// Returns the fields of the date that a `key=value` folder gives. `date` holds those of the folders above it.
fn keyed_date(date: &[u32], key: &str, value: &str) -> Option<Vec<u32>> {
    const UNITS: [&[&str]; 5] = [
        &["year", "yr", "yyyy", "y"],
        &["month", "mon", "mm", "m"],
        &["day", "dd", "d"],
        &["hour", "hr", "hh", "h"],
        &["minute", "min"],
    ];
    let key = key.to_ascii_lowercase();
    let word = key.rsplit('_').next().unwrap_or(&key);
    let is_next_unit = UNITS.get(date.len()).is_some_and(|names| names.contains(&word));
    match value.parse() {
        Ok(number) if is_next_unit && value.len() <= 4 => Some([date, &[number]].concat()),
        // `store=2025` and `zip=200112` are not dates: digits alone must give a day, or have a key that means a month.
        Ok(_) => fields(value).filter(|fields| fields.len() >= 3 || UNITS[1].contains(&word)),
        Err(_) => fields(value),
    }
}

/// Returns the period that a partition's folders name.
pub fn of_partition(folders: &[&str]) -> Option<Period> {
    let mut date = Vec::new();
    let mut at = 0;
    while at < folders.len() {
        let (found, taken) = match key_value(folders[at]) {
            Some((key, value)) => (keyed_date(&date, &key, &value), 1),
            None => bare_date(&folders[at..]).map_or((None, 1), |(fields, taken)| (Some(fields), taken)),
        };
        if let Some(found) =
            found.filter(|found| found.len() > date.len() && found.starts_with(&date) && period(found).is_some())
        {
            date = found;
        }
        at += taken;
    }
    period(&date)
}

/// Parses a date, a time, or an age that is counted back from `now`.
pub fn parse(text: &str, now: Timestamp) -> Result<Period, String> {
    let text = text.trim().to_ascii_uppercase();
    let instant = |start: Timestamp| Some(Period { start, end: start.checked_add(Span::new().nanoseconds(1)).ok()? });
    let as_age = || instant(now.checked_sub(units::duration(&text).ok()?).ok()?);
    let found = text.parse().ok().and_then(instant).or_else(|| period(&fields(&text)?)).or_else(as_age);
    found.ok_or_else(|| "give a date (2025-12-19), a time (2025-12-19T14:00) or an age (7d)".into())
}
