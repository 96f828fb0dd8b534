//! Recognises the writers that never write a name twice, and finds the words that a name has besides its ids and
//! numbers.
//!
//! A merge removes names. That is harmless only if no job will overwrite one of them, and if the outputs' names say
//! all that the inputs' did.

use std::ops::Range;

use super::{CODECS, PARQUET, UUID, digits_at_start, is_counter, is_number, shards};
use crate::model::run_id::{self, fits};

const PLAIN_UUID: &str = "ffffffffffffffffffffffffffffffff";
/// The shape of the query ids of Trino and Athena.
const QUERY_ID: &str = "99999999_999999_99999_aaaaa";

/// Returns true if the 32 hexadecimal digits at offset `at` have the version and the variant of a random UUID.
fn has_version(name: &str, at: usize) -> bool {
    b"47".contains(&name.as_bytes()[at + 12]) && b"89abAB".contains(&name.as_bytes()[at + 16])
}

/// Returns true if the 32 hexadecimal digits at offset `at` stand where pandas or awswrangler puts its UUID.
fn has_known_position(name: &str, at: usize) -> bool {
    let rest = &name[at + PLAIN_UUID.len()..];
    let next = rest.get(1..).and_then(|rest| rest.split(['.', '-']).next()).unwrap_or_default();
    let is_pandas = rest.starts_with('-') && is_number(next);
    at == 0 && (is_pandas || CODECS.contains(&next) || next == "bucket")
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Id {
    Unique,
    /// Only their version shows these 32 digits to be a UUID. One hash in 32 passes that test too.
    LikelyUnique,
    /// The digits may be the hash of a key, which gives the same name each time.
    Hash,
}

fn ids(name: &str) -> Vec<(Range<usize>, Id)> {
    let bytes = name.as_bytes();
    let mut ids = Vec::new();
    let is_digit = |at: usize| bytes.get(at).is_some_and(u8::is_ascii_hexdigit);
    let is_at = |at: usize, shape: &str| fits(&bytes[at..], shape) && !is_digit(at + shape.len());
    let mut at = 0;
    while at < bytes.len() {
        let Some(shape) = [UUID, PLAIN_UUID, QUERY_ID].into_iter().find(|shape| is_at(at, shape)) else {
            at += 1;
            continue;
        };
        let id = match shape {
            PLAIN_UUID if has_known_position(name, at) => Id::Unique,
            PLAIN_UUID if has_version(name, at) => Id::LikelyUnique,
            PLAIN_UUID => Id::Hash,
            _ => Id::Unique,
        };
        ids.push((at..at + shape.len(), id));
        at += shape.len();
    }
    ids
}

/// Returns the ranges in which a name has an id that no other file will get.
fn unique_ids(name: &str) -> Vec<Range<usize>> {
    ids(name).into_iter().filter(|(_, id)| *id != Id::Hash).map(|(range, _)| range).collect()
}

/// Returns true if a name has 32 or more hexadecimal digits that are not a UUID.
pub fn has_hash(name: &str) -> bool {
    ids(name).iter().any(|(_, id)| *id == Id::Hash)
}

/// Returns true for Hive's names, such as `000003_0` or `000003_0_copy_1`. Hive takes the next name that is free, so it
/// uses a name that a merge has freed for new rows.
pub fn is_hives(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name);
    let Some((start, task)) = shards::task_and_attempt(stem) else { return false };
    let attempt = &start[task.len() + 1..];
    let mut copies = stem[start.len()..].split("_copy_");
    // Tez counts attempts from 1000. `005930_2024` and `005930_01` are a code and a date.
    let is_attempt = attempt.len() == 1 || (attempt.len() == 4 && attempt.starts_with("100"));
    task.len() == 6 && is_attempt && copies.next() == Some("") && copies.all(is_number)
}

/// Returns the topic in Kafka Connect's `topic+partition+offset`, which may end in a last offset too.
fn kafka_topic(name: &str) -> Option<&str> {
    let (topic, rest) = name.split_once('+')?;
    let numbers: Vec<_> = rest.split('.').next()?.split('+').collect();
    let is_kafkas = !topic.is_empty() && (2..=3).contains(&numbers.len()) && numbers.into_iter().all(is_number);
    is_kafkas.then_some(topic)
}

/// Returns true if the name is that of a writer that never overwrites a file with other rows. Among names that [have
/// hashes](has_hash), an id that only looks like a UUID is taken for a hash too.
pub fn is_written_once(name: &str, is_among_hashes: bool) -> bool {
    let is_unique = |(_, id): &(_, Id)| *id == Id::Unique || (*id == Id::LikelyUnique && !is_among_hashes);
    ids(name).iter().any(is_unique) || run_id::of_name(name).is_some() || is_hives(name) || kafka_topic(name).is_some()
}

/// Returns the range of the stamp in an output's name, including the filler before it and the token after it.
fn stamp_range(name: &str) -> Option<Range<usize>> {
    let start = run_id::stamp_position(name)?;
    let before = name[..start].strip_suffix('-').unwrap_or_default();
    let unfilled = before.trim_end_matches('z');
    let is_filler = unfilled.len() < before.len() && !unfilled.ends_with(char::is_alphanumeric);
    let numbers = start + run_id::LENGTH;
    let mut end = numbers;
    for _ in ["swap", "index"] {
        let digits = name[end..].strip_prefix('-').unwrap_or_default();
        if !digits.is_empty() {
            end += 1 + digits_at_start(digits).len();
        }
    }
    const TOKEN: &str = "-ffffffff";
    let has_token =
        fits(&name.as_bytes()[end..], TOKEN) && !name[end + TOKEN.len()..].starts_with(char::is_alphanumeric);
    Some(if is_filler { unfilled.len() } else { start }..if has_token { end + TOKEN.len() } else { end })
}

/// Returns the runs of letters and digits in a text, each with its offset.
fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let offset = |token: &str| token.as_ptr() as usize - text.as_ptr() as usize;
    let is_separator = |c: char| c.is_ascii() && !c.is_ascii_alphanumeric();
    text.split(is_separator).filter(|token| !token.is_empty()).map(move |token| (offset(token), token))
}

/// Returns true for a number, and for a part of an ISO time such as `01T10` or `00Z`.
fn is_number_or_time(token: &str) -> bool {
    let token = token.strip_suffix('Z').filter(|rest| rest.len() >= 2).unwrap_or(token);
    token.split_once('T').map_or_else(|| is_number(token), |(date, time)| is_number(date) && is_number(time))
}

/// Returns the length of the part of a name that comes before its first id or number.
pub(super) fn head_length(name: &str) -> usize {
    if let Some(topic) = kafka_topic(name) {
        return topic.len() + 1;
    }
    let stamp = stamp_range(name).map(|stamp| stamp.start);
    if let Some(start) = stamp.filter(|start| name[..*start].ends_with('+')) {
        return start;
    }
    let number = tokens(name).find(|(_, token)| is_number_or_time(token)).map(|(at, _)| at);
    let id = unique_ids(name).first().map(|id| id.start);
    [stamp, number, id].into_iter().flatten().min().unwrap_or(name.len())
}

/// Returns the words of a name, which are all but its ids, numbers and extensions. For
/// `sales-eu-<uuid>-0.snappy.parquet`, they are `["sales", "eu"]`.
pub fn words(name: &str) -> Vec<&str> {
    let stamp = stamp_range(name);
    // A topic's numbers are part of it.
    let topic = kafka_topic(name).or_else(|| name[..stamp.as_ref()?.start].strip_suffix('+'));
    let mut skipped = unique_ids(name);
    skipped.extend(stamp);
    skipped.extend(topic.map(|topic| 0..topic.len()));
    skipped.sort_by_key(|range| range.start);
    skipped.push(name.len()..name.len());
    let mut words = Vec::from_iter(topic);
    let mut at = 0;
    for range in skipped {
        let tokens = tokens(&name[at..range.start.max(at)]);
        words.extend(tokens.filter(|(offset, token)| is_word(name, at + offset, token)).map(|(_, token)| token));
        at = at.max(range.end);
    }
    words
}

/// Returns true if the token at offset `at` is neither a number, nor an extension, nor what a writer puts in all its
/// names.
fn is_word(name: &str, at: usize, token: &str) -> bool {
    let is_among = |list: &[&str]| list.iter().any(|known| known.eq_ignore_ascii_case(token));
    let before = &name[..at];
    let after = &name[at + token.len()..];
    let is_the_writers = match token {
        "part" => at == 0,
        "m" | "r" => before == "part-",
        "tid" => name.starts_with("part-") && after.get(1..).is_some_and(|rest| rest.starts_with(char::is_numeric)),
        "copy" => shards::task_and_attempt(name).is_some(),
        "bucket" => shards::labelled_bucket(name).is_some(),
        _ => token.len() >= 4 && is_counter(token) && (token.starts_with("c0") || before.contains("part-")),
    };
    let is_extension = before.ends_with('.') && (is_among(CODECS) || is_among(PARQUET));
    !(is_number_or_time(token) || is_the_writers || is_extension)
}

/// Returns the words of one of our outputs, given the names of some of its inputs.
///
/// Release 0.1.0 kept only what the inputs' names shared before their first digit. That can cut a word short, or add
/// the first letters of a UUID. Where that explains the name, the inputs' words are returned.
pub fn words_of_output<'a>(name: &'a str, inputs: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let start_of = |input: &'a str| {
        let head = &input[..head_length(input)];
        &head[..head.find(|c: char| c.is_ascii_digit()).unwrap_or(head.len())]
    };
    let mut foreign = inputs.filter(|input| run_id::of_name(input).is_none());
    let agreed =
        foreign.next().filter(|first| is_written_once(first, false) && name.starts_with(start_of(first))).map(words);
    agreed.filter(|agreed| foreign.all(|input| words(input) == *agreed)).unwrap_or_else(|| words(name))
}
