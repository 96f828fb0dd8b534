//! Parses dates and times as people write them.

use std::sync::LazyLock;

use jiff::civil::Date;

use super::number::Number;
use crate::settings::{DateOrder, EpochUnit};

pub const SECOND: i64 = 1_000_000_000;
const MONTHS: &str = "january february march april may june july august september october november december";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    /// The value is a date with no time.
    None,
    Local,
    Zoned,
}

/// A time since 1970. It is in UTC if it has a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParsedDateTime {
    pub seconds: i64,
    pub nanos: u32,
    pub clock: Clock,
    /// The offset of its zone, in minutes.
    pub offset: i16,
}

/// What a date's spelling says of the order of day and month.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clue {
    None,
    Shows(DateOrder),
    /// The text is a valid date in more than one order.
    Needs,
}

impl ParsedDateTime {
    fn of_day(days: i64) -> Self {
        Self { seconds: days * 86_400, nanos: 0, clock: Clock::None, offset: 0 }
    }

    /// Returns the time in units of which a second has `per_second`, if nothing is lost.
    pub fn in_units(self, per_second: i64) -> Option<i64> {
        let nanos = self.nanos;
        let unit = (SECOND / per_second) as u32;
        let count = i128::from(self.seconds) * i128::from(per_second) + i128::from(nanos / unit);
        if nanos.is_multiple_of(unit) { count.try_into().ok() } else { None }
    }
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn run(&mut self, belongs: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (run, rest) = self.0.split_at(self.0.iter().take_while(|byte| belongs(byte)).count());
        self.0 = rest;
        run
    }

    /// Reads a number of at most `most` digits. Returns it, and how many digits it has.
    #[inline(always)]
    fn number(&mut self, most: usize) -> Option<(u32, usize)> {
        let digits = Some(self.run(u8::is_ascii_digit)).filter(|digits| (1..=most).contains(&digits.len()))?;
        Some((digits.iter().fold(0, |value, digit| value * 10 + u32::from(digit - b'0')), digits.len()))
    }

    fn pair(&mut self, below: u32) -> Option<u32> {
        self.number(2).filter(|(value, length)| *length == 2 && *value < below).map(|(value, _)| value)
    }

    #[inline]
    fn take(&mut self, any_of: &[u8]) -> Option<u8> {
        let (first, rest) = self.0.split_first().filter(|(first, _)| any_of.contains(first))?;
        self.0 = rest;
        Some(*first)
    }

    fn word(&mut self, wanted: &str) -> bool {
        match self.0.split_at_checked(wanted.len()) {
            Some((word, rest)) if word.eq_ignore_ascii_case(wanted.as_bytes()) => {
                self.0 = rest;
                true
            }
            _ => false,
        }
    }

    fn month(&mut self) -> Option<u32> {
        let word = Some(self.run(u8::is_ascii_alphabetic)).filter(|word| word.len() >= 3)?;
        let is_meant = |name: &str| {
            let is_short = word.len() == 3 || word.eq_ignore_ascii_case(b"sept");
            (is_short || word.len() == name.len())
                && name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        self.take(b".");
        MONTHS.split(' ').position(is_meant).map(|index| index as u32 + 1)
    }
}

fn days(year: u32, month: u32, day: u32) -> Option<i64> {
    let date = Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok()?;
    Some(date.duration_since(Date::constant(1970, 1, 1)).as_secs() / 86_400)
}

/// Reads a date, as days since 1970.
fn date(text: &mut Cursor<'_>, order: Option<DateOrder>, years_from: u32) -> Option<(i64, Clue)> {
    let full_year = |(year, length): (u32, usize)| match length {
        2 => Some(years_from + (year + 100 - years_from % 100) % 100),
        _ => (length == 4).then_some(year),
    };
    if text.0.first()?.is_ascii_alphabetic() {
        let month = text.month()?;
        let _ = text.take(b" ")?;
        let (day, _) = text.number(2)?;
        let _ = text.take(b",");
        let _ = text.take(b" ")?;
        let year = text.number(4).filter(|year| year.1 == 4)?.0;
        return Some((days(year, month, day)?, Clue::None));
    }
    let first = text.number(4)?;
    let separator = text.take(b"-/. ")?;
    if text.0.first()?.is_ascii_alphabetic() {
        let month = text.month()?;
        let _ = text.take(&[separator])?;
        let bytes_left = text.0.len();
        let found = if first.1 == 4 {
            days(first.0, month, text.number(2)?.0)
        } else {
            days(full_year(text.number(4)?)?, month, first.0)
        };
        return if bytes_left >= 2 || first.1 == 4 { Some((found?, Clue::None)) } else { None };
    }
    let second = text.number(2)?;
    let _ = text.take(&[separator])?;
    if separator == b' ' {
        return None;
    }
    let third = text.number(4)?;
    let is_padded = second.1 == 2 && third.1 == 2;
    if first.1 == 4 {
        // 2024.1.5 is a version, and 1234-5-6 a part's number.
        let is_likely = is_padded || (separator != b'.' && third.1 <= 2 && (1900..2200).contains(&first.0));
        return if is_likely { Some((days(first.0, second.0, third.0)?, Clue::None)) } else { None };
    }
    let read = |order| match order {
        DateOrder::Dmy => days(full_year(third)?, second.0, first.0),
        DateOrder::Mdy => days(full_year(third)?, first.0, second.0),
        DateOrder::Ymd if third.1 <= 2 => days(full_year(first)?, second.0, third.0),
        DateOrder::Ymd => None,
    };
    match order {
        _ if first.1 > 2 => None,
        Some(order) => Some((read(order)?, Clue::None)),
        // Nothing tells 10.11.12 from a version, or 10-11-12 from a sort code.
        None if third.1 < 4 && separator != b'/' => None,
        None if separator == b'.' => Some((read(DateOrder::Dmy)?, Clue::None)),
        None => {
            let mut found = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd]
                .into_iter()
                .filter_map(|order| Some((read(order)?, order)));
            let (days, order) = found.next()?;
            Some(match Vec::from_iter(found)[..] {
                [] => (days, Clue::Shows(order)),
                ref others if others.iter().all(|other| other.0 == days) => (days, Clue::None),
                _ => (days, Clue::Needs),
            })
        }
    }
}

/// Reads a zone, and returns its offset in minutes east of Greenwich.
fn zone(text: &mut Cursor<'_>) -> Option<i16> {
    if (text.word("z") || text.word("utc") || text.word("gmt")) && text.0.is_empty() {
        return Some(0);
    }
    let sign = if text.take(b"+-")? == b'-' { -1 } else { 1 };
    let (hours, minutes) = match text.number(4)? {
        (both, 4) => (both / 100, both % 100),
        (hours, 2) => (hours, text.take(b":").map_or(Some(0), |_| text.pair(60))?),
        _ => return None,
    };
    (hours < 24 && minutes < 60).then_some(sign * (hours * 60 + minutes) as i16)
}

/// Parses a date with an optional time and zone. With no `order`, an ambiguous date is read in the first order that
/// fits. Years of two digits start at 1969 by default, as in POSIX.
pub fn parse(text: &str, order: Option<DateOrder>, years_from: Option<u16>) -> Option<(ParsedDateTime, Clue)> {
    let text = &mut Cursor(text.as_bytes());
    let (days, clue) = date(text, order, years_from.unwrap_or(1969).into())?;
    let mut datetime = ParsedDateTime::of_day(days);
    if text.0.is_empty() {
        return Some((datetime, clue));
    }
    let _ = text.take(b",");
    let _ = text.take(b"Tt ")?;
    let (mut hour, _) = text.number(2)?;
    let minute = text.take(b":").and_then(|_| text.pair(60))?;
    if text.take(b":").is_some() {
        datetime.seconds += i64::from(text.pair(60)?);
        if text.take(b".,").is_some() {
            datetime.nanos = text.number(9).map(|(fraction, length)| fraction * 10u32.pow(9 - length as u32))?;
        }
    }
    datetime.clock = Clock::Local;
    if !text.0.is_empty() {
        if !text.word(" ") {
            text.word("\u{202f}");
        }
        if let Some(half) = ["am", "pm"].iter().position(|word| text.word(word)) {
            hour = Some(hour).filter(|hour| (1..=12).contains(hour))? % 12 + 12 * half as u32;
            text.take(b" ");
        }
    }
    if !text.0.is_empty() {
        let offset = zone(text)?;
        datetime = ParsedDateTime {
            seconds: datetime.seconds - 60 * i64::from(offset),
            clock: Clock::Zoned,
            offset,
            ..datetime
        };
    }
    datetime.seconds += i64::from(hour * 3600 + minute * 60);
    (hour < 24 && text.0.is_empty()).then_some((datetime, clue))
}

/// Parses a date like `20251219`, which only a declared type tells from a number.
pub fn compact(text: &str) -> Option<ParsedDateTime> {
    if text.len() != 8 {
        return None;
    }
    let digits: u32 = text.parse().ok()?;
    days(digits / 10_000, digits / 100 % 100, digits % 100).map(ParsedDateTime::of_day)
}

/// Returns true if the time lies in the future only because of the century that its short year was given.
#[inline]
pub fn has_short_future_year(text: &str, datetime: ParsedDateTime) -> bool {
    static TOMORROW: LazyLock<i64> = LazyLock::new(|| jiff::Timestamp::now().as_second() + 86_400);
    datetime.seconds > *TOMORROW
        && !text.split([':']).next().unwrap_or(text).split(|c: char| !c.is_ascii_digit()).any(|run| run.len() == 4)
}

/// Converts a count since 1970. With no `unit`, the number of digits tells the unit for the years 2001 to 2286, and for
/// no others.
pub fn since_1970(count: Number, unit: Option<EpochUnit>) -> Option<ParsedDateTime> {
    let by_digits = || {
        [10, 13, 16, 19]
            .iter()
            .position(|digits| count.digits == 0 || (*digits == count.whole_digits() && !count.is_negative))
    };
    // 2025121914 is more likely a date and an hour than a second in 2034.
    if unit.is_none()
        && (1_990_000_000..2_100_000_000).contains(&count.digits)
        && compact(&(count.digits / 100).to_string()).is_some()
    {
        return None;
    }
    let nanos = count.scaled(9 - 3 * unit.map(|unit| unit as usize).or_else(by_digits)? as i32)?;
    let seconds = nanos.div_euclid(SECOND.into()).try_into().ok()?;
    Some(ParsedDateTime { seconds, nanos: nanos.rem_euclid(SECOND.into()) as u32, clock: Clock::Zoned, offset: 0 })
}
