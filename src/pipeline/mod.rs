//! The one way from a table to its compacted files, in stages that each take the last one's result.
//!
//! | stage | takes | gives |
//! |---|---|---|
//! | [`scan`] | tables | each partition's files, with their footers |
//! | [`plan`] | scans | groups with estimates, and a schedule within the budgets |
//! | [`execute`] | a schedule | each group's outcome, committed, and a summary |
//!
//! The stages know no command and no table format. They emit events, and print nothing.

pub mod execute;
pub mod plan;
pub mod scan;
