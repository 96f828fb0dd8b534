//! Reads the table properties that govern checkpoints, vacuums and the cleaning of the log.

use std::collections::BTreeMap;
use std::time::Duration;

use lakepress_core::error::{Error, Result};

pub type Properties = BTreeMap<String, String>;

pub const FILE_RETENTION: &str = "delta.deletedFileRetentionDuration";
const DAY: Duration = Duration::from_secs(86_400);

/// Parses an interval as Spark does, such as `interval 1 week 2 days`. Delta allows no months or years.
fn interval(text: &str) -> Option<Duration> {
    let text = text.to_lowercase();
    let words = Vec::from_iter(text.split_whitespace());
    let words = words.strip_prefix(&["interval"]).unwrap_or(&words);
    let mut total = None;
    for pair in words.chunks(2) {
        let [count, unit] = pair else { return None };
        let unit = match unit.strip_suffix('s').unwrap_or(unit) {
            "nanosecond" => Duration::from_nanos(1),
            "microsecond" => Duration::from_micros(1),
            "millisecond" => Duration::from_millis(1),
            "second" => Duration::from_secs(1),
            "minute" => Duration::from_secs(60),
            "hour" => Duration::from_secs(3600),
            "day" => DAY,
            "week" => DAY * 7,
            _ => return None,
        };
        let nanoseconds = unit.as_nanos().checked_mul(count.parse::<u64>().ok()?.into())?;
        total = Some(total.unwrap_or(0u128).checked_add(nanoseconds)?);
    }
    Some(Duration::from_millis((total? / 1_000_000).try_into().ok()?))
}

pub fn duration(url: &str, properties: &Properties, name: &str) -> Result<Option<Duration>> {
    let Some(text) = properties.get(name) else { return Ok(None) };
    interval(text).map(Some).ok_or_else(|| {
        Error::failed(format!(
            "{url} has {name} = \"{text}\", which is no length of time; set it to a value such as \"interval 30 days\""
        ))
    })
}

/// Returns the time for which the files of old versions stay.
pub fn file_retention(url: &str, properties: &Properties) -> Result<Duration> {
    Ok(duration(url, properties, FILE_RETENTION)?.unwrap_or(DAY * 7))
}

pub fn log_retention(url: &str, properties: &Properties) -> Result<Duration> {
    Ok(duration(url, properties, "delta.logRetentionDuration")?.unwrap_or(DAY * 30))
}

pub fn flag(properties: &Properties, name: &str) -> Option<bool> {
    properties.get(name).map(|value| value.trim().eq_ignore_ascii_case("true"))
}

pub fn checkpoint_interval(properties: &Properties) -> u64 {
    let interval = properties.get("delta.checkpointInterval").and_then(|text| text.trim().parse::<u32>().ok());
    interval.filter(|interval| *interval > 0).unwrap_or(10).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_read_as_spark_reads_them() {
        for (text, hours) in [("interval 1 week", 168), (" 2 DAYS ", 48), ("INTERVAL 1 day 120 minutes", 26)] {
            assert_eq!(interval(text), Some(Duration::from_secs(hours * 3600)), "{text}");
        }
        let too_long = "18446744073709551615 weeks";
        for text in ["", "interval", "7", "7d", "interval 1 month", "interval -1 days", "1 day 2", too_long] {
            assert_eq!(interval(text), None, "{text}");
        }
    }
}
