//! Makes a client from the flags and the AWS configuration chain.

use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider};
use aws_config::provider_config::ProviderConfig;
use aws_config::retry::RetryConfig;
use aws_config::{BehaviorVersion, ConfigLoader, Region, SdkConfig};
use aws_sdk_s3::Client;
use aws_sdk_s3::config::interceptors::BeforeTransmitInterceptorContextMut;
use aws_sdk_s3::config::{
    ConfigBag, Intercept, RequestChecksumCalculation, ResponseChecksumValidation, RuntimeComponents,
    SharedCredentialsProvider, StalledStreamProtectionConfig,
};
use aws_sdk_s3::error::BoxError;
use lakepress_core::error::{Error, Result};

use super::{S3Store, credentials};
use crate::store::access::check_same_cloud;
use crate::store::address::Host;
use crate::store::fault::Fault;
use crate::store::{Access, check_endpoint};

/// Returns the value of the first of two environment variables that is set and not empty.
pub fn variable(names: [&str; 2]) -> Option<String> {
    names.into_iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

/// Guesses the region. It asks no metadata service, because the bucket's first answer corrects a wrong guess.
async fn region(access: &Access) -> Option<Region> {
    let mut of_profile = ProfileFileRegionProvider::builder();
    if let Some(profile) = &access.profile {
        of_profile = of_profile.profile_name(profile);
    }
    let given = access.region.clone().or_else(|| variable(["AWS_REGION", "AWS_DEFAULT_REGION"]));
    RegionProviderChain::first_try(given.map(Region::new))
        .or_else(of_profile.build())
        .or_else("us-east-1")
        .region()
        .await
}

async fn loader(access: &Access) -> ConfigLoader {
    let loader = aws_config::defaults(BehaviorVersion::latest()).region(region(access).await);
    match &access.profile {
        Some(profile) => loader.profile_name(profile),
        None => loader,
    }
}

/// Loads the region and the credentials, for any AWS service.
pub async fn shared(access: &Access) -> SdkConfig {
    let config = loader(access).await.load().await;
    // A named profile overrides keys in the environment, as it does for the AWS command line.
    let of_profile = access.profile.as_ref().map(|profile| {
        // Assuming a role is a request too, and needs a region.
        let for_roles = ProviderConfig::without_region()
            .with_region(config.region().cloned())
            .with_behavior_version(config.behavior_version())
            .with_use_fips(config.use_fips())
            .with_use_dual_stack(config.use_dual_stack());
        let provider = ProfileFileCredentialsProvider::builder().configure(&for_roles).profile_name(profile);
        SharedCredentialsProvider::new(provider.build())
    });
    let Some(chain) = of_profile.or_else(|| config.credentials_provider()) else { return config };
    let provider = credentials::Provider::new(chain, access.profile.clone());
    config.into_builder().credentials_provider(SharedCredentialsProvider::new(provider)).build()
}

/// Applies the flags that bear on every request.
#[derive(Debug)]
struct EveryRequest {
    requester_pays: bool,
    is_anonymous: bool,
}

impl Intercept for EveryRequest {
    fn name(&self) -> &'static str {
        "EveryRequest"
    }

    fn modify_before_signing(
        &self,
        context: &mut BeforeTransmitInterceptorContextMut<'_>,
        _components: &RuntimeComponents,
        _config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        let request = context.request_mut();
        if self.is_anonymous && !matches!(request.method(), "GET" | "HEAD") {
            return Err(Fault::anonymous_write().into());
        }
        if self.requester_pays {
            request.headers_mut().insert("x-amz-request-payer", "requester");
        }
        Ok(())
    }
}

async fn client(host: Option<&Host>, bucket: &str, access: &Access) -> Result<Client> {
    let mut access = access.clone();
    if let Some(Host::Aws { region: Some(region) }) = host {
        access.region = Some(region.clone());
    }
    let shared = match access.is_anonymous {
        true => loader(&access).await.no_credentials().load().await,
        false => shared(&access).await,
    };
    let configured =
        variable(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]).or_else(|| shared.endpoint_url().map(str::to_owned));
    if let (Some(_), None, Some(configured)) = (host, &access.endpoint, &configured) {
        let setting = "AWS_ENDPOINT_URL or the profile";
        check_same_cloud(&format!("s3://{bucket}"), configured, setting, &[".amazonaws.com", ".amazonaws.com.cn"])?;
    }
    let mut config = aws_sdk_s3::config::Builder::from(&shared)
        .interceptor(EveryRequest { requester_pays: access.requester_pays, is_anonymous: access.is_anonymous })
        .retry_config(RetryConfig::disabled())
        .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
        // We add checksums ourselves, as plain headers, which more stores take than trailers.
        .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
        .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
    if let Some(endpoint) = access.endpoint.or(configured) {
        check_endpoint(&endpoint)?;
        config = config.endpoint_url(endpoint).force_path_style(!access.is_virtual_hosted);
    }
    Ok(Client::from_conf(config.build()))
}

fn in_region(client: &Client, region: String) -> Client {
    Client::from_conf(client.config().to_builder().region(Region::new(region)).build())
}

impl S3Store {
    /// Makes a client and lists `folder` once, to find the bucket's region and so that wrong credentials fail early.
    pub async fn connect(host: Option<&Host>, bucket: &str, folder: &str, access: &Access) -> Result<Self> {
        let mut store = Self::new(client(host, bucket, access).await?, bucket, access);
        let mut first = store.list_page(folder, false, 1, &Default::default()).await;
        if let Err(Fault { status: 301 | 307 | 400, region: Some(region), .. }) = first {
            store.client = in_region(&store.client, region);
            first = store.list_page(folder, false, 1, &Default::default()).await;
        }
        let is_usage_error = first.as_ref().is_err_and(|fault| !fault.is_transient());
        // S3 does not say why it denies a request.
        let hint = match &first {
            Err(fault) if fault.is_denial() && access.is_anonymous => {
                "; the bucket may not be public, so drop --anonymous"
            }
            Err(fault) if fault.is_denial() && !access.requester_pays => {
                "; if the bucket's readers pay, add --requester-pays, and if it is public, --anonymous"
            }
            _ => "",
        };
        match first.map_err(store.cannot("list", folder)) {
            Err(error) if is_usage_error => Err(Error::usage(format!("{error}{hint}"))),
            Err(error) => Err(error),
            Ok(_) => Ok(store),
        }
    }
}
