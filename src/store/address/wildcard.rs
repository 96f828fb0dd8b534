//! A wildcard names many tables of an Iceberg catalog, as in `iceberg://db.*`.

use std::fmt;

use globset::{GlobBuilder, GlobMatcher};
use lakepress_core::error::{Error, Result};

const GLOB_CHARACTERS: [char; 4] = ['*', '?', '[', '{'];

/// Each part between two dots is a glob over one level of a name. A lone `*` at the end also takes the tables of nested
/// namespaces.
#[derive(Clone, Debug)]
pub struct Wildcard {
    text: String,
    levels: Vec<GlobMatcher>,
    table: GlobMatcher,
}

impl PartialEq for Wildcard {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Wildcard {}

impl fmt::Display for Wildcard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "iceberg://{}", self.text)
    }
}

pub fn is_glob(text: &str) -> bool {
    text.contains(GLOB_CHARACTERS)
}

/// Returns the URL that matches one table alone, whatever its name holds.
pub fn escaped(url: &str) -> String {
    if is_glob(url) { globset::escape(url) } else { url.to_owned() }
}

impl Wildcard {
    /// Parses what follows `iceberg://`.
    pub fn parse(text: &str) -> Result<Self> {
        let wrong = |cause: &str| {
            Error::usage(format!("{cause}; a wildcard is like iceberg://*, iceberg://db.* or iceberg://*.events_*"))
        };
        let glob = |part: &str| match GlobBuilder::new(part).backslash_escape(false).build() {
            _ if part.is_empty() || part.contains('/') => Err(wrong("the parts of a name are joined by single dots")),
            _ if part.contains("**") => Err(wrong("** is not supported")),
            Ok(glob) => Ok(glob.compile_matcher()),
            Err(cause) => Err(wrong(&cause.kind().to_string())),
        };
        let (levels, table) = match text.rsplit_once('.') {
            Some((namespace, table)) => (namespace.split('.').map(glob).collect::<Result<_>>()?, table),
            None if text == "*" => (Vec::new(), text),
            None => return Err(wrong("an Iceberg table is named with its namespace")),
        };
        Ok(Self { text: text.to_owned(), levels, table: glob(table)? })
    }

    /// Returns the first levels of the namespace, as far as they hold no glob. Every match lies in or below it.
    pub fn fixed_namespace(&self) -> Vec<String> {
        let levels = self.levels.iter().map(|level| level.glob().glob());
        levels.take_while(|level| !is_glob(level)).map(str::to_owned).collect()
    }

    fn takes_nested(&self) -> bool {
        self.table.glob().glob() == "*"
    }

    fn agrees_with(&self, namespace: &[String]) -> bool {
        self.levels.iter().zip(namespace).all(|(glob, level)| glob.is_match(level))
    }

    /// Whether a table of this very namespace can match.
    pub fn may_match_in(&self, namespace: &[String]) -> bool {
        let is_nested = namespace.len() > self.levels.len();
        (namespace.len() == self.levels.len() || (is_nested && self.takes_nested())) && self.agrees_with(namespace)
    }

    /// Whether a table of a namespace that is nested in this one can match.
    pub fn may_match_below(&self, namespace: &[String]) -> bool {
        (namespace.len() < self.levels.len() || self.takes_nested()) && self.agrees_with(namespace)
    }

    pub fn matches(&self, namespace: &[String], table: &str) -> bool {
        self.may_match_in(namespace) && self.table.is_match(table)
    }
}
