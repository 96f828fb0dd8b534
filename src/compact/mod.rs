//! The pipeline: plan, fetch, rewrite and commit, under one memory budget. It emits events and prints nothing.

mod budget;
mod claims;
mod context;
mod destination;
mod doubles;
mod entries;
mod fetch;
pub mod fleet;
mod footers;
mod forecast;
mod group;
mod history;
pub mod host;
pub mod maintain;
mod memo;
mod pace;
mod partition;
mod prepare;
mod progress;
pub mod report;
mod run;
mod schedule;
mod select;
mod settle;
mod sketch;
mod staging;
mod stash;
mod survey;
mod undo;
mod work;

pub use context::{Caller, Context};
pub use entries::Entry;
pub use history::history;
pub use schedule::Schedule;
pub use sketch::sketch;
pub use undo::undo;
