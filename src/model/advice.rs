//! Defines the result of `advise`. It is serialised as the `--json` document, so its keys are a contract.

use serde::Serialize;

use super::summary::FORMAT_VERSION;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Advice {
    pub format_version: u32,
    pub errors: Vec<String>,
    pub notices: Vec<String>,
    pub url: String,
    /// The name by which the queries know the table.
    pub table_name: String,
    /// The advised layout, or `None` if no query has a filter that a layout could serve.
    pub layout: Option<AdvisedLayout>,
    pub compact_args: Vec<String>,
    pub command: String,
    pub config: String,
    pub table_bytes_before: u64,
    pub table_bytes_after: u64,
    /// The bytes that a query reads, as a mean over all runs.
    #[serde(flatten)]
    pub mean: Reading,
    /// The queries that read the table.
    pub queries: Vec<UsedQuery>,
    pub unused: Vec<UnusedQuery>,
}

impl Advice {
    pub fn new() -> Self {
        Self { format_version: FORMAT_VERSION, ..Self::default() }
    }
}

/// The layout that `advise` recommends. Its lists of columns are written as their flags take them.
#[derive(Clone, Debug, Serialize)]
pub struct AdvisedLayout {
    pub sort: Option<String>,
    pub cluster: Option<String>,
    pub bloom: Option<String>,
    pub row_group_rows: u64,
    pub page_rows: u64,
    /// True if well-sized files are in this order already, so that only `--rewrite-all` gives them the rest of the
    /// layout.
    pub rewrite_all: bool,
    /// True if the table has this layout now. It is kept unless another is clearly better.
    pub is_current: bool,
}

impl AdvisedLayout {
    /// Returns the layout's options by the names of their flags. A switch has no value.
    pub fn options(&self) -> Vec<(&'static str, Option<String>)> {
        let lists = [("sort", &self.sort), ("cluster", &self.cluster), ("bloom", &self.bloom)]
            .map(|(name, list)| (name, list.clone()));
        let sizes = [("row-group-rows", self.row_group_rows), ("page-rows", self.page_rows)]
            .map(|(name, rows)| (name, Some(rows.to_string())));
        let mut options: Vec<_> = lists.into_iter().chain(sizes).filter(|(_, value)| value.is_some()).collect();
        if self.rewrite_all {
            options.push(("rewrite-all", None));
        }
        options
    }

    pub fn flags(&self) -> Vec<String> {
        let words = |(name, value): (&str, Option<String>)| match value {
            Some(value) if value.starts_with('-') => vec![format!("--{name}={value}")],
            value => [format!("--{name}")].into_iter().chain(value).collect(),
        };
        self.options().into_iter().flat_map(words).collect()
    }
}

/// The bytes that a query is predicted to read. Each share is of the table's size at that time.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Reading {
    pub bytes_before: u64,
    pub bytes_after: u64,
    pub share_before: f64,
    pub share_after: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct UsedQuery {
    /// The file and line where the query first appears.
    pub source: String,
    pub query: String,
    pub runs: u64,
    #[serde(flatten)]
    pub reading: Reading,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unusable {
    Unparsed,
    /// The query has no filter that a layout could serve. It is also listed among the queries that read the table.
    NoFilter,
    OtherTable,
}

#[derive(Clone, Debug, Serialize)]
pub struct UnusedQuery {
    pub source: String,
    /// The start of the query, without its quoted values, since one may be a secret.
    pub query: String,
    pub runs: u64,
    pub code: Unusable,
    pub reason: String,
}
