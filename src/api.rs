//! The library's public face. It has types of its own, so that the crate's inner ones stay free to change.

use std::fmt;
use std::sync::Arc;

use lakepress_core::error::{self, Kind};
use lakepress_core::text;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::commands;
use crate::commands::report::{Request, report};
use crate::config::Settings;
use crate::model::event::Event;
use crate::model::health::PRICES;
use crate::model::summary::{self, Status};
use crate::options::flags::Flags;
use crate::options::layer::{self, Layer, OF_THE_CALL};
use crate::runtime::actor::Actor;
use crate::runtime::machine::ThisMachine;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;

/// A table and the options to work on it with, as the command line has them.
///
/// Its calls block until they are done, and run on threads of their own. They print nothing, and read
/// no `LAKEPRESS_` variable. Credentials come from the environment.
#[derive(Clone)]
pub struct Job {
    table: String,
    options: Layer,
    observer: Arc<dyn Fn(Progress) + Send + Sync>,
}

/// Something that has happened in a call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Progress {
    /// Something to know that is not an error.
    #[non_exhaustive]
    Notice {
        /// For people.
        message: String,
    },
    /// More footers were read.
    #[non_exhaustive]
    Surveyed {
        /// How many more.
        files: u64,
    },
    /// The rewrite begins. It begins again if a budget has room left.
    #[non_exhaustive]
    Started {
        /// Of input.
        bytes: u64,
    },
    /// More of those bytes are done.
    #[non_exhaustive]
    Advanced {
        /// How many more.
        bytes: u64,
    },
    /// The work on a partition has ended.
    #[non_exhaustive]
    Finished {
        /// The table's URL.
        table: String,
        /// The partition's path within it.
        path: String,
        /// As in the JSON document: `compacted`, `busy`, `failed` and so on.
        status: &'static str,
    },
}

/// A plan, or what a compaction did. The counts cover only files that are rewritten.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// By which `lakepress undo` knows the run.
    pub run_id: String,
    /// Files that are replaced.
    pub files_in: u64,
    /// Files that are written; in a plan, a prediction.
    pub files_out: u64,
    /// The size of the files that are replaced.
    pub bytes_in: u64,
    /// The size of the files that are written; in a plan, a prediction.
    pub bytes_out: u64,
    /// The rows in them.
    pub rows: u64,
    /// Partitions that failed and files that could not be read. The rest of the work was done.
    pub errors: Vec<String>,
    /// Whether rows may show twice, until a later run or `lakepress recover` settles a swap.
    pub is_unsettled: bool,
    /// The document that `lakepress compact --json` prints, with every partition.
    pub json: String,
}

/// The health of a layout.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// Data files.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Folders that hold them.
    pub partitions: u64,
    /// What is wrong. A healthy table has none.
    pub findings: Vec<Finding>,
    /// What could not be read.
    pub errors: Vec<String>,
    /// The document that `lakepress report --json` prints.
    pub json: String,
}

/// One thing that is wrong with a layout.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// For programs: `small_files`, `skew` and so on.
    pub kind: String,
    /// For people, with its evidence.
    pub message: String,
}

/// Why a call could not begin its work.
#[derive(Clone, Debug)]
pub struct Error(error::Error);

impl Error {
    /// Whether the call itself was wrong, as with an unknown option, column or path.
    pub fn is_wrong_call(&self) -> bool {
        self.0.is(Kind::Usage)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A URL's query may hold a signature.
        let table = text::without_password(self.table.split('?').next().unwrap_or_default());
        f.debug_struct("Job")
            .field("table", &table)
            .field("options", &layer::of_a_table(&self.options))
            .finish_non_exhaustive()
    }
}

fn json(document: &impl Serialize) -> String {
    serde_json::to_string(document).unwrap_or_default()
}

fn summary_of(summary: summary::Summary) -> Summary {
    let summary::Counts { files_in, files_out, bytes_in, bytes_out, rows } = summary.totals;
    let is_unsettled = summary.has(Status::Unsettled);
    let json = json(&summary);
    Summary {
        run_id: summary.run_id,
        files_in,
        files_out,
        bytes_in,
        bytes_out,
        rows,
        errors: summary.errors,
        is_unsettled,
        json,
    }
}

async fn compact(session: &Session, addresses: &Addresses, settings: Settings, _: &Flags) -> error::Result<Summary> {
    let schedule = commands::compact::plan(commands::compact::open(session, addresses, settings).await?).await?;
    commands::compact::execute(schedule).await.map(summary_of)
}

impl Job {
    /// `table` is a folder, a `file://`, `s3://`, `gs://`, `az://`, `abfss://` or `https://` URL, or `iceberg://namespace.table` with the option `catalog`.
    /// A wildcard such as `iceberg://namespace.*` takes every table that matches.
    pub fn new(table: impl Into<String>) -> Self {
        Self { table: table.into(), options: Layer::new(), observer: Arc::new(|_| {}) }
    }

    /// Sets an option of `lakepress compact` by its flag's name, as in `.set("target-size", "128MiB")`.
    ///
    /// A switch takes `true` or `false`. Setting `partitions`, `exclude` or `queries` again adds to it.
    pub fn set(mut self, option: &str, value: impl fmt::Display) -> Result<Self, Error> {
        let option = layer::canonical(option);
        let wrong = |message| Error(error::Error::usage(message));
        if OF_THE_CALL.contains(&option) {
            return Err(wrong(format!("{option} is an option of the command line alone")));
        }
        let mut values = self.options.remove(option).unwrap_or_default();
        if !["partitions", "exclude", "queries"].contains(&option) {
            values.clear();
        }
        values.push(value.to_string());
        self.options.insert(option.to_owned(), layer::check(&layer::table_command(), option, values).map_err(wrong)?);
        Ok(self)
    }

    /// `observer` is called from any thread, and the work waits for it.
    #[must_use]
    pub fn on_progress(self, observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Arc::new(observer), ..self }
    }

    /// What [`Self::compact`] would do. It only reads.
    pub fn plan(&self) -> Result<Summary, Error> {
        self.run(true, compact)
    }

    /// Rewrites the table. A partition's failure is among the summary's errors, and is no `Err`.
    pub fn compact(&self) -> Result<Summary, Error> {
        self.run(false, compact)
    }

    /// What is wrong with the layout, from a sample of the footers. It only reads.
    pub fn report(&self) -> Result<Report, Error> {
        self.run(true, async |session, addresses, settings, flags| {
            let compact_flags = layer::to_repeat(&self.options);
            let store_flags = flags.store.flags();
            let request = Request { is_exact: false, prices: PRICES, compact_flags, store_flags };
            let health = report(session, addresses, settings, &request).await?;
            let findings = health.findings.iter().map(|finding| Finding {
                kind: json(&finding.kind).trim_matches('"').to_owned(),
                message: finding.message.clone(),
            });
            let findings = findings.collect();
            let totals = health.totals;
            let json = json(&health);
            Ok(Report {
                files: totals.files,
                bytes: totals.bytes,
                partitions: totals.partitions,
                findings,
                errors: health.errors,
                json,
            })
        })
    }

    fn session(&self) -> Session {
        let observer = self.observer.clone();
        let observe = move |event: Event<'_>| {
            observer(match event {
                Event::Notice(text) | Event::Warning(text) => Progress::Notice { message: text.to_owned() },
                Event::Scanned(files) => Progress::Surveyed { files },
                Event::Started { bytes } => Progress::Started { bytes },
                Event::Advanced(bytes) => Progress::Advanced { bytes },
                Event::Finished { table, partition } => Progress::Finished {
                    table: table.to_owned(),
                    path: partition.path.clone(),
                    status: partition.verdict.status.name(),
                },
                Event::Written => return,
            });
        };
        Session::new(Actor::of_new_run(Arc::new(ThisMachine::default())), Arc::new(observe), CancellationToken::new())
    }

    /// Runs `work` on a new thread, since the caller's thread may belong to another runtime.
    fn run<T: Send>(
        &self,
        is_dry: bool,
        work: impl AsyncFnOnce(&Session, &Addresses, Settings, &Flags) -> error::Result<T> + Send,
    ) -> Result<T, Error> {
        let run = || {
            let flags = layer::flags(&[&self.options])?;
            let mut settings = flags.options.settings(Settings::default())?;
            settings.dry_run |= is_dry;
            let addresses = flags.store.addresses(&self.table, flags.options.to.as_deref())?;
            crate::runtime::start()?.block_on(async { work(&self.session(), &addresses, settings, &flags).await })
        };
        let result = std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(8 << 20).spawn_scoped(scope, run);
            let thread = thread.map_err(|cause| error::Error::io("start a thread", &cause))?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        result.map_err(Error)
    }
}
