//! Writes a made-up clickstream as a streaming job would leave it, with a small file every few minutes.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use arrow_array::{
    ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use lakepress_core::error::{Error, Result};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use rayon::prelude::*;

const DAYS: u64 = 3;
const FILES_PER_DAY: u64 = 288;
const DAY_MICROS: u64 = 86_400_000_000;
/// The clicks start at 2025-12-19T00:00:00Z.
const START_MICROS: u64 = 1_766_102_400_000_000;
/// Spark puts its job's UUID in every name.
const JOB_ID: &str = "7c1e4b52-93d0-4f6a-8b27-5ae0c3d9f418";
const EVENTS: [&str; 6] = ["view", "scroll", "click", "search", "add_to_cart", "purchase"];
const COUNTRIES: [&str; 8] = ["US", "DE", "IN", "BR", "JP", "GB", "FR", "NG"];

pub fn write(table: &Path) -> Result<()> {
    (0..DAYS * FILES_PER_DAY).into_par_iter().try_for_each(|number| {
        let folder = table.join(format!("dt=2025-12-{}", 19 + number / FILES_PER_DAY));
        let path = folder.join(format!("part-{:05}-{JOB_ID}.snappy.parquet", number % FILES_PER_DAY));
        let write = || -> Result<(), Box<dyn std::error::Error>> {
            fs::create_dir_all(&folder)?;
            let rows = rows(number)?;
            let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
            let mut writer = ArrowWriter::try_new(File::create(&path)?, rows.schema(), Some(properties))?;
            writer.write(&rows)?;
            Ok(writer.close().map(drop)?)
        };
        write().map_err(|cause| Error::failed(format!("cannot write {}: {cause}", path.display())))
    })
}

fn rows(file: u64) -> Result<RecordBatch, arrow_schema::ArrowError> {
    let mut random = fastrand::Rng::with_seed(file);
    let count = random.u64(200..3800);
    let span = DAY_MICROS / FILES_PER_DAY;
    let times: Vec<_> = (0..count)
        .map(|row| (START_MICROS + file * span + row * span / count + random.u64(..span / count)) as i64)
        .collect();
    let users: Vec<_> = times.iter().map(|_| random.i64(0..100_000)).collect();
    // Cubing skews a choice towards the first few, as real traffic is.
    let mut popular = |choices: usize| -> Vec<usize> {
        times.iter().map(|_| (random.f64().powi(3) * choices as f64) as usize).collect()
    };
    let events = popular(EVENTS.len());
    let products = popular(20_000);
    let latencies = popular(2000);
    let amounts =
        events.iter().zip(&products).map(|(&event, &product)| (event >= 4).then_some((product % 400) as f64 + 0.99));
    RecordBatch::try_from_iter_with_nullable([
        (
            "event_id",
            Arc::new(StringArray::from_iter_values(times.iter().map(|_| format!("{:032x}", random.u128(..)))))
                as ArrayRef,
            false,
        ),
        ("event_ts", Arc::new(TimestampMicrosecondArray::from(times.clone()).with_timezone("+00:00")), false),
        ("user_id", Arc::new(Int64Array::from(users.clone())), false),
        ("event_type", Arc::new(StringArray::from_iter_values(events.iter().map(|&event| EVENTS[event]))), false),
        (
            "url",
            Arc::new(StringArray::from_iter_values(
                products.iter().map(|product| format!("https://shop.example/p/{product}")),
            )),
            false,
        ),
        (
            "country",
            Arc::new(StringArray::from_iter_values(
                users.iter().map(|&user| COUNTRIES[user as usize % COUNTRIES.len()]),
            )),
            false,
        ),
        (
            "latency_ms",
            Arc::new(Int32Array::from_iter_values(latencies.iter().map(|&latency| 20 + latency as i32))),
            false,
        ),
        ("amount", Arc::new(Float64Array::from_iter(amounts)), true),
    ])
}
