//! Sends the requests to one bucket: those that `object_store` makes, and those that it has no method for.
//!
//! Both kinds use its HTTP client and its credentials, and fail with a [`Fault`], so that they are retried as S3's are.
//! The messages of `object_store` are never shown: they quote URLs, which can hold a signature.

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};
use lakepress_core::error::{Error, Kind, Result, causes, optional};
use md5::{Digest, Md5};
use object_store::azure::{AzureAuthorizer, AzureCredentialProvider};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::gcp::GcpCredentialProvider;
use object_store::path::Path;
use object_store::{ClientOptions, RetryConfig};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::store::fault::Fault;
use crate::store::request_counter::Verb;
use crate::store::retry::{LONG_TIMEOUT, Operation, Sender, timeout_for};
use crate::store::{Retired, escape};

/// Azure refuses a delete permanently with these error codes.
const UNDELETABLE: [&str; 4] =
    ["SnapshotsPresent", "LeaseIdMissing", "BlobImmutableDueToPolicy", "BlobImmutableDueToLegalHold"];

pub fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// Gives `object_store` an HTTP client that turns an error status into a [`Fault`], and passes on an answer's headers.
#[derive(Clone, Debug)]
pub struct Connector {
    /// The store's endpoint. Requests for tokens go to other hosts, and do not get `header`.
    pub endpoint: String,
    /// Every request to the endpoint gets this header, after it was signed.
    pub header: Option<(&'static str, HeaderValue)>,
    pub is_anonymous: bool,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let options = options.clone().with_timeout_disabled();
        let options = if self.endpoint.starts_with("http:") { options.with_allow_http(true) } else { options };
        Ok(HttpClient::new(Interceptor {
            client: ReqwestConnector::default().connect(&options)?,
            settings: self.clone(),
        }))
    }
}

/// The XML of a page of a listing, which says more than `object_store` takes from it.
#[derive(Clone)]
pub struct ListingBody(pub Bytes);

#[derive(Debug)]
struct Interceptor {
    client: HttpClient,
    settings: Connector,
}

#[async_trait]
impl HttpService for Interceptor {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Connector { endpoint, header, is_anonymous } = &self.settings;
        if *is_anonymous && !request.method().is_safe() {
            return Err(HttpError::new(HttpErrorKind::Unknown, Fault::anonymous_write()));
        }
        if let Some((name, value)) = header
            && endpoint.parse::<http::Uri>().is_ok_and(|own| own.host() == request.uri().host())
        {
            request.headers_mut().insert(*name, value.clone());
        }
        let is_listing =
            request.uri().query().is_some_and(|query| query.contains("list-type=") || query.contains("comp=list"));
        let mut answer = self.client.execute(request).await?;
        if !answer.status().is_success() {
            return Err(HttpError::new(HttpErrorKind::Unknown, fault_of_answer(answer).await));
        }
        if is_listing {
            let (mut head, body) = answer.into_parts();
            let body = body.bytes().await?;
            head.extensions.insert(ListingBody(body.clone()));
            answer = HttpResponse::from_parts(head, body.into());
        }
        let headers = answer.headers().clone();
        answer.extensions_mut().insert(headers);
        Ok(answer)
    }
}

async fn fault_of_answer(answer: HttpResponse) -> Fault {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "PascalCase")]
    struct Body {
        code: String,
        message: String,
    }
    let (head, body) = answer.into_parts();
    let bytes = body.bytes().await.unwrap_or_default();
    // A token's endpoint answers in JSON.
    let of_token = || Some(serde_json::from_slice::<serde_json::Value>(&bytes).ok()?["error"].as_str()?.to_owned());
    let body = parse(&bytes)
        .unwrap_or_else(|_| Body { message: of_token().unwrap_or_else(|| head.status.to_string()), ..Body::default() });
    let azure_code = header(&head.headers, "x-ms-error-code");
    let status = match (head.status.as_u16(), azure_code.as_deref()) {
        (_, Some("BlobAlreadyExists" | "ConditionNotMet")) => 412,
        (_, Some("InvalidBlockList")) => 404,
        // A lease, a snapshot or a legal hold is no failed condition, and does not pass by itself.
        (409 | 412, Some(_)) => 400,
        (status, _) => status,
    };
    let detail = body.message.lines().next().unwrap_or_default().to_owned();
    Fault { status, code: azure_code.unwrap_or(body.code), detail, ..Fault::default() }
}

pub fn fault_of(error: &(dyn std::error::Error + 'static)) -> Fault {
    causes(error).find_map(|cause| cause.downcast_ref::<Fault>().cloned()).unwrap_or_else(|| {
        let is_network = causes(error).any(|cause| cause.is::<HttpError>() || cause.is::<reqwest::Error>());
        let innermost = causes(error).last().map(ToString::to_string).unwrap_or_default();
        let fault = Fault::unanswered(innermost.lines().next().unwrap_or_default());
        if is_network { fault } else { Fault { status: 400, code: "Invalid".into(), ..fault } }
    })
}

pub fn header(headers: &HeaderMap, name: &str) -> Option<String> {
    headers.get(name)?.to_str().ok().map(str::to_owned)
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    quick_xml::de::from_reader(body)
        .map_err(|cause| Error::failed(format!("the store's answer cannot be read: {cause}")))
}

pub fn path_of(key: &str) -> Result<Path, Fault> {
    Path::parse(key).ok().filter(|path| path.as_ref() == key).ok_or_else(|| Fault {
        status: 400,
        code: "Invalid".into(),
        detail: "a name with //, a dot for a folder or a control character cannot be used in this store".into(),
        ..Fault::default()
    })
}

pub enum Credentials {
    Anonymous,
    Google(GcpCredentialProvider),
    Azure { credentials: AzureCredentialProvider, account: String },
}

/// A request that is safe to repeat. An empty key names the bucket.
pub struct Call<'a> {
    method: Method,
    key: &'a str,
    /// If this is set, the request goes to this URL and not to the key's own.
    url: Option<String>,
    query: Vec<String>,
    headers: Vec<(&'static str, String)>,
    body: Bytes,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, key: &'a str) -> Self {
        Self { method, key, url: None, query: Vec::new(), headers: Vec::new(), body: Bytes::new() }
    }

    pub fn at(self, url: String) -> Self {
        Self { url: Some(url), ..self }
    }

    pub fn query(mut self, name: &str, value: &str) -> Self {
        self.query.push(format!("{name}={}", escape(value)));
        self
    }

    pub fn header<'v>(mut self, name: &'static str, value: impl Into<Option<&'v str>>) -> Self {
        if let Some(value) = value.into() {
            self.headers.push((name, value.to_owned()));
        }
        self
    }

    /// Sets the body, with an MD5 checksum that the store verifies.
    pub fn body(self, body: Bytes) -> Self {
        let checksum = BASE64_STANDARD.encode(Md5::digest(&body));
        Self { body, ..self.header("content-md5", &*checksum) }
    }
}

pub struct Answer {
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The client of one bucket or container.
pub struct BucketClient {
    /// The bucket's URL as a user would name it, such as `gs://bucket`.
    pub name: String,
    /// The bucket's own HTTP URL.
    pub http_url: String,
    pub credentials: Credentials,
    pub http: HttpClient,
    pub sender: Sender,
}

impl BucketClient {
    pub fn url(&self, key: &str) -> String {
        if key.is_empty() { self.name.clone() } else { format!("{}/{key}", self.name) }
    }

    pub fn error(&self, action: &str, key: &str, fault: Fault) -> Error {
        use Kind::{Archived, Usage};
        let (kind, advice) = match (fault.status, fault.code.as_str(), &self.credentials) {
            (_, "ContainerNotFound" | "InvalidResourceName", _) => {
                (Usage, "; check the container's name and the account")
            }
            (_, code, _) if UNDELETABLE.contains(&code) => (Kind::Denied, ""),
            (_, "BlobArchived" | "BlobBeingRehydrated", _) => (Archived, ""),
            (401, _, Credentials::Anonymous) | (_, "PublicAccessNotPermitted", _) => {
                (Usage, "; it is not public, so drop --anonymous")
            }
            // Azure hides a private container, and GCS denies it.
            (403, _, Credentials::Anonymous) | (404, "ResourceNotFound", Credentials::Anonymous)
                if action == "list" =>
            {
                (Usage, "; it may not be public, so drop --anonymous")
            }
            (401, _, Credentials::Azure { .. }) | (_, "AuthenticationFailed", _) => {
                (Usage, "; check AZURE_STORAGE_ACCOUNT_KEY, or the other credentials of docs/connecting.md")
            }
            (401, _, Credentials::Google(_)) => (Usage, "; check GOOGLE_APPLICATION_CREDENTIALS"),
            _ => return fault.into_error(action, &self.url(key)),
        };
        Error::new(kind, format!("cannot {action} {}: {} {}{advice}", self.url(key), fault.status, fault.code))
    }

    /// Gets a token now, so that a lack of credentials is told apart from other faults.
    pub async fn check_credentials(&self) -> Result<(), Fault> {
        let found = match &self.credentials {
            Credentials::Anonymous => Ok(()),
            Credentials::Google(credentials) => credentials.get_credential().await.map(drop),
            Credentials::Azure { credentials, .. } => credentials.get_credential().await.map(drop),
        };
        found.map_err(|error| fault_of(&error))
    }

    async fn authorize(&self, request: &mut HttpRequest) -> Result<(), Fault> {
        match &self.credentials {
            Credentials::Anonymous => Ok(()),
            Credentials::Google(credentials) => {
                let token = credentials.get_credential().await.map_err(|error| fault_of(&error))?;
                let value = format!("Bearer {}", token.bearer).try_into().map_err(|error| fault_of(&error))?;
                request.headers_mut().insert(http::header::AUTHORIZATION, value);
                Ok(())
            }
            Credentials::Azure { credentials, account } => {
                let credential = credentials.get_credential().await.map_err(|error| fault_of(&error))?;
                AzureAuthorizer::new(&credential, account).try_authorize(request).map_err(|error| fault_of(&error))
            }
        }
    }

    pub async fn try_send(&self, action: &'static str, call: &Call<'_>) -> Result<Answer, Fault> {
        let path =
            if call.key.is_empty() { String::new() } else { format!("/{}", escape(path_of(call.key)?.as_ref())) };
        let query = if call.query.is_empty() { String::new() } else { format!("?{}", call.query.join("&")) };
        let url = call.url.clone().unwrap_or_else(|| format!("{}{path}", self.http_url));
        let writes = matches!(call.method, Method::PUT | Method::POST);
        let attempt = || async {
            let mut request = http::Request::builder().method(&call.method).uri(format!("{url}{query}"));
            for (name, value) in &call.headers {
                request = request.header(*name, value);
            }
            if writes {
                request = request.header("content-length", call.body.len().to_string());
            }
            let mut request = request.body(call.body.clone().into()).map_err(|error| fault_of(&error))?;
            self.authorize(&mut request).await?;
            let (head, body) = self.http.execute(request).await.map_err(|error| fault_of(&error))?.into_parts();
            let body = body.bytes().await.map_err(|error| fault_of(&error))?;
            Ok::<_, Fault>(Answer { headers: head.headers, body })
        };
        let verb = match call.method {
            Method::GET if call.key.is_empty() => Verb::List,
            Method::GET => Verb::Get,
            Method::HEAD => Verb::Head,
            Method::DELETE => Verb::Delete,
            _ => Verb::Put,
        };
        let is_slow = call.method == Method::POST || call.headers.iter().any(|(name, _)| name.ends_with("copy-source"));
        let timeout = if is_slow { LONG_TIMEOUT } else { timeout_for(call.body.len() as u64) };
        self.sender.send(Operation::new(verb, action, call.key).with_timeout(timeout), attempt).await
    }

    pub async fn send(&self, action: &'static str, call: Call<'_>) -> Result<Answer> {
        self.try_send(action, &call).await.map_err(|fault| self.error(action, call.key, fault))
    }

    /// Sends a delete. A failed condition means `Changed` only if the object exists: it also fails once the object is
    /// gone, as it is when an earlier attempt's answer was lost.
    pub async fn delete(&self, call: Call<'_>) -> Result<Retired> {
        let key = call.key;
        match optional(self.send("delete", call).await) {
            Err(error) if !error.is(Kind::Changed) => Err(error),
            Err(_) if self.head(key).await?.is_some() => Ok(Retired::Changed),
            _ => Ok(Retired::Gone),
        }
    }

    /// Returns the object's headers, or `None` if there is no such object.
    pub async fn head(&self, key: &str) -> Result<Option<HeaderMap>> {
        Ok(optional(self.send("look at", Call::new(Method::HEAD, key)).await)?.map(|answer| answer.headers))
    }
}
