//! Encodes sorted columns into pages, column chunks and output files.

pub mod categories;
pub mod chunk_writer;
pub mod copy;
pub mod dictionary;
pub mod encode;
pub mod encoding_choice;
pub mod gather;
pub mod output;
pub mod page_writer;
pub mod statistics;
