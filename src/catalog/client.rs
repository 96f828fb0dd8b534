//! Chooses the client that a catalog's URI calls for.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use super::glue::GlueClient;
use super::options::Options;
use super::rest::RestClient;
use super::sql::Database;
use crate::store::Access;

pub enum Client {
    Rest(Arc<RestClient>),
    Glue(Arc<GlueClient>),
    Sql(Arc<Database>),
}

impl Client {
    pub async fn connect(uri: &str, options: &Options, access: &Access) -> Result<Self> {
        let (scheme, rest) = uri.split_once("://").unwrap_or((uri, ""));
        // SQLAlchemy puts its driver after a plus.
        Ok(match scheme.split('+').next().unwrap_or_default().to_lowercase().as_str() {
            "http" | "https" => Self::Rest(RestClient::connect(uri, options, access).await?.into()),
            "glue" => Self::Glue(GlueClient::connect(rest.trim_matches('/'), access).await?.into()),
            "sqlite" => Self::Sql(Database::sqlite(uri)?.into()),
            "postgresql" | "postgres" => Self::Sql(Database::postgres(uri)?.into()),
            _ => {
                return Err(Error::usage(
                    "--catalog is like https://host/path for REST, sqlite:////data/catalog.db, postgresql://user@host/db, or glue://",
                ));
            }
        })
    }
}
