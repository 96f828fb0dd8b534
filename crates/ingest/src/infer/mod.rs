//! From evidence to the types that the rows are read as. docs/convert.md has the rules.

pub mod spellings;
pub mod stored_schema;
pub mod type_stats;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use serde::{Deserialize, Serialize};

use crate::cast;
use crate::names::Names;
use crate::settings::{Conversion, EpochUnit};
use crate::text::cell::{BACKSLASH_N, Doubt, NULL_WORDS, TableLocale, Words};
use crate::text::datetime::Clock;
use crate::text::exports::Quoting;
use crate::text::number::{self, MAX_DIGITS};
use crate::types::{self, UTC};
use crate::worker::Observations;
use spellings::{Compared, Forms, MAX_COMPARED};
use type_stats::{Columns, Digits, Evidence, MAX_KEYS};

/// How all the rows of a run are read. With its schema as Arrow's IPC has it, it is part of the ledger's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InferredSchema {
    #[serde(with = "stored_schema")]
    pub schema: SchemaRef,
    /// One for each column.
    pub rules: Vec<Rules>,
    pub votes: TableLocale,
    #[serde(default)]
    pub quoting: Quoting,
    /// How the numbers of each column were spelt, if its type was never declared.
    #[serde(default)]
    pub forms: BTreeMap<String, Forms>,
}

/// What a pass takes for true of all the sources. It is made again if they show otherwise.
#[derive(Default)]
pub struct Assumed {
    pub votes: TableLocale,
    pub quoting: Quoting,
    pub compared: Compared,
    /// The columns that the table has, or that a flag names.
    pub names: Names,
}

impl Assumed {
    /// `plan` is that of the rows that the table has, or of those that are being read again.
    pub fn new(conversion: &Conversion, plan: Option<&InferredSchema>) -> Self {
        let mut assumed = plan.map_or_else(Self::default, |plan| Self {
            votes: plan.votes,
            quoting: plan.quoting.clone(),
            compared: Compared::new(),
            names: Names::of(plan.schema.fields()),
        });
        for (name, _) in conversion.schema.iter().chain(&conversion.types) {
            assumed.names.push(name);
        }
        assumed
    }

    /// Returns whether the sources would have been read alike, had all this been known.
    pub fn learn(&mut self, decision: &Decision) -> bool {
        let plan = &decision.plan;
        let is_alike = (!decision.leans || self.votes.verdicts() == plan.votes.verdicts())
            && (!decision.has_open_quoting || self.quoting == plan.quoting)
            && decision.compared.is_subset(&self.compared);
        self.votes = plan.votes;
        self.quoting = plan.quoting.clone();
        self.compared.extend(&decision.compared);
        is_alike
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub basis: Basis,
    /// The words that are null here, though it is text. Only an unfinished batch of a version 1 ledger has any.
    pub null_words: Words,
    /// Whether an empty cell is an empty string, since `\N` stands for null.
    pub keeps_empty: bool,
    pub epoch_unit: Option<EpochUnit>,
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
    pub plan: InferredSchema,
    /// Why it must not be used, though reading by it may still clear that up.
    pub doubt: Option<Error>,
    /// Whether some cells are read by the plan's votes.
    leans: bool,
    /// Whether some files are read by the plan's quoting.
    has_open_quoting: bool,
    /// The values that may have several spellings.
    compared: Compared,
    pub notices: Vec<String>,
}

struct Judge<'a> {
    urls: &'a [String],
    earlier: Option<&'a InferredSchema>,
    /// Of the column that is being judged.
    basis: Basis,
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
    match decimal.map(|precision| DataType::Decimal128(precision, scale as i8)) {
        _ if !(has_fraction || has_special || is_beyond_long) => DataType::Int64,
        Some(decimal) if !has_special && (is_beyond_double || !has_fraction) => decimal,
        _ if is_beyond_double => DataType::Utf8,
        _ => DataType::Float64,
    }
}

/// None if it has no values.
fn text_type(evidence: &Evidence) -> Option<DataType> {
    if evidence.spellings.clash.is_some() { Some(DataType::Utf8) } else { kind_of_values(evidence) }
}

/// The type that holds all its values, whatever their spellings.
fn kind_of_values(evidence: &Evidence) -> Option<DataType> {
    let unit = if evidence.has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
    let [dates, local, zoned] = [Clock::None, Clock::Local, Clock::Zoned].map(|clock| evidence.has_clock(clock));
    Some(match evidence.typed() {
        _ if evidence.texts > 0 || evidence.code().is_some() => DataType::Utf8,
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
            united = cast::united(&united, other).ok_or_else(|| {
                let [ours, theirs] = [first, other].map(|field| types::spell(field.data_type()));
                Error::usage(format!(
                    "\"{path}\" is {ours} in {} and {theirs} in {}; choose one with --type, as in --type {}",
                    self.urls[*source],
                    self.urls[*other_source],
                    text::shell_word(&format!("{path}=string"))
                ))
            })?;
        }
        Ok(of_text.and_then(|of_text| cast::united(&united, &of_text)).unwrap_or(united))
    }

    /// Takes the votes and the doubts of a column that is not text, and says why one is that nearly was not.
    fn weigh(&mut self, path: &str, evidence: &Evidence, kind: &DataType, is_inferred: bool) {
        if *kind == DataType::Utf8 {
            self.decision.notices.extend(is_inferred.then(|| why_text(path, evidence, self.urls)).flatten());
            return;
        }
        let question = self.question(path, evidence).or(self.check_spellings(path, evidence, kind));
        let decision = &mut self.decision;
        decision.doubt = decision.doubt.take().or(question.map(Error::usage));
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
            _ if is_inferred && is_of_dates && kind.is_numeric() && evidence.digits.whole == 5 => {
                Some(format!("\"{path}\" is read as numbers; if they are a spreadsheet's dates, save them as dates"))
            }
            _ => None,
        });
    }

    /// What to ask about the first cell that could be read in two ways.
    fn question(&self, path: &str, evidence: &Evidence) -> Option<String> {
        let are_numbers = evidence.has_sure_fraction || self.basis == Basis::Declared;
        let (doubt, spot) = evidence.doubts.iter().find(|(doubt, _)| !(**doubt == Doubt::List && are_numbers))?;
        let choice = match doubt {
            Doubt::Order => "may have its day or its month first; say which with --date-order dmy or --date-order mdy",
            Doubt::Mark => {
                "may have a decimal mark or one between thousands; say which with --decimal point or --decimal comma"
            }
            Doubt::List => {
                "may be a number, or a list or a code; for a number, name the decimal mark with --decimal point or --decimal comma"
            }
            Doubt::Century => {
                "may lie in the future or a century earlier; name the first year that two digits can mean, as in --years-from 1930 or --years-from 2000"
            }
        };
        let or_text = match self.basis {
            Basis::Inherited => String::new(),
            _ => format!(", or keep it as it is with --type {}", as_type(path, "string")),
        };
        Some(format!("{}: \"{}\" in \"{path}\" {choice}{or_text}", spot.place(self.urls), spot.text))
    }

    /// Has the column's values compared. A table's column of numbers cannot become text, so there it returns what to ask.
    fn check_spellings(&mut self, path: &str, evidence: &Evidence, kind: &DataType) -> Option<String> {
        let spellings = &evidence.spellings;
        if self.basis == Basis::Declared || (self.basis == Basis::Inherited && !kind.is_numeric()) {
            return None;
        }
        if spellings.is_full() && kind.is_numeric() {
            let count = text::count(MAX_COMPARED as u64);
            self.decision.notices.push(format!(
                "the numbers of \"{path}\" are spelt in several ways, and only the first {count} were compared; --type {} keeps them as they are",
                as_type(path, "string")
            ));
        }
        let earlier = match self.basis {
            Basis::Inherited => self.earlier.and_then(|plan| plan.forms.get(path)).cloned(),
            _ => Some(Forms::new()),
        };
        if let Some(earlier) = earlier.as_ref().filter(|_| kind.is_numeric()) {
            self.decision.plan.forms.insert(path.to_owned(), spellings.forms_after(earlier));
        }
        let earlier = earlier.unwrap_or_default();
        self.decision.compared.extend(spellings.to_compare(&earlier));
        let (spot, cause) = match &spellings.clash {
            Some((spot, other)) => (spot, format!("and \"{other}\" would become one number")),
            None => (
                spellings.first_unlike(&earlier)?,
                "may be spelt otherwise than the same number in the table, as 2.1 and 2.10 are".into(),
            ),
        };
        Some(format!(
            "{}: \"{}\" in \"{path}\" {cause}; if that is right, pass --type {}, and if not, convert into a new folder with --type {}",
            spot.place(self.urls),
            spot.text,
            as_type(path, &types::spell(kind)),
            as_type(path, "string")
        ))
    }
}

fn as_type(column: &str, kind: &str) -> String {
    text::shell_word(&format!("{column}={kind}"))
}

/// A notice for a column that nearly was not text.
fn why_text(path: &str, evidence: &Evidence, urls: &[String]) -> Option<String> {
    let meant = match evidence.numbers * 2 > evidence.typed() {
        true => as_type(path, "double"),
        false => as_type(path, if evidence.bools > 0 { "boolean" } else { "timestamp" }),
    };
    let bare = |text: &str| text.trim_matches(|c: char| "$€£¥% \u{a0}".contains(c)).to_owned();
    let is_amount = |text: &str| ['.', ','].iter().any(|mark| number::parse(&bare(text), *mark).is_some());
    let cause = match (evidence.code(), &evidence.first_text, &evidence.spellings.clash) {
        (Some(code), None, _) if code.text.contains(['e', 'E']) => {
            format!(", since \"{}\" may be a code; --type {meant} reads it as a number", code.text)
        }
        (Some(_), ..) => return None,
        (_, None, Some((spot, other))) => format!(
            ", since \"{other}\" and \"{}\" in {} would become one value; --type {meant} lets them",
            spot.text,
            spot.place(urls)
        ),
        (_, Some(spot), _) if evidence.typed() >= evidence.texts => {
            format!(" because of \"{}\" in {}; if that means null, name it with --null", spot.text, spot.place(urls))
        }
        (_, Some(spot), _) if spot.text.contains(['$', '€', '£', '¥', '%']) && is_amount(&spot.text) => {
            format!(", since its numbers have units, as \"{}\" has", spot.text)
        }
        (_, Some(spot), _) if number::plain(spot.text.as_bytes()).is_some_and(|number| !number.is_code) => {
            format!(", since its numbers are in quotes; --type {} reads them", as_type(path, "double"))
        }
        (_, None, _) if evidence.typed() > 0 => {
            ", since no other type holds all its values as they are; --type chooses one".into()
        }
        _ => return None,
    };
    Some(format!("\"{path}\" is kept as text{cause}"))
}

/// The type of a column whose days, or the like, name folders, if its values would not be taken for times otherwise.
fn as_time(evidence: &Evidence, inherited: Option<&Field>) -> Option<DataType> {
    let is_count = |text: &str| number::plain(text.as_bytes()).is_some();
    let has_counts = evidence.numbers > 0
        || evidence.stored.iter().any(|(field, _)| field.data_type().is_numeric())
        || evidence.first_text.as_ref().is_some_and(|spot| is_count(&spot.text));
    if let Some(kind) = inherited.map(Field::data_type) {
        return (has_counts && kind.is_temporal()).then(|| kind.clone());
    }
    let Digits { whole, scale, .. } = evidence.digits;
    let unit = if whole + scale > 16 || evidence.has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
    match has_counts {
        true => Some(DataType::Timestamp(unit, Some(UTC.into()))),
        false => evidence.spellings.clash.as_ref().and(kind_of_values(evidence)).filter(DataType::is_temporal),
    }
}

/// Says which words for null a column has, and what has become of them. Among text, only those that numbers have too are named.
fn null_notice(name: &str, evidence: &Evidence, is_text: bool, among_values: Words) -> Option<String> {
    let met = if is_text { evidence.bare_words & among_values } else { evidence.null_words } & !BACKSLASH_N;
    let words =
        Vec::from_iter(NULL_WORDS.iter().enumerate().filter(|(index, _)| met >> index & 1 == 1).map(|(_, word)| *word));
    let fate = if is_text { "kept as text" } else { "read as null" };
    (!words.is_empty()).then(|| {
        format!("{} in \"{name}\" is {fate}; --null names the words for null in every column", words.join(" and "))
    })
}

/// The columns whose types are given, and by whom.
fn fixed_columns(
    columns: &Columns,
    conversion: &Conversion,
    earlier: Option<&InferredSchema>,
) -> Result<Vec<(FieldRef, Rules)>> {
    let inherit = |(field, rules): (&FieldRef, &Rules)| {
        (field.clone(), Rules { basis: Basis::Inherited, null_words: 0, ..*rules })
    };
    let mut fixed =
        Vec::from_iter(earlier.iter().flat_map(|plan| plan.schema.fields().iter().zip(&plan.rules)).map(inherit));
    let mut names = Names::of(&fixed.iter().map(|(field, _)| field.clone()).collect());
    let inherited = fixed.len();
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
pub fn decide(
    seen: &Observations,
    conversion: &Conversion,
    earlier: Option<&InferredSchema>,
    urls: &[String],
) -> Result<Decision> {
    let columns = &seen.columns;
    let fixed = fixed_columns(columns, conversion, earlier)?;
    let found = matched(Some(columns), &Vec::from_iter(fixed.iter().map(|(field, _)| field.clone())));
    let mut names = Names::default();
    found.iter().for_each(|(name, _)| _ = names.push(name));
    let plan = InferredSchema {
        schema: Arc::new(Schema::empty()),
        rules: Vec::new(),
        votes: earlier.map(|plan| plan.votes).unwrap_or_default(),
        quoting: seen.exports.beside(&earlier.map(|plan| plan.quoting.clone()).unwrap_or_default()),
        forms: BTreeMap::new(),
    };
    let decision = Decision {
        plan,
        doubt: seen.exports.question(urls),
        leans: false,
        has_open_quoting: seen.exports.is_consulted,
        compared: Compared::new(),
        notices: Vec::new(),
    };
    let mut judge = Judge { urls, earlier, basis: Basis::Inferred, decision };
    let mut fields = Vec::new();
    let mut words = 0;
    for (index, (name, evidence)) in found.iter().enumerate() {
        let mut rules = fixed.get(index).map(|(_, rules)| *rules).unwrap_or_default();
        let mut given = conversion.schema.iter().chain(&conversion.types);
        let inherited = fixed.get(index).map(|(field, _)| &**field).filter(|_| rules.basis == Basis::Inherited);
        let names_folders = conversion
            .scheme
            .partition_by
            .iter()
            .any(|key| key.unit.is_some() && names.find(&key.column) == Some(index));
        let declared = given.rfind(|(name, _)| names.find(name) == Some(index)).map(|(_, kind)| kind.clone());
        let declared = declared.or_else(|| names_folders.then(|| as_time(evidence, inherited)).flatten());
        let declared = declared.map(|kind| Field::new(name, kind, true));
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
        judge.basis = if declared.is_some() { Basis::Declared } else { rules.basis };
        let field = judge.field(name, evidence, inherited.or(declared.as_ref()))?.with_name(name);
        let is_text = *field.data_type() == DataType::Utf8;
        rules.basis = if declared.is_none() && evidence.stored_in.is_some() { Basis::Inherited } else { judge.basis };
        rules.keeps_empty |= is_text && evidence.bare_words & BACKSLASH_N != 0;
        rules.epoch_unit = conversion.saved.epoch_unit;
        words |= if is_text { 0 } else { evidence.null_words };
        judge.decision.plan.rules.push(rules);
        fields.push(field);
    }
    let mut decision = judge.decision;
    for ((name, evidence), field) in found.iter().zip(&fields) {
        decision.notices.extend(null_notice(name, evidence, *field.data_type() == DataType::Utf8, words));
    }
    decision.plan.schema = Arc::new(Schema::new(fields));
    Ok(decision)
}

impl InferredSchema {
    /// Whether cells give the same rows by both.
    pub fn builds_like(&self, other: &Self) -> bool {
        self.schema == other.schema && self.rules == other.rules
    }
}
