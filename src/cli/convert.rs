//! This module runs `lakepress convert`. Its flags are in `options::convert_flags`.

use clap::Args;

use super::console::{Console, Exit};
use super::finish::finish;
use super::render::conversion;
use super::sinks;
use crate::commands::convert::convert;
use crate::config::Settings;
use crate::model::summary::Summary;
use crate::options::convert_flags::ConvertFlags;
use crate::options::flags::{Output, Sinks};

#[derive(Args)]
pub struct ConvertArgs {
    /// A file or a folder, or its file://, s3://, gs:// or az:// URL; it is only read
    #[arg(value_name = "SRC")]
    source: String,
    /// The new table's folder or URL: empty, or written by an earlier convert
    #[arg(value_name = "DEST")]
    destination: String,
    #[command(flatten)]
    flags: ConvertFlags,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    sinks: Sinks,
}

pub async fn run(console: &Console, args: &ConvertArgs) -> Exit {
    console.configure(args.output);
    let run = async {
        sinks::check(&args.sinks)?;
        let request = args.flags.request(&args.source, &args.destination, Settings::default())?;
        let session = console.session();
        let mut summary = Summary::new(session.actor.run_id.clone(), args.flags.dry_run);
        convert(&session, &request, &mut summary).await?;
        session.complete(&mut summary);
        let text = conversion::render(&summary);
        Ok((summary, text))
    };
    finish(console, args.flags.dry_run, args.output, &args.sinks, console.within_grace(run).await).await
}
