//! This module runs `lakepress vacuum`. On a terminal it asks before each table that has something to delete.

use clap::Args;
use futures::FutureExt;

use super::console::{Console, Exit};
use super::table_args::TableArgs;
use super::{maintenance, render};
use crate::commands::vacuum::{Confirm, Request};
use crate::options::vacuum_flags::VacuumFlags;

#[derive(Args)]
pub struct VacuumArgs {
    #[command(flatten)]
    table: TableArgs,
    #[command(flatten)]
    flags: VacuumFlags,
    /// Also vacuum the Delta tables below a folder
    #[arg(long)]
    all_tables: bool,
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
        let request = Request {
            session: &session,
            settings: &args.flags.settings()?,
            dry_run: args.dry_run,
            confirm: (!args.yes && Console::can_ask()).then_some(ask),
            halt: &session.stop,
        };
        request.run(&addresses, args.all_tables).await
    };
    let report = console.within_grace(vacuum).await;
    maintenance::finish(console, args.table.output, args.dry_run, report, render::vacuum::render)
}
