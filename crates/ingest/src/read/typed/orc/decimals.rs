//! Reads the decimals of Hive 0.11 and 0.12, whose type has no precision and no scale. Each value has its own scale.

use std::collections::BTreeMap;
use std::rc::Rc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Int32Type};
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{Type, stream};

use super::file::File;
use super::stripes::{Batches, View, decimal_type, over_stripes, plain_type, retyped};

/// The scale that ORC's Java reader gives such a column. Taking it where it fits keeps the files of a table alike.
const USUAL_SCALE: u32 = 10;

fn is_unscaled(column: &Type) -> bool {
    column.kind() == Kind::Decimal && column.precision() == 0
}

/// Returns the greatest `measure` of each unscaled column.
fn greatest(
    file: &File,
    batches: Batches,
    measure: fn(&ArrayRef) -> Option<u32>,
) -> Result<BTreeMap<usize, u32>, String> {
    let mut found = BTreeMap::new();
    for batch in batches {
        for (column, array) in batch?.leaves.iter().filter(|(column, _)| is_unscaled(&file.footer.types[**column])) {
            let most = found.entry(*column).or_default();
            *most = measure(array).unwrap_or(0).max(*most);
        }
    }
    Ok(found)
}

/// Returns the most digits that each column has after the point. The stream of its scales is read as a column of
/// integers.
fn scales(file: &Rc<File>) -> Result<BTreeMap<usize, u32>, String> {
    let types = file.footer.types.clone();
    let view = View::new(file, &retyped(&types, is_unscaled, &plain_type(Kind::Int)), is_unscaled)?;
    let batches = over_stripes(file, move |index, mut footer| {
        for stream in &mut footer.streams {
            match stream.kind() {
                _ if !types.get(stream.column() as usize).is_some_and(is_unscaled) => {}
                stream::Kind::Secondary => stream.set_kind(stream::Kind::Data),
                stream::Kind::Data => stream.set_kind(stream::Kind::Secondary),
                _ => {}
            }
        }
        view.stripe(index, footer)
    });
    greatest(file, batches, |scales| scales.as_primitive::<Int32Type>().iter().flatten().map(i32::unsigned_abs).max())
}

/// Returns the most digits that each column has before the point.
fn whole_digits(file: &Rc<File>) -> Result<BTreeMap<usize, u32>, String> {
    let view = View::new(file, &retyped(&file.footer.types, is_unscaled, &decimal_type(0)), is_unscaled)?;
    greatest(file, over_stripes(file, move |index, footer| view.stripe(index, footer)), |wholes| {
        let largest = wholes.as_primitive::<Decimal128Type>().iter().flatten().map(i128::unsigned_abs).max()?;
        Some(largest.checked_ilog10()? + 1)
    })
}

/// Returns the file's types, in which each decimal has a scale that holds all its values.
pub fn scaled_types(file: &Rc<File>) -> Result<Vec<Type>, String> {
    let mut types = retyped(&file.footer.types, is_unscaled, &decimal_type(USUAL_SCALE));
    if !file.footer.types.iter().any(is_unscaled) {
        return Ok(types);
    }
    for ((column, scale), whole) in scales(file)?.into_iter().zip(whole_digits(file)?.into_values()) {
        if whole + scale > 38 {
            return Err(format!(
                "a column has decimals with {whole} digits before the point and with {scale} after it, and a type holds 38"
            ));
        }
        types[column] = decimal_type(USUAL_SCALE.clamp(scale, 38 - whole));
    }
    Ok(types)
}
