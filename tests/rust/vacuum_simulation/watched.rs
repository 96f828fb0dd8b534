//! A wrapper around the real history. It tells the model when a proof begins, and it carries out sabotages.

use async_trait::async_trait;
use lakepress_core::error::Result;

use crate::model::upkeep::Expiry;
use crate::table::history::tree::Tree;
use crate::table::history::{FilePath, History, HistoryInfo, Retention, Visit};

/// A step of the vacuum that is broken on purpose, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The table is not loaded again after the expiry.
    NoReload,
    /// The proof spares nothing.
    NoProof,
    /// An expiry that has failed, or got no clear answer, is taken for done.
    HiddenDoubt,
    /// The versions that open plans were made on are not kept.
    ForgottenPlans,
    /// The store gives the file that probes its clock the vacuum's own time.
    LyingClock,
}

pub struct Watched {
    pub history: Box<dyn History>,
    pub sabotage: Option<Sabotage>,
    pub on_proof: Box<dyn Fn()>,
    pub is_past_expiry: bool,
}

impl Watched {
    fn is(&self, sabotage: Sabotage) -> bool {
        self.sabotage == Some(sabotage)
    }

    fn told(&self, retention: &Retention) -> Retention {
        let pinned = if self.is(Sabotage::ForgottenPlans) { Vec::new() } else { retention.pinned.clone() };
        Retention { pinned, ..retention.clone() }
    }
}

#[async_trait(?Send)]
impl History for Watched {
    fn info(&self) -> &HistoryInfo {
        self.history.info()
    }

    async fn load(&mut self) -> Result<()> {
        if self.is_past_expiry {
            (self.on_proof)();
            if self.is(Sabotage::NoReload) {
                return Ok(());
            }
        }
        self.history.load().await
    }

    async fn trace(&mut self, retention: &Retention, tree: &Tree, visit: Visit<'_>) -> Result<Expiry> {
        let retention = self.told(retention);
        self.history.trace(&retention, tree, visit).await
    }

    async fn expire(&mut self, retention: &Retention) -> Result<Expiry> {
        self.is_past_expiry = true;
        let retention = self.told(retention);
        match self.history.expire(&retention).await {
            Err(_) if self.is(Sabotage::HiddenDoubt) => Ok(Expiry::default()),
            result => result,
        }
    }

    fn has_never_had_files(&self) -> bool {
        self.history.has_never_had_files()
    }

    fn trace_kept(&self, retention: &Retention, visit: &mut dyn FnMut(FilePath<'_>)) -> Result<()> {
        if self.is(Sabotage::NoProof) { Ok(()) } else { self.history.trace_kept(&self.told(retention), visit) }
    }

    fn is_hidden(&self, path: &str) -> bool {
        self.history.is_hidden(path)
    }
}
