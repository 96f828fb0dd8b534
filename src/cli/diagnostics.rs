//! Prints `tracing` events on standard error, behind `--verbose` and `RUST_LOG`.
//!
//! Only lakepress's own events are ever printed. Those of the cloud SDKs and of HTTP libraries hold keys, tokens and signed URLs.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::render::progress::{self, Progress};

#[derive(Clone, Default)]
pub struct Diagnostics {
    is_verbose: Arc<AtomicBool>,
}

impl Diagnostics {
    pub fn install(&self, progress: Arc<Progress>) {
        let requested = std::env::var("RUST_LOG").ok().filter(|text| !text.trim().is_empty());
        let targets = match requested.map(|text| text.trim().parse()) {
            Some(Ok(targets)) => targets,
            Some(Err(cause)) => {
                progress.log(
                    progress::Level::Warning,
                    &format!("RUST_LOG is ignored ({cause}); set it to debug, or to lakepress::store=debug"),
                );
                Targets::new()
            }
            None => Targets::new(),
        };
        let printer = Printer { targets, is_verbose: self.is_verbose.clone(), progress };
        // A program that calls `main` may have a subscriber of its own, which then gets the events.
        let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(printer));
    }

    pub fn turn_on(&self) {
        self.is_verbose.store(true, Relaxed);
    }
}

struct Printer {
    targets: Targets,
    is_verbose: Arc<AtomicBool>,
    progress: Arc<Progress>,
}

fn is_ours(metadata: &Metadata<'_>) -> bool {
    metadata.target().starts_with("lakepress")
}

impl<S: Subscriber> Layer<S> for Printer {
    /// A config can turn `--verbose` on after the first events, so ours are decided each time.
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if is_ours(metadata) { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let is_verbose_enough = self.is_verbose.load(Relaxed) && *metadata.level() <= Level::DEBUG;
        is_ours(metadata) && (is_verbose_enough || self.targets.would_enable(metadata.target(), metadata.level()))
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let metadata = event.metadata();
        self.progress.log_diagnostic(metadata.level().as_str(), metadata.target(), &fields.message, fields.others);
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Map<String, Value>,
}

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.others.insert(field.name().into(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.others.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let text = format!("{value:?}");
        if field.name() == "message" {
            self.message = text;
        } else {
            self.record_str(field, &text);
        }
    }
}
