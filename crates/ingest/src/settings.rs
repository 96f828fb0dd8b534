//! Defines and parses the settings of `convert`. [`Scheme`] and [`ReadOptions`] are also parts of its ledger, a stored
//! format.

use std::fmt;
use std::path::PathBuf;

use arrow_schema::DataType;
use lakepress_core::column_list::{split, unquote};
use lakepress_core::text;
use serde::{Deserialize, Serialize};

/// The limit on buckets, which is Spark's.
const MAX_BUCKETS: u32 = 100_000;

#[derive(Clone, Debug, Default)]
pub struct Conversion {
    pub scheme: Scheme,
    pub saved: ReadOptions,
    /// The columns of `--schema`. They come first, whether the input has them or not.
    pub schema: Vec<(String, DataType)>,
    /// The columns of `--type`, which overrides `--schema`.
    pub types: Vec<(String, DataType)>,
    pub rejects: Option<PathBuf>,
    pub allows_small_partitions: bool,
    /// True if the sources are one table, however few columns they share.
    pub merges_schemas: bool,
}

/// The partitioning and bucketing, which decide a row's folder and bucket.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheme {
    pub partition_by: Vec<PartitionKey>,
    pub bucket_by: Option<Buckets>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionKey {
    pub name: String,
    pub column: String,
    /// The unit to which the column's time is truncated, or `None` if the key is the column itself.
    pub unit: Option<Unit>,
}

/// A unit of time to partition by. The variants go from the finest to the coarsest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    Hour,
    Day,
    Month,
    Year,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Buckets {
    pub columns: Vec<String>,
    pub count: u32,
}

/// The flags that say how text files were saved. What they leave open is detected from the content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReadOptions {
    pub delimiter: Option<u8>,
    pub quotes: Option<Quotes>,
    /// The encoding, as a label that `encoding_rs` knows.
    pub encoding: Option<String>,
    pub skip_rows: Option<usize>,
    pub has_no_header: bool,
    pub nulls: Option<Vec<String>>,
    pub decimal: Option<Mark>,
    pub date_order: Option<DateOrder>,
    /// A year of two digits means one of the hundred years from this one on.
    pub years_from: Option<u16>,
    pub epoch_unit: Option<EpochUnit>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Quotes {
    /// A quote inside quotes is doubled, as in RFC 4180
    Double,
    /// Inside quotes a backslash escapes, as Spark writes
    Backslash,
    /// Quotes and backslashes are just text
    None,
    /// Quotes are just text, and a backslash escapes, as Redshift, MySQL and PostgreSQL write
    Escaped,
}

/// What a time counts since 1970, from the coarsest down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum EpochUnit {
    S,
    Ms,
    Us,
    Ns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Mark {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl Unit {
    pub const ALL: [Self; 4] = [Self::Hour, Self::Day, Self::Month, Self::Year];

    pub fn name(self) -> &'static str {
        ["hour", "day", "month", "year"][self as usize]
    }

    /// Returns how many characters of `2025-12-19-14` a folder's value leaves out.
    pub fn cut(self) -> usize {
        3 * self as usize
    }
}

fn quote_if_needed(name: &str) -> String {
    if name.contains(['=', '(', ')']) { text::quoted(name) } else { text::column(name) }
}

impl fmt::Display for PartitionKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.unit {
            Some(unit) => {
                write!(out, "{}={}({})", quote_if_needed(&self.name), unit.name(), quote_if_needed(&self.column))
            }
            None => write!(out, "{}", quote_if_needed(&self.column)),
        }
    }
}

impl Scheme {
    /// Returns the command-line arguments that give this scheme.
    pub fn flags(&self) -> Vec<String> {
        let keys = Vec::from_iter(self.partition_by.iter().map(ToString::to_string)).join(",");
        let mut words = if keys.is_empty() { Vec::new() } else { vec!["--partition-by".to_owned(), keys] };
        if let Some(Buckets { columns, count }) = &self.bucket_by {
            let columns = Vec::from_iter(columns.iter().map(|name| text::column(name))).join(",");
            words.extend(["--bucket-by".to_owned(), format!("{columns}:{count}")]);
        }
        words
    }
}

/// Parses `--partition-by`, as in `region,dt=day(ts)`.
pub fn partition_keys(given: &str) -> Result<Vec<PartitionKey>, String> {
    let parse = |item: &str| {
        let wrong = || format!("\"{}\" is not a column, or like dt=day(ts) with hour, day, month or year", item.trim());
        let (name, value) = match split(item, '=')?[..] {
            [value] => (None, value),
            [name, value] => (Some(unquote(name)), value),
            _ => return Err(wrong()),
        };
        let key = match (&split(value, '(')?[..], name) {
            ([column], None) => PartitionKey { name: unquote(column), column: unquote(column), unit: None },
            ([unit, rest], name) => {
                let is_meant = |known: &Unit| unit.trim().trim_end_matches('s').eq_ignore_ascii_case(known.name());
                let unit = Unit::ALL.into_iter().find(is_meant).ok_or_else(wrong)?;
                let column = unquote(rest.trim_end().strip_suffix(')').ok_or_else(wrong)?);
                let name = name.unwrap_or_else(|| format!("{column}_{}", unit.name()));
                PartitionKey { name, column, unit: Some(unit) }
            }
            _ => return Err(wrong()),
        };
        match key.name.starts_with('.') {
            _ if key.name.is_empty() || key.column.is_empty() => Err(wrong()),
            true => Err(format!("readers would skip the folders of \"{}\", which starts with a dot", key.name)),
            false => Ok(key),
        }
    };
    split(given, ',')?.into_iter().map(parse).collect()
}

/// Parses `--bucket-by`, as in `user_id:16` or `a,b:16`.
pub fn buckets(given: &str) -> Result<Buckets, String> {
    let wrong = || format!("give columns and a count from 1 to {}, as in user_id:16", text::count(MAX_BUCKETS.into()));
    let [columns, count] = split(given, ':')?[..] else { return Err(wrong()) };
    let count = count.trim().parse().ok().filter(|count| (1..=MAX_BUCKETS).contains(count)).ok_or_else(wrong)?;
    let columns = Vec::from_iter(split(columns, ',')?.into_iter().map(unquote));
    if columns.iter().any(String::is_empty) { Err(wrong()) } else { Ok(Buckets { columns, count }) }
}

pub fn delimiter(given: &str) -> Result<u8, &'static str> {
    match given.to_ascii_lowercase().as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        b"\\x01" | b"\\001" => Ok(1),
        [byte] if !matches!(byte, b'"' | b'\n' | b'\r') => Ok(given.as_bytes()[0]),
        _ => Err("give one ASCII character, or tab, space or \\x01"),
    }
}

pub fn encoding(given: &str) -> Result<String, &'static str> {
    let label = given.trim().to_ascii_lowercase().replace("latin-1", "latin1").replace("utf16", "utf-16");
    let found = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
    found.map(|found| found.name().to_owned()).ok_or("give a name such as utf-8, windows-1251 or shift_jis")
}
