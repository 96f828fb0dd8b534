//! Parses sizes and durations as people type them.

use std::time::Duration;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Splits `1.5 GiB` into 1.5 and `gib`.
fn split(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim().to_ascii_lowercase()))
}

/// Parses a size in bytes. `MB` is 10^6 bytes; `MiB`, `Mi` and `m` are 2^20, as Kubernetes and Spark have them.
pub fn size(text: &str) -> Result<u64, String> {
    let parse = || {
        let (number, unit) = split(text)?;
        let scale = match unit.as_bytes() {
            b"" | b"b" => 1.0,
            [prefix, rest @ ..] => {
                let power = b"kmgtp".iter().position(|known| known == prefix)? as i32 + 1;
                match rest {
                    b"b" => 1000f64.powi(power),
                    b"" | b"i" | b"ib" => 1024f64.powi(power),
                    _ => return None,
                }
            }
        };
        Some(number * scale).filter(|bytes| (1.0..=2f64.powi(56)).contains(bytes))
    };
    parse()
        .map(|bytes| bytes.round() as u64)
        .ok_or_else(|| "give a size above zero, such as 256MiB, 256MB or 1g".into())
}

/// Parses a duration.
///
/// Neither library takes what configs already hold: `jiff` refuses `1.5d`, and `humantime` reads `15M` as months.
pub fn duration(text: &str) -> Result<Duration, String> {
    const CENTURY: f64 = 36_525.0 * 86_400.0;
    let parse = || {
        let (number, unit) = split(text)?;
        let scale = match unit.as_str() {
            "" if number == 0.0 => 0.0,
            "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "h" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 7.0 * 86_400.0,
            _ => return None,
        };
        Some(number * scale).filter(|seconds| *seconds <= CENTURY)
    };
    parse()
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "give a duration with its unit, such as 90s, 15m, 12h or 3d".into())
}
