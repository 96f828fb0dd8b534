//! Tasks may make several attempts at one group of a plan, of which at most one commits.
//!
//! Each attempt is a swap, with the next free number of the group's. Before it writes record 1, it [`overtake`]s all
//! those with lower numbers. So of two that race, the first to be ready wins, and the other never publishes.

use std::time::Duration;

use lakepress_core::error::{Error, Kind, Result};
use serde::de::IgnoredAny;
use tokio_util::sync::CancellationToken;

use super::rescue;
use crate::table::attempts::numbers;
use crate::table::plain::PlainPartition;
use crate::table::plain::journal::{Decision, END, End, INTENT, Journal, STAGED, StagedFiles, SwapId};
use crate::table::plain::lease::TERM;
use crate::table::state::record::Record;

const POLL: Duration = Duration::from_millis(250);

pub enum AttemptsStatus {
    Committed(Journal),
    /// No attempt has published anything that is still there. This number is the first that is free.
    Open(u32),
    Unsettled(Error),
    /// The inputs have gone, and an attempt's withdrawn outputs may be the only copy of their rows. The text is that
    /// attempt's notes.
    Withdrawn(String),
}

/// Returns the end of an attempt that got past record 1. While its process may be alive, it is given a lease's term to
/// get there.
async fn ended(journal: &Journal, staged: &Record<Decision<IgnoredAny>>, stop: &CancellationToken) -> Result<End> {
    let machine = &journal.table.actor.machine;
    for _ in 0..TERM.as_millis() / POLL.as_millis() {
        if let Some(end) = journal.read(END).await? {
            return Ok(end.body);
        }
        if machine.is_alive(&staged.process) == Some(false) || machine.now() > staged.at + TERM {
            break;
        }
        stop.run_until_cancelled(tokio::time::sleep(POLL)).await.ok_or_else(Error::interrupted)?;
    }
    rescue::rescue(journal.clone()).await
}

/// Settles the attempts that got as far as publishing, and adds their `notes`. It leaves the rest at work.
pub async fn status(
    partition: &PlainPartition,
    group: u32,
    stop: &CancellationToken,
    notes: &mut Vec<String>,
) -> Result<AttemptsStatus> {
    let table = &partition.table;
    let numbers = numbers(group);
    for number in numbers.clone() {
        let id = SwapId { run: table.actor.run_id.clone(), partition: partition.id.clone(), number };
        let journal = Journal::new(table, &id);
        let staged = match journal.read(STAGED).await? {
            Some(staged @ Record { body: Decision::Proceed(_), .. }) => staged,
            None if !table.state.store.exists(&journal.key(INTENT)).await? => return Ok(AttemptsStatus::Open(number)),
            _ => continue,
        };
        let end = match ended(&journal, &staged, stop).await {
            Err(error) if !error.is(Kind::Interrupted) => return Ok(AttemptsStatus::Unsettled(error)),
            ended => ended?,
        };
        if end.needs_a_look {
            return Ok(AttemptsStatus::Withdrawn(end.notes.join("; ")));
        }
        notes.extend(end.notes);
        if end.is_committed {
            return Ok(AttemptsStatus::Committed(journal));
        }
    }
    Ok(AttemptsStatus::Open(numbers.end))
}

/// Ensures that an earlier attempt never commits, or fails if it has.
pub async fn overtake(earlier: Journal, stop: &CancellationToken) -> Result<()> {
    earlier.append(STAGED, Decision::<StagedFiles>::Abort("a later try was ready first".into())).await?;
    let staged = earlier.read(STAGED).await?.ok_or_else(|| Error::failed("a journal has gone while it was read"))?;
    let is_committed = match staged.body {
        Decision::Proceed(_) => ended(&earlier, &staged, stop).await?.is_committed,
        Decision::Abort(_) if earlier.read::<End>(END).await?.is_some() => false,
        Decision::Abort(_) => rescue::rescue(earlier).await?.is_committed,
    };
    if is_committed { Err(Error::new(Kind::Changed, "another try at the group has been committed")) } else { Ok(()) }
}
