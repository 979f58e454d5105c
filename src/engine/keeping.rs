//! Whether a column gives back the value that is put in.

use crate::error::{Error, Result};
use crate::model::{Affinity, Column, ColumnId, Model};
use crate::value::Val;

pub(super) fn check_kept(model: &Model, id: ColumnId, value: &Val) -> Result<()> {
    let column = &model.relations[id];
    let name = || format!("`{}`", model.column_name(id));
    match column.form.loses(value) {
        Some(cause) => Err(Error::binding(format!("{value}, for {}, {cause}", name()))),
        None if reads_back(column, value) => Ok(()),
        None => Err(Error::binding(format!(
            "SQLite would keep {value} in {} as a number, which reads back differently",
            name()
        ))),
    }
}

/// Whether text survives a column in which SQLite turns numeric text into numbers.
fn reads_back(column: &Column, value: &Val) -> bool {
    let hex = if let Val::Uuid(_, id) = value { Some(id.simple().to_string()) } else { None };
    let Some(text) = hex.as_deref().or(value.as_str()) else { return true };
    let trimmed = text.trim_matches(|c: char| c.is_ascii_whitespace());
    let numeric = trimmed.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
    let Some(number) = trimmed.parse::<f64>().ok().filter(|_| numeric) else { return true };
    match text.parse::<i64>() {
        Ok(int) => int.to_string() == text && column.affinity == Affinity::Numeric,
        // Older clients print 15 digits.
        Err(_) => number.fract() != 0.0 && number.abs() >= 1e-4 && number.to_string() == text && text.len() <= 16,
    }
}
