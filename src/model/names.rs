//! What a file's name says about it, and the names that outputs get.

use super::run_id;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Readers skip it, or it is still being written.
    Hidden,
    /// Another format, by its extension.
    Foreign,
    /// Its name says Parquet, so it is an error if it is not.
    Parquet,
    /// Hive, Trino and Athena write Parquet with no extension. Only its magic tells.
    Unknown,
}

impl Role {
    pub fn may_be_data(self) -> bool {
        matches!(self, Self::Parquet | Self::Unknown)
    }
}

const UNFINISHED: &[&str] = &[
    "crc",
    "tmp",
    "temp",
    "inprogress",
    "pending",
    "part",
    "partial",
    "_copying_",
    "bak",
    "swp",
    "crdownload",
    "filepart",
    "held",
];
const FOREIGN: &[&str] = &[
    "csv", "tsv", "json", "jsonl", "ndjson", "txt", "md", "orc", "avro", "xml", "yaml", "yml", "toml", "log", "html",
    "pdf", "png", "jpg", "zip", "tar", "sql", "py", "sh", "xlsx", "arrow", "feather", "md5", "sha256", "db",
];
const CODECS: &[&str] = &["snappy", "gz", "gzip", "zst", "zstd", "lz4", "br", "brotli", "bz2"];

pub fn role(name: &str) -> Role {
    let lower = name.to_ascii_lowercase();
    let mut extensions = lower.split('.').skip(1);
    let last = lower
        .rsplit('.')
        .take(lower.matches('.').count())
        .find(|extension| !CODECS.contains(extension))
        .unwrap_or_default();
    if name.starts_with(['_', '.'])
        || name.ends_with("_$folder$")
        || name.ends_with('~')
        || UNFINISHED.contains(&last)
        || lower.contains(".inprogress.")
    {
        Role::Hidden
    } else if FOREIGN.contains(&last) {
        Role::Foreign
    } else if extensions.any(|extension| matches!(extension, "parquet" | "parq" | "pq" | "pqt")) {
        Role::Parquet
    } else {
        Role::Unknown
    }
}

/// Whether the name is that of CSV or JSON data, compressed or not.
pub fn is_text_data(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let last = lower.rsplit('.').find(|extension| !CODECS.contains(extension)).unwrap_or_default();
    role(name) == Role::Foreign && matches!(last, "csv" | "tsv" | "json" | "jsonl" | "ndjson")
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The trailing parts of a name that start with a letter, such as `.c000.snappy.parquet`.
fn suffix(name: &str) -> &str {
    let is_extension = |part: &&str| part.starts_with(|c: char| c.is_ascii_alphabetic()) && part.len() <= 12;
    let length: usize =
        name.rsplit('.').take(name.matches('.').count()).take_while(is_extension).map(|part| part.len() + 1).sum();
    let parquet = name.to_ascii_lowercase().rfind(".parq").filter(|at| name.len() - at <= 24);
    &name[parquet.unwrap_or(usize::MAX).min(name.len() - length)..]
}

/// The part of a data set that a file belongs to. Only its name says so, as in `train-00000-of-00002.parquet`.
pub fn split(name: &str) -> Option<&'static str> {
    let word = name.split(['-', '_', '.']).next()?;
    ["train", "test", "validation", "valid", "val", "dev", "eval"].into_iter().find(|split| *split == word)
}

/// What a glob picks a file by. Files merge only if they agree on it, or a reader's glob would see other rows.
pub fn extension(name: &str) -> &str {
    let suffix = suffix(name);
    let start = suffix.to_ascii_lowercase().find(".parq").or_else(|| suffix.rfind('.')).unwrap_or(0);
    // Spark's file counter is no extension.
    if suffix[start..].strip_prefix(".c").is_some_and(is_number) { "" } else { &suffix[start..] }
}

/// The bucket that an engine reads from a file's name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Bucket {
    /// `part-00000-<uuid>_00003.c000.parquet`
    Spark(String),
    /// `000003_0`, `000003_0_copy_1`
    Hive(String),
}

pub fn bucket(name: &str) -> Option<Bucket> {
    let (stem, rest) = name.split_once('.').unwrap_or((name, ""));
    let has_counter = rest.split('.').next().and_then(|part| part.strip_prefix('c')).is_some_and(is_number);
    if let Some((_, number)) =
        stem.rsplit_once('_').filter(|(_, number)| is_number(number) && number.len() >= 5 && has_counter)
    {
        return Some(Bucket::Spark(number.to_owned()));
    }
    let mut parts = stem.split('_');
    let (number, attempt) = (parts.next()?, parts.next()?);
    (is_number(number) && number.len() == 6 && number.starts_with('0') && is_number(attempt))
        .then(|| Bucket::Hive(number.to_owned()))
}

/// Names for a group's outputs. They begin and end as all of its inputs do, so that the same globs match.
pub struct Namer {
    prefix: String,
    suffix: String,
}

impl Namer {
    pub fn new<'a>(inputs: impl Iterator<Item = &'a str> + Clone, bucket: Option<&Bucket>) -> Self {
        let head = |name: &'a str| {
            let stem = &name[..run_id::stamp_position(name).unwrap_or(name.len() - suffix(name).len())];
            &stem[..stem.find(|c: char| c.is_ascii_digit()).unwrap_or(stem.len())]
        };
        let shared_head = |a: &'a str, b: &'a str| {
            &a[..a.chars().zip(b.chars()).take_while(|(a, b)| a == b).map(|(c, _)| c.len_utf8()).sum()]
        };
        let shared_tail = |a: &'a str, b: &'a str| {
            a.match_indices('.').map(|(at, _)| &a[at..]).find(|tail| b.ends_with(tail)).unwrap_or_default()
        };
        let head = inputs.clone().map(head).reduce(shared_head).unwrap_or_default();
        let head = &head[..head.floor_char_boundary(100)];
        // A last word that all the names share, as in `17_events.parquet`.
        let last_word = |name: &'a str| {
            let stem = &name[..name.len() - suffix(name).len()];
            let word = &stem[stem.rfind(['-', '_']).unwrap_or(stem.len())..];
            if stem.contains(|c: char| c.is_ascii_digit())
                && word.len() <= 40
                && !word.contains(|c: char| c.is_ascii_digit())
            {
                word
            } else {
                ""
            }
        };
        let word = inputs.clone().map(last_word).reduce(|a, b| if a == b { a } else { "" }).unwrap_or_default();
        let tail = inputs.map(suffix).reduce(shared_tail).unwrap_or_default();
        let tail = if tail.len() > 60 { extension(tail) } else { tail };
        let has_counter =
            tail.strip_prefix(".c").is_some_and(|rest| is_number(rest.split('.').next().unwrap_or_default()));
        let prefix = match bucket {
            Some(Bucket::Hive(number)) => format!("{number}_0_"),
            _ if head.is_empty() => "part-".to_owned(),
            _ if head.ends_with(['-', '_', '.']) => head.to_owned(),
            _ => format!("{head}-"),
        };
        let suffix = match bucket {
            Some(Bucket::Spark(number)) => format!("_{number}{}{tail}", if has_counter { "" } else { ".c000" }),
            _ => format!("{word}{tail}"),
        };
        Self { prefix, suffix }
    }

    /// For a swap whose run and number another process could have too.
    #[must_use]
    pub fn marked(self, token: &str) -> Self {
        Self { suffix: format!("-{}{}", &token[..token.len().min(8)], self.suffix), ..self }
    }

    pub fn name(&self, run: &str, swap: u32, index: usize) -> String {
        format!("{}{}{}", self.prefix, run_id::stamp(run, swap, index), self.suffix)
    }
}
