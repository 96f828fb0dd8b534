//! What every `Table` must do. One suite, run on a plain folder, on `--to`, on Delta and on Iceberg.

mod fixtures;

use std::path::Path;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use futures::FutureExt;
use lakepress_core::error::{Error, Kind};
use lakepress_core::file::Tag;
use lakepress_rewrite::Sink;
use xxhash_rust::xxh3::Xxh3;

use super::oracle;
use crate::config::Settings;
use crate::model::summary::Status;
use crate::pipeline::execute::commit::commit;
use crate::pipeline::execute::group::{ExecutedGroup, GroupExecutor, GroupTarget};
use crate::pipeline::execute::throttle::Throttle;
use crate::pipeline::plan::partition::{PlanOptions, Planner};
use crate::pipeline::plan::types::Work;
use crate::reader::{FetchPurpose, Fetcher};
use crate::runtime::actor::Actor;
use crate::runtime::deadline::TableDeadline;
use crate::runtime::machine::ThisMachine;
use crate::runtime::progress::ProgressShare;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::attempts::{self, Attempts};
use crate::table::discovery::DiscoveryOptions;
use crate::table::set::TableSet;
use crate::table::writer::{GroupInputs, GroupOutcome, Outputs, PartitionWriter, Role};
use crate::table::{Partition, open};
use fixtures::{FILES_PER_PARTITION, Fixture, PARTITIONS, ROWS_PER_FILE};

/// One run's view of the table.
struct Run {
    set: TableSet,
    partitions: Vec<Partition>,
}

/// Each partition's path, the number of its files, and its ids in order.
type Content = Vec<(String, usize, Vec<i64>)>;

impl Run {
    async fn open(addresses: &Addresses) -> Self {
        let session =
            Session::new(Actor::of_new_run(Arc::new(ThisMachine::default())), Arc::new(|_| {}), Default::default());
        let settings =
            Settings { any_names: true, jobs: Some(1), spill_dir: Some(std::env::temp_dir()), ..Settings::default() };
        let set = open::tables(&session, addresses, settings).await.unwrap();
        let found =
            set.discover(DiscoveryOptions { max_entries: 0, lists_sizes: false, one_table: None }).await.unwrap();
        Self { set, partitions: found.partitions.into_iter().map(|found| found.partition).collect() }
    }

    async fn content(&self) -> Content {
        let mut content = Vec::new();
        for partition in &self.partitions {
            let mut files = Vec::new();
            for entry in partition.list().await.unwrap().entries() {
                files.push(partition.folder.read(partition.folder.read_of(entry)).await.unwrap().bytes);
            }
            let mut ids = oracle::read(&files).column(0).as_primitive::<Int64Type>().values().to_vec();
            ids.sort_unstable();
            content.push((partition.path.clone(), files.len(), ids));
        }
        content
    }

    async fn plan(&self, partition: &Partition) -> Work {
        let plan = Planner::new(&self.set, PlanOptions::for_this_process(&self.set)).plan(partition, None, None).await;
        assert_eq!(plan.summary.verdict.status, Status::Planned, "{:?}", plan.summary);
        plan.work
    }

    async fn begin(&self, partition: &Partition) -> Box<dyn PartitionWriter> {
        partition.table.preflight(partition).await.unwrap();
        partition.table.clone().begin(partition, Role::Single, &self.set.session.stop).await.unwrap()
    }

    /// Writes the one group of a partition's plan.
    async fn write(&self, partition: &Partition, work: &Work) -> ExecutedGroup {
        let writer = self.begin(partition).await;
        let next_number = &|| Ok(writer.reserve_numbers(1));
        let target = GroupTarget { partition, writer: &*writer, baseline: &work.baseline, next_number };
        let deadline = TableDeadline::new(&self.set.session.stop);
        let throttle = Throttle::default();
        let executor =
            GroupExecutor::new(&self.set, PlanOptions::for_this_process(&self.set).limits, &deadline, &throttle);
        let group = executor
            .rewrite(target, &work.groups[0], &Arc::new(ProgressShare::new(&self.set.session.observer, 0)))
            .await;
        writer.close().await;
        group
    }

    /// Commits the groups that are only staged, and returns the name of each one's outcome.
    async fn commit(&self, mut groups: Vec<ExecutedGroup>) -> Vec<&'static str> {
        if let Some(transaction) = self.partitions[0].table.transaction() {
            commit(transaction, &mut groups, Role::Single).await.unwrap();
        }
        groups.iter().map(|group| group.outcome.as_ref().unwrap().name()).collect()
    }
}

/// Returns the fixture's rows, with so many files in each partition.
fn expected(files: usize) -> Content {
    let rows = FILES_PER_PARTITION as i64 * ROWS_PER_FILE;
    (0..)
        .zip(PARTITIONS)
        .map(|(index, path)| (path.into(), files, Vec::from_iter(index * rows..(index + 1) * rows)))
        .collect()
}

async fn result_of(fixture: &Fixture) -> Content {
    Run::open(&fixture.result).await.content().await
}

fn count_parquet_files(folder: &Path) -> usize {
    let count = |path: std::path::PathBuf| match path.extension() {
        _ if path.is_dir() => count_parquet_files(&path),
        Some(extension) if extension == "parquet" || extension == "held" || extension == "tmp" => 1,
        _ => 0,
    };
    std::fs::read_dir(folder).unwrap().map(|entry| count(entry.unwrap().path())).sum()
}

async fn lists_its_partitions_and_reads_their_files(fixture: &Fixture, _: &Path) {
    let run = Run::open(&fixture.addresses).await;
    assert_eq!(run.content().await, expected(FILES_PER_PARTITION));
    let table = &run.partitions[0].table;
    assert_eq!(table.info().format.format, fixture.format);
    assert_eq!(table.info().name.rsplit('.').next(), Some("events"));
    assert_eq!(run.set.table().info().url, table.info().url);
    assert_ne!(run.partitions[0].id, run.partitions[1].id);
    // A task finds a partition again by the path that its plan has stored.
    assert_eq!(table.clone().partition(PARTITIONS[1]).id, run.partitions[1].id);
    assert!(table.clone().partition("dt=3/").list().await.unwrap().files.is_empty());
}

async fn has_nothing_to_recover_at_first(fixture: &Fixture, _: &Path) {
    let run = Run::open(&fixture.addresses).await;
    let partition = &run.partitions[0];
    assert!(partition.table.recover(false).await.unwrap().is_empty());
    assert!(partition.table.open_swaps().await.unwrap().is_empty());
    let attempts = partition.table.attempts(partition, 7, &run.set.session.stop).await.unwrap();
    assert!(matches!(attempts, Attempts::Open { next } if next == attempts::numbers(7).start));
}

async fn has_a_fingerprint_that_follows_the_settings_or_none(fixture: &Fixture, _: &Path) {
    let fingerprint = async |seed| {
        let run = Run::open(&fixture.addresses).await;
        let partition = &run.partitions[0];
        partition.table.fingerprint(partition, &partition.list().await.unwrap(), Xxh3::with_seed(seed))
    };
    let first = fingerprint(1).await;
    assert_eq!(first, fingerprint(1).await);
    assert!(first.is_none() || first != fingerprint(2).await);
}

async fn commits_groups_with_every_row_once(fixture: &Fixture, _: &Path) {
    let before = result_of(fixture).await;
    let run = Run::open(&fixture.addresses).await;
    let mut groups = Vec::new();
    for partition in &run.partitions {
        groups.push(run.write(partition, &run.plan(partition).await).await);
    }
    let transaction = run.partitions[0].table.transaction();
    if let Some(transaction) = transaction {
        assert_eq!(result_of(fixture).await, before, "a staged group shows before its commit");
        // A task hands its groups over as records.
        for group in &mut groups {
            let Some(GroupOutcome::Staged(staged)) = group.outcome.take() else { panic!("a group is not staged") };
            let record = transaction.to_record(staged);
            transaction.check_records(&[&record]).unwrap();
            assert!(transaction.check_records(&[&record, &record]).is_err());
            group.outcome = Some(GroupOutcome::Staged(transaction.restore(record).await.unwrap()));
        }
        assert!(!transaction.was_tried());
    }
    assert_eq!(run.commit(groups).await, ["committed"; 2]);
    assert!(transaction.is_none_or(|transaction| transaction.was_tried() && transaction.commit_ids().len() == 1));
    assert_eq!(result_of(fixture).await, expected(1));

    let again = Run::open(&fixture.addresses).await;
    let plan = Planner::new(&again.set, PlanOptions::for_this_process(&again.set))
        .plan(&again.partitions[0], None, None)
        .await;
    assert_eq!(plan.summary.verdict.status, Status::Unchanged);
}

async fn is_unchanged_when_the_outputs_fail(fixture: &Fixture, lake: &Path) {
    let before = result_of(fixture).await;
    let files_before = count_parquet_files(lake);
    let run = Run::open(&fixture.addresses).await;
    let partition = &run.partitions[0];
    let work = run.plan(partition).await;
    let group = &work.groups[0].group;
    let fetcher = Fetcher::new(&run.set.reader, &partition.folder, FetchPurpose::JournaledRewrite);
    let fetched =
        Vec::from_iter(fetcher.fetch(&Vec::from_iter(&group.files)).await.unwrap().into_iter().map(Result::unwrap));
    let writer = run.begin(partition).await;
    let inputs = GroupInputs {
        group,
        fetched: &fetched,
        baseline: &work.baseline,
        number: 0,
        max_files: 2,
        tag: Tag::default(),
    };
    let begin_a_file_and_fail = |outputs: Outputs| {
        outputs.sink.create(0).unwrap();
        async { Err(Error::new(Kind::Proof, "forged")) }.boxed_local()
    };
    let outcome = writer.write(inputs, Box::new(begin_a_file_and_fail)).await;
    writer.close().await;
    assert!(matches!(&outcome, GroupOutcome::Aborted { cause, .. } if cause.is(Kind::Proof)), "{}", outcome.name());
    assert_eq!(result_of(fixture).await, before);
    assert_eq!(count_parquet_files(lake), files_before);
}

async fn commits_only_one_of_two_runs_that_planned_the_same_group(fixture: &Fixture, _: &Path) {
    let runs = [Run::open(&fixture.addresses).await, Run::open(&fixture.addresses).await];
    let works = [runs[0].plan(&runs[0].partitions[0]).await, runs[1].plan(&runs[1].partitions[0]).await];
    let mut outcomes = Vec::new();
    for (run, work) in runs.iter().zip(&works) {
        outcomes.extend(run.commit(vec![run.write(&run.partitions[0], work).await]).await);
    }
    assert_eq!(outcomes, ["committed", "aborted"]);
    assert_eq!(result_of(fixture).await[0], expected(1)[0]);
}

async fn keeps_the_contract(make: fn(&Path) -> Fixture) {
    async fn on_a_new_table(make: fn(&Path) -> Fixture, check: impl AsyncFn(&Fixture, &Path)) {
        let folder = tempfile::tempdir().unwrap();
        let lake = folder.path().canonicalize().unwrap().join("lake");
        check(&make(&lake), &lake).boxed_local().await;
    }
    on_a_new_table(make, lists_its_partitions_and_reads_their_files).await;
    on_a_new_table(make, has_nothing_to_recover_at_first).await;
    on_a_new_table(make, has_a_fingerprint_that_follows_the_settings_or_none).await;
    on_a_new_table(make, commits_groups_with_every_row_once).await;
    on_a_new_table(make, is_unchanged_when_the_outputs_fail).await;
    on_a_new_table(make, commits_only_one_of_two_runs_that_planned_the_same_group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_folder() {
    keeps_the_contract(fixtures::plain).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy() {
    keeps_the_contract(fixtures::copy).await;
}

#[cfg(feature = "delta")]
#[tokio::test(flavor = "multi_thread")]
async fn a_delta_table() {
    keeps_the_contract(fixtures::delta).await;
}

#[cfg(feature = "iceberg")]
#[tokio::test(flavor = "multi_thread")]
async fn an_iceberg_table() {
    keeps_the_contract(fixtures::iceberg).await;
}
