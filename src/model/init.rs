//! What `init` needs to know of a table.

#[derive(Debug, Default)]
pub struct Sketch {
    pub url: String,
    /// Its own properties then give the size of its files.
    pub has_log: bool,
    pub partitions: u64,
    pub files: u64,
    pub bytes: u64,
    /// It is a prefix over several, and nothing more is said of them.
    pub has_many_tables: bool,
    /// Whether its partitions' paths spell dates.
    pub is_dated: bool,
    /// Those that can be sorted on.
    pub columns: Vec<String>,
    /// The order that its files record, as `--sort` spells each column.
    pub order: Vec<String>,
    pub is_clustered: bool,
}
