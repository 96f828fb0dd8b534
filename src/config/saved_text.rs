//! Text files as editors save them.

use std::borrow::Cow;

/// With each accent joined to its letter. Some editors and file systems store the two apart.
pub fn composed(text: &str) -> Cow<'_, str> {
    icu_normalizer::ComposingNormalizerBorrowed::new_nfc().normalize(text)
}

/// UTF-8, or UTF-16 with its mark; with no mark left, `\n` for every line's end, and accents composed.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let text = String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok().filter(|_| odd.is_empty());
        text.ok_or_else(|| "line 1: it is marked as UTF-16 and is not; save it as UTF-8".to_owned())
    };
    let not_utf8 = |at: usize| {
        let line = 1 + bytes[..at].iter().filter(|byte| **byte == b'\n').count();
        format!("line {line}: it is not UTF-8, so its accents cannot be read for sure; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|cause| not_utf8(cause.valid_up_to()))?.to_owned(),
    };
    if text.contains('\0') {
        return Err("line 1: it has NUL bytes, as UTF-16 or a binary file has; save it as UTF-8".into());
    }
    Ok(composed(text.trim_start_matches('\u{feff}')).replace("\r\n", "\n").replace('\r', "\n"))
}

/// Also the spaces that come with text copied from a page, and cannot be seen.
fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

/// Makes every kind of space a plain one, outside quotes.
pub fn with_plain_spaces(text: &str) -> String {
    let (mut quote, mut is_escaped) = (None, false);
    let plain = |c: char| {
        match (quote, c) {
            (_, '\n') => quote = None,
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if c == open && !is_escaped => quote = None,
            (None, _) if is_space(c) => return ' ',
            _ => {}
        }
        is_escaped = quote == Some('"') && c == '\\' && !is_escaped;
        c
    };
    text.chars().map(plain).collect()
}
