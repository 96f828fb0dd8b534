//! Reads holds, a bucket's retention and ACLs, which only Google's JSON API shows.

use std::collections::BTreeSet;

use http::Method;
use jiff::Timestamp;
use lakepress_core::error::{Kind, Result};
use lakepress_core::file::Obstacle;
use serde::Deserialize;
use tokio::sync::OnceCell;

use super::client::{BucketClient, Call};
use crate::store::escape;

/// The grants that a bucket gives new objects unless it was told otherwise, besides their owner's role.
const PROJECT_ROLES: [(&str, &str); 3] =
    [("project-owners-", "OWNER"), ("project-editors-", "OWNER"), ("project-viewers-", "READER")];

#[derive(Clone, Default, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(default)]
struct Grant {
    entity: String,
    role: String,
}

/// The metadata of an object or a bucket. It has no ACL if the bucket has uniform access, or if we may not read the
/// ACL.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Resource {
    temporary_hold: bool,
    event_based_hold: bool,
    retention_expiration_time: String,
    owner: Grant,
    acl: Option<BTreeSet<Grant>>,
    default_object_acl: Option<BTreeSet<Grant>>,
}

#[derive(Default)]
pub struct Metadata {
    default_acl: OnceCell<Option<BTreeSet<Grant>>>,
}

pub fn retained(until: &str) -> Option<Obstacle> {
    let until = until.parse::<Timestamp>().ok().filter(|until| *until > Timestamp::now())?;
    Some(Obstacle::Locked(format!("it is retained until {until}")))
}

/// Fetches the metadata of an object, or of the bucket if `key` is empty. The result is empty if the server has no JSON
/// API, or does not show it to us.
async fn resource(client: &BucketClient, bucket: &str, key: &str) -> Result<Resource> {
    let server = client.http_url.strip_suffix(bucket).unwrap_or_default();
    let object = if key.is_empty() { String::new() } else { format!("/o/{}", escape(key).replace('/', "%2F")) };
    let call =
        Call::new(Method::GET, key).at(format!("{server}storage/v1/b/{bucket}{object}")).query("projection", "full");
    match client.send("look at", call).await {
        Ok(answer) => Ok(serde_json::from_slice(&answer.body).unwrap_or_default()),
        Err(error) if matches!(error.kind, Kind::NotFound | Kind::Denied | Kind::Usage) => Ok(Resource::default()),
        Err(error) => Err(error),
    }
}

impl Metadata {
    /// Returns what prevents the object from being replaced, if anything does. A copy cannot be given an ACL as it is
    /// made, so only files that have the bucket's default ACL can be replaced.
    pub async fn obstacle(&self, client: &BucketClient, bucket: &str, key: &str) -> Result<Option<Obstacle>> {
        let object = resource(client, bucket, key).await?;
        if let Some(mut acl) = object.acl {
            let default = async || resource(client, bucket, "").await.map(|bucket| bucket.default_object_acl);
            acl.retain(|grant| grant.entity != object.owner.entity);
            let has = |(entity, role): &(&str, &str)| {
                acl.iter().any(|grant| grant.entity.starts_with(entity) && grant.role == *role)
            };
            let is_default = match self.default_acl.get_or_try_init(default).await? {
                Some(default) => default.iter().filter(|grant| grant.entity != object.owner.entity).eq(&acl),
                None => acl.len() == PROJECT_ROLES.len() && PROJECT_ROLES.iter().all(has),
            };
            if !is_default {
                let cause = "its ACL is not the bucket's default one, which they would get; make the two alike";
                return Ok(Some(Obstacle::Unmatched(cause.into())));
            }
        }
        if object.temporary_hold || object.event_based_hold {
            return Ok(Some(Obstacle::Locked("it is under a hold".into())));
        }
        Ok(retained(&object.retention_expiration_time))
    }
}
