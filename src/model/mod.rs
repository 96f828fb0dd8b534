//! The words that every other module shares. Plain data, with no I/O.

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
mod verdicts;
