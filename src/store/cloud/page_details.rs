//! Reads what `object_store` drops from a page of a listing: storage classes, and whether folders are real.

use hashbrown::HashMap;
use lakepress_core::file::Tier;
use serde::Deserialize;

use super::client::{ListingBody, parse};

/// A page of a listing. Google fills `contents`, and Azure fills `blobs`.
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
    /// Blobs and prefixes are mixed in one list.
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
    /// This is not empty if the item is a snapshot of the blob with that name.
    pub snapshot: String,
    properties: Properties,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Properties {
    access_tier: String,
    /// Only an account with a hierarchical namespace sends this.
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
pub struct PageDetails {
    /// The tier of each file that is not in the standard class, by its key.
    pub tiers: HashMap<String, Tier>,
    /// True if Azure's access tiers apply here. A premium account has none.
    pub has_access_tiers: bool,
    pub has_real_folders: bool,
}

impl PageDetails {
    pub fn of(body: Option<&ListingBody>) -> Self {
        let page: Page = body.and_then(|body| parse(&body.0).ok()).unwrap_or_default();
        let mut details = Self::default();
        let is_cold = |object: &Object| matches!(&*object.storage_class, "NEARLINE" | "COLDLINE" | "ARCHIVE");
        details.tiers.extend(page.contents.into_iter().filter(is_cold).map(|object| (object.key, Tier::Cold)));
        for Item::Blob(Blob { name, properties, .. }) | Item::BlobPrefix(Blob { name, properties, .. }) in
            page.blobs.items
        {
            details.has_real_folders |= !properties.resource_type.is_empty();
            details.has_access_tiers |= matches!(&*properties.access_tier, "Hot" | "Cool" | "Cold" | "Archive");
            let tier = match &*properties.access_tier {
                "Cool" | "Cold" => Tier::Cold,
                "Archive" => Tier::Archived,
                _ => continue,
            };
            details.tiers.insert(name, tier);
        }
        details
    }
}
