//! Renders the commented config that `init` prints.

use lakepress_core::text::{bytes, counted};
use lakepress_core::text_file::composed;

use super::printable;
use crate::model::init::TableSample;
use crate::model::summary::Named;

const COLUMNS_SHOWN: usize = 12;

const DEFAULTS: &str = r#"# Try it with `lakepress run --config FILE --dry-run`. Any flag of `compact` can stand under
# [defaults] or a [[table]]. Flags beat variables such as LAKEPRESS_MEMORY, which beat this file.
format-version = 1

[defaults]
target-size = "256MiB"
min-age = "15m"          # leave younger files alone
min-files = 5            # fewer small files are not worth a merge
keep = "3d"              # originals stay for `lakepress undo`, until the first run after this long
# memory = "2GiB"
# max-duration = "45m"   # stop cleanly; the next run goes on
# metrics-file = "lakepress.prom"
"#;

/// Quotes text as a TOML string.
pub fn quoted(text: &str) -> String {
    // A config's accents are composed when it is read, unless they are escaped.
    let is_decomposed = composed(text) != text;
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() || (is_decomposed && !c.is_ascii()) => format!("\\U{:08x}", c as u32),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// Renders the config for one table. `store` holds the store options that were used to reach it.
pub fn render(sketch: &TableSample, store: &[(&str, String)]) -> String {
    let (found, url) = match sketch.matches {
        Some(tables) => (format!("# The wildcard matches {} now.", counted(tables, "table")), sketch.url.clone()),
        None => {
            let files = counted(sketch.files, "file");
            let partitions = counted(sketch.partitions, "partition");
            (format!("# {files} ({}) in {partitions}.", bytes(sketch.bytes)), globset::escape(&sketch.url))
        }
    };
    let mut lines = vec![found, "[[table]]".into(), format!("url = {}", quoted(&url))];
    for same in store.chunk_by(|a, b| a.0 == b.0) {
        let values = Vec::from_iter(same.iter().map(|(_, value)| quoted(value))).join(", ");
        lines.push(if same.len() == 1 {
            format!("{} = {values}", same[0].0)
        } else {
            format!("{} = [{values}]", same[0].0)
        });
    }
    if sketch.has_many_tables {
        lines.push("# Several tables lie under this prefix. Give each its own [[table]], or take them all:".into());
        lines.push("# all-tables = true".into());
    }
    if let Some(first) = sketch.columns.first() {
        let more = if sketch.columns.len() > COLUMNS_SHOWN { ", …" } else { "" };
        let shown = printable(&sketch.columns[..sketch.columns.len().min(COLUMNS_SHOWN)].join(", "));
        lines.push(format!("# Sort on the columns that your queries filter by. It has {shown}{more}."));
        let order: Vec<_> = sketch.order.iter().map(|column| quoted(column)).collect();
        lines.push(if order.is_empty() {
            format!("# sort = [{}]", quoted(first))
        } else {
            format!(
                "# {} = [{}]   # the order that its files record, which new files get in any case",
                if sketch.is_clustered { "cluster" } else { "sort" },
                order.join(", ")
            )
        });
    }
    if !sketch.has_log {
        lines
            .push(format!("# any-names = true       # merge files whatever their names: only if {}", Named::CONDITION));
    }
    if sketch.is_dated {
        lines.push(r#"idle-for = "1h"          # leave a partition alone while it is written to"#.into());
        lines.push(r#"# since = "7d"           # do not even list older partitions"#.into());
    }
    let defaults = DEFAULTS.replace("\ntarget-size", if sketch.has_log { "\n# target-size" } else { "\ntarget-size" });
    format!("{defaults}\n{}\n", lines.join("\n"))
}
