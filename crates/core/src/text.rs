//! Formats numbers and names for messages.

use std::time::Duration;

/// Formats a number as `1,234,567`.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Formats a number with its noun, as in `1 file` or `1,000 files`.
pub fn counted(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Formats a size as `512 B`, `1.5 KiB` or `128 MiB`.
pub fn bytes(size: u64) -> String {
    const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
    let power = (size.max(1).ilog2() / 10).min(5);
    let number = format!("{:.1}", size as f64 / 1024f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), UNITS[power as usize])
}

/// Formats a duration in the largest unit that divides it, as in `90s`, `15m` or `3d`.
pub fn duration(span: Duration) -> String {
    let seconds = span.as_secs();
    let unit = [(86_400, "d"), (3600, "h"), (60, "m")]
        .into_iter()
        .find(|(size, _)| seconds > 0 && seconds.is_multiple_of(*size));
    unit.map_or_else(|| format!("{seconds}s"), |(size, name)| format!("{}{name}", seconds / size))
}

/// Returns the candidate that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a String>) -> Option<&'a String> {
    let name = name.to_lowercase();
    candidates.into_iter().min_by_key(|candidate| strsim::damerau_levenshtein(&name, &candidate.to_lowercase()))
}

/// Quotes a word where needed, so that a shell takes it as one argument.
pub fn shell_word(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-./:=,+@%".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Formats a share as `40%`, `2.5%` or `<0.1%`.
pub fn percent(share: f64) -> String {
    match 100.0 * share {
        number if number > 0.0 && number < 0.1 => "<0.1%".into(),
        number if number > 0.0 && number < 9.95 => format!("{number:.1}%"),
        number => format!("{number:.0}%"),
    }
}

/// Formats a partition's path, as a table or a message shows it.
pub fn partition(path: &str) -> String {
    if path.is_empty() { "(whole table)".into() } else { path.into() }
}

/// Formats a column's name as it is written in a flag's list of columns.
pub fn column(name: &str) -> String {
    let is_plain = !name.contains([',', ':', '"']) && name.trim() == name;
    if is_plain { name.to_owned() } else { quoted(name) }
}

/// Puts a name in double quotes, and doubles any that it holds.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Returns a URI without its password, be that before the host or in the query.
pub fn without_password(uri: &str) -> String {
    let Some((scheme, rest)) = uri.split_once("://").filter(|(scheme, _)| !scheme.starts_with("sqlite")) else {
        return uri.to_owned();
    };
    // Either may hold the other's marks, so the query's goes first, wherever it stands.
    let mut rest = rest.to_owned();
    while let Some(start) = rest.rfind("password=").and_then(|at| Some(rest[..at].rfind(['?', '&'])? + 1)) {
        rest.replace_range(start..rest[start..].find('&').map_or(rest.len(), |end| start + end + 1), "");
    }
    let rest = rest.trim_end_matches(['?', '&']);
    match rest.rsplit_once('@').and_then(|(login, address)| Some((login.split_once(':')?.0, address))) {
        Some((user, address)) => format!("{scheme}://{user}@{address}"),
        None => format!("{scheme}://{rest}"),
    }
}
