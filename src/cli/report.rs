//! This module runs `lakepress report`, and writes the result as text, JSON or HTML.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Args;
use lakepress_core::error::{Error, Result};

use super::console::{Console, Exit};
use super::render::{health, html};
use super::table_args::{TableArgs, tables_help};
use crate::commands::report::{Request, report};
use crate::config::Settings;
use crate::model::health::{Health, PRICES, Prices};
use crate::options::flags::Options;
use crate::options::layer::{self, Layer};

#[derive(Args)]
#[command(mut_arg("table", |table| table.help(tables_help())))]
pub struct ReportArgs {
    /// Also write the report as one page that works offline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Read every footer, and so plan just as `compact --dry-run` does
    #[arg(long)]
    exact: bool,
    /// For a GiB kept for a month
    #[arg(long, value_name = "PRICE", default_value_t = PRICES.storage_per_gib_month, value_parser = amount, help_heading = "Prices")]
    price_storage: f64,
    /// For 1,000 reads
    #[arg(long, value_name = "PRICE", default_value_t = PRICES.per_1000_gets, value_parser = amount, help_heading = "Prices")]
    price_get: f64,
    /// For 1,000 writes or listings
    #[arg(long, value_name = "PRICE", default_value_t = PRICES.per_1000_puts, value_parser = amount, help_heading = "Prices")]
    price_put: f64,
    /// How often the whole table is read
    #[arg(long, value_name = "N", default_value_t = PRICES.scans_per_day, value_parser = amount, help_heading = "Prices")]
    scans_per_day: f64,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    table: TableArgs,
}

fn amount(given: &str) -> Result<f64, &'static str> {
    given
        .trim()
        .parse()
        .ok()
        .filter(|amount| (0.0..1e9).contains(amount))
        .ok_or("give a number from 0 up, such as 0.023")
}

pub async fn run(console: &Console, args: &ReportArgs, given: &Layer) -> Exit {
    let table = &args.table;
    let is_json = args.table.output.json;
    console.configure(table.output);
    let prices = Prices {
        storage_per_gib_month: args.price_storage,
        per_1000_gets: args.price_get,
        per_1000_puts: args.price_put,
        scans_per_day: args.scans_per_day,
    };
    let assess = async {
        if let Some(path) = args.html.as_ref().filter(|path| path.is_dir() || !path.with_file_name(".").is_dir()) {
            return Err(Error::usage(format!(
                "cannot write --html to {}; name a file in a folder that exists",
                path.display()
            )));
        }
        let settings = Settings { dry_run: true, ..args.options.settings(Settings::default())? };
        let addresses = table.store.addresses(&table.table, args.options.to.as_deref())?;
        let compact_flags = layer::to_repeat(given);
        let store_flags = table.store.flags();
        let request = Request { is_exact: args.exact, prices, compact_flags, store_flags };
        report(&console.session(), &addresses, settings, &request).await
    };
    let (health, exit) = match console.within_grace(assess).await {
        Ok(mut health) => {
            let write = |path: &PathBuf| {
                std::fs::write(path, html::render(&health))
                    .err()
                    .map(|cause| format!("cannot write {}: {cause}", path.display()))
            };
            let failure = args.html.as_ref().and_then(write);
            health.errors.extend(failure);
            if !is_json {
                let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
                console.print_result(&health::render(&health, std::io::stdout().is_terminal() && !is_plain));
            }
            let exit = Exit::of(&health.errors, health.is_unsettled);
            (health, exit)
        }
        Err(error) => {
            (Health { errors: vec![error.message.clone()], ..Health::new(0, prices) }, Exit::of_error(&error))
        }
    };
    if is_json {
        console.print_json(&health);
    }
    console.print_errors(&health.errors);
    exit
}
