//! This client logs in to a REST catalog, reads its config, and sends requests to it.

use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde_json::Value;

use super::http::{Headers, Http, Reply, Request, Signer};
use super::options::{HEADER, Options};
use super::retries::Retries;
use crate::store::s3::connect;
use crate::store::{Access, escape};

const TOKEN: &str = "LAKEPRESS_CATALOG_TOKEN";
const CREDENTIAL: &str = "LAKEPRESS_CATALOG_CREDENTIAL";

pub struct RestClient {
    http: Http,
    /// The catalog's URI, with no slash at its end.
    pub uri: String,
    /// What follows `{uri}/v1/` in every path once the config is read. It is empty, or ends in a slash.
    prefix: String,
    /// This joins the levels of a namespace in a URL.
    separator: String,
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
pub fn escape_component(text: &str) -> String {
    escape(text).replace('/', "%2F")
}

/// Picks the headers from among some options. Of two with one name, the later counts.
fn headers_in<'a>(options: impl Iterator<Item = (&'a str, &'a str)>) -> Headers {
    options.filter_map(|(key, value)| Some((key.strip_prefix(HEADER)?.to_lowercase(), value.to_owned()))).collect()
}

/// Returns the signer for AWS, if the options ask for signed requests.
async fn signer(options: &Options, access: &Access) -> Option<Signer> {
    if !options.get("rest.sigv4-enabled").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return None;
    }
    let config = connect::shared(access).await;
    let region = options.get("rest.signing-region").or(config.region().map(AsRef::as_ref));
    let region = region.unwrap_or_default().to_owned();
    let service = options.get("rest.signing-name").unwrap_or("execute-api").to_owned();
    Some(Signer { config, service, region })
}

/// Builds the OAuth request that exchanges a `credential`, which is `id:secret` or a secret alone, for a token.
fn login_request(options: &Options, uri: &str, credential: &str) -> Result<Request> {
    let (id, secret) = credential.split_once(':').unwrap_or(("", credential));
    let scope = options.get("scope").unwrap_or("catalog");
    let form = [("grant_type", "client_credentials"), ("client_id", id), ("client_secret", secret), ("scope", scope)];
    let form = form.iter().filter(|(_, value)| !value.is_empty());
    let form = Vec::from_iter(form.map(|(key, value)| format!("{key}={}", escape_component(value))));
    let url = parse_url(options.get("oauth2-server-uri").unwrap_or(&format!("{uri}/v1/oauth/tokens")))?;
    // The catalog's headers are not for another server.
    let is_same_server = url.origin() == parse_url(uri)?.origin();
    let mut headers = if is_same_server { headers_in(options.iter()) } else { Headers::new() };
    headers.insert("content-type".into(), "application/x-www-form-urlencoded".into());
    Ok(Request { purpose: "get token", url, headers, body: Some(form.join("&")) })
}

impl RestClient {
    pub async fn connect(uri: &str, options: &Options, access: &Access) -> Result<Self> {
        let uri = uri.trim_end_matches('/').to_owned();
        if parse_url(&uri)?.query().is_some() {
            return Err(Error::usage(
                "a REST catalog's URI has no query; name a warehouse with --catalog-option warehouse=NAME",
            ));
        }
        let signer = signer(options, access).await;
        let mut token = None;
        let mut login = None;
        if signer.is_none() {
            token = secret(TOKEN);
            login = secret(CREDENTIAL).map(|credential| login_request(options, &uri, &credential)).transpose()?;
        }
        let headers = headers_in(options.iter());
        let mut rest = Self {
            http: Http::new(signer)?,
            uri,
            prefix: String::new(),
            separator: String::new(),
            headers,
            login,
            token: token.into(),
        };
        let config = rest.read_config(options.get("warehouse")).await?;
        rest.apply_config(&config, options);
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

    /// Sets the headers and the shape of paths. The server's overrides win over the user's options, and those over the
    /// server's defaults.
    fn apply_config(&mut self, config: &Value, options: &Options) {
        let layer = |name: &str| {
            let pairs = config[name].as_object().into_iter().flatten();
            pairs.filter_map(|(key, value)| Some((key.as_str(), value.as_str()?)))
        };
        self.headers = headers_in(layer("defaults").chain(options.iter()).chain(layer("overrides")));
        let setting = |key: &str| {
            let in_layer = |layer: &str| config[layer][key].as_str();
            in_layer("overrides").or(options.get(key)).or(in_layer("defaults"))
        };
        let prefix = setting("prefix").map(|prefix| prefix.trim_matches('/')).filter(|prefix| !prefix.is_empty());
        self.prefix = prefix.map(|prefix| format!("{prefix}/")).unwrap_or_default();
        self.separator = percent_decode_str(setting("namespace-separator").unwrap_or("%1F")).decode_utf8_lossy().into();
    }

    /// Spells a namespace as one segment of a path, or one value of a query.
    pub fn spell(&self, namespace: &[String]) -> String {
        escape_component(&namespace.join(&self.separator))
    }

    /// Whether a level of a namespace would be read as two.
    pub fn would_split(&self, level: &str) -> bool {
        level.contains(&self.separator)
    }

    pub fn refused(&self, action: &str, reply: &Reply) -> Error {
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
    pub async fn send(
        &self,
        purpose: &'static str,
        path: &str,
        body: Option<&Value>,
        retries: &Retries,
    ) -> Result<Reply> {
        let send = async || {
            let mut headers = self.headers.clone();
            headers.insert("content-type".into(), "application/json".into());
            if let Some(token) = self.token.lock().as_deref() {
                headers.insert("authorization".into(), format!("Bearer {token}"));
            }
            let url = parse_url(&format!("{}/v1/{}{path}", self.uri, self.prefix))?;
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
}
