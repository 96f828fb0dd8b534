//! From evidence to the types that the rows are read as. docs/convert.md has the rules.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use serde::{Deserialize, Serialize};

use super::evidence::{Columns, Digits, Evidence, MAX_KEYS};
use super::names::Names;
use super::text::cell::{Doubt, Habits, NULL_WORDS, SURE_WORDS, WORD_DASH, WORD_NA, Words};
use super::text::moment::Clock;
use super::text::number::{self, MAX_DIGITS};
use super::typed::conform;
use crate::config::convert::Conversion;
use crate::config::types::{self, UTC};
use crate::error::{Error, Result};
use crate::model::text;

/// How all the rows of a run are read. With its schema as Arrow's IPC has it, it is part of the ledger's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    #[serde(with = "super::stored_schema")]
    pub schema: SchemaRef,
    /// One for each column.
    pub rules: Vec<Rules>,
    pub votes: Habits,
    /// The words that the writers of these files use for null.
    pub null_words: Words,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub basis: Basis,
    /// The words that are null here, though it is text.
    pub null_words: Words,
    pub has_initials: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    #[default]
    Inferred,
    /// By the user, who thereby lets 007 be a number and a long number be a double.
    Declared,
    /// By an earlier run, or by the schema of another source. No value may change to fit.
    Inherited,
}

/// A plan, and what is to be said of it.
pub struct Decision {
    pub plan: Plan,
    /// Why it must not be used, though reading by it may still clear that up.
    pub doubt: Option<Error>,
    /// Whether some cells are read by the plan's votes.
    leans: bool,
    pub notices: Vec<String>,
}

struct Judge<'a> {
    urls: &'a [String],
    decision: Decision,
}

/// Each of `fixed` and then each other column, with the evidence of all its spellings.
fn matched(columns: Option<&Columns>, fixed: &[FieldRef]) -> Vec<(String, Evidence)> {
    let mut names = Names::of(&fixed.into());
    let mut found = Vec::from_iter(fixed.iter().map(|field| (field.name().clone(), Evidence::default())));
    for (name, column) in columns.map(Columns::in_order).unwrap_or_default() {
        match if column.has_twin { names.exactly(name) } else { names.find(name) } {
            Some(index) => found[index].1.merge(column.evidence.clone()),
            None if column.is_unnamed && !column.evidence.has_values() => {}
            None => {
                names.push(name);
                found.push((name.to_owned(), column.evidence.clone()));
            }
        }
    }
    found
}

fn number_type(digits: Digits) -> DataType {
    let Digits { whole, scale, has_fraction, has_special, is_beyond_long, is_beyond_double } = digits;
    let decimal = [18, MAX_DIGITS as u8].into_iter().find(|precision| whole.max(0) + scale <= i32::from(*precision));
    let is_money = scale == 2 && decimal == Some(18);
    match decimal.map(|precision| DataType::Decimal128(precision, scale as i8)) {
        _ if !(has_fraction || has_special || is_beyond_long) => DataType::Int64,
        Some(decimal) if !has_special && (is_money || is_beyond_double || !has_fraction) => decimal,
        _ if is_beyond_double => DataType::Utf8,
        _ => DataType::Float64,
    }
}

/// None if it has no values.
fn text_type(evidence: &Evidence) -> Option<DataType> {
    let unit = if evidence.has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
    let [dates, local, zoned] = [Clock::None, Clock::Local, Clock::Zoned].map(|clock| evidence.has_clock(clock));
    Some(match evidence.typed() {
        _ if evidence.texts > 0 || evidence.has_codes => DataType::Utf8,
        0 => return None,
        all if all == evidence.bools => DataType::Boolean,
        all if all == evidence.numbers => number_type(evidence.digits),
        _ if evidence.bools + evidence.numbers > 0 || (evidence.has_nanos && evidence.is_far) => DataType::Utf8,
        _ if zoned && (dates || local) => DataType::Utf8,
        _ if zoned || local => DataType::Timestamp(unit, zoned.then(|| UTC.into())),
        _ => DataType::Date32,
    })
}

impl Judge<'_> {
    fn field(&mut self, path: &str, evidence: &Evidence, fixed: Option<&Field>) -> Result<Field> {
        let scalar = text_type(evidence);
        let shapes =
            [evidence.fields.is_some(), evidence.item.is_some(), scalar.is_some() || !evidence.stored.is_empty()];
        let is_mixed = shapes.into_iter().filter(|is_met| *is_met).count() > 1;
        let keys = evidence.fields.as_ref().map(|fields| fields.all.len());
        let is_opaque = evidence.is_opaque || keys.is_some_and(|keys| keys == 0 || keys > MAX_KEYS);
        let none = Evidence::default();
        let item = evidence.item.as_deref().unwrap_or(&none);
        let kind = match (fixed.map(Field::data_type), evidence.stored_in) {
            (Some(DataType::Struct(fields)), _) => DataType::Struct(self.fields(path, evidence, fields)?),
            (Some(DataType::List(element)), _) => types::list_of(self.field(path, item, Some(element))?),
            (Some(DataType::Map(entry, _)), _) => self.map(path, item, types::entry_fields(entry))?,
            (Some(kind), _) => {
                self.weigh(path, evidence, kind, false);
                return Ok(Field::new("", kind.clone(), true)
                    .with_metadata(fixed.map(|field| field.metadata().clone()).unwrap_or_default()));
            }
            (None, Some(source)) if is_mixed || keys == Some(0) => {
                return Err(Error::usage(format!(
                    "the column \"{path}\" of {} is an empty struct, or has another shape in another source; --exclude one of them",
                    self.urls[source]
                )));
            }
            (None, None) if is_mixed || is_opaque => {
                self.decision.notices.push(format!("\"{path}\" has no one shape, so it is kept as JSON text"));
                DataType::Utf8
            }
            _ if evidence.fields.is_some() => DataType::Struct(self.fields(path, evidence, &[])?),
            _ if evidence.is_map => self.map(path, item, &[])?,
            _ if evidence.item.is_some() => types::list_of(self.field(path, item, None)?),
            _ => {
                let leaf = self.leaf(path, evidence, scalar)?;
                self.weigh(path, evidence, leaf.data_type(), evidence.stored.is_empty());
                return Ok(leaf);
            }
        };
        Ok(Field::new("", kind, true))
    }

    fn fields(&mut self, path: &str, evidence: &Evidence, fixed: &[FieldRef]) -> Result<Fields> {
        let field = |(index, (name, evidence)): (usize, (String, Evidence))| {
            Ok(self.field(&format!("{path}.{name}"), &evidence, fixed.get(index).map(AsRef::as_ref))?.with_name(name))
        };
        matched(evidence.fields.as_ref(), fixed).into_iter().enumerate().map(field).collect()
    }

    fn map(&mut self, path: &str, entry: &Evidence, fixed: &[FieldRef]) -> Result<DataType> {
        match &self.fields(path, entry, fixed)?[..] {
            [key, value] => Ok(types::map_of((**key).clone(), (**value).clone())),
            _ => Err(Error::usage(format!("\"{path}\" is a map in one source and a list in another; --exclude one"))),
        }
    }

    fn leaf(&self, path: &str, evidence: &Evidence, of_text: Option<DataType>) -> Result<Field> {
        let of_text = of_text.map(|kind| Field::new("", kind, true));
        let Some(((first, source), others)) = evidence.stored.split_first() else {
            return Ok(of_text.unwrap_or_else(|| Field::new("", DataType::Utf8, true)));
        };
        let mut united = first.clone();
        for (other, other_source) in others {
            united = conform::united(&united, other).ok_or_else(|| {
                let [ours, theirs] = [first, other].map(|field| types::spell(field.data_type()));
                Error::usage(format!(
                    "\"{path}\" is {ours} in {} and {theirs} in {}; choose one with --type, as in --type {}",
                    self.urls[*source],
                    self.urls[*other_source],
                    text::shell_word(&format!("{path}=string"))
                ))
            })?;
        }
        Ok(of_text.and_then(|of_text| conform::united(&united, &of_text)).unwrap_or(united))
    }

    /// Takes the votes and the doubts of a column that is not text, and says why one is that nearly was not.
    fn weigh(&mut self, path: &str, evidence: &Evidence, kind: &DataType, is_inferred: bool) {
        let (decision, as_type) = (&mut self.decision, |name| text::shell_word(&format!("{path}={name}")));
        if *kind != DataType::Utf8 {
            decision.plan.votes.add(evidence.votes);
            decision.leans |= evidence.leans;
            let is_of_dates = path
                .to_lowercase()
                .split(|c: char| !c.is_alphabetic())
                .any(|word| ["date", "day", "datum", "at"].contains(&word));
            decision.notices.extend(match kind {
                _ if evidence.leans && kind.is_temporal() => Some(format!(
                    "some dates of \"{path}\" are read in the order that other files show; --date-order names it"
                )),
                _ if is_inferred && is_of_dates && kind.is_numeric() && evidence.digits.whole == 5 => Some(format!(
                    "\"{path}\" is read as numbers; if they are a spreadsheet's dates, save them as dates"
                )),
                _ => None,
            });
            if let Some((spot, doubt)) = evidence.doubt.as_ref().filter(|_| decision.doubt.is_none()) {
                let choice = match doubt {
                    Doubt::Order => {
                        "may have its day or its month first; say which with --date-order dmy or --date-order mdy"
                    }
                    Doubt::Mark => {
                        "may have a decimal mark or one between thousands; say which with --decimal point or --decimal comma"
                    }
                    Doubt::List => "may be a number or a list; read it as a number with --decimal comma",
                };
                let (place, found, kept) = (spot.place(self.urls), &spot.text, as_type("string"));
                let message =
                    format!("{place}: \"{found}\" in \"{path}\" {choice}, or keep it as it is with --type {kept}");
                decision.doubt = Some(Error::usage(message));
            }
            return;
        }
        let meant = if evidence.numbers * 2 > evidence.typed() {
            "double"
        } else if evidence.bools > 0 {
            "boolean"
        } else {
            "timestamp"
        };
        let bare = |text: &str| text.trim_matches(|c: char| "$€£¥% \u{a0}".contains(c)).to_owned();
        decision.notices.extend(match &evidence.first_text {
            _ if !is_inferred || evidence.has_codes => None,
            Some(spot) if evidence.typed() >= evidence.texts => Some(format!(
                "\"{path}\" is kept as text because of \"{}\" in {}; if that means null, add it with --null, or set such rows aside with --type {} --rejects FILE",
                spot.text,
                spot.place(self.urls),
                as_type(meant)
            )),
            Some(spot) if spot.text.contains(['$', '€', '£', '¥', '%']) => {
                let is_amount = ['.', ','].iter().any(|mark| number::parse(&bare(&spot.text), *mark).is_some());
                is_amount.then(|| format!("\"{path}\" is kept as text, since its numbers have units, as \"{}\" has", spot.text))
            }
            Some(spot) if number::plain(spot.text.as_bytes()).is_some_and(|number| !number.is_code) => {
                Some(format!("\"{path}\" is kept as text, since its numbers are in quotes; --type {} reads them", as_type("double")))
            }
            None if evidence.typed() > 0 => {
                Some(format!("\"{path}\" is kept as text, since no other type holds all its values as they are; --type chooses one"))
            }
            _ => None,
        });
    }
}

/// The columns whose types are given, and by whom.
fn fixed_columns(columns: &Columns, conversion: &Conversion, earlier: Option<&Plan>) -> Result<Vec<(FieldRef, Rules)>> {
    let inherit = |(field, rules): (&FieldRef, &Rules)| (field.clone(), Rules { basis: Basis::Inherited, ..*rules });
    let mut fixed =
        Vec::from_iter(earlier.iter().flat_map(|plan| plan.schema.fields().iter().zip(&plan.rules)).map(inherit));
    let (mut names, inherited) = (Names::of(&fixed.iter().map(|(field, _)| field.clone()).collect()), fixed.len());
    for (name, kind) in &conversion.schema {
        if names.find(name).is_none_or(|index| index >= inherited) {
            names.push(name);
            fixed.push((Arc::new(Field::new(name, kind.clone(), true)), Rules::default()));
        }
    }
    let mut all = names.clone();
    columns.names.all().iter().for_each(|name| _ = all.push(name));
    conversion.types.iter().try_for_each(|(name, _)| all.require(name, "--type").map(drop))?;
    Ok(fixed)
}

/// `earlier` is the plan of the rows that the table has already.
pub fn decide(columns: &Columns, conversion: &Conversion, earlier: Option<&Plan>, urls: &[String]) -> Result<Decision> {
    let fixed = fixed_columns(columns, conversion, earlier)?;
    let found = matched(Some(columns), &Vec::from_iter(fixed.iter().map(|(field, _)| field.clone())));
    let mut names = Names::default();
    found.iter().for_each(|(name, _)| _ = names.push(name));
    let (votes, null_words) = earlier.map(|plan| (plan.votes, plan.null_words)).unwrap_or_default();
    let plan = Plan { schema: Arc::new(Schema::empty()), rules: Vec::new(), votes, null_words };
    let mut judge = Judge { urls, decision: Decision { plan, doubt: None, leans: false, notices: Vec::new() } };
    let (mut fields, mut has_empties, mut words) = (Vec::new(), false, 0);
    for (index, (name, evidence)) in found.iter().enumerate() {
        let mut rules = fixed.get(index).map(|(_, rules)| *rules).unwrap_or_default();
        let mut given = conversion.schema.iter().chain(&conversion.types);
        let declared = given
            .rfind(|(name, _)| names.find(name) == Some(index))
            .map(|(_, kind)| Field::new(name, kind.clone(), true));
        let inherited = fixed.get(index).map(|(field, _)| &**field).filter(|_| rules.basis == Basis::Inherited);
        if let Some((had, wanted)) =
            inherited.zip(declared.as_ref()).map(|(had, wanted)| (had.data_type(), wanted.data_type()))
            && !had.is_nested()
            && types::spell(had) != types::spell(wanted)
        {
            let [had, wanted] = [had, wanted].map(types::spell);
            return Err(Error::usage(format!(
                "\"{name}\" is {had} in the files that are written, and cannot become {wanted}; convert into a new folder"
            )));
        }
        let field = judge.field(name, evidence, inherited.or(declared.as_ref()))?.with_name(name);
        if declared.is_some() {
            rules.basis = Basis::Declared;
        } else if evidence.stored_in.is_some() {
            rules.basis = Basis::Inherited;
        }
        if *field.data_type() != DataType::Utf8 {
            (has_empties, words) = (has_empties || evidence.has_empties, words | evidence.null_words);
        }
        judge.decision.plan.rules.push(rules);
        fields.push(field);
    }
    let mut decision = judge.decision;
    // A writer that leaves nulls empty has no word for them: those that were met are someone's typing.
    decision.plan.null_words |= if has_empties { 0 } else { words & !WORD_DASH };
    for ((rules, (name, evidence)), field) in decision.plan.rules.iter_mut().zip(&found).zip(&fields) {
        let is_text = *field.data_type() == DataType::Utf8;
        rules.has_initials = is_text && (rules.has_initials || evidence.has_initials);
        let meant = decision.plan.null_words & !(WORD_NA * Words::from(rules.has_initials)) & !SURE_WORDS;
        rules.null_words = if is_text { evidence.bare_words & meant } else { 0 };
        let nulls = if is_text { rules.null_words } else { evidence.null_words & !SURE_WORDS };
        if nulls != 0 {
            let words = NULL_WORDS.iter().enumerate().filter(|(index, _)| nulls >> index & 1 == 1);
            let words = Vec::from_iter(words.map(|(_, word)| *word)).join(" and ");
            let among = if is_text { ", as it is among numbers" } else { "" };
            decision
                .notices
                .push(format!("{words} in \"{name}\" is read as null{among}; --null names the words for null"));
        }
    }
    decision.plan.schema = Arc::new(Schema::new(fields));
    Ok(decision)
}

impl Decision {
    /// Whether cells that were read with these votes are what they would be with the plan's.
    pub fn is_read_alike(&self, used: Habits) -> bool {
        !self.leans || used.verdicts() == self.plan.votes.verdicts()
    }

    /// Whether such cells, gathered by `used`, give the rows that they would by the plan.
    pub fn confirms(&self, used: &Plan) -> bool {
        let effect = |plan: &Plan| {
            (plan.schema.clone(), Vec::from_iter(plan.rules.iter().map(|rules| (rules.basis, rules.null_words))))
        };
        effect(&self.plan) == effect(used)
    }
}
