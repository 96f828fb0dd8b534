//! `lakepress report`: its own flags, and its three outputs.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Args, CommandFactory};

use super::args::{Cli, CompactArgs};
use super::console::{Console, Exit};
use super::{locate, open};
use crate::compact::Context;
use crate::compact::report::{Request, report};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::model::health::{Health, Prices};
use crate::report::{health, html};

#[derive(Args)]
pub struct ReportArgs {
    /// Also write the report as one page that works offline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Read every footer, and so plan just as `compact --dry-run` does
    #[arg(long)]
    exact: bool,
    /// For a GiB kept for a month
    #[arg(long, value_name = "PRICE", default_value = "0.023", value_parser = amount, help_heading = "Prices")]
    price_storage: f64,
    /// For 1,000 reads
    #[arg(long, value_name = "PRICE", default_value = "0.0004", value_parser = amount, help_heading = "Prices")]
    price_get: f64,
    /// For 1,000 writes or listings
    #[arg(long, value_name = "PRICE", default_value = "0.005", value_parser = amount, help_heading = "Prices")]
    price_put: f64,
    /// How often the whole table is read
    #[arg(long, value_name = "N", default_value = "24", value_parser = amount, help_heading = "Prices")]
    scans_per_day: f64,
    #[command(flatten, next_help_heading = None)]
    compact: CompactArgs,
}

fn amount(given: &str) -> Result<f64, &'static str> {
    given
        .trim()
        .parse()
        .ok()
        .filter(|amount| (0.0..1e9).contains(amount))
        .ok_or("give a number from 0 up, such as 0.023")
}

/// The flags of this call that `compact` takes too, as they were typed.
fn compact_flags() -> Vec<String> {
    let cli = Cli::command();
    let matches = cli.clone().try_get_matches().unwrap_or_default();
    let (Some((_, given)), Some(compact)) = (matches.subcommand(), cli.find_subcommand("compact")) else {
        return Vec::new();
    };
    let mut words = Vec::new();
    for flag in compact
        .get_arguments()
        .filter(|flag| given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine))
    {
        let Some(name) = flag.get_long().filter(|name| !["json", "dry-run", "yes"].contains(name)) else { continue };
        for value in given.get_raw(flag.get_id().as_str()).into_iter().flatten().map(|value| value.to_string_lossy()) {
            match flag.get_action().takes_values() {
                true if value.starts_with('-') => words.push(format!("--{name}={value}")),
                true => words.extend([format!("--{name}"), value.into_owned()]),
                false => words.push(format!("--{name}")),
            }
        }
    }
    words
}

pub async fn run(console: &Console, args: &ReportArgs) -> Exit {
    let table = &args.compact.table;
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
        let settings = Settings { dry_run: true, ..args.compact.settings()? };
        let context = Context::new(
            open(console, table).await?,
            settings,
            locate(console, table, args.compact.to.as_deref()).await?,
        )?;
        report(
            context,
            &Request { is_exact: args.exact, prices, compact_flags: compact_flags(), store_flags: table.store_flags() },
        )
        .await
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
            if !table.json {
                let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
                console.print(&health::render(&health, std::io::stdout().is_terminal() && !is_plain));
            }
            let exit = Exit::of(&health.errors, health.is_unsettled);
            (health, exit)
        }
        Err(error) => {
            (Health { errors: vec![error.message.clone()], ..Health::new(0, prices) }, Exit::of_error(&error))
        }
    };
    if table.json {
        console.print_json(&health);
    }
    console.print_errors(&health.errors);
    exit
}
