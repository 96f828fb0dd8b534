//! What a simulated store holds.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Entry;
use xxhash_rust::xxh3::xxh3_64;

use super::ledger::Ledger;
use super::reader::Moment;

/// The kinds of store that the protocol must be safe on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// S3: staging is an open upload, and a delete checks the ETag.
    Conditional,
    /// MinIO: a delete takes whatever has the name.
    Unconditional,
    Versioned,
    /// A file system: files are staged, published and kept by renames.
    Moving,
}

pub const FLAVOURS: [Flavour; 4] = [Flavour::Conditional, Flavour::Unconditional, Flavour::Versioned, Flavour::Moving];

#[derive(Clone, Debug)]
pub struct Object {
    pub bytes: Bytes,
    pub identity: String,
    pub modified: Timestamp,
    /// Counts all writes, and so serves as a version id too.
    pub serial: u64,
    /// The process that staged it. None for a writer's file.
    pub author: Option<u32>,
}

pub struct Disk {
    pub flavour: Flavour,
    pub objects: BTreeMap<String, Object>,
    pub versions: BTreeMap<(String, String), Object>,
    /// By key and upload id.
    pub uploads: BTreeMap<(String, String), Object>,
    /// A key that no delete may take.
    pub refused: Option<String>,
    pub ledger: Ledger,
    pub moments: Vec<Moment>,
    /// The milliseconds at which a request is due. No two share one, so a seed replays exactly.
    pub turns: BTreeSet<u64>,
    pub trace: Vec<String>,
    started: tokio::time::Instant,
    writes: u64,
}

impl Disk {
    pub fn new(flavour: Flavour) -> Self {
        Self {
            flavour,
            objects: BTreeMap::new(),
            versions: BTreeMap::new(),
            uploads: BTreeMap::new(),
            refused: None,
            ledger: Ledger::default(),
            moments: Vec::new(),
            turns: BTreeSet::new(),
            trace: Vec::new(),
            started: tokio::time::Instant::now(),
            writes: 0,
        }
    }

    pub fn millis(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    pub fn now(&self) -> Timestamp {
        Timestamp::from_millisecond(1_768_000_000_000 + self.millis() as i64).unwrap()
    }

    pub fn note(&mut self, line: String) {
        self.trace.push(format!("{:>8} {line}", self.millis()));
    }

    pub fn new_object(&mut self, bytes: Bytes, author: Option<u32>) -> Object {
        self.writes += 1;
        // An ETag repeats with the content, and an inode and a time do not.
        let identity = match self.flavour {
            Flavour::Moving => format!("inode-{}", self.writes),
            _ => format!("{:x}{}", xxh3_64(&bytes), if author.is_some() { "-1" } else { "" }),
        };
        Object { bytes, identity, modified: self.now(), serial: self.writes, author }
    }

    pub fn place(&mut self, key: &str, object: Object) {
        if self.flavour == Flavour::Versioned {
            self.versions.insert((key.to_owned(), object.serial.to_string()), object.clone());
        }
        self.objects.insert(key.to_owned(), object);
    }

    pub fn put(&mut self, key: &str, bytes: Bytes) {
        let object = self.new_object(bytes, None);
        self.place(key, object);
    }

    pub fn check_free(&self, key: &str) -> Result<()> {
        if self.objects.contains_key(key) { Err(Error::new(Kind::Exists, format!("{key} exists"))) } else { Ok(()) }
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        self.check_free(to)?;
        let object = self.objects.remove(from).ok_or_else(|| missing(from))?;
        self.place(to, object);
        Ok(())
    }

    /// Whether the key holds the file with this identity. None if it holds nothing.
    pub fn holds(&self, key: &str, identity: &str) -> Option<bool> {
        self.objects.get(key).map(|object| object.identity == identity)
    }

    /// Named relative to the folder.
    pub fn tree(&self, folder: &str) -> Vec<Entry> {
        let entry = |(key, object): (&String, &Object)| {
            let Object { identity, modified, .. } = object.clone();
            let name = key.strip_prefix(folder)?.to_owned();
            let size = object.bytes.len() as u64;
            Some(Entry { name, size, modified, identity, tier: Default::default() })
        };
        self.objects.range(folder.to_owned()..).map_while(entry).collect()
    }
}

pub fn missing(key: &str) -> Error {
    Error::new(Kind::NotFound, format!("{key} is not there"))
}
