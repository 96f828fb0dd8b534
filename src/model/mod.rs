//! Defines the types that the other modules share. They are plain data, and do no I/O.

pub mod advice;
pub mod batches;
pub mod event;
pub mod group;
pub mod health;
pub mod init;
pub mod maintenance;
pub mod names;
pub mod run_id;
pub mod summary;
pub mod upkeep;
mod verdicts;
