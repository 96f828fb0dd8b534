//! Requests to a catalog, signed for AWS where that is wanted.

use std::time::{Duration, SystemTime};

use aws_config::SdkConfig;
use aws_credential_types::provider::ProvideCredentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use reqwest::{Client, Method, Url};
use serde_json::Value;

use crate::error::{Error, Result, causes};
use crate::store::retry::pause;

const PATIENCE: Duration = Duration::from_secs(60);
const READ_ATTEMPTS: u32 = 5;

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
    pub url: Url,
    pub headers: Vec<(&'static str, String)>,
    /// It is posted if it has one.
    pub body: Option<String>,
}

pub struct Reply {
    /// Zero if there was no answer.
    pub status: u16,
    pub body: Value,
    /// What a message says of it.
    pub cause: String,
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Whether the server may have done what was asked, and may answer better next time.
    pub fn is_unclear(&self) -> bool {
        matches!(self.status, 0 | 408 | 429 | 500..)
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
        let headers = request.headers.iter().map(|(name, value)| (*name, value.as_str()));
        let body = SignableBody::Bytes(request.body.as_deref().unwrap_or_default().as_bytes());
        let signed = SignableRequest::new(method.as_str(), request.url.as_str(), headers, body)
            .and_then(|found| sign(found, &params));
        let (signed, _) = signed.map_err(|cause| failed(cause.to_string()))?.into_parts();
        Ok(signed.headers().map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }
}

fn innermost(error: reqwest::Error) -> String {
    causes(&error.without_url()).last().map(ToString::to_string).unwrap_or_default()
}

impl Http {
    pub fn new(signer: Option<Signer>) -> Result<Self> {
        let client = Client::builder().timeout(PATIENCE).redirect(reqwest::redirect::Policy::none());
        let client = client.user_agent(concat!("lakepress/", env!("CARGO_PKG_VERSION"))).build();
        Ok(Self { client: client.map_err(|cause| Error::failed(innermost(cause)))?, signer })
    }

    /// An error means that nothing was sent.
    pub async fn send_once(&self, request: &Request) -> Result<Reply> {
        let method = if request.body.is_some() { Method::POST } else { Method::GET };
        let mut builder = self.client.request(method.clone(), request.url.clone());
        builder = request.headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, value));
        if let Some(signer) = &self.signer {
            builder = signer
                .headers(request, &method)
                .await?
                .into_iter()
                .fold(builder, |builder, (name, value)| builder.header(name, value));
        }
        let exchange = async {
            let answer = request.body.iter().fold(builder, |builder, body| builder.body(body.clone())).send().await?;
            Ok((answer.status(), answer.bytes().await?))
        };
        Ok(match exchange.await {
            Ok((status, bytes)) => {
                let body: Value = serde_json::from_slice(&bytes).unwrap_or_default();
                let message =
                    [&body["error"]["message"], &body["message"], &body["Message"]].into_iter().find_map(Value::as_str);
                let message =
                    message.map(|text| format!(": {}", &text[..text.floor_char_boundary(300)])).unwrap_or_default();
                Reply { status: status.as_u16(), cause: format!("it answered {status}{message}"), body }
            }
            Err(error) => Reply { status: 0, body: Value::Null, cause: innermost(error) },
        })
    }

    /// For a request that changes nothing.
    pub async fn read(&self, request: &Request) -> Result<Reply> {
        for attempt in 1..READ_ATTEMPTS {
            match self.send_once(request).await? {
                reply if reply.is_unclear() => tokio::time::sleep(pause(attempt)).await,
                reply => return Ok(reply),
            }
        }
        self.send_once(request).await
    }
}
