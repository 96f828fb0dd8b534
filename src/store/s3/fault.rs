//! Converts the SDK's errors to [`Fault`]s.

use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use lakepress_core::error::causes;

use super::credentials::Missing;
use crate::store::fault::Fault;

impl<E: ProvideErrorMetadata + std::error::Error + 'static> From<SdkError<E>> for Fault {
    fn from(error: SdkError<E>) -> Self {
        let Some(response) = error.raw_response() else { return unanswered(&error) };
        Self {
            status: response.status().as_u16(),
            code: error.code().unwrap_or_default().to_owned(),
            detail: error.message().unwrap_or_default().to_owned(),
            region: response.headers().get("x-amz-bucket-region").map(str::to_owned),
            ..Self::default()
        }
    }
}

/// Returns the fault of a request that got no answer. It gives only the innermost cause, because the SDK's whole chain
/// can quote a request's headers.
fn unanswered(error: &(dyn std::error::Error + 'static)) -> Fault {
    if let Some(fault) = causes(error).find_map(|cause| cause.downcast_ref::<Fault>()) {
        return fault.clone();
    }
    let innermost = causes(error).last().map(ToString::to_string).unwrap_or_default();
    let is_about_credentials =
        |text: String| ["credential", "identity", "auth scheme"].iter().any(|word| text.contains(word));
    let detail = if causes(error).any(|cause| cause.is::<Missing>()) {
        innermost
    } else if causes(error).map(ToString::to_string).any(is_about_credentials) {
        format!("{innermost}; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or --profile")
    } else {
        return Fault::unanswered(innermost);
    };
    Fault { code: Fault::NO_CREDENTIALS.into(), ..Fault::unanswered(detail) }
}
