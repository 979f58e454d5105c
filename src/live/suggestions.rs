//! Warns of columns that seem to hold money, times, UUIDs or Booleans which the net takes for something else.

use crate::diagnostic::Diagnostic;
use crate::error::Result;
use crate::model::{Column, ColumnId, DefaultValue, Form, Model, Usage};
use crate::store::Database;
use crate::time::{self, calendar};
use crate::value::decimal::{self, REAL_DIGITS};
use crate::value::{Base, Val, list, to_json};

/// From 2001 to 2286. A smaller number is more likely a count or a year.
const LIKELY_SECONDS: std::ops::Range<f64> = 1e9..1e10;
const MONEY_WORDS: [&str; 8] = ["amount", "balance", "cost", "credit", "fee", "price", "salary", "total"];

/// A type to declare.
#[derive(PartialEq)]
struct Suggestion {
    name: &'static str,
    /// Its keys, but for `columns`.
    keys: String,
    /// What the columns seem to hold, and what comes of that now.
    finding: &'static str,
}

pub(crate) fn types(db: &dyn Database, model: &Model) -> Result<Vec<Diagnostic>> {
    Ok(advice(db, model)?.into_iter().map(|advice| advice.warning).collect())
}

/// For `[types]`.
pub(crate) fn lines(db: &dyn Database, model: &Model) -> Result<Vec<String>> {
    Ok(advice(db, model)?.into_iter().map(|advice| advice.line).collect())
}

struct Advice {
    warning: Diagnostic,
    line: String,
}

/// One for each type, with all its columns, so that they can still be compared with each other.
fn advice(db: &dyn Database, model: &Model) -> Result<Vec<Advice>> {
    let mut found: Vec<(Suggestion, Vec<ColumnId>)> = Vec::new();
    for (rel, table) in model.tables().filter(|(_, table)| table.is_named) {
        for (position, column) in table.columns.iter().enumerate() {
            if column.usage == Usage::Unnamed || column.ty.base.is_quoted() || column.form != Form::Working {
                continue;
            }
            let (id, cells) = (ColumnId { rel, column: position }, db.sample(table, position)?);
            let look = Look { column, declared: column.declared.to_ascii_uppercase(), cells: &cells };
            let Some(suggestion) = look.flag().or_else(|| look.uuid()).or_else(|| look.time()).or_else(|| look.money())
            else {
                continue;
            };
            let named_type = |id: ColumnId| Some(model.relations[id].ty).filter(|ty| ty.is_named());
            match found.iter_mut().find(|(other, ids)| *other == suggestion && named_type(ids[0]) == named_type(id)) {
                Some((_, ids)) => ids.push(id),
                None => found.push((suggestion, vec![id])),
            }
        }
    }
    let mut names: Vec<String> = model
        .types
        .iter()
        .filter(|definition| model.is_users_type(definition.ty))
        .map(|definition| definition.name.clone())
        .collect();
    let warning = |(Suggestion { name, keys, finding }, ids): (Suggestion, Vec<ColumnId>)| {
        let first = &model.relations[ids[0]];
        let (verb, name) = if first.ty.is_named() {
            ("write", model.type_name(first.ty).to_owned())
        } else {
            let mut unused = [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}{number}")));
            ("add", unused.find(|name| !names.contains(name)).unwrap_or_default())
        };
        let columns: Vec<String> = ids.iter().map(|&id| model.column_name(id)).collect();
        let line = format!("{name} = {{ {keys}, columns = [{}] }}", list(columns.iter().map(to_json)));
        names.push(name);
        let subject = list(columns.iter().map(|column| format!("`{column}`")));
        let message = format!("{subject} {} to hold {finding}", if ids.len() == 1 { "seems" } else { "seem" });
        Advice {
            warning: Diagnostic::warning(first.named_at, message).hint(format!("under [types], {verb}\n{line}")),
            line,
        }
    };
    Ok(found.into_iter().map(warning).collect())
}

/// A column's declaration, and some of its cells.
struct Look<'a> {
    column: &'a Column,
    /// In upper case.
    declared: String,
    cells: &'a [Val],
}

impl Look<'_> {
    fn declares(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.declared.contains(word))
    }

    /// Whether there are cells, and all are text that passes.
    fn all_text(&self, test: impl Fn(&str) -> bool) -> bool {
        !self.cells.is_empty() && self.cells.iter().all(|cell| cell.as_str().is_some_and(&test))
    }

    fn any_text(&self, test: impl Fn(&str) -> bool) -> bool {
        self.cells.iter().filter_map(Val::as_str).any(test)
    }

    fn flag(&self) -> Option<Suggestion> {
        const PAIRS: [[&str; 2]; 8] = [
            ["t", "f"],
            ["true", "false"],
            ["True", "False"],
            ["TRUE", "FALSE"],
            ["T", "F"],
            ["Y", "N"],
            ["y", "n"],
            ["yes", "no"],
        ];
        let default = if let DefaultValue::Constant(cell) = &self.column.default { cell.as_str() } else { None };
        let [yes, no] = PAIRS.into_iter().find(|pair| match self.column.ty.base {
            Base::Bool => {
                self.any_text(|text| pair.contains(&text)) || default.is_some_and(|text| pair.contains(&text))
            }
            _ => PAIRS[..4].contains(pair) && self.all_text(|text| pair.contains(&text)),
        })?;
        let keys = format!("base = \"bool\", stored = [\"{yes}\", \"{no}\"]");
        Some(Suggestion { name: "flag", keys, finding: "Booleans as text, which equal neither `true` nor `false`" })
    }

    fn uuid(&self) -> Option<Suggestion> {
        // A hash of 32 digits has no version.
        let is_uuid = |text: &str| {
            uuid::Uuid::try_parse(text).is_ok_and(|id| {
                text.len() == 36 || (id.get_version().is_some() && id.get_variant() == uuid::Variant::RFC4122)
            })
        };
        let is_declared = self.declares(&["UUID", "GUID", "CHAR(32)", "CHAR(36)"]) && !self.declares(&["VARCHAR(32)"]);
        let stored = match self.cells.first() {
            None if is_declared && self.declares(&["(32)"]) => "hex",
            None if is_declared => "text",
            Some(first) if self.all_text(is_uuid) && first.plain().len() == 32 => "hex",
            Some(_) if self.all_text(is_uuid) && self.any_text(|text| text.contains(char::is_uppercase)) => "upper",
            Some(_) if self.all_text(is_uuid) => "text",
            _ => return None,
        };
        let keys = format!("base = \"uuid\", stored = \"{stored}\"");
        Some(Suggestion { name: "key", keys, finding: "UUIDs, and a fresh string is none" })
    }

    fn time(&self) -> Option<Suggestion> {
        let name = self.column.name.to_ascii_lowercase();
        let is_declared = self.declares(&["DATETIME", "TIMESTAMP"]);
        let is_named = name.ends_with("_at")
            || self.column.name.ends_with("At")
            || name.ends_with("time")
            || name.ends_with("timestamp");
        let has_ticks = |each_second: f64| {
            (self.column.keeps_numbers() || (is_named && self.column.ty.base == Base::Int))
                && self
                    .cells
                    .iter()
                    .filter_map(Val::as_f64)
                    .any(|number| LIKELY_SECONDS.contains(&(number / each_second)))
        };
        let is_time = |text: &str| text.len() >= "2026-03-04 05:06".len() && calendar::parse_time(text).is_ok();
        // What `timestamp()` writes sorts rightly among its like.
        let is_stamp = |text: &str| calendar::parse_time(text).is_ok_and(|time| time::iso_seconds(time) == text);
        let has_clock_default = matches!(&self.column.default, DefaultValue::Sql(sql) if sql.is_volatile());
        let stored = match () {
            () if has_ticks(1000.0) => "millis",
            () if has_ticks(1.0) => "seconds",
            () if self.column.ty.base != Base::String
                || !(self.all_text(is_time) || (is_declared && self.cells.is_empty())) =>
            {
                return None;
            }
            () if self.all_text(is_stamp) && !has_clock_default => return None,
            () if self.any_text(|text| text.contains('T')) => "iso",
            () if self.any_text(|text| text.ends_with(".000000")) => "sql6",
            () => "sql",
        };
        let finding = match stored {
            "millis" | "seconds" => "times as numbers, which do not compare rightly with a time in quotes",
            _ => "times, which as strings compare by their spelling, and `timestamp()` has another",
        };
        Some(Suggestion { name: "instant", keys: format!("base = \"time\", stored = \"{stored}\""), finding })
    }

    fn money(&self) -> Option<Suggestion> {
        let scale_of = |cell: &Val| (0..=REAL_DIGITS as u8).find(|&scale| cell.to_base(Base::Decimal(scale)).is_ok());
        let seen = self.cells.iter().filter_map(scale_of).max();
        let stated =
            self.declared.split_once(',').and_then(|(_, scale)| scale.trim_matches([' ', ')']).parse::<u8>().ok());
        let is_named = MONEY_WORDS.iter().any(|word| self.column.name.to_ascii_lowercase().contains(word));
        let is_amount = |text: &str| text.contains('.') && decimal::parse(text, 4).is_ok();
        let (stored, finding) = match self.column.ty.base {
            Base::Real if self.declares(&["DECIMAL", "NUMERIC"]) || (is_named && matches!(seen, Some(1 | 2))) => {
                ("", "exact amounts, and as reals 0.30 - 0.10 is not 0.20")
            }
            Base::String
                if self.all_text(is_amount)
                    && (is_named || self.any_text(|text| text.len() - text.find('.').unwrap_or(0) == 3)) =>
            {
                (", stored = \"text\"", "amounts as text, and as strings '9.50' is more than '10.00'")
            }
            _ => return None,
        };
        let scale = stated.unwrap_or(seen.unwrap_or(0).max(2)).min(REAL_DIGITS as u8);
        Some(Suggestion { name: "money", keys: format!("base = \"decimal\", scale = {scale}{stored}"), finding })
    }
}
