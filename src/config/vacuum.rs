//! The settings of `vacuum`, and the guards on its two ages.

use std::time::Duration;

use lakepress_core::error::{Error, Result};
use lakepress_core::text;

const DAY: Duration = Duration::from_secs(86_400);
/// No flag lowers the orphan age below this. A file that a writer has yet to commit looks just like an orphan.
pub const MIN_ORPHAN_AGE: Duration = DAY;
pub const DEFAULT_ORPHAN_AGE: Duration = DAY.saturating_mul(3);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VacuumSettings {
    /// This replaces the table's own retention.
    pub retain: Option<Duration>,
    /// The user accepts a retention that is shorter than the table's.
    pub force: bool,
    pub orphan_age: Option<Duration>,
    /// The user says that these streaming writers will never resume.
    pub retired_writers: Vec<String>,
}

impl VacuumSettings {
    pub fn check(&self) -> Result<()> {
        match self.orphan_age {
            Some(age) if age < MIN_ORPHAN_AGE => Err(Error::usage(format!(
                "--orphan-age {} is under 24 hours, so it could delete files that a writer is about to commit; give 24h or more. --force does not change that",
                text::duration(age)
            ))),
            _ => Ok(()),
        }
    }

    /// Refuses a retention that is shorter than the table's `own`, which its `property` sets.
    pub fn check_retention(&self, url: &str, own: Duration, property: &str) -> Result<()> {
        match self.retain {
            Some(retain) if retain < own && !self.force => Err(Error::usage(format!(
                "--retain {} is shorter than the {} for which {url} keeps old versions ({property}). Time travel, rollbacks and running queries may need them. If none does, add --force",
                text::duration(retain),
                text::duration(own)
            ))),
            _ => Ok(()),
        }
    }
}
