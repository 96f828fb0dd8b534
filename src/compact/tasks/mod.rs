//! One compaction across machines: `plan`, `work` and `commit`. See docs/scaling.md.
//!
//! The processes never talk to each other. They meet in the table's state, where every record is created only if absent.

mod commit;
mod deal;
mod fate;
mod plan;
mod ready;
mod records;
mod work;

pub use commit::commit;
pub use deal::{MAX_TASKS, Wanted, deal};
pub use plan::Plan;
pub use work::work;
