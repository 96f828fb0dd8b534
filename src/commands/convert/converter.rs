//! Holds the state of one conversion, and the steps that new batches and resumed batches share.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::file::Protection;
use lakepress_ingest::Partitioned;
use lakepress_ingest::settings::{Conversion, Scheme};

use super::output::OutputFormat;
use super::read::ReadResult;
use super::summary::SummaryBuilder;
use super::write::{self, Writer};
use crate::model::summary::{Status, Verdict};
use crate::table::plain::PlainPartition;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::lease::{Acquired, Lease, Leases};
use crate::table::plain::ledger::{Ledger, Recorded};

/// The reason why the whole conversion must stop early, if it must. A partition's own failure is not such a reason.
pub type Stop = Option<Verdict>;

pub struct Converter<'a> {
    /// The folder of SRC, with the run's session and settings.
    pub named: NamedFolder,
    pub conversion: &'a Conversion,
    /// The top folder of DEST.
    pub top: PlainPartition,
    pub ledger: Ledger,
    /// True if DEST is empty, whatever the ledger says.
    pub is_afresh: bool,
    pub lease: Option<Lease>,
    pub summary: SummaryBuilder,
}

impl Converter<'_> {
    /// Returns the sources whose rows DEST has.
    pub fn converted(&self) -> &[Recorded] {
        if self.is_afresh { &[] } else { &self.ledger.converted }
    }

    pub fn leases(&self) -> Leases {
        Leases::new(&self.top.table, &Ledger::lease_id(&self.top))
    }

    /// Takes the ledger's lease, unless this run already holds it.
    pub async fn take_lease(&mut self) -> Result<Stop> {
        if self.lease.is_none() {
            self.top.preflight().await?;
            self.top.table.state_folder().preflight().await?;
            match self.leases().acquire().await? {
                Acquired::Held(lease) => self.lease = Some(lease),
                Acquired::Busy(holder) => return Ok(Some(write::busy(&holder.description))),
            }
        }
        Ok(None)
    }

    /// Creates the format of the new files, calibrates it on a sample, and describes it in the summary.
    pub async fn output_format(&mut self, result: &ReadResult, scheme: &Scheme) -> Result<Arc<OutputFormat>> {
        let named = self.named.clone();
        let output = OutputFormat::new(&self.named, &result.inferred, scheme)?;
        let trial = OutputFormat::trial(&[&result.kept, &result.counted]);
        let output = Arc::new(tokio::task::spawn_blocking(move || output.calibrated(&named, trial)).await??);
        self.summary.describe(&result.inferred, &output, scheme);
        Ok(output)
    }

    /// Writes the rows of the ledger's last batch, and marks the batch as finished if every partition has its rows.
    pub async fn write(
        &mut self,
        output: &Arc<OutputFormat>,
        partitioned: Partitioned,
        protection: &Protection,
    ) -> Result<()> {
        let Some(batch) = &self.ledger.last else { return Ok(()) };
        let uploads = &write::uploads(&self.named);
        let written =
            Writer { named: &self.named, output, top: &self.top, ledger: &self.ledger, batch, uploads, protection }
                .run(partitioned.buffers)
                .await;
        let is_whole =
            written.iter().all(|partition| matches!(partition.verdict.status, Status::Compacted | Status::Unchanged));
        self.summary.add(written);
        if is_whole { self.ledger.finish().await } else { Ok(()) }
    }
}
