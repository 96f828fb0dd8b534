//! Infers the schema by which rows are read, from what a pass has observed. docs/convert.md has the rules.

pub mod headers;
pub mod observations;
pub mod schema;
pub mod spellings;
pub mod stored_schema;
pub mod type_stats;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, TimeUnit};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use crate::names::Names;
use crate::settings::Conversion;
use crate::text::cell::{Ambiguity, BACKSLASH_N, NULL_WORDS, TableLocale, Words};
use crate::text::csv::shared_quoting::Quoting;
use crate::text::datetime::Clock;
use crate::text::number::{self, MAX_DIGITS};
use crate::types::{self, UTC, cast};
use observations::Observations;
use schema::{Basis, InferredSchema, Rules};
use spellings::{Compared, Forms, MAX_COMPARED};
use type_stats::{Columns, Digits, MAX_KEYS, TypeStats};

/// What a pass assumes of all the sources. The pass is repeated if they show otherwise.
#[derive(Default)]
pub struct Assumed {
    pub hints: TableLocale,
    pub quoting: Quoting,
    pub compared: Compared,
    /// The columns that the table has, or that a flag names.
    pub names: Names,
}

impl Assumed {
    /// Creates the first assumptions. `inferred` is the schema of the table's rows, or of the rows that are being read
    /// again.
    pub fn new(conversion: &Conversion, inferred: Option<&InferredSchema>) -> Self {
        let mut assumed = inferred.map_or_else(Self::default, |inferred| Self {
            hints: inferred.votes,
            quoting: inferred.quoting.clone(),
            compared: Compared::new(),
            names: Names::of(inferred.schema.fields()),
        });
        for (name, _) in conversion.schema.iter().chain(&conversion.types) {
            assumed.names.push(name);
        }
        assumed
    }

    /// Takes over what a decision has found. Returns true if knowing it before would not have changed how the sources
    /// were read.
    pub fn learn(&mut self, decision: &Decision) -> bool {
        let inferred = &decision.inferred;
        let is_alike = (!decision.needs_table_hints || self.hints.decided() == inferred.votes.decided())
            && (!decision.has_open_quoting || self.quoting == inferred.quoting)
            && decision.compared.is_subset(&self.compared);
        self.hints = inferred.votes;
        self.quoting = inferred.quoting.clone();
        self.compared.extend(&decision.compared);
        is_alike
    }
}

/// An inferred schema, and what the user must be told or asked about it.
pub struct Decision {
    pub inferred: InferredSchema,
    /// The reason why the schema must not be used. Another pass with it may still remove the reason.
    pub ambiguity: Option<Error>,
    /// True if some cells are read by the table's locale hints.
    needs_table_hints: bool,
    /// True if some files are read by the quoting of the other files.
    has_open_quoting: bool,
    /// The classes of values that may have several spellings.
    compared: Compared,
    pub notices: Vec<String>,
}

/// Chooses the type of each column, and collects the notices and questions on the way.
struct Resolver<'a> {
    urls: &'a [String],
    earlier: Option<&'a InferredSchema>,
    /// The basis of the column that is being resolved.
    basis: Basis,
    decision: Decision,
}

/// Returns the `fixed` columns and then the others, each with the merged statistics of all the names that match it.
fn matched(columns: Option<&Columns>, fixed: &[FieldRef]) -> Vec<(String, TypeStats)> {
    let mut names = Names::of(&fixed.into());
    let mut found = Vec::from_iter(fixed.iter().map(|field| (field.name().clone(), TypeStats::default())));
    for (name, column) in columns.map(Columns::in_order).unwrap_or_default() {
        match if column.has_case_variant { names.exactly(name) } else { names.find(name) } {
            Some(index) => found[index].1.merge(column.stats.clone()),
            None if column.is_unnamed && !column.stats.has_values() => {}
            None => {
                names.push(name);
                found.push((name.to_owned(), column.stats.clone()));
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

/// Returns the type for a column's text cells, or `None` if they have no values.
fn text_type(stats: &TypeStats) -> Option<DataType> {
    if stats.spellings.clash.is_some() { Some(DataType::Utf8) } else { kind_of_values(stats) }
}

/// Returns the type that holds all of a column's values, whatever their spellings.
fn kind_of_values(stats: &TypeStats) -> Option<DataType> {
    let unit = if stats.has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
    let [dates, local, zoned] = [Clock::None, Clock::Local, Clock::Zoned].map(|clock| stats.has_clock(clock));
    Some(match stats.typed() {
        _ if stats.texts > 0 || stats.code().is_some() => DataType::Utf8,
        0 => return None,
        all if all == stats.bools => DataType::Boolean,
        all if all == stats.numbers => number_type(stats.digits),
        _ if stats.bools + stats.numbers > 0 || (stats.has_nanos && stats.is_far) => DataType::Utf8,
        _ if zoned && (dates || local) => DataType::Utf8,
        _ if zoned || local => DataType::Timestamp(unit, zoned.then(|| UTC.into())),
        _ => DataType::Date32,
    })
}

impl Resolver<'_> {
    fn field(&mut self, path: &str, stats: &TypeStats, fixed: Option<&Field>) -> Result<Field> {
        let scalar = text_type(stats);
        let shapes = [stats.fields.is_some(), stats.item.is_some(), scalar.is_some() || !stats.stored.is_empty()];
        let is_mixed = shapes.into_iter().filter(|is_met| *is_met).count() > 1;
        let keys = stats.fields.as_ref().map(|fields| fields.all.len());
        let is_opaque = stats.is_opaque || keys.is_some_and(|keys| keys == 0 || keys > MAX_KEYS);
        let none = TypeStats::default();
        let item = stats.item.as_deref().unwrap_or(&none);
        let kind = match (fixed.map(Field::data_type), stats.stored_in) {
            (Some(DataType::Struct(fields)), _) => DataType::Struct(self.fields(path, stats, fields)?),
            (Some(DataType::List(element)), _) => types::list_of(self.field(path, item, Some(element))?),
            (Some(DataType::Map(entry, _)), _) => self.map(path, item, types::entry_fields(entry))?,
            (Some(kind), _) => {
                self.review_leaf(path, stats, kind, false);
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
            _ if stats.fields.is_some() => DataType::Struct(self.fields(path, stats, &[])?),
            _ if stats.is_map => self.map(path, item, &[])?,
            _ if stats.item.is_some() => types::list_of(self.field(path, item, None)?),
            _ => {
                let leaf = self.leaf(path, stats, scalar)?;
                self.review_leaf(path, stats, leaf.data_type(), stats.stored.is_empty());
                return Ok(leaf);
            }
        };
        Ok(Field::new("", kind, true))
    }

    fn fields(&mut self, path: &str, stats: &TypeStats, fixed: &[FieldRef]) -> Result<Fields> {
        let field = |(index, (name, stats)): (usize, (String, TypeStats))| {
            Ok(self.field(&format!("{path}.{name}"), &stats, fixed.get(index).map(AsRef::as_ref))?.with_name(name))
        };
        matched(stats.fields.as_ref(), fixed).into_iter().enumerate().map(field).collect()
    }

    fn map(&mut self, path: &str, entry: &TypeStats, fixed: &[FieldRef]) -> Result<DataType> {
        match &self.fields(path, entry, fixed)?[..] {
            [key, value] => Ok(types::map_of((**key).clone(), (**value).clone())),
            _ => Err(Error::usage(format!("\"{path}\" is a map in one source and a list in another; --exclude one"))),
        }
    }

    fn leaf(&self, path: &str, stats: &TypeStats, of_text: Option<DataType>) -> Result<Field> {
        let of_text = of_text.map(|kind| Field::new("", kind, true));
        let Some(((first, source), others)) = stats.stored.split_first() else {
            return Ok(of_text.unwrap_or_else(|| Field::new("", DataType::Utf8, true)));
        };
        let mut united = first.clone();
        for (other, other_source) in others {
            united = cast::united(&united, other).ok_or_else(|| {
                let [ours, theirs] = [first, other].map(|field| types::format(field.data_type()));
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

    /// Records the locale hints and the questions of a leaf that is not text. For one inferred as text, it adds a
    /// notice that says why.
    fn review_leaf(&mut self, path: &str, stats: &TypeStats, kind: &DataType, is_inferred: bool) {
        if *kind == DataType::Utf8 {
            if is_inferred {
                self.decision.notices.extend(why_text(path, stats, self.urls));
            }
            return;
        }
        let spelling_question = self.check_spellings(path, stats, kind);
        let question = self.question(path, stats).or(spelling_question);
        let decision = &mut self.decision;
        decision.ambiguity = decision.ambiguity.take().or(question.map(Error::usage));
        decision.inferred.votes.add(stats.hints);
        decision.needs_table_hints |= stats.needs_table_hints;
        let is_of_dates = path
            .to_lowercase()
            .split(|c: char| !c.is_alphabetic())
            .any(|word| ["date", "day", "datum", "at"].contains(&word));
        decision.notices.extend(match kind {
            _ if stats.needs_table_hints && kind.is_temporal() => Some(format!(
                "some dates of \"{path}\" are read in the order that other files show; --date-order names it"
            )),
            _ if is_inferred && is_of_dates && kind.is_numeric() && stats.digits.whole == 5 => {
                Some(format!("\"{path}\" is read as numbers; if they are a spreadsheet's dates, save them as dates"))
            }
            _ => None,
        });
    }

    /// Returns the question about the first cell that could be read in two ways.
    fn question(&self, path: &str, stats: &TypeStats) -> Option<String> {
        let are_numbers = stats.has_sure_fraction || self.basis == Basis::Declared;
        let (ambiguity, location) =
            stats.ambiguities.iter().find(|(ambiguity, _)| !(**ambiguity == Ambiguity::List && are_numbers))?;
        let choice = match ambiguity {
            Ambiguity::Order => {
                "may have its day or its month first; say which with --date-order dmy or --date-order mdy"
            }
            Ambiguity::Mark => {
                "may have a decimal mark or one between thousands; say which with --decimal point or --decimal comma"
            }
            Ambiguity::List => {
                "may be a number, or a list or a code; for a number, name the decimal mark with --decimal point or --decimal comma"
            }
            Ambiguity::Century => {
                "may lie in the future or a century earlier; name the first year that two digits can mean, as in --years-from 1930 or --years-from 2000"
            }
        };
        let or_text = match self.basis {
            Basis::Inherited => String::new(),
            _ => format!(", or keep it as it is with --type {}", as_type(path, "string")),
        };
        Some(format!("{}: \"{}\" in \"{path}\" {choice}{or_text}", location.describe(self.urls), location.text))
    }

    /// Marks the column's values that the next pass must compare. A table's column of numbers cannot become text, so
    /// for a clash there it returns a question.
    fn check_spellings(&mut self, path: &str, stats: &TypeStats, kind: &DataType) -> Option<String> {
        let spellings = &stats.spellings;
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
            Basis::Inherited => self.earlier.and_then(|inferred| inferred.forms.get(path)).cloned(),
            _ => Some(Forms::new()),
        };
        if let Some(earlier) = &earlier
            && kind.is_numeric()
        {
            self.decision.inferred.forms.insert(path.to_owned(), spellings.forms_after(earlier));
        }
        let earlier = earlier.unwrap_or_default();
        self.decision.compared.extend(spellings.to_compare(&earlier));
        let (location, cause) = match &spellings.clash {
            Some((location, other)) => (location, format!("and \"{other}\" would become one number")),
            None => (
                spellings.first_unlike(&earlier)?,
                "may be spelt otherwise than the same number in the table, as 2.1 and 2.10 are".into(),
            ),
        };
        Some(format!(
            "{}: \"{}\" in \"{path}\" {cause}; if that is right, pass --type {}, and if not, convert into a new folder with --type {}",
            location.describe(self.urls),
            location.text,
            as_type(path, &types::format(kind)),
            as_type(path, "string")
        ))
    }
}

fn as_type(column: &str, kind: &str) -> String {
    text::shell_word(&format!("{column}={kind}"))
}

/// Returns a notice for a column that is text, but nearly had another type.
fn why_text(path: &str, stats: &TypeStats, urls: &[String]) -> Option<String> {
    let meant = match stats.numbers * 2 > stats.typed() {
        true => as_type(path, "double"),
        false => as_type(path, if stats.bools > 0 { "boolean" } else { "timestamp" }),
    };
    let bare = |text: &str| text.trim_matches(|c: char| "$€£¥% \u{a0}".contains(c)).to_owned();
    let is_amount = |text: &str| ['.', ','].iter().any(|mark| number::parse(&bare(text), *mark).is_some());
    let cause = match (stats.code(), &stats.first_text, &stats.spellings.clash) {
        (Some(code), None, _) if code.text.contains(['e', 'E']) => {
            format!(", since \"{}\" may be a code; --type {meant} reads it as a number", code.text)
        }
        (Some(_), ..) => return None,
        (_, None, Some((location, other))) => format!(
            ", since \"{other}\" and \"{}\" in {} would become one value; --type {meant} lets them",
            location.text,
            location.describe(urls)
        ),
        (_, Some(location), _) if stats.typed() >= stats.texts => {
            format!(
                " because of \"{}\" in {}; if that means null, name it with --null",
                location.text,
                location.describe(urls)
            )
        }
        (_, Some(location), _) if location.text.contains(['$', '€', '£', '¥', '%']) && is_amount(&location.text) => {
            format!(", since its numbers have units, as \"{}\" has", location.text)
        }
        (_, Some(location), _) if number::plain(location.text.as_bytes()).is_some_and(|number| !number.is_code) => {
            format!(", since its numbers are in quotes; --type {} reads them", as_type(path, "double"))
        }
        (_, None, _) if stats.typed() > 0 => {
            ", since no other type holds all its values as they are; --type chooses one".into()
        }
        _ => return None,
    };
    Some(format!("\"{path}\" is kept as text{cause}"))
}

/// Returns the type for a column that is partitioned by a unit of time, if its values would not be taken for times
/// otherwise.
fn as_time(stats: &TypeStats, inherited: Option<&Field>) -> Option<DataType> {
    let is_count = |text: &str| number::plain(text.as_bytes()).is_some();
    let has_counts = stats.numbers > 0
        || stats.stored.iter().any(|(field, _)| field.data_type().is_numeric())
        || stats.first_text.as_ref().is_some_and(|location| is_count(&location.text));
    if let Some(kind) = inherited.map(Field::data_type) {
        return (has_counts && kind.is_temporal()).then(|| kind.clone());
    }
    let Digits { whole, scale, .. } = stats.digits;
    let unit = if whole + scale > 16 || stats.has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
    match has_counts {
        true => Some(DataType::Timestamp(unit, Some(UTC.into()))),
        false => stats.spellings.clash.as_ref().and(kind_of_values(stats)).filter(DataType::is_temporal),
    }
}

/// Returns a notice that says which words for null a column has, and how they were read. For a text column, it names
/// only the words in `among_values`, which other columns read as null.
fn null_notice(name: &str, stats: &TypeStats, is_text: bool, among_values: Words) -> Option<String> {
    let met = if is_text { stats.bare_words & among_values } else { stats.null_words } & !BACKSLASH_N;
    let words =
        Vec::from_iter(NULL_WORDS.iter().enumerate().filter(|(index, _)| met >> index & 1 == 1).map(|(_, word)| *word));
    let outcome = if is_text { "kept as text" } else { "read as null" };
    (!words.is_empty()).then(|| {
        format!("{} in \"{name}\" is {outcome}; --null names the words for null in every column", words.join(" and "))
    })
}

/// Returns the columns of earlier runs and of `--schema`, with their rules. It fails if `--type` names an unknown
/// column.
fn fixed_columns(
    columns: &Columns,
    conversion: &Conversion,
    earlier: Option<&InferredSchema>,
) -> Result<Vec<(FieldRef, Rules)>> {
    let inherit = |(field, rules): (&FieldRef, &Rules)| {
        (field.clone(), Rules { basis: Basis::Inherited, null_words: 0, ..*rules })
    };
    let mut fixed = Vec::from_iter(
        earlier.iter().flat_map(|inferred| inferred.schema.fields().iter().zip(&inferred.rules)).map(inherit),
    );
    let mut names = Names::of(&fixed.iter().map(|(field, _)| field.clone()).collect());
    let inherited = fixed.len();
    for (name, kind) in &conversion.schema {
        if names.find(name).is_none_or(|index| index >= inherited) {
            names.push(name);
            fixed.push((Arc::new(Field::new(name, kind.clone(), true)), Rules::default()));
        }
    }
    let mut all = names.clone();
    for name in columns.names.all() {
        all.push(name);
    }
    conversion.types.iter().try_for_each(|(name, _)| all.require(name, "--type").map(drop))?;
    Ok(fixed)
}

/// Returns the type that the flags give to the column at `index`: by `--type`, by `--schema`, or by partitioning on its time.
fn declared_type(
    conversion: &Conversion,
    names: &Names,
    index: usize,
    stats: &TypeStats,
    inherited: Option<&Field>,
) -> Option<DataType> {
    let is_this_column = |name: &str| names.find(name) == Some(index);
    let mut given = conversion.schema.iter().chain(&conversion.types);
    if let Some((_, kind)) = given.rfind(|(name, _)| is_this_column(name)) {
        return Some(kind.clone());
    }
    let is_time_key =
        conversion.scheme.partition_by.iter().any(|key| key.unit.is_some() && is_this_column(&key.column));
    if is_time_key { as_time(stats, inherited) } else { None }
}

/// Refuses to change the type of a column that is not nested, and that earlier runs have written.
fn check_unchanged(name: &str, had: &DataType, wanted: &DataType) -> Result<()> {
    if had.is_nested() || types::format(had) == types::format(wanted) {
        return Ok(());
    }
    let had = types::format(had);
    let wanted = types::format(wanted);
    Err(Error::usage(format!(
        "\"{name}\" is {had} in the files that are written, and cannot become {wanted}; convert into a new folder"
    )))
}

/// Infers the schema from a pass's observations. `earlier` is the schema of the rows that the table has already.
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
    for (name, _) in &found {
        names.push(name);
    }
    let inferred = InferredSchema {
        schema: Arc::new(Schema::empty()),
        rules: Vec::new(),
        votes: earlier.map(|inferred| inferred.votes).unwrap_or_default(),
        quoting: seen.exports.beside(&earlier.map(|inferred| inferred.quoting.clone()).unwrap_or_default()),
        forms: BTreeMap::new(),
    };
    let decision = Decision {
        inferred,
        ambiguity: seen.exports.question(urls),
        needs_table_hints: false,
        has_open_quoting: seen.exports.is_consulted,
        compared: Compared::new(),
        notices: Vec::new(),
    };
    let mut resolver = Resolver { urls, earlier, basis: Basis::Inferred, decision };
    let mut fields = Vec::new();
    let mut words = 0;
    for (index, (name, stats)) in found.iter().enumerate() {
        let mut rules = fixed.get(index).map(|(_, rules)| *rules).unwrap_or_default();
        let inherited = match fixed.get(index) {
            Some((field, _)) if rules.basis == Basis::Inherited => Some(&**field),
            _ => None,
        };
        let declared = declared_type(conversion, &names, index, stats, inherited);
        let declared = declared.map(|kind| Field::new(name, kind, true));
        if let Some((had, wanted)) = inherited.zip(declared.as_ref()) {
            check_unchanged(name, had.data_type(), wanted.data_type())?;
        }
        resolver.basis = if declared.is_some() { Basis::Declared } else { rules.basis };
        let field = resolver.field(name, stats, inherited.or(declared.as_ref()))?.with_name(name);
        let is_text = *field.data_type() == DataType::Utf8;
        rules.basis = if declared.is_none() && stats.stored_in.is_some() { Basis::Inherited } else { resolver.basis };
        rules.keeps_empty |= is_text && stats.bare_words & BACKSLASH_N != 0;
        rules.epoch_unit = conversion.saved.epoch_unit;
        if !is_text {
            words |= stats.null_words;
        }
        resolver.decision.inferred.rules.push(rules);
        fields.push(field);
    }
    let mut decision = resolver.decision;
    for ((name, stats), field) in found.iter().zip(&fields) {
        decision.notices.extend(null_notice(name, stats, *field.data_type() == DataType::Utf8, words));
    }
    decision.inferred.schema = Arc::new(Schema::new(fields));
    Ok(decision)
}
