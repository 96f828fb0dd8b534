//! Paths and URLs as users give them.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::Location;
use super::local::LocalStore;
use super::s3::{S3Options, S3Store};
use crate::error::{Error, Kind, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Local(PathBuf),
    S3 { bucket: String, folder: String },
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let Some((scheme, rest)) =
            text.split_once("://").filter(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphanumeric()))
        else {
            return if text.is_empty() { Err(Error::usage("the path is empty")) } else { Ok(Self::Local(text.into())) };
        };
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        match scheme.to_ascii_lowercase().as_str() {
            "file" if matches!(host, "" | "localhost") => {
                Ok(Self::Local(format!("/{}", percent_encoding::percent_decode_str(path).decode_utf8_lossy()).into()))
            }
            "file" => Err(Error::usage("a file URL needs three slashes, as in file:///data/events")),
            // The text is not repeated: it may hold a secret.
            "s3" | "s3a" | "s3n"
                if host.is_empty() || !host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) =>
            {
                Err(Error::usage(
                    "an S3 URL is s3://bucket/prefix; keys go in the environment or a profile, and a host in --endpoint",
                ))
            }
            "s3" | "s3a" | "s3n" => {
                let folder = if path.is_empty() || path.ends_with('/') { path.to_owned() } else { format!("{path}/") };
                Ok(Self::S3 { bucket: host.to_owned(), folder })
            }
            other => {
                Err(Error::usage(format!("{other}:// is not supported; give a local path, or a file:// or s3:// URL")))
            }
        }
    }

    /// The folder need not exist, but its bucket must.
    pub async fn open(&self, options: &S3Options) -> Result<Location> {
        match self {
            Self::Local(path) => Ok(Location { store: Arc::new(LocalStore), folder: local_folder(path)? }),
            Self::S3 { bucket, folder } => Ok(Location {
                store: Arc::new(S3Store::connect(bucket, folder, options).await?),
                folder: folder.clone(),
            }),
        }
    }
}

/// Resolves links, so that every way of naming a folder gives the same key.
fn local_folder(given: &Path) -> Result<String> {
    let wrong = |cause: std::io::Error| {
        Error::new(Kind::Usage, Error::io(format_args!("open {}", given.display()), &cause).message)
    };
    let absolute = std::path::absolute(given).map_err(wrong)?;
    let mut path = PathBuf::new();
    for component in absolute.components() {
        if component == Component::ParentDir {
            path.pop();
            continue;
        }
        path.push(component);
        match path.canonicalize() {
            Ok(resolved) => path = resolved,
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => {}
            Err(cause) => return Err(wrong(cause)),
        }
    }
    if path.exists() && !path.is_dir() {
        return Err(Error::usage(format!("{} is a file; name the folder that holds it", given.display())));
    }
    let text = path
        .to_str()
        .ok_or_else(|| Error::usage(format!("the path {} is not UTF-8", path.display())))?
        .trim_matches('/');
    Ok(if text.is_empty() { String::new() } else { format!("{text}/") })
}
