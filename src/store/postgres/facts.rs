//! The statements that apply an action instance's facts.

use super::call::{Call, Param};
use crate::model::{DefaultValue, Fact, Relation, Relations};
use crate::sql::postgres::cells;
use crate::sql::postgres::values::literal;
use crate::sql::{Operand, column_list, name_of, quote};
use crate::store::edit::{self, Affected, Edit};
use crate::value::{Row, Val, join, list};

/// One statement. It returns the rows that it has deleted, or written.
#[derive(Clone)]
pub(super) struct Write<'a> {
    pub fact: &'a Fact,
    pub kind: Kind,
}

#[derive(Clone)]
pub(super) enum Kind {
    /// The rows that match the fact.
    Delete,
    /// This one, and its duplicates.
    DeleteRow(Row),
    /// This one gets the fact's values.
    Update(Row),
    /// Unless the fact is there.
    Insert,
    /// The row with the fact's values in it, after it has been deleted.
    PutBack(Row),
}

/// How many tables lie between this one and those that refer to none.
fn depth(relations: &Relations, table: &Relation, left: usize) -> usize {
    let parents = table.foreign_keys.iter().filter_map(|key| key.target(relations)).map(|(rel, _)| &relations[rel]);
    parents
        .filter(|parent| left > 0 && parent.name != table.name)
        .map(|parent| 1 + depth(relations, parent, left - 1))
        .max()
        .unwrap_or(0)
}

/// Updates come first, so that a child leaves its parent before that one's cascade. Then children go before their
/// parents, and come after them, which is what foreign keys that cannot be deferred mostly need.
pub(super) fn writes<'a>(
    relations: &Relations,
    action: &'a crate::model::Action,
    instance: &[Val],
    edit: &Edit,
) -> Vec<Write<'a>> {
    let ((del, add), write) = (action.facts(), |fact, kind| Write { fact, kind });
    let mut all =
        Vec::from_iter(edit.updates.iter().map(|Affected { fact, row }| write(&add[*fact], Kind::Update(row.clone()))));
    let mut deletes =
        Vec::from_iter(del.iter().filter(|fact| !edit::is_mixed(action, fact)).map(|fact| write(fact, Kind::Delete)));
    deletes.extend(edit.removals.iter().map(|Affected { fact, row }| write(&del[*fact], Kind::DeleteRow(row.clone()))));
    let is_repeated = |position: usize| {
        let fact = &add[position];
        add[..position].iter().any(|other| {
            (other.rel, &other.columns, other.values(instance)) == (fact.rel, &fact.columns, fact.values(instance))
        })
    };
    let gets_new_key = |fact: &Fact| relations[fact.rel].rowid_alias.is_some_and(|key| !fact.columns.contains(&key));
    let new = (0..add.len()).filter(|&position| {
        !edit.settled.contains(&position) && (gets_new_key(&add[position]) || !is_repeated(position))
    });
    let mut inserts = Vec::from_iter(new.map(|position| write(&add[position], Kind::Insert)));
    let depth_of = |write: &Write<'_>| depth(relations, &relations[write.fact.rel], 4);
    deletes.sort_by_cached_key(|write| std::cmp::Reverse(depth_of(write)));
    inserts.sort_by_cached_key(depth_of);
    all.extend(deletes.into_iter().chain(inserts));
    all
}

/// Writes statements, and gathers their parameters.
pub(super) struct Writer<'a> {
    pub relations: &'a Relations,
    pub instance: &'a [Val],
    pub params: Vec<Param>,
}

impl Writer<'_> {
    fn param(&mut self, table: &Relation, column: usize, value: &Val) -> Operand {
        self.params.push(Param::new(table.columns[column].ty.base, value));
        Operand { text: format!("${}", self.params.len()), nullable: value.is_null() }
    }

    fn matching(&mut self, table: &Relation, columns: &[usize], values: &[Val]) -> String {
        let each = columns.iter().zip(values).map(|(&column, value)| {
            cells::equals(
                &table.columns[column],
                &quote(&table.columns[column].name),
                &self.param(table, column, value),
            )
        });
        if columns.is_empty() { "true".to_owned() } else { join(each, " AND ") }
    }

    fn this_row(&mut self, table: &Relation, row: &[Val]) -> String {
        let identity = edit::identity(table, row);
        self.matching(table, &identity, &Vec::from_iter(identity.iter().map(|&column| row[column].clone())))
    }

    fn written(&mut self, table: &Relation, column: usize, value: &Val) -> String {
        cells::write(&table.columns[column], &self.param(table, column, value).text)
    }

    /// Without its primary key, a fact is there only if the columns that it leaves out have their defaults.
    /// `None` if it never is, as one of those is new each time.
    fn presence(&mut self, table: &Relation, fact: &Fact) -> Option<String> {
        let left_out = table
            .stored_columns()
            .into_iter()
            .filter(|column| !fact.columns.contains(column) && !fact.has_primary_key(table));
        let at_default = |column: usize| {
            let (described, cell) = (&table.columns[column], quote(&table.columns[column].name));
            let default = match &described.default {
                DefaultValue::Constant(Val::Null) => return Some(format!("{cell} IS NULL")),
                DefaultValue::Constant(value) => literal(value),
                DefaultValue::Sql(sql) => Some(sql).filter(|sql| !sql.is_volatile())?.text.clone(),
            };
            Some(format!("{cell}::text = (({default})::{})::text", described.declared))
        };
        let mut conditions: Vec<String> = left_out.map(at_default).collect::<Option<_>>()?;
        conditions.push(self.matching(table, &fact.columns, fact.values(self.instance)));
        Some(conditions.join(" AND "))
    }

    fn insert(&mut self, table: &Relation, columns: &[usize], values: &[Val]) -> String {
        let names = if columns.is_empty() {
            String::new()
        } else {
            format!("({})", column_list(table, columns.iter().copied()))
        };
        let cells = list(columns.iter().zip(values).map(|(&column, value)| self.written(table, column, value)));
        format!("INSERT INTO {} {names} OVERRIDING SYSTEM VALUE SELECT {cells} WHERE true", name_of(table))
    }

    /// It ends in a condition, to which more can be added.
    fn body(&mut self, Write { fact, kind }: &Write<'_>) -> String {
        let (table, values) = (&self.relations[fact.rel], fact.values(self.instance));
        let name = name_of(table);
        match kind {
            Kind::Delete => format!("DELETE FROM {name} WHERE {}", self.matching(table, &fact.columns, values)),
            Kind::DeleteRow(row) => format!("DELETE FROM {name} WHERE {}", self.this_row(table, row)),
            Kind::Update(row) => {
                let set = fact.columns.iter().zip(values).filter(|(column, _)| !table.primary_key.contains(column));
                let set = list(set.map(|(&column, value)| {
                    format!("{} = {}", quote(&table.columns[column].name), self.written(table, column, value))
                }));
                format!("UPDATE {name} SET {set} WHERE {}", self.this_row(table, row))
            }
            Kind::Insert => {
                let insert = self.insert(table, &fact.columns, values);
                insert
                    + &self
                        .presence(table, fact)
                        .map(|present| format!(" AND NOT EXISTS (SELECT FROM {name} WHERE {present})"))
                        .unwrap_or_default()
            }
            Kind::PutBack(row) => {
                let (columns, row) = (table.stored_columns(), edit::merged(row, fact, values));
                self.insert(table, &columns, &Vec::from_iter(columns.iter().map(|&column| row[column].clone())))
            }
        }
    }

    fn finish(&mut self, sql: String) -> Call {
        Call::new(sql).with_all(std::mem::take(&mut self.params))
    }

    fn cells(&self, fact: &Fact) -> Vec<String> {
        self.relations[fact.rel].columns.iter().map(|column| cells::read(column, &quote(&column.name))).collect()
    }

    /// The rows that match a `del` fact. Nobody else changes them from then on.
    pub fn find(&mut self, fact: &Fact) -> Call {
        let table = &self.relations[fact.rel];
        let condition = self.matching(table, &fact.columns, fact.values(self.instance));
        self.finish(format!(
            "SELECT {} FROM {} WHERE {condition} FOR NO KEY UPDATE",
            list(self.cells(fact)),
            name_of(table)
        ))
    }

    pub fn alone(&mut self, write: &Write<'_>) -> Call {
        let sql = format!("{} RETURNING {}", self.body(write), list(self.cells(write.fact)));
        self.finish(sql)
    }

    /// All in one statement, at whose end the server checks the foreign keys. Each waits for the count of the one
    /// before. A row has its write's position, and its cells as JSON.
    pub fn together(&mut self, writes: &[Write<'_>]) -> Call {
        let part = |(position, write): (usize, &Write<'_>)| {
            let after = if position == 0 {
                String::new()
            } else {
                format!(" AND (SELECT count(*) FROM dbnet_{}) >= 0", position - 1)
            };
            let cells = list(self.cells(write.fact).iter().map(|cell| format!("{cell}::text")));
            format!("dbnet_{position} AS ({}{after} RETURNING {position}, to_json(ARRAY[{cells}]))", self.body(write))
        };
        let parts = list(writes.iter().enumerate().map(part));
        self.finish(format!(
            "WITH {parts} {}",
            join((0..writes.len()).map(|position| format!("TABLE dbnet_{position}")), " UNION ALL ")
        ))
    }
}
