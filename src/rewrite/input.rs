//! A file that is to be read, seen under its group's schema.

use std::sync::Arc;

use super::drift::projection::{self, Mapping};
use super::format::delta::Strings;
use super::format::footer::{Chunk, Footer};
use super::format::{encoding, page};
use super::page_reader::{Buffers, Levels, PageReader};
use super::slice::{Slice, Stored};
use crate::error::Result;
use crate::model::schema::{Leaf, Schema};
use crate::scratch::Source;

#[derive(Clone)]
pub struct Input {
    pub source: Arc<dyn Source>,
    /// Its chunks are those of the group's schema.
    pub footer: Arc<Footer>,
    /// Set if its own schema is another.
    pub mappings: Option<Arc<[Mapping]>>,
}

/// How a file is opened.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub schema: &'a Schema,
    pub page_limit: usize,
    /// Only some of its rows will be read, so an estimate of their size will do.
    pub is_sample: bool,
}

impl Input {
    pub fn open(source: Arc<dyn Source>, mut footer: Footer, how: Reading<'_>) -> Result<Self> {
        let (schema, mut buffers) = (footer.schema.clone(), Buffers::default());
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
        Ok(Self { source, footer: Arc::new(footer), mappings })
    }

    /// Its row groups. `index` is what a failure calls it.
    pub fn slices(&self, index: usize) -> impl Iterator<Item = Slice> {
        self.footer.row_groups.iter().map(move |group| {
            let stored = Stored::new(group.rows, group.chunks.clone(), vec![self.source.clone()]);
            Stored { input: Some(index), mappings: self.mappings.clone(), ..stored }.into()
        })
    }

    /// The file's own form of a column of the group's schema, if it has the column.
    pub fn stored_leaf(&self, index: usize) -> Option<&Leaf> {
        match self.mappings.as_ref().map(|mappings| &mappings[index]) {
            Some(mapping) => mapping.stored.as_ref().filter(|_| !mapping.is_absent).map(|(_, leaf)| leaf),
            None => self.footer.schema.leaves.get(index),
        }
    }
}

/// Strings that share prefixes can be thousands of times the size of their pages, and no footer says so.
fn decoded_size(
    source: &dyn Source,
    chunk: &Chunk,
    leaf: &Leaf,
    buffers: &mut Buffers,
    how: Reading<'_>,
) -> Result<u64> {
    let (mut pages, mut levels) = (PageReader::new(source, chunk, buffers, how.page_limit), Levels::default());
    let (mut slots, mut size) = (0, 0u64);
    while slots < chunk.slots {
        let header = pages.next_header()?;
        if !header.is_data() || header.slots == 0 {
            continue;
        }
        slots += header.slots as u64;
        if header.encoding == encoding::DELTA_BYTE_ARRAY {
            let bytes = pages.body(&header, leaf, &mut levels)?;
            let count = levels.present(leaf, header.slots);
            let plain = if count == 0 { 0 } else { Strings::read(bytes, count, true)?.plain_size() };
            page::check_size(plain, how.page_limit)?;
            size += plain;
            if how.is_sample {
                size = (size as f64 * chunk.slots as f64 / slots as f64) as u64;
                break;
            }
        }
    }
    Ok(chunk.uncompressed + size.min(1 << 44))
}
