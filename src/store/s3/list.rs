//! Listing. A page must wait for the one before it, so a long folder is cut into ranges of keys that are listed at once.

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
use crate::store::retry::PATIENCE;
use crate::store::{Listing, Store};

/// A range ends in a page that is partly the next one's, so a short folder is not cut.
const PAGES_BEFORE_CUTTING: usize = 6;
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
    let has_lain = |days: i64| Timestamp::now().duration_since(modified).as_hours() >= 24 * days;
    let tier = match object.storage_class() {
        Some(Class::Glacier | Class::DeepArchive) if !is_restored => Tier::Archived,
        // A restored copy is read for no fee, and these are the classes' minimum durations.
        Some(Class::Glacier) if has_lain(90) => Tier::Standard,
        Some(Class::DeepArchive) if has_lain(180) => Tier::Standard,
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

/// The names after one, and up to another.
#[derive(Clone, Default)]
pub(super) struct Cursor {
    after: Option<String>,
    until: Option<String>,
    /// Set for every page but the range's first.
    token: Option<String>,
}

/// Names after `last`, in rising order, that cut what follows into ranges of several pages like the one from `first` to `last`.
/// They are guesses from counting on in its digits. Any names would be right, and bad ones only cost requests.
fn cuts(first: &str, last: &str) -> Vec<String> {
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
            .filter(|cuts| !cuts.is_empty())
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
        let after = cursor.after.as_ref().filter(|_| cursor.token.is_none()).map(|name| format!("{folder}{name}"));
        let request = (self.client.list_objects_v2().bucket(&self.bucket).prefix(folder))
            .encoding_type(EncodingType::Url)
            .optional_object_attributes(OptionalObjectAttributes::RestoreStatus)
            .max_keys(limit.min(1000) as i32)
            .set_delimiter(is_shallow.then(|| "/".into()))
            .set_start_after(after)
            .set_continuation_token(cursor.token.clone());
        self.sender.send(Verb::List, 2 * PATIENCE, || request.clone().send()).await
    }

    pub(super) async fn list_pages(&self, folder: &str, is_shallow: bool, limit: usize) -> Result<Listing> {
        let mut may_cut = is_shallow && limit == usize::MAX;
        loop {
            match self.list_ranges(folder, is_shallow, limit, may_cut).await? {
                Some(listing) => return Ok(listing),
                None => may_cut = false,
            }
        }
    }

    /// None if it was cut into ranges, and the store then turned out not to list in order from where it is told.
    async fn list_ranges(
        &self,
        folder: &str,
        is_shallow: bool,
        limit: usize,
        mut may_cut: bool,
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
            may_cut &= cursor.after.iter().chain(files.iter().map(|entry| &entry.name)).is_sorted_by(|a, b| a < b);
            if ranges > 1 && !may_cut {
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
            let is_cut = may_cut && full_pages >= PAGES_BEFORE_CUTTING && pages.len() < RANGES_AT_ONCE / 2;
            if let Some((first, last)) = ends.as_ref().filter(|_| is_cut && ranges < RANGES_AT_ONCE + full_pages / 4) {
                for cut in cuts(first, last).into_iter().rev() {
                    if cursor.until.as_ref().is_none_or(|until| cut < *until) {
                        pages.push(fetch(Cursor {
                            until: cursor.until.replace(cut.clone()),
                            after: Some(cut),
                            token: None,
                        }));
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
