//! Finds the files under `--queries`, and reads each in the format that its name and content show.

use std::fs;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use lakepress_core::error::{Error, Result};
use lakepress_core::text_file::OR_NAME_THE_ENCODING;

use super::input::{Fault, is_not_text, open, text, whole};
use super::{Workload, history, json, script};

/// A file's format is detected from this many bytes at its start.
const HEAD_BYTES: u64 = 1 << 20;
const MAX_DEPTH: usize = 16;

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
    if let Some(cause) = not_text {
        return Err(cause.into());
    }
    let is_json = matches!(head.trim_ascii_start(), [b'{', b'"' | b'\n' | b'\r' | b' ' | b'}', ..] | [b'[', ..]);
    let table = if is_named(&["sql"]) { None } else { history::CsvLayout::detect(&head, is_named(&["csv", "tsv"])) };
    let all = BufReader::new(head.chain(rest.take(if cut_off.is_some() { 0 } else { u64::MAX })));
    match table {
        _ if is_named(&["json", "jsonl", "ndjson"]) || (is_json && !is_named(&["csv", "tsv"])) => {
            json::read(all, name, workload)?
        }
        Some(layout) => layout.read(all, name, workload)?,
        None if is_named(&["csv", "tsv"]) && !head.trim_ascii().is_empty() => {
            return Err(Fault::Unreadable("no column holds SQL; name the one that does \"query\"".into()));
        }
        None => script::read(&text(&whole(all, workload.max_whole())?), name, workload)?,
    }
    cut_off.map_or(Ok(()), |cause| Err(cause.into()))
}
