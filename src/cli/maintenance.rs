//! This module runs `init`, and the commands that look after a plain table's state: `recover`, `history`, `undo` and `clean`.

use lakepress_core::error::Result;
use serde::Serialize;

use super::args::{CleanArgs, InitArgs, RecoverArgs, UndoArgs};
use super::console::{Console, Exit};
use super::finish::finish_report;
use super::render;
use super::table_args::TableArgs;
use crate::commands;
use crate::config::Settings;
use crate::model::maintenance::Report;
use crate::table::open;
use crate::table::plain::folder::NamedFolder;

pub async fn init(console: &Console, args: &InitArgs) -> Result<Exit> {
    let session = console.session();
    let addresses = args.store.addresses(&args.table, None)?;
    let sample = console.until_stopped(commands::init::sample(&session, &addresses)).await?;
    let mut store_options = args.store.given();
    // A path in a config is relative to the config.
    if let Some(state) = &sample.state
        && let Some((_, value)) = store_options.iter_mut().find(|(name, _)| *name == "state")
    {
        *value = state.clone();
    }
    console.print(&render::init::render(&sample, &store_options));
    Ok(Exit::Done)
}

pub async fn recover(console: &Console, args: &RecoverArgs) -> Exit {
    let settings = Settings::without_rewrites(args.dry_run);
    run(console, &args.table, settings, commands::recover::recover, render::maintenance::recovered).await
}

pub async fn history(console: &Console, args: &TableArgs) -> Exit {
    run(console, args, Settings::without_rewrites(false), commands::history::history, render::maintenance::history)
        .await
}

pub async fn undo(console: &Console, args: &UndoArgs) -> Exit {
    let settings = Settings {
        uses_marker: !args.marker.no_marker,
        allows_replicated: args.allow_replicated,
        ..Settings::without_rewrites(args.dry_run)
    };
    let undo = async |folder: &NamedFolder| commands::undo::undo(folder, args.run.clone()).await;
    run(console, &args.table, settings, undo, render::maintenance::undone).await
}

pub async fn clean(console: &Console, args: &CleanArgs) -> Exit {
    let clean = async |folder: &NamedFolder| commands::clean::clean(folder, args.keep).await;
    run(console, &args.table, Settings::without_rewrites(args.dry_run), clean, render::maintenance::cleaned).await
}

/// Opens a plain folder, runs a command on it, and prints its report.
async fn run<T: Serialize>(
    console: &Console,
    args: &TableArgs,
    settings: Settings,
    command: impl AsyncFnOnce(&NamedFolder) -> Result<Report<T>>,
    render: fn(&Report<T>) -> String,
) -> Exit {
    console.configure(args.output);
    let dry_run = settings.dry_run;
    let run = async {
        command(&open::plain_folder(&console.session(), &args.store.addresses(&args.table, None)?, settings).await?)
            .await
    };
    finish_report(console, args.output, dry_run, console.within_grace(run).await, render)
}
