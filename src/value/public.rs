//! A value as the library gives and takes it.

use std::fmt;

use serde::Serialize;

use super::Val;

/// A value in a token, a table or a binding.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// One more value of each type, equal to itself alone.
    Null,
    /// A `bool`.
    Bool(bool),
    /// An `int`.
    Int(i64),
    /// A `real`.
    Real(f64),
    /// A `string`. A decimal, a time, a date and a UUID are strings too, spelt as in JSON: `"0.30"`.
    String(String),
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Real(value)
    }
}

impl From<&str> for Value {
    fn from(value: &str) -> Self {
        Self::String(value.to_owned())
    }
}

impl From<String> for Value {
    fn from(value: String) -> Self {
        Self::String(value)
    }
}

/// Writes the value as a net file would.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Val::from(self).fmt(f)
    }
}

impl From<&Value> for Val {
    fn from(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::bool(*flag),
            Value::Int(number) => Self::Int(*number),
            // NaN stays, so that it is refused and not taken for null.
            Value::Real(number) => Self::Real(number + 0.0),
            Value::String(text) => Self::text(text),
        }
    }
}

impl From<&Val> for Value {
    fn from(value: &Val) -> Self {
        match value {
            Val::Null => Self::Null,
            Val::False | Val::True => Self::Bool(matches!(value, Val::True)),
            Val::Int(number) => Self::Int(*number),
            Val::Real(number) => Self::Real(*number),
            _ => Self::String(value.plain()),
        }
    }
}
