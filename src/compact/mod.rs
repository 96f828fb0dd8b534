//! The pipeline: plan, fetch, rewrite and commit, under one memory budget. It emits events and prints nothing.

mod budget;
mod claims;
mod context;
mod destination;
mod doubles;
mod fetch;
mod forecast;
mod group;
mod history;
pub mod maintain;
mod partition;
mod prepare;
mod progress;
pub mod report;
mod run;
mod select;
mod settle;
mod staging;
mod survey;
mod undo;

pub use context::{Context, Session};
pub use history::history;
pub use run::Run;
pub use undo::undo;
