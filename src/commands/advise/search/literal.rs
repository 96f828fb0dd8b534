//! Reads a query's constant as a value of the column that it is compared with.

use jiff::Timestamp;
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use lakepress_core::value::{Domain, Value};

const DAY: i128 = 86_400_000_000_000;

/// Parses a time as nanoseconds since the epoch. A time with no offset is taken to be in UTC, even if it names a zone.
pub fn instant(text: &str) -> Option<i128> {
    let text = text
        .trim()
        .rsplit_once(' ')
        .filter(|(_, zone)| zone.starts_with(char::is_alphabetic))
        .map_or(text.trim(), |(time, _)| time)
        .replace(" +", "+")
        .replace(" -", "-");
    let in_utc = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    Some(text.parse::<Timestamp>().ok().or_else(in_utc)?.as_nanosecond())
}

/// Parses a decimal number as an integer with `scale` digits after the point, and drops any further digits.
fn number(text: &str, scale: u32) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if fraction.bytes().all(|byte| byte.is_ascii_digit())
        && let Ok(exact) = format!("{whole}{fraction:0<width$.width$}", width = scale as usize).parse()
    {
        return Some(exact);
    }
    Some((text.parse::<f64>().ok()? * 10f64.powi(scale as i32)).floor() as i128)
}

pub fn value(domain: Domain, text: &str) -> Option<Value> {
    let whole = match (domain, text.trim()) {
        (Domain::Text, _) => return Some(Value::Bytes(text.into())),
        (Domain::Float, text) => return text.parse().ok().map(Value::float),
        (Domain::Uuid, text) => {
            return Some(Value::Bytes(u128::from_str_radix(&text.replace('-', ""), 16).ok()?.to_be_bytes().into()));
        }
        (Domain::Number { .. }, "true") => 1,
        (Domain::Number { .. }, "false") => 0,
        (Domain::Number { scale }, text) => number(text, scale)?,
        (Domain::Date, text) => instant(text)?.div_euclid(DAY),
        (Domain::Timestamp { unit }, text) => instant(text)?.div_euclid(unit.into()),
        (Domain::Time { unit }, text) => {
            text.parse::<Time>().ok()?.duration_since(Time::midnight()).as_nanos() / i128::from(unit)
        }
        (Domain::Unordered, _) => return None,
    };
    Some(Value::Whole(whole))
}
