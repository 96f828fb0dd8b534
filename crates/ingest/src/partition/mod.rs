//! Splits typed rows by partition and bucket, and spills them as Parquet files for the rewrite.

pub mod bucket;
pub mod partition_key;
pub mod partitioner;
pub mod spill_writer;
