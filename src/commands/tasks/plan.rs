//! `plan`: plans a table as `compact` does, stores its groups, and deals them out to tasks.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use lakepress_core::units::MIB;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::assign;
use super::plan_file::{FORMAT_VERSION, Placed, Plan, Terms};
use super::records::{self, Ground, OVERVIEW, Overview, Trace};
use super::stored_group::Drafts;
use crate::model::summary::{Summary, TableSummary, TaskSummary};
use crate::pipeline::plan::schedule::Schedule;
use crate::pipeline::plan::table_set::{Item, Run};
use crate::runtime::context::Context;
use crate::table::plain::swap::attempts::MAX_GROUPS;
use crate::table::snapshot::resolver::ObjectRef;
use crate::table::state::plans::{self, PLAN, Records};

/// The most that a Kubernetes Job may have.
pub const MAX_TASKS: u64 = 100_000;
const WRITES_AT_ONCE: usize = 16;
/// Past this many times the mean, the largest share is worth a word.
const UNEVEN: f64 = 1.3;

#[derive(Clone, Copy)]
pub struct Wanted {
    pub tasks: usize,
    /// There are more tasks if their mean share would pass this.
    pub task_size: Option<u64>,
}

/// It changes nothing in the table, except that it first settles what an interrupted run left.
pub async fn deal(mut context: Context, wanted: Wanted) -> Result<(Summary, Plan)> {
    // The spill disk that counts is each task's, and not this machine's.
    context.limits.bytes = context.settings.group_limit();
    context.drafts = Some(Drafts::new(&context));
    let context = &Arc::new(context);
    let session = &context.session;
    let run = Run::plan(context.clone()).await?;
    if let Some(root) = run.delta_tables.first() {
        return Err(Error::usage(format!(
            "{} holds the Delta table {}; name that itself",
            session.top.url(),
            root.url()
        )));
    }
    if !context.settings.dry_run {
        run.preflight().await?;
    }
    let schedule = Schedule::of(run);
    let chosen = schedule.chosen();
    let groups = Vec::from_iter(chosen.iter().flat_map(|(item, units)| units.iter().map(move |&unit| (*item, unit))));
    if groups.len() > MAX_GROUPS as usize {
        let most = text::count(MAX_GROUPS.into());
        return Err(Error::usage(format!("a plan has at most {most} groups; plan fewer --partitions at a time")));
    }
    let table =
        chosen.first().map_or_else(|| session.table_of(&session.top), |(item, _)| item.route.target.table.clone());
    let plan = Plan {
        format_version: FORMAT_VERSION,
        run_id: session.actor.run_id.clone(),
        table: table.root.url(),
        state: session.state.as_ref().map(|state| state.url()),
        snapshot: context.log.as_ref().map(|log| log.table.snapshot().moment.clone()),
        settings: Terms::of(&context.settings),
        tasks: shares_of(&groups, wanted),
    };
    let shares = plan.shares();
    let mut original = None;
    note_balance(context, &shares);
    if !context.settings.dry_run {
        let records = Records::new(table);
        session.until_stopped(store(context, &records, &schedule, &groups, &plan)).await?;
        original = Some(records.folder.store.url(&records.folder.key(PLAN)));
    }
    Ok((Summary { tasks: Some(shares), plan: original, ..schedule.summary() }, plan))
}

fn shares_of(groups: &[(&Item, usize)], Wanted { tasks, task_size }: Wanted) -> Vec<Vec<Placed>> {
    let sizes = Vec::from_iter(groups.iter().map(|(item, unit)| item.units[*unit].counts.bytes_in));
    let needed = task_size.map_or(0, |size| sizes.iter().sum::<u64>().div_ceil(size).min(MAX_TASKS));
    let placed = |group: usize| {
        let (item, unit) = groups[group];
        let partition = item.route.target.path.clone();
        let files = item.units[unit].counts.files_in;
        Placed { group: group as u32, partition, files, bytes: sizes[group] }
    };
    let shares = assign::deal(&sizes, tasks.max((needed as usize).min(groups.len())));
    shares.into_iter().map(|share| share.into_iter().map(placed).collect()).collect()
}

/// Smaller groups would even the shares out, but a group is also the reach of a sort, so that is the user's to choose.
fn note_balance(context: &Context, shares: &[TaskSummary]) {
    let bytes = || shares.iter().map(|share| share.bytes_in);
    let mean = bytes().sum::<u64>() / shares.len() as u64;
    let largest = bytes().max().unwrap_or(0);
    let even = (mean / 4).next_multiple_of(MIB);
    if largest as f64 > UNEVEN * mean as f64 && even >= context.settings.layout.target_size {
        context.session.notice(format!(
            "the largest share is {:.1} times the mean, since no group is split; --max-group-size {}MiB would even them out, and sort fewer rows together",
            largest as f64 / mean as f64,
            even / MIB
        ));
    }
}

async fn put<T: Serialize + DeserializeOwned>(records: &Records, name: &str, body: T) -> Result<()> {
    let is_ours = records.append(name, body).await?.1;
    is_ours.then_some(()).ok_or_else(|| Error::failed("another plan has the same id; run again"))
}

async fn store(
    context: &Context,
    records: &Records,
    schedule: &Schedule,
    groups: &[(&Item, usize)],
    plan: &Plan,
) -> Result<()> {
    let (summary, Some(drafts)) = (schedule.summary(), &context.drafts) else { return Ok(()) };
    records.table.begin_state().await?;
    records.table.preflight().await?;
    // No other command sweeps the state of a table with a log.
    plans::expire(&records.table).await?;
    let write = async |group: usize| {
        let (Item { route, summary, .. }, unit) = groups[group];
        if group == 0 || !std::ptr::eq(groups[group - 1].0, groups[group].0) {
            let ground = Ground { planned: summary.clone(), seen: drafts.seen(&route.source)? };
            put(records, &records::ground(&route.target.id), ground).await?;
        }
        put(records, &records::draft(group as u32), drafts.group(&route.source, unit)?).await
    };
    stream::iter(0..groups.len()).map(&write).buffer_unordered(WRITES_AT_ONCE).try_collect::<()>().await?;

    let of_table =
        |table: TableSummary| table.partitions.into_iter().map(move |partition| (table.url.clone(), partition));
    let overview = Overview {
        partitions: summary.tables.into_iter().flat_map(of_table).collect(),
        targets: context.log.iter().flat_map(|log| log.targets.lock().clone()).collect(),
        seconds: context.session.pace.started.elapsed().as_secs_f64(),
        trace: Trace::of(context),
    };
    put(records, OVERVIEW, overview).await?;
    let object = ObjectRef { store: records.folder.store.clone(), key: records.folder.key(PLAN) };
    object.write(plan.to_json().into()).await
}
