//! Finishes a batch that an earlier run recorded in the ledger, but did not write to all of its partitions.

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::text;
use lakepress_ingest::settings::Conversion;

use super::batch_settings::BatchSettings;
use super::converter::{Converter, Stop};
use super::read::{self, Types};
use super::sources::SourceList;
use super::{converted, protection};

impl Converter<'_> {
    /// Reads the last batch's sources again, just as they were read, and writes the partitions that lack their rows.
    pub async fn resume(&mut self, recorded: &BatchSettings, listed: &SourceList) -> Result<Stop> {
        let named = self.named.clone();
        let url = self.top.location.url();
        let Some(batch) = self.ledger.last.clone() else { return Ok(None) };
        let files = named.session.until_stopped(converted::find_again(&named, listed, &batch.sources, &url)).await?;
        let verb = if named.settings.dry_run { "will be" } else { "are" };
        named.session.notice(format!(
            "run {} left {url} short of the rows of {}, which {verb} written first",
            batch.run,
            text::counted(files.len(), "file")
        ));
        if named.settings.dry_run {
            return Ok(None);
        }
        if let Some(stop) = self.take_lease().await? {
            return Ok(Some(stop));
        }
        let schema = recorded.names.iter().map(|name| (name.clone(), arrow_schema::DataType::Null)).collect();
        // The batch's bad rows were set aside before it was recorded.
        let rejects = Some(Default::default());
        let conversion = Conversion {
            scheme: recorded.scheme.clone(),
            saved: recorded.saved.clone(),
            schema,
            rejects,
            ..Conversion::default()
        };
        let read = async |conversion: &Conversion| {
            read::read(&named, conversion, &files, files.len(), Types::Fixed(recorded.plan.clone())).await
        };
        let result = match read(&conversion).await {
            // The release that began the batch guessed something that this release asks about, so this run's flags have
            // the answer.
            Err(error) if error.is(Kind::Usage) => {
                read(&Conversion { saved: self.conversion.saved.clone(), ..conversion }).await
            }
            result => result,
        }?;
        let with_rows = batch.sources.iter().filter(|source| !source.is_empty).count();
        if files.len() == with_rows && result.kept.rows() != batch.rows {
            return Err(Error::failed(format!(
                "the sources of run {} had {} rows then, and have {} now; finish it with the lakepress that began it, or delete {url} to convert afresh",
                batch.run,
                batch.rows,
                result.kept.rows()
            )));
        }
        let output = self.output_format(&result, &recorded.scheme).await?;
        self.summary.resume(&files);
        let protection = protection::of_outputs(&files, &result.protections, &self.top.location)?;
        self.write(&output, result.kept, &protection).await?;
        if !self.ledger.is_finished {
            self.summary.leave_unfinished(&files);
        }
        Ok(None)
    }
}
