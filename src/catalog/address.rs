//! This module holds a catalog's address: its URI and its options, as the user gave them.

use lakepress_core::error::Result;
use lakepress_core::text;

use super::options::Options;

/// The values of `--catalog` and `--catalog-option`. The URI may hold a password, and a header any secret.
#[derive(Clone, Default)]
pub struct Catalog {
    pub uri: String,
    pub options: Options,
    /// Clones share one client, so that all the tables of a wildcard need one login.
    #[cfg(feature = "iceberg")]
    client: std::sync::Arc<tokio::sync::OnceCell<super::client::Client>>,
}

impl Catalog {
    pub fn new(uri: &str, options: &[String]) -> Result<Self> {
        Ok(Self {
            uri: uri.trim().to_owned(),
            options: Options::parse(options)?,
            #[cfg(feature = "iceberg")]
            client: Default::default(),
        })
    }

    /// Returns the URI as messages show it.
    pub fn shown_uri(&self) -> String {
        let is_only_scheme = self.uri.ends_with("://");
        text::without_password(if is_only_scheme { &self.uri } else { self.uri.trim_end_matches('/') })
    }

    pub fn is_glue(&self) -> bool {
        self.uri.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("glue"))
    }

    /// Connects, unless a clone has done so.
    #[cfg(feature = "iceberg")]
    pub async fn client(&self, access: &crate::store::Access) -> Result<&super::client::Client> {
        self.client.get_or_try_init(|| Box::pin(super::client::Client::connect(&self.uri, &self.options, access))).await
    }
}
