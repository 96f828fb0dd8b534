//! Chooses how a chunk is encoded, by trying each way on a sample of it.
//!
//! A way is judged by its bytes, and by the time that it takes to write and read, so extra effort must save enough
//! bytes. Times come from a model, not from a clock: the same rows always get the same choice. A choice is remembered
//! for the column's later chunks that repeat their values about as often.

use lakepress_core::codec::Codec;
use lakepress_core::error::Result;
use lakepress_core::schema::Physical;
use parking_lot::Mutex;

use super::dictionary::ChunkDictionary;
use super::gather::Gathered;
use super::page_writer;
use crate::column::Column;
use crate::format::compression::{Body, Compressor, Effort};
use crate::format::rle;

/// The size that a dictionary may always have. Readers hold a whole dictionary, so one that is larger must save a great
/// deal.
pub const MODEST_DICTIONARY: usize = 4 << 20;
const MAX_ENTRIES: usize = 1 << 19;

/// The kind of file that is written, which decides how much time its bytes are worth.
#[derive(Clone, Copy)]
pub struct EncodingGoal {
    pub codec: Codec,
    /// True for a spill file, whose chunks may also go without their codec.
    pub is_spill: bool,
    /// True if readers will want a few pages of a chunk, and must then read all of its dictionary.
    pub has_small_pages: bool,
    /// The approximate number of rows that will be written in all. A trial is kept to a small share of that work.
    pub rows: u64,
}

impl EncodingGoal {
    /// Returns how many bytes a nanosecond of one core is worth: a second must save 20 MB of an output.
    fn bytes_per_nanosecond(self) -> f64 {
        if self.is_spill { 0.3 } else { 0.02 }
    }

    /// Returns from the cheapest up.
    fn efforts(self) -> &'static [Effort] {
        match self.codec {
            _ if self.is_spill => &[Effort::Stored, Effort::Quick],
            Codec::Zstd(None) => &[
                Effort::Stored,
                Effort::Entropy,
                Effort::Prefixes,
                Effort::Near,
                Effort::Short,
                Effort::Quick,
                Effort::Thorough,
            ],
            _ => &[Effort::Quick],
        }
    }

    /// Returns the bytes that `before` became, with the price of the time that this took.
    fn score(self, effort: Effort, before: usize, after: usize) -> f64 {
        let (per_byte_before, per_byte_after) = match effort {
            Effort::Stored => (0.0, 0.0),
            Effort::Entropy => (1.2, 0.0),
            Effort::Quick if self.is_spill => (1.0, 3.0),
            Effort::Prefixes => (1.7, 1.8),
            Effort::Near | Effort::Short | Effort::Quick => (2.2, 4.0),
            Effort::Thorough => (2.6, 9.0),
        };
        after as f64 + self.bytes_per_nanosecond() * (per_byte_before * before as f64 + per_byte_after * after as f64)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Coding {
    /// True if codes are padded to whole bytes, or to a part of one that divides it. A codec sees only bytes.
    pub is_aligned: bool,
    pub entries: Effort,
    pub codes: Effort,
}

impl Coding {
    pub fn width(self, entries: usize) -> usize {
        let tight = rle::width_of(entries.saturating_sub(1) as u32).max(1);
        match tight {
            _ if !self.is_aligned => tight,
            ..=8 => tight.next_power_of_two(),
            _ => tight.next_multiple_of(8),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ColumnEncoding {
    /// The way in which the dictionary is written, where one is better than plain encoding.
    pub coding: Option<Coding>,
    pub plain: Effort,
}

impl ColumnEncoding {
    const PLAIN: Self = Self { coding: None, plain: Effort::Quick };

    /// Returns true if the codec is of no use to any page.
    pub fn is_stored(self) -> bool {
        self.coding.map_or([self.plain; 2], |coding| [coding.entries, coding.codes]) == [Effort::Stored; 2]
    }
}

/// The choices that one column's chunks have made so far, each as a class of chunk, its encoding, and its uses left.
#[derive(Default)]
pub struct ColumnEncodings(Mutex<Vec<(u32, ColumnEncoding, u32)>>);

impl ColumnEncodings {
    const USES: u32 = 48;

    fn take(&self, class: u32) -> Option<ColumnEncoding> {
        let mut known = self.0.lock();
        known.retain(|entry| entry.2 > 0);
        let (_, choice, uses) = known.iter_mut().find(|entry| entry.0 == class)?;
        *uses -= 1;
        Some(*choice)
    }
}

pub struct Chooser<'a> {
    pub column: &'a Column<'a>,
    pub gathered: &'a Gathered,
    /// The number of rows that were gathered.
    pub rows: usize,
    pub goal: EncodingGoal,
    /// The most bytes that a dictionary may take. With zero, there is none.
    pub max_dictionary: usize,
    pub dictionary: &'a mut ChunkDictionary,
    pub compressor: &'a mut Compressor,
    pub page: &'a mut Vec<u8>,
}

impl Chooser<'_> {
    /// Chooses the chunk's encoding. If that has a `coding`, the dictionary is left filled for the chunk.
    pub fn choose(&mut self, choices: &ColumnEncodings) -> Result<ColumnEncoding> {
        if self.gathered.cells.is_empty() {
            return Ok(ColumnEncoding::PLAIN);
        }
        let (class, repeats) = self.classify();
        if let Some(choice) = choices.take(class) {
            let has_dictionary = choice.coding.is_some() && self.build_dictionary();
            return Ok(if has_dictionary { choice } else { ColumnEncoding { coding: None, ..choice } });
        }
        let choice = self.try_each(repeats)?;
        choices.0.lock().push((class, choice, ColumnEncodings::USES));
        Ok(choice)
    }

    /// Chooses a dictionary, whatever that costs.
    pub fn coded(&mut self) -> ColumnEncoding {
        self.dictionary.build(self.column, &self.gathered.cells, self.gathered.cells.len());
        let coding = Coding { is_aligned: false, entries: Effort::Quick, codes: Effort::Quick };
        ColumnEncoding { coding: Some(coding), ..ColumnEncoding::PLAIN }
    }

    /// Returns a class for the chunk, from its size and the repeats in a few samples of it, and whether there are any
    /// repeats.
    fn classify(&mut self) -> (u32, bool) {
        let cells = &self.gathered.cells;
        let probe: Vec<u64> =
            cells.chunks(cells.len().div_ceil(8)).flat_map(|part| &part[..part.len().min(256)]).copied().collect();
        self.dictionary.build(self.column, &probe, probe.len());
        let distinct = self.dictionary.entries.len();
        let repeats = probe.len() - distinct;
        let variety = if distinct < repeats { distinct.ilog2() / 2 } else { 16 - (repeats + 4).ilog2() / 2 };
        ((cells.len().ilog2() / 2) << 8 | variety, repeats > 0)
    }

    fn build_dictionary(&mut self) -> bool {
        let column = self.column;
        let cells = &self.gathered.cells;
        column.leaf.physical != Physical::Boolean
            && self.max_dictionary > 0
            && self.dictionary.build(column, cells, (cells.len() - cells.len() / 16).min(MAX_ENTRIES))
            && page_writer::plain_size(column, &self.dictionary.entries) <= self.max_dictionary
    }

    /// Returns the middle of `count` items that take `bytes`, as far as a trial can afford it.
    fn sample(&self, count: usize, bytes: usize) -> std::ops::Range<usize> {
        let chunks = (self.goal.rows as usize / self.rows.max(1)).clamp(1, ColumnEncodings::USES as usize);
        let affordable = (bytes * chunks / 128).clamp(8 << 10, 512 << 10);
        let taken = ((affordable as f64 * count as f64 / bytes.max(1) as f64) as usize).clamp(1, count);
        (count - taken) / 2..(count + taken) / 2
    }

    /// Returns the best effort for these cells in plain encoding, and the score of them all.
    fn try_plain(&mut self, is_dictionary: bool) -> Result<(Effort, f64)> {
        const MOST: usize = 1 << 20;
        let cells = if is_dictionary { &self.dictionary.entries } else { &self.gathered.cells };
        let bytes = page_writer::plain_size(self.column, cells);
        let mut sample = &cells[self.sample(cells.len(), bytes)];
        let mut taken = 0;
        self.page.clear();
        if self.column.longest * sample.len() > MOST {
            // Long values may crowd together, so only their first bytes are tried.
            for value in sample.iter().map(|&cell| self.column.bytes(cell)) {
                self.page.extend_from_slice(&(value.len() as u32).to_le_bytes());
                self.page.extend_from_slice(&value[..value.len().min(MOST.saturating_sub(self.page.len()))]);
            }
            sample = &[];
            taken = self.page.len();
        }
        page_writer::put_plain(self.column, sample, self.page);
        taken += page_writer::plain_size(self.column, sample);
        let (effort, score) = self.best_effort(self.column.leaf.physical == Physical::ByteArray)?;
        Ok((effort, score * bytes as f64 / taken.max(1) as f64))
    }

    fn try_codes(&mut self, coding: Coding) -> Result<(Coding, f64)> {
        let codes = &self.dictionary.codes;
        let width = coding.width(self.dictionary.entries.len());
        let sample = self.sample(codes.len(), codes.len() * width / 8);
        let count = codes.len();
        self.page.clear();
        page_writer::put_codes(&codes[sample.clone()], width, self.page);
        let (codes, score) = self.best_effort(false)?;
        Ok((Coding { codes, ..coding }, score * count as f64 / sample.len() as f64))
    }

    fn try_each(&mut self, has_repeats: bool) -> Result<ColumnEncoding> {
        let column = self.column;
        let cells = &self.gathered.cells;
        let (plain, plain_score) = self.try_plain(false)?;
        if !(has_repeats && self.build_dictionary()) {
            return Ok(ColumnEncoding { coding: None, plain });
        }
        let (entries, entries_score) = self.try_plain(true)?;
        let entries_score = entries_score * if self.goal.has_small_pages { 1.5 } else { 1.0 };
        let tight = Coding { is_aligned: false, entries, codes: Effort::Quick };
        let aligned = Coding { is_aligned: true, ..tight };
        let count = self.dictionary.entries.len();
        let mut best = self.try_codes(tight)?;
        if aligned.width(count) > tight.width(count) {
            let padded = self.try_codes(aligned)?;
            if padded.1 < best.1 {
                best = padded;
            }
        }
        let nanoseconds = match column.is_canonical {
            true if ChunkDictionary::short_span(column, cells).is_some() => 1.5,
            true => 5.0,
            false => 35.0,
        };
        let numbering = self.goal.bytes_per_nanosecond() * nanoseconds * cells.len() as f64;
        // A dictionary is also quicker to read and lets readers skip, so it wins a near tie.
        let slack = 0.02 * plain_score + cells.len() as f64 / 16.0;
        Ok(ColumnEncoding {
            coding: (entries_score + best.1 + numbering <= plain_score + slack).then_some(best.0),
            plain,
        })
    }

    /// Returns the effort with the best score for the page, and that score.
    fn best_effort(&mut self, has_strings: bool) -> Result<(Effort, f64)> {
        let mut best = (Effort::Quick, f64::MAX);
        let before = self.page.len();
        let mut least = usize::MAX;
        for &effort in self.goal.efforts() {
            // Where some matches did not pay, more will not.
            let is_noise = least > before - before / 16;
            if (effort == Effort::Thorough && best.0 != Effort::Quick)
                || (matches!(effort, Effort::Near | Effort::Short) && is_noise)
                || (effort == Effort::Prefixes && !has_strings)
            {
                continue;
            }
            let after = match effort {
                Effort::Stored => before,
                _ => self.compressor.run(self.goal.codec, effort, Body::of_values(self.page))?.len(),
            };
            least = least.min(after);
            let score = self.goal.score(effort, before, after);
            if score < best.1 {
                best = (effort, score);
            }
        }
        Ok(best)
    }
}
