//! What a page of a listing says that `object_store` drops: storage classes, and whether folders are real.

use hashbrown::HashMap;
use lakepress_core::file::Tier;
use serde::Deserialize;

use super::client::{ListingBody, parse};

/// Google's or Microsoft's.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Page {
    contents: Vec<Object>,
    blobs: Blobs,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Object {
    key: String,
    storage_class: String,
}

#[derive(Default, Deserialize)]
struct Blobs {
    /// Blobs and prefixes take turns.
    #[serde(default, rename = "$value")]
    items: Vec<Item>,
}

#[derive(Deserialize)]
enum Item {
    Blob(Blob),
    BlobPrefix(Blob),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Blob {
    pub name: String,
    /// Set if it is a snapshot of the blob of that name.
    pub snapshot: String,
    properties: Properties,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Properties {
    access_tier: String,
    /// Only an account with a hierarchical namespace gives it.
    resource_type: String,
}

pub fn blobs_in(body: &[u8]) -> impl Iterator<Item = Blob> {
    parse::<Page>(body)
        .unwrap_or_default()
        .blobs
        .items
        .into_iter()
        .map(|(Item::Blob(blob) | Item::BlobPrefix(blob))| blob)
}

#[derive(Default)]
pub struct Listed {
    /// By key, for the files that are not in the standard class.
    pub tiers: HashMap<String, Tier>,
    /// Whether Azure's access tiers apply here. A premium account has none.
    pub has_access_tiers: bool,
    pub has_real_folders: bool,
}

impl Listed {
    pub fn of(body: Option<&ListingBody>) -> Self {
        let page: Page = body.and_then(|body| parse(&body.0).ok()).unwrap_or_default();
        let mut listed = Self::default();
        let is_cold = |object: &Object| matches!(&*object.storage_class, "NEARLINE" | "COLDLINE" | "ARCHIVE");
        listed.tiers.extend(page.contents.into_iter().filter(is_cold).map(|object| (object.key, Tier::Cold)));
        for Item::Blob(Blob { name, properties, .. }) | Item::BlobPrefix(Blob { name, properties, .. }) in
            page.blobs.items
        {
            listed.has_real_folders |= !properties.resource_type.is_empty();
            listed.has_access_tiers |= matches!(&*properties.access_tier, "Hot" | "Cool" | "Cold" | "Archive");
            match &*properties.access_tier {
                "Cool" | "Cold" => listed.tiers.insert(name, Tier::Cold),
                "Archive" => listed.tiers.insert(name, Tier::Archived),
                _ => None,
            };
        }
        listed
    }
}
