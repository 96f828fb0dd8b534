//! Checks that a row group is sorted, one key column at a time.

use lakepress_core::order::SortKey;
use lakepress_core::schema::Collation;

use crate::column::compare::{self, RowKey};

pub struct OrderCheck {
    /// For each row, true if it equals the one before it in all the keys so far.
    is_tied: Vec<bool>,
    key: Option<(SortKey, Collation)>,
    row: usize,
    first: RowKey,
    last: RowKey,
}

impl OrderCheck {
    pub fn new(rows: usize) -> Self {
        Self { is_tied: vec![true; rows], key: None, row: 0, first: Vec::new(), last: Vec::new() }
    }

    pub fn begin(&mut self, key: SortKey, collation: Collation) {
        self.key = Some((key, collation));
        self.row = 0;
    }

    /// Takes the next rows of the current key, and says whether they are in order.
    pub fn add<'a>(&mut self, values: impl Iterator<Item = Option<&'a [u8]>>) -> bool {
        let Some((key, collation)) = self.key else { return false };
        let mut values = values.peekable();
        let carried =
            if self.row > 0 { self.last.pop().flatten() } else { values.peek().copied().flatten().map(<[u8]>::to_vec) };
        if self.row == 0 {
            self.first.push(carried.clone());
        }
        let mut before = carried.as_deref();
        let mut is_sorted = true;
        for (value, is_tied) in values.zip(&mut self.is_tied[self.row..]) {
            if *is_tied {
                let ordering = compare::compare_by(&key, collation, before, value);
                is_sorted &= ordering.is_le();
                *is_tied = ordering.is_eq();
            }
            before = value;
            self.row += 1;
        }
        let is_carried = before == carried.as_deref();
        self.last.push(if is_carried { carried } else { before.map(<[u8]>::to_vec) });
        is_sorted
    }

    /// Does what [`Self::add`] does, for rows with no nulls. `rank` orders their items, and `plain` gives their values.
    pub fn add_ranked<T: Copy, B: AsRef<[u8]>>(
        &mut self,
        items: &[T],
        rank: impl Fn(T) -> u64,
        plain: impl Fn(T) -> B,
    ) -> bool {
        let (Some((key, _)), Some(&first), Some(&last)) = (self.key, items.first(), items.last()) else { return true };
        let mut is_sorted = self.add([Some(plain(first).as_ref())].into_iter());
        let flip = if key.descending { u64::MAX } else { 0 };
        let mut before = rank(first) ^ flip;
        for (&item, is_tied) in items[1..].iter().zip(&mut self.is_tied[self.row..][..items.len() - 1]) {
            let rank = rank(item) ^ flip;
            is_sorted &= !*is_tied | (before <= rank);
            *is_tied &= before == rank;
            before = rank;
        }
        self.row += items.len() - 1;
        self.last.pop();
        self.last.push(Some(plain(last).as_ref().to_vec()));
        is_sorted
    }

    /// Returns the keys of the first row and of the last.
    pub fn into_ends(self) -> (RowKey, RowKey) {
        (self.first, self.last)
    }
}
