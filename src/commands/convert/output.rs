//! Describes the new files: their schema, their order, and the size that a partition buffer will have as Parquet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::column_name::ColumnName;
use lakepress_core::error::Result;
use lakepress_core::layout::Layout;
use lakepress_core::order::{SortColumn, SortKey};
use lakepress_core::schema::MergeSchema;
use lakepress_core::spill::Source;
use lakepress_ingest::settings::Scheme;
use lakepress_ingest::{InferredSchema, Names, PartitionBuffer, Partitioned, Router, empty_spill_file};
use lakepress_rewrite::sample::estimate;
use lakepress_rewrite::{FooterParser, Input, Reading, RewriteOptions};

use crate::config::Settings;
use crate::pipeline::plan::order;
use crate::runtime::rewriter::Rewriter;
use crate::table::plain::folder::NamedFolder;

pub struct OutputFormat {
    pub router: Router,
    pub shape: MergeSchema,
    pub order: Vec<SortKey>,
    pub layout: Layout,
    /// The size of a file with no rows.
    overhead: u64,
    /// The bytes of output for each byte that the rows take in memory.
    compression_ratio: f64,
}

/// A sample and its size in memory. It is rewritten as if it stood for a partition buffer of `rows` rows.
pub struct Trial {
    spill_file: Arc<dyn Source>,
    memory_size: u64,
    rows: u64,
}

impl OutputFormat {
    /// Creates the format, and checks the columns that the settings name.
    pub fn new(named: &NamedFolder, inferred: &InferredSchema, scheme: &Scheme) -> Result<Self> {
        let router = Router::new(&inferred.schema, scheme)?;
        let names = Names::of(inferred.schema.fields());
        let empty = empty_spill_file(&router.schema)?;
        let shape = named.reader.parser.metadata_of(&FooterParser::tail_of(&empty)?, empty.size())?.merge_schema();
        let resolve_name = |name: &ColumnName| match name {
            ColumnName::Dotted(text) if let Some(index) = names.find(text) => {
                ColumnName::Dotted(names.all()[index].clone())
            }
            ColumnName::Path(path) if let Some(index) = names.find(&path[0]) => {
                ColumnName::Path([&names.all()[index..=index], &path[1..]].concat())
            }
            _ => name.clone(),
        };
        let sort = Vec::from_iter(
            named.settings.sort.iter().map(|column| SortColumn { name: resolve_name(&column.name), ..column.clone() }),
        );
        let bloom = named.settings.layout.bloom.as_ref().map(|names| names.iter().map(resolve_name).collect());
        let settings =
            Settings { sort, layout: Layout { bloom, ..named.settings.layout.clone() }, ..(*named.settings).clone() };
        order::check(
            &settings,
            std::slice::from_ref(&shape.schema),
            &BTreeSet::from_iter(router.keys.iter().map(|(name, _)| name.clone())),
        )?;
        let order = order::resolve(&settings.sort, &shape.schema);
        let overhead = empty.size() + 200 + 120 * shape.schema.leaves.len() as u64;
        Ok(Self { router, shape, order, layout: settings.layout, overhead, compression_ratio: 0.25 })
    }

    pub fn options<'a>(&'a self, rewriter: &'a Rewriter) -> RewriteOptions<'a> {
        let Self { shape, order, layout, .. } = self;
        RewriteOptions {
            key_value_metadata: &shape.key_value_metadata,
            order,
            layout,
            may_copy: false,
            ..rewriter.for_schema(&shape.schema)
        }
    }

    pub fn input(&self, named: &NamedFolder, spill_file: Arc<dyn Source>) -> Result<Input> {
        let footer = named.reader.parser.footer_of(&*spill_file)?;
        Input::open(
            spill_file,
            footer,
            Reading { schema: &self.shape.schema, page_limit: named.reader.resources.page_limit(), is_sample: false },
        )
    }

    /// Returns the first sample, set to stand for a buffer at the upper quartile of the row counts.
    pub fn trial(partitioned: &[&Partitioned]) -> Option<Trial> {
        let (spill_file, memory_size) = partitioned.iter().find_map(|partitioned| partitioned.sample.clone())?;
        let mut rows = Vec::from_iter(
            partitioned.iter().flat_map(|partitioned| &partitioned.buffers).map(|buffer| buffer.digest.rows),
        );
        rows.sort_unstable();
        Some(Trial { spill_file, memory_size, rows: *rows.get(rows.len() * 3 / 4)? })
    }

    /// Replaces the default compression ratio with the one that a rewrite of the sample gives.
    pub fn calibrated(mut self, named: &NamedFolder, trial: Option<Trial>) -> Result<Self> {
        let Some(Trial { spill_file, memory_size, rows }) = trial else { return Ok(self) };
        let input = self.input(named, spill_file)?;
        let sampled = input.footer.rows();
        let size = input.source.size();
        let rows = rows.max(sampled);
        let factor = rows as f64 / sampled.max(1) as f64;
        let picks = estimate::pick_rows(&[sampled], sampled);
        let inputs = BTreeMap::from([(0, input)]);
        let predicted =
            estimate::predict(&self.options(&named.rewriter()), &picks, &inputs, rows, (size as f64 * factor) as u64);
        let bytes = predicted.map_err(|failure| failure.into_error())?.bytes;
        self.compression_ratio =
            bytes.saturating_sub(self.overhead).max(bytes / 16) as f64 / (memory_size.max(1) as f64 * factor);
        Ok(self)
    }

    pub fn predicted(&self, buffer: &PartitionBuffer) -> u64 {
        self.overhead + (buffer.memory_size as f64 * self.compression_ratio) as u64
    }
}
