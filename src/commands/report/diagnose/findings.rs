//! Finds what is wrong with a table. Each finding gives its evidence and, where there is one, the command that fixes
//! it.

use lakepress_core::codec::Codec;
use lakepress_core::text::{self, bytes, count, counted, percent};

use super::sizes::percentiles;
use super::{HotKeys, Partition, ReportOptions, Table, partitioning};
use crate::model::health::{CommandLine, Finding, FindingKind};
use crate::model::maintenance::Action;
use crate::model::summary::{Code, Named};

const HUGE_FILE: u64 = 2_000_000_000;
const SKEW: u64 = 5;
/// Fewer small partitions than this cost next to nothing.
const MANY_PARTITIONS: usize = 8;

enum Fix {
    None,
    Compact(&'static [&'static str]),
    Recover,
    /// The fix is to convert into a sibling folder whose name has this ending, with these flags.
    Convert(&'static str, Vec<String>),
}

type Check = fn(&Table, &ReportOptions<'_>) -> Option<(String, Fix)>;

const CHECKS: [(FindingKind, Check); 13] = [
    (FindingKind::UnsettledRuns, unsettled_runs),
    (FindingKind::UnreadableFiles, unreadable_files),
    (FindingKind::SmallFiles, small_files),
    (FindingKind::DeletedRows, deleted_rows),
    (FindingKind::OversizedFiles, oversized_files),
    (FindingKind::TinyRowGroups, tiny_row_groups),
    (FindingKind::OverPartitioning, over_partitioning),
    (FindingKind::Skew, skew),
    (FindingKind::HotKeys, hot_keys),
    (FindingKind::SchemaDrift, schema_drift),
    (FindingKind::MissingStatistics, missing_statistics),
    (FindingKind::UncompressedFiles, uncompressed_files),
    (FindingKind::TextFiles, text_files),
];

pub fn of(table: &Table, terms: &ReportOptions<'_>) -> Vec<Finding> {
    let command = |name: &str, given: Vec<&str>| {
        let mut words = vec!["lakepress", name];
        // A switch that the fix needs may have been given already.
        for word in given {
            let is_switch = ["--all-tables", "--rewrite-all", "--merge-schema"].contains(&word);
            if !(is_switch && words.contains(&word)) {
                words.push(word);
            }
        }
        Some(CommandLine(words.into_iter().map(str::to_owned).collect()))
    };
    let compact = || table.target.iter().chain(terms.compact_flags).map(String::as_str);
    let find = |(kind, check): (FindingKind, Check)| {
        let (mut message, fix) = check(table, terms)?;
        let command = match fix {
            Fix::None => None,
            Fix::Compact(flags) => {
                let named = table.partitions.iter().find_map(|partition| partition.plan.needs_any_names.as_ref());
                if let Some(Named { reason, .. }) = named {
                    message +=
                        &format!(" Since {reason}, this needs --any-names: give it only if {}.", Named::CONDITION);
                }
                command("compact", compact().chain(flags.iter().copied()).chain(named.map(|_| "--any-names")).collect())
            }
            // The top of a bucket has no sibling.
            Fix::Convert(..)
                if !table.uses_swaps || table.url.rsplit_once('/').is_none_or(|(above, _)| above.ends_with(":/")) =>
            {
                None
            }
            Fix::Convert(ending, flags) => {
                let urls = [table.url.clone(), format!("{}_{ending}", table.url)];
                command("convert", urls.iter().chain(&flags).chain(terms.store_flags).map(String::as_str).collect())
            }
            Fix::Recover => {
                command("recover", [&table.url].into_iter().chain(terms.store_flags).map(String::as_str).collect())
            }
        };
        Some(Finding { kind, table: table.url.clone(), message, command, burden: None })
    };
    CHECKS.into_iter().filter_map(find).collect()
}

/// Lists the first few items, and says how many more there are. Returns `None` if there are no items.
fn some_of(items: impl IntoIterator<Item = String>) -> Option<String> {
    const SHOWN: usize = 5;
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(SHOWN).collect();
    let more = Some(items.count()).filter(|more| *more > 0).map(|more| format!(" and {} more", count(more as u64)));
    (!shown.is_empty()).then(|| shown.join(", ") + &more.unwrap_or_default())
}

fn among(table: &Table) -> String {
    if table.is_sampled {
        format!(" (among the {} read)", counted(table.footers_read, "footer"))
    } else {
        String::new()
    }
}

fn with_data(table: &Table) -> impl Iterator<Item = &Partition> {
    table.partitions.iter().filter(|partition| !partition.facts.sizes.is_empty())
}

fn unsettled_runs(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let open = table.open_swaps.iter().filter(|swap| swap.action != Action::Busy);
    let open = open
        .map(|swap| format!("run {} in {}", swap.run_id, text::partition(swap.path.as_deref().unwrap_or_default())));
    let seen = table.partitions.iter().filter(|partition| partition.plan.verdict.code == Code::UnsettledSwap);
    let locations = some_of(open).or_else(|| some_of(seen.map(|partition| text::partition(&partition.plan.path))))?;
    Some((
        format!("A swap was cut short and is not settled, so queries may fail or count rows twice: {locations}."),
        Fix::Recover,
    ))
}

fn unreadable_files(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let plans = table.partitions.iter().map(|partition| &partition.plan);
    let files = plans
        .flat_map(|plan| plan.skipped_files.iter().filter(|file| file.code.is_failure()).map(move |file| (plan, file)));
    let files: Vec<_> = files
        .map(|(plan, file)| {
            format!("{} ({})", format!("{}/{}", plan.path, file.path).trim_start_matches('/'), file.reason)
        })
        .collect();
    let number = counted(files.len(), "file");
    let more = if table.is_sampled { ", and --exact may find more" } else { "" };
    Some((format!("{number} cannot be read{more}: {}. Repair, remove or --exclude them.", some_of(files)?), Fix::None))
}

/// Reports the small files that would merge. One small file in a partition is no fault, since it has nothing to merge
/// with.
fn small_files(table: &Table, terms: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let small_size = terms.settings.small_size();
    let is_merged = |partition: &&Partition| partition.plan.verdict.code == Code::SmallFiles;
    let worst = table.partitions.iter().filter(is_merged).max_by_key(|partition| partition.plan.counts.files_in)?;
    let small = table.sizes().filter(|size| terms.settings.is_small(*size)).count() as u64;
    let all = table.sizes().count();
    let message = format!(
        "{} of {} are under {}, and the median is {}. A scan pays for each with requests and a footer. The worst partition, {}, has {}.",
        count(small),
        counted(all, "file"),
        bytes(small_size),
        bytes(percentiles(table.sizes()).p50),
        text::partition(&worst.plan.path),
        counted(worst.facts.sizes.len(), "file"),
    );
    Some((message, Fix::Compact(&[])))
}

fn deleted_rows(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let plans = || table.partitions.iter().map(|partition| &partition.plan).filter(|plan| plan.rows_deleted > 0);
    let locations = some_of(plans().map(|plan| text::partition(&plan.path)))?;
    let rows = counted(plans().map(|plan| plan.rows_deleted).sum::<u64>(), "deleted row");
    Some((
        format!("Every scan reads and drops {rows} that a rewrite would take out, in {locations}."),
        Fix::Compact(&[]),
    ))
}

fn oversized_files(table: &Table, terms: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let limit = (2 * terms.settings.layout.target_size).min(HUGE_FILE);
    let sizes: Vec<_> = table.sizes().filter(|size| *size > limit).collect();
    let huge =
        Some(sizes.iter().filter(|size| **size > HUGE_FILE).count()).filter(|huge| *huge > 0 && limit < HUGE_FILE);
    let message = format!(
        "{} over {}{}; the largest has {}. Engines that give a file to one worker wait for them.",
        counted(sizes.len(), "file"),
        bytes(limit),
        huge.map(|huge| format!(", {} of them over 2 GB", count(huge as u64))).unwrap_or_default(),
        bytes(*sizes.iter().max()?),
    );
    Some((message, if limit < HUGE_FILE { Fix::Compact(&[]) } else { Fix::None }))
}

fn tiny_row_groups(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let found = table.partitions.iter().filter(|partition| partition.plan.verdict.code == Code::TinyRowGroups);
    let found = found.map(|partition| {
        format!(
            "{} has {}",
            text::partition(&partition.plan.path),
            counted(partition.facts.input_row_groups, "row group")
        )
    });
    Some((
        format!("Files are made of tiny row groups, which read as slowly as small files: {}.", some_of(found)?),
        Fix::Compact(&[]),
    ))
}

fn over_partitioning(table: &Table, terms: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let small_size = terms.settings.small_size();
    let sizes: Vec<_> =
        with_data(table).map(|partition| (partition.plan.path.as_str(), partition.bytes_after())).collect();
    let small = sizes.iter().filter(|(_, size)| terms.settings.is_small(*size)).count();
    let median = percentiles(sizes.iter().map(|(_, size)| *size)).p50;
    (small >= MANY_PARTITIONS && terms.settings.is_small(median)).then(|| {
        let small = count(small as u64);
        let all = counted(sizes.len(), "partition");
        let (advice, flags) = partitioning::advice(&sizes, small_size);
        let message = format!(
            "{small} of {all} can never fill a file of {}: the median holds {} once compacted. {advice}.",
            bytes(small_size),
            bytes(median)
        );
        (message, flags.map_or(Fix::None, |flags| Fix::Convert("repartitioned", flags)))
    })
}

fn skew(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    if with_data(table).count() <= 2 {
        return None;
    }
    let median = percentiles(with_data(table).map(Partition::bytes)).p50.max(1);
    let mut large: Vec<_> = with_data(table).filter(|partition| partition.bytes() > SKEW * median).collect();
    large.sort_by_key(|partition| std::cmp::Reverse(partition.bytes()));
    let describe = |partition: &&Partition| {
        format!(
            "{} ({}, {} times)",
            text::partition(&partition.plan.path),
            bytes(partition.bytes()),
            partition.bytes() / median
        )
    };
    let large = some_of(large.iter().map(describe))?;
    Some((
        format!(
            "Some partitions are over {SKEW} times the median of {}: {large}. Jobs that work by partition wait for them.",
            bytes(median)
        ),
        Fix::None,
    ))
}

fn hot_keys(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let describe = |HotKeys { column, keys }: &HotKeys| {
        let listed =
            some_of(keys.iter().map(|(key, share)| format!("{key} ({})", percent(*share)))).unwrap_or_default();
        format!(
            "In \"{column}\", about {} of the rows belong to {}: {listed}.",
            percent(keys.iter().map(|(_, share)| share).sum()),
            counted(keys.len(), "value")
        )
    };
    let found: Vec<_> = table.sampled.hot_keys.iter().map(describe).collect();
    let advice = "Sorting gathers them, so other lookups skip them; a lookup of one of them still reads all its rows.";
    (!found.is_empty()).then(|| (format!("{} {advice}", found.join(" ")), Fix::None))
}

fn schema_drift(table: &Table, terms: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let is_within = table.partitions.iter().any(|partition| partition.facts.has_drift);
    let (rest, fix) = if is_within && terms.settings.merge_schema {
        ("Those that do not conflict are merged", Fix::Compact(&[]))
    } else if is_within {
        ("Such files merge only with --merge-schema", Fix::Compact(&["--merge-schema"]))
    } else {
        ("Each partition has just one", Fix::None)
    };
    (table.schema_count > 1).then(|| {
        (
            format!(
                "The files have {} schemas{}: {}. {rest}.",
                table.schema_count,
                among(table),
                table.drift.join("; ")
            ),
            fix,
        )
    })
}

fn missing_statistics(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let lacking = table.columns.iter().filter(|(_, tally, _)| tally.unbounded > 0);
    let lacking =
        some_of(lacking.map(|(name, tally, _)| {
            format!("\"{name}\" ({})", percent(tally.unbounded as f64 / tally.chunks as f64))
        }))?;
    Some((
        format!("Row groups with no least and greatest value cannot be skipped. Some have none for {lacking}."),
        Fix::Compact(&["--rewrite-all"]),
    ))
}

fn uncompressed_files(table: &Table, terms: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let files: u64 = table.partitions.iter().map(|partition| partition.facts.uncompressed_files).sum();
    let zstd = table.sampled.codecs.iter().find(|trial| trial.codec == "zstd:3");
    let gain = zstd
        .map(|trial| format!(" With zstd, a sample takes {} of the bytes.", percent(trial.size_share)))
        .unwrap_or_default();
    let about = if table.is_sampled { "about " } else { "" };
    let is_wanted = terms.settings.layout.codec == Codec::None;
    (files > 0 && !is_wanted).then(|| {
        (format!("No codec was used for {about}{}.{gain}", counted(files, "file")), Fix::Compact(&["--rewrite-all"]))
    })
}

fn text_files(table: &Table, _: &ReportOptions<'_>) -> Option<(String, Fix)> {
    let holders = || table.partitions.iter().filter(|partition| !partition.facts.text_sizes.is_empty());
    let sizes: Vec<_> = holders().flat_map(|partition| &partition.facts.text_sizes).collect();
    let locations = some_of(holders().map(|partition| text::partition(&partition.plan.path)))?;
    let number = counted(sizes.len(), "CSV or JSON file");
    let size = bytes(sizes.into_iter().sum());
    Some((
        format!("{number} ({size}), in {locations}, must be read whole by every query, and should be Parquet."),
        Fix::Convert("parquet", partitioning::as_it_is(&holders().next()?.plan.path)),
    ))
}
