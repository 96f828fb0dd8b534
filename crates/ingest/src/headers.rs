//! The names of the sources' columns, and the checks that they are those of one table.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};

use crate::names::{Names, folded};
use crate::settings::Conversion;

struct Header {
    /// The first source that has it.
    source: usize,
    /// Whether its names are not the file's own, but given by their places.
    is_by_position: bool,
    /// What to ask, since it may be a row of data.
    question: Option<String>,
}

/// Each list of names that some source has.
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
            self.0.extend((!names.is_empty()).then_some((names, header)));
            return;
        };
        let is_in_doubt = own.question.is_some() && header.question.is_some();
        if header.source < own.source {
            *own = header;
        }
        own.question.take_if(|_| !is_in_doubt);
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(names, header)| self.add(names, header));
    }

    fn in_order(&self) -> Vec<(&Vec<String>, &Header)> {
        let mut headers = Vec::from_iter(&self.0);
        headers.sort_by_key(|(_, header)| header.source);
        headers
    }

    /// `table` has the columns that earlier runs have written.
    pub fn check(&self, table: &Names, conversion: &Conversion, urls: &[String]) -> Result<()> {
        let headers = self.in_order();
        let sure = headers.iter().filter(|(_, header)| header.question.is_none());
        let sure = HashSet::<_>::from_iter(sure.flat_map(|(names, _)| names.iter().map(|name| folded(name))));
        for (names, Header { source, question, .. }) in headers {
            if let Some(question) = question.as_ref().filter(|_| !names.iter().all(|name| sure.contains(&folded(name))))
            {
                return Err(Error::usage(format!("{}, {question}", urls[*source])));
            }
        }
        self.check_widths(table, urls)?;
        if conversion.merges_schemas {
            return Ok(());
        }
        self.check_kinship(table.all().iter().chain(conversion.schema.iter().map(|(name, _)| name)), urls)
    }

    /// Where columns are named by their places, one more in some file may stand anywhere among them.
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

    /// A source belongs if it has most of the columns of the others, or they have most of its own.
    fn check_kinship<'n>(&self, known: impl Iterator<Item = &'n String>, urls: &[String]) -> Result<()> {
        let mut known: HashSet<_> = known.map(|name| folded(name)).collect();
        let mut strangers = self.in_order();
        let others =
            strangers.first().filter(|_| known.is_empty()).map_or("the table", |(_, first)| &urls[first.source]);
        let shared = |names: &[String], known: &HashSet<String>| {
            names.iter().filter(|name| known.contains(&folded(name))).count()
        };
        loop {
            let before = strangers.len();
            strangers.retain(|(names, _)| {
                let belongs = known.is_empty() || 2 * shared(names, &known) > names.len().min(known.len());
                known.extend(names.iter().filter(|_| belongs).map(|name| folded(name)));
                !belongs
            });
            match strangers.first() {
                None => return Ok(()),
                Some(_) if strangers.len() < before => {}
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
