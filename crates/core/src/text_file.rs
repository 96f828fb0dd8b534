//! Decodes text files as editors save them.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

/// Returns the text with each accent joined to its letter. Some editors and file systems store the two apart.
pub fn composed(text: &str) -> Cow<'_, str> {
    icu_normalizer::ComposingNormalizerBorrowed::new_nfc().normalize(text)
}

/// Counts `\n`, `\r\n` and a lone `\r` as one each.
#[inline]
pub fn line_breaks(text: &[u8]) -> u64 {
    let lone_returns = memchr::memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n'));
    (memchr::memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

/// The error for bytes that are not text in the encoding that they were read in.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: it is not {encoding}; save it as UTF-8")]
pub struct NotText {
    line: u64,
    encoding: &'static str,
}

/// The advice that follows [`NotText`], for the files to which `--encoding` applies.
pub const OR_NAME_THE_ENCODING: &str = ", or name its encoding, as in --encoding windows-1252";

/// A reader that decodes bytes as their byte-order mark says, else in the given encoding, else as UTF-8. All text is
/// decoded here.
pub struct TextReader<R> {
    pub bytes: R,
    decoder: Decoder,
    buffer: Vec<u8>,
    /// The line that the next text starts in.
    pub line: u64,
    pub is_at_end: bool,
}

impl<R: Read> TextReader<R> {
    pub fn new(bytes: R, encoding: Option<&str>) -> Self {
        let encoding = encoding.and_then(|label| Encoding::for_label(label.as_bytes())).unwrap_or(UTF_8);
        Self { bytes, decoder: encoding.new_decoder(), buffer: Vec::new(), line: 1, is_at_end: false }
    }

    /// Adds the text of the next `wanted` bytes to `out`. The error may hold a [`NotText`].
    pub fn read_more(&mut self, out: &mut String, wanted: usize) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.reserve(wanted);
        // What came before a fault is good, as in a compressed log that is cut off.
        let read = self.bytes.by_ref().take(wanted as u64).read_to_end(&mut self.buffer);
        self.is_at_end = read.as_ref().is_ok_and(|length| *length < wanted);
        let start = out.len();
        out.reserve(self.decoder.max_utf8_buffer_length_without_replacement(self.buffer.len()).unwrap_or_default());
        let (result, _) = self.decoder.decode_to_string_without_replacement(&self.buffer, out, self.is_at_end);
        let is_text = result == DecoderResult::InputEmpty;
        if !(is_text && self.is_at_end) {
            self.line += line_breaks(&out.as_bytes()[start..]);
        }
        if !is_text {
            return Err(io::Error::other(NotText { line: self.line, encoding: self.decoder.encoding().name() }));
        }
        read.map(drop)
    }
}

/// Returns the text of a whole file. An error starts with its line.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    TextReader::new(bytes, None).read_more(&mut text, bytes.len() + 1).map_err(|cause| cause.to_string())?;
    if text.contains('\0') {
        return Err("line 1: it has NUL bytes, as UTF-16 or a binary file has; save it as UTF-8".into());
    }
    Ok(text)
}

/// Returns the text of a file that someone has typed: with `\n` at every line's end, accents composed and spaces plain.
pub fn decode_typed(bytes: &[u8]) -> Result<String, String> {
    Ok(with_plain_spaces(&composed(&decode(bytes)?).replace("\r\n", "\n").replace('\r', "\n")))
}

/// Returns true for white space, including the invisible kinds that come with text copied from a page.
#[inline]
fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')
}

#[inline]
pub fn trim(text: &str) -> &str {
    let is_tight = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    if is_tight(text.as_bytes().first()) && is_tight(text.as_bytes().last()) {
        text
    } else {
        text.trim_matches(is_space)
    }
}

/// Makes every kind of space a plain one, outside quotes.
fn with_plain_spaces(text: &str) -> String {
    let mut quote = None;
    let mut is_escaped = false;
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
