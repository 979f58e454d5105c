//! The statements that move tokens and apply facts. Every value in them is a parameter.

use super::select::{Style, available};
use super::{Conflicts, Dialect, Operand, column_list, name_of, quote};
use crate::model::{Column, DefaultValue, Fact, Form, Relation};
use crate::value::{join, list};

/// Writes the statements on one table or place.
#[derive(Clone, Copy)]
pub(crate) struct Writes<'a> {
    pub dialect: &'a dyn Dialect,
    pub relation: &'a Relation,
}

/// The statements that add a fact. Each takes the fact's values.
pub(crate) struct AddSql {
    pub insert: String,
    /// Finds the fact. `None` where the database gives it a new key, so that it is never there already.
    pub present: Option<String>,
    /// Gives the row with the fact's primary key the fact's other values.
    pub update: Option<String>,
    /// For each key that the database does not keep apart by value: its columns, and what finds a row that has the fact's.
    pub rivals: Vec<(Vec<usize>, String)>,
}

impl Writes<'_> {
    /// The cell for the parameter at this position.
    fn written(&self, column: usize, position: usize) -> String {
        self.dialect.write(&self.relation.columns[column], &self.dialect.parameter(position))
    }

    /// The cells of these columns for the first parameters, and so many further parameters as they are.
    fn values(&self, columns: &[usize], further: usize) -> String {
        let cells = columns.iter().enumerate().map(|(position, &column)| self.written(column, position));
        list(cells.chain((columns.len()..columns.len() + further).map(|position| self.dialect.parameter(position))))
    }

    fn column_equals(&self, column: usize, value: Operand) -> String {
        let column = &self.relation.columns[column];
        self.dialect.cell_equals(column, &quote(&column.name), &value)
    }

    /// The columns equal the first parameters.
    pub fn matching(&self, columns: &[usize]) -> String {
        let parameter = |position| Operand::nullable(self.dialect.parameter(position));
        let each =
            columns.iter().enumerate().map(|(position, &column)| self.column_equals(column, parameter(position)));
        if columns.is_empty() { self.dialect.literal(&crate::value::Val::True) } else { join(each, " AND ") }
    }

    /// All columns as the net sees them, each after `prefix`.
    pub fn cells(&self, prefix: &str) -> Vec<String> {
        let columns = self.relation.columns.iter();
        let read = |column: &Column| self.dialect.read(column, &format!("{prefix}{}", quote(&column.name)));
        columns.map(|column| if column.is_private { "NULL".to_owned() } else { read(column) }).collect()
    }

    pub fn insert(&self, columns: &[usize], conflicts: Conflicts) -> String {
        let head =
            format!("INSERT{} INTO {}", self.dialect.conflict_rule(self.relation, conflicts), name_of(self.relation));
        if columns.is_empty() {
            return format!("{head} DEFAULT VALUES");
        }
        let names = column_list(self.relation, columns.iter().copied());
        format!("{head} ({names}) VALUES ({})", self.values(columns, 0))
    }

    pub fn delete(&self, columns: &[usize]) -> String {
        format!("DELETE FROM {} WHERE {}", name_of(self.relation), self.matching(columns))
    }

    pub fn find(&self, columns: &[usize]) -> String {
        let cells = if self.relation.columns.is_empty() { "1".to_owned() } else { list(self.cells("")) };
        format!("SELECT {cells} FROM {} WHERE {}", name_of(self.relation), self.matching(columns))
    }

    /// The rows above the parameter in this column, in its order.
    pub fn rising(&self, column: usize) -> String {
        let (cells, name) = (self.cells(""), name_of(self.relation));
        format!(
            "SELECT {} FROM {name} WHERE {1} > {2} ORDER BY {1}",
            list(&cells),
            cells[column],
            self.dialect.parameter(0)
        )
    }

    pub fn add(&self, fact: &Fact, conflicts: Conflicts) -> AddSql {
        let gets_new_key = self.relation.rowid_alias.is_some_and(|key| !fact.columns.contains(&key));
        AddSql {
            insert: self.insert(&fact.columns, conflicts),
            present: (!gets_new_key).then(|| self.present(fact)),
            update: self.update(fact, conflicts),
            rivals: self.relation.keys().filter_map(|key| Some((key.to_vec(), self.rival(fact, key)?))).collect(),
        }
    }

    fn rival(&self, fact: &Fact, key: &[usize]) -> Option<String> {
        key.iter().find(|&&column| self.relation.columns[column].form.has_spellings())?;
        let equals = |&column: &usize| {
            let text = self.dialect.parameter(fact.columns.iter().position(|&named| named == column)?);
            Some(self.column_equals(column, Operand { text, nullable: false }))
        };
        let conditions: Vec<String> = key.iter().map(equals).collect::<Option<_>>()?;
        Some(format!("SELECT 1 FROM {} WHERE {}", name_of(self.relation), conditions.join(" AND ")))
    }

    /// Without its primary key, a fact is there only if the columns that it leaves out have their defaults.
    fn present(&self, fact: &Fact) -> String {
        let mut conditions = vec![self.matching(&fact.columns)];
        let left_out = self.relation.stored_columns().into_iter().filter(|column| !fact.columns.contains(column));
        for column in left_out.filter(|_| !fact.has_primary_key(self.relation)) {
            let default = match &self.relation.columns[column].default {
                DefaultValue::Constant(value) => self.dialect.literal(value),
                DefaultValue::Sql(sql) => format!("({})", sql.text),
            };
            let described = &self.relation.columns[column];
            let default = if described.form == Form::Working {
                default
            } else {
                self.dialect.read(described, &format!("({default})"))
            };
            conditions.push(self.column_equals(column, Operand::nullable(default)));
        }
        format!("SELECT 1 FROM {} WHERE {}", name_of(self.relation), conditions.join(" AND "))
    }

    fn update(&self, fact: &Fact, conflicts: Conflicts) -> Option<String> {
        let (table, mut key, mut assignments) = (self.relation, Vec::new(), Vec::new());
        for (position, &column) in fact.columns.iter().enumerate() {
            let parameter = self.dialect.parameter(position);
            let loosely = format!("{} = {}", quote(&table.columns[column].name), self.written(column, position));
            if !table.primary_key.contains(&column) {
                assignments.push(loosely);
            } else if let Some(collation) =
                table.key_collation(column).filter(|_| table.columns[column].form == Form::Working)
            {
                // Under a collation, the same key may be spelt anew.
                key.push(format!("{loosely} COLLATE {collation}"));
                assignments.push(loosely);
            } else {
                key.push(self.column_equals(column, Operand { text: parameter, nullable: false }));
            }
        }
        let (rule, name) = (self.dialect.conflict_rule(table, conflicts), name_of(table));
        (fact.has_primary_key(table) && !assignments.is_empty())
            .then(|| format!("UPDATE{rule} {name} SET {} WHERE {}", list(assignments), key.join(" AND ")))
    }

    /// The ids of the available tokens with the given values, oldest first.
    pub fn oldest_tokens(&self, style: Style) -> String {
        let (name, matching) = (name_of(self.relation), self.matching(&self.relation.every_column()));
        format!("SELECT _id FROM {name} WHERE {matching} AND {} ORDER BY _id", available(self.dialect, "_due", style))
    }

    /// The values, `_id` and `_due` of the tokens, with what follows `FROM`.
    pub fn tokens(&self, rest: &str) -> String {
        let cells = self.cells("").into_iter().chain(["_id", "_due"].map(str::to_owned));
        format!("SELECT {} FROM {} {rest}", list(cells), name_of(self.relation))
    }

    /// Takes the values, then `_due`.
    pub fn put_token(&self) -> String {
        let parameters = self.values(&self.relation.every_column(), 1);
        format!("INSERT INTO {} ({}_due) VALUES ({parameters})", name_of(self.relation), self.color())
    }

    /// Takes the values, then `_id` and `_due`.
    pub fn copy_token(&self) -> String {
        format!("INSERT INTO {} VALUES ({})", name_of(self.relation), self.values(&self.relation.every_column(), 2))
    }

    /// Takes its `_id`.
    pub fn take_token(&self) -> String {
        format!("DELETE FROM {} WHERE _id = {}", name_of(self.relation), self.dialect.parameter(0))
    }

    fn color(&self) -> String {
        self.relation.column_names().map(|name| format!("{}, ", quote(name))).collect()
    }
}
