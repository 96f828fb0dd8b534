//! The console connects the process to its user. It handles output, confirmation prompts, signals and the exit code.

use std::io::{IsTerminal, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lakepress_core::error::{Error, Kind, until};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::diagnostics::Diagnostics;
use super::render::progress::{Level, Progress, Style};
use crate::config::Settings;
use crate::model::summary::Summary;
use crate::options::flags::{LogFormat, Output};
use crate::runtime::actor::Actor;
use crate::runtime::machine::ThisMachine;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::open;
use crate::table::set::TableSet;

/// The exit codes are listed from the least to the most severe. A signal's code overrides all but `Unsettled`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    WrongCall = 2,
    Unsettled = 3,
}

impl Exit {
    pub fn of(errors: &[String], is_unsettled: bool) -> Self {
        match errors {
            _ if is_unsettled => Self::Unsettled,
            [] => Self::Done,
            _ => Self::Failed,
        }
    }

    pub fn of_error(error: &Error) -> Self {
        if error.is(Kind::Usage) { Self::WrongCall } else { Self::Failed }
    }
}

#[derive(Clone, Default)]
pub struct Console {
    progress: Arc<Progress>,
    diagnostics: Diagnostics,
    stop: CancellationToken,
    /// This holds the exit code of the signal that was received, or zero.
    signal: Arc<AtomicU8>,
    lost_output: Arc<AtomicBool>,
    actor: Arc<OnceLock<Arc<Actor>>>,
}

impl Console {
    /// Starts printing the `tracing` events that `RUST_LOG` and `--verbose` ask for.
    pub fn watch_diagnostics(&self) {
        self.diagnostics.install(self.progress.clone());
    }

    /// The first signal lets a swap that has begun finish. The second ends the process at once.
    pub fn watch_signals(&self) {
        // Caught, a file size limit is an error like a full disk, and not the end of the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ)));
        for (kind, code) in [(SignalKind::interrupt(), 130), (SignalKind::terminate(), 143)] {
            let Ok(mut signals) = signal(kind) else { continue };
            let console = self.clone();
            tokio::spawn(async move {
                while signals.recv().await.is_some() {
                    if console.signal.swap(code, Relaxed) != 0 {
                        console.progress.clear();
                        console.progress.log(
                            Level::Warning,
                            "stopped at once; the next run, or `lakepress recover`, settles any swap that was open",
                        );
                        std::process::exit(code.into());
                    }
                    console.stop.cancel();
                    console.progress.log(
                        Level::Warning,
                        "stopping: a swap that has begun is finished first; signal again to stop at once",
                    );
                }
            });
        }
    }

    pub fn configure(&self, output: Output) {
        if output.verbose {
            self.diagnostics.turn_on();
        }
        self.progress.restyle(|style| {
            *style = Style { is_quiet: output.quiet, is_json: output.log_format == Some(LogFormat::Json), ..*style }
        });
    }

    /// Makes progress lines name their table, for a command that works on several tables.
    pub fn name_tables(&self) {
        self.progress.restyle(|style| style.names_tables = true);
    }

    pub fn session(&self) -> Session {
        self.session_as(Actor::of_new_run(Arc::new(ThisMachine::default())))
    }

    /// Returns the session of a process that takes part in a plan's run.
    pub fn session_of_run(&self, run_id: &str) -> Session {
        self.session_as(Actor::new(run_id.to_owned(), Arc::new(ThisMachine::default())))
    }

    fn session_as(&self, actor: Actor) -> Session {
        let progress = self.progress.clone();
        let session = Session::new(actor, Arc::new(move |event| progress.observe(event)), self.stop.clone());
        self.actor.get_or_init(|| session.actor.clone());
        self.progress.name_run(session.run_id());
        session
    }

    pub async fn open(&self, addresses: Addresses, settings: Settings) -> Result<TableSet, Error> {
        open::tables(&self.session(), &addresses, settings).await
    }

    /// After a signal, a command has a few seconds to clear up, since its store may not be answering.
    /// Dropping it is as safe as a crash. Time in which a swap's window is open does not count.
    pub async fn within_grace<T>(&self, command: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        const TICK: Duration = Duration::from_millis(100);
        const GRACE: Duration = Duration::from_secs(5);
        let expiry = async {
            self.stop.cancelled().await;
            let mut waited = Duration::ZERO;
            while waited < GRACE {
                tokio::time::sleep(TICK).await;
                waited = if self.actor.get().is_some_and(|actor| actor.has_open_window()) {
                    Duration::ZERO
                } else {
                    waited + TICK
                };
            }
        };
        tokio::select! {
            result = command => result,
            () = expiry => Err(Error::new(Kind::Interrupted, "stopped by a signal; the next run will clear up after this one")),
        }
    }

    pub async fn until_stopped<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        until(&self.stop, work).await
    }

    pub fn code(&self, exit: Exit) -> u8 {
        let exit = if exit == Exit::Done && self.lost_output.load(Relaxed) { Exit::Failed } else { exit };
        let signal = self.signal.load(Relaxed);
        if signal != 0 && exit != Exit::Unsettled { signal } else { exit as u8 }
    }

    /// Writes to standard output. A failed write fails the command, unless the reader has only closed the pipe.
    pub fn print(&self, text: &str) {
        self.progress.clear();
        let written = std::io::stdout().write_all(text.as_bytes()).and_then(|()| std::io::stdout().flush());
        if let Some(cause) = written.err().filter(|cause| cause.kind() != std::io::ErrorKind::BrokenPipe) {
            self.print_errors(&[format!("cannot write to standard output: {cause}")]);
            self.lost_output.store(true, Relaxed);
        }
    }

    /// Writes to standard output, unless `--quiet` is set.
    pub fn print_result(&self, text: &str) {
        if !self.progress.style().is_quiet {
            self.print(text);
        }
    }

    pub fn log_end(&self, summary: &Summary, exit_code: u8) {
        self.progress.log_end(summary, exit_code);
    }

    pub fn print_json(&self, document: &impl Serialize) {
        self.print(&(serde_json::to_string_pretty(document).unwrap_or_default() + "\n"));
    }

    pub fn print_errors(&self, errors: &[String]) {
        self.progress.clear();
        errors.iter().for_each(|error| self.progress.log(Level::Error, error));
    }

    pub fn can_ask() -> bool {
        std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
    }

    /// Asks a question on the terminal. Any answer other than "y" or "yes" counts as no.
    pub async fn confirm(&self, question: &str) -> bool {
        self.progress.clear();
        let _ = write!(std::io::stderr(), "{question} [y/N] ");
        let answer = tokio::task::spawn_blocking(|| std::io::stdin().lines().next());
        let Some(Ok(Some(Ok(line)))) = self.stop.run_until_cancelled(answer).await else { return false };
        ["y", "yes"].contains(&line.trim().to_lowercase().as_str())
    }
}
