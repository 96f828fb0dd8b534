//! Renders what `plan` and `work` print besides the usual summary.

use lakepress_core::text::{bytes, counted};

use super::printable;
use super::summary::change;
use crate::model::summary::{Code, Summary};

/// Says how the groups were assigned to tasks, and what to run next. `locator` is the plan and the flags that lead to
/// it, ready to be pasted. A dry run has none.
pub fn shares(summary: &Summary, locator: Option<&str>) -> String {
    let tasks = summary.tasks.as_deref().unwrap_or_default();
    let sizes = Vec::from_iter(tasks.iter().filter(|task| task.groups > 0).map(|task| task.bytes_in));
    let Some((least, most)) = sizes.iter().min().zip(sizes.iter().max()) else { return String::new() };
    let groups = counted(tasks.iter().map(|task| task.groups).sum::<usize>(), "group");
    let range = if least == most { bytes(*most) } else { format!("{} to {}", bytes(*least), bytes(*most)) };
    let mut lines = vec![format!("{groups} in {}, of {range}.", counted(sizes.len(), "task"))];
    if sizes.len() < tasks.len() {
        lines.push(format!("Tasks from number {} on have nothing to do.", sizes.len()));
    }
    if let Some(locator) = locator {
        let (which, task) = match sizes.len() - 1 {
            0 => (String::new(), "0"),
            last => (format!(" for each I from 0 to {last}"), "I"),
        };
        lines.push(format!("Nothing is rewritten yet. Run this{which}, on any machine:"));
        lines.push(format!("  lakepress work {locator} --task {task}"));
        lines.push("And then:".into());
        lines.push(format!("  lakepress commit {locator}"));
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}

pub fn task(summary: &Summary, task: usize) -> String {
    let [files, size] = change(&summary.totals);
    let mut text = match files.is_empty() {
        true => format!("Task {task} has rewritten nothing."),
        false => format!("Task {task}: {files} files, {size}."),
    };
    if summary.partitions().any(|partition| partition.verdict.code == Code::AwaitsCommit) {
        text += " Readers see them after `lakepress commit`.";
    }
    if let backlog @ 1.. = summary.partitions().map(|partition| partition.backlog_files).sum::<u64>() {
        text += &format!(" Not done: {}.", counted(backlog, "file"));
    }
    text + "\n"
}
