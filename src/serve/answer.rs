//! Results and errors as HTTP responses.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::error::{Error, ErrorKind};

/// An error as an answer.
pub(super) struct Failure(pub StatusCode, pub Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Usage => StatusCode::BAD_REQUEST,
            ErrorKind::NotEnabled | ErrorKind::Refused => StatusCode::CONFLICT,
            ErrorKind::Binding => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::Forbidden => StatusCode::FORBIDDEN,
            ErrorKind::Busy => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::BadNet | ErrorKind::Storage => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, reply(&self.1.to_json())).into_response()
    }
}

pub(super) fn reply(value: &impl serde::Serialize) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], serde_json::to_vec(value).unwrap_or_default()).into_response()
}

pub(super) fn refusal(status: StatusCode, message: &str, field: Option<&str>) -> Response {
    Failure(status, field.into_iter().fold(Error::usage(message), Error::at_field)).into_response()
}
