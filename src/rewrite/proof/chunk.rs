//! Reads one output chunk back, page by page: its hashes, statistics, page index and order.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parquet::basic::Encoding;
use parquet::bloom_filter::Sbbf;
use parquet::column::page::Page;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{AsBytes, DataType, Int32Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::page_index::column_index::ColumnIndexMetaData as Index;
use parquet::file::page_index::offset_index::PageLocation;
use parquet::file::serialized_reader::SerializedPageReader;

use super::Output;
use super::order::OrderCheck;
use crate::model::schema::Leaf;
use crate::rewrite::collate::{self, UsedEntries};
use crate::rewrite::format::foreign::{self, Pages, with_data_type};
use crate::rewrite::hash::{self, Folder};

fn ensure(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(ParquetError::General(otherwise.to_owned())) }
}

struct Check<'a> {
    leaf: &'a Leaf,
    chunk: &'a ColumnChunkMetaData,
    index: Option<&'a Index>,
    bloom_filter: Option<Sbbf>,
    locations: &'a [PageLocation],
    rows: usize,
    folder: Folder<'a>,
    order: Option<&'a mut OrderCheck>,
    page: usize,
    rep: Vec<i16>,
    def: Vec<i16>,
    hashes: Vec<u64>,
}

/// Adds the chunk's values to `totals`, and checks all that the footer says of it.
pub fn check(
    file: &Output,
    row_group: usize,
    leaf_index: usize,
    leaf: &Leaf,
    totals: &mut [u64],
    order: Option<&mut OrderCheck>,
) -> Result<()> {
    let chunk = file.metadata.row_group(row_group).column(leaf_index);
    let indexes = file.metadata.page_index_for_row_group(row_group);
    let locations = indexes.page_locations(leaf_index).map_or(&[][..], Vec::as_slice);
    // A reader that ignores the index walks the chunk from its start, and must meet the same pages.
    let (start, length) = chunk.byte_range();
    let end = locations.iter().try_fold(chunk.data_page_offset(), |at, page| {
        (page.offset == at).then(|| at + i64::from(page.compressed_page_size))
    });
    ensure(
        end == Some((start + length) as i64) && locations.first().is_some_and(|page| page.first_row_index == 0),
        "the offset index is wrong",
    )?;

    let rows = totals.len();
    let mut pages = SerializedPageReader::new(file.bytes.clone(), chunk, rows, Some(locations.to_vec()))?;
    let folder = Folder::new(totals, leaf_index, leaf.max_def);
    let index = indexes.column_index(leaf_index);
    let mut check = Check {
        leaf,
        chunk,
        index,
        bloom_filter: Sbbf::read_from_column_chunk(chunk, &*file.bytes)?,
        locations,
        rows,
        folder,
        order,
        page: 0,
        rep: Vec::new(),
        def: Vec::new(),
        hashes: Vec::new(),
    };
    with_data_type!(leaf.physical, T => match pages.next().transpose()? {
        Some(Page::DictionaryPage { buf, num_values, encoding, is_sorted }) if !leaf.physical.is_word() => {
            // The crate decodes the codes against a dictionary of their own numbers, so that each
            // string is hashed once and not for every row.
            let entries = foreign::read_values::<T>(leaf.physical.width(), Encoding::PLAIN, buf, num_values as usize)?;
            let entries: Vec<_> = entries.iter().map(AsBytes::as_bytes).collect();
            let buf = (0..num_values).flat_map(u32::to_le_bytes).collect::<Vec<_>>().into();
            check.coded(&entries, [Ok(Page::DictionaryPage { buf, num_values, encoding, is_sorted })].into_iter().chain(pages))
        }
        first => check.read::<T>(first.map(Ok).into_iter().chain(pages), Check::values),
    })
}

impl Check<'_> {
    fn read<T: DataType>(
        &mut self,
        pages: impl Iterator<Item = Result<Page>> + Send + 'static,
        mut each: impl FnMut(&mut Self, &[T::T]) -> Result<()>,
    ) -> Result<()> {
        let served = Arc::new(AtomicUsize::new(0));
        let counter = served.clone();
        let pages = pages.inspect(move |page| {
            counter.fetch_add(
                page.as_ref().ok().filter(|page| page.is_data_page()).map_or(0, |page| page.num_values() as usize),
                Relaxed,
            );
        });
        let descriptor = foreign::descriptor::<T>(self.leaf.physical.width(), self.leaf.max_def, self.leaf.max_rep)?;
        let mut reader = ColumnReaderImpl::<T>::new(descriptor, Box::new(Pages(pages)));
        let (mut values, mut slots, mut nulls) = (Vec::new(), 0, 0);
        for (page, location) in self.locations.iter().enumerate() {
            let end = self.locations.get(page + 1).map_or(self.rows as i64, |next| next.first_row_index);
            let rows = usize::try_from(end - location.first_row_index)?;
            self.page = page;
            self.rep.clear();
            self.def.clear();
            self.hashes.clear();
            values.clear();
            let (rows_read, _, slots_read) =
                reader.read_records(rows, Some(&mut self.def), Some(&mut self.rep), &mut values)?;
            slots += slots_read;
            nulls += slots_read - values.len();
            ensure(
                rows_read == rows && slots == served.load(Relaxed),
                "a page does not hold the rows that the offset index says",
            )?;
            let is_counted = |index: &Index| {
                index.null_count(page) == Some((slots_read - values.len()) as i64)
                    && index.is_null_page(page) == values.is_empty()
            };
            ensure(self.index.is_none_or(is_counted), "the column index miscounts nulls")?;
            each(self, &values)?;
            self.folder.add(&self.rep, &self.def, &self.hashes);
        }
        let null_count = self.chunk.statistics().and_then(|statistics| statistics.null_count_opt());
        ensure(
            slots as i64 == self.chunk.num_values() && null_count == Some(nulls as u64),
            "the footer miscounts values",
        )
    }

    fn values<V: AsBytes>(&mut self, values: &[V]) -> Result<()> {
        let (collation, plain) = (self.leaf.collation, || values.iter().map(AsBytes::as_bytes));
        if let Some(width) = self.leaf.physical.width().filter(|_| self.leaf.physical.is_word()) {
            self.hashes.extend(plain().map(collate::word_of));
            let (min, max) = collate::key_range(collation, &self.hashes);
            let is_nan = collate::float_sign(collation).is_some() && max == collate::NAN;
            let [min, max] = [min, max].map(|key| collate::word_of_key(collation, key).to_le_bytes());
            ensure(!is_nan || self.is_unbounded(), "a chunk with NaN has bounds")?;
            self.bounds((!values.is_empty()).then(|| (&min[..width], &max[..width])))?;
        } else {
            self.hashes.extend(plain().map(hash::of_bytes));
            self.bounds(collate::extremes(collation, plain()))?;
        }
        self.membership(plain())?;
        self.sequence(values.len(), plain())
    }

    fn coded(&mut self, entries: &[&[u8]], pages: impl Iterator<Item = Result<Page>> + Send + 'static) -> Result<()> {
        let hashes: Vec<_> = entries.iter().map(|entry| hash::of_bytes(entry)).collect();
        let mut used = UsedEntries::new(entries.len());
        self.read::<Int32Type>(pages, |check, codes| {
            let codes = || codes.iter().map(|&code| code as usize);
            check.hashes.extend(codes().map(|code| hashes[code]));
            let used = used.next_page(codes());
            check.bounds(collate::extremes(check.leaf.collation, used.iter().map(|&code| entries[code])))?;
            check.membership(used.iter().map(|&code| entries[code]))?;
            check.sequence(codes().len(), codes().map(|code| entries[code]))
        })
    }

    fn membership<'v>(&self, mut values: impl Iterator<Item = &'v [u8]>) -> Result<()> {
        let holds_all = self.bloom_filter.as_ref().is_none_or(|filter| values.all(|value| filter.check(value)));
        ensure(holds_all, "a bloom filter leaves out a value")
    }

    fn chunk_bounds(&self) -> Option<(&[u8], &[u8])> {
        self.chunk.statistics().and_then(|statistics| statistics.min_bytes_opt().zip(statistics.max_bytes_opt()))
    }

    fn is_unbounded(&self) -> bool {
        self.index.is_none() && self.chunk_bounds().is_none()
    }

    /// No bound of the page or of its chunk may leave out the page's least or greatest value.
    fn bounds(&self, extremes: Option<(&[u8], &[u8])>) -> Result<()> {
        let Some((min, max)) = extremes else { return Ok(()) };
        let compare = |a, b| collate::compare(self.leaf.collation, a, b);
        let page_bounds = self.index.and_then(|index| page_bounds(index, self.page));
        ensure(
            [page_bounds, self.chunk_bounds()]
                .into_iter()
                .flatten()
                .all(|(low, high)| compare(low, min).is_le() && compare(max, high).is_le()),
            "statistics leave out a value",
        )
    }

    fn sequence<'v>(&mut self, count: usize, mut values: impl Iterator<Item = &'v [u8]>) -> Result<()> {
        let Some(order) = &mut self.order else { return Ok(()) };
        let max_def = i16::from(self.leaf.max_def);
        let is_sorted = if self.def.len() <= count {
            order.add(values.map(Some))
        } else {
            order.add(self.def.iter().map(|&level| if level == max_def { values.next() } else { None }))
        };
        ensure(is_sorted, "rows are out of order")
    }
}

fn page_bounds(index: &Index, page: usize) -> Option<(&[u8], &[u8])> {
    macro_rules! of {
        ($index:expr) => {
            $index.min_value(page).zip($index.max_value(page)).map(|(min, max)| (min.as_bytes(), max.as_bytes()))
        };
    }
    match index {
        Index::BOOLEAN(index) => of!(index),
        Index::INT32(index) => of!(index),
        Index::INT64(index) => of!(index),
        Index::INT96(index) => of!(index),
        Index::FLOAT(index) => of!(index),
        Index::DOUBLE(index) => of!(index),
        Index::BYTE_ARRAY(index) | Index::FIXED_LEN_BYTE_ARRAY(index) => of!(index),
    }
}
