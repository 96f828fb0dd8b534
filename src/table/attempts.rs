//! The numbers of the attempts that tasks make at the groups of a plan. A stored format, since outputs are named after them.

use std::ops::Range;

use crate::model::run_id::CONVERT_SWAPS;
use crate::model::summary::{Counts, Verdict};

/// This is above the swaps of every other command, and long enough for names to sort as their groups do.
const FIRST: u32 = CONVERT_SWAPS.end;
const PER_GROUP: u32 = 100;
pub const MAX_GROUPS: u32 = (u32::MAX - FIRST) / PER_GROUP;

/// Returns the numbers for the attempts at a group, whose own number is below [`MAX_GROUPS`].
pub fn numbers(group: u32) -> Range<u32> {
    FIRST + group * PER_GROUP..FIRST + (group + 1) * PER_GROUP
}

pub fn is_of_a_task(number: u32) -> bool {
    number >= FIRST
}

/// What the attempts at one group have come to so far.
pub enum Attempts {
    /// None has put anything in the table. `next` is the first number that is free.
    Open {
        next: u32,
    },
    Committed(Counts),
    /// The user must look at what one of them has left.
    Blocked(Verdict),
}
