//! Reads what a file's name says about the file, and chooses the names of outputs.

pub mod marker;
mod namer;
mod shards;
mod writers;

pub use namer::Namer;
pub use shards::{Bucket, bucket, split};
pub use writers::{has_hash, is_hives, is_written_once, words, words_of_output};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Readers skip the file, it is still being written, or it is a swap's marker.
    Hidden,
    /// The extension shows that the file has another format.
    Foreign,
    /// The name says Parquet, so it is an error if the file is not.
    Parquet,
    /// Only the file's magic bytes can tell. Hive, Trino and Athena write Parquet with no extension.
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
/// The shape of a UUID, in the notation of [`super::run_id::fits`].
const UUID: &str = "ffffffff-ffff-ffff-ffff-ffffffffffff";
const PARQUET: &[&str] = &["parquet", "parq", "pq", "pqt"];
const CODECS: &[&str] = &["snappy", "gz", "gzip", "zst", "zstd", "lz4", "br", "brotli", "bz2", "deflate"];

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
        || marker::swap_of(name).is_some()
    {
        Role::Hidden
    } else if FOREIGN.contains(&last) {
        Role::Foreign
    } else if extensions.any(|extension| PARQUET.contains(&extension)) {
        Role::Parquet
    } else {
        Role::Unknown
    }
}

/// Returns true if the name is that of CSV or JSON data, compressed or not.
pub fn is_text_data(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let last = lower.rsplit('.').find(|extension| !CODECS.contains(extension)).unwrap_or_default();
    role(name) == Role::Foreign && matches!(last, "csv" | "tsv" | "json" | "jsonl" | "ndjson")
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn digits_at_start(text: &str) -> &str {
    &text[..text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len())]
}

/// Returns true for Spark's file counter, which numbers a task's files `c000`, `c001` and so on.
fn is_counter(text: &str) -> bool {
    text.strip_prefix('c').is_some_and(is_number)
}

/// Returns the trailing parts of a name that start with a letter, such as `.c000.snappy.parquet`.
fn suffix(name: &str) -> &str {
    let is_extension = |part: &&str| part.starts_with(|c: char| c.is_ascii_alphabetic()) && part.len() <= 12;
    let length: usize =
        name.rsplit('.').take(name.matches('.').count()).take_while(is_extension).map(|part| part.len() + 1).sum();
    let parquet = name.to_ascii_lowercase().rfind(".parq").filter(|at| name.len() - at <= 24);
    &name[parquet.unwrap_or(usize::MAX).min(name.len() - length)..]
}

/// Returns the extension by which a glob picks a file. Files merge only if they agree on it, or a reader's glob would
/// see other rows.
pub fn extension(name: &str) -> &str {
    let suffix = suffix(name);
    let start = suffix.to_ascii_lowercase().find(".parq").or_else(|| suffix.rfind('.')).unwrap_or(0);
    // Spark's file counter is no extension.
    if suffix[start..].strip_prefix('.').is_some_and(is_counter) { "" } else { &suffix[start..] }
}
