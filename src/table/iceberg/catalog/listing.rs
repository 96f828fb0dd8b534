//! Collects the tables that a wildcard matches, from the pages of any catalog's listing.

use std::collections::BTreeSet;

use lakepress_core::error::{Error, Result};
use serde_json::Value;

use crate::config::filter::Filter;
use crate::model::summary::{Code, Status, Verdict};
use crate::store::address::wildcard::Wildcard;

/// Follows the tokens of one paged listing.
#[derive(Default)]
pub struct Pages {
    /// The token of the next page. It is empty for the first.
    pub token: String,
    seen: BTreeSet<String>,
}

impl Pages {
    /// Takes a page's token for the next one, and returns whether there is a next page.
    pub fn advance(&mut self, next: &Value, is_page_empty: bool) -> Result<bool> {
        let Some(next) = next.as_str().filter(|next| !next.is_empty()) else { return Ok(false) };
        if self.seen.insert(next.to_owned()) {
            next.clone_into(&mut self.token);
            return Ok(true);
        }
        if is_page_empty && next == self.token {
            return Ok(false);
        }
        Err(Error::failed(
            "the catalog has repeated a page token, so its listing may lack tables; name those one by one",
        ))
    }
}

pub fn levels_of(namespace: &str) -> Vec<String> {
    namespace.split('.').map(str::to_owned).collect()
}

/// Whether a part of a name reads back as itself from a URL, where dots join the parts.
fn fits_a_url(part: &str) -> bool {
    !part.is_empty() && !part.contains(['.', '/']) && !part.contains(char::is_control)
}

/// Joins the parts of a name. One that does not fit is quoted, so that the name is not taken for another table's.
fn dotted<'a>(parts: impl IntoIterator<Item = &'a str>) -> String {
    let shown = |part: &str| if fits_a_url(part) { part.to_owned() } else { format!("{part:?}") };
    Vec::from_iter(parts.into_iter().map(shown)).join(".")
}

/// The names of the matches in order, and a URL and a verdict for each thing that had to be left out.
pub type Listed = (Vec<String>, Vec<(String, Verdict)>);

pub struct Listing<'a> {
    pub wildcard: &'a Wildcard,
    filter: &'a Filter,
    /// Each match has the levels of its namespace, and then its own name.
    tables: BTreeSet<Vec<String>>,
    /// The namespaces that could not be listed to their end.
    failures: Vec<(Vec<String>, Error)>,
    has_excluded: bool,
}

impl<'a> Listing<'a> {
    pub fn new(wildcard: &'a Wildcard, filter: &'a Filter) -> Self {
        Self { wildcard, filter, tables: BTreeSet::new(), failures: Vec::new(), has_excluded: false }
    }

    /// Whether `--exclude` matches the URL, or any run of the name's parts. To leave too much alone is the safe mistake.
    fn excludes(&mut self, parts: &[String]) -> bool {
        let mut runs = (0..parts.len()).flat_map(|first| (first..parts.len()).map(move |last| &parts[first..=last]));
        let is_excluded = self.filter.excludes(&format!("iceberg://{}", parts.join(".")))
            || runs.any(|run| self.filter.excludes(&run.join(".")));
        self.has_excluded |= is_excluded;
        is_excluded
    }

    /// Whether `--exclude` matches a whole namespace, as `db` and `db.*` do. It is then not listed, so it needs no rights.
    pub fn excludes_namespace(&mut self, namespace: &[String]) -> bool {
        // Only a glob that takes every name takes both of these.
        let names = ["\u{1}", "\u{2}\u{2}"];
        !namespace.is_empty() && names.iter().all(|name| self.excludes(&[namespace, &[name.to_string()]].concat()))
    }

    /// Takes a table if it matches and is not excluded, and returns whether it has.
    pub fn add(&mut self, mut namespace: Vec<String>, table: &str) -> bool {
        if !self.wildcard.matches(&namespace, table) {
            return false;
        }
        namespace.push(table.to_owned());
        if self.excludes(&namespace) {
            return false;
        }
        self.tables.insert(namespace);
        true
    }

    pub fn add_failure(&mut self, namespace: &[String], error: Error) {
        if !self.failures.iter().any(|(failed, _)| failed == namespace) {
            self.failures.push((namespace.to_vec(), error));
        }
    }

    /// Fails if nothing matches.
    pub fn finish(mut self, catalog: &str) -> Result<Listed> {
        if self.tables.is_empty() && !self.failures.is_empty() {
            return Err(self.failures.swap_remove(0).1);
        }
        if self.tables.is_empty() && !self.has_excluded {
            return Err(Error::usage(format!(
                "no Iceberg table of {catalog} matches {}; check the wildcard and --catalog",
                self.wildcard
            )));
        }
        let mut names = Vec::new();
        let mut left_out = Vec::new();
        for parts in &self.tables {
            let name = dotted(parts.iter().map(String::as_str));
            if parts.len() > 1 && parts.iter().all(|part| fits_a_url(part)) {
                names.push(name);
                continue;
            }
            let url = format!("iceberg://{name}");
            let reason = format!(
                "{url} has no namespace, or a dot, a slash or a control character within a name, so no iceberg:// URL reaches it; rename it"
            );
            left_out.push((url, Verdict::new(Status::Skipped, Code::Unsupported, reason)));
        }
        for (namespace, error) in self.failures {
            let url = format!("iceberg://{}", dotted(namespace.iter().map(String::as_str).chain(["*"])));
            left_out.push((url, Verdict::new(Status::Failed, Code::Error, error.message)));
        }
        Ok((names, left_out))
    }
}
