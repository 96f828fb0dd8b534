//! Commits an expiry: snapshots, branches and tags leave the table's metadata. No file is deleted here.

use lakepress_core::error::{Error, Result};
use serde_json::Value;

use super::policy::{self, Decision};
use super::{IcebergHistory, check_vacuumable};
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::store::object::ObjectRef;
use crate::store::retry::backoff;
use crate::table::history::Retention;
use crate::table::iceberg::catalog::LoadedTable;
use crate::table::iceberg::metadata::{Metadata, items};
use crate::table::iceberg::update::Update;
use crate::table::snapshot::{ATTEMPTS, kept_losing};

impl IcebergHistory {
    /// Loads the metadata as it is now, and refuses it unless it is still that of the table that was opened.
    pub(super) async fn current(&self) -> Result<LoadedTable> {
        let table = self.catalog.load(&self.resolver, &Retries::brief()).await?;
        check_vacuumable(&table.metadata, &self.info.url)?;
        let identity = |metadata: &Metadata| (metadata.0["table-uuid"].clone(), metadata.location().to_owned());
        if identity(&table.metadata) != identity(&self.table.metadata) {
            return Err(Error::failed(format!("{} has been moved or made anew meanwhile; run again", self.info.url)));
        }
        if policy::own_retention(&table.metadata, &self.info.url)? > self.info.retention {
            return Err(Error::failed(format!(
                "the retention of {} has been raised meanwhile; run again",
                self.info.url
            )));
        }
        Ok(table)
    }

    /// Sends an update, and returns the answer with the metadata file that we have written for it.
    async fn send(
        &self,
        base: &LoadedTable,
        update: Update<'_>,
        retries: &Retries,
    ) -> Result<(Answer, Option<ObjectRef>)> {
        let Some(path) = &base.path else { return Ok((self.catalog.commit(base, update, None, retries).await?, None)) };
        let (path, bytes) = update.applied_to(&base.metadata, path).encode_after(path)?;
        let object = self.resolver.locate(&path).await?;
        object.write(bytes.into()).await?;
        Ok((self.catalog.commit(base, update, Some(&path), retries).await?, Some(object)))
    }

    /// Removes what was `planned` to expire, as far as it still may. Returns the table as it is afterwards.
    pub(super) async fn commit_expiry(&self, planned: &Decision, retention: &Retention) -> Result<LoadedTable> {
        let retries = Retries::brief();
        let mut base = self.current().await?;
        for attempt in 0..ATTEMPTS {
            let is_planned = |name: &str| planned.expired_refs.iter().any(|planned| planned == name);
            let decision = policy::decide(&base.metadata, &self.info.url, retention, is_planned)?;
            let mut snapshots = Vec::from_iter(decision.expired.intersection(&planned.expired).copied());
            snapshots.sort_unstable();
            if snapshots.is_empty() && decision.expired_refs.is_empty() {
                return Ok(base);
            }
            let update = Update::Expire { snapshots: &snapshots, refs: &decision.expired_refs };
            let (answer, written) = self.send(&base, update, &retries).await?;
            let is_committed = matches!(answer, Answer::Committed);
            match answer {
                Answer::Committed => {}
                Answer::Conflict => tokio::time::sleep(backoff(attempt.min(3))).await,
                Answer::Busy(_, retry_after) if retries.wait("expire snapshots", retry_after).await => {}
                Answer::Busy(cause, _) => return Err(cause),
                Answer::InDoubt(cause, _) => {
                    return Err(cause.within("it is unclear whether the snapshots have expired"));
                }
            }
            let mut after = self.current().await?;
            // A gateway that repeats a request can answer that it failed, though it has landed.
            let has_landed = is_committed || snapshots.iter().take(1).all(|id| after.metadata.snapshot(*id).is_none());
            if !has_landed {
                ObjectRef::remove_all(written).await;
            } else if base.path.is_none() {
                after = self.restore_lost_refs(&base, after, &snapshots, &decision.expired_refs).await?;
            }
            if is_committed {
                return Ok(after);
            }
            base = after;
        }
        Err(kept_losing(&self.info.url))
    }

    /// A REST catalog cannot be asked to check that no branch or tag is new, and it drops one that points to a removed
    /// snapshot. This finds such a one in the metadata that our commit has replaced, and puts it back.
    async fn restore_lost_refs(
        &self,
        base: &LoadedTable,
        mut after: LoadedTable,
        removed: &[i64],
        removed_refs: &[String],
    ) -> Result<LoadedTable> {
        let Some(replaced) = self.replaced_since(base, &after, removed).await? else { return Ok(after) };
        for (name, reference) in replaced.refs().filter(|(name, _)| !removed_refs.iter().any(|gone| gone == name)) {
            let id = reference["snapshot-id"].as_i64().filter(|id| removed.binary_search(id).is_ok());
            let Some(snapshot) = id.and_then(|id| replaced.snapshot(id)) else { continue };
            if after.metadata.refs().any(|(found, _)| found == name) {
                continue;
            }
            for attempt in 1.. {
                let sent = self.send(&after, Update::Restore { name, reference, snapshot }, &Retries::brief()).await;
                after = self.current().await?;
                if after.metadata.refs().any(|(found, _)| found == name) {
                    break;
                }
                if attempt == ATTEMPTS || !matches!(sent, Ok((Answer::Conflict, _))) {
                    let cause = sent.err().map(|error| format!(" ({error})")).unwrap_or_default();
                    return Err(Error::failed(format!(
                        "another writer made \"{name}\" on snapshot {} just as that expired, and the catalog has dropped it and will not take it back{cause}. The snapshot's files are orphans now, so copy what you need of them before the next vacuum",
                        snapshot["snapshot-id"]
                    )));
                }
            }
        }
        Ok(after)
    }

    /// Returns the last metadata that had the `removed` snapshots, if another writer made it after `base`.
    async fn replaced_since(
        &self,
        base: &LoadedTable,
        after: &LoadedTable,
        removed: &[i64],
    ) -> Result<Option<Metadata>> {
        let is_after_base = |item: &&Value| match &base.location {
            Some(location) => item["metadata-file"] != *location,
            None => item["timestamp-ms"].as_i64() > base.metadata.0["last-updated-ms"].as_i64(),
        };
        let later = items(&after.metadata.0["metadata-log"]).iter().rev().take_while(is_after_base);
        for path in later.filter_map(|item| item["metadata-file"].as_str()) {
            let metadata = LoadedTable::read(path.to_owned(), &self.resolver).await?.metadata;
            if metadata
                .snapshots()
                .iter()
                .filter_map(|snapshot| snapshot["snapshot-id"].as_i64())
                .any(|id| removed.binary_search(&id).is_ok())
            {
                return Ok(Some(metadata));
            }
        }
        Ok(None)
    }
}
