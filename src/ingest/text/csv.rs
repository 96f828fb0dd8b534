//! Splits CSV into records and fields. Lines with quotes go through `csv-core`, which forgives
//! anything, so each field's bytes are checked against what it gave: a stray quote must not swallow rows.

use csv_core::{ReadFieldResult, ReaderBuilder};
use memchr::{memchr, memchr_iter, memchr2, memchr3, memrchr2};

use super::cell::Origin;
use crate::config::convert::Quotes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syntax {
    pub delimiter: u8,
    pub quotes: Quotes,
    /// Whether a space follows each delimiter.
    pub is_spaced: bool,
}

/// A field's place in the text, or among the unquoted bytes.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: u32,
    end: u32,
    is_unquoted: bool,
    pub is_quoted: bool,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// Before its line break, and after it.
    pub end: usize,
    pub next: usize,
    /// If its quotes are not sound, the record is its first line alone, and has no fields.
    pub is_sound: bool,
}

pub struct Splitter {
    syntax: Syntax,
    /// It is dear to build, and most files need none.
    reader: Option<Box<csv_core::Reader>>,
    /// The fields of the records that were read since the last [`Self::clear`].
    pub spans: Vec<Span>,
    unquoted: String,
    field: Vec<u8>,
}

/// The record that ends at the line break at `end`, or with the text.
fn ended(text: &[u8], end: usize, is_sound: bool) -> Record {
    let length = if text[end..].starts_with(b"\r\n") { 2 } else { usize::from(end < text.len()) };
    Record { end, next: end + length, is_sound }
}

impl Splitter {
    pub fn new(syntax: Syntax) -> Self {
        Self { syntax, reader: None, spans: Vec::new(), unquoted: String::new(), field: Vec::new() }
    }

    pub fn clear(&mut self) {
        self.spans.clear();
        self.unquoted.clear();
    }

    /// Adds empty fields until there are this many.
    #[inline]
    pub fn pad(&mut self, count: usize) {
        let empty = Span { start: 0, end: 0, is_unquoted: false, is_quoted: false, origin: Origin::Bare };
        self.spans.resize(count.max(self.spans.len()), empty);
    }

    #[inline]
    pub fn field<'a>(&'a self, text: &'a str, span: Span) -> &'a str {
        &(if span.is_unquoted { &self.unquoted } else { text })[span.start as usize..span.end as usize]
    }

    /// The fields from the one at `first` on.
    pub fn fields<'a>(&'a self, text: &'a str, first: usize) -> impl Iterator<Item = &'a str> + Clone {
        self.spans[first..].iter().map(move |span| self.field(text, *span))
    }

    #[inline]
    fn push_bare(&mut self, text: &[u8], start: usize, end: usize, is_first: bool) {
        let start = start + usize::from(self.syntax.is_spaced && !is_first && text[start..end].starts_with(b" "));
        self.spans.push(Span {
            start: start as u32,
            end: end as u32,
            is_unquoted: false,
            is_quoted: false,
            origin: Origin::Bare,
        });
    }

    /// Reads the record that starts at `at`. None if it may go on after the text, which it cannot if that `is_whole`.
    #[inline]
    pub fn record(&mut self, text: &str, at: usize, is_whole: bool) -> Option<Record> {
        let (bytes, rest) = (text.as_bytes(), &text.as_bytes()[at..]);
        let stop = if self.syntax.quotes == Quotes::None {
            memchr2(b'\n', b'\r', rest)
        } else {
            memchr3(b'\n', b'\r', b'"', rest)
        };
        let end = match stop {
            Some(stop) if rest[stop] == b'"' => return self.with_quotes(text, at, is_whole),
            Some(stop) => at + stop,
            None => is_whole.then_some(text.len())?,
        };
        let mut start = at;
        for stop in memchr_iter(self.syntax.delimiter, &bytes[at..end]) {
            self.push_bare(bytes, start, at + stop, start == at);
            start = at + stop + 1;
        }
        self.push_bare(bytes, start, end, start == at);
        Some(ended(bytes, end, true))
    }

    fn with_quotes(&mut self, text: &str, at: usize, is_whole: bool) -> Option<Record> {
        let (bytes, first, delimiter) = (text.as_bytes(), self.spans.len(), self.syntax.delimiter);
        let mut start = at;
        loop {
            let opening = start + usize::from(self.syntax.is_spaced && bytes[start..].starts_with(b" \""));
            let end = if bytes[opening..].starts_with(b"\"") {
                self.quoted(text, opening, is_whole)
            } else {
                let end = memchr3(delimiter, b'\n', b'\r', &bytes[start..]).map_or(bytes.len(), |stop| start + stop);
                self.push_bare(bytes, start, end, start == at);
                Some(Ok(end)).filter(|_| is_whole || end < bytes.len())
            };
            match end {
                Some(Ok(end)) if bytes.get(end) == Some(&delimiter) => start = end + 1,
                Some(Ok(end)) => {
                    // Where everything is quoted, quotes tell nothing.
                    if self.spans[first..].iter().all(|span| span.origin == Origin::Quoted) {
                        self.spans[first..].iter_mut().for_each(|span| span.origin = Origin::Bare);
                    }
                    return Some(ended(bytes, end, true));
                }
                end => {
                    self.spans.truncate(first);
                    let line_end =
                        memchr2(b'\n', b'\r', &bytes[at..]).map(|stop| at + stop).or(is_whole.then_some(bytes.len()));
                    return end.and(line_end).map(|end| ended(bytes, end, false));
                }
            }
        }
    }

    /// Reads the field whose quote opens at `start`, and returns where it ends.
    fn quoted(&mut self, text: &str, start: usize, is_whole: bool) -> Option<Result<usize, ()>> {
        let (bytes, Syntax { delimiter, quotes, .. }) = (text.as_bytes(), self.syntax);
        let escape = (quotes == Quotes::Backslash).then_some(b'\\');
        // Most have nothing to unescape.
        if let Some(close) = memchr2(b'"', escape.unwrap_or(b'"'), &bytes[start + 1..]).map(|stop| start + 1 + stop)
            && bytes[close] == b'"'
            && let Some(next) = bytes.get(close + 1).filter(|next| **next != b'"')
        {
            if ![delimiter, b'\n', b'\r'].contains(next) {
                return Some(Err(()));
            }
            self.spans.push(Span {
                start: start as u32 + 1,
                end: close as u32,
                is_unquoted: false,
                is_quoted: true,
                origin: Origin::Quoted,
            });
            return Some(Ok(close + 1));
        }
        let reader = self
            .reader
            .get_or_insert_with(|| Box::new(ReaderBuilder::new().delimiter(delimiter).escape(escape).build()));
        reader.reset();
        let (mut end, mut length) = (start, 0);
        loop {
            self.field.resize(self.field.len().max(2 * length + 256), 0);
            let (result, read, written) = reader.read_field(&bytes[end..], &mut self.field[length..]);
            (end, length) = (end + read, length + written);
            match result {
                ReadFieldResult::Field { .. } if read > 0 => break end -= 1,
                _ if end < bytes.len() => {}
                _ if is_whole => break,
                _ => return None,
            }
        }
        let value = str::from_utf8(&self.field[..length]).ok().filter(|_| is_closed(&bytes[start + 1..end], escape));
        Some(value.ok_or(()).map(|value| {
            let place = self.unquoted.len() as u32;
            self.unquoted.push_str(value);
            self.spans.push(Span {
                start: place,
                end: self.unquoted.len() as u32,
                is_unquoted: true,
                is_quoted: true,
                origin: Origin::Quoted,
            });
            end
        }))
    }

    /// Where the last record ends that is surely whole.
    pub fn last_boundary(&mut self, text: &str) -> usize {
        let (bytes, mut at) = (text.as_bytes(), 0);
        let line_start = |from: usize, before: usize| {
            memrchr2(b'\n', b'\r', &bytes[from..before]).map_or(from, |stop| from + stop + 1)
        };
        while let Some(quote) = memchr(b'"', &bytes[at..]).filter(|_| self.syntax.quotes != Quotes::None) {
            at = line_start(at, at + quote);
            self.clear();
            let Some(record) = self.record(text, at, false) else { return at };
            at = record.next;
        }
        line_start(at, bytes.len())
    }
}

/// Whether what follows an opening quote ends in the closing one, and has no other that is not escaped.
fn is_closed(mut rest: &[u8], escape: Option<u8>) -> bool {
    while let Some(at) = memchr2(b'"', escape.unwrap_or(b'"'), rest) {
        rest = match &rest[at..] {
            [b'"'] => return true,
            [b'"', b'"', rest @ ..] | [b'\\', _, rest @ ..] => rest,
            _ => return false,
        };
    }
    false
}
