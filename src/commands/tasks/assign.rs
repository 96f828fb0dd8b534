//! Assigns groups to tasks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Returns, for each task, the indexes into `sizes` of its groups, in rising order. The largest groups are assigned
/// first, each to the task that has the least so far. No task therefore exceeds the mean by more than its smallest
/// group.
pub fn assign(sizes: &[u64], tasks: usize) -> Vec<Vec<usize>> {
    let mut by_size = Vec::from_iter(0..sizes.len());
    by_size.sort_by_key(|&index| Reverse(sizes[index]));
    let mut shares = vec![Vec::new(); tasks];
    let mut loads = BinaryHeap::from_iter((0..tasks).map(|task| Reverse((0, task))));
    for index in by_size {
        let Some(Reverse((load, task))) = loads.pop() else { break };
        shares[task].push(index);
        loads.push(Reverse((load + sizes[index], task)));
    }
    shares.iter_mut().for_each(|share| share.sort_unstable());
    shares
}
