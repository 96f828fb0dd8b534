//! A layer holds options as text, under their flags' names, so that a config, the environment and flags can override
//! each other.
//!
//! Every value goes through its flag's own parser, so the three cannot come to differ.

use std::collections::BTreeMap;
use std::error::Error as _;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::convert_flags::ConvertFlags;
use super::flags::{Flags, check_webhook};
use super::vacuum_flags::ScheduledVacuum;
use crate::catalog::address::Catalog;
use crate::catalog::options::may_show;
use crate::store::address::Address;
use crate::store::check_endpoint;
use crate::store::s3::encryption::Encryption;

/// A layer maps option names to values. An option with no values is reset to its default. A switch has the value
/// `true`, or none.
pub type Layer = BTreeMap<String, Vec<String>>;

/// These options say where a result goes, and so belong to a whole call and not to a table.
pub const OF_THE_CALL: [&str; 6] = ["json", "quiet", "verbose", "log-format", "metrics-file", "webhook"];

/// Each of these options sets the order, so a layer that has one overrides all three in the layers below it.
pub const ORDERS: [&str; 3] = ["sort", "cluster", "queries"];

/// Returns the name under which a layer holds an option, with aliases resolved.
pub fn canonical(name: &str) -> &str {
    if name == "zorder" { "cluster" } else { name }
}

/// Returns a command that takes [`Flags`] and nothing else.
pub fn table_command() -> Command {
    Flags::augment_args(Command::new("lakepress").no_binary_name(true).disable_help_flag(true))
}

/// Returns a command that takes the options of a config's `[defaults]` or `[[table]]`.
pub fn config_command() -> Command {
    ScheduledVacuum::augment_args(table_command())
}

/// Returns a command that takes the options of a config's `[[convert]]`.
pub fn convert_command() -> Command {
    ConvertFlags::augment_args(Command::new("lakepress").no_binary_name(true).disable_help_flag(true))
        .arg(Arg::new("to").long("to"))
}

fn find<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|flag| flag.get_long() == Some(name))
}

fn is_switch(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::SetTrue)
}

/// Returns the message for an unknown name, with the nearest known one. `kind` is what was expected, such as "option".
pub fn unknown(kind: &str, name: &str, known: impl Iterator<Item = String>) -> String {
    let known: Vec<_> = known.collect();
    let hint = text::nearest(name, &known).map(|nearest| format!("; the nearest is \"{nearest}\"")).unwrap_or_default();
    format!("there is no {kind} \"{name}\"{hint}")
}

pub fn names(command: &Command) -> impl Iterator<Item = String> {
    command.get_arguments().filter_map(Arg::get_long).map(str::to_owned)
}

/// Validates an option's values, and returns them as a layer holds them.
pub fn check(command: &Command, name: &str, values: Vec<String>) -> Result<Vec<String>, String> {
    let flag = find(command, name).ok_or_else(|| unknown("option", name, names(command)))?;
    let values = match (&values[..], flag.get_action()) {
        ([value], ArgAction::SetTrue) => {
            return match value.to_lowercase().as_str() {
                "true" | "yes" | "on" | "1" => Ok(vec!["true".into()]),
                "false" | "no" | "off" | "0" => Ok(Vec::new()),
                _ => Err(format!("{name} is true or false")),
            };
        }
        ([] | [_], _) | (_, ArgAction::Append) => values,
        _ if ["sort", "cluster", "bloom"].contains(&name) => vec![values.join(",")],
        _ => return Err(format!("{name} takes one value, and not a list")),
    };
    for value in &values {
        // These can hold a secret, so their messages do not repeat them.
        let checked = match name {
            "endpoint" => check_endpoint(value),
            "sse" => Encryption::parse(value).map(drop),
            "webhook" => check_webhook(value).map(drop),
            "catalog-option" => Catalog::new("", std::slice::from_ref(value)).map(drop),
            "state" | "to" => Address::parse(value).map(drop),
            _ => Ok(()),
        };
        checked.map_err(|error| error.message)?;
        let alone = Command::new("lakepress").no_binary_name(true).arg(flag.clone());
        alone.try_get_matches_from([format!("--{name}={value}")]).map_err(|error| {
            let choices: Vec<_> =
                flag.get_possible_values().iter().map(|choice| choice.get_name().to_owned()).collect();
            let otherwise =
                || if choices.is_empty() { "it needs a value".into() } else { format!("use {}", choices.join(" or ")) };
            format!("{name} cannot be \"{value}\": {}", error.source().map_or_else(otherwise, ToString::to_string))
        })?;
    }
    Ok(values)
}

pub fn of_flags(command: &Command, matches: &ArgMatches) -> Layer {
    let given = |flag: &Arg| {
        let name = flag.get_long()?;
        let id = flag.get_id().as_str();
        let is_present = matches.ids().any(|known| known == id);
        if !is_present || matches.value_source(id) != Some(ValueSource::CommandLine) {
            return None;
        }
        Some((name.to_owned(), matches.get_raw(id)?.map(|value| value.to_string_lossy().into_owned()).collect()))
    };
    command.get_arguments().filter_map(given).collect()
}

/// Returns the options that variables such as `LAKEPRESS_TARGET_SIZE` add to the flags that were `given`. An empty
/// variable counts as not set.
pub fn of_environment(command: &Command, given: &Layer) -> Result<Layer, String> {
    let known = table_command();
    // A variable that is meant for `compact` must not make these commands delete more.
    const NOT_MEANT: [(&str, &str); 2] = [("clean", "keep"), ("vacuum", "all-tables")];
    let is_meant = |name: &str| {
        (name == "config" || find(&known, name).is_some()) && !NOT_MEANT.contains(&(command.get_name(), name))
    };
    let has_order = ORDERS.iter().any(|name| given.contains_key(*name));
    let is_given = |name: &str| given.contains_key(name) || (has_order && ORDERS.contains(&name));
    let mut layer = Layer::new();
    for name in names(command).filter(|name| is_meant(name) && !is_given(name)) {
        let variable = format!("LAKEPRESS_{}", name.to_uppercase().replace('-', "_"));
        let Some(value) = std::env::var_os(&variable) else { continue };
        let value = value.to_str().ok_or_else(|| format!("{variable} is not UTF-8"))?.trim();
        if !value.is_empty() {
            let values =
                check(command, &name, vec![value.to_owned()]).map_err(|cause| format!("{variable}: {cause}"))?;
            layer.insert(name, values);
        }
    }
    Ok(layer)
}

/// Formats a layer as command-line arguments, and leaves out the options that the command does not have.
pub fn words(command: &Command, layer: &Layer) -> Vec<String> {
    let mut words = Vec::new();
    for (flag, name, values) in layer.iter().filter_map(|(name, values)| Some((find(command, name)?, name, values))) {
        words.extend(
            values.iter().map(|value| if is_switch(flag) { format!("--{name}") } else { format!("--{name}={value}") }),
        );
    }
    words
}

/// Returns only the options that say what is done to a table, with passwords and headers removed.
pub fn of_a_table(layer: &Layer) -> Layer {
    let mut layer = layer.clone();
    layer.retain(|name, _| !OF_THE_CALL.contains(&name.as_str()) && !["dry-run", "yes"].contains(&name.as_str()));
    layer.get_mut("catalog").into_iter().flatten().for_each(|uri| *uri = text::without_password(uri));
    layer.get_mut("catalog-option").into_iter().for_each(|options| options.retain(|option| may_show(option)));
    layer
}

/// Returns the flags that make `compact` repeat a call with these options, as people would type them.
pub fn to_repeat(layer: &Layer) -> Vec<String> {
    let apart = |word: String| match word.split_once('=') {
        Some((flag, value)) if !value.starts_with('-') => vec![flag.to_owned(), value.to_owned()],
        _ => vec![word],
    };
    words(&table_command(), &of_a_table(layer)).into_iter().flat_map(apart).collect()
}

pub fn flags(layers: &[&Layer]) -> Result<Flags> {
    parsed(table_command(), layers)
}

/// Merges layers and parses the result. Each layer overrides those before it, but adds to their `exclude`, since
/// leaving too much alone is the safe side.
pub fn parsed<T: FromArgMatches>(command: Command, layers: &[&Layer]) -> Result<T> {
    let mut layer = Layer::new();
    for &above in layers {
        if ORDERS.iter().any(|name| above.get(*name).is_some_and(|values| !values.is_empty())) {
            layer.retain(|name, _| !ORDERS.contains(&name.as_str()));
        }
        for (name, values) in above {
            let own = layer.entry(name.clone()).or_default();
            if name != "exclude" || values.is_empty() {
                own.clear();
            }
            own.extend(values.iter().cloned());
        }
    }
    let words = words(&command, &layer);
    let flags = command.try_get_matches_from(words).and_then(|matches| T::from_arg_matches(&matches));
    flags.map_err(|error| {
        Error::usage(error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: "))
    })
}
