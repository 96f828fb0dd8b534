//! Clients for the catalogs that know tables by name. They know no table format: each format makes its own calls.

pub mod address;
#[cfg(feature = "iceberg")]
pub mod answer;
#[cfg(feature = "iceberg")]
pub mod client;
#[cfg(feature = "iceberg")]
pub mod glue;
#[cfg(feature = "iceberg")]
pub mod http;
pub mod options;
#[cfg(feature = "iceberg")]
pub mod rest;
#[cfg(feature = "iceberg")]
pub mod retries;
#[cfg(feature = "iceberg")]
pub mod sql;

/// Returns the message of the innermost cause of `error`.
#[cfg(feature = "iceberg")]
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    lakepress_core::error::causes(error).last().map(ToString::to_string).unwrap_or_default()
}
