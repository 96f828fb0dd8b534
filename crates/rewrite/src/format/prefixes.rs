//! Makes a zstd frame of plain strings with no search for matches: each string repeats the start of the one before.
//!
//! For random ids, that start is just the length. This is twice as fast as level 1 on them, and smaller.

use std::ptr::NonNull;

use zstd::zstd_safe::SafeResult;
use zstd::zstd_safe::zstd_sys::{self as sys, ZSTD_Sequence, ZSTD_cParameter as Parameter};

const MIN_MATCH: usize = 3;
/// The farthest that a match reaches back, which is well within level 1's window.
const MAX_OFFSET: usize = 1 << 16;

/// A raw zstd context that compresses with the matches that we give it. The safe binding has no call that takes
/// matches, and does not hand out its context.
pub struct Framer {
    context: NonNull<sys::ZSTD_CCtx>,
    matches: Vec<ZSTD_Sequence>,
}

#[allow(unsafe_code)]
impl Framer {
    pub fn new() -> Option<Self> {
        // SAFETY: it takes nothing, and returns null or a context that is ours to free.
        Some(Self { context: NonNull::new(unsafe { sys::ZSTD_createCCtx() })?, matches: Vec::new() })
    }

    pub fn capacity(&self) -> usize {
        self.matches.capacity() * size_of::<ZSTD_Sequence>()
    }

    /// Compresses `page` into `out`. The strings of `page` begin at `start`, each after its length. Any other bytes
    /// come through too, but do not shrink.
    pub fn frame(&mut self, page: &[u8], start: usize, out: &mut [u8]) -> SafeResult {
        const VALIDATE_SEQUENCES: Parameter = Parameter::ZSTD_c_experimentalParam12;
        find_matches(page, start, &mut self.matches);
        let context = self.context.as_ptr();
        let matches = &self.matches;
        let parameters = [
            (Parameter::ZSTD_c_compressionLevel, 1),
            (Parameter::ZSTD_c_minMatch, MIN_MATCH as i32),
            (VALIDATE_SEQUENCES, 1),
        ];
        // SAFETY: the context is live and ours alone, each pointer comes with its slice's length, and zstd checks the matches.
        unsafe {
            let checked = |code| if sys::ZSTD_isError(code) == 0 { Ok(code) } else { Err(code) };
            checked(sys::ZSTD_CCtx_reset(context, sys::ZSTD_ResetDirective::ZSTD_reset_session_only))?;
            for (parameter, value) in parameters {
                checked(sys::ZSTD_CCtx_setParameter(context, parameter, value))?;
            }
            let from = page.as_ptr().cast();
            let to = out.as_mut_ptr().cast();
            checked(sys::ZSTD_compressSequences(
                context,
                to,
                out.len(),
                matches.as_ptr(),
                matches.len(),
                from,
                page.len(),
            ))
        }
    }
}

#[allow(unsafe_code)]
impl Drop for Framer {
    fn drop(&mut self) {
        // SAFETY: the context is live, and nothing uses it after this.
        unsafe { sys::ZSTD_freeCCtx(self.context.as_ptr()) };
    }
}

fn find_matches(page: &[u8], mut at: usize, matches: &mut Vec<ZSTD_Sequence>) {
    matches.clear();
    // How far the matches cover the page, and the size of the last string with its length.
    let mut covered = 0;
    let mut offset = 0;
    while let Some(length) = page.get(at..).and_then(<[u8]>::first_chunk) {
        let size = (4 + u32::from_le_bytes(*length) as usize).min(page.len() - at);
        // Two lengths that differ mostly do so in their first byte alone.
        let from = if size == offset { at } else { at + 1 };
        let is_in_reach = (1..=MAX_OFFSET).contains(&offset);
        let same = if is_in_reach { shared_length(&page[from..at + size], &page[from - offset..]) } else { 0 };
        if same >= MIN_MATCH {
            match matches.last_mut() {
                Some(last) if covered == from && last.offset as usize == offset => last.matchLength += same as u32,
                _ => matches.push(ZSTD_Sequence {
                    offset: offset as u32,
                    litLength: (from - covered) as u32,
                    matchLength: same as u32,
                    rep: 0,
                }),
            }
            covered = from + same;
        }
        at += size;
        offset = size;
    }
}

/// Returns how many bytes at the start of `a` are those of `b`, which is no shorter.
#[inline(always)]
fn shared_length(a: &[u8], b: &[u8]) -> usize {
    let mut same = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => same += 8,
            differing => return same + differing.trailing_zeros() as usize / 8,
        }
    }
    same + a[same..].iter().zip(&b[same..]).take_while(|(a, b)| a == b).count()
}
