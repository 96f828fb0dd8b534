//! This module matches globs over folders, as in `lake/*/events`.

use std::fmt;

use futures::{StreamExt, TryStreamExt, stream};
use globset::{GlobBuilder, GlobMatcher};
use lakepress_core::error::{Error, Result};
use percent_encoding::percent_decode_str;

use super::owners;
use crate::store::Location;
use crate::store::address::is_arn;

/// A pattern has one glob for each level of folders.
#[derive(Clone, Debug)]
pub struct Pattern(Vec<GlobMatcher>);

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(|glob| glob.glob().glob()).collect::<Vec<_>>().join("/"))
    }
}

impl Pattern {
    /// Splits a path or URL before its first folder with a glob.
    pub fn split(text: &str) -> Result<(&str, Option<Self>), String> {
        let is_web = ["http://", "https://"].iter().any(|scheme| text.to_ascii_lowercase().starts_with(scheme));
        // There a question mark begins the query. A wildcard over a catalog's tables is an address of its own.
        if (is_web && text.contains('?')) || text.to_ascii_lowercase().starts_with("iceberg://") {
            return Ok((text, None));
        }
        let Some(first) = text.find(['*', '?', '[', '{']) else { return Ok((text, None)) };
        let (start, rest) = text.split_at(text[..first].rfind('/').map_or(0, |slash| slash + 1));
        if start.ends_with("://") || (start.is_empty() && is_arn(text)) {
            return Err("a bucket's name cannot hold a glob; give each bucket its own [[table]]".into());
        }
        if rest.contains("**") {
            return Err(
                "** is not supported; for every table under a prefix, name the prefix and set all-tables = true".into(),
            );
        }
        let rest = if is_web { percent_decode_str(rest).decode_utf8_lossy() } else { rest.into() };
        let glob = |folder| GlobBuilder::new(folder).backslash_escape(false).build().map(|glob| glob.compile_matcher());
        let globs: Result<_, _> = rest.split('/').filter(|folder| !folder.is_empty()).map(glob).collect();
        Ok((if start.is_empty() { "." } else { start }, Some(Self(globs.map_err(|cause| cause.kind().to_string())?))))
    }

    /// Returns each folder that matches, with the reason if it is another tool's table. Hidden folders never match.
    pub async fn matches(&self, top: &Location) -> Result<Vec<(Location, Option<String>)>> {
        let mut level = vec![top.clone()];
        for glob in &self.0 {
            let children = async |location: Location| {
                let folders = location.list().await?.folders.into_iter();
                let names = folders.filter(|name| !name.starts_with(['.', '_']) && glob.is_match(name));
                Ok::<_, Error>(names.map(|name| location.at(location.key(&format!("{name}/")))).collect::<Vec<_>>())
            };
            level = stream::iter(level).map(children).buffered(16).try_concat().await?;
        }
        // A folder that cannot be listed fails on its own, later.
        let refusal = async |location: Location| {
            let refusal = match location.list().await {
                Ok(listing) if !owners::is_delta(&listing) => {
                    owners::refusal_of(&location, &listing).await.ok().flatten()
                }
                _ => None,
            };
            (location, refusal)
        };
        Ok(stream::iter(level).map(refusal).buffered(16).collect().await)
    }
}
