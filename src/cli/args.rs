//! This module declares the commands and their arguments.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use lakepress_core::units;

use super::advise::AdviseArgs;
use super::convert::ConvertArgs;
use super::report::ReportArgs;
use super::table_args::{TableArgs, tables_help};
use super::tasks::{CommitArgs, PlanArgs, WorkArgs};
use super::vacuum::VacuumArgs;
use crate::options::flags::{Flags, MarkerFlag};
use crate::options::store_flags::StoreArgs;

const EXIT_CODES: &str = "\
Exit codes: 0 done, or nothing to do; 1 something failed and the table is intact; 2 a wrong call;
3 rows may show twice: run `recover`; 130 or 143 a signal.

A variable such as LAKEPRESS_TARGET_SIZE stands in for a flag that is not given.";

fn examples(calls: &[&str]) -> String {
    let lines: String = calls.iter().map(|call| format!("  lakepress {call}\n")).collect();
    format!("Examples:\n{lines}\n{EXIT_CODES}")
}

/// Fixes the file layout of a data lake: merges small Parquet files, sorted, with no cluster.
#[derive(Parser)]
#[command(name = "lakepress", version, max_term_width = 100, after_help = examples(&[
    "demo",
    "report s3://lake/events",
    "compact s3://lake/events --sort user_id,event_ts --dry-run",
    "run --config lakepress.toml --quiet",
]))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Merge small files and split huge ones, sorted on the columns that you filter by
    #[command(after_help = examples(&[
        "compact ./events --dry-run",
        "compact s3://lake/events --sort user_id,event_ts --since 7d --max-duration 30m",
        "compact ./events --to ./events_sorted --sort ts:desc --codec snappy",
        "compact iceberg://db.events --catalog sqlite:////data/catalog.db",
    ]))]
    Compact(Box<CompactArgs>),
    /// Turn CSV, JSON, ORC, Avro or Parquet into a partitioned, sorted Parquet table; run again, it adds the new files
    #[command(after_help = examples(&[
        "convert ./exports ./events --dry-run",
        "convert s3://raw/events s3://lake/events --partition-by 'dt=day(event_ts)' --sort user_id",
        "convert orders.csv ./orders --type zip=string --rejects bad-rows.jsonl",
    ]))]
    Convert(Box<ConvertArgs>),
    /// Convert and compact the tables of a config, the most useful work first
    #[command(after_help = examples(&[
        "run --config lakepress.toml --dry-run",
        "run --config lakepress.toml --quiet --max-duration 45m --metrics-file lakepress.prom",
    ]))]
    Run(Box<RunArgs>),
    /// Expire a Delta or Iceberg table's old versions, and delete the files that no version needs
    #[command(after_help = examples(&[
        "vacuum s3://lake/events --dry-run",
        "vacuum 'iceberg://db.*' --catalog glue:// --retain 14d",
    ]))]
    Vacuum(Box<VacuumArgs>),
    /// Plan a compaction for many machines: deal a table's groups out to tasks
    #[command(after_help = examples(&[
        "plan s3://lake/events --sort user_id,event_ts --tasks 64 --out s3://lake/plans/events.json",
        "plan ./events --tasks 8 --max-group-size 2GiB --dry-run",
    ]))]
    Plan(Box<PlanArgs>),
    /// Do one task of a plan; it may be run again, or beside its twin
    #[command(after_help = examples(&["work s3://lake/plans/events.json --task 0 --memory 4GiB"]))]
    Work(Box<WorkArgs>),
    /// End a plan's run and sum it up, or name the tasks that are missing
    #[command(after_help = examples(&["commit s3://lake/plans/events.json", "commit plan.json --partial"]))]
    Commit(Box<CommitArgs>),
    /// Print a commented config for a table
    #[command(after_help = examples(&["init s3://lake/events > lakepress.toml"]))]
    Init(InitArgs),
    /// Show what is wrong with a table's layout, and what compaction would gain; it only reads
    #[command(after_help = examples(&["report s3://lake", "report ./events --sort user_id --html events.html"]))]
    Report(Box<ReportArgs>),
    /// Choose a layout from your queries, and predict what each will read; it only reads
    #[command(after_help = examples(&["advise s3://lake/events --queries history.csv", "advise ./events --queries ./spark-logs --json"]))]
    Advise(Box<AdviseArgs>),
    /// Settle the swaps of runs that were cut short
    #[command(after_help = examples(&["recover s3://lake/events --dry-run"]))]
    Recover(RecoverArgs),
    /// List a table's past runs
    #[command(after_help = examples(&["history s3://lake/events --json"]))]
    History(TableArgs),
    /// Put a run's original files back, byte for byte
    #[command(after_help = examples(&["undo ./events", "undo ./events --run 20260114T020000Z-3f9a"]))]
    Undo(UndoArgs),
    /// Drop kept originals whose time is up
    #[command(after_help = examples(&["clean ./events", "clean ./events --keep 0"]))]
    Clean(CleanArgs),
    /// Make a messy lake, compact it, and show before and after
    #[command(after_help = examples(&["demo", "demo ./try-lakepress"]))]
    Demo {
        /// An empty or new folder to keep the lake in [default: a temporary one]
        dir: Option<PathBuf>,
    },
    /// Print the completions for a shell
    #[command(after_help = examples(&["completions bash > ~/.local/share/bash-completion/completions/lakepress"]))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    #[command(after_help = examples(&["man > ~/.local/share/man/man1/lakepress.1"]))]
    Man,
}

#[derive(Args)]
pub struct CompactArgs {
    #[arg(help = tables_help())]
    pub table: String,
    #[command(flatten)]
    pub flags: Flags,
}

#[derive(Args)]
pub struct RunArgs {
    /// The TOML file of defaults and tables; a flag or a variable beats what it says
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub flags: Flags,
}

#[derive(Args)]
pub struct InitArgs {
    #[arg(help = tables_help())]
    pub table: String,
    #[command(flatten)]
    pub store: StoreArgs,
}

#[derive(Args)]
pub struct RecoverArgs {
    #[command(flatten)]
    pub table: TableArgs,
    /// Say what would be done, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct UndoArgs {
    #[command(flatten)]
    pub table: TableArgs,
    /// The run, as `history` names it [default: the last that compacted files and is not undone]
    #[arg(long, value_name = "ID")]
    pub run: Option<String>,
    #[command(flatten)]
    pub marker: MarkerFlag,
    /// Also take away files that the bucket replicates; unless deletes replicate too, the replica then has their rows twice
    #[arg(long)]
    pub allow_replicated: bool,
    /// Say which groups qualify, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct CleanArgs {
    #[command(flatten)]
    pub table: TableArgs,
    /// Drop originals older than this, whatever their run asked for; 0 drops all
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub keep: Option<Duration>,
    /// Say what would be dropped, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}
