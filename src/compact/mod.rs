//! The pipeline: plan, fetch, rewrite and commit, under one memory budget. It emits events and prints nothing.

mod budget;
mod context;
mod destination;
mod doubles;
mod fetch;
mod forecast;
mod group;
pub mod maintain;
mod partition;
mod prepare;
mod progress;
mod run;
mod select;
mod settle;
mod staging;
mod survey;

pub use context::{Context, Session};
pub use run::Run;
