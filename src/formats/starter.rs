//! The nets that `dbnet new` writes.

use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::live::suggestions;
use crate::model::{Kind, Model, Relation, Relations, Type, Usage};
use crate::sql::quote;
use crate::store::{Database, FirstRows};
use crate::syntax::vendor::Vendor;
use crate::value::{join, list, to_json};

pub(crate) fn plain(name: &str) -> String {
    format!("name = {}\n{}", to_json(&name), include_str!("starter.toml"))
}

fn parse(text: &str) -> Result<Definition> {
    Definition::parse("net", text.to_owned(), &[], |_| Err(Error::bad_net("no file")))
}

/// The model of a net that has only these `[types]` lines, if they fit.
fn typed(db: &dyn Database, tables: &Relations, lines: &[String]) -> Result<Option<Model>> {
    let (model, diagnostics) = parse(&format!("[types]\n{}", lines.join("\n")))?.check(db, tables.clone());
    Ok(diagnostics.iter().all(|diagnostic| !diagnostic.is_error).then_some(model))
}

/// A net that looks rows up by their key. It writes to no table, so it is safe to try on a live file.
pub(crate) fn on_tables(name: &str, db: &dyn Database, tables: Relations) -> Result<String> {
    let mut model = typed(db, &tables, &[])?.unwrap_or_default();
    for table in model.relations.iter_mut() {
        table.is_named = true;
        table.columns.iter_mut().filter(|column| !column.is_private).for_each(|column| column.usage = Usage::Named);
    }
    let mut lines = Vec::new();
    for line in suggestions::lines(db, &model)? {
        lines.push(line);
        if typed(db, &tables, &lines)?.is_none() {
            lines.pop();
        }
    }
    let model = typed(db, &tables, &lines)?.unwrap_or_default();
    let (table, key) =
        subject(&model).ok_or_else(|| Error::refused("it has no table with a column that a net can use"))?;
    let (column, mut ty) = (&table.columns[key], model.type_name(table.columns[key].ty));
    if !column.ty.is_named() {
        lines.push(format!(
            "row = {{ base = \"{ty}\", columns = [{}] }}",
            to_json(&format!("{}.{}", table.name, column.name))
        ));
        ty = "row";
    }
    let sample =
        if column.ty.base == Type::BOOL.base { "true".to_owned() } else { model.types[column.ty.id].made(1).plain() };
    let query = to_json(&format!("(k) :- {}({}: k)", quote(&table.name), quote(&column.name)));
    Ok(format!(
        r#"name = {name}
description = {description}

tables = [{tables}]
{schema}
[types]
{types}

[queries]
known = {query}

[places]
known = {{ view = "known" }}
idle = {{ tokens = 1 }}
asked = {{ color = ["key: {ty}"] }}

[transitions]
ask = {{ in = ["idle"], external.k = {{ values = [{value}] }}, out = ["asked(k)"] }}
found = {{ in = ["asked(k)"], read = ["known(k)"], out = ["idle"] }}
missing = {{ in = ["asked(k)"], inhibit = ["known(k)"], out = ["idle"] }}

[properties]
always_answers = "AG EF count(@idle) = 1"

[tests.answers]
steps = ["fire ask k={sample}", "expect @asked", "run", "expect not @asked"]
"#,
        name = to_json(&name),
        description = to_json(&format!("Looks up a row of {}.", table.name)),
        tables = list(model.tables().map(|(_, table)| to_json(&table.name))),
        schema = schema(db, &model)?,
        types = lines.join("\n"),
        value = if column.ty.base.is_number() || column.ty.base == Type::BOOL.base {
            sample.clone()
        } else {
            to_json(&sample)
        },
    ))
}

/// The table that most others refer to, and its key.
fn subject(model: &Model) -> Option<(&Relation, usize)> {
    let usable = model.tables().filter_map(|(_, table)| {
        let mut columns = table.primary_key.iter().copied().chain(table.every_column());
        Some((table, columns.find(|&column| table.columns[column].ty != Type::RAW)?))
    });
    let keys = || model.relations.iter().flat_map(|child| &child.foreign_keys);
    let weight = |table: &Relation| {
        (keys().filter(|key| key.parent.eq_ignore_ascii_case(&table.name)).count(), table.primary_key.len() == 1)
    };
    usable.min_by_key(|(table, _)| std::cmp::Reverse(weight(table)))
}

/// The `sql` key, unless the tables need a server, or something of the application's.
fn schema(db: &dyn Database, model: &Model) -> Result<String> {
    if db.vendor() == Vendor::Postgres {
        return Ok(String::new());
    }
    let tables = model.relations.iter().filter(|table| table.kind == Kind::Table);
    let sql = join(tables.map(|table| format!("{};\n", table.sql.text)), "");
    let literal = if sql.contains("'''") || sql.contains(|c: char| c.is_control() && !"\n\t".contains(c)) {
        to_json(&sql)
    } else {
        format!("'''\n{sql}'''")
    };
    let key = format!(
        "\n# For `test`, `simulate` and `verify` without a database. Delete it to follow the tables as they change.\nsql = {literal}\n"
    );
    Ok(if parse(&key)?.scratch(None, FirstRows::Skip).is_ok() { key } else { String::new() })
}
