//! Ends a command: prints its summary or its report, and picks the exit code. A summary also goes to the sinks.

use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use serde::Serialize;

use super::console::{Console, Exit};
use super::sinks;
use crate::model::maintenance::Report;
use crate::model::run_id;
use crate::model::summary::{Status, Summary};
use crate::options::flags::{Output, Sinks};

pub fn failed_summary(dry_run: bool, error: &Error) -> Summary {
    Summary {
        errors: vec![error.message.clone()],
        ..Summary::new(run_id::new(Timestamp::now(), fastrand::u16(..)), dry_run)
    }
}

pub async fn finish(
    console: &Console,
    dry_run: bool,
    output: Output,
    sinks: &Sinks,
    result: Result<(Summary, String)>,
) -> Exit {
    let refusal = result.as_ref().err().map(Exit::of_error);
    let (mut summary, text) = result.unwrap_or_else(|error| (failed_summary(dry_run, &error), String::new()));
    let exit_of =
        |summary: &Summary| refusal.unwrap_or_else(|| Exit::of(&summary.errors, summary.has(Status::Unsettled)));
    if !summary.dry_run {
        sinks::send(sinks, &mut summary, |summary| console.code(exit_of(summary))).await;
    }
    let exit = exit_of(&summary);
    if output.json {
        console.print_json(&summary);
    } else {
        console.print_result(&text);
    }
    console.print_errors(&summary.errors);
    console.log_end(&summary, console.code(exit));
    exit
}

/// Prints a command's report, and picks the exit code.
pub fn finish_report<T: Serialize>(
    console: &Console,
    output: Output,
    dry_run: bool,
    report: Result<Report<T>>,
    render: fn(&Report<T>) -> String,
) -> Exit {
    let exit = report.as_ref().map_or_else(Exit::of_error, |report| Exit::of(&report.errors, report.is_unsettled));
    let report = report.unwrap_or_else(|error| Report { errors: vec![error.message], ..Report::new(dry_run) });
    if output.json {
        console.print_json(&report);
    } else if !report.tables.is_empty() {
        console.print_result(&render(&report));
    }
    console.print_errors(&report.errors);
    exit
}
