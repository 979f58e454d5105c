//! Values: the public [`Value`], and the compact [`Val`] that the engine works with.

mod base;
pub(crate) mod decimal;
mod public;
mod reading;

use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

pub(crate) use base::{Base, UuidSpelling};
pub use public::Value;
use serde::{Serialize, Serializer};
use smallvec::SmallVec;
use uuid::Uuid;

use crate::time::Micros;
use crate::time::calendar::{self, Days};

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
    /// Only decimals of one scale meet in a comparison.
    Decimal {
        scale: u32,
        units: i64,
    },
    Time(Micros),
    Date(Days),
    Uuid(UuidSpelling, Arc<Uuid>),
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
pub(crate) fn rows_of(cells: &[Val], width: usize, count: usize) -> impl Iterator<Item = &[Val]> + Clone {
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
            Self::Decimal { units: steps, .. } | Self::Time(steps) | Self::Date(steps) => *steps as u64,
            Self::Uuid(_, id) => hash(id.as_bytes()),
            _ => !u64::from(self.rank()) << 8,
        }
    }

    pub fn real(number: f64) -> Self {
        if number.is_nan() { Self::Null } else { Self::Real(number + 0.0) }
    }

    pub fn decimal(units: i64, scale: u8) -> Self {
        Self::Decimal { scale: scale.into(), units }
    }

    /// The value that lies so many of the base's smallest steps from zero, or from 1970.
    pub fn from_steps(steps: i64, base: Base) -> Option<Self> {
        match base {
            Base::Int => Some(Self::Int(steps)),
            Base::Decimal(scale) => Some(Self::decimal(steps, scale)),
            Base::Time => calendar::TIMES.contains(&steps).then_some(Self::Time(steps)),
            Base::Date => {
                let [first, last] = [calendar::TIMES.start(), calendar::TIMES.end()].map(|&end| calendar::day_of(end));
                (first..=last).contains(&steps).then_some(Self::Date(steps))
            }
            _ => None,
        }
    }

    /// The inverse of [`Self::from_steps`].
    #[inline]
    pub fn steps(&self) -> Option<i64> {
        match *self {
            Self::Int(steps) | Self::Decimal { units: steps, .. } | Self::Time(steps) | Self::Date(steps) => {
                Some(steps)
            }
            _ => None,
        }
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
            (Self::Short(_) | Self::Long(_), Base::String)
            | (Self::Time(_), Base::Time)
            | (Self::Date(_), Base::Date) => true,
            (Self::Decimal { scale, .. }, Base::Decimal(wanted)) => *scale == u32::from(wanted),
            (Self::Uuid(spelling, _), Base::Uuid(wanted)) => *spelling == wanted,
            _ => false,
        }
    }

    /// Like `Display`, but with no quotes.
    pub fn plain(&self) -> String {
        match self {
            Self::Short(_) | Self::Long(_) => self.as_str().unwrap_or_default().to_owned(),
            Self::Time(time) => calendar::time_text(*time),
            Self::Date(day) => calendar::date(*day).to_string(),
            Self::Uuid(_, id) => id.to_string(),
            _ => self.to_string(),
        }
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
            Self::Decimal { .. } => 7,
            Self::Time(_) => 8,
            Self::Date(_) => 9,
            Self::Uuid(..) => 10,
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
                    &Self::Decimal { scale, units } => Self::Decimal { scale, units },
                    Self::Time(time) => Self::Time(*time),
                    Self::Date(day) => Self::Date(*day),
                    Self::Uuid(spelling, id) => Self::Uuid(*spelling, id.clone()),
                    Self::Null | Self::Int(_) | Self::Short(_) => Self::Null,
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
            (Self::Int(a), Self::Int(b))
            | (Self::Decimal { units: a, .. }, Self::Decimal { units: b, .. })
            | (Self::Time(a), Self::Time(b))
            | (Self::Date(a), Self::Date(b)) => a.cmp(b),
            (Self::Uuid(_, a), Self::Uuid(_, b)) => a.cmp(b),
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

/// FNV-1a. It is the same on every machine and in every release, so workers can agree by it.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
    let hash = bytes
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    // Its low bits depend on few of the input's.
    hash ^ hash >> 32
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
            Self::Decimal { scale, units } => f.write_str(&decimal::text(*units, *scale)),
            Self::Short(_) | Self::Long(_) | Self::Time(_) | Self::Date(_) | Self::Uuid(..) => {
                write!(f, "'{}'", self.plain().replace('\'', "''"))
            }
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
            Self::Short(_) | Self::Long(_) => serializer.serialize_str(self.as_str().unwrap_or_default()),
            _ => serializer.serialize_str(&self.plain()),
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
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value)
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
