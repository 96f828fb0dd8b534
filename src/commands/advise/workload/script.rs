//! Handles SQL as plain text: it finds where statements end, and makes excerpts that are safe to show.

use lakepress_core::error::Result;
use lakepress_core::text_file;

use super::{Body, Workload};

const VERBS: [&str; 12] =
    ["select", "with", "from", "insert", "create", "explain", "unload", "copy", "merge", "update", "delete", "table"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum TokenKind {
    Code,
    Comment,
    Quoted,
}

/// Returns the first token of `text`, which must not be empty: a comment, a quoted text, or one character of code.
fn next_token(text: &str) -> (TokenKind, &str) {
    let through = |skip: usize, end: &str| text[skip..].find(end).map_or(text.len(), |at| skip + at + end.len());
    let (kind, length) = match text.as_bytes() {
        [b'-', b'-', ..] => (TokenKind::Comment, text.find(['\n', '\r']).unwrap_or(text.len())),
        [b'/', b'*', ..] => (TokenKind::Comment, through(2, "*/")),
        [b'\'' | b'"' | b'`', ..] => {
            // A backslash escapes a quote in Spark, but not in Trino. It is taken for an escape if a word follows the
            // quote at once, which never happens after a closing quote.
            let mut end = through(1, &text[..1]);
            while text[..end].ends_with("\\'") && text[end..].starts_with(char::is_alphanumeric) {
                end = through(end, &text[..1]);
            }
            // A quote that is left open must not swallow the statements after it.
            let quoted = &text[..end];
            let ends_statement = |at: &usize| {
                let rest = text[at + 1..].trim_start_matches([' ', '\t']);
                rest.starts_with(['\n', '\r']) && (starts_with_verb(rest) || rest.trim_start().starts_with("--"))
            };
            (
                TokenKind::Quoted,
                quoted.match_indices(';').map(|(at, _)| at).find(ends_statement).unwrap_or(quoted.len()),
            )
        }
        _ => (TokenKind::Code, text.ceil_char_boundary(1)),
    };
    (kind, &text[..length])
}

fn tokens(mut text: &str) -> impl Iterator<Item = (TokenKind, &str)> {
    std::iter::from_fn(move || {
        let found = (!text.is_empty()).then(|| next_token(text))?;
        text = &text[found.1.len()..];
        Some(found)
    })
}

fn starts_with_verb(text: &str) -> bool {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '(');
    let word = &text[..text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())];
    word.len() < text.len() && VERBS.iter().any(|verb| verb.eq_ignore_ascii_case(word))
}

pub fn looks_like_sql(text: &str) -> bool {
    starts_with_verb(&tidied(text))
}

/// Puts a query on one line and removes its comments, so that two copies that differ only in those count as one.
pub fn tidied(text: &str) -> String {
    let mut line = String::new();
    for (kind, text) in tokens(&text_file::composed(text)) {
        let is_space = kind == TokenKind::Comment || text == "\0" || text_file::trim(text).is_empty();
        // Not every dialect's parser knows Spark's escape.
        if let Some(inner) = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
            line += &format!("'{}'", inner.replace("\\'", "''"));
            continue;
        }
        line += match text {
            _ if is_space && (line.is_empty() || line.ends_with(' ')) => "",
            _ if is_space => " ",
            // Word processors replace straight quotes with these.
            "‘" | "’" => "'",
            "“" | "”" => "\"",
            _ => text,
        };
    }
    line.trim_end_matches([' ', ';']).to_owned()
}

/// Returns the start of a text, with every quoted value masked.
pub fn excerpt(text: &str) -> String {
    const LENGTH: usize = 160;
    let masked = tokens(text).map(|(_, text)| if text.starts_with(['\'', '"']) { "'…'" } else { text });
    let mut chars = masked.flat_map(str::chars);
    let start: String = chars.by_ref().take(LENGTH).collect();
    if chars.next().is_some() { start + "…" } else { start }
}

pub fn read(text: &str, name: &str, workload: &mut Workload) -> Result<()> {
    let mut statement = String::new();
    let mut line = 1;
    let mut first_line = None;
    for (kind, text) in tokens(text).chain([(TokenKind::Code, ";")]) {
        if text == ";" {
            let statement = std::mem::take(&mut statement);
            if let Some(line) = first_line.take() {
                workload.add(|| format!("{name}:{line}"), Body::Sql(statement), 1)?;
            }
            continue;
        }
        statement += text;
        if first_line.is_none() && kind != TokenKind::Comment && !text_file::trim(text).is_empty() {
            first_line = Some(line);
        }
        line += text.matches('\n').count();
    }
    Ok(())
}
