//! Deals groups out to tasks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The indexes of each task's sizes, rising. The largest goes first, each to the task that has least so far,
/// so no share passes the mean by more than its smallest size.
pub fn deal(sizes: &[u64], tasks: usize) -> Vec<Vec<usize>> {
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
