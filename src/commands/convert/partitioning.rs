//! Refuses a scheme that would make a mass of tiny partitions, and looks for a better one. No I/O.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Schema};
use lakepress_core::error::{Error, Result};
use lakepress_core::text::{self, bytes, counted};
use lakepress_core::units::MIB;
use lakepress_ingest::Names;
use lakepress_ingest::settings::{PartitionKey, Scheme, Unit};

/// Past this many, partitions must be worth their files. A few years of days are not refused, however small.
const MANY: usize = 200;
const MANY_DATES: usize = 2000;
const TINY: u64 = MIB;

/// A folder, with the bytes that it will hold.
pub type Share<'a> = (&'a str, u64);

fn median(sizes: impl Iterator<Item = u64>) -> u64 {
    let mut sizes = Vec::from_iter(sizes);
    sizes.sort_unstable();
    sizes.get(sizes.len() / 2).copied().unwrap_or(0)
}

struct Judge<'a> {
    schema: &'a Schema,
    keys: &'a [PartitionKey],
    shares: &'a [Share<'a>],
    tiny: u64,
}

/// For each key: whether it stays, and as what.
type Choice = Vec<Option<PartitionKey>>;

impl Judge<'_> {
    /// The unit that a key's folders spell, if they are dates.
    fn unit_of(&self, key: &PartitionKey) -> Option<Unit> {
        let kind =
            || Names::of(self.schema.fields()).find(&key.column).map(|index| self.schema.field(index).data_type());
        key.unit.or_else(|| (kind() == Some(&DataType::Date32)).then_some(Unit::Day))
    }

    /// How many partitions there would be, and the bytes of the median one.
    fn outcome(&self, choice: &Choice) -> (usize, u64) {
        let cut = |(old, new): (&PartitionKey, &Option<PartitionKey>)| {
            new.as_ref().map(|new| self.unit_of(old).zip(new.unit).map_or(0, |(old, new)| new.cut() - old.cut()))
        };
        let cuts = Vec::from_iter(self.keys.iter().zip(choice).map(cut));
        let mut merged = BTreeMap::<Vec<&str>, u64>::new();
        for (path, size) in self.shares {
            let folders =
                path.split('/').zip(&cuts).filter_map(|(folder, cut)| folder.get(..folder.len().checked_sub((*cut)?)?));
            *merged.entry(folders.collect()).or_default() += size;
        }
        (merged.len(), median(merged.into_values()))
    }

    fn is_fair(&self, choice: &Choice, (count, median): (usize, u64)) -> bool {
        let is_dated = choice.iter().flatten().any(|key| self.unit_of(key).is_some());
        count <= if is_dated { MANY_DATES } else { MANY } || median >= self.tiny
    }

    /// Each that is one step coarser.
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
        let is_good =
            |choice: &Choice| matches!(self.outcome(choice), (count, median) if count <= MANY || median >= self.tiny);
        while let Some(next) =
            self.coarser(&choice).into_iter().filter(|_| !is_good(&choice)).min_by_key(|next| self.outcome(next).0)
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
        if let Some(time) =
            times.find(|field| words.is_empty() && self.keys.iter().all(|key| key.column != *field.name()))
        {
            let key = PartitionKey { name: "day".into(), column: time.name().clone(), unit: Some(Unit::Day) };
            words = Scheme {
                partition_by: vec![PartitionKey { name: format!("{}_day", time.name()), ..key }],
                bucket_by: None,
            }
            .flags();
        }
        words.extend((!dropped.is_empty()).then(|| ["--sort".to_owned(), dropped.join(",")]).into_iter().flatten());
        format!("{}{outcome}", Vec::from_iter(words.iter().map(|word| text::shell_word(word))).join(" "))
    }
}

/// `shares` has one for each new partition's each bucket.
pub fn check(scheme: &Scheme, schema: &Schema, shares: &[Share<'_>], target_size: u64) -> Result<()> {
    let judge = Judge { schema, keys: &scheme.partition_by, shares, tiny: TINY.min(target_size / 16) };
    let choice = judge.keys.iter().cloned().map(Some).collect();
    let size = median(shares.iter().map(|(_, size)| *size));
    // Buckets are asked for by their number, so they alone are no surprise.
    if judge.keys.is_empty() || judge.is_fair(&choice, (shares.len().min(judge.outcome(&choice).0 * 8), size)) {
        return Ok(());
    }
    let (what, advice) = match judge.outcome(&choice) {
        outcome if judge.is_fair(&choice, outcome) => {
            (counted(shares.len(), "bucket file"), "fewer buckets or partitions".into())
        }
        (count, _) => (counted(count, "partition"), judge.advice()),
    };
    Err(Error::usage(format!(
        "this scheme would make {what}, with files of about {}, and every query would pay for each. Try {advice}; or pass --allow-small-partitions",
        bytes(size)
    )))
}
