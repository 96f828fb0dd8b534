//! Finds the records of JSON lines, of an array, or of objects one after another. `serde_json` parses each.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memchr2;
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::names::Names;

/// Splits JSON text into records, and keeps the state that carries over from one chunk to the next.
#[derive(Clone, Copy, Debug, Default)]
pub struct Splitter {
    /// True if no record goes on past its line, so that a broken one takes no other with it.
    is_by_lines: bool,
    pub is_in_array: bool,
    /// True if the records are in objects like `{"Records": [...]}`, as CloudTrail writes them.
    pub is_wrapped: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Record(Range<usize>),
    Comment(Range<usize>),
}

fn is_comment(text: &str) -> bool {
    ["//", "#", "```"].iter().any(|mark| text.starts_with(mark))
}

/// Returns what follows `{"Records":`, if the text starts so and an array of objects follows.
fn unwrapped(text: &str) -> Option<&str> {
    let rest =
        ["{", "\"Records\"", ":"].iter().try_fold(text, |rest, token| Some(rest.strip_prefix(token)?.trim_start()))?;
    rest.strip_prefix('[')?.trim_start().starts_with(['{', ']']).then_some(rest)
}

impl Splitter {
    /// Returns a splitter for a file that starts with this text, or `None` if it is not JSON. If the table has a column
    /// `Records`, that key is not unwrapped.
    pub fn of(text: &str, columns: &Names) -> Option<Self> {
        let is_only_key = |array: &str| {
            Self::default().length(array.as_bytes()).is_none_or(|length| !array[length..].trim_start().starts_with(','))
        };
        if columns.find("Records").is_none() && unwrapped(text.trim_start()).is_some_and(is_only_key) {
            return Some(Self { is_wrapped: true, ..Self::default() });
        }
        let mut lines =
            text.split(['\n', '\r']).filter(|line| !line.trim().is_empty() && !is_comment(line.trim_start()));
        let first = lines.next()?.trim();
        let second = lines.next().unwrap_or_default();
        let next = first.chars().skip(1).chain(second.chars()).find(|c| !c.is_whitespace());
        let follows = |marks: &[char]| next.is_some_and(|c| marks.contains(&c));
        let is_value = || value_length(first).is_some();
        match first.as_bytes()[0] {
            b'{' if follows(&['"', '}', '\'']) || second.starts_with('{') => {
                Some(Self { is_by_lines: is_value() || second.starts_with('{'), ..Self::default() })
            }
            b'[' if follows(&['{', ']', '[']) || (is_value() && first.ends_with(']')) => Some(Self::default()),
            _ => None,
        }
    }

    /// Finds the next record or comment, and moves `at` past it. Returns `None` at the end, or if it may go on after a
    /// text that is not whole.
    pub fn next(&mut self, text: &str, at: &mut usize, is_whole: bool) -> Option<Found> {
        let bytes = text.as_bytes();
        loop {
            match bytes.get(*at)? {
                b' ' | b'\t' | b'\n' | b'\r' | b',' | 0x1e => {}
                0xef if text[*at..].starts_with('\u{feff}') => *at += 2,
                b'[' if !self.is_in_array && !self.is_by_lines => self.is_in_array = true,
                b']' if self.is_in_array => self.is_in_array = false,
                b'}' if self.is_wrapped && !self.is_in_array => {}
                b'{' if self.is_wrapped
                    && !self.is_in_array
                    && let Some(array) = unwrapped(&text[*at..]) =>
                {
                    *at = text.len() - array.len() - 1
                }
                _ => break,
            }
            *at += 1;
        }
        let start = *at;
        let is_comment = is_comment(&text[*at..]);
        let is_bare = is_comment || (!self.is_in_array && bytes[start] != b'{');
        let end = if is_bare { memchr2(b'\n', b'\r', &bytes[start..]) } else { self.length(&bytes[start..]) };
        *at = end.map(|length| start + length).or(is_whole.then_some(bytes.len()))?;
        Some(if is_comment { Found::Comment(start..*at) } else { Found::Record(start..*at) })
    }

    /// Returns the length of the value that the bytes start with, judged by its brackets alone.
    fn length(&self, bytes: &[u8]) -> Option<usize> {
        let mut depth = 0usize;
        let mut at = 0;
        loop {
            match *bytes.get(at)? {
                b'"' => loop {
                    // No string goes on past its line.
                    at += 1 + memchr::memchr3(b'"', b'\\', b'\n', bytes.get(at + 1..)?)?;
                    match bytes[at] {
                        b'\\' => {
                            if *bytes.get(at + 1)? != b'\n' {
                                at += 1;
                            }
                        }
                        b'\n' if self.is_by_lines => return Some(at),
                        _ => break,
                    }
                },
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth == 1 => return Some(at + 1),
                b',' | b'}' | b']' if depth == 0 => return Some(at.max(1)),
                b'}' | b']' => depth -= 1,
                b'\n' | b'\r' if self.is_by_lines => return Some(at),
                _ => {}
            }
            at += 1;
        }
    }

    /// Returns the end of the last record that is surely whole, and leaves the splitter in its state at that point.
    pub fn last_boundary(&mut self, text: &str) -> usize {
        let mut at = 0;
        while self.next(text, &mut at, false).is_some() {}
        at
    }
}

/// A string, which is borrowed unless it has escapes.
#[derive(Deserialize)]
pub struct Str<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// An object's entries in their order, repeated keys included, with each value as raw text.
pub struct Object<'a>(pub Vec<(Str<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Entries;
        impl<'de> Visitor<'de> for Entries {
            type Value = Object<'de>;

            fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut entries = Vec::with_capacity(16);
                while let Some(entry) = map.next_entry()? {
                    entries.push(entry);
                }
                Ok(Object(entries))
            }
        }
        from.deserialize_map(Entries)
    }
}

/// This starts the string that stands for Python's `NaN` or `Infinity`, which are not JSON.
pub const SPECIAL: &str = "\"\\u0000lakepress ";

/// Returns the record with each `NaN` and `Infinity` made such a string, or `None` if it has none.
pub fn with_specials_quoted(record: &str) -> Option<String> {
    let mut out = String::new();
    let mut rest = record;
    while let Some(at) = rest.find(['"', 'N', 'I', '-']) {
        out.push_str(&rest[..at]);
        rest = &rest[at..];
        let special = ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| rest.starts_with(word));
        let length = special.map_or_else(
            || if rest.starts_with('"') { value_length(rest) } else { Some(1) },
            |word| Some(word.len()),
        )?;
        out.push_str(&special.map_or_else(|| rest[..length].to_owned(), |word| format!("{SPECIAL}{word}\"")));
        rest = &rest[length..];
    }
    Some(out + rest).filter(|out| out.len() > record.len())
}

fn value_length(text: &str) -> Option<usize> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    values.next()?.ok().map(|_| values.byte_offset())
}

pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|cause| {
        let message = cause.to_string();
        format!("it is not a JSON object: {}", message.split(" at line ").next().unwrap_or_default())
    })
}
