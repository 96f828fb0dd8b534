//! Chooses how a chunk is encoded, by trying each way on a page of it.
//!
//! A choice is remembered for the column's later chunks that repeat their values about as often.

use parking_lot::Mutex;

use super::codebook::Codebook;
use super::column::Column;
use super::format::compression::{Compressor, Effort};
use super::format::rle;
use super::gather::{Gathered, PageSpan};
use super::page_writer;
use crate::error::Result;
use crate::model::codec::Codec;
use crate::model::schema::Physical;

#[derive(Clone, Copy, Debug)]
pub struct Coding {
    /// Pad codes to whole bytes, or to a part of one that divides it: a codec sees only bytes.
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
pub struct Recipe {
    /// With a dictionary, where that is smaller.
    pub coding: Option<Coding>,
    pub plain: Effort,
}

/// What the chunks of one column have found so far: a class of chunk, its recipe, and its uses left.
#[derive(Default)]
pub struct Recipes(Mutex<Vec<(u32, Recipe, u32)>>);

impl Recipes {
    const USES: u32 = 48;

    fn take(&self, class: u32) -> Option<Recipe> {
        let mut known = self.0.lock();
        known.retain(|entry| entry.2 > 0);
        let (_, recipe, uses) = known.iter_mut().find(|entry| entry.0 == class)?;
        *uses -= 1;
        Some(*recipe)
    }
}

pub struct Chooser<'a> {
    pub column: &'a Column<'a>,
    pub gathered: &'a Gathered,
    pub codec: Codec,
    pub codebook: &'a mut Codebook,
    pub compressor: &'a mut Compressor,
    pub page: &'a mut Vec<u8>,
}

impl Chooser<'_> {
    /// If the recipe has a coding, the codebook is left filled for the chunk.
    pub fn choose(&mut self, recipes: &Recipes) -> Result<Recipe> {
        if self.gathered.cells.is_empty() {
            return Ok(Recipe { coding: None, plain: Effort::Quick });
        }
        let (class, repeats) = self.classify();
        if let Some(recipe) = recipes.take(class) {
            return Ok(Recipe { coding: recipe.coding.filter(|_| self.build_codebook()), ..recipe });
        }
        let recipe = self.try_each(repeats)?;
        recipes.0.lock().push((class, recipe, Recipes::USES));
        Ok(recipe)
    }

    /// With a dictionary, whatever that costs.
    pub fn coded(&mut self) -> Recipe {
        self.codebook.build(self.column, &self.gathered.cells, self.gathered.cells.len());
        Recipe {
            coding: Some(Coding { is_aligned: false, entries: Effort::Quick, codes: Effort::Quick }),
            plain: Effort::Quick,
        }
    }

    /// A class for the chunk, from its size and the repeats in a few stretches of it; and whether there are any.
    fn classify(&mut self) -> (u32, bool) {
        let cells = &self.gathered.cells;
        let probe: Vec<u64> =
            cells.chunks(cells.len().div_ceil(8)).flat_map(|part| &part[..part.len().min(256)]).copied().collect();
        self.codebook.build(self.column, &probe, probe.len());
        let (distinct, repeats) = (self.codebook.entries.len(), probe.len() - self.codebook.entries.len());
        let variety = if distinct < repeats { distinct.ilog2() / 2 } else { 16 - (repeats + 1).ilog2() / 2 };
        ((cells.len().ilog2() / 2) << 8 | variety, repeats > 0)
    }

    fn build_codebook(&mut self) -> bool {
        // Readers hold a whole dictionary, so a large one must save a great deal.
        const MODEST: usize = 2 << 20;
        let (column, cells) = (self.column, &self.gathered.cells);
        column.leaf.physical != Physical::Boolean
            && self.codebook.build(column, cells, cells.len() - cells.len() / 4)
            && {
                let size = page_writer::plain_size(column, &self.codebook.entries);
                size <= MODEST || size <= (page_writer::plain_size(column, cells) / 4).min(1 << 30)
            }
    }

    fn try_each(&mut self, has_repeats: bool) -> Result<Recipe> {
        let (column, gathered) = (self.column, self.gathered);
        let fullest = |pages: Vec<PageSpan>| {
            pages.into_iter().max_by_key(|page| page.cells.len()).map_or(0..0, |page| page.cells)
        };
        let sample = fullest(gathered.pages(column, column.leaf.physical.width()));
        let whole = |size: usize, part: usize, of: usize| size as f64 * of as f64 / part.max(1) as f64;

        self.page.clear();
        page_writer::put_plain(column, &gathered.cells[sample.clone()], self.page);
        let (plain, size) = self.best_effort()?;
        let plain_size = whole(
            size,
            page_writer::plain_size(column, &gathered.cells[sample]),
            page_writer::plain_size(column, &gathered.cells),
        );
        if !(has_repeats && self.build_codebook()) {
            return Ok(Recipe { coding: None, plain });
        }

        let entries = &self.codebook.entries;
        let (entry_count, entry_bytes) = (entries.len(), page_writer::plain_size(column, entries));
        self.page.clear();
        page_writer::put_plain(column, &entries[..entry_count.div_ceil(entry_bytes.div_ceil(1 << 20))], self.page);
        let (entries, size) = self.best_effort()?;
        let entries_size = whole(size, self.page.len(), entry_bytes);

        let sample = fullest(gathered.pages(column, Some(4)));
        let mut try_coding = |is_aligned| -> Result<(Coding, f64)> {
            let coding = Coding { is_aligned, entries, codes: Effort::Quick };
            self.page.clear();
            page_writer::put_codes(&self.codebook.codes[sample.clone()], coding.width(entry_count), self.page);
            let (codes, size) = self.best_effort()?;
            Ok((Coding { codes, ..coding }, entries_size + whole(size, sample.len(), gathered.cells.len())))
        };
        let (tight, aligned) = (try_coding(false)?, try_coding(true)?);
        let (coding, size) = if aligned.1 < 0.98 * tight.1 { aligned } else { tight };
        // A dictionary is also quicker to read and lets readers skip, so it wins a near tie.
        let slack = 0.02 * plain_size + gathered.cells.len() as f64 / 64.0;
        Ok(Recipe { coding: (size <= plain_size + slack).then_some(coding), plain })
    }

    /// The least effort that comes close to the best size for the page, and its size.
    fn best_effort(&mut self) -> Result<(Effort, usize)> {
        let efforts: &[Effort] = if self.codec == Codec::Zstd(None) {
            &[Effort::Entropy, Effort::Quick, Effort::Thorough]
        } else {
            &[Effort::Quick]
        };
        let mut best = (Effort::Quick, usize::MAX);
        for &effort in efforts {
            let size = self.compressor.run(self.codec, effort, self.page)?.len();
            if size + size / 50 < best.1 {
                best = (effort, size);
            }
        }
        Ok(best)
    }
}
