//! One module for each command. Each returns a result from [`crate::model`], and prints nothing.
//!
//! A new command gets a module here, its flags and its arm of `dispatch` in `cli`, and its text in `cli/render`.

pub mod advise;
pub mod clean;
pub mod compact;
pub mod convert;
pub mod demo;
pub mod history;
pub mod init;
pub mod recover;
pub mod report;
pub mod run;
pub mod tasks;
pub mod undo;
