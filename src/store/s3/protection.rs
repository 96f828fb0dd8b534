//! Reads an object's protection from the headers of a read, from its tags and from its ACL.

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
use crate::store::retry::{Operation, Probed};

/// An output does not inherit these storage classes. The rows of a restored file go to the standard class.
const UNINHERITED_CLASSES: [&str; 3] = [STANDARD_CLASS, "GLACIER", "DEEP_ARCHIVE"];

/// Maps each permission to its grantees, formatted as a header's value.
pub type Grants = BTreeMap<String, String>;

/// The bucket's features and our rights, as found on the first object that might be replaced.
#[derive(Clone, Copy)]
pub struct Features {
    /// True if we may read tags. S3 tells only those who may whether an object has any.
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
    let class = answer.storage_class().map(|class| class.as_str()).filter(|class| !UNINHERITED_CLASSES.contains(class));
    Protection {
        encryption: answer.server_side_encryption().map(|kind| kind.as_str().to_owned()),
        kms_key: answer.ssekms_key_id().map(str::to_owned),
        storage_class: class.map(str::to_owned),
        obstacle,
        ..Protection::default()
    }
}

/// Returns an ACL's grants, or `None` for the ACL that every new object gets, which has only its owner.
fn grants_in(answer: &GetObjectAclOutput) -> Option<Grants> {
    let owner = answer.owner().and_then(|owner| owner.id());
    let mut grantees = BTreeMap::<String, Vec<String>>::new();
    let mut has_others = false;
    for (grantee, permission) in answer.grants().iter().filter_map(|grant| grant.grantee().zip(grant.permission())) {
        has_others |= grantee.id() != owner || *permission != Permission::FullControl;
        let names = [("id", grantee.id()), ("uri", grantee.uri()), ("emailAddress", grantee.email_address())];
        let formatted = names.into_iter().find_map(|(kind, name)| Some(format!("{kind}=\"{}\"", name?)));
        grantees.entry(permission.as_str().to_owned()).or_default().extend(formatted);
    }
    grantees.values_mut().for_each(|names| names.sort());
    has_others.then(|| grantees.into_iter().map(|(permission, names)| (permission, names.join(", "))).collect())
}

pub fn grants_of(protection: &Protection) -> Grants {
    protection.acl.as_ref().and_then(|acl| serde_json::from_str(acl).ok()).unwrap_or_default()
}

impl S3Store {
    /// Adds the parts of the protection that need further requests: the tags and the ACL.
    pub(super) async fn complete_protection(
        &self,
        read: &Read,
        has_tags: bool,
        protection: &mut Protection,
    ) -> Result<()> {
        let key = &read.key;
        if has_tags {
            let request = || self.client.get_object_tagging().bucket(&self.bucket).key(key).send();
            let operation = Operation::new(Verb::Get, "read the tags of", key);
            let answer = self.sender.send(operation, request).await.map_err(self.cannot("read the tags of", key))?;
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
            let operation = Operation::new(Verb::Get, "read the ACL of", key);
            match self.sender.send(operation, request).await.map_err(self.cannot("read the ACL of", key)) {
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
        let get_tags = || self.client.get_object_tagging().bucket(&self.bucket).key(key).send();
        let get_controls = || self.client.get_bucket_ownership_controls().bucket(&self.bucket).send();
        let get_acl = || self.client.get_object_acl().bucket(&self.bucket).key(key).send();
        let (tags, controls, acl) = tokio::join!(
            self.sender.probe("probe the tags of", key, get_tags),
            self.sender.probe("probe the ownership controls of", "", get_controls),
            self.sender.probe("probe the ACL of", key, get_acl),
        );
        let cannot = || self.cannot("read the tags and the ACL of", key);
        let tags = tags.map_err(cannot())?;
        let controls = controls.map_err(cannot())?;
        let acl = acl.map_err(cannot())?;
        let rule = match &controls {
            Probed::Answered(answer) => answer.ownership_controls().and_then(|controls| controls.rules().first()),
            Probed::Refused(_) => None,
        };
        let has_acls = match (rule, &controls, &acl) {
            (Some(rule), _, _) => *rule.object_ownership() != ObjectOwnership::BucketOwnerEnforced,
            (_, Probed::Refused(fault), _) if fault.code == "OwnershipControlsNotFoundError" => true,
            // A store with no ACLs refuses the request, or names no owner.
            (_, _, Probed::Refused(_)) => false,
            (_, _, Probed::Answered(acl)) => acl.owner().and_then(|owner| owner.id()).is_some_and(|id| !id.is_empty()),
        };
        let are_tags_denied = matches!(tags, Probed::Refused(fault) if fault.status == 403);
        Ok(Features { may_read_tags: !are_tags_denied, has_acls })
    }
}
