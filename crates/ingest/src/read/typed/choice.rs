//! Handles stored values that no type holds as they are. The job stops until `--type` has chosen, and advises a type
//! that works.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, Field, FieldRef, Fields, TimeUnit};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::Column;
use crate::infer::schema::Basis;
use crate::names::folded;
use crate::read::worker::Worker;
use crate::types::{self, cast};
use crate::warnings::{Location, Warning};

/// What the values of an INT96 or ORC time column need of a type. Those types have no unit, and hold any year with
/// nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct TimeNeeds {
    has_nanos: bool,
    /// True if some value is outside the years that 64 bits of nanoseconds can count.
    is_far: bool,
}

impl TimeNeeds {
    /// Records a value, in nanoseconds since 1970.
    pub fn note(&mut self, nanos: i128) {
        self.has_nanos |= nanos % 1000 != 0;
        self.is_far |= i64::try_from(nanos).is_err();
    }

    /// Returns the unit for the column. Spark reads no nanoseconds, so they are kept only where a value has them.
    pub fn unit(self) -> TimeUnit {
        if self.has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond }
    }
}

/// The reason why a leaf's type may need the user's choice.
pub enum Ambiguity {
    /// It is a time with no unit of its own.
    Unit(TimeNeeds),
    /// It is a decimal with more digits than any in Arrow.
    Digits,
    /// It is this type of Spark's, stored as an integer.
    #[cfg_attr(not(feature = "orc"), expect(dead_code))]
    Count(String),
}

/// The ambiguities of a file, by the index of each leaf among all its leaves.
pub type Ambiguities = BTreeMap<usize, Ambiguity>;

/// The types of a column's leaves, by their folded paths within the column.
type Leaves = BTreeMap<String, DataType>;

const DROPS_NANOS: &str = "keeps every date, and drops the digits past microseconds of INT96 and ORC times";
const KEEPS_DIGITS: &str = "keeps every digit";

/// Returns the type with each leaf replaced for which `change` gives another type.
fn changed(kind: &DataType, mut change: impl FnMut(String, &DataType) -> Option<DataType>) -> DataType {
    let column = Arc::new(Field::new("", kind.clone(), true));
    let Ok(column) = cast::with_paths::<Infallible>(&column, "", &mut |path, leaf| {
        let kind = change(folded(path), leaf.data_type());
        Ok(kind.map_or_else(|| leaf.clone(), |kind| leaf.clone().with_data_type(kind)))
    });
    column.data_type().clone()
}

fn leaves(kind: &DataType) -> Leaves {
    let mut found = Leaves::new();
    changed(kind, |path, leaf| {
        found.insert(path, leaf.clone());
        None
    });
    found
}

fn in_microseconds(kind: &DataType) -> Option<DataType> {
    match kind {
        DataType::Timestamp(TimeUnit::Nanosecond, zone) => {
            Some(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
        }
        _ => None,
    }
}

/// Formats a type for `--type`. A struct's field whose type has no name there is left out, and so is inferred.
fn format_for_flag(kind: &DataType) -> String {
    types::format_with(kind, &|kind| {
        let DataType::Struct(fields) = kind else { return None };
        let fields = fields.iter().map(|field| (types::quoted(field.name()), format_for_flag(field.data_type())));
        let fields = fields.filter(|(_, kind)| types::parse(kind).is_ok()).map(|(name, kind)| format!("{name}:{kind}"));
        Some(format!("struct<{}>", Vec::from_iter(fields).join(",")))
    })
}

/// What to tell the user of one column.
struct Question {
    /// What is wrong with the column, as the rest of a sentence that starts with its name.
    cause: String,
    /// What the advised type does to its values.
    effect: &'static str,
}

impl Question {
    /// Returns the error that stops the job. While the schema is only a guess, it marks the schema as wrong instead.
    fn ask(&self, name: &str, advised: &DataType, source: usize, worker: &mut Worker<'_>) -> Result<()> {
        if !worker.pass.is_final() {
            return worker.fail(String::new());
        }
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let column = if is_plain { name.to_owned() } else { types::quoted(name) };
        Err(Error::usage(format!(
            "{}: its column \"{name}\" {}; --type {} {}. To change a type that is already written, convert into a new folder",
            worker.pass.urls[source],
            self.cause,
            text::shell_word(&format!("{column}={}", format_for_flag(advised))),
            self.effect
        )))
    }
}

enum Choice {
    ReadAs(DataType),
    Ask(Question, DataType),
}

/// Decides how to read a leaf that is stored as `stored`, and that the inferred schema has as `planned`.
fn choose_leaf(ambiguity: &Ambiguity, stored: &DataType, planned: &DataType, is_declared: bool) -> Choice {
    let ask = |cause: &str, effect, advised| Choice::Ask(Question { cause: cause.to_owned(), effect }, advised);
    let is_coarse = matches!(planned, DataType::Timestamp(unit, _) if *unit != TimeUnit::Nanosecond);
    match (ambiguity, in_microseconds(stored)) {
        (Ambiguity::Unit(_), Some(micros)) if is_coarse && is_declared => Choice::ReadAs(micros),
        (Ambiguity::Unit(needs), Some(micros)) if needs.is_far => ask(
            "has both nanoseconds and dates outside 1677 to 2262, and no type holds both",
            DROPS_NANOS,
            if is_coarse { planned.clone() } else { micros },
        ),
        (Ambiguity::Unit(_), Some(_)) if is_coarse => {
            ask("has nanoseconds, and the table's type has none", DROPS_NANOS, planned.clone())
        }
        (Ambiguity::Digits, _) if matches!(planned, DataType::Decimal256(..)) => ask(
            "is a decimal of over 76 digits, and needs another type: decimal(38,9) or the like is taken if no value changes",
            KEEPS_DIGITS,
            DataType::Utf8,
        ),
        (Ambiguity::Count(name), _) if !is_declared => ask(
            &format!("is Spark's {name}, which the new files would show as a plain number"),
            if name.contains("year") || name.contains("month") {
                "keeps it as a count of months"
            } else if name.starts_with("interval") {
                "keeps it as a count of microseconds"
            } else {
                "keeps that number"
            },
            stored.clone(),
        ),
        _ => Choice::ReadAs(stored.clone()),
    }
}

/// Returns the fields as which a source is read.
pub fn chosen(
    fields: &Fields,
    ambiguities: &Ambiguities,
    columns: &[Column<'_>],
    source: usize,
    worker: &mut Worker<'_>,
) -> Result<Fields> {
    if ambiguities.is_empty() || worker.builders.is_empty() {
        return Ok(fields.clone());
    }
    let mut leaf_indexes = 0..;
    let choose = |(field, (name, target)): (&FieldRef, &Column<'_>)| {
        let builder = target.and_then(|target| worker.builders.get(target));
        let is_declared = builder.is_some_and(|builder| builder.rules.basis == Basis::Declared);
        let planned = builder.map_or(field.data_type(), |builder| &builder.kind).clone();
        let planned_leaves = leaves(&planned);
        let mut advised = Leaves::new();
        let mut first_question = None;
        let kind = changed(field.data_type(), |path, stored| {
            let ambiguity = ambiguities.get(&leaf_indexes.next()?)?;
            match choose_leaf(ambiguity, stored, planned_leaves.get(&path).unwrap_or(stored), is_declared) {
                Choice::ReadAs(kind) => Some(kind),
                Choice::Ask(question, kind) => {
                    first_question.get_or_insert(question);
                    advised.insert(path, kind);
                    None
                }
            }
        });
        if kind != *field.data_type() {
            worker.seen.warnings.add(Warning::DroppedNanos, || Location::new(source, 0, name));
        }
        if let Some(question) = first_question {
            question.ask(name, &changed(&planned, |path, _| advised.remove(&path)), source, worker)?;
        }
        Ok((**field).clone().with_data_type(kind))
    };
    fields.iter().zip(columns).map(choose).collect()
}

/// Gives up on an array that does not fit the type `planned`, for the reason `cause`. If a type is known that fits, it
/// is advised.
pub fn refuse(
    name: &str,
    array: &ArrayRef,
    planned: &DataType,
    cause: &str,
    source: usize,
    worker: &mut Worker<'_>,
) -> Result<()> {
    let stored = leaves(array.data_type());
    let is_wide = |path: &String| matches!(stored.get(path), Some(DataType::Decimal256(..)));
    let remedies = [
        (
            changed(planned, |_, leaf| in_microseconds(leaf)),
            "has dates outside 1677 to 2262, and its type must hold nanoseconds, which cannot count that far"
                .to_owned(),
            DROPS_NANOS,
        ),
        (
            changed(planned, |path, _| is_wide(&path).then_some(DataType::Utf8)),
            format!("has a value that would change as {}", types::format(planned)),
            KEEPS_DIGITS,
        ),
    ];
    let fits = |kind: &DataType| kind != planned && cast::conformed(array, kind, true).is_ok();
    match remedies.into_iter().find(|(kind, ..)| fits(kind)) {
        Some((advised, cause, effect)) => Question { cause, effect }.ask(name, &advised, source, worker),
        None => worker.fail(format!("in its column \"{name}\", {cause}")),
    }
}
