//! Turns a partition's listing into data files, by reading the end of each.

use std::sync::Arc;

use futures::TryStreamExt;
use hashbrown::HashSet;
use lakepress_core::error::{Kind, Result};
use lakepress_core::file::{Entry, Protection};
use lakepress_core::text;
use lakepress_rewrite::format::MAGIC;

use super::Scanner;
use crate::model::names::{self, Role};
use crate::model::run_id;
use crate::model::summary::{Code, SkippedFile};
use crate::reader::storage_classes::Tiers;
use crate::reader::{Folder, FooterOptions};
use crate::store::Listing;
use crate::table::{FileScan, Partition, idle};

/// The files whose footers are to be read.
#[derive(Default)]
struct Selection<'a> {
    wanted: Vec<&'a Arc<Entry>>,
    /// Those of them that are read only for their tags.
    bystanders: HashSet<&'a str>,
    skipped: Vec<SkippedFile>,
}

impl Scanner {
    pub async fn footers(&self, partition: &Partition, listing: &Listing) -> Result<FileScan> {
        let Selection { mut wanted, bystanders, skipped } = self.select(partition, listing).await?;
        let sample = self.options.sample.as_ref();
        let unread = sample.map(|sample| sample.choose(partition, &mut wanted)).unwrap_or_default();
        let small_files = wanted.iter().filter(|entry| self.settings.is_small(entry.size)).count();
        let expects_merge = self.options.caches_files && self.settings.are_enough_to_merge(small_files);
        let options = FooterOptions {
            cache_below: if expects_merge { self.settings.small_size() } else { 0 },
            may_replace: partition.capabilities().inherits_grants && !self.settings.dry_run,
            on_footer: sample.map(|sample| sample.hook(partition)),
        };
        let mut scan = FileScan { files: Vec::with_capacity(wanted.len()), bystanders: Vec::new(), skipped };
        let mut protections = HashSet::<Arc<Protection>>::new();
        let mut footers = std::pin::pin!(self.reader.footers(&partition.folder, &wanted, options));
        while let Some((entry, found)) = footers.try_next().await? {
            let is_bystander = bystanders.contains(entry.name.as_str());
            match found {
                Ok(mut file) => {
                    let reason_to_leave = partition.table.reason_to_leave(&file);
                    if file.protection.obstacle.is_some() {
                        Arc::make_mut(&mut file.protection).obstacle = None;
                    }
                    file.protection = protections.get_or_insert(file.protection).clone();
                    if is_bystander {
                        scan.bystanders.push(file);
                    } else if let Some(skipped) = reason_to_leave {
                        scan.bystanders.push(file);
                        scan.skipped.push(skipped);
                    } else {
                        scan.files.push(file);
                    }
                }
                // Its writer has replaced or removed it since the listing. The next run will see what is there.
                Err(error) if error.is_stale() => {}
                Err(error) if is_bystander && SkippedFile::of_error(&entry.name, &error).is_some() => {}
                Err(error)
                    if error.is(Kind::Corrupt)
                        && !partition.capabilities().lists_only_data
                        && !claims_parquet(&partition.folder, entry).await =>
                {
                    scan.skipped.push(not_parquet(entry));
                }
                Err(error) => scan.skipped.push(SkippedFile::of_error(&entry.name, &error).ok_or(error)?),
            }
        }
        if let Some(sample) = sample {
            sample.complete(partition, listing, &mut scan, &unread);
        }
        Ok(scan)
    }

    /// Leaves out the files that need not or may not be read, by what the listing and the table say of them.
    async fn select<'a>(&self, partition: &Partition, listing: &'a Listing) -> Result<Selection<'a>> {
        let settings = &*self.settings;
        let notes = partition.table.annotate(partition, listing).await?;
        let now = self.session.now();
        let tiers = Tiers::new(settings, now, listing, &notes.tiers);
        let mut selection = Selection::default();
        for entry in &listing.files {
            let name = entry.name.as_str();
            let role = names::role(name);
            let skipped = if role == Role::Hidden {
                continue;
            } else if partition.is_excluded(&settings.filter, name) {
                SkippedFile::new(name, Code::Excluded, "it matches --exclude")
            } else if let Some(skipped) = notes.left_alone.get(name) {
                selection.skipped.push(skipped.clone());
                continue;
            } else if role == Role::Foreign {
                not_parquet(entry)
            } else if notes.uncommitted.contains(name) {
                SkippedFile::new(name, Code::Uncommitted, "a _started_ or _committed_ marker hides it from readers")
            } else if let Some(skipped) = tiers.reason_to_leave(entry) {
                skipped
            } else if idle::is_young(settings, entry, now) {
                SkippedFile::new(
                    name,
                    Code::TooYoung,
                    format!("it is younger than --min-age {}", text::duration(settings.min_age)),
                )
            } else {
                selection.wanted.push(entry);
                continue;
            };
            selection.skipped.push(skipped);
            // One of our own outputs may show that a swap is not settled.
            if run_id::of_name(name).is_some() && role.may_be_data() && tiers.may_read_output(entry) {
                selection.bystanders.insert(name);
                selection.wanted.push(entry);
            }
        }
        selection.skipped.extend(self.unopenable(partition, listing));
        Ok(selection)
    }

    /// Names the listed data files that cannot be opened at all: links, and names that are not UTF-8.
    fn unopenable(&self, partition: &Partition, listing: &Listing) -> Vec<SkippedFile> {
        let is_data = |name: &&String| names::role(name).may_be_data();
        // A copy that lacks what the link leads to is not the whole table.
        let link_code = if partition.capabilities().copies_all_files { Code::Unsupported } else { Code::Symlink };
        let links =
            listing.links.iter().filter(is_data).filter(|name| !partition.is_excluded(&self.settings.filter, name));
        let links =
            links.map(|name| SkippedFile::new(name, link_code, "it is a symbolic link, and links are not followed"));
        let unnameable = listing.unnameable.iter().filter(is_data);
        links.chain(unnameable.map(|name| SkippedFile::new(name, Code::Unsupported, "its name is not UTF-8"))).collect()
    }
}

fn not_parquet(entry: &Entry) -> SkippedFile {
    SkippedFile::new(&entry.name, Code::NotParquet, "it is not Parquet")
}

/// Whether a file's name or its first bytes say that it is Parquet.
async fn claims_parquet(folder: &Folder, entry: &Entry) -> bool {
    names::role(&entry.name) == Role::Parquet
        || (entry.size >= 4
            && folder.read(folder.read_of(entry).part(0..4)).await.is_ok_and(|head| head.bytes == MAGIC[..]))
}
