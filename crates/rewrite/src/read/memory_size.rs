//! Estimates the memory that decoded rows take, and packs rows into batches that fit.

use lakepress_core::error::Result;
use lakepress_core::schema::Leaf;
use lakepress_core::spill::Source;

use super::options::{Failure, RewriteOptions};
use super::slice::{self, Checkpoint, MAX_ROWS, Profile, SHARED_DICTIONARY, Slice, StoredRowGroup};
use crate::format::delta_encoding::Strings;
use crate::format::footer::Chunk;
use crate::format::page_reader::{Buffers, Levels, PageReader, count};
use crate::format::{encoding, page};

/// Walks a chunk's pages until `is_enough` says so. It decompresses only those whose headers do not tell their rows and size.
pub fn walk(
    source: &dyn Source,
    chunk: &Chunk,
    leaf: &Leaf,
    buffers: &mut Buffers,
    page_limit: usize,
    is_enough: impl Fn(&Profile) -> bool,
) -> Result<Profile> {
    let mut pages = PageReader::new(source, chunk, buffers, page_limit).skimming();
    let mut levels = Levels::default();
    let mut profile = Profile { dictionary: 0, largest_page: 0, marks: Vec::new() };
    let mut at = Checkpoint::default();
    let mut bytes = 0;
    while at.slots < chunk.slots && !is_enough(&profile) {
        at.offset = pages.offset;
        let header = pages.next_header()?;
        let mut size = header.uncompressed as u64;
        if header.kind == page::DICTIONARY {
            profile.dictionary += size;
        } else if header.is_data() && header.slots > 0 {
            profile.marks.push((at, bytes));
            let has_prefixes = header.encoding == encoding::DELTA_BYTE_ARRAY;
            if has_prefixes || leaf.max_rep > 0 {
                let values = pages.body(&header, leaf, &mut levels)?;
                // Strings that share prefixes can be thousands of times the size of their page.
                let present = if has_prefixes { levels.present(leaf, header.slots) } else { 0 };
                if present > 0 {
                    size = Strings::read(values, present, true)?.plain_size();
                    page::check_size(size, page_limit)?;
                }
            }
            at.rows_begun += if leaf.max_rep > 0 { count(&levels.rep, 0) } else { header.slots } as u64;
            at.slots += header.slots as u64;
            bytes += size;
        }
        profile.largest_page = profile.largest_page.max(size).max(header.size(leaf.max_rep > 0));
    }
    profile.marks.push((at, bytes));
    Ok(profile)
}

/// Gives a row group its profiles, unless it has them.
pub fn profile(options: &RewriteOptions<'_>, stored: &StoredRowGroup) -> Result<(), Failure> {
    if stored.profiles.get().is_some() {
        return Ok(());
    }
    let mut buffers = Buffers::default();
    let small_page = (options.memory / 256).min(256 << 10);
    let of_leaf = |(index, leaf): (usize, &Leaf)| {
        options.check_stop()?;
        if stored.largest_page(index, usize::MAX) <= small_page {
            return Ok(None);
        }
        let Some(read_as) = stored.stored_leaf(index, leaf) else { return Ok(None) };
        let chunk = &stored.chunks[index];
        let found = walk(stored.source(index), chunk, read_as, &mut buffers, options.page_limit, |_| false);
        let found = found.map_err(|error| Failure::of(vec![(stored.input, error)], leaf))?;
        found.marks.split_last().into_iter().flat_map(|(_, starts)| starts).for_each(|mark| stored.note(index, mark.0));
        Ok(Some(found))
    };
    let profiles = options.schema.leaves.iter().enumerate().map(of_leaf).collect::<Result<_, Failure>>()?;
    stored.profiles.get_or_init(|| profiles);
    Ok(())
}

/// Returns true if one of a row group's dictionaries is too large for each of its parts to hold a copy. Their memory
/// sizes then count it.
pub fn has_large_dictionary(options: &RewriteOptions<'_>, stored: &StoredRowGroup) -> bool {
    let size = |(index, (chunk, leaf)): (usize, (&Chunk, &Leaf))| {
        let mut buffers = Buffers::default();
        let mut pages = PageReader::new(stored.source(index), chunk, &mut buffers, options.page_limit).skimming();
        if leaf.physical.is_word() || chunk.uncompressed <= SHARED_DICTIONARY {
            return 0;
        }
        let first = pages.next_header().ok().filter(|first| first.kind == page::DICTIONARY);
        // One that is past the limit for pages is never held.
        let is_held_whole = |size: &u64| (SHARED_DICTIONARY + 1..=options.page_limit as u64).contains(size);
        first.map(|first| first.uncompressed as u64).filter(is_held_whole).unwrap_or(0)
    };
    let sizes = || stored.chunks.iter().zip(&options.schema.leaves).enumerate().map(size).collect();
    stored.dictionaries.get_or_init(sizes).iter().any(|size| *size > 0)
}

/// Cuts a sample down to half of the rewrite's memory. Any slice brings its dictionaries whole, so some may have to go.
pub fn thin<T>(options: &RewriteOptions<'_>, sample: &mut Vec<(T, Slice)>) {
    sample.retain(|(_, slice)| slice.len() > 0);
    let least = |slice: &Slice| {
        if has_large_dictionary(options, &slice.stored) { options.memory_size(&slice.split_at(1)[0]) } else { 0 }
    };
    let step = sample.iter().map(|(_, slice)| least(slice)).sum::<u64>().div_ceil(options.memory / 4).max(1);
    *sample = std::mem::take(sample).into_iter().step_by(step as usize).collect();
    let needed: u64 = sample.iter().map(|(_, slice)| options.memory_size(slice) - least(slice)).sum();
    let thinning = needed.div_ceil(options.memory / 4).max(1);
    sample.iter_mut().for_each(|(_, slice)| slice.rows.end = slice.rows.start + slice.len() / thinning);
    sample.retain(|(_, slice)| slice.len() > 0);
}

/// Packs the slices into as few batches as take at most `room` bytes each, of about equal size.
pub fn batches(options: &RewriteOptions<'_>, slices: Vec<Slice>, room: u64) -> Result<Vec<Vec<Slice>>, Failure> {
    let needed = options.total_memory_size(&slices);
    if needed <= room && slice::total_rows(&slices) <= MAX_ROWS {
        return Ok(if slices.is_empty() { Vec::new() } else { vec![slices] });
    }
    let grain = room / 16;
    let share = needed.div_ceil(needed.div_ceil(room - grain)) + grain;
    let mut batches = vec![Vec::new()];
    let mut used = 0;
    let mut rows = 0;
    for mut rest in slices {
        while rest.len() > 0 {
            let is_divisible = options.memory_size(&rest) > grain || rest.len() > MAX_ROWS / 16;
            let fits = |part: &Slice, limit| used + options.memory_size(part) <= limit && rows + part.len() <= MAX_ROWS;
            let mut taken = if fits(&rest, share) || (rows == 0 && !is_divisible) { rest.len() } else { 0 };
            if taken == 0 && is_divisible {
                profile(options, &rest.stored)?;
                // One row brings its page and its dictionary with it, so a batch must have room for more than those.
                let least = if rows == 0 { options.memory_size(&rest.split_at(1)[0]) + room / 4 } else { 0 };
                let mut too_many = rest.len() + 1;
                while taken + 1 < too_many {
                    let middle = (taken + too_many) / 2;
                    if fits(&rest.split_at(middle)[0], share.max(least)) {
                        taken = middle;
                    } else {
                        too_many = middle;
                    }
                }
            }
            let [head, tail] = rest.split_at(taken);
            if taken > 0
                && let Some(batch) = batches.last_mut()
            {
                used += options.memory_size(&head);
                rows += taken;
                batch.push(head);
            }
            if tail.len() > 0 {
                batches.push(Vec::new());
                used = 0;
                rows = 0;
            }
            rest = tail;
        }
    }
    Ok(batches)
}
