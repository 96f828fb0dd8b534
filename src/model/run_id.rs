//! Makes and parses run ids, such as `20260114T020000Z-3f9a`, and the stamps that put them in the names of outputs.

use std::ops::Range;

use jiff::Timestamp;

/// The swap numbers that `convert` uses. Those of tasks come after them.
pub const CONVERT_SWAPS: Range<u32> = 100_000..1_000_000;

pub const LENGTH: usize = 21;
const STAMP_SHAPE: &str = "99999999T999999Z-ffff-999";

/// Returns a new run id. Ids sort by time.
pub fn new(now: Timestamp, salt: u16) -> String {
    format!("{}-{salt:04x}", now.strftime("%Y%m%dT%H%M%SZ"))
}

/// Returns the stamp of one output. It is unique, and a run's stamps sort in the order of its swaps and their outputs.
pub fn stamp(run: &str, swap: u32, index: usize) -> String {
    format!("{run}-{swap:03}-{index:05}")
}

/// Returns true if the text begins with this shape, in which `9` is any digit, `f` any hexadecimal digit, and `a` any
/// letter or digit.
pub fn fits(text: &[u8], shape: &str) -> bool {
    let is_allowed = |(byte, shape): (&u8, u8)| match shape {
        b'9' => byte.is_ascii_digit(),
        b'f' => byte.is_ascii_hexdigit(),
        b'a' => byte.is_ascii_alphanumeric(),
        _ => *byte == shape,
    };
    text.len() >= shape.len() && text.iter().zip(shape.bytes()).all(is_allowed)
}

/// Returns the offset at which the stamp in a file's name starts.
pub fn stamp_position(name: &str) -> Option<usize> {
    name.as_bytes().windows(STAMP_SHAPE.len()).position(|window| fits(window, STAMP_SHAPE))
}

/// Returns the id of the run that gave a file its name.
pub fn of_name(name: &str) -> Option<&str> {
    stamp_position(name).and_then(|start| name.get(start..start + LENGTH))
}

/// Returns the id of the run that gave a file its name, and the number of the file's swap.
pub fn swap_of_name(name: &str) -> Option<(&str, u32)> {
    let (run, rest) = name[stamp_position(name)?..].split_at(LENGTH);
    Some((run, rest[1..].split('-').next()?.parse().unwrap_or(0)))
}

/// Returns the time in a run id, or `None` unless the whole text is an id.
pub fn time_of(id: &str) -> Option<Timestamp> {
    if of_name(&stamp(id, 0, 0)) != Some(id) {
        return None;
    }
    let time = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%SZ", id.split('-').next()?).ok()?;
    jiff::tz::Offset::UTC.to_timestamp(time).ok()
}
