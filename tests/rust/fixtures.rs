//! Runs a rewrite on files in memory.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{TAG_VERSION, Tag};
use lakepress_core::layout::{Layout, Verify};
use lakepress_core::order::SortKey;
use lakepress_core::schema::MergeSchema;
use lakepress_core::spill::{self, Extent, Source};
use lakepress_rewrite::format::page;
use lakepress_rewrite::{Failure, FooterParser, Input, Job, Reading, RewriteOptions, Rewritten, Sink};
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use roaring::RoaringTreemap;
use tokio_util::sync::CancellationToken;

use crate::config::Settings;

static POOL: LazyLock<ThreadPool> = LazyLock::new(|| ThreadPoolBuilder::new().num_threads(3).build().unwrap());

/// The seeds of a property test: `LAKEPRESS_SEEDS=100..200` runs others.
pub fn seeds(default: u64) -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("LAKEPRESS_SEEDS") else { return 0..default };
    let (start, end) = range.split_once("..").expect("LAKEPRESS_SEEDS is START..END");
    start.parse().unwrap()..end.parse().unwrap()
}

pub fn ascending(leaf: usize) -> SortKey {
    SortKey::ascending(leaf)
}

pub fn tag(order: &[SortKey]) -> Tag {
    Tag {
        format_version: TAG_VERSION,
        run: "20260114T020000Z-3f9a".into(),
        swap: 0,
        generation: 1,
        order: order.to_vec(),
        layout: Settings::default().layout.fingerprint(),
        ..Tag::default()
    }
}

type Tamper = Box<dyn Fn(&mut Vec<u8>) + Sync>;

pub struct Rewrite {
    pub order: Vec<SortKey>,
    pub layout: Layout,
    pub memory: u64,
    pub verify: Verify,
    /// For each of the first files, the places of the rows that are deleted.
    pub deleted: Vec<RoaringTreemap>,
    /// Changes an output's bytes after it is written and before it is proven. Keeps their length.
    pub tamper: Option<Tamper>,
}

impl Default for Rewrite {
    fn default() -> Self {
        Self {
            order: Vec::new(),
            layout: Settings::default().layout,
            memory: 1 << 30,
            verify: Verify::Full,
            deleted: Vec::new(),
            tamper: None,
        }
    }
}

struct Collect<'a> {
    rewrite: &'a Rewrite,
    files: Mutex<Vec<(usize, Extent)>>,
    outputs: Mutex<Vec<Bytes>>,
}

impl Sink for Collect<'_> {
    fn create(&self, index: usize) -> Result<Extent> {
        let file = spill::nameless_file(&std::env::temp_dir())?;
        self.files.lock().push((index, file.clone()));
        Ok(file)
    }

    fn written(&self, index: usize, file: Arc<dyn Source>) -> Result<()> {
        let mut bytes = file.read_range(0, file.size() as usize)?;
        let mut files = self.files.lock();
        let position = files.iter().position(|file| file.0 == index).unwrap();
        let (_, extent) = files.swap_remove(position);
        if let Some(tamper) = &self.rewrite.tamper {
            tamper(&mut bytes);
            assert_eq!(bytes.len() as u64, file.size());
            extent.write_at(0, &bytes)?;
        }
        self.outputs.lock().push(bytes.into());
        Ok(())
    }
}

/// The shape that `--merge-schema` gives some files.
pub fn united(files: &[Bytes]) -> Result<MergeSchema> {
    let shape = |file: &Bytes| {
        FooterParser::default().metadata_of(file, file.len() as u64).map(|metadata| metadata.merge_schema())
    };
    let unite =
        |united, file| lakepress_rewrite::schema_merge::unite(&united, &shape(file)?).map_err(Error::unsupported);
    files[1..].iter().try_fold(shape(&files[0])?, unite)
}

impl Rewrite {
    pub fn run(&self, files: &[Bytes]) -> Result<Vec<Bytes>, Failure> {
        self.run_in_full(files).map(|(outputs, _)| outputs)
    }

    pub fn run_in_full(&self, files: &[Bytes]) -> Result<(Vec<Bytes>, Rewritten), Failure> {
        let parser = FooterParser::default();
        let shape = united(files)?;
        let how = Reading { schema: &shape.schema, page_limit: page::limit(self.memory), is_sample: false };
        let open = |(index, file): (usize, &Bytes)| {
            let blame = |error| Failure::Inputs(vec![(index, error)]);
            let footer = parser.footer_of(file).map_err(blame)?;
            // Half of the inputs are read from a file, a window at a time.
            let source = if index % 2 == 0 {
                Arc::new(file.clone())
            } else {
                spill::SpillBuffer::new(0, &std::env::temp_dir()).put(file)?
            };
            let deleted = self.deleted.get(index).cloned().map(Arc::new);
            Ok(Input { deleted, ..Input::open(source, footer, how).map_err(blame)? })
        };
        let inputs = files.iter().enumerate().map(open).collect::<Result<Vec<_>, Failure>>()?;
        let sink = Collect { rewrite: self, files: Mutex::default(), outputs: Mutex::default() };
        let task = RewriteOptions {
            pool: &POOL,
            schema: &shape.schema,
            key_value_metadata: &shape.key_value_metadata,
            page_limit: how.page_limit,
            order: &self.order,
            layout: &self.layout,
            memory: self.memory,
            bloom_defaults: &[],
            may_copy: true,
            stop: &CancellationToken::new(),
            advance: &|_| {},
        };
        let predicted_bytes = files.iter().map(|file| file.len() as u64).sum();
        let granted = lakepress_rewrite::memory_wanted(&task, &inputs, predicted_bytes);
        let tag = &tag(&self.order);
        let spill_buffer = spill::SpillBuffer::new(0, &std::env::temp_dir());
        let rewritten = Job {
            options: task,
            granted,
            inputs: &inputs,
            predicted_bytes,
            max_files: 1000,
            tag,
            verify: self.verify,
            spill_buffer,
            sink: &sink,
        }
        .run()?;
        Ok((sink.outputs.into_inner(), rewritten))
    }
}
