//! The decoders, without the stores and the commands, which would take far longer to build than to fuzz.

#![allow(dead_code, unused_imports)]

#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/heap.rs"]
mod heap;
#[path = "../../src/kd.rs"]
mod kd;
#[path = "../../src/model/mod.rs"]
mod model;
#[path = "../../src/rewrite/mod.rs"]
mod rewrite;
#[path = "../../src/scratch/mod.rs"]
mod scratch;
#[path = "../../tests/rust/fuzz.rs"]
mod targets;

pub use targets::{encodings, footer, pages};
