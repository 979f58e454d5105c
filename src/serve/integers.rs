//! `?ints=string`: the ints that JavaScript would round come as strings of digits.

use axum::body::Body;
use axum::extract::{Query, Request};
use axum::http::{StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::Response;
use serde_json::Value as Json;

use super::answer::refusal;

pub(super) const PARAMETER: &str = "ints";
const LARGEST_SAFE: u64 = (1 << 53) - 1;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ints {
    Numbers,
    Strings,
}

impl Ints {
    /// `None` if the parameter has another value.
    pub fn of(uri: &Uri) -> Option<Self> {
        let pairs = Query::<Vec<(String, String)>>::try_from_uri(uri).map(|query| query.0).unwrap_or_default();
        match pairs.iter().rfind(|(name, _)| name == PARAMETER).map(|(_, value)| value.as_str()) {
            None | Some("number") => Some(Self::Numbers),
            Some("string") => Some(Self::Strings),
            Some(_) => None,
        }
    }

    pub fn applied(self, mut json: Json) -> Json {
        if self == Self::Strings {
            quote_large(&mut json);
        }
        json
    }
}

fn quote_large(json: &mut Json) {
    match json {
        Json::Array(items) => items.iter_mut().for_each(quote_large),
        Json::Object(fields) => fields.values_mut().for_each(quote_large),
        Json::Number(number) if number.as_i64().is_some_and(|int| int.unsigned_abs() > LARGEST_SAFE) => {
            *json = number.to_string().into()
        }
        _ => {}
    }
}

/// For every route that answers with JSON.
pub(super) async fn rewrite(request: Request, next: Next) -> Response {
    let Some(ints) = Ints::of(request.uri()) else {
        return refusal(StatusCode::BAD_REQUEST, "`ints` is `number` or `string`", Some(PARAMETER));
    };
    let response = next.run(request).await;
    if ints == Ints::Numbers
        || response.headers().get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/json")
    {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    head.headers.remove(header::CONTENT_LENGTH);
    let body = serde_json::from_slice(&bytes)
        .map_or_else(|_| Body::from(bytes.clone()), |json| ints.applied(json).to_string().into());
    Response::from_parts(head, body)
}
