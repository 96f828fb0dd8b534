//! Holds 64-bit cells in as few bytes as their range needs, so that more of a column stays in the cache.
//!
//! Only the low bits of a cell are stored. They and the least cell of the range give it back.

use lakepress_core::schema::{Collation, Leaf, Physical};

use super::compare;

pub trait CellWord: Copy + Default + Into<u64> + Send + Sync {
    fn of(cell: u64) -> Self;

    /// Returns the stored cells if they have this width, and otherwise none.
    fn slice(lows: &PackedCells) -> &[Self];
}

#[derive(Debug)]
pub enum PackedCells {
    U8(Vec<u8>),
    U16(Vec<u16>),
    U32(Vec<u32>),
    U64(Vec<u64>),
}

macro_rules! low {
    ($($type:ty: $variant:ident),*) => {$(
        impl CellWord for $type {
            #[inline(always)]
            fn of(cell: u64) -> Self {
                cell as Self
            }

            fn slice(lows: &PackedCells) -> &[Self] {
                if let PackedCells::$variant(lows) = lows { lows } else { &[] }
            }
        }
    )*};
}
low!(u8: U8, u16: U16, u32: U32, u64: U64);

/// Evaluates `$body` with `$lows` as the vector, whatever its width.
macro_rules! with_lows {
    ($any:expr, $lows:ident => $body:expr) => {
        match $any {
            $crate::column::cells::PackedCells::U8($lows) => $body,
            $crate::column::cells::PackedCells::U16($lows) => $body,
            $crate::column::cells::PackedCells::U32($lows) => $body,
            $crate::column::cells::PackedCells::U64($lows) => $body,
        }
    };
}
pub(crate) use with_lows;

/// The cells from one to another, as their column orders them. The span is empty if `min` is above `max`.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    /// The least cell. It and `max` have `sign` flipped, so that they compare as unsigned numbers.
    min: u64,
    max: u64,
    sign: u64,
    /// The bits that a cell has.
    mask: u64,
}

impl Span {
    pub fn empty(leaf: &Leaf) -> Self {
        let is_short = matches!(leaf.physical, Physical::Int32 | Physical::Float);
        let sign = match leaf.collation {
            Collation::Signed32 | Collation::Signed64 => compare::word_key(leaf.collation, 0),
            _ => 0,
        };
        Self { min: u64::MAX, max: 0, sign, mask: if is_short { u32::MAX.into() } else { u64::MAX } }
    }

    /// Returns the span of just these cells, which are of the same column.
    pub fn of(self, cells: &[u64]) -> Self {
        let collation = match self.sign {
            0 => Collation::Unsigned,
            sign if sign == 1 << 63 => Collation::Signed64,
            _ => Collation::Signed32,
        };
        let (min, max) = compare::key_range(collation, cells);
        Self { min, max, ..self }
    }

    pub fn all(self) -> Self {
        Self { min: 0, max: self.mask, ..self }
    }

    pub fn with(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max), ..self }
    }

    /// Returns the offset of its last cell.
    pub fn width(self) -> u64 {
        self.max.saturating_sub(self.min)
    }

    #[inline(always)]
    pub fn offset_of(self, cell: u64) -> u64 {
        (cell ^ self.sign).wrapping_sub(self.min)
    }

    #[inline(always)]
    pub fn at(self, offset: u64) -> u64 {
        (self.min ^ self.sign).wrapping_add(offset) & self.mask
    }

    /// Returns the cell that has these low bits.
    #[inline(always)]
    pub fn restore<L: CellWord>(self, low: L) -> u64 {
        self.at(L::of(low.into().wrapping_sub(self.min ^ self.sign)).into())
    }

    fn bytes(self) -> usize {
        (self.width().max(1).ilog2() as usize / 8 + 1).next_power_of_two()
    }
}

pub struct Cells {
    pub lows: PackedCells,
    pub span: Span,
    /// The number of cells that are expected in all.
    capacity: usize,
}

impl Cells {
    pub fn new(leaf: &Leaf, capacity: usize) -> Self {
        Self { lows: PackedCells::U8(Vec::new()), span: Span::empty(leaf), capacity }
    }

    pub fn len(&self) -> usize {
        with_lows!(&self.lows, lows => lows.len())
    }

    pub fn bytes(&self) -> usize {
        with_lows!(&self.lows, lows => size_of_val(&lows[..]))
    }

    #[inline]
    pub fn get(&self, index: usize) -> u64 {
        with_lows!(&self.lows, lows => self.span.restore(lows[index]))
    }

    /// Widens the storage if need be, so that it can hold the cells of `more` too.
    pub fn admit(&mut self, more: Span) {
        fn widen<L: CellWord>(cells: &Cells) -> Vec<L> {
            let mut wide = Vec::with_capacity(cells.capacity.max(cells.len()));
            with_lows!(&cells.lows, lows => wide.extend(lows.iter().map(|&low| L::of(cells.span.restore(low)))));
            wide
        }
        let span = self.span.with(more);
        if span.bytes() > self.span.bytes() {
            self.lows = match span.bytes() {
                2 => PackedCells::U16(widen(self)),
                4 => PackedCells::U32(widen(self)),
                _ => PackedCells::U64(widen(self)),
            };
        } else if let PackedCells::U8(lows) = &mut self.lows {
            lows.reserve(self.capacity.saturating_sub(lows.len()));
        }
        self.span = span;
    }

    /// Appends cells. the cells must have been admitted, but for those of nulls, which nothing reads.
    #[inline]
    pub fn extend(&mut self, cells: impl Iterator<Item = u64>) {
        fn extend<L: CellWord>(lows: &mut Vec<L>, cells: impl Iterator<Item = u64>) {
            lows.extend(cells.map(L::of));
        }
        with_lows!(&mut self.lows, lows => extend(lows, cells));
    }
}
