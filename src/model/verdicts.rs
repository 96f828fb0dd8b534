//! The verdicts that several stages give, in the same words.

use lakepress_core::error::{Error, Kind};

use super::summary::{Code, SkippedFile, Status, Verdict};

impl Verdict {
    /// Returns what a partition reports when an error ends the work on it.
    pub fn of_error(error: &Error) -> Self {
        match error.kind {
            Kind::Interrupted => Self::new(Status::Deferred, Code::Interrupted, &error.message),
            Kind::Changed => {
                Self::new(Status::Deferred, Code::InputsChanged, format!("{error}; the next run will try again"))
            }
            Kind::NoSpace => Self::new(Status::Failed, Code::NoSpace, format!("{error}. The table is intact")),
            Kind::Proof => Self::new(
                Status::Failed,
                Code::ProofFailed,
                format!("{error}. The old files are untouched; please report this"),
            ),
            _ => Self::new(Status::Failed, Code::Error, format!("{error}. The old files are untouched")),
        }
    }

    pub fn over_budget(flag: &str) -> Self {
        Self::new(Status::Deferred, Code::OverBudget, format!("{flag} is used up; the next run goes on"))
    }

    pub fn leased_to(holder: &str) -> Self {
        Self::new(Status::Busy, Code::Leased, format!("held by {holder}"))
    }

    pub fn writer_at(staging: &str) -> Self {
        let reason = format!("a job has written to {staging} within a day; remove it if that job is dead");
        Self::new(Status::Busy, Code::WriterActive, reason)
    }

    pub fn awaits_commit(status: Status) -> Self {
        Self::new(status, Code::AwaitsCommit, "its new files are ready, and wait for `lakepress commit`")
    }

    pub fn unsettled(cause: &str) -> Self {
        let reason = format!(
            "a swap is not settled, so queries may fail or count rows twice: {cause}. Mend that, and run `lakepress recover`"
        );
        Self::new(Status::Unsettled, Code::UnsettledSwap, reason)
    }
}

impl From<Error> for Verdict {
    fn from(error: Error) -> Self {
        Self::of_error(&error)
    }
}

impl SkippedFile {
    /// Says why a file that cannot be read is left alone. Returns `None` if the fault is not the file's.
    pub fn of_error(name: &str, error: &Error) -> Option<Self> {
        let code = match error.kind {
            Kind::Corrupt | Kind::Denied => Code::Unreadable,
            Kind::Unsupported => Code::Unsupported,
            Kind::Archived => Code::Archived,
            _ => return None,
        };
        Some(Self::new(name, code, &error.message))
    }
}
