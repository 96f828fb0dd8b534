//! Knows where each of a call's tables writes. A table whose data goes into another's folder leaves no sign there.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Result};

use crate::table::log_address::LogAddress;

const TABLES_AT_ONCE: usize = 16;

/// A folder's server, and its URL with a slash at the end.
type Folder = (Option<String>, String);

#[derive(Default)]
pub struct Neighbours {
    /// This has the URLs of the tables that write to each folder.
    writers: BTreeMap<Folder, Vec<String>>,
    /// This has each table's own folder, by its server and its URL. Two catalogs may each have a table of one name.
    roots: BTreeMap<Folder, Vec<String>>,
}

impl Neighbours {
    /// Each table must be given once. One that cannot be loaded is left out, and fails on its own later.
    pub async fn of(logs: &[LogAddress]) -> Self {
        let mut neighbours = Self::default();
        if logs.len() < 2 {
            return neighbours;
        }
        let folders: Vec<_> = stream::iter(logs).map(LogAddress::folders).buffered(TABLES_AT_ONCE).collect().await;
        for (log, folders) in logs.iter().zip(folders) {
            let server = &log.access.endpoint;
            let mut folders = folders.unwrap_or_default();
            let Some(root) = folders.first().cloned() else { continue };
            folders.retain(|folder| !folder.starts_with(&root));
            for folder in folders.into_iter().chain([root.clone()]) {
                neighbours.writers.entry((server.clone(), folder)).or_default().push(log.url());
            }
            neighbours.roots.entry((server.clone(), log.url())).or_default().push(root);
        }
        neighbours
    }

    /// Refuses a table if another writes to its folder.
    pub fn check(&self, log: &LogAddress) -> Result<()> {
        let url = log.url();
        let server = &log.access.endpoint;
        for root in self.roots.get(&(server.clone(), url.clone())).into_iter().flatten() {
            let from_root = self.writers.range((server.clone(), root.clone())..);
            let inside = from_root.take_while(|((other, folder), _)| other == server && folder.starts_with(root));
            let mut writers = Vec::from_iter(inside.flat_map(|(_, urls)| urls));
            if let Some(own) = writers.iter().position(|writer| **writer == url) {
                writers.remove(own);
            }
            if let Some(other) = writers.first() {
                return Err(Error::usage(format!(
                    "{url} shares its folder with {other}, whose files would be taken for orphans, so nothing was deleted. Give each table a folder of its own, and name each only once"
                )));
            }
        }
        Ok(())
    }
}
