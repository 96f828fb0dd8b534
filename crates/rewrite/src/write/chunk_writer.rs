//! Collects the pages of one output chunk, and puts them in a spill buffer as they come.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::spill::{Joined, Source, SpillBuffer};

use crate::format::footer_writer::{ChunkMeta, PageLocation};
use crate::format::page;

const PART_BYTES: usize = 2 << 20;

pub struct ChunkWriter<'a> {
    pub meta: ChunkMeta,
    spill_buffer: &'a SpillBuffer,
    parts: Vec<Arc<dyn Source>>,
    buffer: &'a mut Vec<u8>,
}

/// A page whose body is ready to be written.
pub struct Page<'a> {
    /// The page's kind and its encoding.
    pub form: (i32, i32),
    pub slots: usize,
    /// The first row of a data page, within its chunk.
    pub first_row: usize,
    pub uncompressed: usize,
    /// The encoded header. If it is empty, a new one is made.
    pub header: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> ChunkWriter<'a> {
    pub fn new(spill_buffer: &'a SpillBuffer, buffer: &'a mut Vec<u8>) -> Self {
        buffer.clear();
        Self { meta: ChunkMeta::default(), spill_buffer, parts: Vec::new(), buffer }
    }

    pub fn put(&mut self, page: Page<'_>) -> Result<()> {
        let start = self.buffer.len();
        match page.header {
            [] => page::put_header(self.buffer, page.form.0, page.form.1, page.slots, page.uncompressed, page.body)?,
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
        if start + length <= PART_BYTES {
            self.buffer.extend_from_slice(page.body);
        } else {
            self.parts.extend([self.spill_buffer.put(self.buffer)?, self.spill_buffer.put(page.body)?]);
            self.buffer.clear();
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(ChunkMeta, Arc<dyn Source>)> {
        let last = self.spill_buffer.put(self.buffer)?;
        if self.parts.is_empty() {
            return Ok((self.meta, last));
        }
        self.parts.push(last);
        Ok((self.meta, Arc::new(Joined::new(self.parts))))
    }
}
