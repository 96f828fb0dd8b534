//! This module holds the validated settings, and the parsers that make them from text.

pub mod dates;
pub mod filter;
pub mod vacuum;

use std::path::PathBuf;
use std::time::Duration;

use lakepress_core::bloom::BloomDefault;
use lakepress_core::layout::{Layout, Verify};
use lakepress_core::order::SortColumn;
use lakepress_core::units::GIB;

pub const DEFAULT_KEEP: Duration = Duration::from_secs(3 * 86_400);

/// This says where the user's queries are, and how to read them.
#[derive(Clone, Debug)]
pub struct Queries {
    pub paths: Vec<PathBuf>,
    /// This encoding is assumed for files that have no byte-order mark.
    pub encoding: Option<String>,
    /// The queries use this name for the table. By default they use its folder's name.
    pub table_name: Option<String>,
}

/// The settings hold everything that decides what `compact` does to a table.
#[derive(Clone, Debug)]
pub struct Settings {
    pub layout: Layout,
    /// This is the order from `--sort` or `--cluster`. If it is empty, the files keep any order that they already
    /// record.
    pub sort: Vec<SortColumn>,
    /// The table's log asks for this order. Unlike `sort`, it never causes a file to be rewritten.
    pub table_order: Vec<SortColumn>,
    /// The table asks for these bloom filters. They apply where `layout` leaves the choice open.
    pub table_bloom: Vec<BloomDefault>,
    pub is_target_size_given: bool,
    pub is_codec_given: bool,
    /// A file is rewritten once this share of its rows is deleted.
    pub max_deleted: f64,
    /// If set, the order and the layout are chosen for these queries.
    pub queries: Option<Queries>,
    pub filter: filter::Filter,
    pub all_tables: bool,
    pub min_age: Duration,
    pub idle_for: Duration,
    pub min_files: usize,
    pub max_group_size: u64,
    pub max_bytes: Option<u64>,
    pub max_duration: Option<Duration>,
    /// The groups of a table with a log are committed once the oldest has waited this long.
    pub commit_every: Duration,
    pub rewrite_all: bool,
    pub not_bucketed: bool,
    /// Readers of a table with a log take nothing from a file's name.
    pub ignores_names: bool,
    /// The user says that nothing reads the files' names, or writes them again.
    pub any_names: bool,
    /// The user says that no table's log lists the files, although they look like such a table's.
    pub not_in_a_table: bool,
    /// The user accepts the cost of reading and deleting files in cold storage classes.
    pub allows_cold: bool,
    /// The user says that deleting a replicated file does no harm to its other bucket.
    pub allows_replicated: bool,
    /// If true, a swap keeps an unreadable file in its partition while readers could count rows twice.
    pub uses_marker: bool,
    /// If true, our own undersized files wait until a merge would make them several times larger.
    pub merges_in_tiers: bool,
    /// If true, another name in the queries may be taken for the table's. It is false in `run`, which is unattended,
    /// and where one history serves many tables.
    pub guesses_table_name: bool,
    pub merge_schema: bool,
    pub verify: Verify,
    pub keep: Duration,
    pub dry_run: bool,
    pub jobs: Option<usize>,
    pub memory: Option<u64>,
    pub spill_dir: Option<PathBuf>,
    /// If set, `run` vacuums the table after it has compacted it.
    pub vacuum: Option<vacuum::VacuumSettings>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            layout: Layout::default(),
            sort: Vec::new(),
            table_order: Vec::new(),
            table_bloom: Vec::new(),
            is_target_size_given: false,
            is_codec_given: false,
            max_deleted: 0.3,
            queries: None,
            filter: filter::Filter::default(),
            all_tables: false,
            min_age: Duration::ZERO,
            idle_for: Duration::ZERO,
            min_files: 2,
            max_group_size: 8 * GIB,
            max_bytes: None,
            max_duration: None,
            commit_every: Duration::from_secs(5 * 60),
            rewrite_all: false,
            not_bucketed: false,
            ignores_names: false,
            any_names: false,
            not_in_a_table: false,
            allows_cold: false,
            allows_replicated: false,
            uses_marker: true,
            merges_in_tiers: false,
            guesses_table_name: true,
            merge_schema: false,
            verify: Verify::Full,
            keep: DEFAULT_KEEP,
            dry_run: false,
            jobs: None,
            memory: None,
            spill_dir: None,
            vacuum: None,
        }
    }
}

impl Settings {
    /// Returns the defaults of `run`, which is unattended, and which meets concurrent writers.
    pub fn scheduled() -> Self {
        Self {
            min_files: 5,
            min_age: Duration::from_secs(15 * 60),
            merges_in_tiers: true,
            guesses_table_name: false,
            ..Self::default()
        }
    }

    /// Returns the settings of a command that rewrites nothing, and so needs no threads for that.
    pub fn without_rewrites(dry_run: bool) -> Self {
        Self { dry_run, jobs: Some(1), ..Self::default() }
    }

    /// Limits one table's settings by those of the whole run.
    #[must_use]
    pub fn within(self, whole: &Self) -> Self {
        Self {
            max_bytes: self.max_bytes.into_iter().chain(whole.max_bytes).min(),
            dry_run: self.dry_run || whole.dry_run,
            ..self
        }
    }

    /// Returns the order for rewritten files. If it is empty, they keep the order that they record.
    pub fn order(&self) -> &[SortColumn] {
        if self.sort.is_empty() { &self.table_order } else { &self.sort }
    }

    /// Returns the size below which a file is worth merging with others.
    pub fn small_size(&self) -> u64 {
        self.layout.target_size / 2
    }

    pub fn is_small(&self, size: u64) -> bool {
        size < self.small_size()
    }

    /// Returns true if this many small files are worth a merge.
    pub fn are_enough_to_merge(&self, files: usize) -> bool {
        files >= self.min_files.max(2)
    }

    pub fn is_too_deleted(&self, deleted: u64, rows: u64) -> bool {
        // The margin keeps 3 rows of 10 from falling short of 0.3.
        deleted > 0 && deleted as f64 >= self.max_deleted * rows as f64 * (1.0 - 1e-12)
    }

    /// Returns the most input bytes in a group. `--max-bytes` lowers that limit, but not below the size of one output
    /// file.
    pub fn group_limit(&self) -> u64 {
        self.max_group_size.min(self.max_bytes.unwrap_or(u64::MAX).max(self.layout.target_size))
    }
}
