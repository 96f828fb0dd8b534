//! `plan`: plans a table as `compact` does, stores its groups, and assigns them to tasks.

use std::cell::RefCell;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{Source, SpillBuffer};
use lakepress_core::text;
use lakepress_core::units::MIB;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::assign;
use super::plan_file::{AssignedGroup, FORMAT_VERSION, Plan, PlanSettings};
use super::records::{self, Activity, OVERVIEW, Overview, PartitionRecord};
use super::stored_group::StoredGroup;
use crate::model::summary::{Counts, PartitionSummary, Summary, TableSummary, TaskSummary};
use crate::pipeline::execute::preflight;
use crate::pipeline::plan::partition::PlanOptions;
use crate::pipeline::plan::schedule::Schedule;
use crate::pipeline::plan::table_set::{PlanConsumer, PlannedPartition, TableSetPlan, Taken};
use crate::pipeline::plan::types::Work;
use crate::runtime::session::Session;
use crate::store::Location;
use crate::store::object::ObjectRef;
use crate::table::attempts::MAX_GROUPS;
use crate::table::set::TableSet;
use crate::table::state::encoding::damaged;
use crate::table::state::plans::{self, PLAN, Records};
use crate::table::{Partition, Table};

/// The most tasks that a Kubernetes Job may have.
pub const MAX_TASKS: u64 = 100_000;
const WRITES_AT_ONCE: usize = 16;
/// Past this many times the mean, the largest share is worth a word.
const UNEVEN: f64 = 1.3;

#[derive(Clone, Copy)]
pub struct TaskCount {
    pub tasks: usize,
    /// There are more tasks if their mean share would pass this.
    pub task_size: Option<u64>,
}

/// Holds the work that planning finds as JSON, since it may not all fit in memory.
struct SpilledWork {
    buffer: SpillBuffer,
    /// Each partition's work is found by its URL.
    partitions: RefCell<HashMap<String, SpilledPartition>>,
}

struct SpilledPartition {
    baseline: Arc<dyn Source>,
    groups: Vec<Arc<dyn Source>>,
}

impl SpilledWork {
    fn put(&self, value: &impl Serialize) -> Result<Arc<dyn Source>> {
        self.buffer.put(&serde_json::to_vec(value).map_err(damaged)?)
    }

    fn get<T: DeserializeOwned>(
        &self,
        partition: &Partition,
        pick: impl FnOnce(&SpilledPartition) -> Option<&Arc<dyn Source>>,
    ) -> Result<T> {
        let json = self.partitions.borrow().get(&partition.output_url).and_then(pick).cloned();
        let json = json.ok_or_else(|| damaged("a group was not kept"))?;
        serde_json::from_slice(&json.read_range(0, json.size() as usize)?).map_err(damaged)
    }
}

impl PlanConsumer for SpilledWork {
    fn options(&self, set: &TableSet) -> PlanOptions {
        PlanOptions::for_tasks(set)
    }

    fn take(&self, set: &TableSet, partition: &Partition, _: &PartitionSummary, work: Work) -> Result<Option<Work>> {
        if !work.groups.is_empty() && !set.settings.dry_run {
            let baseline = self.put(&work.baseline)?;
            let groups =
                work.groups.iter().map(|planned| self.put(&StoredGroup::of(planned))).collect::<Result<_>>()?;
            self.partitions.borrow_mut().insert(partition.output_url.clone(), SpilledPartition { baseline, groups });
        }
        Ok(None)
    }
}

/// A group that the budgets allow.
#[derive(Clone, Copy)]
struct ChosenGroup<'a> {
    partition: &'a PlannedPartition,
    /// The index among that partition's groups.
    index: usize,
}

impl ChosenGroup<'_> {
    fn counts(&self) -> Counts {
        self.partition.items[self.index].counts
    }
}

/// It changes nothing in the table, except that it first recovers what an interrupted run left.
pub async fn plan(set: TableSet, count: TaskCount) -> Result<(Summary, Plan)> {
    let TableSet { session, settings, reader, .. } = &set;
    let work = SpilledWork { buffer: reader.resources.spill_buffer(), partitions: RefCell::default() };
    let planned = TableSetPlan::new(set.clone(), &work, &mut Taken::new()).await?;
    if let Some(root) = planned.nested.first() {
        return Err(Error::usage(format!("{} holds the Delta table {}; name that itself", set.url(), root.url())));
    }
    if !settings.dry_run {
        preflight::check_tables(&planned).await?;
    }
    let mut schedule = Schedule::new(session, settings);
    schedule.plans.push(planned);
    let mut scheduled = schedule.next(schedule.budgets());
    scheduled.sort_by_key(|each| each.partition);
    let mut groups = Vec::new();
    for each in &scheduled {
        groups.extend(each.items.iter().map(|&index| ChosenGroup { partition: schedule.partition(each), index }));
    }
    if groups.len() > MAX_GROUPS as usize {
        let most = text::count(MAX_GROUPS.into());
        return Err(Error::usage(format!("a plan has at most {most} groups; plan fewer --partitions at a time")));
    }
    let table = groups.first().map_or_else(|| set.table(), |group| group.partition.partition.table.clone());
    let plan = Plan {
        format_version: FORMAT_VERSION,
        run_id: session.run_id().to_owned(),
        table: table.info().url.clone(),
        state: set.named_state.as_ref().map(Location::url),
        snapshot: table.info().snapshot.clone(),
        settings: PlanSettings::of(settings),
        tasks: shares_of(&groups, count),
    };
    let shares = plan.shares();
    announce_imbalance(&set, &shares);
    let mut original = None;
    if !settings.dry_run {
        let records = Records::new(table.info().state.clone());
        let summary = schedule.summarise(&scheduled);
        let store = async {
            store_groups(&records, &work, &groups).await?;
            store_plan(&records, session, &*table, summary, &plan).await
        };
        original = Some(session.until_stopped(store).await?);
    }
    Ok((Summary { tasks: Some(shares), plan: original, ..schedule.summarise(&scheduled) }, plan))
}

fn shares_of(groups: &[ChosenGroup<'_>], TaskCount { tasks, task_size }: TaskCount) -> Vec<Vec<AssignedGroup>> {
    let sizes = Vec::from_iter(groups.iter().map(|group| group.counts().bytes_in));
    let needed = task_size.map_or(0, |size| sizes.iter().sum::<u64>().div_ceil(size).min(MAX_TASKS));
    let assigned = |number: usize| AssignedGroup {
        group: number as u32,
        partition: groups[number].partition.partition.path.clone(),
        files: groups[number].counts().files_in,
        bytes: sizes[number],
    };
    let shares = assign::assign(&sizes, tasks.max((needed as usize).min(groups.len())));
    shares.into_iter().map(|share| share.into_iter().map(assigned).collect()).collect()
}

/// Smaller groups would even the shares out, but a group is also the reach of a sort, so that is the user's to choose.
fn announce_imbalance(set: &TableSet, shares: &[TaskSummary]) {
    let bytes = || shares.iter().map(|share| share.bytes_in);
    let mean = bytes().sum::<u64>() / shares.len() as u64;
    let largest = bytes().max().unwrap_or(0);
    let even = (mean / 4).next_multiple_of(MIB);
    if largest as f64 > UNEVEN * mean as f64 && even >= set.settings.layout.target_size {
        set.session.notice(format!(
            "the largest share is {:.1} times the mean, since no group is split; --max-group-size {}MiB would even them out, and sort fewer rows together",
            largest as f64 / mean as f64,
            even / MIB
        ));
    }
}

async fn put<T: Serialize + DeserializeOwned>(records: &Records, name: &str, body: T) -> Result<()> {
    let (_, is_ours) = records.append(name, body).await?;
    if is_ours { Ok(()) } else { Err(Error::failed("another plan has the same id; run again")) }
}

async fn store_groups(records: &Records, work: &SpilledWork, groups: &[ChosenGroup<'_>]) -> Result<()> {
    records.state.begin().await?;
    records.state.preflight().await?;
    // No other command sweeps the state of a table with a log.
    plans::expire(&records.state).await?;
    let write = async |number: usize| {
        let ChosenGroup { partition: planned, index } = groups[number];
        let partition = &planned.partition;
        if number == 0 || !std::ptr::eq(groups[number - 1].partition, planned) {
            let seen = work.get(partition, |spilled| Some(&spilled.baseline))?;
            put(
                records,
                &records::partition(&partition.id),
                PartitionRecord { planned: planned.summary.clone(), seen },
            )
            .await?;
        }
        let group: StoredGroup = work.get(partition, |spilled| spilled.groups.get(index))?;
        put(records, &records::group(number as u32), group).await
    };
    stream::iter(0..groups.len()).map(&write).buffer_unordered(WRITES_AT_ONCE).try_collect().await
}

/// Stores the overview and then the plan itself, whose URL it returns.
async fn store_plan(
    records: &Records,
    session: &Session,
    table: &dyn Table,
    summary: Summary,
    plan: &Plan,
) -> Result<String> {
    let with_url =
        |table: TableSummary| table.partitions.into_iter().map(move |partition| (table.url.clone(), partition));
    let overview = Overview {
        partitions: summary.tables.into_iter().flat_map(with_url).collect(),
        targets: table.transaction().map(|transaction| transaction.delete_targets()).unwrap_or_default(),
        seconds: session.deadline.started.elapsed().as_secs_f64(),
        trace: Activity::of(session),
    };
    put(records, OVERVIEW, overview).await?;
    let object = ObjectRef { store: records.folder.store.clone(), key: records.folder.key(PLAN) };
    object.write(plan.to_json().into()).await.map(|()| object.url())
}
