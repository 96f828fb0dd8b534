//! This client sends HTTP requests to a catalog, and signs them for AWS where that is wanted.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use aws_config::SdkConfig;
use aws_credential_types::provider::ProvideCredentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use lakepress_core::error::{Error, Result};
use reqwest::header::HeaderMap;
use reqwest::{Client, Method, Url};
use serde_json::Value;

use super::answer::Answer;
use super::retries::Retries;
use super::root_cause;

const TIMEOUT: Duration = Duration::from_secs(60);
/// AWS reports these exceptions with status 400, and has then done nothing.
const AWS_BUSY: [&str; 5] = [
    "Throttling",
    "ThrottlingException",
    "TooManyRequestsException",
    "RequestLimitExceeded",
    "ResourceNotReadyException",
];
/// These exceptions may also come with status 400, but the request may have taken effect.
const AWS_IN_DOUBT: [&str; 3] =
    ["OperationTimeoutException", "InternalServiceException", "FederationSourceRetryableException"];
/// The value of any other header is taken for a secret.
const PUBLIC_HEADERS: [&str; 2] = ["content-type", "x-amz-target"];

/// Maps header names, in lower case, to their values.
pub type Headers = BTreeMap<String, String>;

pub struct Signer {
    pub config: SdkConfig,
    pub service: String,
    pub region: String,
}

pub struct Http {
    client: Client,
    signer: Option<Signer>,
}

#[derive(Clone)]
pub struct Request {
    /// What the request is for, in a few words for diagnostics.
    pub purpose: &'static str,
    pub url: Url,
    pub headers: Headers,
    /// A request with a body is a POST, and any other is a GET.
    pub body: Option<String>,
}

#[derive(Default)]
pub struct Reply {
    /// The HTTP status, or zero if there was no answer.
    pub status: u16,
    pub body: Value,
    /// The words in which an error message describes this reply.
    pub cause: String,
    /// The name of the AWS exception. It is empty if there is none.
    pub exception: String,
    retry_after: Duration,
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    fn is_busy(&self) -> bool {
        self.status == 429 || AWS_BUSY.contains(&&*self.exception)
    }

    /// Returns true if the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        self.is_busy() || matches!(self.status, 0 | 408 | 500..) || AWS_IN_DOUBT.contains(&&*self.exception)
    }

    /// Returns the answer to a commit that this reply neither confirms nor refuses.
    pub fn transient_answer(&self, error: Error) -> Answer {
        if self.is_busy() { Answer::Busy(error, self.retry_after) } else { Answer::InDoubt(error, self.retry_after) }
    }
}

/// Reads `Retry-After`, which holds seconds or a date. A date is measured against the server's `Date`, if it sent one.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    if let Ok(seconds) = text("retry-after")?.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let time = |name| DateTimeParser::new().parse_timestamp(text(name)?).ok();
    time("retry-after")?.duration_since(time("date").unwrap_or_else(Timestamp::now)).try_into().ok()
}

/// Returns the name of an AWS exception. It is in the body or a header, perhaps after a namespace and before a URL.
fn exception(headers: &HeaderMap, body: &Value) -> Option<String> {
    let full_name = body["__type"].as_str().or_else(|| headers.get("x-amzn-errortype")?.to_str().ok())?;
    Some(full_name.split(':').next()?.rsplit('#').next()?.to_owned())
}

impl Request {
    /// Returns the server's error message, cut short, and without any secret of this request that it repeats.
    fn message_in(&self, body: &Value) -> Option<String> {
        const SHORTEST_SECRET: usize = 4;
        let message =
            [&body["error"]["message"], &body["message"], &body["Message"]].into_iter().find_map(Value::as_str)?;
        let values = self.headers.iter().filter(|(name, _)| !PUBLIC_HEADERS.contains(&name.as_str()));
        // A token may be repeated without the scheme that stands before it.
        let secrets = values.flat_map(|(_, value)| [value.as_str(), value.rsplit(' ').next().unwrap_or_default()]);
        let secrets = secrets.filter(|secret| secret.len() >= SHORTEST_SECRET);
        let message = secrets.fold(message.to_owned(), |message, secret| message.replace(secret, "…"));
        Some(message[..message.floor_char_boundary(300)].to_owned())
    }
}

impl Signer {
    async fn headers(&self, request: &Request, method: &Method) -> Result<Vec<(String, String)>> {
        let failed = |cause: String| {
            Error::usage(format!("cannot sign for {}: {cause}; check AWS_ACCESS_KEY_ID, or --profile", self.service))
        };
        let provider = self.config.credentials_provider().ok_or_else(|| failed("there are no credentials".into()))?;
        let identity = provider.provide_credentials().await.map_err(|cause| failed(cause.to_string()))?.into();
        let params = SigningParams::builder().identity(&identity).region(&self.region).name(&self.service);
        let params = params.time(SystemTime::now()).settings(SigningSettings::default()).build();
        let params = params.map_err(|cause| failed(cause.to_string()))?.into();
        let headers = request.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let body = SignableBody::Bytes(request.body.as_deref().unwrap_or_default().as_bytes());
        let signed = SignableRequest::new(method.as_str(), request.url.as_str(), headers, body)
            .and_then(|found| sign(found, &params));
        let (signed, _) = signed.map_err(|cause| failed(cause.to_string()))?.into_parts();
        Ok(signed.headers().map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}

/// Describes an error without its URL, which may hold a secret.
fn describe(error: reqwest::Error) -> String {
    root_cause(&error.without_url())
}

impl Http {
    pub fn new(signer: Option<Signer>) -> Result<Self> {
        let client = Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
        let client = client.user_agent(concat!("lakepress/", env!("CARGO_PKG_VERSION"))).build();
        Ok(Self { client: client.map_err(|cause| Error::failed(describe(cause)))?, signer })
    }

    /// Sends a request with no retry. An error means that nothing was sent.
    pub async fn send_once(&self, request: &Request) -> Result<Reply> {
        let method = if request.body.is_some() { Method::POST } else { Method::GET };
        let mut builder = self.client.request(method.clone(), request.url.clone());
        let mut headers = request.headers.clone();
        if let Some(signer) = &self.signer {
            headers.extend(signer.headers(request, &method).await?);
        }
        for (name, value) in headers {
            builder = builder.header(name, value);
        }
        if let Some(body) = &request.body {
            builder = builder.body(body.clone());
        }
        let started = Instant::now();
        let exchange = async {
            let response = builder.send().await?;
            Ok((response.status(), response.headers().clone(), response.bytes().await?))
        };
        let reply = match exchange.await {
            Ok((status, headers, bytes)) => {
                let body: Value = serde_json::from_slice(&bytes).unwrap_or_default();
                let message = request.message_in(&body).map(|text| format!(": {text}")).unwrap_or_default();
                Reply {
                    status: status.as_u16(),
                    cause: format!("it answered {status}{message}"),
                    exception: exception(&headers, &body).unwrap_or_default(),
                    retry_after: retry_after(&headers).unwrap_or_default(),
                    body,
                }
            }
            Err(error) => Reply { cause: describe(error), ..Reply::default() },
        };
        tracing::debug!(
            purpose = request.purpose,
            host = request.url.host_str().unwrap_or_default(),
            path = request.url.path(),
            status = reply.status,
            ms = started.elapsed().as_millis(),
            "catalog request ended"
        );
        Ok(reply)
    }

    /// Sends a request that changes nothing, and retries it after a transient failure.
    pub async fn read(&self, request: &Request, retries: &Retries) -> Result<Reply> {
        loop {
            let reply = self.send_once(request).await?;
            if !reply.is_transient() || !retries.wait(request.purpose, reply.retry_after).await {
                return Ok(reply);
            }
        }
    }
}
