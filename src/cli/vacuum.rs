//! This module runs `lakepress vacuum`. On a terminal it asks before each table that has something to delete.

use clap::Args;
use futures::FutureExt;
use globset::GlobMatcher;

use super::console::{Console, Exit};
use super::finish::finish_report;
use super::render;
use super::table_args::{TableArgs, tables_help};
use crate::commands::vacuum::{Confirm, Request};
use crate::config::Settings;
use crate::config::filter::{self, Filter};
use crate::options::vacuum_flags::VacuumFlags;

#[derive(Args)]
#[command(mut_arg("table", |table| table.help(tables_help())))]
pub struct VacuumArgs {
    #[command(flatten)]
    table: TableArgs,
    #[command(flatten)]
    flags: VacuumFlags,
    /// Also vacuum the Delta tables below a folder
    #[arg(long)]
    all_tables: bool,
    /// Tables, folders or files to leave alone; may be repeated
    #[arg(long, value_name = "GLOB", value_parser = filter::glob)]
    exclude: Vec<GlobMatcher>,
    /// Say what would be deleted, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

pub async fn run(console: &Console, args: &VacuumArgs) -> Exit {
    console.configure(args.table.output);
    let vacuum = async {
        let session = console.session();
        let addresses = args.table.store.addresses(&args.table.table, None)?;
        let ask: Confirm<'_> = &|planned| {
            let question = render::vacuum::question(&planned);
            async move { console.confirm(&question).await }.boxed_local()
        };
        let filter = Filter { exclude: args.exclude.clone(), ..Filter::default() };
        let request = Request {
            filter: &filter,
            session: &session,
            settings: &args.flags.settings()?,
            dry_run: args.dry_run,
            confirm: (!args.yes && Console::can_ask()).then_some(ask),
            halt: &session.stop,
        };
        let selection = Settings {
            all_tables: args.all_tables,
            filter: filter.clone(),
            ..Settings::without_rewrites(args.dry_run)
        };
        request.run(&addresses, selection).await
    };
    let report = console.within_grace(vacuum).await;
    finish_report(console, args.table.output, args.dry_run, report, render::vacuum::render)
}
