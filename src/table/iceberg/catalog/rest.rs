//! A REST catalog serves a table's metadata, and writes the next metadata itself.

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde_json::{Value, json};

use super::{Catalog, LoadedTable, TableName};
use crate::catalog::address::{self, HEADER};
use crate::catalog::answer::Answer;
use crate::catalog::http::{Headers, Http, Reply, Request, Signer};
use crate::catalog::retries::Retries;
use crate::store::s3::connect;
use crate::store::{Access, escape};
use crate::table::iceberg::metadata::Metadata;
use crate::table::iceberg::update::Update;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::resolver::Resolver;

const TOKEN: &str = "LAKEPRESS_CATALOG_TOKEN";
const CREDENTIAL: &str = "LAKEPRESS_CATALOG_CREDENTIAL";

pub struct RestCatalog {
    http: Http,
    name: TableName,
    /// The catalog's URI, with no slash at its end.
    uri: String,
    /// The table's path below `{uri}/v1/`.
    path: String,
    /// The headers that the user's options and the server's config ask for.
    headers: Headers,
    /// The request for a token, if we have a client's credentials.
    login: Option<Request>,
    token: Mutex<Option<String>>,
}

fn secret(variable: &str) -> Option<String> {
    std::env::var(variable).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn parse_url(url: &str) -> Result<Url> {
    let parsed = Url::parse(url).ok().filter(|url| url.username().is_empty() && url.password().is_none());
    parsed.ok_or_else(|| {
        Error::usage(format!("a REST catalog's URI is like https://host/path; secrets go in {TOKEN} or {CREDENTIAL}"))
    })
}

/// Escapes one segment of a path, or one value of a query or a form.
fn escape_component(text: &str) -> String {
    escape(text).replace('/', "%2F")
}

/// Picks the headers from among some options. Of two with one name, the later counts.
fn headers_in<'a>(options: impl Iterator<Item = (&'a str, &'a str)>) -> Headers {
    options.filter_map(|(key, value)| Some((key.strip_prefix(HEADER)?.to_lowercase(), value.to_owned()))).collect()
}

/// Returns the signer for AWS, if the options ask for signed requests.
async fn signer(catalog: &address::Catalog, access: &Access) -> Option<Signer> {
    if !catalog.option("rest.sigv4-enabled").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return None;
    }
    let config = connect::shared(access).await;
    let region = catalog.option("rest.signing-region").or(config.region().map(AsRef::as_ref));
    let region = region.unwrap_or_default().to_owned();
    let service = catalog.option("rest.signing-name").unwrap_or("execute-api").to_owned();
    Some(Signer { config, service, region })
}

/// Builds the OAuth request that exchanges a `credential`, which is `id:secret` or a secret alone, for a token.
fn login_request(catalog: &address::Catalog, uri: &str, credential: &str) -> Result<Request> {
    let (id, secret) = credential.split_once(':').unwrap_or(("", credential));
    let scope = catalog.option("scope").unwrap_or("catalog");
    let form = [("grant_type", "client_credentials"), ("client_id", id), ("client_secret", secret), ("scope", scope)];
    let form = form.iter().filter(|(_, value)| !value.is_empty());
    let form = Vec::from_iter(form.map(|(key, value)| format!("{key}={}", escape_component(value))));
    let url = parse_url(catalog.option("oauth2-server-uri").unwrap_or(&format!("{uri}/v1/oauth/tokens")))?;
    // The catalog's headers are not for another server.
    let is_same_server = url.origin() == parse_url(uri)?.origin();
    let mut headers = if is_same_server { headers_in(catalog.options()) } else { Headers::new() };
    headers.insert("content-type".into(), "application/x-www-form-urlencoded".into());
    Ok(Request { purpose: "get token", url, headers, body: Some(form.join("&")) })
}

impl RestCatalog {
    pub async fn connect(catalog: &address::Catalog, name: TableName, access: &Access) -> Result<Self> {
        let uri = catalog.uri.trim_end_matches('/').to_owned();
        if parse_url(&uri)?.query().is_some() {
            return Err(Error::usage(
                "a REST catalog's URI has no query; name a warehouse with --catalog-option warehouse=NAME",
            ));
        }
        let signer = signer(catalog, access).await;
        let mut token = None;
        let mut login = None;
        if signer.is_none() {
            token = secret(TOKEN);
            login = secret(CREDENTIAL).map(|credential| login_request(catalog, &uri, &credential)).transpose()?;
        }
        let headers = headers_in(catalog.options());
        let mut rest =
            Self { http: Http::new(signer)?, name, uri, path: String::new(), headers, login, token: token.into() };
        let config = rest.read_config(catalog.option("warehouse")).await?;
        rest.apply_config(&config, catalog);
        Ok(rest)
    }

    async fn read_config(&self, warehouse: Option<&str>) -> Result<Value> {
        let query = warehouse.map(|name| format!("?warehouse={}", escape_component(name))).unwrap_or_default();
        let reply = self.send("read config", &format!("config{query}"), None, &Retries::brief()).await?;
        if !reply.is_success() {
            return Err(self.refused("read the config of", &reply));
        }
        Ok(reply.body)
    }

    /// Sets the headers and the table's path. The server's overrides win over the user's options, and those over the
    /// server's defaults.
    fn apply_config(&mut self, config: &Value, catalog: &address::Catalog) {
        let layer = |name: &str| {
            let options = config[name].as_object().into_iter().flatten();
            options.filter_map(|(key, value)| Some((key.as_str(), value.as_str()?)))
        };
        self.headers = headers_in(layer("defaults").chain(catalog.options()).chain(layer("overrides")));
        let setting = |key: &str| {
            let in_layer = |layer: &str| config[layer][key].as_str();
            in_layer("overrides").or(catalog.option(key)).or(in_layer("defaults"))
        };
        let prefix = setting("prefix").map(|prefix| prefix.trim_matches('/')).filter(|prefix| !prefix.is_empty());
        let prefix = prefix.map(|prefix| format!("{prefix}/")).unwrap_or_default();
        let separator = percent_decode_str(setting("namespace-separator").unwrap_or("%1F")).decode_utf8_lossy();
        let namespace = escape_component(&self.name.namespace.replace('.', &separator));
        let table = escape_component(&self.name.table);
        self.path = format!("{prefix}namespaces/{namespace}/tables/{table}");
    }

    fn refused(&self, action: &str, reply: &Reply) -> Error {
        let message = format!("cannot {action} the catalog {}: {}", self.uri, reply.cause);
        match reply.status {
            401 | 403 | 419 => Error::usage(format!("{message}; check {TOKEN} or {CREDENTIAL}")),
            0 => Error::failed(format!("{message}; check --catalog and the network")),
            _ if reply.is_transient() => Error::failed(format!("{message}; run again when it is well")),
            _ => Error::usage(format!("{message}; check --catalog and its options")),
        }
    }

    async fn log_in(&self, login: &Request, retries: &Retries) -> Result<()> {
        let reply = self.http.read(login, retries).await?;
        // The server's message is left out, since it might repeat the credential.
        let cause = if reply.status == 0 { reply.cause } else { format!("it answered {}", reply.status) };
        let refused = || Error::usage(format!("cannot get a token from {}: {cause}; check {CREDENTIAL}", login.url));
        *self.token.lock() = Some(reply.body["access_token"].as_str().ok_or_else(refused)?.to_owned());
        Ok(())
    }

    /// Sends a request, and logs in first if need be. A token may expire while the files are rewritten. A request that
    /// fails for that reason has done nothing, and is sent again.
    async fn send(&self, purpose: &'static str, path: &str, body: Option<&Value>, retries: &Retries) -> Result<Reply> {
        let send = async || {
            let mut headers = self.headers.clone();
            headers.insert("content-type".into(), "application/json".into());
            if let Some(token) = self.token.lock().as_deref() {
                headers.insert("authorization".into(), format!("Bearer {token}"));
            }
            let url = parse_url(&format!("{}/v1/{path}", self.uri))?;
            let request = Request { purpose, url, headers, body: body.map(Value::to_string) };
            if body.is_some() { self.http.send_once(&request).await } else { self.http.read(&request, retries).await }
        };
        let Some(login) = &self.login else { return send().await };
        if self.token.lock().is_some() {
            match send().await? {
                Reply { status: status @ (401 | 419), .. } => {
                    tracing::info!(purpose, status, "retrying a catalog request after a new login");
                }
                reply => return Ok(reply),
            }
        }
        self.log_in(login, retries).await?;
        send().await
    }

    async fn update(&self, requirements: Value, updates: Value, retries: &Retries) -> Result<Reply> {
        let identifier =
            json!({ "namespace": Vec::from_iter(self.name.namespace.split('.')), "name": self.name.table });
        let request = json!({ "identifier": identifier, "requirements": requirements, "updates": updates });
        self.send("update table", &self.path, Some(&request), retries).await
    }
}

#[async_trait]
impl Catalog for RestCatalog {
    async fn load(&self, _: &Resolver, retries: &Retries) -> Result<LoadedTable> {
        match self.send("load table", &self.path, None, retries).await? {
            Reply { status: 404, .. } => Err(self.name.not_in(&self.uri)),
            mut reply if reply.is_success() && reply.body.is_object() => {
                let location = reply.body["metadata-location"].as_str().map(str::to_owned);
                Ok(LoadedTable { metadata: Metadata(reply.body["metadata"].take()), path: None, location })
            }
            reply => Err(self.refused("load the table from", &reply)),
        }
    }

    /// Sends an empty update, which requires a UUID that no table has.
    async fn check_rights(&self) -> Result<()> {
        let requirements = json!([{ "type": "assert-table-uuid", "uuid": random_uuid().to_string() }]);
        match self.update(requirements, json!([]), &Retries::brief()).await? {
            Reply { status: 401 | 403 | 405 | 419, cause, .. } => Err(Error::usage(format!(
                "cannot commit to {}.{} in the catalog {}: {cause}; use a login that may update the table",
                self.name.namespace, self.name.table, self.uri
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(
        &self,
        base: &LoadedTable,
        update: Update<'_>,
        _: Option<&str>,
        retries: &Retries,
    ) -> Result<Answer> {
        let requirements = update.requirements(&base.metadata).into();
        let reply = self.update(requirements, update.actions(&base.metadata).into(), retries).await?;
        match reply.status {
            _ if reply.is_success() && reply.body["metadata"].is_object() => Ok(Answer::Committed),
            409 => Ok(Answer::Conflict),
            // A commit to another branch has taken the sequence number.
            400 if reply.cause.contains("sequence number") => Ok(Answer::Conflict),
            _ if reply.is_transient() || reply.is_success() => {
                Ok(reply.transient_answer(self.refused("commit to", &reply)))
            }
            _ => Err(self.refused("commit to", &reply)),
        }
    }
}
