//! Progress on standard error: a bar on a terminal, plain lines elsewhere.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use super::{printable, summary};
use crate::model::event::Event;
use crate::model::text;

const LINE_EVERY: Duration = Duration::from_secs(10);
const PLANNING: &str = "{spinner} planning: {human_pos} files looked at";
const WORKING: &str = "{spinner} [{bar:30}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

pub struct Progress {
    /// Hidden off a terminal, where it still keeps the count and the rate.
    bar: Mutex<Option<ProgressBar>>,
    last_line: Mutex<Instant>,
    is_terminal: bool,
}

impl Default for Progress {
    fn default() -> Self {
        let is_terminal =
            std::io::stderr().is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb");
        Self { bar: Mutex::default(), last_line: Mutex::new(Instant::now()), is_terminal }
    }
}

impl Progress {
    pub fn observe(&self, event: Event<'_>) {
        match event {
            Event::Notice(text) => self.print(&format!("note: {}", printable(text))),
            Event::Surveyed(files) => {
                let bar = self.bar.lock().get_or_insert_with(|| self.new_bar(None, PLANNING)).clone();
                if bar.length().is_none() {
                    bar.inc(files);
                    self.now_and_then(|| format!("planning: {} looked at", text::counted(bar.position(), "file")));
                }
            }
            Event::Started { bytes } => {
                self.clear();
                *self.bar.lock() = Some(self.new_bar(Some(bytes), WORKING));
                if !self.is_terminal {
                    self.print(&format!("working through {}", text::bytes(bytes)));
                }
            }
            Event::Advanced(bytes) => {
                let Some(bar) = self.bar.lock().clone() else { return };
                bar.inc(bytes);
                let [done, total, rate] =
                    [bar.position(), bar.length().unwrap_or(0), bar.per_sec() as u64].map(text::bytes);
                self.now_and_then(|| {
                    format!("{done} of {total}, {rate}/s, {} left", indicatif::HumanDuration(bar.eta()))
                });
            }
            Event::Finished(partition) if !self.is_terminal => self.print(&summary::line(partition)),
            Event::Finished(_) | Event::Written => {}
        }
    }

    /// Takes the bar off the screen.
    pub fn clear(&self) {
        if let Some(bar) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }

    /// A closed pipe must not stop a swap, so a failed write is ignored.
    pub fn print(&self, line: &str) {
        let write = || drop(writeln!(std::io::stderr(), "{line}"));
        self.bar.lock().clone().map_or_else(write, |bar| bar.suspend(write));
    }

    fn new_bar(&self, length: Option<u64>, template: &str) -> ProgressBar {
        let target = if self.is_terminal {
            indicatif::ProgressDrawTarget::stderr()
        } else {
            indicatif::ProgressDrawTarget::hidden()
        };
        let style = ProgressStyle::with_template(template)
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        let bar = ProgressBar::with_draw_target(length, target).with_style(style);
        if self.is_terminal {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        bar
    }

    fn now_and_then(&self, line: impl FnOnce() -> String) {
        let mut last = self.last_line.lock();
        if !self.is_terminal && last.elapsed() >= LINE_EVERY {
            *last = Instant::now();
            self.print(&line());
        }
    }
}
