//! Collects the names of the sources' columns, and checks that they are those of one table.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};

use crate::names::{Names, folded};
use crate::settings::Conversion;

struct Header {
    /// The index of the first source that has this header.
    source: usize,
    /// True if the file has no header, so that its columns are named by position.
    is_by_position: bool,
    /// The question for the user, if the header may be a row of data.
    question: Option<String>,
}

/// The distinct lists of column names that the sources have.
#[derive(Default)]
pub struct Headers(BTreeMap<Vec<String>, Header>);

impl Headers {
    pub fn note<'n>(&mut self, source: usize, names: impl Iterator<Item = &'n str>) {
        self.note_csv(source, names, false, None);
    }

    pub fn note_csv<'n>(
        &mut self,
        source: usize,
        names: impl Iterator<Item = &'n str>,
        is_by_position: bool,
        question: Option<&str>,
    ) {
        self.add(
            names.map(str::to_owned).collect(),
            Header { source, is_by_position, question: question.map(str::to_owned) },
        );
    }

    fn add(&mut self, names: Vec<String>, header: Header) {
        let Some(own) = self.0.get_mut(&names) else {
            if !names.is_empty() {
                self.0.insert(names, header);
            }
            return;
        };
        let is_ambiguous = own.question.is_some() && header.question.is_some();
        if header.source < own.source {
            *own = header;
        }
        if !is_ambiguous {
            own.question = None;
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(names, header)| self.add(names, header));
    }

    fn in_order(&self) -> Vec<(&Vec<String>, &Header)> {
        let mut headers = Vec::from_iter(&self.0);
        headers.sort_by_key(|(_, header)| header.source);
        headers
    }

    /// Checks that every header is certain, and that all belong to one table. `table` has the columns that earlier runs
    /// have written.
    pub fn check(&self, table: &Names, conversion: &Conversion, urls: &[String]) -> Result<()> {
        let headers = self.in_order();
        let sure = headers.iter().filter(|(_, header)| header.question.is_none());
        let sure = HashSet::<_>::from_iter(sure.flat_map(|(names, _)| names.iter().map(|name| folded(name))));
        for (names, Header { source, question, .. }) in headers {
            if let Some(question) = question
                && !names.iter().all(|name| sure.contains(&folded(name)))
            {
                return Err(Error::usage(format!("{}, {question}", urls[*source])));
            }
        }
        self.check_widths(table, urls)?;
        if conversion.merges_schemas {
            return Ok(());
        }
        self.check_shared_columns(table.all().iter().chain(conversion.schema.iter().map(|(name, _)| name)), urls)
    }

    /// Checks that all files with no header have the same number of columns, since an extra one could be at any
    /// position.
    fn check_widths(&self, table: &Names, urls: &[String]) -> Result<()> {
        let numbered = |names: &[String]| {
            names
                .iter()
                .filter(|name| name.strip_prefix("column_").is_some_and(|rest| rest.parse::<u32>().is_ok()))
                .count()
        };
        let headers = Vec::from_iter(self.in_order().into_iter().filter(|(_, header)| header.is_by_position));
        let Some((first_names, first)) = headers.first() else { return Ok(()) };
        let (other, expected) = if table.all().is_empty() {
            (&*urls[first.source], &first_names[..])
        } else {
            ("the table's earlier files", table.all())
        };
        match headers.iter().find(|(names, _)| numbered(names) != numbered(expected)) {
            None => Ok(()),
            Some((names, header)) => Err(Error::usage(format!(
                "{}, line 1: it has {} fields and no header, unlike {other}, so the same place may hold another column; convert each kind on its own, with a --schema that names all its columns and an --exclude for the other kind",
                urls[header.source],
                names.len()
            ))),
        }
    }

    /// Checks that each source has most of the columns of the others, or that they have most of its own.
    fn check_shared_columns<'n>(&self, known: impl Iterator<Item = &'n String>, urls: &[String]) -> Result<()> {
        let mut known: HashSet<_> = known.map(|name| folded(name)).collect();
        let mut unmatched = self.in_order();
        let others = match unmatched.first() {
            Some((_, first)) if known.is_empty() => &urls[first.source],
            _ => "the table",
        };
        let shared = |names: &[String], known: &HashSet<String>| {
            names.iter().filter(|name| known.contains(&folded(name))).count()
        };
        loop {
            let before = unmatched.len();
            unmatched.retain(|(names, _)| {
                let belongs = known.is_empty() || 2 * shared(names, &known) > names.len().min(known.len());
                if belongs {
                    known.extend(names.iter().map(|name| folded(name)));
                }
                !belongs
            });
            match unmatched.first() {
                None => return Ok(()),
                Some(_) if unmatched.len() < before => {}
                Some((names, header)) => {
                    return Err(Error::usage(format!(
                        "{} shares {} of its {} columns with {others}; if they are different tables, convert each into its own folder, with --exclude, and if they are one, pass --merge-schema",
                        urls[header.source],
                        shared(names, &known),
                        names.len()
                    )));
                }
            }
        }
    }
}
