//! SQL as text: where its statements end, and what may be shown of one.

use lakepress_core::error::Result;
use lakepress_core::text_file;

use super::{Body, Workload};

const VERBS: [&str; 12] =
    ["select", "with", "from", "insert", "create", "explain", "unload", "copy", "merge", "update", "delete", "table"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Piece {
    Code,
    Comment,
    Quoted,
}

/// The first piece of `text`, which is not empty.
fn next_piece(text: &str) -> (Piece, &str) {
    let through = |skip: usize, end: &str| text[skip..].find(end).map_or(text.len(), |at| skip + at + end.len());
    let (piece, length) = match text.as_bytes() {
        [b'-', b'-', ..] => (Piece::Comment, text.find(['\n', '\r']).unwrap_or(text.len())),
        [b'/', b'*', ..] => (Piece::Comment, through(2, "*/")),
        [b'\'' | b'"' | b'`', ..] => {
            // To Spark a backslash escapes a quote, and to Trino it does not. No word follows a closing quote at once.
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
            (Piece::Quoted, quoted.match_indices(';').map(|(at, _)| at).find(ends_statement).unwrap_or(quoted.len()))
        }
        _ => (Piece::Code, text.ceil_char_boundary(1)),
    };
    (piece, &text[..length])
}

fn spill_files(mut text: &str) -> impl Iterator<Item = (Piece, &str)> {
    std::iter::from_fn(move || {
        let found = (!text.is_empty()).then(|| next_piece(text))?;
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

/// On one line, without comments, so that two spellings of a query count as one.
pub fn tidied(text: &str) -> String {
    let mut line = String::new();
    for (piece, text) in spill_files(&text_file::composed(text)) {
        let is_space = piece == Piece::Comment || text == "\0" || text_file::trim(text).is_empty();
        // Not every dialect's parser knows Spark's escape.
        if let Some(inner) = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
            line += &format!("'{}'", inner.replace("\\'", "''"));
            continue;
        }
        line += match text {
            _ if is_space && (line.is_empty() || line.ends_with(' ')) => "",
            _ if is_space => " ",
            // A word processor has been at it.
            "‘" | "’" => "'",
            "“" | "”" => "\"",
            _ => text,
        };
    }
    line.trim_end_matches([' ', ';']).to_owned()
}

/// The start of a text, with no quoted value in it.
pub fn excerpt(text: &str) -> String {
    const LENGTH: usize = 160;
    let masked = spill_files(text).map(|(_, text)| if text.starts_with(['\'', '"']) { "'…'" } else { text });
    let mut chars = masked.flat_map(str::chars);
    let start: String = chars.by_ref().take(LENGTH).collect();
    if chars.next().is_some() { start + "…" } else { start }
}

pub fn read(text: &str, name: &str, workload: &mut Workload) -> Result<()> {
    let mut statement = String::new();
    let mut line = 1;
    let mut first_line = None;
    for (piece, text) in spill_files(text).chain([(Piece::Code, ";")]) {
        if text != ";" {
            statement += text;
            first_line = first_line.or((piece != Piece::Comment && !text_file::trim(text).is_empty()).then_some(line));
            line += text.matches('\n').count();
        } else if let (Some(line), statement) = (first_line.take(), std::mem::take(&mut statement)) {
            workload.add(|| format!("{name}:{line}"), Body::Sql(statement), 1)?;
        }
    }
    Ok(())
}
