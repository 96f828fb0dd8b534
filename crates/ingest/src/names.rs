//! Finds columns by name: by the exact name first, and then ignoring case.

use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::{text, text_file};

/// Returns the form in which names are compared when case is ignored.
pub fn folded(name: &str) -> String {
    text_file::composed(name).to_lowercase()
}

#[derive(Clone, Debug, Default)]
pub struct Names {
    all: Vec<String>,
    exact: HashMap<String, usize>,
    folded: HashMap<String, usize>,
}

impl Names {
    pub fn of(fields: &arrow_schema::Fields) -> Self {
        let mut names = Self::default();
        for field in fields {
            names.push(field.name());
        }
        names
    }

    pub fn push(&mut self, name: &str) -> usize {
        let index = self.all.len();
        self.all.push(name.to_owned());
        self.exact.entry(name.to_owned()).or_insert(index);
        self.folded.entry(folded(name)).or_insert(index);
        index
    }

    pub fn all(&self) -> &[String] {
        &self.all
    }

    pub fn exactly(&self, name: &str) -> Option<usize> {
        self.exact.get(name).copied()
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.exactly(name).or_else(|| self.first_like(name))
    }

    /// Returns the index of the first name that differs from `name` in case at most.
    pub fn first_like(&self, name: &str) -> Option<usize> {
        self.folded.get(&folded(name)).copied()
    }

    /// Finds a column that `flag` names. The error suggests the nearest name.
    pub fn require(&self, name: &str, flag: &str) -> Result<usize> {
        self.find(name).ok_or_else(|| {
            let hint = text::nearest(name, &self.all).map(|nearest| format!("; the nearest is \"{nearest}\""));
            Error::usage(format!("{flag} names \"{name}\", and no source has that column{}", hint.unwrap_or_default()))
        })
    }
}
