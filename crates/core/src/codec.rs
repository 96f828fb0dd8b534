//! Defines the codecs that outputs can be written with.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    None,
    Snappy,
    Lz4,
    Gzip(u32),
    Brotli(u32),
    /// With no level, the effort is chosen per column.
    Zstd(Option<u32>),
}

impl FromStr for Codec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let (name, level) = text.split_once(':').map_or((text.as_str(), None), |(name, level)| (name, Some(level)));
        let level_in = |range: RangeInclusive<u32>| {
            let parse = |level: &str| {
                let level = level.trim().parse().ok().filter(|level| range.contains(level));
                level.ok_or_else(|| format!("{name} takes a level from {} to {}", range.start(), range.end()))
            };
            level.map(parse).transpose()
        };
        let without_level = |codec| if level.is_none() { Ok(codec) } else { Err(format!("{name} takes no level")) };
        match name {
            "zstd" => Ok(Self::Zstd(level_in(1..=22)?)),
            "gzip" => Ok(Self::Gzip(level_in(0..=9)?.unwrap_or(6))),
            "brotli" => Ok(Self::Brotli(level_in(0..=11)?.unwrap_or(4))),
            "snappy" => without_level(Self::Snappy),
            "lz4" | "lz4_raw" => without_level(Self::Lz4),
            "none" | "uncompressed" => without_level(Self::None),
            _ => Err("use zstd[:level], snappy, gzip[:level], lz4, brotli[:level] or none".into()),
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Snappy => f.write_str("snappy"),
            Self::Lz4 => f.write_str("lz4"),
            Self::Gzip(level) => write!(f, "gzip:{level}"),
            Self::Brotli(level) => write!(f, "brotli:{level}"),
            Self::Zstd(None) => f.write_str("zstd"),
            Self::Zstd(Some(level)) => write!(f, "zstd:{level}"),
        }
    }
}

/// The result of trying one codec on a sample. Speeds are in uncompressed bytes a second, on one core.
#[derive(Clone, Debug, Serialize)]
pub struct CodecTrial {
    pub codec: String,
    /// The compressed size, as a share of the uncompressed size.
    pub size_share: f64,
    pub write_speed: u64,
    pub read_speed: u64,
}
