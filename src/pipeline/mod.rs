//! The pipeline: plan, fetch, rewrite and commit, under one memory budget. It emits events and prints nothing.

pub mod execute;
pub mod plan;
pub mod scan;

pub use crate::commands::run::overlap::Entry;
pub use crate::runtime::context::{Caller, Context};
pub use crate::table::open::{open, open_at, open_plain};
pub use plan::schedule::Schedule;
