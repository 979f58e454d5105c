//! Values: the public [`Value`], and the compact [`Val`] that the engine works with.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Serialize, Serializer};
use smallvec::SmallVec;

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
    /// A `string`.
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

/// What a type is made of. `Raw` is a column that the net leaves alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Base {
    Int,
    Real,
    String,
    Bool,
    Raw,
}

impl Base {
    pub fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Real => "real",
            Self::String => "string",
            Self::Bool => "bool",
            Self::Raw => "untyped",
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Int | Self::Real)
    }
}

const INLINE: usize = 14;

/// Sixteen bytes. Short strings lie inline, so most values copy and hash without touching the heap.
#[derive(Clone, Default)]
pub(crate) enum Val {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    /// Never NaN or negative zero: see [`Val::real`].
    Real(f64),
    /// The bytes, zeros, and the length last.
    Short([u8; INLINE + 1]),
    Long(Arc<String>),
    Bytes(Arc<Bytes>),
}

/// A BLOB, or text that is not UTF-8. No net can use one, but it must pass through unharmed.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Bytes {
    pub is_text: bool,
    pub data: Vec<u8>,
}

pub(crate) type Row = SmallVec<[Val; 4]>;

impl Val {
    pub fn text(text: &str) -> Self {
        if text.len() > INLINE {
            return Self::Long(Arc::new(text.to_owned()));
        }
        let mut bytes = [0; INLINE + 1];
        bytes[..text.len()].copy_from_slice(text.as_bytes());
        bytes[INLINE] = text.len() as u8;
        Self::Short(bytes)
    }

    pub fn real(number: f64) -> Self {
        if number.is_nan() { Self::Null } else { Self::Real(number + 0.0) }
    }

    pub fn bytes(data: &[u8], is_text: bool) -> Self {
        Self::Bytes(Arc::new(Bytes { is_text, data: data.to_vec() }))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn utf8(&self) -> Option<&[u8]> {
        match self {
            Self::Short(bytes) => Some(&bytes[..bytes[INLINE] as usize]),
            Self::Long(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Long(text) => Some(text),
            _ => std::str::from_utf8(self.utf8()?).ok(),
        }
    }

    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int(number) => Some(number as f64),
            Self::Real(number) => Some(number),
            _ => None,
        }
    }

    /// Whether this is a value of the base. SQLite lets any cell hold anything.
    pub fn fits(&self, base: Base) -> bool {
        match (self, base) {
            (Self::Real(number), Base::Real) => number.is_finite(),
            (Self::Null, _) | (_, Base::Raw) | (Self::Bool(_), Base::Bool) | (Self::Int(_), Base::Int) => true,
            (Self::Short(_) | Self::Long(_), Base::String) => true,
            _ => false,
        }
    }

    /// The value as one of `base`: an integer fits `real`.
    pub fn into_base(self, base: Base) -> Option<Self> {
        match (self, base) {
            (Self::Int(number), Base::Real) => Some(Self::Real(number as f64)),
            (value, _) => value.fits(base).then_some(value),
        }
    }

    /// Reads what a person typed. A string is taken as it stands.
    pub fn parse(text: &str, base: Base) -> Option<Self> {
        let word = text.trim().to_ascii_lowercase();
        match (base, word.as_str()) {
            (Base::String | Base::Raw, _) => Some(Self::text(text)),
            (_, "null") => Some(Self::Null),
            (Base::Bool, "true" | "1") => Some(Self::Bool(true)),
            (Base::Bool, "false" | "0") => Some(Self::Bool(false)),
            (Base::Bool, _) => None,
            (Base::Int, _) => word.parse().ok().map(Self::Int),
            (Base::Real, _) => word.parse().ok().filter(|number: &f64| number.is_finite()).map(Self::real),
        }
    }

    pub fn from_json(json: &serde_json::Value) -> Option<Self> {
        use serde_json::Value as Json;
        match json {
            Json::Null => Some(Self::Null),
            Json::Bool(flag) => Some(Self::Bool(*flag)),
            Json::Number(number) => number.as_i64().map(Self::Int).or(number.as_f64().map(Self::real)),
            Json::String(text) => Some(Self::text(text)),
            _ => None,
        }
    }

    /// Like `Display`, but a string has no quotes.
    pub fn plain(&self) -> String {
        self.as_str().map_or_else(|| self.to_string(), str::to_owned)
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Bool(_) => 1,
            Self::Int(_) => 2,
            Self::Real(_) => 3,
            Self::Short(_) | Self::Long(_) => 4,
            Self::Bytes(_) => 5,
        }
    }
}

impl PartialEq for Val {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Short(a), Self::Short(b)) => a == b,
            _ => self.cmp(other).is_eq(),
        }
    }
}

impl Eq for Val {}

impl Ord for Val {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Real(a), Self::Real(b)) => a.total_cmp(b),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            _ => self.rank().cmp(&other.rank()).then_with(|| self.utf8().cmp(&other.utf8())),
        }
    }
}

impl PartialOrd for Val {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Val {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Int(number) => state.write_i64(*number),
            Self::Short(bytes) => {
                let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|i| bytes[at + i]));
                state.write_u64(word(0));
                state.write_u64(word(7));
            }
            Self::Null => state.write_u64(0x9e37_79b9),
            Self::Bool(flag) => state.write_u64(u64::from(*flag)),
            Self::Real(number) => state.write_u64(number.to_bits()),
            Self::Long(text) => state.write(text.as_bytes()),
            Self::Bytes(bytes) => state.write(&bytes.data),
        }
    }
}

impl fmt::Display for Val {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(flag) => write!(f, "{flag}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Real(number) => write!(f, "{number:?}"),
            Self::Bytes(bytes) => {
                f.write_str("x'")?;
                bytes.data.iter().take(32).try_for_each(|byte| write!(f, "{byte:02x}"))?;
                f.write_str(if bytes.data.len() > 32 { "...'" } else { "'" })
            }
            _ => write!(f, "'{}'", self.as_str().unwrap_or_default().replace('\'', "''")),
        }
    }
}

impl fmt::Debug for Val {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Val {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(flag) => serializer.serialize_bool(*flag),
            Self::Int(number) => serializer.serialize_i64(*number),
            Self::Real(number) => serializer.serialize_f64(*number),
            Self::Bytes(_) => serializer.collect_str(self),
            _ => serializer.serialize_str(self.as_str().unwrap_or_default()),
        }
    }
}

impl From<&Value> for Val {
    fn from(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(*flag),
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
            Val::Bool(flag) => Self::Bool(*flag),
            Val::Int(number) => Self::Int(*number),
            Val::Real(number) => Self::Real(*number),
            _ => Self::String(value.plain()),
        }
    }
}

/// Values by name, in order: a binding or a witness. A JSON object.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Named(pub Vec<(String, Val)>);

impl Named {
    pub fn new<'a>(names: impl IntoIterator<Item = &'a str>, values: &[Val]) -> Self {
        Self(names.into_iter().map(str::to_owned).zip(values.iter().cloned()).collect())
    }

    pub fn from_json(json: &serde_json::Value) -> Option<Self> {
        let pairs = json.as_object()?.iter().map(|(name, value)| Some((name.clone(), Val::from_json(value)?)));
        pairs.collect::<Option<_>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&Val> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value)
    }
}

impl Serialize for Named {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl fmt::Display for Named {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&list(self.0.iter().map(|(name, value)| format!("{name}={value}"))))
    }
}

/// The items with commas between them.
pub(crate) fn list(items: impl IntoIterator<Item = impl fmt::Display>) -> String {
    join(items, ", ")
}

pub(crate) fn join(items: impl IntoIterator<Item = impl fmt::Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// "1 token", "2 tokens".
pub(crate) fn counted(count: impl fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// Text for a terminal: on one line, and with no escape sequence that it would obey.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .flat_map(|c| {
            c.is_control().then(|| c.escape_default()).into_iter().flatten().chain((!c.is_control()).then_some(c))
        })
        .collect()
}
