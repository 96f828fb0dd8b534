//! Reads the config of `run`, which has `[defaults]`, a `[[table]]` for each table or glob, and any `[[convert]]`s. It
//! is a stored format: see docs/scheduling.md.

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use lakepress_core::error::{Error, Result};
use lakepress_core::text_file;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::convert_flags::ConvertFlags;
use super::flags::Flags;
use super::layer::{self, Layer, OF_THE_CALL};
use super::vacuum_flags::ScheduledVacuum;
use crate::commands::convert::Request;
use crate::commands::run::overlap::Entry;
use crate::config::Settings;
use crate::store::address::{self, Address};
use crate::table::pattern::Pattern;

const FORMAT_VERSION: u32 = 1;
const MAX_BYTES: u64 = 16 << 20;
const SECTIONS: [&str; 4] = ["defaults", "table", "convert", "format-version"];
/// These options may be paths. They are relative to the config, since cron's working directory is unpredictable.
const PATHS: [&str; 7] = ["queries", "to", "state", "spill-dir", "metrics-file", "schema", "rejects"];

pub struct Config {
    /// These flags apply to the whole run. They are the defaults, overridden by variables and command-line flags.
    pub whole: Flags,
    pub entries: Vec<Entry>,
    pub conversions: Vec<Request>,
}

struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    folder: PathBuf,
    command: clap::Command,
}

/// Loads a config, and fails if any line is wrong. The options in `given` override the file.
pub fn load(path: &Path, given: &Layer) -> Result<Config> {
    with_reader(path, |reader| reader.read(given))
}

/// Reads the output options that can still be read from an invalid config, so that its error is reported there.
pub fn salvage(path: &Path, given: &Layer) -> Option<Flags> {
    let salvage = |reader: &Reader<'_>| {
        let top = DeTable::parse_recoverable(reader.text).0.into_inner();
        let defaults = top.get("defaults").and_then(|defaults| defaults.get_ref().as_table());
        let option =
            |name: &str| Some((name.to_owned(), reader.option(name, defaults?.get(name)?.get_ref(), false).ok()?));
        layer::flags(&[&OF_THE_CALL.into_iter().chain(["dry-run"]).filter_map(option).collect(), given])
    };
    if path.is_file() { with_reader(path, salvage).ok() } else { None }
}

fn with_reader<T>(path: &Path, read_with: impl FnOnce(&Reader<'_>) -> Result<T>) -> Result<T> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    read.map_err(|cause| {
        Error::usage(format!("cannot read the config {}: {cause}; `lakepress init TABLE` prints one", path.display()))
    })?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::usage(format!("{} is over 16 MiB, which no config is; check the path", path.display())));
    }
    let text =
        &text_file::decode_typed(&bytes).map_err(|cause| Error::usage(format!("{}, {cause}", path.display())))?;
    // A config that comes through a pipe has no folder of its own.
    let folder = path
        .parent()
        .filter(|folder| !folder.starts_with("/dev") && !folder.starts_with("/proc"))
        .unwrap_or(Path::new(""));
    read_with(&Reader { path, text, folder: folder.to_owned(), command: layer::config_command() })
}

impl Reader<'_> {
    fn error(&self, span: Range<usize>, message: impl std::fmt::Display) -> Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
        Error::usage(format!("{}, line {line}: {message}", self.path.display()))
    }

    /// Describes a syntax error without quoting the line, which may hold a secret.
    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let span = error.span().unwrap_or_default();
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(span.start));
        let line = [before.rsplit('\n').next(), after.split('\n').next()].map(Option::unwrap_or_default).concat();
        let hint = if line.contains(['“', '”', '‘', '’', '„']) {
            "; it has curly quotes, so type them again as \""
        } else if line.contains('\\') {
            "; put text with a backslash in 'single quotes'"
        } else if error.message().contains("duplicate") {
            "; keep one of the two"
        } else {
            "; a line is like target-size = \"256MiB\", with text in quotes"
        };
        self.error(span, format!("{}{hint}", error.message().replace('\n', ", ")))
    }

    fn read(&self, given: &Layer) -> Result<Config> {
        let top = DeTable::parse(self.text).map_err(|error| self.syntax_error(&error))?.into_inner();
        let section = |name: &str| top.iter().find(|(key, _)| key.get_ref() == name).map(|(_, value)| value);
        // A later version may have keys that this one does not know.
        if let Some(version) = section("format-version")
            && as_flag_value(version.get_ref()).and_then(|text| text.parse::<f64>().ok()) != Some(FORMAT_VERSION.into())
        {
            return Err(self
                .error(version.span(), format!("this lakepress reads format-version = {FORMAT_VERSION}; upgrade it")));
        }
        if let Some((key, _)) = top.iter().find(|(key, _)| !SECTIONS.contains(&key.get_ref().as_ref())) {
            let name = key.get_ref();
            let message = if name == "url" || layer::names(&self.command).any(|known| known == *name) {
                format!("\"{name}\" stands outside any section; put it under [defaults] or [[table]]")
            } else {
                layer::unknown("section", name, SECTIONS.into_iter().map(str::to_owned))
            };
            return Err(self.error(key.span(), message));
        }
        let defaults = section("defaults").map(|defaults| self.layer(defaults, false)).transpose()?.unwrap_or_default();
        let [tables, conversions] = ["table", "convert"].map(|name| match section(name) {
            Some(tables) => tables.get_ref().as_array().map_or_else(|| vec![tables], |tables| tables.iter().collect()),
            None => Vec::new(),
        });
        if tables.is_empty() && conversions.is_empty() {
            return Err(Error::usage(format!(
                "{} has no [[table]]; `lakepress init TABLE` prints one",
                self.path.display()
            )));
        }
        let entries = tables.into_iter().map(|table| self.entry(table, &defaults, given)).collect::<Result<_>>()?;
        let reader = Reader { command: layer::convert_command(), folder: self.folder.clone(), ..*self };
        let conversions = conversions.into_iter().map(|section| reader.conversion(section, &defaults, given));
        Ok(Config {
            whole: layer::flags(&[&defaults, given])?,
            entries,
            conversions: conversions.collect::<Result<_>>()?,
        })
    }

    /// Reads a `[[convert]]` section. It inherits those of the defaults that `convert` has.
    fn conversion(&self, section: &Spanned<DeValue<'_>>, defaults: &Layer, given: &Layer) -> Result<Request> {
        let wrong = |message: String| self.error(section.span(), message);
        let own = self.layer(section, true)?;
        let [Some(source), Some(destination)] =
            ["url", "to"].map(|name| own.get(name).and_then(|values| values.first()))
        else {
            return Err(wrong("a [[convert]] needs its source as url, and its table as to".into()));
        };
        let mut flags: ConvertFlags = layer::parsed(self.command.clone(), &[defaults, &own, given])?;
        flags.dry_run |= own.get("dry-run").is_some_and(|values| !values.is_empty());
        flags
            .request(&self.resolve_path(source), destination, Settings::scheduled())
            .map_err(|error| wrong(error.message))
    }

    fn entry(&self, table: &Spanned<DeValue<'_>>, defaults: &Layer, given: &Layer) -> Result<Entry> {
        let wrong = |message: String| self.error(table.span(), message);
        let own = self.layer(table, true)?;
        let url =
            own.get("url").and_then(|url| url.first()).ok_or_else(|| wrong("this [[table]] has no url".into()))?;
        let (start, pattern) = Pattern::split(url).map_err(wrong)?;
        let Flags { mut options, store, .. } = layer::flags(&[defaults, &own, given])?;
        options.dry_run |= own.get("dry-run").is_some_and(|values| !values.is_empty());
        if pattern.is_some() && options.to.is_some() {
            return Err(wrong(
                "a glob's tables cannot all be written to one place; name the prefix, and set all-tables = true".into(),
            ));
        }
        let vacuum: ScheduledVacuum = layer::parsed(self.command.clone(), &[defaults, &own])?;
        let vacuum = vacuum.settings().map_err(|error| wrong(error.message))?;
        Ok(Entry {
            addresses: store
                .addresses(&self.resolve_path(start), options.to.as_deref())
                .map_err(|error| wrong(error.message))?,
            settings: Settings {
                vacuum,
                ..options.settings(Settings::scheduled()).map_err(|error| wrong(error.message))?
            },
            pattern,
            is_match: false,
        })
    }

    fn layer(&self, section: &Spanned<DeValue<'_>>, is_table: bool) -> Result<Layer> {
        let shape = || self.error(section.span(), "a config has one [defaults], and a [[table]] for each table");
        let mut layer = Layer::new();
        for (key, value) in section.get_ref().as_table().ok_or_else(shape)? {
            let name = layer::canonical(key.get_ref().trim());
            let values =
                self.option(name, value.get_ref(), is_table).map_err(|message| self.error(key.span(), message))?;
            if layer.insert(name.to_owned(), values).is_some() {
                return Err(self.error(key.span(), format!("{name} is set twice; keep one of the two")));
            }
        }
        Ok(layer)
    }

    fn option(&self, name: &str, value: &DeValue<'_>, is_table: bool) -> Result<Vec<String>, String> {
        let known = || layer::names(&self.command).chain(["url".to_owned()]);
        if !known().any(|known| known == name) {
            return Err(layer::unknown("option", name, known()));
        }
        if is_table && OF_THE_CALL.contains(&name) {
            return Err(format!("{name} is for the whole run; put it under [defaults]"));
        }
        let values = match value {
            DeValue::Array(items) => items.iter().map(|item| as_flag_value(item.get_ref())).collect(),
            value => as_flag_value(value).map(|value| vec![value]),
        };
        let values: Vec<_> = values.ok_or_else(|| format!("{name} takes text, a number, or a list of them"))?;
        match (name, &values[..]) {
            ("url", _) if !is_table => Err("url belongs under a [[table]]".into()),
            ("url", [url]) if value.is_str() && !url.is_empty() => {
                address::check_unsigned(url).map_err(|error| error.message)?;
                Pattern::split(url)?;
                Address::parse(url).map_err(|error| error.message)?;
                Ok(values)
            }
            ("url", _) => Err("url is one path, URL or glob, in quotes".into()),
            _ if PATHS.contains(&name) && value.is_bool() => Err(format!("{name} is a path, in quotes")),
            _ if PATHS.contains(&name) => {
                Ok(layer::check(&self.command, name, values)?.iter().map(|path| self.resolve_path(path)).collect())
            }
            _ => layer::check(&self.command, name, values),
        }
    }

    fn resolve_path(&self, path: &str) -> String {
        match (path.strip_prefix("~/"), std::env::home_dir()) {
            _ if path.contains("://") || address::is_arn(path) => path.to_owned(),
            (Some(rest), Some(home)) => home.join(rest).to_string_lossy().into_owned(),
            _ => self.folder.join(path).to_string_lossy().into_owned(),
        }
    }
}

/// Returns a TOML value as it would be typed after a flag, or `None` for an array or a table.
fn as_flag_value(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text_file::trim(text).to_owned()),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(|number| number.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(is_on) => Some(is_on.to_string()),
        DeValue::Datetime(time) => Some(time.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => None,
    }
}
