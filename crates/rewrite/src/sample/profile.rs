//! Measures a sample of a table's rows for a report: their values, and what each codec makes of them.

use std::collections::BTreeMap;
use std::time::Instant;

use lakepress_core::codec::{Codec, CodecTrial};
use lakepress_core::layout::Layout;
use lakepress_core::schema::Collation;
use lakepress_core::spill::SpillBuffer;

use super::estimate::{self, Pick};
use crate::column::{compare, row_ids};
use crate::format::chunk_stats::BOUND_BYTES;
use crate::job::spill::as_slice;
use crate::read::batch::Batch;
use crate::read::input::Input;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::{self, Slice};
use crate::sort;
use crate::write::batch::Cut;
use crate::write::encode::{Encoding, InheritedColumnData};

const CODECS: [Codec; 7] = [
    Codec::None,
    Codec::Snappy,
    Codec::Lz4,
    Codec::Gzip(6),
    Codec::Zstd(Some(1)),
    Codec::Zstd(Some(3)),
    Codec::Zstd(Some(9)),
];

/// A sample of rows in the rewrite's order, uncompressed, as one row group. One thread then does all the work on it.
pub struct Probe<'a> {
    options: RewriteOptions<'a>,
    rows: Slice,
    /// The time that it took to read and sort the rows.
    seconds: f64,
}

/// A column's distinct values in rising order, each with its count. Nulls are left out.
pub struct Values {
    collation: Collation,
    pub counted: Vec<(Vec<u8>, u64)>,
}

/// Returns the rows as one row group, and the seconds that this took once the encodings had been chosen.
fn write(options: &RewriteOptions<'_>, slices: &[Slice], codec: Codec) -> Result<(Slice, f64), Failure> {
    // The same pages with an order as without, so that sizes compare.
    let page_rows = Some(options.layout.page_rows_for(&[]));
    let options = &RewriteOptions { layout: &Layout { codec, page_rows, ..options.layout.clone() }, ..*options };
    let extras = InheritedColumnData::default();
    let spill_buffer = SpillBuffer::unbounded();
    let how = Encoding::for_output(options, &extras, u64::MAX);
    let once = || {
        let started = Instant::now();
        let batch = Batch::open(options, slices.to_vec(), false)?;
        let rows = sort::sorted_rows(&batch);
        let (mut row_groups, _) = batch.encode(&rows, &[Cut::new(0..rows.len(), &spill_buffer)], &how, 0.0)?;
        Ok((as_slice(row_groups.remove(0)), started.elapsed().as_secs_f64()))
    };
    once().and_then(|_| once())
}

fn size_of(rows: &Slice) -> f64 {
    rows.stored.chunks.iter().map(|chunk| chunk.length as f64).sum()
}

impl<'a> Probe<'a> {
    /// Reads and sorts the picked rows. Returns `None` if there are none, or if they decode to too many bytes.
    pub fn new(
        options: &RewriteOptions<'a>,
        picks: &[Pick],
        inputs: &BTreeMap<usize, Input>,
    ) -> Result<Option<Self>, Failure> {
        let slices: Vec<_> = estimate::sample(options, picks, inputs).into_iter().map(|(_, slice)| slice).collect();
        if slice::total_rows(&slices) == 0 {
            return Ok(None);
        }
        let (rows, seconds) = match write(options, &slices, Codec::None) {
            Err(failure) if failure.is_oversized_sample() => return Ok(None),
            written => written?,
        };
        Ok(Some(Self { options: RewriteOptions { order: &[], ..*options }, rows, seconds }))
    }

    pub fn rows(&self) -> u64 {
        self.rows.len()
    }

    fn trial(&self, codec: Codec) -> Result<(Slice, [f64; 2]), Failure> {
        let (written, writing) = write(&self.options, std::slice::from_ref(&self.rows), codec)?;
        let started = Instant::now();
        let batch = Batch::open(&self.options, vec![written.clone()], false)?;
        (0..self.options.schema.leaves.len()).try_for_each(|leaf| batch.decode(leaf).map(drop))?;
        Ok((written, [writing, started.elapsed().as_secs_f64()]))
    }

    pub fn codecs(&self) -> Result<Vec<CodecTrial>, Failure> {
        let plain = size_of(&self.rows);
        let measure = |codec: Codec| {
            let (written, seconds) = self.trial(codec)?;
            let [write_speed, read_speed] = seconds.map(|seconds| (plain / seconds.max(1e-9)) as u64);
            Ok(CodecTrial { codec: codec.to_string(), size_share: size_of(&written) / plain, write_speed, read_speed })
        };
        CODECS.into_iter().map(measure).collect()
    }

    /// Returns what one core takes to read, sort, write and read back a row.
    pub fn seconds_per_row(&self) -> Result<f64, Failure> {
        let (_, [writing, reading]) = self.trial(self.options.layout.codec)?;
        Ok((self.seconds + writing + reading) / self.rows() as f64)
    }

    /// Counts a column's values in up to `most` evenly spaced rows. The leaf must be sortable.
    pub fn values(&self, leaf: usize, most: usize) -> Result<Values, Failure> {
        let batch = Batch::open(&self.options, vec![self.rows.clone()], false)?;
        let column = batch.decode(leaf)?;
        let collation = self.options.schema.leaves[leaf].collation;
        let cells =
            row_ids(&batch.block_rows).step_by((self.rows() as usize).div_ceil(most)).filter_map(|id| column.cell(id));
        let mut values: Vec<Vec<u8>> =
            cells.map(|cell| column.plain(cell).into_iter().take(BOUND_BYTES).collect()).collect();
        values.sort_by(|a, b| compare::compare(collation, a, b));
        Ok(Values {
            collation,
            counted: values.chunk_by(|a, b| a == b).map(|same| (same[0].clone(), same.len() as u64)).collect(),
        })
    }
}

impl Values {
    /// Returns the distinct values that lie within a chunk's bounds. Without bounds, all may.
    pub fn within(&self, bounds: Option<&[Vec<u8>; 2]>) -> std::ops::Range<usize> {
        let Some([min, max]) = bounds else { return 0..self.counted.len() };
        let start = self.counted.partition_point(|(value, _)| compare::compare(self.collation, value, min).is_lt());
        start
            ..self.counted.partition_point(|(value, _)| compare::compare(self.collation, value, max).is_le()).max(start)
    }

    /// Formats a value as a message shows it. Dates and decimals show as the integers that are stored.
    pub fn spell(&self, value: &[u8]) -> String {
        let word = compare::word_of(&value[..value.len().min(8)]);
        match self.collation {
            Collation::Signed32 => (word as i32).to_string(),
            Collation::Signed64 => (word as i64).to_string(),
            Collation::Unsigned => word.to_string(),
            Collation::Float32 => f32::from_bits(word as u32).to_string(),
            Collation::Float64 => f64::from_bits(word).to_string(),
            Collation::Text => format!("\"{}\"", String::from_utf8_lossy(value).chars().take(40).collect::<String>()),
            _ => value.iter().take(20).fold("0x".into(), |hex, byte| format!("{hex}{byte:02x}")),
        }
    }
}
