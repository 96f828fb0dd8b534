//! This client runs statements on a catalog's database, which is SQLite or PostgreSQL.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use reqwest::Url;
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};
use tokio::task::spawn_blocking;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::retries::Retries;
use super::root_cause;

const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Statement<const COLUMNS: usize> {
    /// What the statement is for. Diagnostics show this, and never the text or the values.
    pub purpose: &'static str,
    /// The SQL names its parameters `$1`, `$2` and so on, and must return that many columns of text.
    pub text: &'static str,
}

pub type Rows<const COLUMNS: usize> = Vec<[String; COLUMNS]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// The statement has done nothing, and a retry would not help.
    Refused,
    /// The statement has done nothing, and may work later.
    Busy,
    /// The statement may have taken effect: it was sent, and the database did not answer.
    InDoubt,
}

pub struct SqlError {
    pub cause: String,
    pub failure: Failure,
}

impl SqlError {
    fn of_sqlite(error: rusqlite::Error) -> Self {
        let is_busy = matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked));
        Self { cause: error.to_string(), failure: if is_busy { Failure::Busy } else { Failure::Refused } }
    }

    /// Classifies an error by its SQLSTATE. A connection that has failed or was ended counts as `if_disconnected`.
    fn of_postgres(error: tokio_postgres::Error, if_disconnected: Failure) -> Self {
        let failure = match error.code().and_then(|state| state.code().get(..2)) {
            // These classes are connection exceptions and an operator's intervention, such as a restart.
            None | Some("08" | "57") => if_disconnected,
            _ if error.code() == Some(&SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN) => if_disconnected,
            // These are a transaction's rollback, and a lack of resources.
            Some("40" | "53") => Failure::Busy,
            Some(_) => Failure::Refused,
        };
        Self { cause: root_cause(&error), failure }
    }
}

enum Backend {
    Sqlite(PathBuf),
    Postgres(Box<Config>),
}

/// A database keeps no connection open, since hours may pass between two statements.
pub struct Database {
    backend: Backend,
    /// The host and the path are only for diagnostics.
    host: String,
    path: String,
}

impl Database {
    /// Finds the file that a URI such as `sqlite:////data/catalog.db` names.
    pub fn sqlite(uri: &str) -> Result<Self> {
        let path = after_scheme(uri).strip_prefix('/').and_then(|path| path.split('?').next()).unwrap_or_default();
        if !Path::new(path).is_file() {
            return Err(Error::usage(format!(
                "the catalog {uri} does not exist; an absolute path has four slashes, as in sqlite:////data/catalog.db"
            )));
        }
        Ok(Self { backend: Backend::Sqlite(path.into()), host: String::new(), path: path.to_owned() })
    }

    /// Parses a URI such as `postgresql://user@host/db`. If it has no password, `PGPASSWORD` gives one.
    pub fn postgres(uri: &str) -> Result<Self> {
        // With any encryption, the server's certificate is checked in full.
        let uri = format!("postgresql://{}", after_scheme(uri))
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let invalid = |_| Error::usage("a PostgreSQL catalog is like postgresql://user@host:5432/db?sslmode=require");
        let mut config: Config = uri.parse().map_err(invalid)?;
        if config.get_password().is_none()
            && let Ok(password) = std::env::var("PGPASSWORD")
        {
            config.password(password);
        }
        // The driver takes the end of a password with an unescaped `@` for the host, so its host is not shown.
        let shown = Url::parse(&text::without_password(&uri)).ok();
        Ok(Self {
            backend: Backend::Postgres(Box::new(config)),
            host: shown.as_ref().and_then(Url::host_str).unwrap_or_default().to_owned(),
            path: shown.as_ref().map(Url::path).unwrap_or_default().to_owned(),
        })
    }

    /// Returns the absolute paths of the files that a SQLite database may have.
    pub fn files(&self) -> Vec<String> {
        let Backend::Sqlite(path) = &self.backend else { return Vec::new() };
        let path = path.canonicalize().unwrap_or_else(|_| path.clone());
        ["", "-wal", "-shm", "-journal"].map(|ending| format!("{}{ending}", path.display())).into()
    }

    /// Runs a statement with no retry, on a connection of its own.
    pub async fn run_once<const N: usize>(
        &self,
        statement: &Statement<N>,
        values: Vec<String>,
    ) -> Result<Rows<N>, SqlError> {
        let started = Instant::now();
        let result = self.backend.run(statement.text, values).await;
        let status = match result.as_ref().map_err(|error| error.failure) {
            Ok(_) => "ok",
            Err(Failure::Refused) => "refused",
            Err(Failure::Busy) => "busy",
            Err(Failure::InDoubt) => "in doubt",
        };
        tracing::debug!(
            purpose = statement.purpose,
            host = self.host.as_str(),
            path = self.path.as_str(),
            status,
            ms = started.elapsed().as_millis(),
            "catalog statement ended"
        );
        result
    }

    /// Runs a statement that changes nothing, and retries it unless the database refuses it.
    pub async fn read<const N: usize>(
        &self,
        statement: &Statement<N>,
        values: &[String],
        retries: &Retries,
    ) -> Result<Rows<N>, SqlError> {
        loop {
            let result = self.run_once(statement, values.to_vec()).await;
            let is_transient = result.as_ref().is_err_and(|error| error.failure != Failure::Refused);
            if !is_transient || !retries.wait(statement.purpose, Duration::ZERO).await {
                return result;
            }
        }
    }
}

impl Backend {
    async fn run<const N: usize>(&self, statement: &'static str, values: Vec<String>) -> Result<Rows<N>, SqlError> {
        match self {
            Self::Sqlite(path) => {
                let path = path.clone();
                match spawn_blocking(move || run_on_sqlite(&path, statement, values)).await {
                    Ok(result) => result.map_err(SqlError::of_sqlite),
                    Err(error) => Err(SqlError { cause: root_cause(&error), failure: Failure::Refused }),
                }
            }
            Self::Postgres(config) => {
                match tokio::time::timeout(TIMEOUT, run_on_postgres(config, statement, &values)).await {
                    Ok(result) => result,
                    Err(_) => Err(SqlError { cause: "it did not answer".into(), failure: Failure::InDoubt }),
                }
            }
        }
    }
}

fn after_scheme(uri: &str) -> &str {
    uri.split_once("://").map_or("", |(_, rest)| rest)
}

fn row_of<const N: usize, E>(column: impl Fn(usize) -> Result<String, E>) -> Result<[String; N], E> {
    let mut row = [const { String::new() }; N];
    for (index, value) in row.iter_mut().enumerate() {
        *value = column(index)?;
    }
    Ok(row)
}

fn run_on_sqlite<const N: usize>(path: &Path, statement: &str, values: Vec<String>) -> rusqlite::Result<Rows<N>> {
    let mut connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(TIMEOUT)?;
    let transaction = connection.transaction()?;
    let mut prepared = transaction.prepare(&statement.replace('$', "?"))?;
    let rows = prepared.query_map(params_from_iter(values), |row| row_of(|index| row.get(index)))?;
    let rows = rows.collect::<Result<Rows<N>, _>>()?;
    drop(prepared);
    transaction.commit()?;
    Ok(rows)
}

/// Connects, and spawns the task that drives the connection until the client is dropped.
async fn connect_to_postgres(config: &Config) -> Result<Client, SqlError> {
    let not_connected = |error| SqlError::of_postgres(error, Failure::Busy);
    if config.get_ssl_mode() == SslMode::Disable {
        let (client, connection) = config.connect(NoTls).await.map_err(not_connected)?;
        tokio::spawn(connection);
        return Ok(client);
    }
    let no_roots = |_| SqlError { cause: "this machine has no root certificates".into(), failure: Failure::Refused };
    let (tls, _) = MakeRustlsConnect::with_native_certs().map_err(no_roots)?;
    let (client, connection) = config.connect(tls).await.map_err(not_connected)?;
    tokio::spawn(connection);
    Ok(client)
}

async fn run_on_postgres<const N: usize>(
    config: &Config,
    statement: &str,
    values: &[String],
) -> Result<Rows<N>, SqlError> {
    let client = connect_to_postgres(config).await?;
    let values = Vec::from_iter(values.iter().map(|value| value as &(dyn ToSql + Sync)));
    let rows = client.query(statement, &values).await;
    let rows = rows.and_then(|rows| rows.iter().map(|row| row_of(|index| row.try_get(index))).collect());
    rows.map_err(|error| SqlError::of_postgres(error, Failure::InDoubt))
}
