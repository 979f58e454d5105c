//! Reads a request's path, query string and body. Each fault names its field.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use serde_json::{Value as Json, json};

use super::answer::Failure;
use super::{App, integers};
use crate::diagnostic::suggest;
use crate::engine::request::Given;
use crate::error::Error;
use crate::value::Val;

const MOST_BODY_BYTES: usize = 1 << 20;

pub(super) type Segment<T = String> = Result<Path<T>, axum::extract::rejection::PathRejection>;
pub(super) type Shared = State<Arc<App>>;
pub(super) type Answer = Result<Response, Failure>;

pub(super) fn bad(field: &str, message: impl std::fmt::Display) -> Error {
    Error::usage(format!("`{field}` {message}")).at_field(field)
}

pub(super) fn segment<T>(name: Segment<T>) -> Result<T, Error> {
    name.map(|name| name.0).map_err(|_| bad("name", "is not valid UTF-8"))
}

/// A query string, with no parameter but the known ones.
pub(super) struct Parameters(pub HashMap<String, String>);

impl Parameters {
    pub fn new(uri: &Uri, known: &[&str]) -> Result<Self, Error> {
        let all = Self::all(uri)?;
        only_known(all.0.keys(), known).map(|()| all)
    }

    pub fn all(uri: &Uri) -> Result<Self, Error> {
        let Query(mut all) =
            Query::<HashMap<String, String>>::try_from_uri(uri).map_err(|error| Error::usage(error.body_text()))?;
        all.remove(integers::PARAMETER);
        Ok(Self(all))
    }

    pub fn get<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        self.0.get(name).map(|text| text.parse().map_err(|_| bad(name, format!("cannot be `{text}`")))).transpose()
    }

    pub fn binding(&self) -> Result<Vec<(String, Given)>, Error> {
        self.get::<Json>("binding")?.map_or(Ok(Vec::new()), |json| binding(&json))
    }
}

fn only_known<'a>(names: impl IntoIterator<Item = &'a String>, known: &[&str]) -> Result<(), Error> {
    let unknown = names.into_iter().find(|name| !known.contains(&name.as_str()));
    unknown.map_or(Ok(()), |name| Err(bad(name, format!("is unknown; {}", suggest(name, known.iter().copied())))))
}

fn binding(json: &Json) -> Result<Vec<(String, Given)>, Error> {
    let pairs = json.as_object().ok_or_else(|| bad("binding", "must be an object"))?.iter();
    let value = |name: &String, json| {
        Val::from_json(json)
            .ok_or_else(|| bad(&format!("binding.{name}"), "must be a string, a number, a Boolean or null"))
    };
    pairs.map(|(name, json)| Ok((name.clone(), Given::Value(value(name, json)?)))).collect()
}

/// A JSON object with no field but the known ones. `null` is as good as none.
pub(super) struct Fields(pub Json);

impl Fields {
    /// An empty body is an empty object.
    pub async fn read(body: Body, known: &[&str]) -> Result<Self, Failure> {
        let too_large = |_| {
            Failure(
                StatusCode::PAYLOAD_TOO_LARGE,
                bad("body", format!("is larger than the limit of {MOST_BODY_BYTES} bytes")),
            )
        };
        let bytes = axum::body::to_bytes(body, MOST_BODY_BYTES).await.map_err(too_large)?;
        let parse = || serde_json::from_slice(&bytes).map_err(|error| bad("body", format!("is not JSON: {error}")));
        Ok(Self::new(if bytes.is_empty() { json!({}) } else { parse()? }, known)?)
    }

    pub fn new(json: Json, known: &[&str]) -> Result<Self, Error> {
        only_known(json.as_object().ok_or_else(|| bad("body", "must be a JSON object"))?.keys(), known)?;
        Ok(Self(json))
    }

    pub fn optional<'a, T>(
        &'a self,
        field: &str,
        what: &str,
        read: impl FnOnce(&'a Json) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let given = Some(&self.0[field]).filter(|value| !value.is_null());
        given.map(|value| read(value).ok_or_else(|| bad(field, format!("must be {what}")))).transpose()
    }

    pub fn text(&self, field: &str) -> Result<Option<String>, Error> {
        self.optional(field, "a string", |value| value.as_str().map(str::to_owned))
    }

    pub fn required(&self, field: &str) -> Result<String, Error> {
        self.text(field)?.ok_or_else(|| bad(field, "must be a string"))
    }

    pub fn flag(&self, field: &str) -> Result<bool, Error> {
        Ok(self.optional(field, "true or false", Json::as_bool)?.unwrap_or(false))
    }

    pub fn binding(&self) -> Result<Vec<(String, Given)>, Error> {
        if self.0["binding"].is_null() { Ok(Vec::new()) } else { binding(&self.0["binding"]) }
    }

    /// Values as a person has typed them. Each is read by its variable's type, as on the command line.
    pub fn typed(&self) -> Result<Vec<(String, Given)>, Error> {
        let pairs = self.optional("typed", "an object", Json::as_object)?.into_iter().flatten();
        let text = |name: &String, json: &Json| {
            json.as_str().map(str::to_owned).ok_or_else(|| bad(&format!("typed.{name}"), "must be a string"))
        };
        pairs.map(|(name, json)| Ok((name.clone(), Given::Text(text(name, json)?)))).collect()
    }
}
