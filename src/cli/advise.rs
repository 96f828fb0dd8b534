//! This module runs `lakepress advise`, and prints its advice.

use clap::Args;
use lakepress_core::error::Error;

use super::console::{Console, Exit};
use super::render::advice::{command, config, render};
use super::table_args::TableArgs;
use crate::commands::advise::advise;
use crate::config::Settings;
use crate::model::advice::Advice;
use crate::options::flags::Options;
use crate::options::layer::{self, Layer};

#[derive(Args)]
pub struct AdviseArgs {
    #[command(flatten)]
    table: TableArgs,
    #[command(flatten)]
    options: Options,
}

pub async fn run(console: &Console, AdviseArgs { table, options }: &AdviseArgs, given: &Layer) -> Exit {
    console.configure(table.output);
    let work = async {
        let settings = Settings { dry_run: true, ..options.settings(Settings::default())? };
        let queries = settings.queries.clone().ok_or_else(|| {
            Error::usage("name the queries with --queries PATH: SQL files, a query history or Spark event logs")
        })?;
        let set = console.open(table.store.addresses(&table.table, None)?, settings).await?;
        let mut advice = advise(&set, &queries).await?;
        let mut layer = given.clone();
        layer.retain(|name, _| !["queries", "table-name", "encoding"].contains(&name.as_str()));
        let advised = advice.layout.iter().flat_map(|layout| layout.options());
        layer.extend(advised.map(|(name, value)| (name.to_owned(), vec![value.unwrap_or_else(|| "true".into())])));
        let url = set.url();
        let layer = layer::of_a_table(&layer);
        advice.compact_args = layer::to_repeat(&layer);
        advice.command = command(&url, &advice.compact_args);
        advice.config = config(&url, &layer);
        Ok(advice)
    };
    let (advice, exit) = match console.within_grace(work).await {
        Ok(advice) => (advice, Exit::Done),
        Err(error) => (Advice { errors: vec![error.message.clone()], ..Advice::new() }, Exit::of_error(&error)),
    };
    if table.output.json {
        console.print_json(&advice);
    } else if exit == Exit::Done {
        console.print_result(&render(&advice));
    }
    console.print_errors(&advice.errors);
    exit
}
