//! Lists folders in S3. A page must wait for the one before it, so a long folder is split into ranges of keys that are
//! listed concurrently.

use aws_sdk_s3::operation::list_objects_v2::ListObjectsV2Output;
use aws_sdk_s3::types::{EncodingType, Object, ObjectStorageClass as Class, OptionalObjectAttributes};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{Entry, Tier};

use super::S3Store;
use crate::store::fault::Fault;
use crate::store::request_counter::Verb;
use crate::store::retry::{Operation, TIMEOUT};
use crate::store::{Listing, Store};

/// A folder with fewer pages is not split, because the last page of each range overlaps the next range.
const PAGES_BEFORE_SPLITTING: usize = 6;
const RANGES_AT_ONCE: usize = 16;

/// Undoes `encoding-type=url`, without which XML cannot carry every key.
pub fn decode_key(key: &str, encoding: Option<&EncodingType>) -> String {
    match encoding {
        Some(_) => percent_encoding::percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
        None => key.to_owned(),
    }
}

fn entry(name: String, object: &Object) -> Entry {
    let is_restored = object.restore_status().is_some_and(|status| status.is_restore_in_progress() == Some(false));
    let modified = object.last_modified().and_then(|time| Timestamp::new(time.secs(), time.subsec_nanos() as i32).ok());
    let modified = modified.unwrap_or(Timestamp::UNIX_EPOCH);
    let is_older_than = |days: i64| Timestamp::now().duration_since(modified).as_hours() >= 24 * days;
    let tier = match object.storage_class() {
        Some(Class::Glacier | Class::DeepArchive) if !is_restored => Tier::Archived,
        // A restored copy is read for no fee, and these are the classes' minimum durations.
        Some(Class::Glacier) if is_older_than(90) => Tier::Standard,
        Some(Class::DeepArchive) if is_older_than(180) => Tier::Standard,
        Some(Class::Glacier | Class::DeepArchive | Class::GlacierIr | Class::StandardIa | Class::OnezoneIa) => {
            Tier::Cold
        }
        Some(Class::IntelligentTiering) => Tier::Automatic,
        _ => Tier::Standard,
    };
    Entry {
        name,
        size: object.size().unwrap_or(0) as u64,
        modified,
        identity: object.e_tag().unwrap_or_default().to_owned(),
        tier,
    }
}

/// A position in a range of names. The range starts after `after`, and ends with `until`.
#[derive(Clone, Default)]
pub(super) struct Cursor {
    after: Option<String>,
    until: Option<String>,
    /// The continuation token, which every page but the range's first has.
    token: Option<String>,
}

impl Cursor {
    /// Ends this range at `name`, and returns the range of the names after it.
    fn split_off(&mut self, name: String) -> Self {
        let until = self.until.replace(name.clone());
        Self { after: Some(name), until, token: None }
    }
}

/// Returns names after `last`, in rising order, that split the rest of a folder into ranges. Each range should have
/// several pages like the one from `first` to `last`. The names are guessed by counting up a digit of `last`. Any names
/// give a correct listing, and bad ones only cost requests.
fn split_points(first: &str, last: &str) -> Vec<String> {
    let shared = first.bytes().zip(last.bytes()).take_while(|(a, b)| a == b).count();
    let is_hex = last
        .bytes()
        .skip(shared)
        .take(4)
        .chain(first.bytes().skip(shared).take(4))
        .any(|byte| matches!(byte, b'a'..=b'f'));
    let digits = &"0123456789abcdef"[..if is_hex { 16 } else { 10 }];
    let successors = |at: usize| {
        let later = &digits[digits.find(char::from(*last.as_bytes().get(at)?))? + 1..];
        Some(later.chars().map(|digit| format!("{}{digit}", &last[..at])).collect::<Vec<_>>())
            .filter(|split_points| !split_points.is_empty())
    };
    (0..=shared.saturating_sub(2)).rev().chain([shared]).find_map(successors).unwrap_or_default()
}

impl S3Store {
    pub(super) async fn list_page(
        &self,
        folder: &str,
        is_shallow: bool,
        limit: usize,
        cursor: &Cursor,
    ) -> Result<ListObjectsV2Output, Fault> {
        let after = match cursor.token {
            Some(_) => None,
            None => cursor.after.as_ref().map(|name| format!("{folder}{name}")),
        };
        let request = (self.client.list_objects_v2().bucket(&self.bucket).prefix(folder))
            .encoding_type(EncodingType::Url)
            .optional_object_attributes(OptionalObjectAttributes::RestoreStatus)
            .max_keys(limit.min(1000) as i32)
            .set_delimiter(is_shallow.then(|| "/".into()))
            .set_start_after(after)
            .set_continuation_token(cursor.token.clone());
        let operation = Operation::new(Verb::List, "list", folder).with_timeout(2 * TIMEOUT);
        self.sender.send(operation, || request.clone().send()).await
    }

    pub(super) async fn list_pages(&self, folder: &str, is_shallow: bool, limit: usize) -> Result<Listing> {
        let mut may_split = is_shallow && limit == usize::MAX;
        loop {
            match self.list_ranges(folder, is_shallow, limit, may_split).await? {
                Some(listing) => return Ok(listing),
                None => may_split = false,
            }
        }
    }

    /// Lists a folder, in several ranges if `may_split` is set. Returns `None` if it was split, and the store then
    /// turned out not to list in order from where it is told.
    async fn list_ranges(
        &self,
        folder: &str,
        is_shallow: bool,
        limit: usize,
        mut may_split: bool,
    ) -> Result<Option<Listing>> {
        let fetch = async |cursor: Cursor| (self.list_page(folder, is_shallow, limit, &cursor).await, cursor);
        let mut pages = FuturesUnordered::from_iter([fetch(Cursor::default())]);
        let mut listing = Listing::default();
        let mut full_pages = 0;
        let mut ranges = 1;
        while let Some((page, mut cursor)) = pages.next().await {
            let page = match page {
                Err(fault) if ranges > 1 && fault.is_rejection() => return Ok(None),
                page => page.map_err(self.cannot("list", folder))?,
            };
            let name_of =
                |key: Option<&str>| decode_key(key?, page.encoding_type()).strip_prefix(folder).map(str::to_owned);
            let files: Vec<_> =
                page.contents().iter().filter_map(|object| Some(entry(name_of(object.key())?, object))).collect();
            may_split &= cursor.after.iter().chain(files.iter().map(|entry| &entry.name)).is_sorted_by(|a, b| a < b);
            if ranges > 1 && !may_split {
                return Ok(None);
            }
            let ends = files.first().zip(files.last()).map(|(first, last)| (first.name.clone(), last.name.clone()));
            let is_within = |name: &String| cursor.until.as_ref().is_none_or(|until| name <= until);
            let goes_on = page.is_truncated() == Some(true) && ends.as_ref().is_none_or(|(_, last)| is_within(last));
            // A key that ends in a slash only marks a folder.
            let is_file =
                |entry: &Entry| !entry.name.is_empty() && !entry.name.ends_with('/') && is_within(&entry.name);
            listing.files.extend(files.into_iter().filter(is_file).map(Into::into));
            let folders = page.common_prefixes().iter().filter_map(|prefix| name_of(prefix.prefix()));
            let folders: Vec<_> = folders.filter_map(|name| name.strip_suffix('/').map(str::to_owned)).collect();
            let goes_on = goes_on && folders.iter().all(is_within);
            listing.folders.extend(folders);
            if !goes_on || listing.files.len() >= limit {
                continue;
            }
            full_pages += 1;
            let should_split = may_split
                && full_pages >= PAGES_BEFORE_SPLITTING
                && pages.len() < RANGES_AT_ONCE / 2
                && ranges < RANGES_AT_ONCE + full_pages / 4;
            if should_split && let Some((first, last)) = &ends {
                for point in split_points(first, last).into_iter().rev() {
                    if cursor.until.as_ref().is_none_or(|until| point < *until) {
                        pages.push(fetch(cursor.split_off(point)));
                        ranges += 1;
                    }
                }
            }
            let broke_off = || Error::failed(format!("the listing of {} broke off", self.url(folder)));
            let token = Some(page.next_continuation_token.ok_or_else(broke_off)?);
            pages.push(fetch(Cursor { after: ends.map(|(_, last)| last).or(cursor.after), token, ..cursor }));
        }
        listing.files.truncate(limit);
        Ok(Some(listing))
    }
}
