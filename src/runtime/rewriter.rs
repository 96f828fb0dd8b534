//! Turns settings and resources into the options that the rewrite crate takes.

use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::schema::{KeyValueMetadata, Schema};
use lakepress_rewrite::RewriteOptions;
use tokio_util::sync::CancellationToken;

use super::resources::Resources;
use super::session::Session;
use crate::config::Settings;
use crate::model::group::Group;

/// It is cheap to clone, so that blocking threads can take one along.
#[derive(Clone)]
pub struct Rewriter {
    pub resources: Arc<Resources>,
    settings: Arc<Settings>,
    stop: CancellationToken,
}

impl Rewriter {
    pub fn new(resources: &Arc<Resources>, settings: &Arc<Settings>, session: &Session) -> Self {
        Self { resources: resources.clone(), settings: settings.clone(), stop: session.stop.clone() }
    }

    /// Returns options with all the memory that the group may have. They report no progress.
    pub fn for_group<'a>(&'a self, group: &'a Group) -> RewriteOptions<'a> {
        RewriteOptions {
            key_value_metadata: &group.files[0].metadata.key_value_metadata,
            order: &group.order,
            memory: self.resources.for_rows(group),
            ..self.for_schema(group.schema())
        }
    }

    /// Returns options for reading files of this schema, with no order and no footer keys.
    pub fn for_schema<'a>(&'a self, schema: &'a Schema) -> RewriteOptions<'a> {
        static NO_KEYS: KeyValueMetadata = KeyValueMetadata { parts: BTreeMap::new(), fingerprint: 0 };
        RewriteOptions {
            pool: &self.resources.pool,
            schema,
            key_value_metadata: &NO_KEYS,
            order: &[],
            layout: &self.settings.layout,
            bloom_defaults: &self.settings.table_bloom,
            memory: self.resources.rewrite.total(),
            page_limit: self.resources.page_limit(),
            may_copy: !self.settings.rewrite_all,
            stop: &self.stop,
            advance: &|_| {},
        }
    }
}
