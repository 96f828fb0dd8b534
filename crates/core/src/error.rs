//! Defines the one error type. Its kind steers the code; its message is for the user.

use tokio_util::sync::CancellationToken;

/// The kind of an error, which says what a caller can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The call was wrong. Nothing was touched.
    Usage,
    /// The file, object or bucket is not there.
    NotFound,
    /// A create-if-absent found the name taken.
    Exists,
    /// The file is not the one that was listed.
    Changed,
    /// The credentials or the file mode forbid it.
    Denied,
    /// The object is in an archive tier.
    Archived,
    /// The bytes are not valid Parquet.
    Corrupt,
    /// The input is valid, but past a limit or of a kind that we leave alone.
    Unsupported,
    /// A sample of rows decodes to far more bytes than its footers suggested. The rewrite itself may still fit.
    OversizedSample,
    /// The outputs do not hold what the inputs held.
    Proof,
    /// The work would leave a disk with too little free space.
    NoSpace,
    /// A signal asked us to stop.
    Interrupted,
    /// Something else went wrong. A write that fails this way may still have happened.
    Failed,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Kind::Usage, message)
    }

    #[cold]
    pub fn corrupt(message: impl Into<String>) -> Self {
        Self::new(Kind::Corrupt, message)
    }

    #[cold]
    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(Kind::Unsupported, message)
    }

    pub fn failed(message: impl Into<String>) -> Self {
        Self::new(Kind::Failed, message)
    }

    pub fn interrupted() -> Self {
        Self::new(Kind::Interrupted, "stopped by a signal")
    }

    /// Wraps an I/O error from `action`, such as "read /lake/a.parquet".
    pub fn io(action: impl std::fmt::Display, cause: &std::io::Error) -> Self {
        use std::io::ErrorKind as Io;
        let (kind, advice) = match cause.kind() {
            Io::NotFound => (Kind::NotFound, ""),
            Io::AlreadyExists => (Kind::Exists, ""),
            Io::PermissionDenied | Io::ReadOnlyFilesystem => (Kind::Denied, ""),
            Io::StorageFull | Io::QuotaExceeded => (Kind::Failed, "; free some space there, or lower --max-group-size"),
            _ => (Kind::Failed, ""),
        };
        Self::new(kind, format!("cannot {action}: {cause}{advice}"))
    }

    /// Puts `context` before the message.
    #[must_use]
    pub fn within(self, context: impl std::fmt::Display) -> Self {
        Self::new(self.kind, format!("{context}: {}", self.message))
    }

    /// Returns all the values, or the error that made the others stop.
    pub fn first_cause<T>(results: Vec<Result<T>>) -> Result<Vec<T>> {
        match results.iter().filter_map(|result| result.as_ref().err()).find(|error| !error.is(Kind::Interrupted)) {
            Some(error) => Err(error.clone()),
            None => results.into_iter().collect(),
        }
    }

    #[inline]
    pub fn is(&self, kind: Kind) -> bool {
        self.kind == kind
    }

    /// Returns true if the file was removed or replaced since it was listed.
    pub fn is_stale(&self) -> bool {
        matches!(self.kind, Kind::NotFound | Kind::Changed)
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(cause: tokio::task::JoinError) -> Self {
        Self::failed(format!("internal error, please report it: {cause}"))
    }
}

/// Turns "not there" into `None`.
pub fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.is(Kind::NotFound) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Runs work that may be dropped at any point, unless `stop` is set before or meanwhile.
pub async fn until<T>(stop: &CancellationToken, work: impl Future<Output = Result<T>>) -> Result<T> {
    stop.run_until_cancelled(work).await.unwrap_or_else(|| Err(Error::interrupted()))
}

/// Returns another crate's error, and then what caused it, down to the innermost.
pub fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |cause| cause.source())
}

/// Turns a denied read into an empty result, because a role that is confined to its table cannot look beside it.
pub fn unless_denied<T: Default>(result: Result<T>) -> Result<T> {
    match result {
        Err(error) if error.is(Kind::Denied) => Ok(T::default()),
        result => result,
    }
}
