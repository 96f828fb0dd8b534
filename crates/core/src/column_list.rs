//! Parses lists of columns: `a,b:desc,s.field:nulls-first,"odd,name"` for `--sort`, `a:4,b` for `--cluster`, and bare
//! names.

use crate::column_name::ColumnName;
use crate::order::{MAX_CLUSTERED, SortColumn};

const MAX_WEIGHT: u16 = 10_000;
const QUOTE_IT: &str = "put a name that holds a colon in double quotes";

/// Parses a list of columns. `apply` is called with each option that follows a name.
fn list(
    text: &str,
    weight: u16,
    apply: fn(&mut SortColumn, &str) -> Result<(), String>,
) -> Result<Vec<SortColumn>, String> {
    let mut columns: Vec<SortColumn> = Vec::new();
    for item in split(text, ',')? {
        let parts = split(item, ':')?;
        let name = if parts[0].contains('"') {
            ColumnName::of_path(split(parts[0], '.')?.into_iter().map(unquote).collect())
        } else {
            ColumnName::Dotted(parts[0].trim().to_owned())
        };
        if name.dotted().is_empty() {
            return Err("a column name is empty; give a list such as user_id,event_ts".into());
        }
        if columns.iter().any(|column| column.name == name) {
            return Err(format!("\"{}\" is named twice", name.dotted()));
        }
        let mut column = SortColumn { name, descending: false, nulls_first: false, weight };
        parts[1..].iter().try_for_each(|option| apply(&mut column, option))?;
        columns.push(column);
    }
    Ok(columns)
}

pub fn parse(text: &str) -> Result<Vec<SortColumn>, String> {
    list(text, 0, |column, option| {
        match option.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "asc" => column.descending = false,
            "desc" => column.descending = true,
            "nulls-first" => column.nulls_first = true,
            "nulls-last" => column.nulls_first = false,
            _ => return Err(format!("\"{option}\" is not asc, desc, nulls-first or nulls-last; {QUOTE_IT}")),
        }
        Ok(())
    })
}

pub fn parse_cluster(text: &str) -> Result<Vec<SortColumn>, String> {
    let columns = list(text, 1, |column, option| {
        let weight = option.trim().parse().ok().filter(|weight| (1..=MAX_WEIGHT).contains(weight));
        column.weight =
            weight.ok_or_else(|| format!("\"{option}\" is not a weight from 1 to {MAX_WEIGHT}; {QUOTE_IT}"))?;
        Ok(())
    })?;
    if columns.len() > MAX_CLUSTERED {
        return Err(format!("that is over {MAX_CLUSTERED} columns, and each one weakens the others; name fewer"));
    }
    Ok(columns)
}

/// Parses a list of bare names, and returns them sorted. An empty text names none.
pub fn parse_names(text: &str) -> Result<Vec<ColumnName>, String> {
    let refuse = |_: &mut SortColumn, option: &str| Err(format!("\"{option}\" has no meaning here; {QUOTE_IT}"));
    let columns = if text.trim().is_empty() { Vec::new() } else { list(text, 0, refuse)? };
    let mut names: Vec<_> = columns.into_iter().map(|column| column.name).collect();
    names.sort();
    Ok(names)
}

/// Splits at each `separator` that is outside double quotes.
pub fn split(text: &str, separator: char) -> Result<Vec<&str>, String> {
    let mut quoted = false;
    let parts = text
        .split(|c| {
            quoted ^= c == '"';
            c == separator && !quoted
        })
        .collect();
    if quoted { Err("a double quote is not closed".into()) } else { Ok(parts) }
}

/// Drops the quotes; inside them, two stand for one.
pub fn unquote(text: &str) -> String {
    let mut name = String::new();
    let mut quoted = false;
    let mut chars = text.trim().chars().peekable();
    while let Some(c) = chars.next() {
        if c != '"' || (quoted && chars.next_if_eq(&'"').is_some()) {
            name.push(c);
        } else {
            quoted = !quoted;
        }
    }
    name
}
