//! Refuses a scheme that would make a mass of tiny partitions, and suggests a better one. It does no I/O.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Schema};
use lakepress_core::error::{Error, Result};
use lakepress_core::text::{self, bytes, counted};
use lakepress_core::units::MIB;
use lakepress_ingest::Names;
use lakepress_ingest::settings::{PartitionKey, Scheme, Unit};

/// A scheme with more partitions than this is refused if they are tiny. Dates have a higher limit, so that a few years
/// of days are accepted however small they are.
const MAX_TINY_PARTITIONS: usize = 200;
const MAX_TINY_DATE_PARTITIONS: usize = 2000;
const TINY_BYTES: u64 = MIB;

/// A folder, with the bytes that it will hold.
pub type FolderSize<'a> = (&'a str, u64);

fn median(sizes: impl Iterator<Item = u64>) -> u64 {
    let mut sizes = Vec::from_iter(sizes);
    sizes.sort_unstable();
    sizes.get(sizes.len() / 2).copied().unwrap_or(0)
}

struct SchemeChecker<'a> {
    schema: &'a Schema,
    keys: &'a [PartitionKey],
    sizes: &'a [FolderSize<'a>],
    tiny: u64,
}

/// What each partition key becomes. It is `None` if the key is dropped.
type Choice = Vec<Option<PartitionKey>>;

impl SchemeChecker<'_> {
    /// Returns the time unit of a key's folders, if they are dates.
    fn unit_of(&self, key: &PartitionKey) -> Option<Unit> {
        let kind =
            || Names::of(self.schema.fields()).find(&key.column).map(|index| self.schema.field(index).data_type());
        key.unit.or_else(|| (kind() == Some(&DataType::Date32)).then_some(Unit::Day))
    }

    /// Returns how many partitions there would be, and the size of the median one.
    fn outcome(&self, choice: &Choice) -> (usize, u64) {
        let cut = |(old, new): (&PartitionKey, &Option<PartitionKey>)| {
            new.as_ref().map(|new| self.unit_of(old).zip(new.unit).map_or(0, |(old, new)| new.cut() - old.cut()))
        };
        let cuts = Vec::from_iter(self.keys.iter().zip(choice).map(cut));
        let mut merged = BTreeMap::<Vec<&str>, u64>::new();
        for (path, size) in self.sizes {
            let folders =
                path.split('/').zip(&cuts).filter_map(|(folder, cut)| folder.get(..folder.len().checked_sub((*cut)?)?));
            *merged.entry(folders.collect()).or_default() += size;
        }
        (merged.len(), median(merged.into_values()))
    }

    fn is_acceptable(&self, choice: &Choice, count: usize, median: u64) -> bool {
        let is_dated = choice.iter().flatten().any(|key| self.unit_of(key).is_some());
        count <= if is_dated { MAX_TINY_DATE_PARTITIONS } else { MAX_TINY_PARTITIONS } || median >= self.tiny
    }

    /// Returns every choice that is one step coarser.
    fn coarser(&self, choice: &Choice) -> Vec<Choice> {
        let step = |(index, key): (usize, &Option<PartitionKey>)| {
            let key = key.as_ref()?;
            let mut next = choice.clone();
            let unit = self.unit_of(key).and_then(|unit| Unit::ALL.into_iter().find(|coarser| *coarser > unit));
            next[index] = unit.map(|unit| PartitionKey {
                name: unit.name().into(),
                column: key.column.clone(),
                unit: Some(unit),
            });
            Some(next)
        };
        choice.iter().enumerate().filter_map(step).collect()
    }

    fn advice(&self) -> String {
        let mut choice: Choice = self.keys.iter().cloned().map(Some).collect();
        let is_good = |choice: &Choice| matches!(self.outcome(choice), (count, median) if count <= MAX_TINY_PARTITIONS || median >= self.tiny);
        while !is_good(&choice)
            && let Some(next) = self.coarser(&choice).into_iter().min_by_key(|next| self.outcome(next).0)
        {
            choice = next;
        }
        let (count, median) = self.outcome(&choice);
        let mut words = Scheme { partition_by: choice.iter().flatten().cloned().collect(), bucket_by: None }.flags();
        let outcome = if words.is_empty() {
            String::new()
        } else {
            format!(", which makes {} of about {}", counted(count, "partition"), bytes(median))
        };
        let dropped = Vec::from_iter(
            self.keys.iter().zip(&choice).filter(|(_, new)| new.is_none()).map(|(old, _)| text::column(&old.column)),
        );
        let mut times = self
            .schema
            .fields()
            .iter()
            .filter(|field| matches!(field.data_type(), DataType::Timestamp(..) | DataType::Date32));
        if words.is_empty()
            && let Some(time) = times.find(|field| self.keys.iter().all(|key| key.column != *field.name()))
        {
            let key = PartitionKey { name: "day".into(), column: time.name().clone(), unit: Some(Unit::Day) };
            words = Scheme {
                partition_by: vec![PartitionKey { name: format!("{}_day", time.name()), ..key }],
                bucket_by: None,
            }
            .flags();
        }
        if !dropped.is_empty() {
            words.extend(["--sort".to_owned(), dropped.join(",")]);
        }
        format!("{}{outcome}", Vec::from_iter(words.iter().map(|word| text::shell_word(word))).join(" "))
    }
}

/// Fails if the scheme makes too many tiny partitions. `sizes` has an entry for each bucket of each new partition.
pub fn check(scheme: &Scheme, schema: &Schema, sizes: &[FolderSize<'_>], target_size: u64) -> Result<()> {
    let checker = SchemeChecker { schema, keys: &scheme.partition_by, sizes, tiny: TINY_BYTES.min(target_size / 16) };
    let choice = checker.keys.iter().cloned().map(Some).collect();
    let size = median(sizes.iter().map(|(_, size)| *size));
    // Buckets are asked for by their number, so they alone are no surprise.
    if checker.keys.is_empty() || checker.is_acceptable(&choice, sizes.len().min(checker.outcome(&choice).0 * 8), size)
    {
        return Ok(());
    }
    let (what, advice) = match checker.outcome(&choice) {
        (count, median) if checker.is_acceptable(&choice, count, median) => {
            (counted(sizes.len(), "bucket file"), "fewer buckets or partitions".into())
        }
        (count, _) => (counted(count, "partition"), checker.advice()),
    };
    Err(Error::usage(format!(
        "this scheme would make {what}, with files of about {}, and every query would pay for each. Try {advice}; or pass --allow-small-partitions",
        bytes(size)
    )))
}
