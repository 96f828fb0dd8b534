//! Collects the pages of one output chunk, and shelves them as they come.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::spill::{Joined, Source, SpillBuffer};

use crate::format::footer_writer::{ChunkMeta, PageLocation};
use crate::format::page;

const PIECE_BYTES: usize = 2 << 20;

pub struct ChunkWriter<'a> {
    pub meta: ChunkMeta,
    spill_buffer: &'a SpillBuffer,
    spill_files: Vec<Arc<dyn Source>>,
    buffer: &'a mut Vec<u8>,
}

/// A page whose body is ready to be written.
pub struct Page<'a> {
    /// Its kind and its encoding.
    pub form: (i32, i32),
    pub slots: usize,
    /// Of a data page, within its chunk.
    pub first_row: usize,
    pub uncompressed: usize,
    /// Empty for one that is to be made.
    pub header: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> ChunkWriter<'a> {
    pub fn new(spill_buffer: &'a SpillBuffer, buffer: &'a mut Vec<u8>) -> Self {
        buffer.clear();
        Self { meta: ChunkMeta::default(), spill_buffer, spill_files: Vec::new(), buffer }
    }

    pub fn put(&mut self, page: Page<'_>) -> Result<()> {
        let start = self.buffer.len();
        match page.header {
            [] => page::put_header(self.buffer, page.form, page.slots, page.uncompressed, page.body)?,
            header => self.buffer.extend_from_slice(header),
        }
        let header = self.buffer.len() - start;
        let meta = &mut self.meta;
        let length = header + page.body.len();
        if page.form.0 == page::DATA {
            meta.pages.push(PageLocation { offset: meta.length, length, first_row: page.first_row });
            meta.slots += page.slots as u64;
        }
        meta.length += length as u64;
        meta.uncompressed += (header + page.uncompressed) as u64;
        match meta.page_counts.iter_mut().find(|(form, _)| *form == page.form) {
            Some((_, count)) => *count += 1,
            None => meta.page_counts.push((page.form, 1)),
        }
        if start + length <= PIECE_BYTES {
            self.buffer.extend_from_slice(page.body);
        } else {
            self.spill_files.extend([self.spill_buffer.put(self.buffer)?, self.spill_buffer.put(page.body)?]);
            self.buffer.clear();
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(ChunkMeta, Arc<dyn Source>)> {
        let last = self.spill_buffer.put(self.buffer)?;
        if self.spill_files.is_empty() {
            return Ok((self.meta, last));
        }
        self.spill_files.push(last);
        Ok((self.meta, Arc::new(Joined::new(self.spill_files))))
    }
}
