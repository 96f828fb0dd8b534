//! Reads the user's queries from their files, and finds the scans that they make of one table.

mod condition;
mod constant;
mod files;
mod history;
mod input;
mod json;
mod names;
mod scope;
mod script;
mod spark;
mod sql;

use std::collections::BTreeMap;
use std::path::PathBuf;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::query::Scan;
use crate::model::advice::{Unusable, UnusedQuery};

pub use names::Target;

/// The memory that a distinct query takes, apart from its text.
const MEMORY_PER_QUERY: usize = 1500;
/// The memory for each byte of a query that is kept.
const MEMORY_PER_KEPT_BYTE: usize = 6;
/// The memory for each byte of a query that is being parsed.
const MEMORY_PER_PARSED_BYTE: usize = 800;
/// The memory for each byte of a file that must be read whole.
const MEMORY_PER_FILE_BYTE: usize = 10;
/// A syntax tree is dropped by recursion, and can be as deep as its query is long.
const STACK_BYTES: usize = 512 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Body {
    Sql(String),
    Spark(Vec<spark::FileScan>),
    /// Holds the start of a record, and the reason why it is no query.
    Unreadable(String, String),
}

/// The distinct queries, each with the source of its first run and its number of runs.
#[derive(Default)]
pub struct Workload {
    has_unread_count: bool,
    queries: HashMap<Body, Occurrences>,
    /// The memory that the workload may take.
    memory: usize,
    /// The memory that its queries take so far.
    used: usize,
    pub notices: Vec<String>,
}

struct Occurrences {
    /// The number of distinct queries that came before this one.
    number: usize,
    /// The file and line of the query's first run.
    source: String,
    runs: u64,
}

pub struct Query {
    pub source: String,
    pub text: String,
    pub runs: u64,
    pub scans: Vec<Scan>,
}

pub struct Analysis {
    pub table_name: String,
    pub queries: Vec<Query>,
    pub unused: Vec<UnusedQuery>,
}

/// The result of analysing one query against the table.
#[derive(Default)]
struct Finding {
    scans: Vec<Scan>,
    /// The names of the tables that the query reads.
    tables: Vec<String>,
    /// True if the query filters the table on a column that the table does not have.
    has_unknown_column: bool,
}

impl Workload {
    pub fn load(paths: &[PathBuf], encoding: Option<&str>, memory: usize) -> Result<Self> {
        let mut workload = Self { memory, ..Self::default() };
        paths.iter().try_for_each(|path| files::read(path, encoding, &mut workload))?;
        Ok(workload)
    }

    /// Returns the largest size of a file, or of a line, that may be held in memory whole.
    fn max_whole(&self) -> u64 {
        (self.memory / MEMORY_PER_FILE_BYTE) as u64
    }

    /// Parses a query's count of runs. A count that is not a number is taken as 1, and the first such count gets a
    /// notice.
    fn runs(&mut self, count: &str, source: &dyn Fn() -> String) -> u64 {
        history::runs(count).unwrap_or_else(|| {
            if !count.trim().is_empty() && !self.has_unread_count {
                self.has_unread_count = true;
                let shown = &count[..count.floor_char_boundary(40)];
                self.notices.push(format!(
                    "{}: the count \"{shown}\" is not a number, so it and any like it count as 1 run",
                    source()
                ));
            }
            1
        })
    }

    fn add(&mut self, source: impl FnOnce() -> String, body: Body, runs: u64) -> Result<()> {
        let longest = (self.memory / MEMORY_PER_PARSED_BYTE).min(1 << 20);
        let body = match body {
            Body::Sql(query) if query.len() > longest => {
                Body::Unreadable(script::excerpt(&query), format!("it is over {}", text::bytes(longest as u64)))
            }
            Body::Sql(text) => Body::Sql(script::tidied(&text)),
            body => body,
        };
        let number = self.queries.len();
        let size = body.text().len();
        let entry = self.queries.entry(body).or_insert_with(|| Occurrences { number, source: source(), runs: 0 });
        entry.runs = entry.runs.saturating_add(runs);
        if entry.number == number {
            self.used += MEMORY_PER_QUERY + MEMORY_PER_KEPT_BYTE * size;
        }
        if self.used > self.memory {
            let location = &entry.source;
            let count = text::count(number as u64);
            return Err(Error::usage(format!(
                "{location}: only {count} distinct queries fit in memory; raise --memory, or export only this table's"
            )));
        }
        Ok(())
    }

    /// Finds the scans that the queries make of the table. If no query uses its name and `may_guess` is set, the table
    /// whose columns fit the queries is taken for it.
    pub fn analyse(&self, target: &Target, may_guess: bool) -> Result<Analysis> {
        let work = || {
            let (first, tables) = self.analyse_as(target);
            if may_guess
                && first.queries.is_empty()
                && let Some(name) = self.guess_name(target, tables)
            {
                return self.analyse_as(&target.named(&name)).0;
            }
            first
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
            let thread = thread.map_err(|cause| Error::io("start a thread", &cause))?;
            thread.join().map_err(|_| Error::failed("the queries could not be analysed; please report this"))
        })
    }

    /// Analyses the queries under the target's name. Also returns, for each other table, the unused queries that read
    /// it.
    fn analyse_as(&self, target: &Target) -> (Analysis, BTreeMap<String, Vec<&Body>>) {
        let mut analysis = Analysis { table_name: target.name.clone(), queries: Vec::new(), unused: Vec::new() };
        let mut queries = Vec::from_iter(&self.queries);
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        queries.sort_unstable_by_key(|(_, occurrences)| occurrences.number);
        for (body, Occurrences { source, runs, .. }) in queries {
            let source = source.clone();
            let text = body.text();
            let runs = *runs;
            let (code, reason) = match body.analyse(target) {
                Ok(finding) if !finding.scans.is_empty() => {
                    analysis.queries.push(Query { source, text, runs, scans: finding.scans });
                    continue;
                }
                Ok(finding) if finding.tables.is_empty() => (Unusable::OtherTable, "it selects from no table".into()),
                Ok(finding) => {
                    finding.tables.into_iter().for_each(|name| tables.entry(name).or_default().push(body));
                    (Unusable::OtherTable, format!("it does not read {}", target.name))
                }
                Err(reason) => (Unusable::Unparsed, script::excerpt(&reason)),
            };
            analysis.unused.push(UnusedQuery { source, query: script::excerpt(&text), runs, code, reason });
        }
        (analysis, tables)
    }

    /// Returns the name in `tables` whose queries fit the target's columns best, or `None` if two fit about as well.
    fn guess_name(&self, target: &Target, tables: BTreeMap<String, Vec<&Body>>) -> Option<String> {
        let fit = |(name, bodies): (String, Vec<&Body>)| {
            let target = target.named(&name);
            let findings: Vec<_> = bodies.iter().take(1000).filter_map(|body| body.analyse(&target).ok()).collect();
            let is_filtered = |finding: &&Finding| finding.scans.iter().any(|scan| !scan.filter.columns().is_empty());
            let fits = findings.iter().filter(is_filtered).count();
            let unfit = findings.iter().filter(|finding| finding.has_unknown_column).count();
            (fits > 4 * unfit).then_some((fits, name))
        };
        let mut fitting: Vec<_> = tables.into_iter().filter_map(fit).collect();
        fitting.sort();
        fitting.pop().filter(|best| fitting.last().is_none_or(|next| best.0 >= 2 * next.0)).map(|(_, name)| name)
    }
}

impl Query {
    pub fn unused(&self, code: Unusable, reason: &str) -> UnusedQuery {
        let source = self.source.clone();
        let query = script::excerpt(&self.text);
        UnusedQuery { source, query, runs: self.runs, code, reason: reason.into() }
    }
}

impl Body {
    fn text(&self) -> String {
        match self {
            Self::Sql(text) | Self::Unreadable(text, _) => text.clone(),
            Self::Spark(scans) => Vec::from_iter(scans.iter().map(ToString::to_string)).join("; "),
        }
    }

    fn analyse(&self, target: &Target) -> Result<Finding, String> {
        match self {
            Self::Sql(text) => sql::analyse(text, target),
            Self::Spark(scans) => Ok(spark::analyse(scans, target)),
            Self::Unreadable(_, reason) => Err(reason.clone()),
        }
    }
}
