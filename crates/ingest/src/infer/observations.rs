//! Collects what a pass finds out about the sources. Each thread has its own observations, which are merged at the end.

use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::spill::Source;

use super::headers::Headers;
use super::type_stats::Columns;
use crate::source::RowPosition;
use crate::source::content::Content;
use crate::text::csv::shared_quoting::Exports;
use crate::warnings::Warnings;

/// Everything that a pass has found, except the rows.
#[derive(Default)]
pub struct Observations {
    pub columns: Columns,
    pub warnings: Warnings,
    pub headers: Headers,
    pub exports: Exports,
    pub rejected: u64,
    /// The lines for `--rejects`, from the sources whose rows are kept. Each block has its first position and its
    /// number of lines.
    pub rejects: Vec<(RowPosition, Arc<dyn Source>, u64)>,
    pub contents: BTreeMap<usize, Content>,
}

impl Observations {
    pub fn merge(&mut self, other: Self) {
        self.columns.merge(other.columns);
        self.warnings.merge(other.warnings);
        self.headers.merge(other.headers);
        self.exports.merge(other.exports);
        self.rejected += other.rejected;
        self.rejects.extend(other.rejects);
        self.contents.extend(other.contents);
    }
}
