//! Corrects ORC's dates and times to what their writer meant.
//!
//! A time is stored as seconds since 2015 began in the writer's zone, and a count of nanoseconds.
//! `orc-rust` knows no calendar, only some years of each zone, and not the negative counts that Arrow's
//! writer stores before 1970. So times are read twice: as the crate makes them with no zone, and as bare
//! seconds. The difference tells the nanoseconds, and the rest is done here.

use std::rc::Rc;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Decimal128Type, Int64Type};
use arrow_array::{ArrayRef, Decimal128Array};
use orc_rust::proto::Type;
use orc_rust::proto::r#type::Kind;

use super::file::File;
use super::stripes::{Batch, Batches, View, is_time, over_stripes, plain_type, retyped};
use super::zone::Zone;

const SECOND: i128 = 1_000_000_000;
const DAY: i64 = 86_400;
/// This is 1582-10-15, in days since 1970.
const FIRST_GREGORIAN_DAY: i64 = -141_427;

/// Returns the day that has the same date in the Gregorian calendar as `day` has in the calendar of Hive and Spark. A
/// February 29 that only the Julian calendar has becomes March 1, as it does in Spark.
fn gregorian(day: i64) -> i64 {
    const JULIAN_MARCH_OF_YEAR_0: i64 = -719_470;
    if day >= FIRST_GREGORIAN_DAY {
        return day;
    }
    // Years start in March here, so that a leap day is the last of its year.
    let year = (4 * (day - JULIAN_MARCH_OF_YEAR_0) + 3).div_euclid(1461);
    day + 2 - year.div_euclid(100) + year.div_euclid(400)
}

/// Returns the stored nanoseconds of a time that the crate has read as `read`, and whose stored seconds are `seconds`.
fn stored_nanos(read: i128, seconds: i64) -> i128 {
    let whole = i128::from(seconds) + i128::from(Zone::UTC.epoch);
    let rest = read - whole * SECOND;
    // Before 1970, the crate takes a second off if the count is a millisecond or more.
    let seen = if whole < 0 && !(0..1_000_000).contains(&rest) { rest + SECOND } else { rest };
    if seen < 1 << 59 {
        return seen;
    }
    // The crate takes a negative count for a huge one, which has wrapped at one of these.
    let wrap = [61, 63, 64].map(|bits| 1 << bits).into_iter().min_by_key(|wrap: &i128| wrap.abs_diff(seen));
    seen - wrap.unwrap_or(0)
}

/// Returns what the writer's clock showed, in nanoseconds since 1970.
fn clock_time(seconds: i64, nanos: i128, zone: &Zone, is_julian: bool) -> i128 {
    let instant = seconds.saturating_add(zone.epoch);
    // Java's writer rounds the milliseconds of a time before 1970 up to a whole second.
    let instant = if instant < 0 && nanos >= 1_000_000 { instant.saturating_sub(1) } else { instant };
    // Arrow's writer rounds up too, and stores what is over as a negative count.
    let instant = instant.saturating_add(nanos.div_euclid(SECOND) as i64);
    let clock = instant.saturating_add(zone.offset(instant));
    let day = clock.div_euclid(DAY);
    let day = if is_julian { gregorian(day) } else { day };
    (i128::from(day) * i128::from(DAY) + i128::from(clock.rem_euclid(DAY))) * SECOND + nanos.rem_euclid(SECOND)
}

fn clock_times(read: &ArrayRef, seconds: &ArrayRef, zone: &Zone, is_julian: bool) -> ArrayRef {
    let pairs = read.as_primitive::<Decimal128Type>().iter().zip(seconds.as_primitive::<Int64Type>());
    let time = |(read, seconds): (Option<i128>, Option<i64>)| {
        Some(clock_time(seconds?, stored_nanos(read?, seconds?), zone, is_julian))
    };
    Arc::new(pairs.map(time).collect::<Decimal128Array>())
}

/// Corrects the leaves of a batch. `seconds` has the same rows, with the bare seconds of each time.
fn correct(file: &File, zone: &Zone, mut batch: Batch, seconds: &Batch) -> Batch {
    let is_julian = file.is_julian();
    for (column, array) in &mut batch.leaves {
        *array = match file.footer.types[*column].kind() {
            Kind::Timestamp => clock_times(array, &seconds.leaves[column], zone, is_julian),
            Kind::TimestampInstant => clock_times(array, &seconds.leaves[column], &Zone::UTC, is_julian),
            Kind::Date if is_julian => {
                let days = array.as_primitive::<Date32Type>();
                Arc::new(days.unary::<_, Date32Type>(|day| gregorian(day.into()) as i32))
            }
            _ => continue,
        };
    }
    batch
}

/// Returns the view's batches. Among their leaves, dates are Gregorian, and times are 128-bit counts of nanoseconds
/// since 1970.
pub fn corrected_batches(file: &Rc<File>, types: &[Type], view: View) -> Result<Batches, String> {
    let seconds = View::new(file, &retyped(types, is_time, &plain_type(Kind::Long)), is_time)?;
    let needs_zone = types.iter().any(|column| column.kind() == Kind::Timestamp);
    let shared = file.clone();
    Ok(over_stripes(file, move |index, footer| {
        let file = shared.clone();
        let zone = if needs_zone { Zone::named(footer.writer_timezone(), file.is_from_java())? } else { Zone::UTC };
        let pairs = view.stripe(index, footer.clone())?.zip(seconds.stripe(index, footer)?);
        Ok(Box::new(pairs.map(move |(batch, seconds)| Ok(correct(&file, &zone, batch?, &seconds?)))))
    }))
}
