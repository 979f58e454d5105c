//! Values to their [working form](crate::model::Form) in SQLite, and back.

use rusqlite::ToSql;
use rusqlite::types::{Assign, ValueRef};

use crate::model::Relation;
use crate::time::{self, Micros};
use crate::value::{Base, Row, UuidSpelling, Val};

impl ToSql for Val {
    #[inline]
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        let text;
        match self {
            Self::Null => ValueRef::Null,
            Self::False => ValueRef::Integer(0),
            Self::True => ValueRef::Integer(1),
            Self::Int(number) | Self::Decimal { units: number, .. } | Self::Time(number) => ValueRef::Integer(*number),
            Self::Uuid(UuidSpelling::Blob, id) => ValueRef::Blob(id.as_bytes()),
            Self::Date(_) | Self::Uuid(..) => {
                text =
                    if let Self::Uuid(UuidSpelling::Hex, id) = self { id.simple().to_string() } else { self.plain() };
                ValueRef::Text(text.as_bytes())
            }
            Self::Real(number) => ValueRef::Real(*number),
            Self::Bytes(bytes) if bytes.is_text => ValueRef::Text(&bytes.data),
            Self::Bytes(bytes) => ValueRef::Blob(&bytes.data),
            Self::Short(_) | Self::Long(_) => ValueRef::Text(self.utf8().unwrap_or_default()),
        }
        .to_sql(assign)
    }
}

/// Never fails: a cell of the wrong type stays what it is, and only a binding that uses it is an error.
#[inline]
pub(super) fn decode(cell: ValueRef<'_>, base: Base) -> Val {
    match (cell, base) {
        (ValueRef::Null, _) => Val::Null,
        _ if base.is_quoted()
            && let Some(value) = decode_quoted(cell, base) =>
        {
            value
        }
        (ValueRef::Integer(flag @ (0 | 1)), Base::Bool) => Val::bool(flag == 1),
        (ValueRef::Integer(number), Base::Real) if number as f64 as i128 == i128::from(number) => {
            Val::real(number as f64)
        }
        (ValueRef::Integer(number), _) => Val::Int(number),
        (ValueRef::Real(number), _) => Val::real(number),
        (ValueRef::Text(bytes), _) => std::str::from_utf8(bytes).map_or_else(|_| Val::bytes(bytes, true), Val::text),
        (ValueRef::Blob(bytes), _) => Val::bytes(bytes, false),
    }
}

/// Only the one spelling that SQL compares rightly counts.
#[inline(never)]
fn decode_quoted(cell: ValueRef<'_>, base: Base) -> Option<Val> {
    match (cell, base) {
        (ValueRef::Integer(steps), Base::Decimal(_) | Base::Time) => Val::from_steps(steps, base),
        (ValueRef::Blob(bytes), Base::Uuid(spelling @ UuidSpelling::Blob)) => {
            Some(Val::Uuid(spelling, uuid::Uuid::from_slice(bytes).ok()?.into()))
        }
        (ValueRef::Text(text), Base::Date | Base::UUID | Base::Uuid(UuidSpelling::Hex)) => {
            let text = std::str::from_utf8(text).ok()?;
            let value = Val::from_text(text, base).ok()?;
            let usual =
                if base == Base::Uuid(UuidSpelling::Hex) { value.plain().replace('-', "") } else { value.plain() };
            (usual == text).then_some(value)
        }
        _ => None,
    }
}

/// The first cells of a result, one for each base.
pub(super) fn decode_cells(cells: &rusqlite::Row<'_>, bases: impl Iterator<Item = Base>) -> rusqlite::Result<Row> {
    bases.enumerate().map(|(position, base)| Ok(decode(cells.get_ref(position)?, base))).collect()
}

/// A result that starts with the relation's columns.
pub(super) fn decode_row(cells: &rusqlite::Row<'_>, relation: &Relation) -> rusqlite::Result<Row> {
    decode_cells(cells, relation.columns.iter().map(|column| column.ty.base))
}

/// A token's `_due`.
pub(super) fn due_cell(due: Option<Micros>) -> Val {
    due.map_or(Val::Null, |due| Val::real(time::to_seconds(due)))
}
