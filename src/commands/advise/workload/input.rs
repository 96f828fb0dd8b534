//! Opens one file of queries as text. The readers of all formats share these functions and their error.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use lakepress_core::error::{Error, Result};
use lakepress_core::text_file::{NotText, TextReader};

/// The reason why a file was not read to its end.
pub enum Fault {
    Unreadable(String),
    /// Reading failed part of the way. What came before is good, as in the log of a job that is still running.
    CutOff(io::Error),
    Fatal(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl From<io::Error> for Fault {
    fn from(cause: io::Error) -> Self {
        Self::CutOff(cause)
    }
}

pub fn is_not_text(cause: &io::Error) -> bool {
    cause.get_ref().is_some_and(|cause| cause.is::<NotText>())
}

/// A reader of a file's text as UTF-8. It returns the text that comes before an error first, and the error after it.
struct Utf8 {
    text: TextReader<Box<dyn Read>>,
    ready: Cursor<String>,
    fault: Option<io::Error>,
}

impl Read for Utf8 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty() {
            if let Some(cause) = self.fault.take() {
                return Err(cause);
            }
            if self.text.is_at_end {
                break;
            }
            self.ready = Cursor::default();
            self.fault = self.text.read_more(self.ready.get_mut(), 64 << 10).err();
        }
        self.ready.read(buffer)
    }
}

/// Opens a file as UTF-8 text, and decompresses it if it is in gzip or zstd.
pub fn open(path: &Path, encoding: Option<&str>) -> Result<impl Read, Fault> {
    let unreadable = |cause: io::Error| Fault::Unreadable(format!("it cannot be read: {cause}"));
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let bytes: Box<dyn Read> = match file.fill_buf().map_err(unreadable)? {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(file)?),
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        _ => Box::new(file),
    };
    Ok(Utf8 { text: TextReader::new(bytes, encoding), ready: Cursor::default(), fault: None })
}

/// Converts a part of what [`open`] gives to a string. The bytes are UTF-8, unless a limit has cut their last
/// character.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Reads to the end, and fails if there are more than `most` bytes.
pub fn whole(reader: impl Read, most: u64) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    reader.take(most + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        let most = lakepress_core::text::bytes(most);
        return Err(Fault::Unreadable(format!(
            "it is over {most}; raise --memory, split it, or save it as CSV or JSON lines"
        )));
    }
    Ok(bytes)
}
