//! Defines what `init` needs to know about a table.

#[derive(Debug, Default)]
pub struct TableSample {
    pub url: String,
    /// The URL of the state, if one was named or the table has a log.
    pub state: Option<String>,
    /// True for a Delta or Iceberg table, whose own properties give the size of its files.
    pub has_log: bool,
    pub partitions: u64,
    pub files: u64,
    pub bytes: u64,
    /// True if the URL is a prefix over several tables. Nothing more is then said about them.
    pub has_many_tables: bool,
    /// If the URL is a wildcard, this is the number of tables that match. Nothing more is then said about them.
    pub matches: Option<usize>,
    /// True if the partitions' paths hold dates.
    pub is_dated: bool,
    /// The columns that can be sorted on.
    pub columns: Vec<String>,
    /// The order that the files record, with each column written as `--sort` takes it.
    pub order: Vec<String>,
    pub is_clustered: bool,
}
