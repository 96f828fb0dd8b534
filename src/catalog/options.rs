//! This module parses the values of `--catalog-option`.

use http::{HeaderName, HeaderValue};
use lakepress_core::error::{Error, Result};

/// An option whose key has this prefix is a header of every request to a REST catalog.
pub const HEADER: &str = "header.";

const KEYS: [&str; 8] = [
    "name",
    "warehouse",
    "prefix",
    "oauth2-server-uri",
    "scope",
    "rest.sigv4-enabled",
    "rest.signing-name",
    "rest.signing-region",
];

/// Returns true if a `--catalog-option`, given as `KEY=VALUE`, may be printed or stored. A header's value may be a
/// secret.
pub fn may_show(option: &str) -> bool {
    option.split_once('=').is_some_and(|(key, _)| KEYS.contains(&key.trim()))
}

fn is_header(key: &str, value: &str) -> bool {
    key.strip_prefix(HEADER).is_some_and(|name| HeaderName::try_from(name).is_ok())
        && HeaderValue::try_from(value).is_ok()
}

/// A catalog's options. A header among them may hold any secret.
#[derive(Clone, Default)]
pub struct Options(Vec<(String, String)>);

impl Options {
    /// Parses each option as `key=value`, and refuses an unknown key.
    pub fn parse(options: &[String]) -> Result<Self> {
        let parse = |option: &String| {
            let pair = option.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
            let known = pair.filter(|(key, value)| KEYS.contains(key) || is_header(key, value));
            // The text is not repeated: it may hold a secret.
            known.map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or_else(|| {
                Error::usage(format!(
                    "--catalog-option is KEY=VALUE, with one of the keys {}, or header.NAME for an HTTP header; secrets go in LAKEPRESS_CATALOG_TOKEN or LAKEPRESS_CATALOG_CREDENTIAL",
                    KEYS.join(", ")
                ))
            })
        };
        options.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    /// Returns the options in the order in which they were given.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// Returns the last value that was given for `key`.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().rfind(|(found, _)| found == key).map(|(_, value)| value.as_str())
    }
}
