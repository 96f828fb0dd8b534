//! The dates that folder names spell, and the ones that `--since` and `--until` give. All are UTC.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use lakepress_core::units;

/// A stretch of time: `start` is in it, `end` is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub start: Timestamp,
    pub end: Timestamp,
}

/// From a year, and as many as are known of month, day, hour, minute and second.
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

/// The fields of `2025`, `2025-12-19`, `20251219`, `2025121914` or `2025-12-19T14:30`.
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

/// The date that bare folders spell from the first on, and how many folders it takes.
fn bare_date(folders: &[&str]) -> Option<(Vec<u32>, usize)> {
    let mut date = fields(folders.first()?)?;
    let mut taken = 1;
    for folder in &folders[1..] {
        let is_field = (1..=2).contains(&folder.len()) && folder.bytes().all(|byte| byte.is_ascii_digit());
        let Some(value) = folder.parse().ok().filter(|_| is_field) else { break };
        date.push(value);
        if period(&date).is_none() {
            date.pop();
            break;
        }
        taken += 1;
    }
    Some((date, taken))
}

/// The key and the unescaped value of a `key=value` folder.
pub fn key_value(folder: &str) -> Option<(String, String)> {
    let unescape = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    folder.split_once('=').filter(|(key, _)| !key.is_empty()).map(|(key, value)| (unescape(key), unescape(value)))
}

/// How many of a path's leading folders name its table: all but the trailing ones that are
/// `key=value` or spell a date.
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

/// The time that a partition's folders spell.
pub fn of_partition(folders: &[&str]) -> Option<Period> {
    const UNITS: [&[&str]; 5] = [
        &["year", "yr", "yyyy", "y"],
        &["month", "mon", "mm", "m"],
        &["day", "dd", "d"],
        &["hour", "hr", "hh", "h"],
        &["minute", "min"],
    ];
    let mut date = Vec::new();
    let mut at = 0;
    while at < folders.len() {
        let mut taken = 1;
        let found = match key_value(folders[at]) {
            Some((key, value)) => {
                let key = key.to_ascii_lowercase();
                let word = key.rsplit('_').next().unwrap_or(&key);
                let is_next_unit = UNITS.get(date.len()).is_some_and(|names| names.contains(&word));
                match value.parse() {
                    Ok(number) if is_next_unit && value.len() <= 4 => Some([&date[..], &[number]].concat()),
                    // `store=2025` and `zip=200112` are no dates: digits alone must spell a day, or be called a month.
                    Ok(_) => fields(&value).filter(|fields| fields.len() >= 3 || UNITS[1].contains(&word)),
                    Err(_) => fields(&value),
                }
            }
            None => bare_date(&folders[at..]).map(|(fields, folders)| {
                taken = folders;
                fields
            }),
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

/// A date, a time, or an age counted back from `now`.
pub fn parse(text: &str, now: Timestamp) -> Result<Period, String> {
    let text = text.trim().to_ascii_uppercase();
    let instant = |start: Timestamp| Some(Period { start, end: start.checked_add(Span::new().nanoseconds(1)).ok()? });
    let as_age = || instant(now.checked_sub(units::duration(&text).ok()?).ok()?);
    let found = text.parse().ok().and_then(instant).or_else(|| period(&fields(&text)?)).or_else(as_age);
    found.ok_or_else(|| "give a date (2025-12-19), a time (2025-12-19T14:00) or an age (7d)".into())
}
