//! This module runs `lakepress run`, which converts and compacts the tables of a config.

use lakepress_core::error::Error;

use super::args::RunArgs;
use super::console::{Console, Exit};
use super::finish::finish;
use super::render::summary::{Call, render};
use super::render::{conversion, vacuum};
use super::sinks;
use crate::commands::run;
use crate::config::Settings;
use crate::model::summary::Summary;
use crate::options::config_file::{self, Config};
use crate::options::layer::Layer;

pub async fn run(console: &Console, args: &RunArgs, given: &Layer) -> Exit {
    console.configure(args.flags.output);
    console.name_tables();
    let path = args
        .config
        .as_ref()
        .ok_or_else(|| Error::usage("name the config with --config FILE; `lakepress init TABLE` prints one"));
    let Config { whole, entries, conversions } = match path.and_then(|path| config_file::load(path, given)) {
        Ok(config) => config,
        Err(error) => {
            let salvaged = args.config.as_ref().and_then(|path| config_file::salvage(path, given));
            let flags = salvaged.as_ref().unwrap_or(&args.flags);
            console.configure(flags.output);
            return finish(console, flags.options.dry_run, flags.output, &flags.sinks, Err(error)).await;
        }
    };
    console.configure(whole.output);
    let work = async {
        sinks::check(&whole.sinks)?;
        let settings = whole.options.settings(Settings::scheduled())?;
        let session = console.session();
        let has_tables = !entries.is_empty();
        let destinations = run::destinations(&conversions);
        let converted = run::convert(&session, conversions, &entries, &settings).await?;
        let schedule = run::plan(&session, entries, &destinations, &settings).await?;
        let to_vacuum = run::vacuum::targets(&schedule);
        let mut summary = run::execute(schedule).await;
        run::vacuum::run(&session, to_vacuum, &mut summary).await;
        let text = if has_tables {
            let call = Call { locator: "TABLE".into(), keep: None, has_sort: true };
            conversion::tables(&converted) + &render(&summary, &call) + &vacuum::of_run(&summary)
        } else {
            conversion::render(&Summary { seconds: summary.seconds, ..converted.clone() })
        };
        summary.follow(converted);
        Ok((summary, text))
    };
    finish(console, whole.options.dry_run, whole.output, &whole.sinks, console.within_grace(work).await).await
}
