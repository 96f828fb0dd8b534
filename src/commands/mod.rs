//! The commands. Each returns a result from [`crate::model`], and prints nothing.
//!
//! A new command gets a module here. In `cli` it gets a variant of `Command` with an example in its help, an arm of
//! `dispatch`, a function that runs it (in `cli/<name>.rs`), and its text in `render`.

pub mod advise;
pub mod clean;
pub mod compact;
pub mod convert;
pub mod demo;
pub mod history;
pub mod init;
mod matches;
pub mod recover;
pub mod report;
pub mod run;
pub mod tasks;
pub mod undo;
pub mod vacuum;
