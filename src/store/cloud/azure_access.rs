//! Finds what prevents a blob from being replaced: a lease, a hold, a snapshot, or an ACL that a new file would not
//! get.

use std::collections::BTreeSet;

use http::{HeaderMap, Method};
use jiff::Timestamp;
use lakepress_core::error::{Result, unless_denied};
use lakepress_core::file::Obstacle;

use super::client::{BucketClient, Call, header};
use super::page_details::blobs_in;
use crate::store::split_key;

/// Only an account with a hierarchical namespace sends this header.
const ACL: &str = "x-ms-acl";

/// Returns the immutability policy, legal hold or lease that the headers of a blob's properties show.
pub fn lock_in(headers: &HeaderMap) -> Option<Obstacle> {
    let has = |name: &str, value: &str| header(headers, name).is_some_and(|found| found.eq_ignore_ascii_case(value));
    let until = header(headers, "x-ms-immutability-policy-until-date");
    let until = until.and_then(|until| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(until).ok());
    Some(Obstacle::Locked(match until {
        Some(until) if until > Timestamp::now() => format!("it is immutable until {until}"),
        _ if has("x-ms-legal-hold", "true") => "it is under a legal hold".into(),
        _ if has("x-ms-lease-status", "locked") => "it has a lease".into(),
        _ => return None,
    }))
}

/// Returns an obstacle if the blob has a snapshot. A short listing is enough, because a blob's snapshots are listed
/// before it, and before any blob whose name extends its own.
pub async fn snapshot_of(client: &BucketClient, key: &str) -> Result<Option<Obstacle>> {
    let call = Call::new(Method::GET, "").query("restype", "container").query("comp", "list").query("prefix", key);
    let answer =
        client.send("list the snapshots in", call.query("include", "snapshots").query("maxresults", "2")).await?;
    let has_one = blobs_in(&answer.body).any(|blob| blob.name == key && !blob.snapshot.is_empty());
    Ok(has_one.then(|| Obstacle::Locked("it has a snapshot".into())))
}

/// Returns those who may read, besides the owner, according to the ACL's entries that start with `scope`: named users
/// and groups, the owning group, and others.
fn readers<'a>(acl: &'a str, scope: &str) -> BTreeSet<&'a str> {
    let entries = acl.split(',').filter_map(|entry| entry.strip_prefix(scope)?.rsplit_once(':'));
    let entries = Vec::from_iter(entries.filter(|(who, _)| !who.starts_with("default:") && *who != "user:"));
    let is_masked = entries.iter().any(|(who, rights)| *who == "mask:" && !rights.starts_with('r'));
    let reads =
        |(who, rights): &(&str, &str)| *who != "mask:" && rights.starts_with('r') && (*who == "other:" || !is_masked);
    entries.into_iter().filter(reads).map(|(who, _)| who).collect()
}

/// Returns an obstacle if a new file would have other readers than this blob. A new file gets its folder's default ACL.
/// If there is none, its owning group may read it.
pub async fn unmatched_acl(client: &BucketClient, key: &str, headers: &HeaderMap) -> Result<Option<Obstacle>> {
    let Some(acl) = header(headers, ACL) else { return Ok(None) };
    let Some(folder) = split_key(key).0.strip_suffix('/') else { return Ok(None) };
    let of_folder =
        unless_denied(client.head(folder).await)?.and_then(|headers| header(&headers, ACL)).unwrap_or_default();
    let inherited = if of_folder.contains("default:") { readers(&of_folder, "default:") } else { ["group:"].into() };
    let cause = "its ACL admits other readers than its folder's default ACL, which they would get; make the two alike";
    Ok((readers(&acl, "") != inherited).then(|| Obstacle::Unmatched(cause.into())))
}
