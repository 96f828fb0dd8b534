//! Encodes sorted columns into pages, column chunks and output files.

pub mod batch;
mod categories;
mod chunk_writer;
pub mod copy;
mod dictionary;
pub mod encode;
mod encoding_choice;
mod gather;
pub mod output;
mod page_writer;
mod statistics;
