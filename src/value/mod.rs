//! Values: the public [`Value`], and the compact [`Val`] that the engine works with.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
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

/// A short string, padded with zeros.
#[derive(Clone, Copy, PartialEq)]
#[repr(align(4))]
pub(crate) struct Inline([u8; 12]);

impl Inline {
    #[inline(always)]
    fn head(&self) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|byte| self.0[byte]))
    }

    #[inline(always)]
    fn tail(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|byte| self.0[byte + 4]))
    }
}

/// Sixteen bytes. Short strings lie inline, so most values copy and hash without touching the heap.
///
/// No payload is smaller than four bytes. One that was would make every copy go piece by piece, and stall.
#[derive(Default)]
pub(crate) enum Val {
    #[default]
    Null,
    False,
    True,
    Int(i64),
    /// Never NaN or negative zero: see [`Val::real`].
    Real(f64),
    Short(Inline),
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

/// The first rows of cells that lie one after another. Unlike `chunks`, it allows rows without a cell.
#[inline]
pub(crate) fn rows_of(cells: &[Val], width: usize, count: usize) -> impl Iterator<Item = &[Val]> {
    (0..count).map(move |number| &cells[number * width..][..width])
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

impl Val {
    pub fn text(text: &str) -> Self {
        let mut bytes = [0; 12];
        match bytes.get_mut(..text.len()).filter(|_| !text.as_bytes().contains(&0)) {
            Some(start) => start.copy_from_slice(text.as_bytes()),
            None => return Self::Long(Arc::new(text.to_owned())),
        }
        Self::Short(Inline(bytes))
    }

    pub fn bool(flag: bool) -> Self {
        if flag { Self::True } else { Self::False }
    }

    pub fn as_bool(&self) -> Option<bool> {
        matches!(self, Self::True | Self::False).then_some(matches!(self, Self::True))
    }

    /// Equal values give equal words.
    #[inline(always)]
    pub fn word(&self) -> u64 {
        match self {
            Self::Int(number) => *number as u64,
            Self::Short(inline) => mix(inline.head().into(), inline.tail()),
            _ => self.other_word(),
        }
    }

    #[inline(never)]
    fn other_word(&self) -> u64 {
        let hash = |bytes: &[u8]| foldhash::fast::FixedState::default().hash_one(bytes);
        match self {
            Self::Real(number) => number.to_bits(),
            Self::Long(text) => hash(text.as_bytes()),
            Self::Bytes(bytes) => hash(&bytes.data),
            _ => !u64::from(self.rank()) << 8,
        }
    }

    pub fn real(number: f64) -> Self {
        if number.is_nan() { Self::Null } else { Self::Real(number + 0.0) }
    }

    /// A duration: an int if it is whole.
    pub fn seconds(seconds: f64) -> Self {
        if seconds.fract() == 0.0 && seconds.abs() < 1e15 { Self::Int(seconds as i64) } else { Self::real(seconds) }
    }

    pub fn bytes(data: &[u8], is_text: bool) -> Self {
        Self::Bytes(Arc::new(Bytes { is_text, data: data.to_vec() }))
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    #[inline]
    pub fn utf8(&self) -> Option<&[u8]> {
        match self {
            Self::Short(Inline(bytes)) => {
                let padded = u128::from_le_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)));
                Some(&bytes[..16 - padded.leading_zeros() as usize / 8])
            }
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
    #[inline]
    pub fn fits(&self, base: Base) -> bool {
        match (self, base) {
            (Self::Real(number), Base::Real) => number.is_finite(),
            (Self::Null, _) | (_, Base::Raw) | (Self::True | Self::False, Base::Bool) | (Self::Int(_), Base::Int) => {
                true
            }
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
            (Base::Bool, "true" | "1") => Some(Self::True),
            (Base::Bool, "false" | "0") => Some(Self::False),
            (Base::Bool, _) => None,
            (Base::Int, _) => word.parse().ok().map(Self::Int),
            (Base::Real, _) => word.parse().ok().filter(|number: &f64| number.is_finite()).map(Self::real),
        }
    }

    pub fn from_json(json: &serde_json::Value) -> Option<Self> {
        use serde_json::Value as Json;
        match json {
            Json::Null => Some(Self::Null),
            Json::Bool(flag) => Some(Self::bool(*flag)),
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
            Self::False => 1,
            Self::True => 2,
            Self::Int(_) => 3,
            Self::Real(_) => 4,
            Self::Short(_) | Self::Long(_) => 5,
            Self::Bytes(_) => 6,
        }
    }
}

/// By hand, so that the two common cases are a compare and a copy, where a derived one jumps through a table.
impl Clone for Val {
    #[inline(always)]
    fn clone(&self) -> Self {
        match self {
            Self::Int(number) => Self::Int(*number),
            Self::Short(inline) => Self::Short(*inline),
            other => {
                std::hint::cold_path();
                match other {
                    Self::False => Self::False,
                    Self::True => Self::True,
                    Self::Real(number) => Self::Real(*number),
                    Self::Long(text) => Self::Long(text.clone()),
                    Self::Bytes(bytes) => Self::Bytes(bytes.clone()),
                    _ => Self::Null,
                }
            }
        }
    }
}

/// Like `extend_from_slice`, which for values is a call that costs more than a short row.
#[inline(always)]
pub(crate) fn append(cells: &mut Vec<Val>, row: &[Val]) {
    for value in row {
        cells.push(value.clone());
    }
}

/// Like `collect`, for the same reason.
#[inline(always)]
pub(crate) fn to_row(values: &[Val]) -> Row {
    let mut row = Row::new();
    values.iter().for_each(|value| row.push(value.clone()));
    row
}

#[inline(always)]
pub(crate) fn nulls(count: usize) -> Row {
    if count <= 4 { Row::from_buf_and_len([const { Val::Null }; 4], count) } else { Row::from_elem(Val::Null, count) }
}

impl PartialEq for Val {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Short(a), Self::Short(b)) => a == b,
            (Self::Int(_) | Self::Short(_), _) => false,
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
        state.write_u64(self.word());
    }
}

/// Folds a word into a hash.
#[inline(always)]
pub(crate) fn mix(hash: u64, word: u64) -> u64 {
    let product =
        u128::from(hash.wrapping_mul(0x2545_f491_4f6c_dd1d) ^ word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// One multiplication for each word. The high bits are the well mixed ones.
#[inline(always)]
pub(crate) fn hash_values<'a>(values: impl Iterator<Item = &'a Val>) -> u32 {
    let fold = |hash: u64, word: u64| (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut hash = 0;
    for value in values {
        hash = match value {
            Val::Int(number) => fold(hash, *number as u64),
            Val::Short(inline) => fold(fold(hash, inline.head().into()), inline.tail()),
            _ => fold(hash, value.other_word()),
        };
    }
    (hash >> 32) as u32
}

/// A stored 32-bit hash as the 64 bits that a hash table wants.
#[inline(always)]
pub(crate) fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl fmt::Display for Val {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::False => f.write_str("false"),
            Self::True => f.write_str("true"),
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
            Self::False | Self::True => serializer.serialize_bool(matches!(self, Self::True)),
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

/// Values by name, in order: a binding or a witness. A JSON object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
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
