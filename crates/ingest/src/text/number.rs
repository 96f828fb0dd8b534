//! Parses numbers as people write them, and keeps every digit.

use std::io::Write;

pub const MAX_DIGITS: u32 = 38;
/// A double holds the digits of any number below this one.
const SAFE_IN_DOUBLE: u128 = 10u128.pow(15);

/// A number whose value is `digits` times ten to the `exponent`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Number {
    pub digits: u128,
    pub exponent: i32,
    pub is_negative: bool,
    /// True if it is written with a decimal mark or an exponent, or is `-0`, which no integer is.
    pub has_fraction: bool,
    /// True for the likes of `00123` and `+4930123456`. They are more likely codes, which a number would not give back.
    pub is_code: bool,
    /// True for the likes of `12E3`, which may be a code too.
    pub has_letter: bool,
    /// True if it is known to have only digits, a minus and a point.
    pub is_plain: bool,
}

/// Parses digits with an optional minus and point. This is the fast path, which takes nearly all numbers.
#[inline]
pub fn plain(text: &[u8]) -> Option<Number> {
    let rest = text.strip_prefix(b"-").unwrap_or(text);
    let mut digits = 0u64;
    let mut point = None;
    if rest.is_empty() || rest.len() > 19 {
        return None;
    }
    for (at, &byte) in rest.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + u64::from(byte - b'0'),
            b'.' if point.is_none() && at > 0 && at + 1 < rest.len() => point = Some(at),
            _ => return None,
        }
    }
    Some(Number {
        digits: digits.into(),
        exponent: point.map_or(0, |at| at as i32 + 1 - rest.len() as i32),
        is_negative: rest.len() < text.len(),
        has_fraction: point.is_some() || text == b"-0",
        is_code: rest[0] == b'0' && point.unwrap_or(rest.len()) > 1,
        has_letter: false,
        is_plain: true,
    })
}

/// Parses a number with the decimal mark `mark`. The other mark, a space or an apostrophe may stand between thousands.
pub fn parse(text: &str, mark: char) -> Option<Number> {
    let in_brackets = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let of_accounts = in_brackets.or_else(|| text.strip_suffix('-')).filter(|rest| rest.contains(mark));
    let negative = of_accounts.or_else(|| text.strip_prefix(['-', '−']));
    let rest = negative.or_else(|| text.strip_prefix('+')).unwrap_or(text);
    let (rest, power) = match rest.split_once(['e', 'E']) {
        Some((rest, power)) => (rest, Some(power.parse::<i16>().ok().filter(|power| power.unsigned_abs() < 400)?)),
        None => (rest, None),
    };
    let (whole, fraction) = rest.split_once(mark).map_or((rest, None), |(whole, fraction)| (whole, Some(fraction)));
    let separator = whole.chars().find(|c| !c.is_ascii_digit());
    if let Some(separator) = separator {
        let groups = Vec::from_iter(whole.split(separator).map(str::len));
        let is_grouped = (1..=3).contains(&groups[0]) && groups[1..].iter().all(|length| *length == 3);
        if !(is_grouped && ",. '’\u{a0}\u{202f}".contains(separator)) || whole.starts_with('0') || power.is_some() {
            return None;
        }
    }
    if fraction.map_or(whole.is_empty(), str::is_empty) {
        return None;
    }
    let mut digits = 0u128;
    for c in whole.chars().filter(|c| Some(*c) != separator).chain(fraction.unwrap_or_default().chars()) {
        digits = digits.checked_mul(10)?.checked_add(c.to_digit(10)?.into())?;
    }
    let has_fraction = fraction.is_some() || power.is_some() || text == "-0";
    let is_phone = text.starts_with('+') && !has_fraction && whole.len() >= 7;
    (digits < 10u128.pow(MAX_DIGITS) && rest.len() < 400).then_some(Number {
        digits,
        exponent: i32::from(power.unwrap_or(0)) - fraction.map_or(0, str::len) as i32,
        is_negative: negative.is_some(),
        has_fraction,
        is_code: is_phone || (whole.len() > 1 && whole.starts_with('0')),
        has_letter: power.is_some() && text.bytes().all(|byte| byte.is_ascii_alphanumeric()),
        is_plain: false,
    })
}

/// Parses NaN or an infinity.
pub fn special(text: &str) -> Option<f64> {
    const NAMES: [&str; 6] = ["NaN", "nan", "inf", "Inf", "INF", "Infinity"];
    NAMES.contains(&text.trim_start_matches(['-', '+'])).then(|| text.parse().ok()).flatten()
}

/// Formats `words` in a buffer on the stack, and gives the text to `read`.
fn with_formatted<T>(words: std::fmt::Arguments<'_>, read: impl FnOnce(&str) -> Option<T>) -> Option<T> {
    let mut buffer = std::io::Cursor::new([0; 64]);
    buffer.write_fmt(words).ok()?;
    read(str::from_utf8(&buffer.get_ref()[..buffer.position() as usize]).ok()?)
}

impl Number {
    /// Returns how many digits stand before the point.
    #[inline(always)]
    pub fn whole_digits(self) -> i32 {
        let log = u64::try_from(self.digits).map_or_else(|_| self.digits.checked_ilog10(), u64::checked_ilog10);
        log.map_or(0, |log| log as i32 + 1 + self.exponent)
    }

    /// Returns the number in units of ten to the minus `scale`, if no digit is lost.
    #[inline(always)]
    pub fn scaled(self, scale: i32) -> Option<i128> {
        let size = match self.exponent + scale {
            _ if self.digits == 0 => 0,
            0 => self.digits,
            shift @ 1.. => self.digits.checked_mul(10u128.checked_pow(shift as u32)?)?,
            shift => {
                let unit = 10u128.checked_pow(shift.unsigned_abs())?;
                self.digits.is_multiple_of(unit).then(|| self.digits / unit)?
            }
        };
        i128::try_from(size).ok().map(|size| if self.is_negative { -size } else { size })
    }

    /// Returns the nearest double.
    pub fn to_double(self) -> f64 {
        const POWERS: [f64; 16] =
            [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
        // Both are exact, and a division rounds once.
        let size = match usize::try_from(-self.exponent).ok().and_then(|places| POWERS.get(places)) {
            Some(power) if self.digits < 1 << 53 => self.digits as u64 as f64 / power,
            _ => with_formatted(format_args!("{}e{}", self.digits, self.exponent), |text| text.parse().ok())
                .unwrap_or(f64::NAN),
        };
        if self.is_negative { -size } else { size }
    }

    /// Returns true if the number has so few digits that it is the shortest spelling of a double.
    #[inline(always)]
    pub fn is_short(self) -> bool {
        self.digits < SAFE_IN_DOUBLE && self.exponent.abs() < 290
    }

    /// Returns the shortest spelling of the nearest double, if that double, printed to as many digits, is this number
    /// again.
    pub fn as_double(self) -> Option<Self> {
        let double = self.to_double();
        let places = self.digits.checked_ilog10().unwrap_or(0) as usize;
        let is_same = |printed: Self| printed.scaled(-self.exponent).map(i128::unsigned_abs) == Some(self.digits);
        let shortest = with_formatted(format_args!("{double:e}"), |text| parse(text, '.'))?;
        (is_same(shortest) || is_same(with_formatted(format_args!("{double:.places$e}"), |text| parse(text, '.'))?))
            .then_some(shortest)
    }
}
