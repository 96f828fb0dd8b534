//! What protects an object: the headers of a read, its tags and its ACL.

use std::collections::BTreeMap;

use aws_sdk_s3::operation::get_object::GetObjectOutput;
use aws_sdk_s3::operation::get_object_acl::GetObjectAclOutput;
use aws_sdk_s3::types::{ObjectLockLegalHoldStatus, ObjectOwnership, Permission};
use jiff::Timestamp;
use lakepress_core::error::{Kind, Result};
use lakepress_core::file::{Obstacle, Protection, STANDARD_CLASS};

use super::S3Store;
use crate::store::Read;
use crate::store::request_counter::Verb;
use crate::store::retry::PATIENCE;

/// No output is written in these. A restored file's rows go to the standard class.
const LEFT_OUT_CLASSES: [&str; 3] = [STANDARD_CLASS, "GLACIER", "DEEP_ARCHIVE"];

/// For each permission, its grantees as a header spells them.
pub type Grants = BTreeMap<String, String>;

/// What the first object that might be replaced has shown of the bucket, and of our rights.
#[derive(Clone, Copy)]
pub struct Features {
    /// S3 says that an object has tags only to those who may read them.
    may_read_tags: bool,
    has_acls: bool,
}

pub fn of_headers(answer: &GetObjectOutput) -> Protection {
    let until = answer.object_lock_retain_until_date().and_then(|until| Timestamp::from_second(until.secs()).ok());
    let obstacle = match until {
        Some(until) if until > Timestamp::now() => {
            Some(Obstacle::Locked(format!("Object Lock retains it until {until}")))
        }
        _ if answer.object_lock_legal_hold_status() == Some(&ObjectLockLegalHoldStatus::On) => {
            Some(Obstacle::Locked("it is under a legal hold".into()))
        }
        _ => answer.replication_status().map(|_| Obstacle::Replicated),
    };
    let class = answer.storage_class().map(|class| class.as_str()).filter(|class| !LEFT_OUT_CLASSES.contains(class));
    Protection {
        encryption: answer.server_side_encryption().map(|kind| kind.as_str().to_owned()),
        kms_key: answer.ssekms_key_id().map(str::to_owned),
        storage_class: class.map(str::to_owned),
        obstacle,
        ..Protection::default()
    }
}

/// None for the ACL that every new object gets, which has only its owner.
fn grants_in(answer: &GetObjectAclOutput) -> Option<Grants> {
    let owner = answer.owner().and_then(|owner| owner.id());
    let mut grantees = BTreeMap::<String, Vec<String>>::new();
    let mut has_others = false;
    for (grantee, permission) in answer.grants().iter().filter_map(|grant| grant.grantee().zip(grant.permission())) {
        has_others |= grantee.id() != owner || *permission != Permission::FullControl;
        let names = [("id", grantee.id()), ("uri", grantee.uri()), ("emailAddress", grantee.email_address())];
        let spelt = names.into_iter().find_map(|(kind, name)| Some(format!("{kind}=\"{}\"", name?)));
        grantees.entry(permission.as_str().to_owned()).or_default().extend(spelt);
    }
    grantees.values_mut().for_each(|names| names.sort());
    has_others.then(|| grantees.into_iter().map(|(permission, names)| (permission, names.join(", "))).collect())
}

pub fn grants_of(protection: &Protection) -> Grants {
    protection.acl.as_ref().and_then(|acl| serde_json::from_str(acl).ok()).unwrap_or_default()
}

impl S3Store {
    /// Adds what takes further requests.
    pub(super) async fn look_into(&self, read: &Read, has_tags: bool, protection: &mut Protection) -> Result<()> {
        let key = &read.key;
        if has_tags {
            let request = || self.client.get_object_tagging().bucket(&self.bucket).key(key).send();
            let answer =
                self.sender.send(Verb::Get, PATIENCE, request).await.map_err(self.cannot("read the tags of", key))?;
            protection.tags = answer.tag_set.into_iter().map(|tag| (tag.key, tag.value)).collect();
        }
        if !read.may_replace {
            return Ok(());
        }
        let features = self.features.get_or_try_init(|| self.find_features(key)).await?;
        if !features.may_read_tags {
            protection.obstacle =
                Some(Obstacle::Unmatched("its tags cannot be read; allow s3:GetObjectTagging".into()));
        } else if features.has_acls {
            let request = || self.client.get_object_acl().bucket(&self.bucket).key(key).send();
            match self.sender.send(Verb::Get, PATIENCE, request).await.map_err(self.cannot("read the ACL of", key)) {
                Ok(answer) => protection.acl = grants_in(&answer).map(|grants| serde_json::json!(grants).to_string()),
                Err(error) if error.is(Kind::Denied) => {
                    protection.obstacle = Some(Obstacle::Unmatched(
                        "the bucket uses ACLs, and its own cannot be read; allow s3:GetObjectAcl".into(),
                    ))
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn find_features(&self, key: &str) -> Result<Features> {
        let (tags, controls, acl) = tokio::join!(
            self.sender.probe(|| self.client.get_object_tagging().bucket(&self.bucket).key(key).send()),
            self.sender.probe(|| self.client.get_bucket_ownership_controls().bucket(&self.bucket).send()),
            self.sender.probe(|| self.client.get_object_acl().bucket(&self.bucket).key(key).send()),
        );
        let cannot = || self.cannot("read the tags and the ACL of", key);
        let tags = tags.map_err(cannot())?;
        let controls = controls.map_err(cannot())?;
        let acl = acl.map_err(cannot())?;
        let rule = controls.as_ref().ok().and_then(|answer| answer.ownership_controls()?.rules().first());
        let has_acls = match (rule, &controls) {
            (Some(rule), _) => *rule.object_ownership() != ObjectOwnership::BucketOwnerEnforced,
            (_, Err(fault)) if fault.code == "OwnershipControlsNotFoundError" => true,
            // A store with no ACLs refuses the request, or names no owner.
            _ => acl.is_ok_and(|acl| acl.owner().and_then(|owner| owner.id()).is_some_and(|id| !id.is_empty())),
        };
        Ok(Features { may_read_tags: !tags.is_err_and(|fault| fault.status == 403), has_acls })
    }
}
