//! This module declares the options of a vacuum, which the `vacuum` command and a config share.

use std::time::Duration;

use clap::Args;
use lakepress_core::error::Result;
use lakepress_core::units;

use crate::config::vacuum::VacuumSettings;

/// Parses a retention. Months that were read as minutes would delete the whole history.
fn retention(text: &str) -> Result<Duration, String> {
    if text.trim_end().ends_with(['m', 'M']) {
        return Err("that may mean minutes or months; write minutes as in 30min, and months in days, as in 180d".into());
    }
    units::duration(text)
}

#[derive(Args)]
pub struct VacuumFlags {
    /// Keep the versions of this last stretch of time [default: the table's own retention]
    #[arg(long, value_name = "DURATION", value_parser = retention)]
    retain: Option<Duration>,
    /// Accept a --retain that is shorter than the table's own retention
    #[arg(long)]
    force: bool,
    /// Delete a file that no version names only once it is this old; at least 24h [default: 3d, or a Delta table's retention if that is longer]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    orphan_age: Option<Duration>,
    /// A Flink job, Kafka Connect group or Spark stream that will never resume, so that its last Iceberg snapshot may expire; may be repeated
    #[arg(long, value_name = "ID")]
    retired_writer: Vec<String>,
}

/// Only a config has these options. No flag and no variable makes `run` delete files for good.
#[derive(Args)]
pub struct ScheduledVacuum {
    #[arg(long)]
    vacuum: bool,
    #[command(flatten)]
    flags: VacuumFlags,
}

impl VacuumFlags {
    pub fn settings(&self) -> Result<VacuumSettings> {
        let settings = VacuumSettings {
            retain: self.retain,
            force: self.force,
            orphan_age: self.orphan_age,
            retired_writers: self.retired_writer.clone(),
        };
        settings.check()?;
        Ok(settings)
    }
}

impl ScheduledVacuum {
    /// Returns `None` unless the config says `vacuum = true`.
    pub fn settings(&self) -> Result<Option<VacuumSettings>> {
        let settings = self.flags.settings()?;
        Ok(self.vacuum.then_some(settings))
    }
}
