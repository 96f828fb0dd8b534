//! The commands: from arguments to a call of the pipeline, and from its result to text and an exit code.

mod args;
mod console;
mod demo;
mod report;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use jiff::Timestamp;
use serde::Serialize;

use crate::compact::{self, Context, Run, Session, maintain};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::model::maintenance::Report;
use crate::model::run_id;
use crate::model::summary::{Status, Summary};
use crate::report::summary::Call;
use crate::report::{maintenance, summary};
use crate::store::Location;
use crate::store::address::Address;
use args::{Cli, Command, CompactArgs, TableArgs};
use console::{Console, Exit};

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| wrong_call(&error));
    raise_descriptor_limit();
    let console = Console::default();
    let runtime = match tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .max_blocking_threads(128)
        .enable_all()
        .build()
    {
        Ok(runtime) => runtime,
        Err(cause) => {
            console.print_errors(&[format!("cannot start: {cause}")]);
            return ExitCode::FAILURE;
        }
    };
    let exit = runtime.block_on(async {
        console.watch_signals();
        dispatch(&console, cli.command).await
    });
    // A thread may still be waiting for an answer to the question.
    runtime.shutdown_background();
    console.code(exit).into()
}

/// With `--json`, even a call that cannot be parsed is answered with the document.
fn wrong_call(error: &clap::Error) -> ! {
    let has = |flag: &str| std::env::args_os().any(|argument| argument == flag);
    if error.use_stderr() && has("--json") {
        let text = error.to_string();
        let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        Console::default().print_json(&failed_summary(has("--dry-run"), &Error::usage(message)));
    }
    error.exit()
}

/// Every request in flight holds a socket, and the usual soft limit is far below the hard one.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(8192);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}

async fn dispatch(console: &Console, command: Command) -> Exit {
    match command {
        Command::Compact(args) => compact(console, &args).await,
        Command::Report(args) => report::run(console, &args).await,
        Command::Recover(args) => {
            let report = async { maintain::recover(&context(console, &args.table, args.dry_run).await?).await };
            finish(console, &args.table, args.dry_run, console.within_grace(report).await, maintenance::recovered)
        }
        Command::History(args) => {
            let report = async { compact::history(&open(console, &args).await?).await };
            finish(console, &args, false, console.within_grace(report).await, maintenance::history)
        }
        Command::Undo(args) => {
            let report =
                async { compact::undo(&context(console, &args.table, args.dry_run).await?, args.run.clone()).await };
            finish(console, &args.table, args.dry_run, console.within_grace(report).await, maintenance::undone)
        }
        Command::Clean(args) => {
            let report = async { maintain::clean(&open(console, &args.table).await?, args.keep, args.dry_run).await };
            finish(console, &args.table, args.dry_run, console.within_grace(report).await, maintenance::cleaned)
        }
        Command::Demo { dir } => demo::run(console, dir).await.unwrap_or_else(|error| {
            console.print_errors(std::slice::from_ref(&error.message));
            Exit::of_error(&error)
        }),
    }
}

async fn locate(console: &Console, args: &TableArgs, text: Option<&str>) -> Result<Option<Location>> {
    let Some(text) = text else { return Ok(None) };
    console.until_stopped(Address::parse(text)?.open(&args.s3())).await.map(Some)
}

async fn open(console: &Console, args: &TableArgs) -> Result<Session> {
    let top = console.until_stopped(Address::parse(&args.table)?.open(&args.s3())).await?;
    Ok(console.session(top, locate(console, args, args.state.as_deref()).await?))
}

/// For a command that reads footers and rewrites nothing.
async fn context(console: &Console, args: &TableArgs, dry_run: bool) -> Result<Arc<Context>> {
    let settings = Settings { dry_run, jobs: Some(1), ..Settings::default() };
    Context::new(open(console, args).await?, settings, None).map(Arc::new)
}

fn finish<T: Serialize>(
    console: &Console,
    args: &TableArgs,
    dry_run: bool,
    report: Result<Report<T>>,
    render: fn(&Report<T>) -> String,
) -> Exit {
    let exit = report.as_ref().map_or_else(Exit::of_error, |report| Exit::of(&report.errors, report.is_unsettled));
    let report = report.unwrap_or_else(|error| Report { errors: vec![error.message], ..Report::new(dry_run) });
    if args.json {
        console.print_json(&report);
    } else if !report.tables.is_empty() {
        console.print(&render(&report));
    }
    console.print_errors(&report.errors);
    exit
}

fn failed_summary(dry_run: bool, error: &Error) -> Summary {
    Summary {
        errors: vec![error.message.clone()],
        ..Summary::new(run_id::new(Timestamp::now(), fastrand::u16(..)), dry_run)
    }
}

async fn compact(console: &Console, args: &CompactArgs) -> Exit {
    let run = async {
        let settings = args.settings()?;
        let call = Call { locator: args.table.locator(), keep: settings.keep, has_sort: !settings.sort.is_empty() };
        let session = open(console, &args.table).await?;
        let run = Run::plan(Arc::new(Context::new(
            session,
            settings,
            locate(console, &args.table, args.to.as_deref()).await?,
        )?))
        .await?;
        let plan = run.summary();
        if plan.dry_run {
            let text = summary::render(&plan, &call);
            return Ok((plan, text));
        }
        if plan.has(Status::Planned)
            && !args.yes
            && Console::can_ask()
            && !console.confirm(&summary::render(&plan, &call)).await
        {
            return Ok((Summary { dry_run: true, ..plan }, "Nothing was changed.\n".to_owned()));
        }
        let summary = run.execute().await?;
        let text = summary::render(&summary, &call);
        Ok::<_, Error>((summary, text))
    };
    let (exit, summary, text) = match console.within_grace(run).await {
        Ok((summary, text)) => (Exit::of(&summary.errors, summary.has(Status::Unsettled)), summary, text),
        Err(error) => (Exit::of_error(&error), failed_summary(args.is_dry_run(), &error), String::new()),
    };
    if args.table.json {
        console.print_json(&summary);
    } else {
        console.print(&text);
    }
    console.print_errors(&summary.errors);
    exit
}
