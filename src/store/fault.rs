//! Classifies failed requests, and turns them into errors for the user.

use lakepress_core::error::{Error, Kind};

const TRANSIENT_CODES: [&str; 9] = [
    "SlowDown",
    "InternalError",
    "RequestTimeout",
    "ExpiredToken",
    "TokenRefreshRequired",
    "BadDigest",
    "IncompleteBody",
    "XAmzContentSHA256Mismatch",
    "OperationAborted",
];

/// The cause of one failed attempt at a request. The faults of every cloud are put in S3's terms.
#[derive(Clone, Debug, Default, thiserror::Error)]
#[error("{detail}")]
pub struct Fault {
    /// The HTTP status, or zero if there was no answer.
    pub status: u16,
    pub code: String,
    pub detail: String,
    /// The bucket's region, if the store gave it.
    pub region: Option<String>,
    /// True if an earlier attempt at the same write may have happened, or may yet happen.
    pub follows_doubt: bool,
    /// True if we gave up waiting. Only the logs use this.
    pub is_timeout: bool,
}

impl Fault {
    pub const NO_CREDENTIALS: &str = "NoCredentials";
    const ANONYMOUS: &str = "Anonymous";

    pub fn unanswered(detail: impl Into<String>) -> Self {
        Self { detail: detail.into(), ..Self::default() }
    }

    pub fn timeout(detail: impl Into<String>) -> Self {
        Self { is_timeout: true, ..Self::unanswered(detail) }
    }

    /// Returns the fault of an anonymous write. Such a write is never sent, because its file would belong to everyone.
    pub fn anonymous_write() -> Self {
        let detail = "--anonymous only reads; drop it, or write elsewhere with --to".into();
        Self { status: 403, code: Self::ANONYMOUS.into(), detail, ..Self::default() }
    }

    /// Returns true if a policy forbids the request, as opposed to its credentials being wrong.
    pub fn is_denial(&self) -> bool {
        self.code == "AccessDenied" || (self.status == 403 && self.code.is_empty())
    }

    pub fn is_slow_down(&self) -> bool {
        matches!(self.status, 429 | 503) || self.code == "SlowDown"
    }

    pub fn is_transient(&self) -> bool {
        // A 200 fails when its body is cut off, or holds an error.
        matches!(self.status, 0 | 200..=299 | 408 | 409 | 429 | 500 | 502..=599)
            || TRANSIENT_CODES.contains(&self.code.as_str())
    }

    /// Returns true if the store does not support the request, or a header that we sent.
    pub fn is_rejection(&self) -> bool {
        self.status == 501
            || matches!(
                self.code.as_str(),
                "NotImplemented" | "InvalidArgument" | "InvalidRequest" | "MissingContentMD5" | "MalformedXML"
            )
    }

    pub fn is_failed_condition(&self) -> bool {
        self.status == 412 || self.code == "PreconditionFailed"
    }

    pub fn http_status(&self) -> Option<u16> {
        (self.status != 0).then_some(self.status)
    }

    /// Names the fault for a log. The name is a fixed text, because `code` and `detail` come from a server or a client
    /// library, and could repeat a secret.
    pub fn label(&self) -> &'static str {
        if let Some(code) = TRANSIENT_CODES.into_iter().find(|code| *code == self.code) {
            return code;
        }
        match self.status {
            _ if self.is_timeout => "timeout",
            _ if self.code == Self::NO_CREDENTIALS => "no credentials",
            _ if self.is_slow_down() => "throttled",
            _ if self.is_failed_condition() => "condition failed",
            0 => "connection failed",
            200..=299 => "error in the body",
            401 | 403 => "denied",
            404 => "not found",
            500..=599 => "server error",
            _ => "refused",
        }
    }

    pub fn into_error(self, action: &str, url: &str) -> Error {
        let (kind, advice) = match self.code.as_str() {
            "NoSuchBucket" | "InvalidBucketName" => (Kind::Usage, "; check the bucket's name and --endpoint"),
            "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken" => {
                (Kind::Usage, "; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or --profile")
            }
            Self::NO_CREDENTIALS | Self::ANONYMOUS => (Kind::Usage, ""),
            "ExpiredToken" => (Kind::Failed, "; log in again, or renew AWS_SESSION_TOKEN"),
            "SecondLevelDomainForbidden"
            | "PathStyleDomainForbidden"
            | "VirtualHostDomainRequired"
            | "InvalidPathAccess" => (Kind::Usage, "; add --virtual-hosted"),
            "UserProjectMissing" => (Kind::Usage, "; name the project that pays in --billing-project"),
            "InvalidObjectState" => (Kind::Archived, ""),
            "NoSuchKey" | "NoSuchUpload" | "NoSuchVersion" => (Kind::NotFound, ""),
            _ if self.is_failed_condition() || self.status == 416 => (Kind::Changed, ""),
            _ if self.status == 404 => (Kind::NotFound, ""),
            _ if self.status == 403 || self.code == "AccessDenied" => {
                let kind = if self.follows_doubt { Kind::Failed } else { Kind::Denied };
                let advice = if url.starts_with("s3:") && matches!(action, "write" | "upload") {
                    "; docs/stores.md lists the permissions needed, and if the bucket demands an encryption header, --sse names one"
                } else {
                    "; docs/stores.md lists the permissions needed"
                };
                (kind, advice)
            }
            _ if self.status == 0 => (Kind::Failed, "; check --endpoint and the network"),
            _ => (Kind::Failed, ""),
        };
        let code = if self.code.is_empty() && self.status != 0 { format!("HTTP {}", self.status) } else { self.code };
        let cause = [code.as_str(), self.detail.trim_end_matches('.')]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(": ");
        Error::new(kind, format!("cannot {action} {url}: {cause}{advice}"))
    }
}
