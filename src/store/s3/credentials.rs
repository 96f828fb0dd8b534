//! Loads AWS credentials from the SDK's chain or from a session of `aws login`, and explains why there are none.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use aws_config::credential_process::CredentialProcessProvider;
use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{self, ProvideCredentials, SharedCredentialsProvider, future};
use aws_sdk_s3::error::ErrorMetadata;
use lakepress_core::error::causes;
use lakepress_core::text::shell_word;

/// Says why there are no credentials, in one line that holds no secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Missing(String);

/// Asks the SDK's provider, and falls back on the AWS command line for a profile that `aws login` has made.
#[derive(Debug)]
pub struct Provider {
    chain: SharedCredentialsProvider,
    profile: Option<String>,
    /// True once the chain has met such a profile. The chain says so only once.
    is_login: AtomicBool,
}

impl Provider {
    pub fn new(chain: SharedCredentialsProvider, profile: Option<String>) -> Self {
        Self { chain, profile, is_login: false.into() }
    }

    async fn load(&self) -> provider::Result {
        let missing = |cause| CredentialsError::provider_error(Missing(cause));
        if !self.is_login.load(Relaxed) {
            match self.chain.provide_credentials().await {
                Err(error) if causes(&error).any(|cause| cause.to_string().contains("credentials-login")) => {
                    self.is_login.store(true, Relaxed);
                }
                loaded => return loaded.map_err(|error| missing(self.explain(&error))),
            }
        }
        let flag = self.profile.as_ref().map(|name| format!(" --profile {}", shell_word(name))).unwrap_or_default();
        let export = format!("aws configure export-credentials --format process{flag}");
        let exported = CredentialProcessProvider::new(export.clone()).provide_credentials().await;
        exported.map_err(|_| missing(format!("`{export}` gave no session; run `aws login{flag}`")))
    }

    fn explain(&self, error: &CredentialsError) -> String {
        let profile = self.profile.clone().or_else(|| std::env::var("AWS_PROFILE").ok());
        let advice = match (&self.profile, &profile) {
            (Some(name), _) => format!("check --profile {name}"),
            (None, Some(name)) => format!("check the profile {name}, which AWS_PROFILE names"),
            (None, None) => "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give --profile".into(),
        };
        if matches!(error, CredentialsError::CredentialsNotLoaded(_)) {
            return match &self.profile {
                Some(name) => format!("the profile {name} gives no credentials: {}; {advice}", innermost_cause(error)),
                None => format!(
                    "no variable, profile or role has AWS credentials; {advice}, or add --anonymous to read a public bucket"
                ),
            };
        }
        let is_sso = causes(error).any(|cause| cause.to_string().to_lowercase().contains("sso"));
        let login = if is_sso { "run `aws sso login`, or " } else { "" };
        format!("{}; {login}{advice}", innermost_cause(error))
    }
}

/// Returns one line about the cause that is safe to show. A service can quote the signed request after its first line,
/// and a `credential_process` can print anything.
fn innermost_cause(error: &CredentialsError) -> String {
    let refusal = causes(error).find_map(|cause| cause.downcast_ref::<ErrorMetadata>());
    let texts: Vec<_> = causes(error).map(ToString::to_string).collect();
    let text = match (refusal.and_then(|refusal| refusal.code().zip(refusal.message())), &texts[..]) {
        (Some((code, message)), _) => format!("{code}: {message}"),
        _ if texts.iter().any(|text| text.contains("external process")) => {
            return "the profile's credential_process gave no credentials, and running it will show why".into();
        }
        // The system's words for a missing file or a closed port do not say which one it is.
        (None, [_, .., step, cause]) if cause.contains("(os error") => format!("{step}: {cause}"),
        (None, _) => texts.last().cloned().unwrap_or_default(),
    };
    text.lines().next().unwrap_or_default().trim_end_matches(['.', ':']).to_owned()
}

impl ProvideCredentials for Provider {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(self.load())
    }

    fn fallback_on_interrupt(&self) -> Option<Credentials> {
        self.chain.fallback_on_interrupt()
    }
}
