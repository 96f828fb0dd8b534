//! The catalog that pyiceberg's `SqlCatalog` and Java's `JdbcCatalog` keep, in SQLite or PostgreSQL.

use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result, causes};
use lakepress_core::text;
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};
use serde_json::Value;
use tokio::task::spawn_blocking;
use tokio_postgres::NoTls;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::ToSql;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Answer, Catalog, Loaded, Name, Retries};
use crate::table::snapshot::resolver::Resolver;

const PATIENCE: Duration = Duration::from_secs(60);
const FIND: &str = "SELECT catalog_name, metadata_location FROM iceberg_tables \
    WHERE table_namespace = $1 AND table_name = $2 AND metadata_location IS NOT NULL";
/// It returns a row only if nobody else has moved the pointer.
const SWAP: &str = "UPDATE iceberg_tables SET metadata_location = $1, previous_metadata_location = $2 \
    WHERE table_namespace = $3 AND table_name = $4 AND catalog_name = $5 AND metadata_location = $2 \
    RETURNING catalog_name, metadata_location";

enum Database {
    Sqlite(PathBuf),
    Postgres(Box<tokio_postgres::Config>),
}

pub struct Sql {
    database: Database,
    /// As messages name it.
    uri: String,
    /// Several catalogs can share a database.
    catalog: Option<String>,
    name: Name,
}

type Rows = Vec<(String, String)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Refused,
    /// The statement has done nothing, and may work later.
    Busy,
    /// The statement may have taken effect: it was sent, and the database did not answer.
    Unclear,
}

struct Fault {
    cause: String,
    outcome: Outcome,
}

impl Fault {
    fn new(error: impl std::error::Error + 'static, outcome: Outcome) -> Self {
        Self { cause: causes(&error).last().map(ToString::to_string).unwrap_or_default(), outcome }
    }

    fn of_sqlite(error: rusqlite::Error) -> Self {
        let is_busy = matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked));
        Self { cause: error.to_string(), outcome: if is_busy { Outcome::Busy } else { Outcome::Refused } }
    }

    /// `if_lost` is what it means that the connection has failed or was ended.
    fn of_postgres(error: tokio_postgres::Error, if_lost: Outcome) -> Self {
        let outcome = match error.code().and_then(|state| state.code().get(..2)) {
            // These classes are connection exceptions and an operator's intervention, such as a restart.
            None | Some("08" | "57") => if_lost,
            _ if error.code() == Some(&tokio_postgres::error::SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN) => if_lost,
            // These are a transaction's rollback, and a lack of resources.
            Some("40" | "53") => Outcome::Busy,
            Some(_) => Outcome::Refused,
        };
        Self::new(error, outcome)
    }
}

fn on_sqlite(path: &Path, statement: &str, values: Vec<String>) -> rusqlite::Result<Rows> {
    let mut connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(PATIENCE)?;
    let transaction = connection.transaction()?;
    let mut prepared = transaction.prepare(&statement.replace('$', "?"))?;
    let rows = prepared.query_map(params_from_iter(values), |row| Ok((row.get(0)?, row.get(1)?)))?;
    let rows = rows.collect::<Result<Rows, _>>()?;
    drop(prepared);
    transaction.commit().map(|()| rows)
}

async fn on_postgres(config: &tokio_postgres::Config, statement: &str, values: &[String]) -> Result<Rows, Fault> {
    let client = if config.get_ssl_mode() == SslMode::Disable {
        config.connect(NoTls).await.map(|(client, connection)| (client, tokio::spawn(connection)).0)
    } else {
        let no_roots = |_| Fault { cause: "this machine has no root certificates".into(), outcome: Outcome::Refused };
        let (tls, _) = MakeRustlsConnect::with_native_certs().map_err(no_roots)?;
        config.connect(tls).await.map(|(client, connection)| (client, tokio::spawn(connection)).0)
    };
    let values = Vec::from_iter(values.iter().map(|value| value as &(dyn ToSql + Sync)));
    let rows = client.map_err(|error| Fault::of_postgres(error, Outcome::Busy))?.query(statement, &values).await;
    let pair = |row: &tokio_postgres::Row| Ok((row.try_get(0)?, row.try_get(1)?));
    let rows = rows.and_then(|rows| rows.iter().map(pair).collect());
    rows.map_err(|error| Fault::of_postgres(error, Outcome::Unclear))
}

impl Database {
    /// A connection is not kept, since hours may pass between two statements.
    async fn run(&self, statement: &'static str, values: Vec<String>) -> Result<Rows, Fault> {
        match self {
            Self::Sqlite(path) => {
                let path = path.clone();
                let rows = spawn_blocking(move || on_sqlite(&path, statement, values)).await;
                rows.map_err(|error| Fault::new(error, Outcome::Refused))?.map_err(Fault::of_sqlite)
            }
            Self::Postgres(config) => {
                let answer = tokio::time::timeout(PATIENCE, on_postgres(config, statement, &values)).await;
                answer.unwrap_or_else(|_| Err(Fault { cause: "it did not answer".into(), outcome: Outcome::Unclear }))
            }
        }
    }
}

impl Sql {
    fn new(database: Database, catalog: &crate::catalog::address::Catalog, name: Name) -> Self {
        Self {
            database,
            uri: text::without_password(&catalog.uri),
            catalog: catalog.option("name").map(str::to_owned),
            name,
        }
    }

    /// `rest` follows the two slashes.
    pub fn sqlite(rest: &str, catalog: &crate::catalog::address::Catalog, name: Name) -> Result<Self> {
        let path = PathBuf::from(rest.strip_prefix('/').and_then(|path| path.split('?').next()).unwrap_or_default());
        if !path.is_file() {
            return Err(Error::usage(format!(
                "the catalog {} does not exist; an absolute path has four slashes, as in sqlite:////data/catalog.db",
                catalog.uri
            )));
        }
        Ok(Self::new(Database::Sqlite(path), catalog, name))
    }

    pub fn postgres(rest: &str, catalog: &crate::catalog::address::Catalog, name: Name) -> Result<Self> {
        // With any encryption, the server's certificate is checked in full.
        let uri = format!("postgresql://{rest}")
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let wrong = |_| Error::usage("a PostgreSQL catalog is like postgresql://user@host:5432/db?sslmode=require");
        let mut config: tokio_postgres::Config = uri.parse().map_err(wrong)?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        Ok(Self::new(Database::Postgres(Box::new(config)), catalog, name))
    }

    /// The name of the table's catalog, and its metadata's path.
    async fn find(&self, retries: &Retries) -> Result<(String, String)> {
        let Name { namespace, table } = &self.name;
        let rows = loop {
            let rows = self.database.run(FIND, vec![namespace.clone(), table.clone()]).await;
            let is_transient = rows.as_ref().is_err_and(|fault| fault.outcome != Outcome::Refused);
            if !is_transient || !retries.wait(Duration::ZERO).await {
                break rows;
            }
        };
        let mut rows = rows.map_err(|Fault { cause, .. }| {
            Error::usage(format!("cannot read the catalog {}: {cause}; check --catalog", self.uri))
        })?;
        rows.retain(|(catalog, _)| self.catalog.as_ref().is_none_or(|wanted| wanted == catalog));
        if rows.len() > 1 {
            let names = Vec::from_iter(rows.iter().map(|(catalog, _)| catalog.as_str())).join(", ");
            return Err(Error::usage(format!(
                "{} has {namespace}.{table} in several catalogs: {names}. Choose one with --catalog-option name=NAME",
                self.uri
            )));
        }
        rows.pop().ok_or_else(|| self.name.not_in(&self.uri))
    }
}

#[async_trait]
impl Catalog for Sql {
    async fn load(&self, objects: &Resolver, retries: &Retries) -> Result<Loaded> {
        Loaded::from(self.find(retries).await?.1, objects).await
    }

    /// The update is the commit's own, for a table with no name and no metadata.
    async fn check_rights(&self) -> Result<()> {
        match self.database.run(SWAP, vec![String::new(); 5]).await {
            Err(Fault { cause, outcome: Outcome::Refused }) => Err(Error::usage(format!(
                "cannot update the catalog {}: {cause}; a commit needs the right to update iceberg_tables",
                self.uri
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(&self, base: &Loaded, _: &Value, next: Option<&str>, retries: &Retries) -> Result<Answer> {
        let (catalog, _) = self.find(retries).await?;
        let Name { namespace, table } = self.name.clone();
        let [next, base] = [next, base.path.as_deref()].map(|path| path.unwrap_or_default().to_owned());
        match self.database.run(SWAP, vec![next, base, namespace, table, catalog]).await {
            Ok(rows) => Ok(if rows.is_empty() { Answer::Beaten } else { Answer::Committed }),
            Err(Fault { cause, outcome }) => {
                let error = Error::failed(format!("cannot update the catalog {}: {cause}", self.uri));
                match outcome {
                    Outcome::Refused => Err(error),
                    Outcome::Busy => Ok(Answer::Busy(error, Duration::ZERO)),
                    Outcome::Unclear => Ok(Answer::Unclear(error, Duration::ZERO)),
                }
            }
        }
    }
}
