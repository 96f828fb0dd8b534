//! Finds the zone in which a stripe was written, with the offsets that its writer gave it.

use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::date;
use jiff::tz::{Offset, TimeZone, TimeZoneDatabase};

/// The bundled zones, so that the rows do not depend on the machine that converts them.
static ZONES: LazyLock<TimeZoneDatabase> = LazyLock::new(TimeZoneDatabase::bundled);

/// The abbreviations that Java takes for zones.
const JAVA_NAMES: [(&str, &str); 28] = [
    ("ACT", "Australia/Darwin"),
    ("AET", "Australia/Sydney"),
    ("AGT", "America/Argentina/Buenos_Aires"),
    ("ART", "Africa/Cairo"),
    ("AST", "America/Anchorage"),
    ("BET", "America/Sao_Paulo"),
    ("BST", "Asia/Dhaka"),
    ("CAT", "Africa/Harare"),
    ("CNT", "America/St_Johns"),
    ("CST", "America/Chicago"),
    ("CTT", "Asia/Shanghai"),
    ("EAT", "Africa/Addis_Ababa"),
    ("ECT", "Europe/Paris"),
    ("EST", "Etc/GMT+5"),
    ("HST", "Etc/GMT+10"),
    ("IET", "America/Indiana/Indianapolis"),
    ("IST", "Asia/Kolkata"),
    ("JST", "Asia/Tokyo"),
    ("MIT", "Pacific/Apia"),
    ("MST", "Etc/GMT+7"),
    ("NET", "Asia/Yerevan"),
    ("NST", "Pacific/Auckland"),
    ("PLT", "Asia/Karachi"),
    ("PNT", "America/Phoenix"),
    ("PRT", "America/Puerto_Rico"),
    ("PST", "America/Los_Angeles"),
    ("SST", "Pacific/Guadalcanal"),
    ("VST", "Asia/Ho_Chi_Minh"),
];

const START_OF_1900: i64 = -2_208_988_800;
const START_OF_2400: i64 = 13_569_465_600;
/// Dates and weekdays repeat after this many seconds, and so do the rules for summer time.
const FOUR_CENTURIES: i64 = 146_097 * 86_400;

/// Reads a name like `GMT+08:00`, which Java gives to a fixed offset.
fn fixed(name: &str) -> Option<TimeZone> {
    let (sign, clock) = name.strip_prefix("GMT")?.split_at_checked(1)?;
    let (hours, minutes) = clock.split_once(':')?;
    let seconds = i32::from(hours.parse::<u8>().ok()?) * 3600 + i32::from(minutes.parse::<u8>().ok()?) * 60;
    let seconds = match sign {
        "+" => seconds,
        "-" => -seconds,
        _ => return None,
    };
    Offset::from_seconds(seconds).ok().map(TimeZone::fixed)
}

fn offset_in(rules: &TimeZone, instant: i64) -> i64 {
    // The rules end within the year 9999, so a late instant is looked up in an earlier year that is like its own.
    let like =
        if instant > START_OF_2400 { START_OF_2400 + (instant - START_OF_2400) % FOUR_CENTURIES } else { instant };
    rules.to_offset(Timestamp::from_second(like).unwrap_or(Timestamp::MIN)).seconds().into()
}

pub struct Zone {
    rules: TimeZone,
    /// Java's zones know no local mean time. Before 1900 they have the standard offset of today.
    offset_before_1900: Option<i64>,
    /// The instant at which 2015 began there, from which ORC counts its seconds.
    pub epoch: i64,
}

impl Zone {
    pub const UTC: Self = Self { rules: TimeZone::UTC, offset_before_1900: None, epoch: 1_420_070_400 };

    /// Looks up a zone. Old writers name none, and their times are read as UTC.
    pub fn named(name: &str, is_from_java: bool) -> Result<Self, String> {
        if name.is_empty() {
            return Ok(Self::UTC);
        }
        let unknown = || format!("its times were written in the zone \"{name}\", which lakepress does not know");
        let full_name = JAVA_NAMES.iter().find(|(short, _)| *short == name).map_or(name, |(_, full)| full);
        let rules = fixed(name).or_else(|| ZONES.get(full_name).ok()).ok_or_else(unknown)?;
        let epoch = rules.to_timestamp(date(2015, 1, 1).into()).map_err(|_| unknown())?.as_second();
        let [january, july] = [0, 190].map(|day| offset_in(&rules, START_OF_2400 + day * 86_400));
        Ok(Self { rules, offset_before_1900: is_from_java.then_some(january.min(july)), epoch })
    }

    /// Returns how many seconds the writer's clock was ahead of UTC at this instant.
    pub fn offset(&self, instant: i64) -> i64 {
        match self.offset_before_1900 {
            Some(offset) if instant < START_OF_1900 => offset,
            _ => offset_in(&self.rules, instant),
        }
    }
}
