//! Computes the proof's total of each row of Arrow arrays, as it will be once they are stored under a Parquet schema.
//!
//! It shares no code with the writer that stores them, so the proof covers that writer too.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::schema::{Leaf, Physical};

use crate::column::checksum::{self, Accumulator};

/// A slot in a column. It has the index of its value in the array at hand, unless something above it is null or empty.
#[derive(Clone, Copy)]
struct Slot {
    rep: u8,
    def: u8,
    index: Option<u32>,
}

struct Shredder<'a> {
    totals: Vec<u64>,
    leaves: std::iter::Enumerate<std::slice::Iter<'a, Leaf>>,
}

pub fn row_totals(batch: &RecordBatch, leaves: &[Leaf]) -> Result<Vec<u64>> {
    let mut shredder = Shredder { totals: vec![0; batch.num_rows()], leaves: leaves.iter().enumerate() };
    let rows = || (0..batch.num_rows() as u32).map(|row| Slot { rep: 0, def: 0, index: Some(row) }).collect();
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        match array.nulls().filter(|nulls| nulls.null_count() > 0) {
            _ if field.data_type().is_nested() => shredder.descend(field, array, rows(), 0)?,
            None => shredder.fold(array, &[], &[], 0..array.len())?,
            Some(nulls) => {
                shredder.fold(array, &[], &Vec::from_iter(nulls.iter().map(u8::from)), nulls.valid_indices())?
            }
        }
    }
    Ok(shredder.totals)
}

impl Shredder<'_> {
    /// Adds all the leaves of a field. `depth` lists lie above the field.
    fn descend(&mut self, field: &Field, array: &ArrayRef, mut slots: Vec<Slot>, depth: u8) -> Result<()> {
        if field.is_nullable() {
            for slot in &mut slots {
                slot.index = slot.index.filter(|index| array.is_valid(*index as usize));
                // This step is branch-free, because nulls come in no pattern that a processor predicts.
                slot.def += u8::from(slot.index.is_some());
            }
        }
        let (item, offsets, items) = match field.data_type() {
            DataType::Struct(fields) => {
                let mut children = fields.iter().zip(array.as_struct().columns());
                return children.try_for_each(|(field, child)| self.descend(field, child, slots.clone(), depth));
            }
            DataType::List(item) => {
                (item, array.as_list::<i32>().value_offsets(), array.as_list::<i32>().values().clone())
            }
            DataType::Map(entry, _) => {
                (entry, array.as_map().value_offsets(), std::sync::Arc::new(array.as_map().entries().clone()) as _)
            }
            _ => {
                let rep = if depth > 0 { Vec::from_iter(slots.iter().map(|slot| slot.rep)) } else { Vec::new() };
                let def = Vec::from_iter(slots.iter().map(|slot| slot.def));
                return self.fold(array, &rep, &def, slots.iter().filter_map(|slot| Some(slot.index? as usize)));
            }
        };
        let mut inner = Vec::with_capacity(slots.len());
        for slot in slots {
            let range = slot.index.map_or(0..0, |index| offsets[index as usize]..offsets[index as usize + 1]);
            let of = |index: i32| Slot {
                rep: if index == range.start { slot.rep } else { depth + 1 },
                def: slot.def + 1,
                index: Some(index as u32),
            };
            if range.is_empty() {
                inner.push(Slot { index: None, ..slot });
            } else {
                inner.extend(range.clone().map(of));
            }
        }
        self.descend(item, &items, inner, depth + 1)
    }

    /// Adds the next leaf, whose values are those of the array at `present`.
    fn fold(&mut self, array: &ArrayRef, rep: &[u8], def: &[u8], present: impl Iterator<Item = usize>) -> Result<()> {
        let unknown =
            || Error::new(Kind::Proof, format!("the proof does not know how {} is stored", array.data_type()));
        let (index, leaf) = self.leaves.next().ok_or_else(unknown)?;
        let data = array.to_data();
        let kind = array.data_type();
        let mut words = Vec::with_capacity(array.len());
        match (kind, kind.primitive_width(), leaf.physical) {
            (DataType::Boolean, ..) => words.extend(present.map(|row| u64::from(array.as_boolean().value(row)))),
            (DataType::Utf8 | DataType::Binary, ..) => {
                let offsets = data.buffer::<i32>(0);
                let bytes = data.buffers()[1].as_slice();
                words.extend(
                    present.map(|row| checksum::of_bytes(&bytes[offsets[row] as usize..offsets[row + 1] as usize])),
                );
            }
            (DataType::FixedSizeBinary(_), ..) => {
                words.extend(present.map(|row| checksum::of_bytes(array.as_fixed_size_binary().value(row))))
            }
            (_, Some(8), Physical::Int64 | Physical::Double) => {
                let values = data.buffer::<u64>(0);
                words.extend(present.map(|row| values[row]));
            }
            (_, Some(width), physical) => {
                let values = &data.buffers()[0].as_slice()[data.offset() * width..];
                let stored = physical.width().ok_or_else(unknown)?;
                // Little-endian, and as wide as any type is.
                let widened = |row: usize| {
                    let value = &values[row * width..][..width];
                    let mut wide = [if value[width - 1] >= 0x80 && !kind.is_unsigned_integer() { 0xff } else { 0 }; 32];
                    wide[..width].copy_from_slice(value);
                    wide
                };
                let word = |mut wide: [u8; 32]| match physical {
                    Physical::Fixed(_) if *kind == DataType::Float16 => checksum::of_bytes(&wide[..stored]),
                    Physical::Fixed(_) => {
                        wide[..stored].reverse();
                        checksum::of_bytes(&wide[..stored])
                    }
                    _ => crate::column::compare::word_of(&wide[..stored]),
                };
                words.extend(present.map(|row| word(widened(row))));
            }
            _ => return Err(unknown()),
        }
        let mut accumulator = Accumulator::new(&mut self.totals, index, leaf.max_def);
        let terms = accumulator.terms;
        accumulator.add(rep, def, words.into_iter().map(|word| terms.of(word)));
        Ok(())
    }
}
