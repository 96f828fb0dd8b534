//! The command line parses arguments, calls a command, and turns its result into text and an exit code. `dispatch`
//! shows where each command is.

mod advise;
mod args;
mod compact;
mod console;
mod convert;
mod demo;
mod diagnostics;
mod finish;
mod maintenance;
mod manual;
mod plan_file;
pub mod render;
mod report;
mod run;
mod sinks;
mod table_args;
mod tasks;
mod vacuum;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use lakepress_core::error::{Error, Result};
use lakepress_core::heap;

use crate::options::flags::{LogFormat, Output};
use crate::options::layer::{self, Layer};
use args::{Cli, Command};
use console::{Console, Exit};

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
        console.watch_diagnostics();
        dispatch(&console, cli.command, &given).await
    });
    // A thread may still be waiting for an answer to the question.
    runtime.shutdown_background();
    console.code(exit).into()
}

/// Parses the arguments, with the environment's options added. Also returns all those options as a layer.
fn parse() -> Result<(Cli, Layer), clap::Error> {
    let mut cli = Cli::command();
    let mut words = Vec::from_iter(std::env::args_os());
    let matches = cli.try_get_matches_from_mut(&words)?;
    let mut given = Layer::new();
    if let Some((command, matches)) =
        matches.subcommand().and_then(|(name, matches)| Some((cli.find_subcommand(name)?, matches)))
    {
        given = layer::of_flags(command, matches);
        let added = layer::of_environment(command, &given);
        let added = added.map_err(|message| clap::Error::raw(clap::error::ErrorKind::InvalidValue, message + "\n"))?;
        words.splice(2..2, layer::words(command, &added).into_iter().map(OsString::from));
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
        console.print_json(&finish::failed_summary(has("--dry-run"), &Error::usage(message)));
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

/// Raises the limit on open files. Every request in flight holds a socket, and the usual soft limit is far below the
/// hard one.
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
        Command::Compact(args) => compact::run(console, &args).await,
        Command::Convert(args) => convert::run(console, &args).await,
        Command::Run(args) => run::run(console, &args, given).await,
        Command::Plan(args) => tasks::plan(console, &args).await,
        Command::Work(args) => tasks::work(console, &args).await,
        Command::Commit(args) => tasks::commit(console, &args).await,
        Command::Init(args) => maintenance::init(console, &args).await.unwrap_or_else(|error| fail(console, error)),
        Command::Report(args) => report::run(console, &args, given).await,
        Command::Advise(args) => advise::run(console, &args, given).await,
        Command::Recover(args) => maintenance::recover(console, &args).await,
        Command::History(args) => maintenance::history(console, &args).await,
        Command::Undo(args) => maintenance::undo(console, &args).await,
        Command::Clean(args) => maintenance::clean(console, &args).await,
        Command::Vacuum(args) => vacuum::run(console, &args).await,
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
