//! A statement with its parameters, and what comes back. All values travel as text.

use std::sync::Arc;

use serde_json::Value as Json;

use crate::sql::postgres::values::{text_of, value_of};
use crate::time::Micros;
use crate::value::{Base, Row, Val};

/// The ids of a built-in type and of its array.
fn oids(base: Base) -> [u32; 2] {
    match base {
        Base::Int => [20, 1016],
        Base::Real => [701, 1022],
        Base::String | Base::Raw => [25, 1009],
        Base::Bool => [16, 1000],
        Base::Time => [1184, 1185],
        Base::Date => [1082, 1182],
        Base::Uuid(_) => [2950, 2951],
        Base::Decimal(_) => [1700, 1231],
    }
}

#[derive(Clone)]
pub(super) struct Param {
    /// With 0 the server infers the type.
    pub oid: u32,
    pub text: Option<String>,
}

impl Param {
    pub fn new(base: Base, value: &Val) -> Self {
        Self { oid: oids(base)[0], text: text_of(value) }
    }

    pub fn time(time: Micros) -> Self {
        let times = crate::time::calendar::TIMES;
        Self::new(Base::Time, &Val::Time(time.clamp(*times.start(), *times.end())))
    }

    pub fn list<'a>(base: Base, values: impl IntoIterator<Item = &'a Val>) -> Self {
        let mut list = Self::empty_list(base);
        values.into_iter().for_each(|value| list.push(value));
        list
    }

    pub fn empty_list(base: Base) -> Self {
        Self { oid: oids(base)[1], text: Some("{}".to_owned()) }
    }

    /// Onto a list.
    pub fn push(&mut self, value: &Val) {
        let list = self.text.get_or_insert_default();
        list.pop();
        list.extend((list.len() > 1).then_some(','));
        match text_of(value) {
            None => list.push_str("NULL"),
            Some(text) => {
                list.push('"');
                text.chars().for_each(|c| list.extend(matches!(c, '"' | '\\').then_some('\\').into_iter().chain([c])));
                list.push('"');
            }
        }
        list.push('}');
    }
}

impl From<i64> for Param {
    fn from(number: i64) -> Self {
        Self::new(Base::Int, &Val::Int(number))
    }
}

impl From<bool> for Param {
    fn from(flag: bool) -> Self {
        Self::new(Base::Bool, &Val::bool(flag))
    }
}

impl From<&str> for Param {
    fn from(text: &str) -> Self {
        Some(text.to_owned()).into()
    }
}

impl From<String> for Param {
    fn from(text: String) -> Self {
        Some(text).into()
    }
}

impl From<Option<String>> for Param {
    fn from(text: Option<String>) -> Self {
        Self { oid: oids(Base::String)[0], text }
    }
}

#[derive(Clone)]
pub(super) struct Call {
    pub sql: Arc<str>,
    pub params: Vec<Param>,
    /// The server keeps it prepared.
    pub is_kept: bool,
}

impl Call {
    pub fn new(sql: impl Into<Arc<str>>) -> Self {
        Self { sql: sql.into(), params: Vec::new(), is_kept: true }
    }

    /// One that is planned for its very parameters, and then forgotten.
    pub fn once(sql: impl Into<Arc<str>>) -> Self {
        Self { is_kept: false, ..Self::new(sql) }
    }

    pub fn with(mut self, param: impl Into<Param>) -> Self {
        self.params.push(param.into());
        self
    }

    pub fn with_all(mut self, params: impl IntoIterator<Item = Param>) -> Self {
        self.params.extend(params);
        self
    }

    /// `LIMIT` takes no more than an int.
    pub fn with_limit(self, limit: u64) -> Self {
        self.with(limit.min(i64::MAX as u64) as i64)
    }
}

/// A row of a result.
#[derive(Default)]
pub(crate) struct Cells(pub(super) Vec<Option<String>>);

impl Cells {
    pub fn get(&self, column: usize) -> Option<&str> {
        self.0.get(column)?.as_deref()
    }

    pub fn text(&self, column: usize) -> String {
        self.get(column).unwrap_or_default().to_owned()
    }

    pub fn int(&self, column: usize) -> i64 {
        self.get(column).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    pub fn flag(&self, column: usize) -> bool {
        self.get(column) == Some("t")
    }

    /// One that someone has spoilt reads as `null`.
    pub fn json(&self, column: usize) -> Json {
        self.get(column).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
    }

    /// An application may delay a token until `infinity`.
    pub fn time(&self, column: usize) -> Option<Micros> {
        let text = self.get(column)?;
        let far = if text.starts_with('-') || text.ends_with("BC") { 0 } else { crate::time::LATEST };
        Some(value_of(Some(text), Base::Time).steps().unwrap_or(far))
    }

    /// The first cells, one for each base.
    pub fn values(&self, bases: impl IntoIterator<Item = Base>) -> Row {
        bases.into_iter().enumerate().map(|(column, base)| value_of(self.get(column), base)).collect()
    }
}

#[derive(Default)]
pub(super) struct Reply {
    pub rows: Vec<Cells>,
    /// What the engine's triggers have said of the rows that the statement changed.
    pub captured: Vec<String>,
}

impl Reply {
    /// All `null` if there is no row.
    pub fn into_row(self) -> Cells {
        self.rows.into_iter().next().unwrap_or_default()
    }
}
