//! The demo's lake, written and measured with the `parquet` crate as any other tool would.

pub mod clicks;
pub mod lookup;
