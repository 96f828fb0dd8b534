//! The commands: from arguments to a call of the pipeline, and from its result to text and an exit code.

mod advise;
mod args;
mod compact;
mod console;
mod convert;
mod demo;
mod manual;
mod plan_file;
pub mod render;
mod report;
mod sinks;
mod tasks;

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches};
use lakepress_core::error::{Error, Result};
use lakepress_core::heap;
use serde::Serialize;

use crate::commands::{history, init, recover, undo};
use crate::config::Settings;
use crate::model::maintenance::Report;
use crate::options::flags::{LogFormat, Output};
use crate::options::layer::Layer;
use crate::pipeline::{Context, open_plain};
use args::{Cli, Command, InitArgs, TableArgs};
use console::{Console, Exit};
use render::maintenance;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let (cli, given) = parse().unwrap_or_else(|error| wrong_call(&error));
    raise_descriptor_limit();
    heap::watch();
    let console = Console::default();
    let runtime = match crate::runtime::start() {
        Ok(runtime) => runtime,
        Err(error) => return console.code(fail(&console, error)).into(),
    };
    let exit = runtime.block_on(async {
        console.watch_signals();
        dispatch(&console, cli.command, &given).await
    });
    // A thread may still be waiting for an answer to the question.
    runtime.shutdown_background();
    console.code(exit).into()
}

/// The call with the environment's options added to it, and all the options that it then has.
fn parse() -> Result<(Cli, Layer), clap::Error> {
    let mut cli = Cli::command();
    let mut words = Vec::from_iter(std::env::args_os());
    let matches = cli.try_get_matches_from_mut(&words)?;
    let mut given = Layer::new();
    if let Some((command, matches)) =
        matches.subcommand().and_then(|(name, matches)| Some((cli.find_subcommand(name)?, matches)))
    {
        given = crate::options::layer::of_flags(command, matches);
        let added = crate::options::layer::of_environment(command, &given);
        let added = added.map_err(|message| clap::Error::raw(clap::error::ErrorKind::InvalidValue, message + "\n"))?;
        words.splice(2..2, crate::options::layer::words(command, &added).into_iter().map(OsString::from));
        given.extend(added);
    }
    Ok((Cli::from_arg_matches(&cli.try_get_matches_from(words)?)?, given))
}

/// Even a call that cannot be parsed is answered in JSON, if it asks for that.
fn wrong_call(error: &clap::Error) -> ! {
    let words: Vec<_> = std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    let has = |flag: &str| words.iter().any(|word| word == flag);
    let text = error.to_string();
    let console = Console::default();
    let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ").trim();
    if error.use_stderr() && has("--json") {
        console.print_json(&compact::failed_summary(has("--dry-run"), &Error::usage(message)));
    }
    let logs_json = has("--log-format=json")
        || words.windows(2).any(|pair| pair == ["--log-format", "json"])
        || std::env::var_os("LAKEPRESS_LOG_FORMAT").is_some_and(|format| format == "json");
    if error.use_stderr() && logs_json {
        console.configure(Output { log_format: Some(LogFormat::Json), ..Output::default() });
        std::process::exit(fail(&console, Error::usage(message)) as i32);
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

async fn dispatch(console: &Console, command: Command, given: &Layer) -> Exit {
    match command {
        Command::Compact(args) => compact::one(console, &args).await,
        Command::Convert(args) => convert::run(console, &args).await,
        Command::Run(args) => compact::many(console, &args, given).await,
        Command::Plan(args) => tasks::plan(console, &args).await,
        Command::Work(args) => tasks::work(console, &args).await,
        Command::Commit(args) => tasks::commit(console, &args).await,
        Command::Init(args) => print_config(console, &args).await.unwrap_or_else(|error| fail(console, error)),
        Command::Report(args) => report::run(console, &args, given).await,
        Command::Advise(args) => advise::run(console, &args, given).await,
        Command::Recover(args) => {
            let report = async { recover::recover(&context(console, &args.table, args.dry_run).await?).await };
            finish(console, &args.table, args.dry_run, console.within_grace(report).await, maintenance::recovered)
        }
        Command::History(args) => {
            let report = async { history::history(&context(console, &args, false).await?.session).await };
            finish(console, &args, false, console.within_grace(report).await, maintenance::history)
        }
        Command::Undo(args) => {
            let settings = Settings {
                uses_marker: !args.marker.no_marker,
                allows_replicated: args.allow_replicated,
                ..for_reading(args.dry_run)
            };
            let report =
                async { undo::undo(&context_with(console, &args.table, settings).await?, args.run.clone()).await };
            finish(console, &args.table, args.dry_run, console.within_grace(report).await, maintenance::undone)
        }
        Command::Clean(args) => {
            let report = async {
                recover::clean(&context(console, &args.table, args.dry_run).await?.session, args.keep, args.dry_run)
                    .await
            };
            finish(console, &args.table, args.dry_run, console.within_grace(report).await, maintenance::cleaned)
        }
        Command::Demo { dir } => demo::run(console, dir).await.unwrap_or_else(|error| fail(console, error)),
        Command::Completions { shell } => print(console, &manual::completions(shell)),
        Command::Man => print(console, &manual::page()),
    }
}

fn print(console: &Console, text: &str) -> Exit {
    console.print(text);
    Exit::Done
}

fn fail(console: &Console, error: Error) -> Exit {
    console.print_errors(std::slice::from_ref(&error.message));
    Exit::of_error(&error)
}

/// For a command that rewrites nothing.
fn for_reading(dry_run: bool) -> Settings {
    Settings { dry_run, jobs: Some(1), ..Settings::default() }
}

async fn context(console: &Console, args: &TableArgs, dry_run: bool) -> Result<Arc<Context>> {
    context_with(console, args, for_reading(dry_run)).await
}

async fn context_with(console: &Console, args: &TableArgs, settings: Settings) -> Result<Arc<Context>> {
    console.configure(args.output);
    open_plain(&console.caller(), &args.store.places(&args.table, None)?, settings).await.map(Arc::new)
}

async fn print_config(console: &Console, args: &InitArgs) -> Result<Exit> {
    let context = Arc::new(console.open(args.store.places(&args.table, None)?, for_reading(true)).await?);
    let mut store = args.store.given();
    // A path in a config is relative to the config.
    for ((_, value), state) in store.iter_mut().filter(|(name, _)| *name == "state").zip(&context.session.state) {
        *value = state.url();
    }
    Ok(print(console, &render::init::render(&console.until_stopped(init::sketch(&context)).await?, &store)))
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
    if args.output.json {
        console.print_json(&report);
    } else if !report.tables.is_empty() {
        console.print_result(&render(&report));
    }
    console.print_errors(&report.errors);
    exit
}
