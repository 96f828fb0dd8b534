//! Finds the files under `--queries`, opens each, and tells by its content what it is.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use lakepress_core::error::{Error, Result};
use lakepress_core::text_file::{NotText, OR_NAME_THE_ENCODING, TextReader};

use super::{Workload, history, json, script};

/// What a file is known by.
const HEAD_BYTES: u64 = 1 << 20;
const MAX_DEPTH: usize = 16;

/// Why a file was not read to its end.
pub enum Fault {
    Unreadable(String),
    /// What came before is good, as in the log of a job that is still running.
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

pub fn read(path: &Path, encoding: Option<&str>, workload: &mut Workload) -> Result<()> {
    let mut files = Vec::new();
    find(path, 0, &mut files).map_err(|cause| {
        Error::usage(format!("cannot read the queries in {}: {cause}; name a local file or folder", path.display()))
    })?;
    for file in files {
        let name = file.display().to_string();
        match read_file(&file, &name, encoding, workload) {
            Ok(()) => {}
            Err(Fault::Fatal(error)) => return Err(error),
            Err(Fault::CutOff(cause)) if is_not_text(&cause) => {
                return Err(Error::usage(format!("{name}, {cause}{OR_NAME_THE_ENCODING}")));
            }
            Err(Fault::Unreadable(cause)) if file == path => return Err(Error::usage(format!("{name}: {cause}"))),
            Err(Fault::Unreadable(cause)) => workload.notices.push(format!("{name} was left out: {cause}")),
            Err(Fault::CutOff(cause)) => workload.notices.push(format!("{name} was read only in part: {cause}")),
        }
    }
    Ok(())
}

fn is_not_text(cause: &io::Error) -> bool {
    cause.get_ref().is_some_and(|cause| cause.is::<NotText>())
}

fn find(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
    entries.retain(|entry| depth < MAX_DEPTH && !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(fs::DirEntry::path);
    // A pipe would wait for ever, and a link may lead nowhere.
    let paths = entries.iter().map(fs::DirEntry::path).filter(|path| path.is_dir() || path.is_file());
    paths.into_iter().try_for_each(|path| find(&path, depth + 1, files))
}

/// A file's text, as UTF-8. What comes before a fault is read before that is.
struct Utf8 {
    text: TextReader<Box<dyn Read>>,
    ready: Cursor<String>,
    fault: Option<io::Error>,
}

impl Read for Utf8 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty() {
            self.fault.take().map_or(Ok(()), Err)?;
            if self.text.is_at_end {
                break;
            }
            self.ready = Cursor::default();
            self.fault = self.text.read_more(self.ready.get_mut(), 64 << 10).err();
        }
        self.ready.read(buffer)
    }
}

fn open(path: &Path, encoding: Option<&str>) -> Result<impl Read, Fault> {
    let unreadable = |cause: io::Error| Fault::Unreadable(format!("it cannot be read: {cause}"));
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let bytes: Box<dyn Read> = match file.fill_buf().map_err(unreadable)? {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(file)?),
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        _ => Box::new(file),
    };
    Ok(Utf8 { text: TextReader::new(bytes, encoding), ready: Cursor::default(), fault: None })
}

/// The bytes are a part of what [`open`] gives, and so are UTF-8 unless a limit has cut their last letter.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn read_file(path: &Path, name: &str, encoding: Option<&str>, workload: &mut Workload) -> Result<(), Fault> {
    let mut rest = open(path, encoding)?;
    let mut head = Vec::new();
    let mut cut_off = rest.by_ref().take(HEAD_BYTES).read_to_end(&mut head).err();
    let not_text = cut_off.take_if(|cause| is_not_text(cause));
    let extension =
        name.to_lowercase().trim_end_matches(".gz").trim_end_matches(".zst").rsplit('.').next().map(str::to_owned);
    let is_named = |names: &[&str]| extension.as_deref().is_some_and(|extension| names.contains(&extension));
    let has_text_name = is_named(&["sql", "csv", "tsv", "txt", "json", "jsonl", "ndjson"]);
    // Exports of fixed width leave a NUL here and there.
    let is_binary = head.iter().filter(|byte| **byte < b'\t').count() > 1 + head.len() / 100;
    if is_binary || (not_text.is_some() && head.len() < 16 && !has_text_name) {
        return Err(Fault::Unreadable(
            "it is not text; save it as UTF-8, name its --encoding, or have Spark write its log with spark.eventLog.compression.codec=zstd"
                .into(),
        ));
    }
    not_text.map_or(Ok(()), Err)?;
    let is_json = matches!(head.trim_ascii_start(), [b'{', b'"' | b'\n' | b'\r' | b' ' | b'}', ..] | [b'[', ..]);
    let table = (!is_named(&["sql"])).then(|| history::Form::of(&head, is_named(&["csv", "tsv"]))).flatten();
    let all = BufReader::new(head.chain(rest.take(if cut_off.is_some() { 0 } else { u64::MAX })));
    match table {
        _ if is_named(&["json", "jsonl", "ndjson"]) || (is_json && !is_named(&["csv", "tsv"])) => {
            json::read(all, name, workload)?
        }
        Some(form) => form.read(all, name, workload)?,
        None if is_named(&["csv", "tsv"]) && !head.trim_ascii().is_empty() => {
            return Err(Fault::Unreadable("no column holds SQL; name the one that does \"query\"".into()));
        }
        None => script::read(&text(&whole(all, workload.max_whole())?), name, workload)?,
    }
    cut_off.map_or(Ok(()), |cause| Err(cause.into()))
}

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
