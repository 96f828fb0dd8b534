//! The `--sort` list: `a,b:desc,s.field:nulls-first,"odd,name"`.

use crate::model::order::SortColumn;

pub fn parse(text: &str) -> Result<Vec<SortColumn>, String> {
    let mut columns: Vec<SortColumn> = Vec::new();
    for item in split(text, ',')? {
        let parts = split(item, ':')?;
        let name = unquote(parts[0]);
        if name.is_empty() {
            return Err("a column name is empty; give a list such as user_id,event_ts:desc".into());
        }
        if columns.iter().any(|column| column.name == name) {
            return Err(format!("\"{name}\" is named twice"));
        }
        let mut column = SortColumn { name, descending: false, nulls_first: false };
        for option in &parts[1..] {
            match option.trim().to_ascii_lowercase().replace('_', "-").as_str() {
                "asc" => column.descending = false,
                "desc" => column.descending = true,
                "nulls-first" => column.nulls_first = true,
                "nulls-last" => column.nulls_first = false,
                _ => {
                    return Err(format!(
                        "\"{option}\" is not asc, desc, nulls-first or nulls-last; put a name that holds a colon in double quotes"
                    ));
                }
            }
        }
        columns.push(column);
    }
    Ok(columns)
}

/// Splits at each `separator` that is outside double quotes.
fn split(text: &str, separator: char) -> Result<Vec<&str>, String> {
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
fn unquote(text: &str) -> String {
    let (mut name, mut quoted) = (String::new(), false);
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
