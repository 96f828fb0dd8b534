//! This module declares a table's options, and is the one place where they become settings. Flags, variables and
//! configs all use the same names.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};
use globset::GlobMatcher;
use jiff::Timestamp;
use lakepress_core::codec::Codec;
use lakepress_core::column_name::ColumnName;
use lakepress_core::error::{Error, Result};
use lakepress_core::layout::{Layout, Verify};
use lakepress_core::order::SortColumn;
use lakepress_core::units::{self, KIB, MIB};
use lakepress_core::{column_list, text};
use reqwest::Url;

use super::store_flags::StoreArgs;
use crate::config::dates::{self, Period};
use crate::config::filter::{self, Condition, Filter};
use crate::config::{Queries, Settings};

/// These are all the arguments of `compact` except its table.
#[derive(Args)]
pub struct Flags {
    #[command(flatten)]
    pub options: Options,
    #[command(flatten)]
    pub store: StoreArgs,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub sinks: Sinks,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Args, Clone, Copy, Default)]
pub struct Output {
    /// Print one JSON document on standard output
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    /// Print nothing unless something is wrong
    #[arg(long, short, help_heading = "Output")]
    pub quiet: bool,
    /// Also log each stage, request and retry, with its time, on standard error
    #[arg(long, short, help_heading = "Output")]
    pub verbose: bool,
    /// How standard error is written; json gives one object on each line [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true, help_heading = "Output")]
    pub log_format: Option<LogFormat>,
}

/// These flags say where the result of a real run is sent.
#[derive(Args, Clone, Default)]
pub struct Sinks {
    /// Write Prometheus metrics here, for the node exporter's textfile collector
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub metrics_file: Option<PathBuf>,
    /// Post the summary here, as JSON
    #[arg(long, value_name = "URL", help_heading = "Output")]
    pub webhook: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum VerifyArg {
    Full,
    Counts,
}

/// This is a list within one argument. A bare `Vec` would make clap expect several arguments.
pub type List<T> = Vec<T>;

#[derive(Args)]
pub struct LayoutArgs {
    /// Columns to sort on: a,b:desc,c:nulls-first,s.field,"odd,name" [default: the order that the files record]
    #[arg(long, value_name = "COLUMNS", value_parser = column_list::parse, help_heading = "Layout")]
    sort: Option<List<SortColumn>>,
    /// Columns to cluster on, for filters on any of them: a,b or, with weights, a:4,b. Name the most used first
    #[arg(long, visible_alias = "zorder", value_name = "COLUMNS", value_parser = column_list::parse_cluster, help_heading = "Layout")]
    cluster: Option<List<SortColumn>>,
    /// Columns that get bloom filters; '' for none [default: those that had one]
    #[arg(long, value_name = "COLUMNS", value_parser = column_list::parse_names, help_heading = "Layout")]
    bloom: Option<List<ColumnName>>,
    /// The false-positive rate of bloom filters, as 0.01 or 1% [default: 0.01]
    #[arg(long, value_name = "RATE", value_parser = rate, help_heading = "Layout")]
    bloom_fpp: Option<f64>,
    /// The aim for each file; those from half to twice this are well sized [default: the table's own, else 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size_of_at_least::<KIB>, help_heading = "Layout")]
    target_size: Option<u64>,
    /// zstd[:level], snappy, gzip[:level], lz4, brotli[:level] or none [default: the table's own, else zstd]
    #[arg(long, help_heading = "Layout")]
    codec: Option<Codec>,
    /// The most rows in a row group [default: 131072, fewer in small files]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<u64>::new().range(1..=1 << 29), help_heading = "Layout")]
    row_group_rows: Option<u64>,
    /// About the most bytes in a row group, compressed [default: an eighth of the target]
    #[arg(long, value_name = "SIZE", value_parser = size_of_at_least::<KIB>, help_heading = "Layout")]
    row_group_size: Option<u64>,
    /// About the most rows in a page [default: 32768; 16384 if sorted, 4096 if clustered]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<u64>::new().range(512..=32_768), help_heading = "Layout")]
    page_rows: Option<u64>,
}

#[derive(Args)]
pub struct ResourceFlags {
    /// The most memory for the process [default: 2GiB, at most half of the machine]
    #[arg(long, value_name = "SIZE", value_parser = size_of_at_least::<{ 16 * MIB }>, help_heading = "Resources")]
    memory: Option<u64>,
    /// Threads that rewrite [default: the cores]
    #[arg(long, short, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024), help_heading = "Resources")]
    jobs: Option<usize>,
    /// Where what does not fit in memory goes [default: ~/.cache/lakepress, else TMPDIR]
    #[arg(long, value_name = "DIR", help_heading = "Resources")]
    spill_dir: Option<PathBuf>,
}

#[derive(Args)]
pub struct MarkerFlag {
    /// Let queries go on during a swap, although they may count rows twice; by default an unreadable file makes them fail
    #[arg(long, help_heading = "Safety")]
    pub no_marker: bool,
}

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub struct Options {
    /// Show the plan with predicted sizes, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask first; it only ever asks on a terminal
    #[arg(long, short)]
    pub yes: bool,
    /// Write the whole table here, and only read the source
    #[arg(long, value_name = "DEST")]
    pub to: Option<String>,

    #[command(flatten)]
    layout: LayoutArgs,
    /// Choose the layout for these queries, as `advise` does: SQL files, query histories, Spark event logs or folders of them
    #[arg(long, value_name = "PATH", help_heading = "Layout")]
    queries: Vec<PathBuf>,
    /// What the queries call the table [default: its folder's name, else the name whose columns fit]
    #[arg(long, value_name = "NAME", help_heading = "Layout")]
    table_name: Option<String>,
    /// Of the query files that have no byte-order mark [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = lakepress_ingest::settings::encoding, help_heading = "Layout")]
    encoding: Option<String>,

    /// Only these, as in 'dt>=2025-12-01,region=eu|us'; commas and repeats are AND, | is OR
    #[arg(long, value_name = "EXPR", value_parser = Condition::parse_list, help_heading = "Selection")]
    partitions: Vec<List<Condition>>,
    /// Only partitions whose path spells this date, time or age (7d), or later; in UTC
    #[arg(long, value_name = "WHEN", value_parser = period, help_heading = "Selection")]
    since: Option<Period>,
    /// Only partitions whose path spells this date, time or age, or earlier
    #[arg(long, value_name = "WHEN", value_parser = period, help_heading = "Selection")]
    until: Option<Period>,
    /// Files, folders, or a wildcard's tables to leave alone; may be repeated
    #[arg(long, value_name = "GLOB", value_parser = filter::glob, help_heading = "Selection")]
    exclude: Vec<GlobMatcher>,
    /// Work on every table under a prefix that holds several
    #[arg(long, help_heading = "Selection")]
    all_tables: bool,
    /// Leave younger files alone [default: 0s; run: 15m]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Selection")]
    min_age: Option<Duration>,
    /// Leave a partition alone until nothing was written to it for this long [default: 0s]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Selection")]
    idle_for: Option<Duration>,
    /// Fewer small files than this are not worth a merge [default: 2; run: 5]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..), help_heading = "Selection")]
    min_files: Option<usize>,
    /// Rewrite a file of a Delta or Iceberg table once this share of its rows is deleted, as 0.3 or 30% [default: 30%]
    #[arg(long, value_name = "RATE", value_parser = share, help_heading = "Selection")]
    max_deleted: Option<f64>,
    /// Also rewrite well-sized files, unless they are ours and have these settings
    #[arg(long, help_heading = "Selection")]
    rewrite_all: bool,
    /// Merge files whatever their names: nothing reads these names or writes them again
    #[arg(long, help_heading = "Selection")]
    any_names: bool,
    /// Merge files that have field ids: no Iceberg or other table's log lists them
    #[arg(long, help_heading = "Selection")]
    not_in_a_table: bool,
    /// Also read and merge files in cold storage classes, which costs fees or moves them to a dearer tier
    #[arg(long, help_heading = "Selection")]
    allow_cold: bool,
    /// Also merge files that the bucket replicates; unless deletes replicate too, the replica then has their rows twice
    #[arg(long, help_heading = "Selection")]
    allow_replicated: bool,
    /// Merge across bucket numbers: the names only look bucketed
    #[arg(long, help_heading = "Selection")]
    not_bucketed: bool,
    /// Merge files whose schemas differ, by column name; what a file lacks becomes null
    #[arg(long, help_heading = "Selection")]
    merge_schema: bool,

    /// The proof before any delete: every value, or only row counts [default: full]
    #[arg(long, ignore_case = true, help_heading = "Safety")]
    verify: Option<VerifyArg>,
    /// Keep the originals until the first run or `clean` after this long; 0 keeps none [default: 3d]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Safety")]
    keep: Option<Duration>,
    #[command(flatten)]
    marker: MarkerFlag,
    /// The most input bytes in one sort and one swap [default: 8GiB, less if the spill disk is small]
    #[arg(long, value_name = "SIZE", value_parser = size_of_at_least::<KIB>, help_heading = "Safety")]
    max_group_size: Option<u64>,
    /// Commit to a Delta or Iceberg table once finished work has waited this long, so that a crash loses no more [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Safety")]
    commit_every: Option<Duration>,

    /// Rewrite about this much input at most, the most useful work first; the next run goes on
    #[arg(long, value_name = "SIZE", value_parser = units::size, help_heading = "Budgets")]
    max_bytes: Option<u64>,
    /// Stop cleanly after this long, the most useful work first; the next run goes on
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Budgets")]
    max_duration: Option<Duration>,

    #[command(flatten)]
    resources: ResourceFlags,
}

pub fn size_of_at_least<const LEAST: u64>(given: &str) -> Result<u64, String> {
    let size = units::size(given)?;
    if size >= LEAST {
        Ok(size)
    } else {
        Err(format!("that is {}, and the least is {}; is the unit missing?", text::bytes(size), text::bytes(LEAST)))
    }
}

fn share(given: &str) -> Result<f64, &'static str> {
    let (number, whole) = given.trim().strip_suffix('%').map_or((given, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or("give a share from 0 to 1, such as 0.3 or 30%")
}

fn rate(given: &str) -> Result<f64, &'static str> {
    share(given)
        .ok()
        .filter(|rate| (0.000_01..=0.5).contains(rate))
        .ok_or("give a rate from 0.00001 to 0.5, such as 0.01 or 1%")
}

fn period(given: &str) -> Result<Period, String> {
    dates::parse(given, Timestamp::now())
}

fn two_orders(first: &str, second: &str) -> Error {
    Error::usage(format!("{first} cannot be used with {second}, since each gives the order; keep one"))
}

impl LayoutArgs {
    fn order_flag(&self) -> Option<&'static str> {
        self.sort.as_ref().map(|_| "--sort").or(self.cluster.as_ref().map(|_| "--cluster"))
    }

    pub fn apply(&self, default: Settings) -> Result<Settings> {
        if self.sort.is_some() && self.cluster.is_some() {
            return Err(two_orders("--sort", "--cluster"));
        }
        Ok(Settings {
            layout: Layout {
                target_size: self.target_size.unwrap_or(default.layout.target_size),
                codec: self.codec.unwrap_or(default.layout.codec),
                row_group_rows: self.row_group_rows,
                row_group_size: self.row_group_size,
                page_rows: self.page_rows,
                bloom: self.bloom.clone(),
                keeps_bloom: false,
                bloom_fpp: self.bloom_fpp.unwrap_or(default.layout.bloom_fpp),
            },
            sort: self.sort.as_ref().or(self.cluster.as_ref()).cloned().unwrap_or_default(),
            table_order: Vec::new(),
            is_target_size_given: self.target_size.is_some(),
            is_codec_given: self.codec.is_some(),
            ..default
        })
    }
}

impl ResourceFlags {
    pub fn apply(&self, default: Settings) -> Settings {
        Settings { jobs: self.jobs, memory: self.memory, spill_dir: self.spill_dir.clone(), ..default }
    }
}

impl Options {
    pub fn settings(&self, default: Settings) -> Result<Settings> {
        if self.since.zip(self.until).is_some_and(|(since, until)| since.start >= until.end) {
            return Err(Error::usage("--since is later than --until, so no partition could match"));
        }
        if !self.queries.is_empty()
            && let Some(order) = self.layout.order_flag()
        {
            return Err(two_orders(order, "--queries"));
        }
        let default = self.resources.apply(self.layout.apply(default)?);
        Ok(Settings {
            max_deleted: self.max_deleted.unwrap_or(default.max_deleted),
            queries: (!self.queries.is_empty()).then(|| Queries {
                paths: self.queries.clone(),
                encoding: self.encoding.clone(),
                table_name: self.table_name.clone(),
            }),
            filter: Filter {
                conditions: self.partitions.concat(),
                since: self.since,
                until: self.until,
                exclude: self.exclude.clone(),
                ..Filter::default()
            },
            all_tables: self.all_tables,
            min_age: self.min_age.unwrap_or(default.min_age),
            idle_for: self.idle_for.unwrap_or(default.idle_for),
            min_files: self.min_files.unwrap_or(default.min_files),
            max_group_size: self.max_group_size.unwrap_or(default.max_group_size),
            max_bytes: self.max_bytes,
            max_duration: self.max_duration,
            commit_every: self.commit_every.unwrap_or(default.commit_every),
            rewrite_all: self.rewrite_all,
            not_bucketed: self.not_bucketed,
            ignores_names: false,
            any_names: self.any_names,
            not_in_a_table: self.not_in_a_table,
            allows_cold: self.allow_cold,
            allows_replicated: self.allow_replicated,
            uses_marker: !self.marker.no_marker,
            merge_schema: self.merge_schema,
            verify: if matches!(self.verify, Some(VerifyArg::Counts)) { Verify::Counts } else { Verify::Full },
            keep: self.keep.unwrap_or(default.keep),
            dry_run: self.dry_run,
            ..default
        })
    }
}

/// Parses a webhook's URL. Its path is a secret, so no message shows more than its host.
pub fn check_webhook(url: &str) -> Result<Url> {
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| Error::usage("the webhook must be a URL such as https://host/path"))
}
