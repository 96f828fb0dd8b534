//! Defines the settings that shape the new files, and how thoroughly those files are verified.

use crate::codec::Codec;
use crate::column_name::ColumnName;
use crate::order::{SortKey, is_clustered};
use crate::units::MIB;

/// The settings that shape the new files.
#[derive(Clone, Debug)]
pub struct Layout {
    pub target_size: u64,
    pub codec: Codec,
    pub row_group_rows: Option<u64>,
    pub row_group_size: Option<u64>,
    pub page_rows: Option<u64>,
    /// The columns that get bloom filters. If this is `None`, those that had one do.
    pub bloom: Option<Vec<ColumnName>>,
    /// True if the columns that had a filter get one too. Advice sees only some of the files, and must take none away.
    pub keeps_bloom: bool,
    /// The share of lookups of an absent value that a filter lets through.
    pub bloom_fpp: f64,
}

pub const DEFAULT_BLOOM_FPP: f64 = 0.01;

impl Default for Layout {
    fn default() -> Self {
        Self {
            target_size: 256 * MIB,
            codec: Codec::Zstd(None),
            row_group_rows: None,
            row_group_size: None,
            page_rows: None,
            bloom: None,
            keeps_bloom: false,
            bloom_fpp: DEFAULT_BLOOM_FPP,
        }
    }
}

impl Layout {
    /// Returns the settings as text. Outputs store it, so that a later run knows whether it would write the same thing.
    pub fn fingerprint(&self) -> String {
        let or_auto = |value: Option<u64>| value.map_or_else(|| "auto".to_owned(), |value| value.to_string());
        let rows = or_auto(self.row_group_rows);
        let size = or_auto(self.row_group_size);
        let mut words = format!(
            "target-size={} codec={} row-group-rows={rows} row-group-size={size}",
            self.target_size, self.codec
        );
        if let Some(rows) = self.page_rows {
            words += &format!(" page-rows={rows}");
        }
        if let Some(names) = &self.bloom {
            let names: Vec<_> = names.iter().map(ColumnName::to_string).collect();
            words += &format!(" bloom={}", names.join(","));
        }
        if self.bloom_fpp != DEFAULT_BLOOM_FPP {
            words += &format!(" bloom-fpp={}", self.bloom_fpp);
        }
        words
    }

    /// Returns the number that a flag had in the layout with this fingerprint, unless it was left to us.
    pub fn number_in(fingerprint: &str, flag: &str) -> Option<u64> {
        fingerprint.split(' ').find_map(|word| word.strip_prefix(flag)?.strip_prefix('='))?.parse().ok()
    }

    pub fn page_rows_for(&self, order: &[SortKey]) -> u64 {
        self.page_rows.unwrap_or(default_page_rows(order))
    }
}

/// Returns the number of rows in a page, where no flag sets it. Smaller pages let readers skip more; larger ones
/// compress better. docs/layout.md has the measurements.
pub fn default_page_rows(order: &[SortKey]) -> u64 {
    match order {
        [] => 32_768,
        _ if is_clustered(order) => 4096,
        _ => 16_384,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verify {
    Full,
    Counts,
}
