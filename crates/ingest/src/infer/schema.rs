//! Defines the result of inference, which the ledger stores.

use std::collections::BTreeMap;

use arrow_schema::SchemaRef;
use serde::{Deserialize, Serialize};

use super::spellings::Forms;
use super::stored_schema;
use crate::settings::EpochUnit;
use crate::text::cell::{TableLocale, Words};
use crate::text::csv::shared_quoting::Quoting;

/// The schema and the rules by which all the rows of a run are read. It is part of the ledger's format, with `schema`
/// stored as Arrow IPC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InferredSchema {
    #[serde(with = "stored_schema")]
    pub schema: SchemaRef,
    /// The rules for each column.
    pub rules: Vec<Rules>,
    /// The decimal marks and date orders that the table's files have shown.
    pub votes: TableLocale,
    #[serde(default)]
    pub quoting: Quoting,
    /// How the numbers of each column were written, for the columns whose type was never declared.
    #[serde(default)]
    pub forms: BTreeMap<String, Forms>,
}

impl InferredSchema {
    /// Returns true if both schemas build the same rows from the same cells.
    pub fn builds_like(&self, other: &Self) -> bool {
        self.schema == other.schema && self.rules == other.rules
    }
}

/// How the cells of one column are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub basis: Basis,
    /// The words that are null in this column, though it is text. Only an unfinished batch of a version 1 ledger has
    /// any.
    pub null_words: Words,
    /// True if an empty cell is an empty string, because `\N` stands for null.
    pub keeps_empty: bool,
    pub epoch_unit: Option<EpochUnit>,
}

/// Where a column's type comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    #[default]
    Inferred,
    /// The user gave the type, and thereby lets 007 be a number and a long number be a double.
    Declared,
    /// An earlier run or another source's schema gave the type. No value may change to fit it.
    Inherited,
}
