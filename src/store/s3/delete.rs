//! Deletes objects in batches, each key on its own condition. It never deletes by version id, because `undo` reads the
//! old versions.

use std::sync::atomic::Ordering::Relaxed;

use aws_sdk_s3::types::{Delete, ObjectIdentifier};
use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::Result;
use tokio::time::Instant;

use super::S3Store;
use crate::store::fault::Fault;
use crate::store::request_counter::Verb;
use crate::store::retry::{ATTEMPTS, MAX_IN_FLIGHT, Operation, TIMEOUT};
use crate::store::{Retired, split_key};

const BATCH: usize = 1000;

/// A key, and the ETag that it must still have.
type Target = (String, Option<String>);

impl S3Store {
    pub(super) async fn delete_all(&self, targets: Vec<Target>) -> Vec<Result<Retired>> {
        let batches: Vec<_> = targets.chunks(BATCH).map(|batch| self.delete_batch(batch)).collect();
        let faults = stream::iter(batches).buffered(8).concat().await;
        let outcome_of = |((key, _), fault): (&Target, Option<Fault>)| match fault {
            Some(fault) if fault.is_failed_condition() => Ok(Retired::Changed),
            Some(fault) if fault.code != "NoSuchKey" && !(fault.status == 404 && fault.code.is_empty()) => {
                Err(self.cannot("delete", key)(fault))
            }
            _ => Ok(Retired::Gone),
        };
        targets.iter().zip(faults).map(outcome_of).collect()
    }

    /// Deletes a batch, and returns each key's fault. A batch can be answered with 200 and an error for each key. Such
    /// keys are retried as a request is.
    async fn delete_batch(&self, targets: &[Target]) -> Vec<Option<Fault>> {
        let mut faults = vec![None; targets.len()];
        let mut pending: Vec<usize> = (0..targets.len()).collect();
        for round in 1..=ATTEMPTS {
            let batch: Vec<_> = pending.iter().map(|&index| &targets[index]).collect();
            let sent = Instant::now();
            let (found, is_final) = match self.send_batch(&batch).await {
                Ok(found) => (found, false),
                Err(fault) if fault.is_rejection() => {
                    self.lacks_batch_deletes.store(true, Relaxed);
                    (self.delete_singly(&batch).await, true)
                }
                Err(fault) => (vec![Some(fault); batch.len()], true),
            };
            if found.iter().flatten().any(Fault::is_slow_down) {
                self.sender.slow_down(sent);
            }
            for (&index, fault) in pending.iter().zip(found) {
                faults[index] = fault;
            }
            let is_permanent = |fault: &Fault| {
                fault.is_failed_condition() || matches!(fault.code.as_str(), "NoSuchKey" | "AccessDenied")
            };
            pending.retain(|&index| faults[index].as_ref().is_some_and(|fault| !is_permanent(fault)));
            let Some(fault) = pending.first().and_then(|&index| faults[index].as_ref()) else { break };
            if is_final || round == ATTEMPTS {
                break;
            }
            self.sender.pause_for_batch(round, pending.len(), fault).await;
        }
        faults
    }

    async fn send_batch(&self, targets: &[&Target]) -> Result<Vec<Option<Fault>>, Fault> {
        let rejection = || Fault { status: 501, ..Fault::default() };
        // XML cannot carry control characters, and some parsers trim its text.
        let fits_xml = |key: &str| !key.contains(char::is_control) && key.trim() == key;
        if self.lacks_batch_deletes.load(Relaxed) || !targets.iter().all(|(key, _)| fits_xml(key)) {
            return Ok(self.delete_singly(targets).await);
        }
        let objects =
            targets.iter().map(|(key, tag)| ObjectIdentifier::builder().key(key).set_e_tag(tag.clone()).build());
        let objects = objects.collect::<Result<_, _>>().map_err(|_| rejection())?;
        let delete = Delete::builder().set_objects(Some(objects)).quiet(true).build().map_err(|_| rejection())?;
        // The log names a batch by the folder of its first key.
        let folder = targets.first().map_or("", |(key, _)| split_key(key).0);
        let operation = Operation::new(Verb::Delete, "delete a batch in", folder).with_timeout(6 * TIMEOUT);
        let request = || self.client.delete_objects().bucket(&self.bucket).delete(delete.clone()).send();
        let answer = self.sender.send(operation, request).await?;
        let fault_of = |error: &aws_sdk_s3::types::Error| Fault {
            status: 200,
            code: error.code().unwrap_or_default().into(),
            detail: error.message().unwrap_or_default().into(),
            ..Fault::default()
        };
        let mut faults: HashMap<_, _> =
            answer.errors().iter().map(|error| (error.key().unwrap_or_default(), fault_of(error))).collect();
        if faults.values().any(Fault::is_rejection) {
            return Err(rejection());
        }
        let found = targets.iter().map(|(key, _)| faults.remove(key.as_str())).collect();
        // An error that names no key of ours could be about any of them.
        faults.into_values().next().map_or(Ok(found), Err)
    }

    async fn delete_singly(&self, targets: &[&Target]) -> Vec<Option<Fault>> {
        let deletes: Vec<_> = targets.iter().map(|target| self.delete_one(target)).collect();
        stream::iter(deletes).buffered(MAX_IN_FLIGHT).collect().await
    }

    async fn delete_one(&self, (key, tag): &Target) -> Option<Fault> {
        let delete = |tag: Option<String>| {
            self.sender.send(Operation::new(Verb::Delete, "delete", key), move || {
                self.client.delete_object().bucket(&self.bucket).key(key).set_if_match(tag.clone()).send()
            })
        };
        let Some(tag) = tag else { return delete(None).await.err() };
        if !self.lacks_conditional_deletes.load(Relaxed) {
            let fault = delete(Some(tag.clone())).await.err()?;
            if !fault.is_rejection() {
                return Some(fault);
            }
            self.lacks_conditional_deletes.store(true, Relaxed);
        }
        // The store takes no condition, so it is checked here, at the last moment.
        match self.head(key).await {
            Ok(found) if found.e_tag().is_some_and(|found| found.trim_matches('"') == tag.trim_matches('"')) => {
                delete(None).await.err()
            }
            Ok(_) => Some(Fault { status: 412, ..Fault::default() }),
            Err(fault) if fault.status == 404 => None,
            Err(fault) => Some(fault),
        }
    }
}
