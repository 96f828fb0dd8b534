//! One compaction across machines: `plan`, `work` and `commit`. See docs/scaling.md.
//!
//! The processes never talk to each other. They meet in the table's state, where every record is created only if absent.

pub mod assign;
mod commit;
mod group_result;
mod plan;
mod plan_file;
mod records;
mod stored_group;
mod work;

pub use commit::commit;
pub use plan::{MAX_TASKS, TaskCount, plan};
pub use plan_file::Plan;
pub use work::work;
