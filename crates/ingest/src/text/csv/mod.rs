//! Splits CSV into records and fields. CSV libraries accept any quote, and a stray one would then swallow rows.

pub(crate) mod dialect;
mod header;
pub mod quoting;
pub mod shared_quoting;

use memchr::{memchr, memchr_iter, memchr2, memchr3, memrchr2};

use super::cell::Origin;
use crate::settings::Quotes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syntax {
    pub delimiter: u8,
    pub quotes: Quotes,
    /// True if a space follows each delimiter.
    pub is_spaced: bool,
}

impl Syntax {
    /// Returns the byte that starts a quote or an escape. A line without it is one record, whose fields need no
    /// unescaping.
    fn special(self) -> Option<u8> {
        match self.quotes {
            Quotes::Double | Quotes::Backslash => Some(b'"'),
            Quotes::Escaped => Some(b'\\'),
            Quotes::None => None,
        }
    }

    pub fn has_quotes(self) -> bool {
        self.special() == Some(b'"')
    }

    /// Returns true for commas and semicolons, which go with quotes. Other delimiters are chosen so that no quotes are
    /// needed.
    pub fn is_standard(self) -> bool {
        matches!(self.delimiter, b',' | b';')
    }

    /// Returns the character that a backslash and this byte stand for.
    fn unescape(self, byte: u8) -> Option<char> {
        match byte {
            b'\\' | b'"' | b'\'' | b'\n' | b'\r' => Some(byte.into()),
            _ if byte == self.delimiter => Some(byte.into()),
            _ if self.has_quotes() || self.is_standard() => None,
            _ => memchr(byte, b"ntrbfv0").map(|index| b"\n\t\r\x08\x0c\x0b\0"[index].into()),
        }
    }
}

/// A field's range in the text, or among the unescaped fields.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    start: u32,
    end: u32,
    is_unescaped: bool,
    pub is_quoted: bool,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub start: usize,
    /// The offset before the record's line break.
    pub end: usize,
    /// The offset after the record's line break.
    pub next: usize,
    /// False if the record's quotes are malformed. It is then its first line alone, and has no fields.
    pub is_sound: bool,
}

pub struct Splitter {
    pub syntax: Syntax,
    /// The fields of the records that were read since the last [`Self::clear`].
    pub spans: Vec<Span>,
    unescaped: String,
    /// The number of doubled quotes that were met.
    pub doubled_quotes: usize,
    /// The number of backslashes that should escape something and do not.
    pub stray_backslashes: usize,
}

/// Returns the record that ends at the line break at `end`, or with the text.
fn ended(text: &[u8], start: usize, end: usize, is_sound: bool) -> Record {
    let length = if text[end..].starts_with(b"\r\n") { 2 } else { (text.len() - end).min(1) };
    Record { start, end, next: end + length, is_sound }
}

impl Splitter {
    pub fn new(syntax: Syntax) -> Self {
        Self { syntax, spans: Vec::new(), unescaped: String::new(), doubled_quotes: 0, stray_backslashes: 0 }
    }

    pub fn clear(&mut self) {
        self.spans.clear();
        self.unescaped.clear();
    }

    /// Adds empty fields until there are `count`.
    #[inline]
    pub fn pad(&mut self, count: usize) {
        self.spans.resize(count.max(self.spans.len()), Span::default());
    }

    #[inline]
    pub fn field<'a>(&'a self, text: &'a str, span: Span) -> &'a str {
        &(if span.is_unescaped { &self.unescaped } else { text })[span.start as usize..span.end as usize]
    }

    /// Returns the fields from the one at `first` on.
    pub fn fields<'a>(&'a self, text: &'a str, first: usize) -> impl Iterator<Item = &'a str> + Clone {
        self.spans[first..].iter().map(move |span| self.field(text, *span))
    }

    /// Returns the start of the field that follows the delimiter at `at`. It runs for every field, so it adds the
    /// space's length without a branch.
    #[inline]
    fn after_delimiter(&self, text: &[u8], at: usize) -> usize {
        if self.syntax.is_spaced && text.get(at + 1) == Some(&b' ') { at + 2 } else { at + 1 }
    }

    /// Reads the record at `at` in place of all earlier ones, and moves `at` past it.
    pub fn next(&mut self, text: &str, at: &mut usize, is_whole: bool) -> Option<Record> {
        self.clear();
        let record = self.record(text, *at, is_whole)?;
        *at = record.next;
        Some(record)
    }

    /// Reads the record that starts at `at`. Returns `None` if there is none, or if it may go on after a text that is
    /// not whole.
    #[inline]
    pub fn record(&mut self, text: &str, at: usize, is_whole: bool) -> Option<Record> {
        let bytes = text.as_bytes();
        let end = match memchr3(b'\n', b'\r', self.syntax.special().unwrap_or(b'\n'), &bytes[at..]) {
            Some(stop) if matches!(bytes[at + stop], b'\n' | b'\r') => at + stop,
            Some(_) => return self.field_by_field(text, at, is_whole),
            None if is_whole && at < text.len() => text.len(),
            None => return None,
        };
        let mut start = at;
        for stop in memchr_iter(self.syntax.delimiter, &bytes[at..end]) {
            self.spans.push(Span { start: start as u32, end: (at + stop) as u32, ..Span::default() });
            start = self.after_delimiter(bytes, at + stop);
        }
        self.spans.push(Span { start: start as u32, end: end as u32, ..Span::default() });
        Some(ended(bytes, at, end, true))
    }

    fn field_by_field(&mut self, text: &str, at: usize, is_whole: bool) -> Option<Record> {
        let bytes = text.as_bytes();
        let first = self.spans.len();
        let mut start = at;
        let end = loop {
            match self.push_field(text, start) {
                Some(end) if bytes.get(end) == Some(&self.syntax.delimiter) => start = self.after_delimiter(bytes, end),
                end => break end,
            }
        };
        let may_go_on = !is_whole && end.is_none_or(|end| end == bytes.len());
        let Some(end) = end.filter(|end| !may_go_on && matches!(bytes.get(*end), None | Some(b'\n' | b'\r'))) else {
            self.spans.truncate(first);
            let line_end =
                memchr2(b'\n', b'\r', &bytes[at..]).map(|stop| at + stop).or(is_whole.then_some(bytes.len()));
            return if may_go_on { None } else { line_end.map(|end| ended(bytes, at, end, false)) };
        };
        // Where everything is quoted, quotes tell nothing.
        if self.spans[first..].iter().all(|span| span.is_quoted) {
            self.spans[first..]
                .iter_mut()
                .filter(|span| !span.is_unescaped)
                .for_each(|span| span.origin = Origin::Bare);
        }
        Some(ended(bytes, at, end, true))
    }

    /// Reads the field at `start`, and returns where it ends. Returns `None` if it opens a quote that nothing closes.
    fn push_field(&mut self, text: &str, start: usize) -> Option<usize> {
        let Syntax { delimiter, quotes, .. } = self.syntax;
        let bytes = text.as_bytes();
        let is_quoted = self.syntax.has_quotes() && bytes.get(start) == Some(&b'"');
        let has_escapes = quotes == if is_quoted { Quotes::Backslash } else { Quotes::Escaped };
        let quote_length = if is_quoted { 1 } else { 0 };
        let first = start + quote_length;
        let unescaped_start = self.unescaped.len();
        let mut copied = first;
        let mut at = first;
        loop {
            let rest = &bytes[at..];
            at += match (is_quoted, has_escapes) {
                (true, true) => memchr2(b'"', b'\\', rest)?,
                (true, false) => memchr(b'"', rest)?,
                (false, true) => {
                    rest.iter().take_while(|byte| ![delimiter, b'\n', b'\r', b'\\'].contains(byte)).count()
                }
                (false, false) => memchr3(delimiter, b'\n', b'\r', rest).unwrap_or(rest.len()),
            };
            let meant = match bytes[at..] {
                [b'"', b'"', ..] => {
                    self.doubled_quotes += 1;
                    Some('"')
                }
                [b'\\', ..] if has_escapes => bytes.get(at + 1).and_then(|byte| self.syntax.unescape(*byte)),
                _ => break,
            };
            if let Some(meant) = meant {
                self.unescaped.push_str(&text[copied..at]);
                self.unescaped.push(meant);
                at += 2;
                copied = at;
            } else {
                if at > first || bytes.get(at + 1) != Some(&b'N') {
                    self.stray_backslashes += 1;
                }
                at += 1;
            }
        }
        let is_unescaped = copied > first;
        if is_unescaped {
            self.unescaped.push_str(&text[copied..at]);
        }
        let (start, end) = if is_unescaped { (unescaped_start, self.unescaped.len()) } else { (first, at) };
        let origin = if is_quoted || is_unescaped { Origin::Quoted } else { Origin::Bare };
        self.spans.push(Span { start: start as u32, end: end as u32, is_unescaped, is_quoted, origin });
        Some(at + quote_length)
    }

    /// Returns the end of the last record that is surely whole.
    pub fn last_boundary(&mut self, text: &str) -> usize {
        let bytes = text.as_bytes();
        let mut at = 0;
        let line_start = |from: usize, before: usize| {
            memrchr2(b'\n', b'\r', &bytes[from..before]).map_or(from, |stop| from + stop + 1)
        };
        while let Some(special) = self.syntax.special().and_then(|special| memchr(special, &bytes[at..])) {
            at = line_start(at, at + special);
            if self.next(text, &mut at, false).is_none() {
                return at;
            }
        }
        line_start(at, bytes.len())
    }
}
