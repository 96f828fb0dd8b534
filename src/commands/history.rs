//! The `history` command lists a table's runs, from their journals.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::Result;

use crate::model::maintenance::{History, PastRun, Report, RunStatus};
use crate::model::summary::Counts;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::journal::{self, Decision, END, End, Journal, Kept, Purpose, STAGED, StagedFiles, SwapId};
use crate::table::plain::{PlainTable, inventory};

pub async fn history(folder: &NamedFolder) -> Result<Report<History>> {
    let mut report = Report::new(false);
    for table in inventory::find(folder).await?.tables {
        report.push(table.root.url(), folder.session.until_stopped(of_table(folder, &table)).await);
    }
    Ok(report)
}

struct PastSwap {
    id: SwapId,
    /// This describes the swap as if it were a whole run.
    run: PastRun,
    /// A finished undo names the swap that it has undone.
    undone: Option<SwapId>,
}

/// Reads one swap's journal. Returns `None` if it has no intent, or if the swap lies outside the folder.
async fn of_swap(folder: &NamedFolder, journal: Journal, kept_folders: &[String]) -> Result<Option<PastSwap>> {
    let Some(record) = journal.read_intent().await? else { return Ok(None) };
    let intent = record.body;
    let end = journal.read::<End>(END).await?;
    let partition = journal.table.partition(&intent.path);
    if !folder.top.contains(&partition.location) {
        return Ok(None);
    }
    let (command, of) = match &intent.purpose {
        Purpose::Compact => ("compact", None),
        Purpose::Copy { .. } => ("compact --to", None),
        Purpose::Convert { .. } => ("convert", None),
        Purpose::SetAside { .. } => ("set aside", None),
        Purpose::Undo { of } => ("undo", Some(of.clone())),
    };
    let mut run = PastRun {
        run_id: journal.id.run.clone(),
        command,
        started: record.at,
        status: if end.is_some() { RunStatus::RolledBack } else { RunStatus::Open },
        partitions: BTreeSet::from([partition.label()]),
        counts: Counts::default(),
        undoes: of.as_ref().map(|of| of.run.clone()),
        kept_until: None,
        notes: end.as_ref().map(|end| end.body.notes.clone()).unwrap_or_default(),
    };
    if let Some(end) = end.filter(|end| end.body.is_committed)
        && let Some(Decision::<StagedFiles>::Proceed(staged)) = journal.read(STAGED).await?.map(|record| record.body)
    {
        run.status = RunStatus::Done;
        run.counts = intent.counts(&staged);
        let kept = &staged.kept;
        let has_folder =
            kept_folders.iter().any(|name| Journal::parse_kept_folder(name).is_some_and(|(id, _)| id == journal.id));
        let is_kept = !kept.is_empty() && (has_folder || kept.iter().all(|kept| matches!(kept, Kept::Version(_))));
        if is_kept {
            run.kept_until = end.at.checked_add(Duration::from_secs(intent.keep_seconds)).ok();
        }
    }
    let undone = if run.status == RunStatus::Done { of } else { None };
    Ok(Some(PastSwap { id: journal.id, run, undone }))
}

async fn of_table(folder: &NamedFolder, table: &PlainTable) -> Result<History> {
    let kept_folders = table.state.store.list(&table.state.key("kept/")).await?.folders;
    let reads: Vec<_> = journal::index(table, None)
        .await?
        .keys()
        .map(|id| of_swap(folder, Journal::new(table, id), &kept_folders))
        .collect();
    let swaps: Vec<_> = stream::iter(reads).buffered(16).try_collect::<Vec<_>>().await?.into_iter().flatten().collect();
    let undone: BTreeSet<_> = swaps.iter().filter_map(|swap| swap.undone.clone()).collect();
    let mut runs = BTreeMap::<String, PastRun>::new();
    for PastSwap { id, run: mut swap, .. } in swaps {
        if undone.contains(&id) {
            swap.status = RunStatus::Undone;
            swap.kept_until = None;
        }
        let Some(run) = runs.get_mut(&id.run) else {
            runs.insert(id.run, swap);
            continue;
        };
        let is_mixed = [[RunStatus::Done, RunStatus::Undone], [RunStatus::Undone, RunStatus::Done]]
            .contains(&[run.status, swap.status]);
        run.status = if is_mixed { RunStatus::PartlyUndone } else { run.status.max(swap.status) };
        run.started = run.started.min(swap.started);
        run.kept_until = run.kept_until.into_iter().chain(swap.kept_until).min();
        run.counts += swap.counts;
        run.partitions.extend(swap.partitions);
        run.notes.extend(swap.notes);
    }
    let mut runs: Vec<_> = runs.into_values().collect();
    runs.sort_by_key(|run| run.started);
    Ok(History { runs })
}
