//! The targets that the tests replay too. They need only the rewrite, so the stores and the commands are not built.

#[path = "../../tests/rust/fuzz.rs"]
mod targets;

pub use targets::{encodings, footer, pages};
