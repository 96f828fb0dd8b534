//! `compact` and `run`, which end in the same summary.

use lakepress_core::error::Error;
use lakepress_core::text;

use super::args::{CompactArgs, RunArgs};
use super::console::{Console, Exit};
use super::finish::finish;
use super::render::conversion;
use super::render::summary::{Call, names_question, render};
use super::sinks;
use crate::commands::{compact, run};
use crate::config::Settings;
use crate::model::summary::{Status, Summary};
use crate::options::config_file::{self, Config};
use crate::options::layer::Layer;

fn with_text(summary: Summary, call: &Call) -> (Summary, String) {
    let text = render(&summary, call);
    (summary, text)
}

pub async fn one(console: &Console, CompactArgs { table, flags }: &CompactArgs) -> Exit {
    console.configure(flags.output);
    let run = async {
        let settings = flags.options.settings(Settings::default())?;
        sinks::check(&flags.sinks)?;
        let locator: Vec<_> =
            [table].into_iter().chain(&flags.store.flags()).map(|word| text::shell_word(word)).collect();
        let addresses = flags.store.addresses(table, flags.options.to.as_deref())?;
        let set = compact::open(&console.session(), &addresses, settings).await?;
        let call = Call {
            locator: locator.join(" "),
            keep: Some(set.settings.keep),
            has_sort: !set.settings.order().is_empty(),
        };
        let mut schedule = compact::plan(set.clone()).await?;
        let mut plan = schedule.summary();
        if plan.dry_run {
            return Ok(with_text(plan, &call));
        }
        let may_ask = !flags.options.yes && Console::can_ask();
        if may_ask && let Some((place, named)) = &plan.named {
            if console.confirm(&names_question(place, named)).await {
                drop(schedule);
                let with_any_names = set.with_settings(|settings| settings.any_names = true);
                drop(set);
                schedule = compact::plan(with_any_names).await?;
            } else {
                schedule.decline_any_names();
            }
            plan = schedule.summary();
        }
        if plan.has(Status::Planned)
            && may_ask
            && !console.confirm(&format!("{}\nGo ahead?", render(&plan, &call))).await
        {
            let text = if plan.has_replays() { "Nothing was rewritten.\n" } else { "Nothing was changed.\n" };
            return Ok((Summary { dry_run: true, ..plan }, text.to_owned()));
        }
        Ok(with_text(compact::execute(schedule).await?, &call))
    };
    finish(console, flags.options.dry_run, flags.output, &flags.sinks, console.within_grace(run).await).await
}

pub async fn many(console: &Console, args: &RunArgs, given: &Layer) -> Exit {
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
    let run = async {
        sinks::check(&whole.sinks)?;
        let settings = whole.options.settings(Settings::scheduled())?;
        let session = console.session();
        let has_tables = !entries.is_empty();
        let destinations = run::destinations(&conversions);
        let converted = run::convert(&session, conversions, &entries, &settings).await?;
        let schedule = run::plan(&session, entries, &destinations, &settings).await?;
        let mut summary = run::execute(schedule).await;
        let text = match has_tables {
            true => {
                conversion::tables(&converted)
                    + &render(&summary, &Call { locator: "TABLE".into(), keep: None, has_sort: true })
            }
            false => conversion::render(&Summary { seconds: summary.seconds, ..converted.clone() }),
        };
        summary.follow(converted);
        Ok((summary, text))
    };
    finish(console, whole.options.dry_run, whole.output, &whole.sinks, console.within_grace(run).await).await
}
