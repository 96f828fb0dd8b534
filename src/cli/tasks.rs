//! This module runs `plan`, `work` and `commit`, which spread one compaction across machines.

use std::sync::Arc;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use lakepress_core::units::KIB;

use super::console::{Console, Exit};
use super::finish::finish;
use super::plan_file::PlanFile;
use super::render::summary::{Call, render};
use super::render::tasks as wording;
use super::sinks;
use super::table_args::TABLE;
use crate::commands::advise;
use crate::commands::tasks::{self, MAX_TASKS, Plan, TaskCount};
use crate::config::Settings;
use crate::options::flags::{Options, Output, ResourceFlags, Sinks, size_of_at_least};
use crate::options::store_flags::{ConnectionFlags, StoreArgs};
use crate::table::open;
use crate::table::set::TableSet;

const PLAN: &str = "The file, or the s3://, gs:// or az:// URL, that `plan --out` wrote";

/// `plan` has the flags of `compact`, and hides those that it refuses or has no use for.
#[derive(Args)]
#[command(mut_args(|flag| match flag.get_id().as_str() {
    "to" | "all_tables" | "max_duration" | "commit_every" | "yes" | "metrics_file" | "webhook" => flag.hide(true),
    _ => flag,
}))]
pub struct PlanArgs {
    #[arg(help = TABLE.replace("a table, a partition, or a prefix over many tables", "a table or a partition"))]
    table: String,
    /// Where the plan goes: a file, or an s3://, gs:// or az:// URL
    #[arg(long, value_name = "PLAN", required_unless_present = "dry_run")]
    out: Option<String>,
    /// How many shares there are
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_TASKS))]
    tasks: usize,
    /// Make more than N tasks if their mean share would be larger than this
    #[arg(long, value_name = "SIZE", value_parser = size_of_at_least::<KIB>)]
    max_task_size: Option<u64>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    output: Output,
    // They are `commit`'s, and are only checked, so that a wrong one is found before the work.
    #[command(flatten)]
    sinks: Sinks,
}

#[derive(Args)]
pub struct WorkArgs {
    #[arg(help = PLAN)]
    plan: String,
    /// Which share, from 0
    #[arg(long, value_name = "I")]
    task: usize,
    #[command(flatten)]
    resources: ResourceFlags,
    #[command(flatten)]
    reach: ConnectionFlags,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct CommitArgs {
    #[arg(help = PLAN)]
    plan: String,
    /// End the run with what is done, although tasks are missing
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    reach: ConnectionFlags,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    sinks: Sinks,
}

fn shell_words(first: &str, flags: Vec<String>) -> String {
    Vec::from_iter([first.to_owned()].iter().chain(&flags).map(|word| text::shell_word(word))).join(" ")
}

fn call_of(plan: &Plan, connection: &ConnectionFlags, settings: &Settings) -> Call {
    let state = plan.state.iter().flat_map(|state| ["--state".to_owned(), state.clone()]);
    let locator = shell_words(&plan.table, state.chain(connection.flags()).collect());
    Call { locator, keep: Some(settings.keep), has_sort: !settings.order().is_empty() }
}

fn check_plan_options(options: &Options, settings: &Settings) -> Result<()> {
    Err(Error::usage(match options.to {
        Some(_) => "tasks touch nothing outside their table, so a plan cannot have --to",
        None if settings.all_tables => "a plan is of one table, so it cannot have --all-tables; make one for each",
        None if settings.max_duration.is_some() => {
            "a plan cannot have --max-duration; bound it with --max-bytes, and its tasks with your scheduler's deadline"
        }
        None => return Ok(()),
    }))
}

pub async fn plan(console: &Console, args: &PlanArgs) -> Exit {
    console.configure(args.output);
    let run = async {
        let settings = args.options.settings(Settings::default())?;
        let session = console.session();
        check_plan_options(&args.options, &settings)?;
        sinks::check(&args.sinks)?;
        let set = open::tables(&session, &args.store.addresses(&args.table, None)?, settings).await?;
        let mut out = None;
        if !args.options.dry_run
            && let Some(name) = &args.out
        {
            let open = async {
                let file =
                    PlanFile::open(name, &args.store.addresses(&args.table, Some(name))?, &session.request_counter)
                        .await?;
                file.check(&set.table().info().root).await.map(|()| file)
            };
            out = Some((session.until_stopped(open).await?, shell_words(name, args.store.reach.flags())));
        }
        let set = advise::follow(set).await?;
        let settings = set.settings.clone();
        let (summary, plan) = tasks::plan(set, TaskCount { tasks: args.tasks, task_size: args.max_task_size }).await?;
        if let Some((file, _)) = &out {
            session.until_stopped(file.write(&plan)).await?;
        }
        let text = render(&summary, &call_of(&plan, &args.store.reach, &settings))
            + &wording::shares(&summary, out.as_ref().map(|(_, locator)| locator.as_str()));
        Ok((summary, text))
    };
    finish(console, args.options.dry_run, args.output, &Sinks::default(), console.within_grace(run).await).await
}

/// Reads a plan, and opens its table at the plan's snapshot. `local` holds this machine's resource settings.
async fn open_plan(
    console: &Console,
    name: &str,
    connection: &ConnectionFlags,
    local: Settings,
) -> Result<(Plan, TableSet)> {
    let request_counter = Arc::default();
    let read =
        async { PlanFile::open(name, &connection.addresses(name, None, None)?, &request_counter).await?.read().await };
    let plan = console.until_stopped(read).await?;
    let session = console.session_of_run(&plan.run_id).counting_into(request_counter);
    let addresses = connection.addresses(&plan.table, plan.state.as_deref(), None)?;
    let set = open::tables_at(&session, &addresses, plan.settings(local)?, plan.snapshot.as_ref()).await?;
    Ok((plan, set))
}

pub async fn work(console: &Console, args: &WorkArgs) -> Exit {
    console.configure(args.output);
    let run = async {
        let (plan, set) =
            open_plan(console, &args.plan, &args.reach, args.resources.apply(Settings::default())).await?;
        let summary = tasks::work(&set, &plan, args.task).await?;
        let text = wording::task(&summary, args.task);
        Ok((summary, text))
    };
    finish(console, false, args.output, &Sinks::default(), console.within_grace(run).await).await
}

pub async fn commit(console: &Console, args: &CommitArgs) -> Exit {
    console.configure(args.output);
    let run = async {
        sinks::check(&args.sinks)?;
        let (plan, set) = open_plan(console, &args.plan, &args.reach, Settings::without_rewrites(false)).await?;
        let summary = tasks::commit(&set, &plan, args.partial).await?;
        let text = render(&summary, &call_of(&plan, &args.reach, &set.settings));
        Ok((summary, text))
    };
    finish(console, false, args.output, &args.sinks, console.within_grace(run).await).await
}
