//! This module holds a catalog's address: its URI and its options, as the user gave them.

use http::{HeaderName, HeaderValue};
use lakepress_core::error::{Error, Result};

/// An option whose key has this prefix is a header of every request to a REST catalog.
pub const HEADER: &str = "header.";

/// Returns true if a `--catalog-option`, given as `KEY=VALUE`, may be printed or stored. A header's value may be a
/// secret.
pub fn may_show(option: &str) -> bool {
    option.split_once('=').is_some_and(|(key, _)| Catalog::OPTIONS.contains(&key.trim()))
}

fn is_header(key: &str, value: &str) -> bool {
    key.strip_prefix(HEADER).is_some_and(|name| HeaderName::try_from(name).is_ok())
        && HeaderValue::try_from(value).is_ok()
}

/// The values of `--catalog` and `--catalog-option`. The URI may hold a password, and a header any secret.
#[derive(Clone, Default)]
pub struct Catalog {
    pub uri: String,
    pub options: Vec<(String, String)>,
}

impl Catalog {
    const OPTIONS: [&str; 8] = [
        "name",
        "warehouse",
        "prefix",
        "oauth2-server-uri",
        "scope",
        "rest.sigv4-enabled",
        "rest.signing-name",
        "rest.signing-region",
    ];

    /// Parses each option as `key=value`, and refuses an unknown key.
    pub fn new(uri: &str, options: &[String]) -> Result<Self> {
        let parse = |option: &String| {
            let pair = option.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
            let known = pair.filter(|(key, value)| Self::OPTIONS.contains(key) || is_header(key, value));
            // The text is not repeated: it may hold a secret.
            known.map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or_else(|| {
                Error::usage(format!(
                    "--catalog-option is KEY=VALUE, with one of the keys {}, or header.NAME for an HTTP header; secrets go in LAKEPRESS_CATALOG_TOKEN or LAKEPRESS_CATALOG_CREDENTIAL",
                    Self::OPTIONS.join(", ")
                ))
            })
        };
        Ok(Self { uri: uri.trim().to_owned(), options: options.iter().map(parse).collect::<Result<_>>()? })
    }

    /// Returns the options in the order in which they were given.
    pub fn options(&self) -> impl Iterator<Item = (&str, &str)> {
        self.options.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// Returns the last value that was given for `key`.
    pub fn option(&self, key: &str) -> Option<&str> {
        self.options.iter().rfind(|(found, _)| found == key).map(|(_, value)| value.as_str())
    }
}
