//! Chooses the names of a swap's outputs, and of its marker.
//!
//! The names begin and end as all of the inputs' do, so that the same globs match, and they have the inputs' words. The
//! outputs sort after the inputs, and the marker after the outputs. A listing that comes in pages then cannot miss both
//! the old files and the new ones.

use super::shards::{self, Bucket};
use super::{extension, is_counter, marker, suffix, writers};
use crate::model::run_id;

/// A file system allows 255 bytes in a name. This limit leaves room for a filler, a token and the longest middle part,
/// which is a marker's.
const MAX_PREFIX_AND_SUFFIX: usize = 160;
/// A filler is a run of `z`s before the stamp, which makes an output sort after its inputs.
const MAX_FILLER: usize = 12;
const SEPARATORS: [char; 4] = ['-', '_', '.', '+'];

pub struct Namer {
    run: String,
    swap: u32,
    prefix: String,
    suffix: String,
}

/// Returns the text that all the names begin with, up to their first id or number.
fn shared_head<'a>(names: impl Iterator<Item = &'a str> + Clone) -> &'a str {
    let head = |name: &'a str| &name[..writers::head_length(name).min(name.len() - suffix(name).len())];
    let shared = |a: &'a str, b: &'a str| {
        let length = a.chars().zip(b.chars()).take_while(|(a, b)| a == b).map(|(c, _)| c.len_utf8()).sum();
        // `data10` and `data11` share `data`.
        if a == b { a } else { a[..length].trim_end_matches(|c: char| c.is_ascii_digit()) }
    };
    names.map(head).reduce(shared).unwrap_or_default()
}

/// Returns the last word, with the separator before it, if all the names share it, as in `17_events.parquet`.
fn shared_last_word<'a>(names: impl Iterator<Item = &'a str>) -> &'a str {
    let last_word = |name: &'a str| {
        let stem = &name[..name.len() - suffix(name).len()];
        let at = stem.rfind(['-', '_']).filter(|at| *at >= writers::head_length(name)).unwrap_or(stem.len());
        let is_word = stem.get(at + 1..).is_some_and(|word| writers::words(name).contains(&word) && word.len() <= 40);
        if is_word { &stem[at..] } else { "" }
    };
    names.map(last_word).reduce(|a, b| if a == b { a } else { "" }).unwrap_or_default()
}

fn shared_extensions<'a>(names: impl Iterator<Item = &'a str>) -> &'a str {
    let shared = |a: &'a str, b: &'a str| {
        a.match_indices('.').map(|(at, _)| &a[at..]).find(|tail| b.ends_with(tail)).unwrap_or_default()
    };
    let tail = names.map(suffix).reduce(shared).unwrap_or_default();
    if tail.len() > 60 { extension(tail) } else { tail }
}

/// Returns the words that all the names have and that neither `head` nor `tail` holds, each after a dash.
fn inner_words<'a>(mut names: impl Iterator<Item = &'a str>, head: &str, tail: &str) -> String {
    let words = names.next().map(writers::words).filter(|first| names.all(|name| writers::words(name) == *first));
    let words = words.unwrap_or_default();
    let any_stamp = run_id::stamp("19700101T000000Z-0000", 0, 0);
    let first = writers::words(&format!("{head}{any_stamp}")).len();
    let end = words.len().saturating_sub(writers::words(tail).len());
    words.get(first..end).unwrap_or_default().iter().map(|word| format!("-{word}")).collect()
}

/// Returns the plainest prefix that begins with `head` and makes a name with this stamp sort after all of `names`.
fn prefix_after<'a>(head: &str, stamp: &str, names: impl Iterator<Item = &'a str> + Clone) -> String {
    let greatest = names.clone().max().unwrap_or_default();
    let filled = |start: &str| {
        let rest = greatest.strip_prefix(start).unwrap_or_default();
        let high = &rest[..rest.find(|c: char| c < 'z').unwrap_or(rest.len())];
        format!("{start}{}z-", &high[..high.floor_char_boundary(MAX_FILLER)])
    };
    let starts = match head {
        "" => vec!["part-".to_owned()],
        _ if head.ends_with(SEPARATORS) => vec![head.to_owned()],
        _ => vec![format!("{head}-"), format!("{head}_")],
    };
    // Files numbered from 1 get the filler even where the year would do, so that all the groups of a partition agree on
    // it.
    let is_counted = |prefix: &str, name: &str| {
        name.strip_prefix(prefix).is_some_and(|rest| rest.starts_with(|c| ('1'..='9').contains(&c)))
            && run_id::of_name(name).is_none()
    };
    let sorts_last = |prefix: &String| {
        *format!("{prefix}{stamp}") > *greatest && !names.clone().any(|name| is_counted(prefix, name))
    };
    let mut candidates = starts.iter().flat_map(|start| [start.clone(), filled(start)]).chain([filled(head)]);
    candidates.find(sorts_last).unwrap_or_else(|| starts[0].clone())
}

impl Namer {
    /// Derives the outputs' names from those of the inputs. `bucket` is the bucket of all the inputs, or `None` if they
    /// have none or it is to be ignored.
    pub fn new<'a>(
        inputs: impl Iterator<Item = &'a str> + Clone,
        bucket: Option<&Bucket>,
        run: &str,
        swap: u32,
    ) -> Self {
        let parsed_start = inputs.clone().max().and_then(|greatest| shards::parsed_start(greatest, bucket));
        let head = parsed_start.map_or_else(|| shared_head(inputs.clone()).to_owned(), |start| format!("{start}_"));
        let extensions = shared_extensions(inputs.clone());
        let ending = match bucket {
            Some(Bucket::Spark(number)) if extensions.split('.').nth(1).is_some_and(is_counter) => {
                format!("_{number}{extensions}")
            }
            Some(Bucket::Spark(number)) => format!("_{number}.c000{extensions}"),
            _ => format!("{}{extensions}", shared_last_word(inputs.clone())),
        };
        let head = &head[..head.floor_char_boundary(MAX_PREFIX_AND_SUFFIX.saturating_sub(ending.len()))];
        let inner = inner_words(inputs.clone(), head, &ending);
        let inner =
            &inner[..inner.floor_char_boundary(MAX_PREFIX_AND_SUFFIX.saturating_sub(head.len() + ending.len()))];
        let prefix = prefix_after(head, &run_id::stamp(run, swap, 0), inputs);
        Self { run: run.to_owned(), swap, prefix, suffix: format!("{inner}{ending}") }
    }

    /// Adds a token to the names, for a swap whose run id and number another process could have too.
    #[must_use]
    pub fn with_token(self, token: &str) -> Self {
        Self { suffix: format!("-{}{}", &token[..token.len().min(8)], self.suffix), ..self }
    }

    pub fn output(&self, index: usize) -> String {
        format!("{}{}{}", self.prefix, run_id::stamp(&self.run, self.swap, index), self.suffix)
    }

    pub fn marker(&self) -> String {
        format!("{}{}{}", self.prefix, marker::middle(&self.run, self.swap), self.suffix)
    }
}
