//! This module declares the flags that say how to connect to a store and a catalog, and where the state is kept.

use std::sync::Arc;

use clap::Args;
use lakepress_core::error::Result;
use lakepress_core::text;

use crate::catalog::address::Catalog;
use crate::catalog::options::may_show;
use crate::store::Access;
use crate::store::address::Address;
use crate::store::s3::encryption::{self, Encryption};
use crate::table::addresses::Addresses;

const SWITCHES: [&str; 3] = ["virtual-hosted", "anonymous", "requester-pays"];

#[derive(Args)]
pub struct StoreArgs {
    /// Where journals, leases and kept originals go [default: _lakepress, beside the table]
    #[arg(long, value_name = "URL", help_heading = "Store")]
    state: Option<String>,
    #[command(flatten)]
    pub reach: ConnectionFlags,
}

/// These flags say how this machine connects to a store and a catalog.
#[derive(Args)]
pub struct ConnectionFlags {
    /// The store's server, if it is not the cloud's own [default: AWS_ENDPOINT_URL]
    #[arg(long, value_name = "URL", help_heading = "Store")]
    endpoint: Option<String>,
    /// Put the bucket's name in the host of an S3 endpoint, and not in its path
    #[arg(long, help_heading = "Store")]
    virtual_hosted: bool,
    /// The AWS region [default: the AWS chain, else the bucket's own]
    #[arg(long, help_heading = "Store")]
    region: Option<String>,
    /// The AWS profile
    #[arg(long, help_heading = "Store")]
    profile: Option<String>,
    /// Read a public table without credentials
    #[arg(long, alias = "no-sign-request", help_heading = "Store")]
    anonymous: bool,
    /// Agree to pay for requests to an S3 bucket whose readers pay
    #[arg(long, help_heading = "Store")]
    requester_pays: bool,
    /// The Google project that pays for requests to a bucket whose readers pay
    #[arg(long, value_name = "PROJECT", help_heading = "Store")]
    billing_project: Option<String>,
    /// How S3 encrypts what is written: AES256, aws:kms, aws:kms:dsse or a KMS key [default: as the table is, else as the bucket does]
    #[arg(long, value_name = "KIND|KEY", help_heading = "Store")]
    sse: Option<String>,
    /// The catalog of an iceberg:// table: https://host/path (REST), sqlite:////data/catalog.db, postgresql://user@host/db or glue://
    #[arg(long, value_name = "URI", help_heading = "Store")]
    catalog: Option<String>,
    /// A setting of the catalog, such as warehouse=NAME; may be repeated
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Store")]
    catalog_option: Vec<String>,
    /// A plan is opened apart from its table, and must be encrypted as the table is.
    #[arg(skip)]
    samples: Arc<encryption::Samples>,
}

impl ConnectionFlags {
    pub fn addresses(&self, table: &str, state: Option<&str>, destination: Option<&str>) -> Result<Addresses> {
        let table = Address::parse(table)?;
        let destination = destination.map(Address::parse).transpose()?;
        let named = self.sse.as_deref().map(Encryption::parse).transpose()?;
        let encryption =
            Arc::new(encryption::SharedEncryption::new(named, &table, destination.as_ref(), self.samples.clone()));
        let state = state.map(Address::parse).transpose()?;
        // The catalog's options are validated even if no catalog is named.
        let catalog = Catalog::new(self.catalog.as_deref().unwrap_or_default(), &self.catalog_option)?;
        let addresses = Addresses {
            table,
            state,
            destination,
            access: Access {
                endpoint: self.endpoint.clone(),
                region: self.region.clone(),
                profile: self.profile.clone(),
                is_virtual_hosted: self.virtual_hosted,
                is_anonymous: self.anonymous,
                requester_pays: self.requester_pays,
                billing_project: self.billing_project.clone(),
                encryption,
                ..Access::default()
            },
            catalog: self.catalog.is_some().then_some(catalog),
        };
        addresses.check()?;
        Ok(addresses)
    }

    /// Lists the flags that are set, by name, with no password or header. A switch has the value `true`.
    fn given(&self) -> Vec<(&'static str, String)> {
        let switch = |is_on: bool| is_on.then(|| true.to_string());
        let flags = [
            ("endpoint", &self.endpoint),
            ("region", &self.region),
            ("profile", &self.profile),
            ("virtual-hosted", &switch(self.virtual_hosted)),
            ("anonymous", &switch(self.anonymous)),
            ("requester-pays", &switch(self.requester_pays)),
            ("billing-project", &self.billing_project),
            ("sse", &self.sse),
            ("catalog", &self.catalog.as_deref().map(text::without_password)),
        ];
        let options = self.catalog_option.iter().filter(|option| may_show(option));
        let options = options.map(|option| ("catalog-option", option.clone()));
        flags.into_iter().filter_map(|(name, value)| Some((name, value.clone()?))).chain(options).collect()
    }

    pub fn flags(&self) -> Vec<String> {
        self.given().into_iter().flat_map(as_words).collect()
    }
}

fn as_words((name, value): (&str, String)) -> Vec<String> {
    let flag = format!("--{name}");
    if SWITCHES.contains(&name) { vec![flag] } else { vec![flag, value] }
}

impl StoreArgs {
    pub fn addresses(&self, table: &str, destination: Option<&str>) -> Result<Addresses> {
        self.reach.addresses(table, self.state.as_deref(), destination)
    }

    pub fn given(&self) -> Vec<(&'static str, String)> {
        self.state.iter().map(|state| ("state", state.clone())).chain(self.reach.given()).collect()
    }

    /// Returns the flags with which another command connects to the same store and state.
    pub fn flags(&self) -> Vec<String> {
        self.given().into_iter().flat_map(as_words).collect()
    }
}
