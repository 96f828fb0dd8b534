//! Reports on a table, and compacts it if that gains anything: `cargo run --example compact -- TABLE [SORT]`.

use std::error::Error;

use lakepress::{Job, Progress};

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let mut job = Job::new(arguments.next().ok_or("name a table")?).set("target-size", "128MiB")?;
    if let Some(columns) = arguments.next() {
        job = job.set("sort", columns)?;
    }
    let job = job.on_progress(|progress| {
        if let Progress::Finished { path, status, .. } = progress {
            println!("{status} {path}");
        }
    });

    for finding in job.report()?.findings {
        println!("{}: {}", finding.kind, finding.message);
    }
    let plan = job.plan()?;
    println!("planned: {} files into {}", plan.files_in, plan.files_out);
    let summary = job.compact()?;
    println!("done: {} files into {}, {} rows", summary.files_in, summary.files_out, summary.rows);
    summary.errors.first().map_or(Ok(()), |error| Err(error.as_str().into()))
}
