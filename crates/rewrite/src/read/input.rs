//! Opens a file that is to be read, and presents it under its group's schema.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::schema::{Leaf, Schema};
use lakepress_core::spill::Source;
use roaring::RoaringTreemap;

use super::slice::{Slice, StoredRowGroup};
use super::{file_metadata, memory_size};
use crate::format::footer::{Chunk, Footer};
use crate::format::page_reader::Buffers;
use crate::schema_merge::projection::{self, Mapping};

#[derive(Clone)]
pub struct Input {
    pub source: Arc<dyn Source>,
    /// The footer, whose chunks are those of the group's schema.
    pub footer: Arc<Footer>,
    /// The mapping by which each column is read, if the file's own schema is not the group's.
    pub mappings: Option<Arc<[Mapping]>>,
    /// The positions in the file of the rows that are to be left out.
    pub deleted: Option<Arc<RoaringTreemap>>,
}

/// The options with which a file is opened.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub schema: &'a Schema,
    pub page_limit: usize,
    /// True if only some of the rows will be read, so that an estimate of their size will do.
    pub is_sample: bool,
}

impl Input {
    pub fn open(source: Arc<dyn Source>, mut footer: Footer, how: Reading<'_>) -> Result<Self> {
        let schema = footer.schema.clone();
        let mut buffers = Buffers::default();
        for row_group in &mut footer.row_groups {
            for (chunk, leaf) in Arc::make_mut(&mut row_group.chunks).iter_mut().zip(&schema.leaves) {
                if chunk.has_prefixes {
                    let size = decoded_size(&*source, chunk, leaf, &mut buffers, how);
                    chunk.uncompressed =
                        size.map_err(|error| error.within(format_args!("column \"{}\"", leaf.name())))?;
                }
            }
        }
        let is_united = schema.fingerprint != how.schema.fingerprint;
        let mappings = is_united.then(|| projection::apply(&mut footer, how.schema)).transpose()?;
        Ok(Self { source, footer: Arc::new(footer), mappings, deleted: None })
    }

    /// Returns a slice for each row group. `index` is the number by which a failure names this input.
    pub fn slices(&self, index: usize) -> impl Iterator<Item = Slice> {
        let tag = file_metadata::tag_of(&self.footer).ok().flatten();
        let layout = tag.filter(|tag| !tag.has_copied_pages).map(|tag| Arc::<str>::from(tag.layout));
        self.footer.row_groups.iter().map(move |group| {
            let stored = StoredRowGroup::new(group.rows, group.chunks.clone(), vec![self.source.clone()]);
            StoredRowGroup { input: Some(index), mappings: self.mappings.clone(), layout: layout.clone(), ..stored }
                .into()
        })
    }

    /// Returns the file's own form of a column of the group's schema, if it has the column.
    pub fn stored_leaf(&self, index: usize) -> Option<&Leaf> {
        match self.mappings.as_ref().map(|mappings| &mappings[index]) {
            Some(mapping) if mapping.is_absent => None,
            Some(mapping) => mapping.stored.as_ref().map(|(_, leaf)| leaf),
            None => self.footer.schema.leaves.get(index),
        }
    }
}

/// Returns about how many bytes a chunk decodes to. Strings that share prefixes can be thousands of times the size of
/// their pages, and no footer says so.
fn decoded_size(
    source: &dyn Source,
    chunk: &Chunk,
    leaf: &Leaf,
    buffers: &mut Buffers,
    how: Reading<'_>,
) -> Result<u64> {
    let profile = memory_size::walk(source, chunk, leaf, buffers, how.page_limit, |so_far| {
        how.is_sample && !so_far.marks.is_empty()
    })?;
    let (end, bytes) = profile.marks.last().copied().unwrap_or_default();
    let size = (bytes as f64 * chunk.slots as f64 / end.slots.max(1) as f64) as u64;
    Ok(chunk.uncompressed + size.min(1 << 44))
}
