//! One module for each command. Each returns a result from [`crate::model`], and prints nothing.

pub mod advise;
pub mod convert;
pub mod demo;
pub mod history;
pub mod init;
pub mod recover;
pub mod report;
pub mod run;
pub mod tasks;
pub mod undo;
