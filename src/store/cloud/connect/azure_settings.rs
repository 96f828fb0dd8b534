//! Reads Azure's settings from the environment.

use std::path::PathBuf;

use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};

/// The settings from the `AZURE_` variables and from the connection string. A later one overrides an earlier one.
pub struct AzureSettings(Vec<(AzureConfigKey, String)>);

impl AzureSettings {
    pub fn from_environment() -> Self {
        let variable = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            let key = match name.to_str()? {
                "IDENTITY_ENDPOINT" => AzureConfigKey::MsiEndpoint,
                name if name.starts_with("AZURE_") => name.to_ascii_lowercase().parse().ok()?,
                _ => return None,
            };
            Some((key, value.into_string().ok().filter(|value| !value.is_empty())?))
        };
        let mut settings = Self(std::env::vars_os().filter_map(variable).collect());
        let text = std::env::var("AZURE_STORAGE_CONNECTION_STRING").unwrap_or_default();
        let mut suffix = None;
        for (name, value) in text.split(';').filter_map(|pair| pair.trim().split_once('=')) {
            let key = match name {
                "AccountName" => AzureConfigKey::AccountName,
                "AccountKey" => AzureConfigKey::AccessKey,
                "SharedAccessSignature" => AzureConfigKey::SasKey,
                "BlobEndpoint" => AzureConfigKey::Endpoint,
                "UseDevelopmentStorage" => AzureConfigKey::UseEmulator,
                "EndpointSuffix" => {
                    suffix = suffix.or(Some(value));
                    continue;
                }
                _ => continue,
            };
            settings.0.push((key, value.to_owned()));
        }
        if settings.get(AzureConfigKey::Endpoint).is_none()
            && let Some(account) = settings.account()
            && let Some(suffix) = suffix
        {
            settings.0.push((AzureConfigKey::Endpoint, format!("https://{account}.blob.{suffix}")));
        }
        settings
    }

    pub fn builder(&self) -> MicrosoftAzureBuilder {
        self.0.iter().fold(MicrosoftAzureBuilder::new(), |builder, (key, value)| builder.with_config(*key, value))
    }

    pub fn get(&self, key: AzureConfigKey) -> Option<&str> {
        self.0.iter().rfind(|(found, _)| *found == key).map(|(_, value)| value.as_str())
    }

    pub fn is_on(&self, key: AzureConfigKey) -> bool {
        self.get(key).is_some_and(|value| ["1", "true", "on", "yes", "y"].contains(&value.to_lowercase().as_str()))
    }

    pub fn account(&self) -> Option<String> {
        let of_emulator = self.is_on(AzureConfigKey::UseEmulator).then_some("devstoreaccount1");
        let of_endpoint = || account_in(self.get(AzureConfigKey::Endpoint)?);
        self.get(AzureConfigKey::AccountName).or(of_emulator).or_else(of_endpoint).map(str::to_owned)
    }

    /// Keeps an account's key, signature and server from being used for another account.
    pub fn drop_unless_for(&mut self, account: &str) {
        use AzureConfigKey::{AccessKey, AccountName, Endpoint, SasKey, UseEmulator};
        match self.account() {
            Some(own) if own.eq_ignore_ascii_case(account) => {}
            Some(_) => {
                self.0.retain(|(key, _)| !matches!(key, AccessKey | AccountName | Endpoint | SasKey | UseEmulator))
            }
            None => self.0.retain(|(key, _)| *key != Endpoint),
        }
    }

    pub fn names_credentials(&self) -> bool {
        use AzureConfigKey::{
            AccessKey, ClientId, CredentialType, FabricSessionToken, MsiResourceId, ObjectId, SasKey, Token,
        };
        let keys = [AccessKey, ClientId, CredentialType, FabricSessionToken, MsiResourceId, ObjectId, SasKey, Token];
        keys.into_iter().any(|key| self.get(key).is_some()) || self.is_on(AzureConfigKey::UseAzureCli)
    }
}

/// Finds the account in `https://account.blob.core.windows.net`, or in an emulator's `http://host/account`.
pub fn account_in(endpoint: &str) -> Option<&str> {
    let mut parts = endpoint.split('/').skip(2);
    let host = parts.next()?;
    if host.contains(".blob.") { host.split('.').next() } else { parts.next().filter(|name| !name.is_empty()) }
}

/// Returns true if `az://` URLs refer to the account with this name.
pub fn is_own_account(name: &str) -> bool {
    AzureSettings::from_environment().account().is_some_and(|own| own.eq_ignore_ascii_case(name))
}

pub fn has_az_login() -> bool {
    let folder = std::env::var_os("AZURE_CONFIG_DIR").map(PathBuf::from);
    folder
        .or_else(|| Some(std::env::home_dir()?.join(".azure")))
        .is_some_and(|folder| folder.join("azureProfile.json").exists())
}
