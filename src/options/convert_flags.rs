//! This module declares the flags of `convert`. A config's `[[convert]]` uses the same names.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrow_schema::DataType;
use clap::Args;
use globset::GlobMatcher;
use lakepress_core::error::{Error, Result};
use lakepress_core::units::{self, KIB};
use lakepress_ingest::settings::{
    self, Buckets, Conversion, DateOrder, EpochUnit, Mark, PartitionKey, Quotes, ReadOptions, Scheme,
};
use lakepress_ingest::types;

use super::flags::{LayoutArgs, List, ResourceFlags, size_of_at_least};
use super::store_flags::StoreArgs;
use crate::commands::convert::Request;
use crate::config::Settings;
use crate::config::filter::{self, Filter};

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub struct ConvertFlags {
    /// Read everything, show the schema and the partitions, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// It deletes nothing, and so never asks
    #[arg(long, short, hide = true)]
    yes: bool,

    /// Folders to make: a column, or name=day(column) with hour, day, month or year; a list, or repeated
    #[arg(long, value_name = "KEYS", value_parser = settings::partition_keys, help_heading = "Layout")]
    partition_by: Vec<List<PartitionKey>>,
    /// Spread rows over buckets as Spark does, as in user_id:16
    #[arg(long, value_name = "COLUMNS:N", value_parser = settings::buckets, help_heading = "Layout")]
    bucket_by: Option<Buckets>,
    /// Go ahead with a scheme that makes a mass of tiny partitions
    #[arg(long, help_heading = "Layout")]
    allow_small_partitions: bool,
    #[command(flatten)]
    layout: LayoutArgs,

    /// A column's type, as in zip=string or price='decimal(12,2)'; may be repeated [default: inferred over all rows]
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = types::column, help_heading = "Input")]
    types: Vec<(String, DataType)>,
    /// A file with a column and its type on each line, or the same as JSON; other columns are inferred
    #[arg(long, value_name = "FILE", help_heading = "Input")]
    schema: Option<PathBuf>,
    /// Add bad rows to this file, as JSON lines, and go on [default: stop at the first]
    #[arg(long, value_name = "FILE", help_heading = "Input")]
    rejects: Option<PathBuf>,
    /// A word that means null in every column; may be repeated, and '' means none [default: NA, NULL and the like, among numbers]
    #[arg(long, value_name = "WORD", help_heading = "Input")]
    null: Vec<String>,
    /// How to read a date like 03/04/2025 [default: as the other dates show]
    #[arg(long, value_name = "ORDER", ignore_case = true, help_heading = "Input")]
    date_order: Option<DateOrder>,
    /// Two digits mean one of the hundred years from this one on [default: 1969, but no year in the future]
    #[arg(long, value_name = "YEAR", value_parser = clap::value_parser!(u16).range(..9900), help_heading = "Input")]
    years_from: Option<u16>,
    /// What a number in a column of times counts since 1970 [default: by its digits, from 2001 on]
    #[arg(long, value_name = "UNIT", ignore_case = true, help_heading = "Input")]
    epoch_unit: Option<EpochUnit>,
    /// The decimal mark [default: as the other numbers show]
    #[arg(long, value_name = "MARK", ignore_case = true, help_heading = "Input")]
    decimal: Option<Mark>,
    /// The separator of CSV: a character, or tab [default: found in each file]
    #[arg(long, value_name = "CHAR", value_parser = settings::delimiter, help_heading = "Input")]
    delimiter: Option<u8>,
    /// How CSV is quoted and escaped [default: found over all the files]
    #[arg(long, value_name = "STYLE", ignore_case = true, help_heading = "Input")]
    quotes: Option<Quotes>,
    /// Of sources with no byte-order mark [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = settings::encoding, help_heading = "Input")]
    encoding: Option<String>,
    /// The lines above the header of CSV [default: found in each file]
    #[arg(long, value_name = "N", help_heading = "Input")]
    skip_rows: Option<usize>,
    /// CSV has no header; --schema names its columns, else they are column_1 and so on
    #[arg(long, help_heading = "Input")]
    no_header: bool,
    /// Take the sources for one table, although they share few columns
    #[arg(long, help_heading = "Input")]
    merge_schema: bool,

    /// Files or folders to leave alone; may be repeated
    #[arg(long, value_name = "GLOB", value_parser = filter::glob, help_heading = "Selection")]
    exclude: Vec<GlobMatcher>,
    /// Leave younger files for a later run [default: 0s; run: 15m]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Selection")]
    min_age: Option<Duration>,
    /// The most input bytes in one batch; compressed files count three times [default: 8GiB, less if the spill disk is small]
    #[arg(long, value_name = "SIZE", value_parser = size_of_at_least::<KIB>, help_heading = "Budgets")]
    max_group_size: Option<u64>,
    /// Convert about this much input at most; the next run goes on
    #[arg(long, value_name = "SIZE", value_parser = units::size, help_heading = "Budgets")]
    max_bytes: Option<u64>,
    /// Begin no further batch after this long; the next run goes on
    #[arg(long, value_name = "DURATION", value_parser = units::duration, help_heading = "Budgets")]
    max_duration: Option<Duration>,
    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    store: StoreArgs,
}

fn read_schema(path: &Path) -> Result<Vec<(String, DataType)>> {
    const MAX_BYTES: u64 = 16 << 20;
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes));
    match read.map_err(|cause| Error::usage(format!("cannot read the schema {}: {cause}", path.display())))? as u64 {
        MAX_BYTES => {
            Err(Error::usage(format!("{} is over 16 MiB, which no schema is; check the path", path.display())))
        }
        _ => types::schema(&bytes).map_err(|cause| Error::usage(format!("{}, {cause}", path.display()))),
    }
}

impl ConvertFlags {
    pub fn request(&self, source: &str, destination: &str, default: Settings) -> Result<Request> {
        let settings = Settings {
            filter: Filter { exclude: self.exclude.clone(), ..Filter::default() },
            min_age: self.min_age.unwrap_or(default.min_age),
            max_group_size: self.max_group_size.unwrap_or(default.max_group_size),
            max_bytes: self.max_bytes,
            max_duration: self.max_duration,
            dry_run: self.dry_run,
            ..self.resources.apply(self.layout.apply(default)?)
        };
        let saved = ReadOptions {
            delimiter: self.delimiter,
            quotes: self.quotes,
            encoding: self.encoding.clone(),
            skip_rows: self.skip_rows,
            has_no_header: self.no_header,
            nulls: (!self.null.is_empty()).then(|| self.null.iter().filter(|word| !word.is_empty()).cloned().collect()),
            decimal: self.decimal,
            date_order: self.date_order,
            years_from: self.years_from,
            epoch_unit: self.epoch_unit,
        };
        let conversion = Conversion {
            scheme: Scheme { partition_by: self.partition_by.concat(), bucket_by: self.bucket_by.clone() },
            saved,
            schema: self.schema.as_deref().map(read_schema).transpose()?.unwrap_or_default(),
            types: self.types.clone(),
            rejects: self.rejects.clone(),
            allows_small_partitions: self.allow_small_partitions,
            merges_schemas: self.merge_schema,
        };
        Ok(Request { addresses: self.store.addresses(source, Some(destination))?, settings, conversion })
    }
}
