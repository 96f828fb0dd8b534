//! Holds one table's staged groups, and commits them once the oldest has waited for `--commit-every`.
//!
//! A crash then loses only the work since the last commit. Other groups go on while a commit is made.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use hashbrown::HashMap;
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep_until};

use super::commit;
use super::group::ExecutedGroup;
use crate::table::Partition;
use crate::table::transaction::Transaction;
use crate::table::writer::{GroupOutcome, Role};

pub struct CommitQueue<'a> {
    transaction: &'a dyn Transaction,
    interval: Duration,
    /// The groups that wait for the next commit, with the paths of their partitions.
    staged: RefCell<Vec<(String, ExecutedGroup)>>,
    /// The time of the next commit, if any group waits.
    due: Cell<Option<Instant>>,
    on_staged: Notify,
    /// This is held during a commit.
    turn: Mutex<()>,
    /// The groups that have their outcome, by the paths of their partitions.
    ended: RefCell<HashMap<String, Vec<ExecutedGroup>>>,
}

impl<'a> CommitQueue<'a> {
    pub fn new(transaction: &'a dyn Transaction, interval: Duration) -> Self {
        Self {
            transaction,
            interval,
            staged: RefCell::default(),
            due: Cell::default(),
            on_staged: Notify::new(),
            turn: Mutex::default(),
            ended: RefCell::default(),
        }
    }

    /// Returns true if no further group can be committed, so that none should begin.
    pub fn has_failed(&self) -> bool {
        self.transaction.has_failed()
    }

    pub fn add(&self, partition: &Partition, group: ExecutedGroup) {
        if !matches!(group.outcome, Some(GroupOutcome::Staged(_))) {
            return self.end(partition.path.clone(), group);
        }
        self.staged.borrow_mut().push((partition.path.clone(), group));
        if self.due.get().is_none() {
            self.due.set(Some(Instant::now() + self.interval));
            self.on_staged.notify_one();
        }
    }

    fn end(&self, path: String, group: ExecutedGroup) {
        self.ended.borrow_mut().entry(path).or_default().push(group);
    }

    /// Commits each time that a commit is due. It never ends, and must not be dropped within a commit.
    pub async fn commit_when_due(&self) {
        loop {
            match self.due.get() {
                None => self.on_staged.notified().await,
                Some(due) if Instant::now() < due => sleep_until(due).await,
                Some(_) => self.commit().await,
            }
        }
    }

    /// Commits the groups that wait, after any commit that is under way.
    pub async fn commit(&self) {
        let _turn = self.turn.lock().await;
        self.due.set(None);
        let mut staged = self.staged.take();
        // Each group that the commit fails bears the error. With none, the end of the run commits, and reports its own.
        if !staged.is_empty() {
            let _ = commit::commit(self.transaction, staged.iter_mut().map(|(_, group)| group), Role::Single).await;
        }
        staged.into_iter().for_each(|(path, group)| self.end(path, group));
    }

    /// Returns a partition's groups, after the last commit.
    pub fn take_groups_of(&self, partition: &Partition) -> Vec<ExecutedGroup> {
        self.ended.borrow_mut().remove(&partition.path).unwrap_or_default()
    }
}
