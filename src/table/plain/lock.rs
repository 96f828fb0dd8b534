//! Every command that swaps enters a plain partition in this way: it takes the lease, and then recovers the partition.

use lakepress_core::error::Error;

use super::PlainPartition;
use super::lease::{Acquired, Holder, Lease, Leases};
use super::recovery;
use super::recovery::settle::{self, Recovery};
use crate::model::summary::Verdict;
use crate::runtime::session::Session;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    Exclusive,
    /// The lease is shared with the other tasks of the run, whose open swaps are left alone.
    Shared,
    /// The lease of a run that may be dead is waited out.
    Waiting,
}

pub struct Locked {
    pub lease: Lease,
    /// This is true if a killed run had left a swap here, so that the partition may have changed since it was listed.
    pub has_recovered: bool,
}

pub enum Refusal {
    Leased(Holder),
    /// A swap that a killed run left could not be settled.
    Unrecovered(Verdict),
    Failed(Error),
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Leased(holder) => Self::leased_to(&holder.description),
            Refusal::Unrecovered(verdict) => verdict,
            Refusal::Failed(error) => error.into(),
        }
    }
}

/// Takes the lease, and settles the open swaps. The caller releases the lease.
pub async fn lock(session: &Session, partition: &PlainPartition, locking: Locking) -> Result<Locked, Refusal> {
    let PlainPartition { table, id, .. } = partition;
    let acquired = match locking {
        Locking::Exclusive => Leases::new(table, id).acquire().await,
        Locking::Shared => Leases::shared(table, id).acquire().await,
        Locking::Waiting => {
            let recovery =
                Recovery { table, dry_run: false, always_waits: false, stop: &session.stop, on_wait: &|_| {} };
            recovery.acquire(&Leases::new(table, id), true).await
        }
    };
    let lease = match acquired.map_err(Refusal::Failed)? {
        Acquired::Held(lease) => lease,
        Acquired::Busy(holder) => return Err(Refusal::Leased(holder)),
    };
    tracing::debug!(partition = partition.location.url(), "took the lease");
    let swaps = match locking {
        Locking::Shared => settle::swaps_of_other_runs(table, id).await,
        Locking::Exclusive | Locking::Waiting => settle::all_swaps(table, id).await,
    };
    let refusal = match swaps {
        Ok(swaps) => match recovery::announce(session, table, &swaps, false).into_values().next() {
            Some(verdict) => Refusal::Unrecovered(verdict),
            None => return Ok(Locked { lease, has_recovered: !swaps.is_empty() }),
        },
        Err(error) => Refusal::Failed(error),
    };
    lease.release().await;
    Err(refusal)
}
