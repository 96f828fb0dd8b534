//! Shows progress on standard error: as a bar on a terminal, as plain lines elsewhere, or as a JSON object for each
//! event.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use lakepress_core::text;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{printable, summary};
use crate::model::event::Event;
use crate::model::summary::{Status, Summary};

const LINE_EVERY: Duration = Duration::from_secs(10);
const PLANNING: &str = "{spinner} planning: {human_pos} files looked at";
const WORKING: &str = "{spinner} [{bar:30}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

#[derive(Clone, Copy, Default)]
pub struct Style {
    pub is_quiet: bool,
    pub is_json: bool,
    pub names_tables: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Info,
    Warning,
    Error,
}

pub struct Progress {
    style: Mutex<Style>,
    run_id: Mutex<Option<String>>,
    /// Without a terminal the bar is hidden, but it still keeps the count and the rate.
    bar: Mutex<Option<ProgressBar>>,
    last_line: Mutex<Instant>,
    is_terminal: bool,
}

impl Default for Progress {
    fn default() -> Self {
        let is_terminal =
            std::io::stderr().is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb");
        Self {
            style: Mutex::default(),
            run_id: Mutex::default(),
            bar: Mutex::default(),
            last_line: Mutex::new(Instant::now()),
            is_terminal,
        }
    }
}

impl Progress {
    pub fn style(&self) -> Style {
        *self.style.lock()
    }

    pub fn restyle(&self, change: impl FnOnce(&mut Style)) {
        change(&mut self.style.lock());
    }

    pub fn name_run(&self, run_id: &str) {
        *self.run_id.lock() = Some(run_id.to_owned());
    }

    fn has_bar(&self) -> bool {
        let style = self.style();
        self.is_terminal && !style.is_quiet && !style.is_json
    }

    pub fn observe(&self, event: Event<'_>) {
        match event {
            Event::Notice(text) => self.log(Level::Info, text),
            Event::Warning(text) => self.log(Level::Warning, text),
            Event::Scanned(files) => {
                let bar = self.bar.lock().get_or_insert_with(|| self.new_bar(None, PLANNING)).clone();
                if bar.length().is_none() {
                    bar.inc(files);
                    if self.is_time_for_a_line() {
                        let line = format!("planning: {} looked at", text::counted(bar.position(), "file"));
                        self.step("planning", &line, json!({"files": bar.position()}));
                    }
                }
            }
            Event::Started { bytes } => {
                self.clear();
                *self.bar.lock() = Some(self.new_bar(Some(bytes), WORKING));
                self.step("started", &format!("working through {}", text::bytes(bytes)), json!({"bytes": bytes}));
            }
            Event::Advanced(bytes) => {
                let Some(bar) = self.bar.lock().clone() else { return };
                bar.inc(bytes);
                if self.is_time_for_a_line() {
                    let [done, total, rate] =
                        [bar.position(), bar.length().unwrap_or(0), bar.per_sec() as u64].map(text::bytes);
                    let line = format!("{done} of {total}, {rate}/s, {} left", indicatif::HumanDuration(bar.eta()));
                    self.step("progress", &line, json!({"bytes_done": bar.position(), "bytes": bar.length()}));
                }
            }
            Event::Finished { table, partition } => {
                let mut fields = json!(partition);
                fields["table"] = table.into();
                fields["skipped_files"] = partition.skipped_files.len().into();
                self.step("partition", &summary::line(self.style().names_tables.then_some(table), partition), fields);
            }
            Event::Written => {}
        }
    }

    pub fn log(&self, level: Level, message: &str) {
        let (event, label) = match level {
            Level::Info => ("notice", "note"),
            Level::Warning => ("warning", "note"),
            Level::Error => ("error", "error"),
        };
        let line = if self.style().is_json { message.to_owned() } else { format!("{label}: {message}") };
        self.write(level, event, &line, json!({}));
    }

    /// Prints a `tracing` event. It was asked for, so `--quiet` does not hide it.
    pub fn log_diagnostic(&self, level: &str, target: &str, message: &str, fields: serde_json::Map<String, Value>) {
        let time = format!("{:.3}", jiff::Timestamp::now());
        if self.style().is_json {
            let line = json!({"time": time, "level": "debug", "event": "diagnostic", "message": message,
                "run_id": *self.run_id.lock(), "target": target, "fields": fields});
            return self.print(&line.to_string());
        }
        let fields: String = fields.iter().map(|(name, value)| format!(" {name}={value}")).collect();
        self.print(&printable(&format!("{time} {level:5} {target}: {message}{fields}")));
    }

    /// Logs the end of a run, in the JSON format only. In the text format, the summary on standard output says the
    /// same.
    pub fn log_end(&self, summary: &Summary, exit_code: u8) {
        if self.style().is_json {
            let level = if exit_code == 0 { Level::Info } else { Level::Error };
            let busy = summary.partitions().filter(|partition| partition.verdict.status == Status::Busy).count();
            let fields = json!({"exit_code": exit_code, "dry_run": summary.dry_run, "seconds": summary.seconds,
                "totals": summary.totals, "errors": summary.errors.len(), "busy_partitions": busy});
            self.write(level, "finished", &summary::headline(summary), fields);
        }
    }

    /// Logs a step of the work, unless a bar already shows it.
    fn step(&self, event: &str, message: &str, fields: Value) {
        if !self.has_bar() {
            self.write(Level::Info, event, message, fields);
        }
    }

    fn write(&self, level: Level, event: &str, message: &str, fields: Value) {
        let style = self.style();
        if style.is_quiet && level == Level::Info {
            return;
        }
        if !style.is_json {
            return self.print(&printable(message));
        }
        let time = format!("{:.3}", jiff::Timestamp::now());
        let level = ["info", "warning", "error"][level as usize];
        let mut line =
            json!({"time": time, "level": level, "event": event, "message": message, "run_id": *self.run_id.lock()});
        fields.as_object().into_iter().flatten().for_each(|(key, value)| line[key] = value.clone());
        self.print(&line.to_string());
    }

    /// Takes the bar off the screen.
    pub fn clear(&self) {
        if let Some(bar) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }

    /// A closed pipe must not stop a swap, so a failed write is ignored.
    fn print(&self, line: &str) {
        let write = || drop(std::io::stderr().write_all(format!("{line}\n").as_bytes()));
        self.bar.lock().clone().map_or_else(write, |bar| bar.suspend(write));
    }

    fn new_bar(&self, length: Option<u64>, template: &str) -> ProgressBar {
        let target = if self.has_bar() {
            indicatif::ProgressDrawTarget::stderr()
        } else {
            indicatif::ProgressDrawTarget::hidden()
        };
        let style = ProgressStyle::with_template(template)
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        let bar = ProgressBar::with_draw_target(length, target).with_style(style);
        if self.has_bar() {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        bar
    }

    fn is_time_for_a_line(&self) -> bool {
        let mut last = self.last_line.lock();
        let is_due = last.elapsed() >= LINE_EVERY;
        if is_due {
            *last = Instant::now();
        }
        is_due
    }
}
