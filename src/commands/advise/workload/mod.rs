//! The user's queries: from the files that hold them to the scans that they make of one table.

mod condition;
mod constant;
mod files;
mod history;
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

/// What memory is taken by a distinct query, by each of its bytes, by each byte of one that is being parsed, and by
/// each byte of a file that must be read whole.
const MEMORY_PER_QUERY: usize = 1500;
const MEMORY_PER_BYTE: [usize; 3] = [6, 800, 10];
/// A syntax tree is dropped by recursion, and can be as deep as its query is long.
const STACK_BYTES: usize = 512 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Body {
    Sql(String),
    Spark(Vec<spark::FileScan>),
    /// The start of a record, and why it holds no query.
    Unreadable(String, String),
}

/// Each distinct query, with the place of its first run and the number of them.
#[derive(Default)]
pub struct Workload {
    has_unread_count: bool,
    queries: HashMap<Body, (usize, String, u64)>,
    /// What it may take, and what its queries do.
    memory: usize,
    used: usize,
    pub notices: Vec<String>,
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

/// What one query does with the table.
#[derive(Default)]
struct Finding {
    scans: Vec<Scan>,
    /// The tables that it reads.
    tables: Vec<String>,
    /// Whether it filters the table on a column that it does not have.
    has_misfit: bool,
}

impl Workload {
    pub fn load(paths: &[PathBuf], encoding: Option<&str>, memory: usize) -> Result<Self> {
        let mut workload = Self { memory, ..Self::default() };
        paths.iter().try_for_each(|path| files::read(path, encoding, &mut workload))?;
        Ok(workload)
    }

    /// The most bytes in a file, or a line, that is held whole.
    fn max_whole(&self) -> u64 {
        (self.memory / MEMORY_PER_BYTE[2]) as u64
    }

    /// How often a query was run, by its count's text. One that is no number counts as 1, and the first such is named.
    fn runs(&mut self, count: &str, source: &dyn Fn() -> String) -> u64 {
        history::runs(count).unwrap_or_else(|| {
            if !count.trim().is_empty() && !std::mem::replace(&mut self.has_unread_count, true) {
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
        let longest = (self.memory / MEMORY_PER_BYTE[1]).min(1 << 20);
        let body = match body {
            Body::Sql(query) if query.len() > longest => {
                Body::Unreadable(script::excerpt(&query), format!("it is over {}", text::bytes(longest as u64)))
            }
            Body::Sql(text) => Body::Sql(script::tidied(&text)),
            body => body,
        };
        let number = self.queries.len();
        let size = body.text().len();
        let entry = self.queries.entry(body).or_insert_with(|| (number, source(), 0));
        entry.2 = entry.2.saturating_add(runs);
        self.used += if entry.0 == number { MEMORY_PER_QUERY + MEMORY_PER_BYTE[0] * size } else { 0 };
        if self.used > self.memory {
            let place = &entry.1;
            let count = text::count(number as u64);
            return Err(Error::usage(format!(
                "{place}: only {count} distinct queries fit in memory; raise --memory, or export only this table's"
            )));
        }
        Ok(())
    }

    /// If no query calls the table by its name and it `may_guess`, the table whose columns fit is taken for it.
    pub fn analyse(&self, target: &Target, may_guess: bool) -> Result<Analysis> {
        let work = || {
            let (first, tables) = self.analyse_as(target);
            let guess = (may_guess && first.queries.is_empty()).then(|| self.guess_name(target, tables)).flatten();
            guess.map_or(first, |name| self.analyse_as(&target.named(&name)).0)
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
            let thread = thread.map_err(|cause| Error::io("start a thread", &cause))?;
            thread.join().map_err(|_| Error::failed("the queries could not be analysed; please report this"))
        })
    }

    /// Also returns the queries that read each table.
    fn analyse_as(&self, target: &Target) -> (Analysis, BTreeMap<String, Vec<&Body>>) {
        let mut analysis = Analysis { table_name: target.name.clone(), queries: Vec::new(), unused: Vec::new() };
        let mut queries = Vec::from_iter(&self.queries);
        let mut tables = BTreeMap::<_, Vec<_>>::new();
        queries.sort_unstable_by_key(|(_, (number, ..))| *number);
        for (body, (_, source, runs)) in queries {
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

    /// None if two names fit about as well.
    fn guess_name(&self, target: &Target, tables: BTreeMap<String, Vec<&Body>>) -> Option<String> {
        let fit = |(name, bodies): (String, Vec<&Body>)| {
            let target = target.named(&name);
            let findings: Vec<_> = bodies.iter().take(1000).filter_map(|body| body.analyse(&target).ok()).collect();
            let is_filtered = |finding: &&Finding| finding.scans.iter().any(|scan| !scan.filter.columns().is_empty());
            let fits = findings.iter().filter(is_filtered).count();
            let misfits = findings.iter().filter(|finding| finding.has_misfit).count();
            (fits > 4 * misfits).then_some((fits, name))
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
