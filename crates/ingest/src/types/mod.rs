//! Parses and formats column types for `--type`, `--schema` and the dry run. The names are Spark's, and common others
//! are understood.

pub(crate) mod cast;

use std::sync::Arc;

use arrow_schema::{ArrowError, DataType, Field, FieldRef, TimeUnit};
use lakepress_core::error::Error;
use lakepress_core::text_file;
use serde_json::Value;

pub const UTC: &str = "UTC";
const MAX_DEPTH: usize = 32;

/// The names of the types that take no parameters. The first name of each is the one that is printed.
const SIMPLE: [(&[&str], DataType); 14] = [
    (&["string", "text", "varchar", "char", "utf8", "str"], DataType::Utf8),
    (&["bigint", "long", "int64"], DataType::Int64),
    (&["int", "integer", "int32"], DataType::Int32),
    (&["smallint", "short", "int16"], DataType::Int16),
    (&["tinyint", "byte", "int8"], DataType::Int8),
    (&["uint64", "ubigint"], DataType::UInt64),
    (&["uint32", "uinteger"], DataType::UInt32),
    (&["uint16", "usmallint"], DataType::UInt16),
    (&["uint8", "utinyint"], DataType::UInt8),
    (&["double", "float64", "double precision"], DataType::Float64),
    (&["float", "float32", "real"], DataType::Float32),
    (&["boolean", "bool"], DataType::Boolean),
    (&["date", "date32"], DataType::Date32),
    (&["binary", "blob", "bytes"], DataType::Binary),
];

const DIGITS: [(TimeUnit, &str, &str); 3] =
    [(TimeUnit::Millisecond, "3", "ms"), (TimeUnit::Microsecond, "6", "us"), (TimeUnit::Nanosecond, "9", "ns")];

/// Returns how many of this unit make a second.
pub(crate) fn per_second(unit: TimeUnit) -> i64 {
    1000i64.pow(unit as u32)
}

/// Wraps an error of Arrow's that arose while rows were being put together.
pub(crate) fn internal(cause: ArrowError) -> Error {
    Error::failed(format!("cannot put the rows together: {cause}"))
}

pub fn list_of(element: Field) -> DataType {
    DataType::List(Arc::new(element.with_name("element")))
}

pub fn map_of(key: Field, value: Field) -> DataType {
    let entry = DataType::Struct(vec![key.with_name("key").with_nullable(false), value.with_name("value")].into());
    DataType::Map(Arc::new(Field::new("key_value", entry, false)), false)
}

/// Returns the key and value fields of a map's entries.
pub fn entry_fields(entry: &Field) -> &[FieldRef] {
    if let DataType::Struct(fields) = entry.data_type() { fields } else { &[] }
}

/// Splits at each separator that is outside brackets and quotes.
fn split_outside(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<&str> {
    let mut depth = 0;
    let mut quote = None;
    let splits = |c: char| {
        match (quote, c) {
            (Some(open), _) if open == c => quote = None,
            (None, '"' | '`') => quote = Some(c),
            (None, '(' | '<') => depth += 1,
            (None, ')' | '>') => depth -= 1,
            _ => {}
        }
        depth <= 0 && quote.is_none() && is_separator(c)
    };
    text.split(splits).collect()
}

pub fn parse(given: &str) -> Result<DataType, String> {
    parse_at(given, 0).ok_or_else(|| {
        format!(
            "\"{}\" is no type; use string, bigint, int, double, decimal(18,2), boolean, date, timestamp, timestamp_ntz, array<T> or struct<a:T>",
            given.trim()
        )
    })
}

fn parse_at(given: &str, depth: usize) -> Option<DataType> {
    let given = text_file::trim(given);
    let (name, inner) = match given.find(['(', '<', '[']) {
        Some(at) => (&given[..at], given[at + 1..].strip_suffix([')', '>', ']'])?),
        None => (given, ""),
    };
    let name = name.trim().to_ascii_lowercase();
    let parts = Vec::from_iter(split_outside(inner, |c| c == ','));
    let child = |text: &str| Some(Field::new("", parse_at(text, depth + 1)?, true));
    let unit = || {
        let digits = Some(inner.trim()).filter(|digits| !digits.is_empty()).unwrap_or("6");
        DIGITS.iter().find(|unit| [unit.1, unit.2].contains(&digits)).map(|unit| unit.0)
    };
    match (name.as_str(), &parts[..]) {
        _ if depth > MAX_DEPTH => None,
        ("timestamp" | "timestamptz" | "timestamp_ltz", _) => Some(DataType::Timestamp(unit()?, Some(UTC.into()))),
        ("timestamp_ntz" | "datetime", _) => Some(DataType::Timestamp(unit()?, None)),
        ("decimal" | "numeric" | "decimal128", [precision, scale @ ..]) if scale.len() < 2 => {
            let precision = precision.trim().parse().ok().filter(|precision| (1..=38).contains(precision))?;
            let scale = scale.first().map_or(Ok(0), |scale| scale.trim().parse::<u8>()).ok()?;
            (scale <= precision).then_some(DataType::Decimal128(precision, scale as i8))
        }
        ("array" | "list", [element]) => Some(list_of(child(element)?)),
        ("map", [key, value]) => Some(map_of(child(key)?, child(value)?)),
        ("struct", fields) => {
            let field = |text: &&str| named(text).and_then(|(name, rest)| Some(child(rest)?.with_name(name)));
            fields.iter().map(field).collect::<Option<Vec<_>>>().map(|fields| DataType::Struct(fields.into()))
        }
        (name, _) if inner.is_empty() || name.ends_with("char") => {
            SIMPLE.iter().find(|(names, _)| names.contains(&name)).map(|(_, found)| found.clone())
        }
        _ => None,
    }
}

/// Splits `name=TYPE`, `name: TYPE` or `name TYPE` into the name and the text of its type.
fn named(text: &str) -> Option<(String, &str)> {
    let text = text_file::trim(text);
    let is_mark = |c: char| matches!(c, '=' | ':');
    let (name, rest) = match text.chars().next().filter(|c| matches!(c, '"' | '`')) {
        Some(quote) => {
            let name = split_outside(text, |c| c.is_whitespace() || is_mark(c))[0];
            let bare = name.strip_prefix(quote)?.strip_suffix(quote)?;
            (bare.replace(&format!("{quote}{quote}"), &quote.to_string()), &text[name.len()..])
        }
        None => {
            // A name may hold spaces, `=` and `:`, so the type is the longest suffix that parses as one.
            let ends = || text.match_indices(|c: char| c.is_whitespace() || is_mark(c)).map(|(at, _)| at);
            let is_type = |at: &usize| parse_at(text[*at..].trim_start().trim_start_matches(is_mark), 0).is_some();
            let last = || text.rfind(is_mark).or_else(|| ends().next_back());
            let end = if text.contains('<') { ends().next() } else { ends().take(16).find(is_type).or_else(last) }?;
            (text[..end].trim().to_owned(), &text[end..])
        }
    };
    Some((name, rest.trim_start().trim_start_matches(is_mark))).filter(|(name, _)| !name.is_empty())
}

/// Parses one `--type`.
pub fn column(given: &str) -> Result<(String, DataType), String> {
    let (name, rest) = named(given).ok_or("give a column and its type, as in zip=string")?;
    Ok((name, parse(rest)?))
}

/// Parses a `--schema` file: a column and its type on each line or between commas, or JSON. An error starts with its
/// line.
pub fn schema(bytes: &[u8]) -> Result<Vec<(String, DataType)>, String> {
    let text = text_file::decode_typed(bytes)?;
    let mut columns = Vec::new();
    if text.trim_start().starts_with(['{', '[']) {
        let json = serde_json::from_str(&text).map_err(|cause| format!("line {}: {cause}", cause.line()))?;
        columns = of_json(&json).map_err(|cause| format!("line 1: {cause}"))?;
    } else {
        let is_said = |(_, line): &(usize, &str)| !["#", "--", "//", "```"].iter().any(|mark| line.starts_with(mark));
        for (number, line) in (1..).zip(text.lines().map(str::trim)).filter(is_said) {
            for item in split_outside(line, |c| c == ',').into_iter().filter(|item| !item.trim().is_empty()) {
                columns.push(column(item).map_err(|cause| format!("line {number}: {cause}"))?);
            }
        }
    }
    let mut names = hashbrown::HashSet::new();
    match columns.iter().find(|(name, _)| !names.insert(name)) {
        Some((name, _)) => Err(format!("line 1: \"{name}\" is named twice; keep one of the two")),
        None if columns.is_empty() => Err("line 1: it names no column; a line is like `zip string`".into()),
        None => Ok(columns.clone()),
    }
}

/// Parses `{"zip": "string"}`, or a list of objects with `name` and `type`, as the dry run and Spark print.
fn of_json(json: &Value) -> Result<Vec<(String, DataType)>, String> {
    let pair = |name: Option<&str>, kind: &Value| {
        let (name, kind) = name.zip(kind.as_str()).ok_or(r#"a column is like "zip": "string""#)?;
        Ok((name.trim().to_owned(), parse(kind)?))
    };
    let lists = [json, &json["fields"], &json["columns"], &json["schema"], &json["tables"][0]["conversion"]["schema"]];
    match lists.into_iter().find_map(Value::as_array) {
        Some(list) => list.iter().map(|item| pair(item["name"].as_str(), &item["type"])).collect(),
        None => json.as_object().into_iter().flatten().map(|(name, kind)| pair(Some(name), kind)).collect(),
    }
}

/// Quotes a name for SQL.
pub fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

pub fn format(kind: &DataType) -> String {
    format_with(kind, &|_| None)
}

/// Formats a type. Where `special` returns a text for it, or for a type inside it, that text is used.
pub fn format_with(kind: &DataType, special: &dyn Fn(&DataType) -> Option<String>) -> String {
    let all = |fields: &[FieldRef], name: &dyn Fn(&Field) -> String| {
        Vec::from_iter(fields.iter().map(|field| name(field) + &format_with(field.data_type(), special))).join(",")
    };
    let digits = |unit: &TimeUnit| match DIGITS.iter().find(|known| known.0 == *unit) {
        Some((TimeUnit::Microsecond, ..)) | None => String::new(),
        Some((_, digits, _)) => format!("({digits})"),
    };
    special(kind).unwrap_or_else(|| match kind {
        DataType::Timestamp(unit, zone) => format!("timestamp{}{}", zone.as_ref().map_or("_ntz", |_| ""), digits(unit)),
        DataType::Time32(unit) | DataType::Time64(unit) => format!("time{}", digits(unit)),
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            format!("decimal({precision},{scale})")
        }
        DataType::FixedSizeBinary(width) => format!("binary({width})"),
        DataType::List(element) => format!("array<{}>", format_with(element.data_type(), special)),
        DataType::Map(entry, _) => format!("map<{}>", all(entry_fields(entry), &|_| String::new())),
        DataType::Struct(fields) => format!("struct<{}>", all(fields, &|field| quoted(field.name()) + ":")),
        _ => match SIMPLE.iter().find(|(_, known)| known == kind) {
            Some((names, _)) => names[0].to_owned(),
            None => kind.to_string().to_lowercase(),
        },
    })
}
