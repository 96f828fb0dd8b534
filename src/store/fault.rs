//! Why a request failed, and what that means to the user.

use lakepress_core::error::{Error, Kind};

/// Why one attempt failed, in S3's terms.
#[derive(Clone, Debug, Default, thiserror::Error)]
#[error("{detail}")]
pub struct Fault {
    /// Zero if there was no answer.
    pub status: u16,
    pub code: String,
    pub detail: String,
    /// Where the bucket is, if the store said so.
    pub region: Option<String>,
    /// Whether an earlier attempt at the same write may have happened, or may yet.
    pub follows_doubt: bool,
}

impl Fault {
    pub const NO_CREDENTIALS: &str = "NoCredentials";
    const ANONYMOUS: &str = "Anonymous";

    pub fn unanswered(detail: impl Into<String>) -> Self {
        Self { detail: detail.into(), ..Self::default() }
    }

    /// What an anonymous caller writes would belong to everyone, so it is never sent.
    pub fn anonymous_write() -> Self {
        let detail = "--anonymous only reads; drop it, or write elsewhere with --to".into();
        Self { status: 403, code: Self::ANONYMOUS.into(), detail, ..Self::default() }
    }

    /// Whether a policy forbids the request, as opposed to its keys being wrong.
    pub fn is_denial(&self) -> bool {
        self.code == "AccessDenied" || (self.status == 403 && self.code.is_empty())
    }

    pub fn is_slow_down(&self) -> bool {
        matches!(self.status, 429 | 503) || self.code == "SlowDown"
    }

    pub fn is_transient(&self) -> bool {
        const CODES: [&str; 9] = [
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
        // A 200 fails when its body is cut off, or holds an error.
        matches!(self.status, 0 | 200..=299 | 408 | 409 | 429 | 500 | 502..=599) || CODES.contains(&self.code.as_str())
    }

    /// The store does not know a header that we sent.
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
            _ if self.status == 403 || self.code == "AccessDenied" => (
                if self.follows_doubt { Kind::Failed } else { Kind::Denied },
                if url.starts_with("s3:") && matches!(action, "write" | "upload") {
                    "; docs/stores.md lists the permissions needed, and if the bucket demands an encryption header, --sse names one"
                } else {
                    "; docs/stores.md lists the permissions needed"
                },
            ),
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
