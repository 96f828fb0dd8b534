//! This module defines the plan that users pass to `work` and `commit`. It is a stored format.

use std::time::Duration;

use lakepress_core::column_name::ColumnName;
use lakepress_core::error::{Error, Result};
use lakepress_core::layout::{Layout, Verify};
use lakepress_core::order::SortColumn;
use lakepress_core::text_file;
use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::model::run_id;
use crate::model::summary::TaskSummary;
use crate::table::SnapshotId;
use crate::table::attempts::MAX_GROUPS;
use crate::table::state::record::Versioned;

pub const FORMAT_VERSION: u32 = 2;

/// A plan says what to do, but not how to connect to a store. The names of its files are in the table's state.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub format_version: u32,
    pub run_id: String,
    pub table: String,
    /// This is the state's address, as `--state` would name it.
    pub state: Option<String>,
    /// A table with a log was planned at this snapshot.
    pub snapshot: Option<SnapshotId>,
    pub(super) settings: PlanSettings,
    pub(super) tasks: Vec<Vec<AssignedGroup>>,
}

/// This describes a group in a task's list.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AssignedGroup {
    /// This number is unique in the whole plan.
    pub group: u32,
    /// This is the folder within the table. It is empty, or ends in a slash.
    pub partition: String,
    pub files: u64,
    pub bytes: u64,
}

/// A group's rewrite follows these settings.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PlanSettings {
    sort: Vec<SortColumn>,
    target_size: u64,
    codec: String,
    row_group_rows: Option<u64>,
    row_group_size: Option<u64>,
    page_rows: Option<u64>,
    bloom: Option<Vec<ColumnName>>,
    keeps_bloom: bool,
    bloom_fpp: f64,
    max_deleted: f64,
    min_files: usize,
    max_group_size: u64,
    rewrite_all: bool,
    not_bucketed: bool,
    merge_schema: bool,
    verifies_values: bool,
    keep_seconds: u64,
    /// A task checks again whether a plain partition has been idle for this long.
    idle_seconds: u64,
    /// Version 1 has none of these three. Its groups were made whatever their names.
    #[serde(default = "yes")]
    any_names: bool,
    #[serde(default)]
    not_in_a_table: bool,
    #[serde(default)]
    allows_cold: bool,
    #[serde(default)]
    allows_replicated: bool,
    #[serde(default = "yes")]
    uses_marker: bool,
}

fn yes() -> bool {
    true
}

impl PlanSettings {
    pub fn of(settings: &Settings) -> Self {
        let Layout { target_size, codec, row_group_rows, row_group_size, page_rows, bloom, keeps_bloom, bloom_fpp } =
            settings.layout.clone();
        Self {
            sort: settings.sort.clone(),
            target_size,
            codec: codec.to_string(),
            row_group_rows,
            row_group_size,
            page_rows,
            bloom,
            keeps_bloom,
            bloom_fpp,
            max_deleted: settings.max_deleted,
            min_files: settings.min_files,
            max_group_size: settings.group_limit(),
            rewrite_all: settings.rewrite_all,
            not_bucketed: settings.not_bucketed,
            merge_schema: settings.merge_schema,
            any_names: settings.any_names,
            not_in_a_table: settings.not_in_a_table,
            allows_cold: settings.allows_cold,
            allows_replicated: settings.allows_replicated,
            uses_marker: settings.uses_marker,
            verifies_values: settings.verify == Verify::Full,
            keep_seconds: settings.keep.as_secs_f64().ceil() as u64,
            idle_seconds: settings.idle_for.as_secs_f64().ceil() as u64,
        }
    }
}

fn parse_text(text: &[u8]) -> Result<Plan, String> {
    let no_plan =
        |cause: serde_json::Error| format!("it is no plan ({cause}); name a file that `lakepress plan` wrote");
    if serde_json::from_slice::<Versioned>(text).map_err(no_plan)?.format_version > FORMAT_VERSION {
        return Err("a newer lakepress wrote it; upgrade this one".into());
    }
    let plan: Plan = serde_json::from_slice(text).map_err(no_plan)?;
    let is_sound = |assigned: &AssignedGroup| {
        assigned.group < MAX_GROUPS && (assigned.partition.is_empty() || assigned.partition.ends_with('/'))
    };
    if run_id::time_of(&plan.run_id).is_none() || !plan.groups().all(is_sound) {
        return Err("it has been edited; make a new plan".into());
    }
    Ok(plan)
}

impl Plan {
    /// Parses a plan. The error holds only the reason, since the caller knows the file's name.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        parse_text(text_file::decode(bytes)?.as_bytes())
    }

    pub fn to_json(&self) -> Vec<u8> {
        let mut json = serde_json::to_vec_pretty(self).unwrap_or_default();
        json.push(b'\n');
        json
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = &AssignedGroup> {
        self.tasks.iter().flatten()
    }

    pub(super) fn shares(&self) -> Vec<TaskSummary> {
        let share = |(task, groups): (usize, &Vec<AssignedGroup>)| TaskSummary {
            task,
            groups: groups.len(),
            files_in: groups.iter().map(|group| group.files).sum(),
            bytes_in: groups.iter().map(|group| group.bytes).sum(),
        };
        self.tasks.iter().enumerate().map(share).collect()
    }

    /// Returns the plan's settings, with this machine's resource settings from `local`.
    pub fn settings(&self, local: Settings) -> Result<Settings> {
        let stored = self.settings.clone();
        let codec =
            stored.codec.parse().map_err(|cause| Error::usage(format!("the plan's codec is wrong: {cause}")))?;
        let PlanSettings {
            target_size, row_group_rows, row_group_size, page_rows, bloom, keeps_bloom, bloom_fpp, ..
        } = stored;
        Ok(Settings {
            layout: Layout {
                target_size,
                codec,
                row_group_rows,
                row_group_size,
                page_rows,
                bloom,
                keeps_bloom,
                bloom_fpp,
            },
            sort: stored.sort,
            is_target_size_given: true,
            is_codec_given: true,
            max_deleted: stored.max_deleted,
            min_files: stored.min_files,
            max_group_size: stored.max_group_size,
            rewrite_all: stored.rewrite_all,
            not_bucketed: stored.not_bucketed,
            merge_schema: stored.merge_schema,
            any_names: stored.any_names,
            not_in_a_table: stored.not_in_a_table,
            allows_cold: stored.allows_cold,
            allows_replicated: stored.allows_replicated,
            uses_marker: stored.uses_marker,
            verify: if stored.verifies_values { Verify::Full } else { Verify::Counts },
            keep: Duration::from_secs(stored.keep_seconds),
            idle_for: Duration::from_secs(stored.idle_seconds),
            ..local
        })
    }
}
