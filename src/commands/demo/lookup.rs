//! Looks up one user as an engine does: it reads every footer, and then only the row groups whose bounds allow a match.

use std::fs::{self, File};
use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use lakepress_core::error::{Error, Result};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::statistics::Statistics;

pub const USER: i64 = 42_424;
const USER_COLUMN: usize = 2;

#[derive(Default)]
pub struct Cost {
    pub files: u64,
    pub row_groups: u64,
    pub row_groups_read: u64,
    /// The bytes of the files, less those of the skipped row groups. Footers and indexes therefore count.
    pub bytes_read: u64,
    pub rows_found: u64,
}

type Fallible = Result<(), Box<dyn std::error::Error>>;

pub fn cost(table: &Path) -> Result<Cost> {
    let mut cost = Cost::default();
    let mut scan = || -> Fallible {
        fs::read_dir(table)?.try_for_each(|partition| {
            fs::read_dir(partition?.path())?.try_for_each(|file| add(&file?.path(), &mut cost))
        })
    };
    scan().map_err(|cause| Error::failed(format!("cannot read {}: {cause}", table.display())))?;
    Ok(cost)
}

fn add(path: &Path, cost: &mut Cost) -> Fallible {
    let reader = ParquetRecordBatchReaderBuilder::try_new(File::open(path)?)?;
    let mut wanted = Vec::new();
    cost.files += 1;
    cost.bytes_read += path.metadata()?.len();
    for (index, row_group) in reader.metadata().row_groups().iter().enumerate() {
        cost.row_groups += 1;
        match row_group.column(USER_COLUMN).statistics() {
            Some(Statistics::Int64(bounds))
                if bounds.min_opt().is_some_and(|min| *min > USER)
                    || bounds.max_opt().is_some_and(|max| *max < USER) =>
            {
                cost.bytes_read -= row_group.compressed_size() as u64;
            }
            _ => wanted.push(index),
        }
    }
    cost.row_groups_read += wanted.len() as u64;
    let users = ProjectionMask::leaves(reader.parquet_schema(), [USER_COLUMN]);
    for batch in reader.with_projection(users).with_row_groups(wanted).build()? {
        cost.rows_found +=
            batch?.column(0).as_primitive::<Int64Type>().iter().filter(|user| *user == Some(USER)).count() as u64;
    }
    Ok(())
}
