//! Reads data files for every command and every table format: their footers, and their bytes for a rewrite.

mod fetch;
mod file_cache;
mod folder;
mod footers;
pub mod storage_classes;

pub use fetch::{FetchPurpose, FetchedFile, Fetcher, RANGE, is_read_in_place};
pub use folder::{DataFiles, Folder};
pub use footers::{FooterHook, FooterOptions};

use std::sync::Arc;

use lakepress_rewrite::FooterParser;

use crate::config::Settings;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use file_cache::FileCache;

/// Holds what the reads of some tables share: parsed schemas, and small files that were read whole.
pub struct FileReader {
    pub resources: Arc<Resources>,
    pub parser: FooterParser,
    pub cache: FileCache,
    session: Session,
}

impl FileReader {
    pub fn new(resources: Arc<Resources>, parser: FooterParser, settings: &Settings, session: &Session) -> Arc<Self> {
        Arc::new(Self { cache: FileCache::new(&resources, settings), resources, parser, session: session.clone() })
    }
}
