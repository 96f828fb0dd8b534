//! Computes the statistics of a whole output, from its own bytes.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::schema::{Leaf, Physical, Schema};
use lakepress_core::spill::Source;
use lakepress_core::stats::{ColumnStats, FileStats};
use lakepress_core::value::{Domain, Value};

use crate::format::chunk_stats::{self, ChunkDetail};
use crate::key_value;
use crate::read::file_metadata::FooterParser;
use crate::read::input::{Input, Reading};
use crate::read::options::RewriteOptions;
use crate::read::scan::{self, value_of};

fn widened(bounds: Option<[Value; 2]>, [min, max]: [Value; 2]) -> Option<[Value; 2]> {
    Some(match bounds {
        Some([low, high]) => [low.min(min), high.max(max)],
        None => [min, max],
    })
}

/// Returns true if a value is one that Spark may move as it reads. Spark's two calendars differ on days before 15
/// October 1582, and with their time zones on times before 1900.
fn is_before_gregorian(leaf: &Leaf, value: &Value) -> bool {
    let is_time = leaf.physical == Physical::Int96 || matches!(leaf.domain, Domain::Timestamp { .. });
    (leaf.domain == Domain::Date && *value < Value::Whole(-141_427))
        || (is_time && *value < Value::Whole(-2_208_988_800_000_000_000))
}

/// Returns the statistics of a new file. `schema` must be that of `options`.
pub fn describe(options: &RewriteOptions<'_>, schema: &Arc<Schema>, file: Arc<dyn Source>) -> Result<FileStats> {
    let size = file.size();
    let tail = FooterParser::tail_of(&*file)?;
    let row_groups = chunk_stats::read_with(&tail, size, usize::MAX)?;
    let how = Reading { schema, page_limit: options.page_limit, is_sample: false };
    let input = Input::open(file, FooterParser::default().parse(&tail, size)?, how)?;
    let mut columns = Vec::new();
    for (index, leaf) in schema.leaves.iter().enumerate() {
        let chunks = || row_groups.iter().map(|row_group| &row_group.chunks[index]);
        let of_chunk = |chunk: &ChunkDetail| Some(chunk.bounds.as_ref()?.each_ref().map(|end| value_of(leaf, end)));
        let with_values = chunks().filter(|chunk| !chunk.is_all_null());
        let mut bounds = with_values.map(of_chunk).try_fold(None, |all, more| Some(widened(all, more?))).flatten();
        // Parquet gives these no statistics, and Spark writes its timestamps so.
        if leaf.physical == Physical::Int96 && leaf.max_rep == 0 {
            scan::rows(options, &input, &[Some(index)], &mut |row| {
                row.iter().flatten().for_each(|value| bounds = widened(bounds.take(), [value.clone(), value.clone()]));
                Ok(())
            })?;
        }
        bounds.take_if(|[min, _]| {
            key_value::has_julian_dates(options.key_value_metadata) && is_before_gregorian(leaf, min)
        });
        columns.push(ColumnStats {
            bytes: chunks().map(|chunk| chunk.bytes).sum(),
            slots: chunks().map(|chunk| chunk.slots).sum(),
            nulls: chunks().filter_map(|chunk| chunk.nulls).sum(),
            nans: chunks().map(|chunk| chunk.nans).sum(),
            bounds,
        });
    }
    let split_offsets = input.footer.row_groups.iter().filter_map(|group| Some(group.chunks.first()?.offset)).collect();
    Ok(FileStats { schema: schema.clone(), size, rows: input.footer.rows(), split_offsets, columns })
}
