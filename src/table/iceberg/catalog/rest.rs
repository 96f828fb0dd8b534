//! The REST catalog.

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde_json::{Value, json};

use super::{Answer, Catalog, Loaded, Name, Retries};
use crate::catalog::address::HEADER;
use crate::catalog::http::{Headers, Http, Reply, Request, Signer};
use crate::store::s3::connect;
use crate::store::{Access, escape};
use crate::table::iceberg::metadata::{BRANCH, Metadata};
use crate::table::snapshot::random_uuid;
use crate::table::snapshot::resolver::Resolver;

const TOKEN: &str = "LAKEPRESS_CATALOG_TOKEN";
const CREDENTIAL: &str = "LAKEPRESS_CATALOG_CREDENTIAL";

pub struct Rest {
    http: Http,
    name: Name,
    /// With no slash at its end.
    uri: String,
    /// The table's path below it.
    path: String,
    /// Those that options ask for, the user's or the server's.
    headers: Headers,
    /// The request for a token, if we have a client's credentials.
    login: Option<Request>,
    token: Mutex<Option<String>>,
}

fn secret(variable: &str) -> Option<String> {
    std::env::var(variable).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn parse(url: &str) -> Result<Url> {
    let parsed = Url::parse(url).ok().filter(|url| url.username().is_empty() && url.password().is_none());
    parsed.ok_or_else(|| {
        Error::usage(format!("a REST catalog's URI is like https://host/path; secrets go in {TOKEN} or {CREDENTIAL}"))
    })
}

/// One part of a path or a form.
fn part(text: &str) -> String {
    escape(text).replace('/', "%2F")
}

/// Picks the headers from among some options. Of two with one name, the later counts.
fn headers_in<'a>(options: impl Iterator<Item = (&'a str, &'a str)>) -> Headers {
    options.filter_map(|(key, value)| Some((key.strip_prefix(HEADER)?.to_lowercase(), value.to_owned()))).collect()
}

impl Rest {
    pub async fn connect(catalog: &crate::catalog::address::Catalog, name: Name, access: &Access) -> Result<Self> {
        let uri = catalog.uri.trim_end_matches('/').to_owned();
        if parse(&uri)?.query().is_some() {
            return Err(Error::usage(
                "a REST catalog's URI has no query; name a warehouse with --catalog-option warehouse=NAME",
            ));
        }
        let mut signer = None;
        if catalog.option("rest.sigv4-enabled").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
            let config = connect::shared(access).await;
            let region = catalog
                .option("rest.signing-region")
                .or(config.region().map(AsRef::as_ref))
                .unwrap_or_default()
                .to_owned();
            signer = Some(Signer {
                service: catalog.option("rest.signing-name").unwrap_or("execute-api").into(),
                region,
                config,
            });
        }
        let headers = headers_in(catalog.options());
        let login = |credential: String| {
            let (id, secret) = credential.split_once(':').unwrap_or(("", &credential));
            let scope = catalog.option("scope").unwrap_or("catalog");
            let form =
                [("grant_type", "client_credentials"), ("client_id", id), ("client_secret", secret), ("scope", scope)];
            let form =
                form.iter().filter(|(_, value)| !value.is_empty()).map(|(key, value)| format!("{key}={}", part(value)));
            let url = parse(catalog.option("oauth2-server-uri").unwrap_or(&format!("{uri}/v1/oauth/tokens")))?;
            // The catalog's headers are not for another server.
            let mut headers = if url.origin() == parse(&uri)?.origin() { headers.clone() } else { Headers::new() };
            headers.insert("content-type".into(), "application/x-www-form-urlencoded".into());
            Ok::<_, Error>(Request { url, headers, body: Some(Vec::from_iter(form).join("&")) })
        };
        let [token, credential] = if signer.is_some() { [None, None] } else { [TOKEN, CREDENTIAL].map(secret) };
        let login = credential.map(login).transpose()?;
        let mut rest =
            Self { http: Http::new(signer)?, name, uri, path: String::new(), headers, login, token: token.into() };

        let query = catalog.option("warehouse").map(|name| format!("?warehouse={}", part(name))).unwrap_or_default();
        let config = rest.send(&format!("config{query}"), None, &Retries::brief()).await?;
        if !config.is_success() {
            return Err(rest.refused("read the config of", &config));
        }
        let layer = |name: &str| {
            let options = config.body[name].as_object().into_iter().flatten();
            options.filter_map(|(key, value)| Some((key.as_str(), value.as_str()?)))
        };
        rest.headers = headers_in(layer("defaults").chain(catalog.options()).chain(layer("overrides")));
        let setting = |key: &str| {
            let of = |layer: &str| config.body[layer][key].as_str();
            of("overrides").or(catalog.option(key)).or(of("defaults"))
        };
        let prefix = setting("prefix").map(|prefix| prefix.trim_matches('/')).filter(|prefix| !prefix.is_empty());
        let separator = percent_decode_str(setting("namespace-separator").unwrap_or("%1F")).decode_utf8_lossy();
        let namespace = part(&rest.name.namespace.replace('.', &separator));
        let table = part(&rest.name.table);
        rest.path = format!(
            "{}namespaces/{namespace}/tables/{table}",
            prefix.map(|prefix| format!("{prefix}/")).unwrap_or_default()
        );
        Ok(rest)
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
        // Its message might repeat what we sent.
        let cause = if reply.status == 0 { reply.cause } else { format!("it answered {}", reply.status) };
        let refused = || Error::usage(format!("cannot get a token from {}: {cause}; check {CREDENTIAL}", login.url));
        *self.token.lock() = Some(reply.body["access_token"].as_str().ok_or_else(refused)?.to_owned());
        Ok(())
    }

    /// A token may expire while the files are rewritten. A request that it fails has done nothing, and is sent again.
    async fn send(&self, path: &str, body: Option<&Value>, retries: &Retries) -> Result<Reply> {
        let send = async || {
            let mut headers = self.headers.clone();
            headers.insert("content-type".into(), "application/json".into());
            headers.extend(self.token.lock().iter().map(|token| ("authorization".into(), format!("Bearer {token}"))));
            let request =
                Request { url: parse(&format!("{}/v1/{path}", self.uri))?, headers, body: body.map(Value::to_string) };
            if body.is_some() { self.http.send_once(&request).await } else { self.http.read(&request, retries).await }
        };
        let Some(login) = &self.login else { return send().await };
        if self.token.lock().is_some() {
            match send().await? {
                Reply { status: 401 | 419, .. } => {}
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
        self.send(&self.path, Some(&request), retries).await
    }
}

#[async_trait]
impl Catalog for Rest {
    async fn load(&self, _: &Resolver, retries: &Retries) -> Result<Loaded> {
        match self.send(&self.path, None, retries).await? {
            Reply { status: 404, .. } => Err(self.name.not_in(&self.uri)),
            mut reply if reply.is_success() && reply.body.is_object() => {
                Ok(Loaded { metadata: Metadata(reply.body["metadata"].take()), path: None })
            }
            reply => Err(self.refused("load the table from", &reply)),
        }
    }

    /// The update is empty, and requires a UUID that no table has.
    async fn check_rights(&self) -> Result<()> {
        let requirements = json!([{ "type": "assert-table-uuid", "uuid": random_uuid() }]);
        match self.update(requirements, json!([]), &Retries::brief()).await? {
            Reply { status: 401 | 403 | 405 | 419, cause, .. } => Err(Error::usage(format!(
                "cannot commit to {}.{} in the catalog {}: {cause}; use a login that may update the table",
                self.name.namespace, self.name.table, self.uri
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(&self, base: &Loaded, snapshot: &Value, _: Option<&str>, retries: &Retries) -> Result<Answer> {
        let metadata = &base.metadata;
        let mut requirements =
            vec![json!({ "type": "assert-ref-snapshot-id", "ref": BRANCH, "snapshot-id": metadata.head_id() })];
        requirements
            .extend(metadata.0["table-uuid"].as_str().map(|uuid| json!({ "type": "assert-table-uuid", "uuid": uuid })));
        let mut branch = metadata.branch_at(&snapshot["snapshot-id"]);
        branch["action"] = "set-snapshot-ref".into();
        branch["ref-name"] = BRANCH.into();
        let updates = json!([{ "action": "add-snapshot", "snapshot": snapshot }, branch]);
        let reply = self.update(requirements.into(), updates, retries).await?;
        match reply.status {
            _ if reply.is_success() && reply.body["metadata"].is_object() => Ok(Answer::Committed),
            409 => Ok(Answer::Beaten),
            // A commit to another branch has taken the sequence number.
            400 if reply.cause.contains("sequence number") => Ok(Answer::Beaten),
            _ if reply.is_transient() || reply.is_success() => Ok(reply.unsettled(self.refused("commit to", &reply))),
            _ => Err(self.refused("commit to", &reply)),
        }
    }
}
