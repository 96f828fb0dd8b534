//! This module runs `lakepress compact`: it plans, asks the user on a terminal, and executes the plan.

use lakepress_core::text;

use super::args::CompactArgs;
use super::console::{Console, Exit};
use super::finish::finish;
use super::render::summary::{Call, names_question, render};
use super::sinks;
use crate::commands::compact;
use crate::config::Settings;
use crate::model::summary::{Status, Summary};

fn with_text(summary: Summary, call: &Call) -> (Summary, String) {
    let text = render(&summary, call);
    (summary, text)
}

pub async fn run(console: &Console, CompactArgs { table, flags }: &CompactArgs) -> Exit {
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
        if may_ask && let Some((folder, named)) = &plan.named {
            if console.confirm(&names_question(folder, named)).await {
                drop(schedule);
                let with_any_names = set.with_settings(|settings| settings.any_names = true);
                drop(set);
                schedule = compact::plan(with_any_names).await?;
            } else {
                schedule.decline_any_names();
            }
            plan = schedule.summary();
        }
        if (plan.has(Status::Planned) || plan.has_upkeep())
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
