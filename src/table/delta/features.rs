//! This module decides which Delta tables can be compacted. A feature that is not listed is refused.

use std::collections::BTreeMap;

use lakepress_core::error::{Error, Result};
use serde::Deserialize;

/// Each known table feature comes with the reason why it is refused, or with `None` if it is supported.
const FEATURES: &[(&str, Option<&str>)] = &[
    // These bind writers that change data.
    ("appendOnly", None),
    ("invariants", None),
    ("checkConstraints", None),
    ("changeDataFeed", None),
    ("generatedColumns", None),
    ("identityColumns", None),
    ("allowColumnDefaults", None),
    // A file's Parquet schema is copied, so its names, ids and types stay.
    ("columnMapping", None),
    ("timestampNtz", None),
    ("typeWidening", None),
    ("variantType", None),
    ("variantType-preview", None),
    ("variantShredding", None),
    ("variantShredding-preview", None),
    // These bind whoever writes checkpoints, cleans the log or vacuums.
    ("v2Checkpoint", None),
    ("checkpointProtection", None),
    ("vacuumProtocolCheck", None),
    ("domainMetadata", None),
    // We implement these.
    ("deletionVectors", None),
    ("clustering", None),
    ("inCommitTimestamp", None),
    ("rowTracking", Some("rewritten rows would lose their ids")),
    ("catalogManaged", Some(BY_CATALOG)),
    ("catalogOwned-preview", Some(BY_CATALOG)),
    ("coordinatedCommits-preview", Some(BY_CATALOG)),
    ("icebergCompatV1", Some(ALSO_ICEBERG)),
    ("icebergCompatV2", Some(ALSO_ICEBERG)),
    ("icebergCompatV3", Some(ALSO_ICEBERG)),
    ("materializePartitionColumns", Some("new files would have to hold the partition columns")),
];
const BY_CATALOG: &str = "its commits must go through its catalog";
const ALSO_ICEBERG: &str = "its Iceberg metadata would not follow";

/// These properties keep a second list of the files. Our commit would not update it, and a vacuum would then break it.
const OTHER_LISTS: [&str; 2] =
    ["delta.compatibility.symlinkFormatManifest.enabled", "delta.universalFormat.enabledFormats"];

pub fn check_properties(url: &str, properties: &BTreeMap<String, String>) -> Result<()> {
    let is_set = |name: &&str| {
        properties.get(*name).is_some_and(|value| !["", "false"].contains(&&*value.trim().to_lowercase()))
    };
    OTHER_LISTS.into_iter().find(is_set).map_or(Ok(()), |name| {
        Err(Error::usage(format!(
            "{url} is a Delta table with {name}, which is not supported: its other list of files would not follow. Use the OPTIMIZE and VACUUM of the engine that writes it"
        )))
    })
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    min_reader_version: u32,
    min_writer_version: u32,
    reader_features: Option<Vec<String>>,
    writer_features: Option<Vec<String>>,
}

/// Returns the error for a table feature, or `None` if it is supported.
pub fn refusal(url: &str, feature: &str) -> Option<Error> {
    let known = FEATURES.iter().find(|(name, _)| *name == feature);
    let reason = known.map_or(Some("lakepress does not know it"), |(_, reason)| *reason)?;
    Some(Error::usage(format!(
        "{url} is a Delta table with the feature {feature}, which is not supported: {reason}. Use the OPTIMIZE and VACUUM of the engine that writes it"
    )))
}

impl Protocol {
    pub fn has_feature(&self, name: &str) -> bool {
        self.writer_features.iter().flatten().any(|feature| feature == name)
    }

    /// Refuses a protocol that we do not support. Writer versions below 7 stand for features that are all supported.
    pub fn check(&self, url: &str) -> Result<()> {
        let reader = self.min_reader_version;
        let writer = self.min_writer_version;
        if reader > 3 || writer > 7 {
            return Err(Error::usage(format!(
                "{url} is a Delta table of reader version {reader} and writer version {writer}, and the most that is supported is 3 and 7"
            )));
        }
        let mut features = self.reader_features.iter().chain(&self.writer_features).flatten();
        features.find_map(|feature| refusal(url, feature)).map_or(Ok(()), Err)
    }
}
