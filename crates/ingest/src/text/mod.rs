//! Splits CSV and JSON into records, and parses their cells. It does no I/O, and builds no rows.

pub mod cell;
pub mod csv;
pub mod datetime;
pub(crate) mod json;
pub mod number;
