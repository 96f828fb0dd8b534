//! Parses the paths and URLs that users give.

mod pasted;
pub mod wildcard;

use std::path::{Component, Path, PathBuf};

use lakepress_core::error::{Error, Kind, Result};

use super::is_own_account;
use wildcard::Wildcard;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Local(PathBuf),
    Remote {
        cloud: Cloud,
        /// The environment chooses the server if the URL does not.
        host: Option<Host>,
        bucket: String,
        folder: String,
    },
    /// An Iceberg table that only its catalog can find. The text is its namespace and its name.
    Iceberg(String),
    /// The tables of an Iceberg catalog whose names match.
    Wildcard(Box<Wildcard>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cloud {
    S3,
    Google,
    Azure,
}

impl Cloud {
    pub fn scheme(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Google => "gs",
            Self::Azure => "az",
        }
    }
}

/// The server that a URL names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    Aws { region: Option<String> },
    Google,
    Azure(Account),
}

/// An Azure storage account. A container's name is unique only within it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub name: String,
    /// The domain is that of one of Azure's clouds, such as `core.windows.net`.
    pub domain: &'static str,
}

impl Account {
    /// Formats a container's URL. Plans and the names of state folders hold it, so it is a stored format.
    pub fn url_of(&self, container: &str) -> String {
        format!("abfss://{container}@{}.dfs.{}", self.name, self.domain)
    }
}

/// Returns true if the text is an ARN, which is never a path.
pub fn is_arn(text: &str) -> bool {
    text.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("arn:aws"))
}

/// Formats the URL of a bucket that a table's log names. A container of the environment's account becomes
/// `az://container`.
pub fn bucket_in_log(scheme: &str, host: &str) -> String {
    let is_own = |server: &str| is_own_account(server.split('.').next().unwrap_or_default());
    match (scheme, host.split_once('@')) {
        ("s3a" | "s3n", _) => format!("s3://{host}"),
        ("gcs", _) => format!("gs://{host}"),
        ("abfs" | "abfss" | "wasb" | "wasbs", None) => format!("az://{host}"),
        ("abfs" | "abfss" | "wasb" | "wasbs", Some((container, server))) => match pasted::azure_account(server) {
            _ if is_own(server) => format!("az://{container}"),
            Some(account) => account.url_of(container),
            None => format!("{scheme}://{host}"),
        },
        _ => format!("{scheme}://{host}"),
    }
}

/// Refuses a signed URL, without repeating it.
pub fn check_unsigned(text: &str) -> Result<()> {
    let query = text.split_once('?').map(|(_, query)| query.to_lowercase()).unwrap_or_default();
    let is_signed = ["sig=", "signature=", "security-token=", "access_token="].iter().any(|name| query.contains(name));
    if is_signed && !Path::new(text).exists() {
        return Err(Error::usage(
            "a URL cannot carry a signature; keys go in the environment, as AZURE_STORAGE_SAS_TOKEN does",
        ));
    }
    Ok(())
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        check_unsigned(text)?;
        if is_arn(text) {
            return pasted::arn(text);
        }
        let Some((scheme, rest)) =
            text.split_once("://").filter(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphanumeric()))
        else {
            return if text.is_empty() { Err(Error::usage("the path is empty")) } else { Ok(Self::Local(text.into())) };
        };
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        let cloud = match scheme.to_ascii_lowercase().as_str() {
            "file" if matches!(host, "" | "localhost") => {
                let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
                return Ok(Self::Local(format!("/{path}").into()));
            }
            "file" => return Err(Error::usage("a file URL needs three slashes, as in file:///data/events")),
            "iceberg" => return Self::iceberg(rest.trim_end_matches('/')),
            "s3" | "s3a" | "s3n" => Cloud::S3,
            "gs" | "gcs" => Cloud::Google,
            "az" | "azure" | "abfs" | "abfss" | "wasb" | "wasbs" => match host.split_once('@') {
                Some((container, server)) => {
                    let account = pasted::azure_account(server).ok_or_else(|| {
                        Error::usage(
                            "such a URL is abfss://container@account.dfs.core.windows.net/prefix; for another server, give az://container/prefix and --endpoint",
                        )
                    })?;
                    return Self::remote(Cloud::Azure, Some(Host::Azure(account)), container, path);
                }
                None => Cloud::Azure,
            },
            "http" | "https" => return pasted::web(rest),
            other => {
                return Err(Error::usage(format!(
                    "{other}:// is not supported; give a local path, or a file://, s3://, gs://, az://, abfss://, https:// or iceberg:// URL"
                )));
            }
        };
        Self::remote(cloud, None, host, path)
    }

    fn iceberg(name: &str) -> Result<Self> {
        if wildcard::is_glob(name) {
            return Ok(Self::Wildcard(Wildcard::parse(name)?.into()));
        }
        if name.contains('.') && !name.contains('/') && !name.split('.').any(str::is_empty) {
            return Ok(Self::Iceberg(name.to_owned()));
        }
        let is_plain_name = name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let table = if is_plain_name { name } else { "TABLE" };
        Err(Error::usage(format!("an Iceberg table is named with its namespace, as in iceberg://NAMESPACE.{table}")))
    }

    fn remote(cloud: Cloud, host: Option<Host>, bucket: &str, path: &str) -> Result<Self> {
        if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
            // The text is not repeated: it may hold a secret.
            return Err(Error::usage(format!(
                "such a URL is {}://bucket/prefix; keys go in the environment or a profile, and a host in --endpoint",
                cloud.scheme()
            )));
        }
        let folder = if path.is_empty() || path.ends_with('/') { path.to_owned() } else { format!("{path}/") };
        Ok(Self::Remote { cloud, host, bucket: bucket.to_owned(), folder })
    }

    pub fn account(&self) -> Option<&Account> {
        if let Self::Remote { host: Some(Host::Azure(account)), .. } = self { Some(account) } else { None }
    }

    /// Whether only a catalog can find what the address names.
    pub fn is_in_catalog(&self) -> bool {
        matches!(self, Self::Iceberg(_) | Self::Wildcard(_))
    }

    pub fn cloud(&self) -> Option<Cloud> {
        if let Self::Remote { cloud, .. } = self { Some(*cloud) } else { None }
    }

    /// Returns the folder's key. On disk, symbolic links are resolved.
    pub fn folder(&self) -> Result<String> {
        match self {
            Self::Local(path) => local_folder(path),
            Self::Remote { folder, .. } => Ok(folder.clone()),
            Self::Iceberg(name) => Ok(format!("{name}/")),
            Self::Wildcard(_) => Ok(String::new()),
        }
    }

    /// Returns the address of another folder of the same store.
    #[must_use]
    pub fn at(&self, folder: String) -> Self {
        match self {
            Self::Local(_) => Self::Local(format!("/{folder}").into()),
            Self::Remote { cloud, host, bucket, .. } => {
                Self::Remote { cloud: *cloud, host: host.clone(), bucket: bucket.clone(), folder }
            }
            Self::Iceberg(_) | Self::Wildcard(_) => self.clone(),
        }
    }

    /// Returns the URL of a folder of the same store, as the store would format it.
    pub fn url_of(&self, folder: &str) -> String {
        let folder = folder.strip_suffix('/').unwrap_or(folder);
        match self {
            Self::Local(_) => format!("/{folder}"),
            Self::Iceberg(name) => format!("iceberg://{name}"),
            Self::Wildcard(wildcard) => wildcard.to_string(),
            Self::Remote { cloud, bucket, .. } => {
                let top = self
                    .account()
                    .map_or_else(|| format!("{}://{bucket}", cloud.scheme()), |account| account.url_of(bucket));
                if folder.is_empty() { top } else { format!("{top}/{folder}") }
            }
        }
    }
}

/// Returns the key of a folder on disk. It resolves symbolic links, so that every way of naming a folder gives the same
/// key.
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
