//! Makes a client for Google's or Microsoft's cloud from the flags and the environment.

mod azure_settings;

use std::time::Duration;

use http::HeaderValue;
use lakepress_core::error::{Error, Result, causes};
use object_store::ClientOptions;
use object_store::azure::AzureConfigKey;
use object_store::client::HttpConnector;
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};

use super::azure::Azure;
use super::client::{BucketClient, Connector, Credentials, no_retries};
use super::google::Google;
use super::{CloudStore, Dialect};
use crate::store::access::check_same_cloud;
use crate::store::address::{Account, Host};
use crate::store::retry::Sender;
use crate::store::{Access, check_endpoint};
use azure_settings::{AzureSettings, account_in, has_az_login};

pub use azure_settings::is_own_account;

/// Azure answers an anonymous request that names no version as it did in 2009.
const AZURE_VERSION: HeaderValue = HeaderValue::from_static("2023-11-03");
/// Outside Azure, the address of the managed identity may never answer, so the wait for it is short.
const IDENTITY_TIMEOUT: Duration = Duration::from_secs(3);

/// Returns the error for settings that `object_store` refused. Settings can hold secrets, so it gives only the kind of
/// the fault.
fn wrong_settings(url: &str, error: &object_store::Error, advice: &str) -> Error {
    let of_file = causes(error).find_map(|cause| cause.downcast_ref::<std::io::Error>());
    let cause = match of_file {
        Some(cause) => format!("its key file cannot be read: {cause}"),
        None if causes(error).any(|cause| cause.is::<serde_json::Error>()) => {
            "its key file is not the JSON of a service account or a user".into()
        }
        None if error.to_string().to_lowercase().contains("access key") => "its account key is not base64".into(),
        None => "its credentials or settings cannot be read".into(),
    };
    Error::usage(format!("cannot open {url}: {cause}; {advice}"))
}

/// Returns the endpoint that an emulator's key file names. The builder does not expose it.
fn endpoint_in_key(builder: &GoogleCloudStorageBuilder) -> Option<String> {
    let file = || std::fs::read_to_string(builder.get_config_value(&GoogleConfigKey::ServiceAccount)?).ok();
    let key = builder.get_config_value(&GoogleConfigKey::ServiceAccountKey).or_else(file)?;
    serde_json::from_str::<serde_json::Value>(&key).ok()?["gcs_base_url"].as_str().map(str::to_owned)
}

pub fn google(host: Option<&Host>, bucket: &str, access: &Access) -> Result<CloudStore<Google>> {
    let name = format!("gs://{bucket}");
    let builder = GoogleCloudStorageBuilder::from_env();
    let configured = builder.get_config_value(&GoogleConfigKey::BaseUrl).or_else(|| endpoint_in_key(&builder));
    if let (Some(_), None, Some(configured)) = (host, &access.endpoint, &configured) {
        check_same_cloud(&name, configured, "GOOGLE_BASE_URL or the key file", &[".googleapis.com"])?;
    }
    let endpoint = access.endpoint.clone().or(configured).unwrap_or_else(|| "https://storage.googleapis.com".into());
    check_endpoint(&endpoint)?;
    let endpoint = endpoint.trim_end_matches('/');
    let project = access.billing_project.as_deref().map(HeaderValue::from_str).transpose();
    let project = project.map_err(|_| Error::usage("--billing-project is the id of a Google project"))?;
    let header = project.map(|project| ("x-goog-user-project", project));
    let connector = Connector { endpoint: endpoint.into(), header, is_anonymous: access.is_anonymous };
    let wrong = |error| wrong_settings(&name, &error, Google::CREDENTIALS_ADVICE);
    let http = connector.connect(&ClientOptions::new()).map_err(wrong)?;
    // With a token, though it is never sent, the builder reads no key file.
    let builder = if access.is_anonymous { builder.with_bearer_token("").with_skip_signature(true) } else { builder };
    let builder = builder.with_bucket_name(bucket).with_base_url(endpoint).with_retry(no_retries());
    let objects = builder.with_http_connector(connector).build().map_err(wrong)?;
    let credentials =
        if access.is_anonymous { Credentials::Anonymous } else { Credentials::Google(objects.credentials().clone()) };
    let sender = Sender::new(&name, &access.request_counter);
    let client = BucketClient { name, http_url: format!("{endpoint}/{bucket}"), credentials, http, sender };
    Ok(CloudStore { dialect: Google::new(objects, client, bucket) })
}

/// Opens a container of the account that its URL has `named`, or else of the environment's.
pub async fn azure(named: Option<&Account>, container: &str, access: &Access) -> Result<CloudStore<Azure>> {
    let name = named.map_or_else(|| format!("az://{container}"), |account| account.url_of(container));
    let mut settings = AzureSettings::from_environment();
    let own = settings.account();
    if let Some(named) = named {
        settings.drop_unless_for(&named.name);
    }
    let account = named.map(|named| named.name.clone()).or_else(|| own.clone()).ok_or_else(|| {
        Error::usage(format!(
            "cannot open {name}: set AZURE_STORAGE_ACCOUNT_NAME, or give abfss://{container}@ACCOUNT.dfs.core.windows.net"
        ))
    })?;
    let is_emulator = access.endpoint.is_none() && settings.is_on(AzureConfigKey::UseEmulator);
    let endpoint = if is_emulator {
        let server = std::env::var("AZURITE_BLOB_STORAGE_URL").unwrap_or_else(|_| "http://127.0.0.1:10000".into());
        format!("{}/{account}", server.trim_end_matches('/'))
    } else {
        let given = access.endpoint.as_deref().or(settings.get(AzureConfigKey::Endpoint));
        let domain = named.map_or("core.windows.net", |named| named.domain);
        given.map_or_else(|| format!("https://{account}.blob.{domain}"), str::to_owned)
    };
    check_endpoint(&endpoint)?;
    let endpoint = endpoint.trim_end_matches('/');
    if named.is_some()
        && let Some(other) = account_in(endpoint).or(own.as_deref())
        && !other.eq_ignore_ascii_case(&account)
    {
        return Err(Error::usage(format!(
            "cannot open {name}: the endpoint is that of the account {other}; drop --endpoint or AZURE_STORAGE_ENDPOINT"
        )));
    }
    let header = access.is_anonymous.then_some(("x-ms-version", AZURE_VERSION));
    let connector = Connector { endpoint: endpoint.into(), header, is_anonymous: access.is_anonymous };
    let wrong = |error| wrong_settings(&name, &error, Azure::CREDENTIALS_ADVICE);
    let http = connector.connect(&ClientOptions::new()).map_err(wrong)?;
    let builder = settings
        .builder()
        .with_account(&account)
        .with_container_name(container)
        .with_use_emulator(is_emulator)
        .with_endpoint(endpoint.into())
        .with_retry(no_retries())
        .with_http_connector(connector);
    let builder = if access.is_anonymous { builder.with_skip_signature(true) } else { builder };
    let mut objects = builder.clone().build().map_err(wrong)?;
    // A machine's own identity comes before a person's login.
    if !access.is_anonymous && !settings.names_credentials() && has_az_login() {
        let identity = tokio::time::timeout(IDENTITY_TIMEOUT, objects.credentials().get_credential()).await;
        if !matches!(identity, Ok(Ok(_))) {
            objects = builder.with_use_azure_cli(true).build().map_err(wrong)?;
        }
    }
    let credentials = match access.is_anonymous {
        true => Credentials::Anonymous,
        false => Credentials::Azure { credentials: objects.credentials().clone(), account },
    };
    let sender = Sender::new(&name, &access.request_counter);
    let client = BucketClient { name, http_url: format!("{endpoint}/{container}"), credentials, http, sender };
    Ok(CloudStore { dialect: Azure::new(objects, client) })
}
