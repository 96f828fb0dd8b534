//! Reads one output chunk back, page by page: its hashes, statistics, page index and order.

use std::sync::Arc;

use bytes::Bytes;
use lakepress_core::schema::{Leaf, Physical};
use parking_lot::Mutex;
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
use crate::column::checksum::{self, Accumulator};
use crate::column::compare;
use crate::column::min_max::{self, Heads};
use crate::format::page_reader::take_sized;
use crate::format::parquet_rs::{self, Pages, with_data_type};

fn ensure(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(ParquetError::General(otherwise.to_owned())) }
}

fn in_order(is_sorted: bool) -> Result<()> {
    ensure(is_sorted, "rows are out of order")
}

struct Check<'a> {
    leaf: &'a Leaf,
    chunk: &'a ColumnChunkMetaData,
    index: Option<&'a Index>,
    bloom_filter: Option<Sbbf>,
    locations: &'a [PageLocation],
    rows: usize,
    accumulator: Accumulator<'a>,
    order: Option<&'a mut OrderCheck>,
    page: usize,
    rep: Vec<i16>,
    def: Vec<i16>,
    /// The page that was read last.
    bytes: Bytes,
    words: Vec<u64>,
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
    check_offset_index(chunk, locations)?;

    let rows = totals.len();
    let mut pages = SerializedPageReader::new(file.bytes.clone(), chunk, rows, Some(locations.to_vec()))?;
    let accumulator = Accumulator::new(totals, leaf_index, leaf.max_def);
    let index = indexes.column_index(leaf_index);
    let mut check = Check {
        leaf,
        chunk,
        index,
        bloom_filter: Sbbf::read_from_column_chunk(chunk, &*file.bytes)?,
        locations,
        rows,
        accumulator,
        order,
        page: 0,
        rep: Vec::new(),
        def: Vec::new(),
        bytes: Bytes::new(),
        words: Vec::new(),
    };
    let is_all_coded = chunk.page_encoding_stats_mask().is_some_and(|mask| !mask.is_set(Encoding::PLAIN));
    match pages.next().transpose()? {
        Some(Page::DictionaryPage { buf, num_values, encoding, is_sorted }) if is_all_coded => {
            // The crate decodes the codes against a dictionary of their own numbers, so that each
            // value is hashed once and not for every row.
            let numbers = (0..num_values).flat_map(u32::to_le_bytes).collect::<Vec<_>>().into();
            let is_coded = |page: Result<Page>| {
                let page = page?;
                let is_coded = matches!(page.encoding(), Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY);
                ensure(is_coded && page.is_data_page(), "the footer has the wrong encodings").map(|()| page)
            };
            let pages = [Ok(Page::DictionaryPage { buf: numbers, num_values, encoding, is_sorted })]
                .into_iter()
                .chain(pages.map(is_coded));
            if leaf.physical == Physical::ByteArray {
                return check
                    .coded(&Vec::from_iter(parquet_rs::read_strings(buf, num_values as usize)?.bytes_iter()), pages);
            }
            with_data_type!(leaf.physical, T => {
                let entries = parquet_rs::read_values::<T>(leaf.physical.width(), Encoding::PLAIN, buf, num_values as usize)?;
                check.coded(&Vec::from_iter(entries.iter().map(AsBytes::as_bytes)), pages)
            })
        }
        // The crate reads the levels as if numbers followed them, and then the strings on their own.
        Some(first) if first.is_data_page() && leaf.physical == Physical::ByteArray => check
            .read::<Int32Type>([Ok(first)].into_iter().chain(pages), |check, numbers| {
                check.plain_strings(numbers.len())
            }),
        first => {
            with_data_type!(leaf.physical, T => check.read::<T>(first.map(Ok).into_iter().chain(pages), Check::values))
        }
    }
}

/// Checks that the offset index lists every page. A reader that ignores it walks the chunk from its start, and must
/// meet the same pages.
fn check_offset_index(chunk: &ColumnChunkMetaData, locations: &[PageLocation]) -> Result<()> {
    let (start, length) = chunk.byte_range();
    let end = locations.iter().try_fold(chunk.data_page_offset(), |at, page| {
        (page.offset == at).then(|| at + i64::from(page.compressed_page_size))
    });
    ensure(
        end == Some((start + length) as i64) && locations.first().is_some_and(|page| page.first_row_index == 0),
        "the offset index is wrong",
    )
}

impl Check<'_> {
    fn read<T: DataType>(
        &mut self,
        pages: impl Iterator<Item = Result<Page>> + Send + 'static,
        mut each: impl FnMut(&mut Self, &[T::T]) -> Result<()>,
    ) -> Result<()> {
        // The slots of all the data pages so far, and the bytes of the last, if it is in plain encoding.
        let served = Arc::new(Mutex::new((0, Bytes::new())));
        let noted = served.clone();
        let pages = pages.inspect(move |page| {
            if let Ok(Page::DataPage { buf, num_values, encoding, .. }) = page {
                let mut noted = noted.lock();
                noted.0 += *num_values as usize;
                noted.1 = if *encoding == Encoding::PLAIN { buf.clone() } else { Bytes::new() };
            }
        });
        let descriptor = parquet_rs::descriptor::<T>(self.leaf.physical.width(), self.leaf.max_def, self.leaf.max_rep)?;
        let mut reader = ColumnReaderImpl::<T>::new(descriptor, Box::new(Pages(pages)));
        let mut values = Vec::new();
        let mut slots = 0;
        let mut nulls = 0;
        for (page, location) in self.locations.iter().enumerate() {
            let end = self.locations.get(page + 1).map_or(self.rows as i64, |next| next.first_row_index);
            let rows = usize::try_from(end - location.first_row_index)?;
            self.page = page;
            self.rep.clear();
            self.def.clear();
            values.clear();
            let (rows_read, _, slots_read) =
                reader.read_records(rows, Some(&mut self.def), Some(&mut self.rep), &mut values)?;
            slots += slots_read;
            nulls += slots_read - values.len();
            ensure(
                rows_read == rows && slots == served.lock().0,
                "a page does not hold the rows that the offset index says",
            )?;
            let is_counted = |index: &Index| {
                index.null_count(page) == Some((slots_read - values.len()) as i64)
                    && index.is_null_page(page) == values.is_empty()
            };
            ensure(self.index.is_none_or(is_counted), "the column index miscounts nulls")?;
            self.bytes = std::mem::take(&mut served.lock().1);
            each(self, &values)?;
            self.bytes = Bytes::new();
        }
        let null_count = self.chunk.statistics().and_then(|statistics| statistics.null_count_opt());
        ensure(
            slots as i64 == self.chunk.num_values() && null_count == Some(nulls as u64),
            "the footer miscounts values",
        )
    }

    fn values<V: AsBytes>(&mut self, values: &[V]) -> Result<()> {
        let collation = self.leaf.collation;
        let plain = || values.iter().map(AsBytes::as_bytes);
        let Some(width) = self.leaf.physical.word_width() else {
            return self.strings(values.len(), plain);
        };
        self.words.clear();
        self.words.extend(plain().map(compare::word_of));
        let (min, max) = compare::key_range(collation, &self.words);
        let [min, max] = [min, max].map(|key| compare::word_of_key(collation, key).to_le_bytes());
        self.bounds((!values.is_empty()).then(|| [&min[..width], &max[..width]]))?;
        self.membership(plain())?;
        let terms = self.accumulator.terms;
        self.accumulator.add(&self.rep, &self.def, self.words.iter().map(|&word| terms.of(word)));
        match &mut self.order {
            Some(order) if self.def.len() <= values.len() => {
                let plain = |word: u64| word.to_le_bytes()[..width].to_vec();
                in_order(order.add_ranked(&self.words, |word| compare::word_key(collation, word), plain))
            }
            _ => self.sequence(values.len(), plain()),
        }
    }

    fn plain_strings(&mut self, count: usize) -> Result<()> {
        let mut rest = &self.bytes[..];
        for _ in [self.leaf.max_rep, self.leaf.max_def].into_iter().filter(|max| *max > 0) {
            ensure(take_sized(&mut rest).is_some(), "a page's levels are cut off")?;
        }
        let strings = parquet_rs::read_strings(self.bytes.slice_ref(rest), count)?;
        self.strings(count, || strings.bytes_iter())
    }

    fn strings<'v, I: Iterator<Item = &'v [u8]>>(&mut self, count: usize, strings: impl Fn() -> I) -> Result<()> {
        let terms = self.accumulator.terms;
        self.words.clear();
        let noted = strings().inspect(|string| self.words.push(terms.of(checksum::of_bytes(string))));
        let extremes = min_max::of_values(self.leaf.collation, noted);
        self.accumulator.add(&self.rep, &self.def, self.words.iter().copied());
        self.bounds(extremes)?;
        self.membership(strings())?;
        self.sequence(count, strings())
    }

    fn coded(&mut self, entries: &[&[u8]], pages: impl Iterator<Item = Result<Page>> + Send + 'static) -> Result<()> {
        let leaf = self.leaf;
        let terms = self.accumulator.terms;
        let hash =
            |entry: &[u8]| if leaf.physical.is_word() { compare::word_of(entry) } else { checksum::of_bytes(entry) };
        let terms: Vec<_> = entries.iter().map(|entry| terms.of(hash(entry))).collect();
        let is_sorted = entries.is_sorted_by(|a, b| compare::compare(leaf.collation, a, b).is_lt());
        let by_code = |code: usize| entries[code];
        let entry = |code: u32| entries[code as usize];
        let heads = (!is_sorted).then(|| Heads::of(leaf.collation, entries.iter().copied()));
        let mut is_seen = vec![false; entries.len()];
        self.read::<Int32Type>(pages, |check, codes| {
            let codes: &[u32] = bytemuck::cast_slice(codes);
            check.accumulator.add(&check.rep, &check.def, codes.iter().map(|&code| terms[code as usize]));
            check.bounds(match &heads {
                Some(heads) => heads.extremes(codes, by_code),
                None => min_max::of_codes(codes).map(|ends| ends.map(by_code)),
            })?;
            let is_new = |code: &u32| !std::mem::replace(&mut is_seen[*code as usize], true);
            check.membership(codes.iter().copied().filter(is_new).map(entry))?;
            let has_nulls = check.def.len() > codes.len();
            match check.order.as_mut() {
                Some(order) if is_sorted && !has_nulls => in_order(order.add_ranked(codes, u64::from, entry)),
                _ => check.sequence(codes.len(), codes.iter().map(|&code| entry(code))),
            }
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

    /// Checks the statistics: no bound of the page or of its chunk may leave out the page's least or greatest value.
    fn bounds(&self, extremes: Option<[&[u8]; 2]>) -> Result<()> {
        let Some([min, max]) = extremes else { return Ok(()) };
        let collation = self.leaf.collation;
        let is_nan = compare::float_sign(collation).is_some()
            && compare::word_key(collation, compare::word_of(max)) == compare::NAN;
        ensure(!is_nan || self.is_unbounded(), "a chunk with NaN has bounds")?;
        let compare = |a, b| compare::compare(collation, a, b);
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
        in_order(is_sorted)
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
