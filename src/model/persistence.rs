//! The persistence layer: typed relations and constraints. Places are relations too, so that one planner serves both.

use super::{
    Class, ColumnId, Columns, Form, Formula, IdVec, Native, Query, QueryId, RelId, Term, Trigger, Type, UserSql, Var,
};
use crate::diagnostic::Span;
use crate::value::{Base, UuidSpelling, Val, list};

pub(crate) type Relations = IdVec<RelId, Relation>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    #[default]
    Table,
    /// A view or virtual table of the user's, or a helper of a generated view.
    View,
    /// A `SELECT` that the net holds.
    Sql,
    /// A control place: a row per token.
    Place,
    /// A view place: the answers of this query.
    Answers(QueryId),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Relation {
    pub name: String,
    pub kind: Kind,
    /// Set for a table that is not on the search path. Its name then starts with this and a dot.
    pub schema: Option<String>,
    /// For a module's place: what follows `place_` in its table's name.
    pub stored_as: Option<String>,
    pub columns: Vec<Column>,
    /// The `CREATE` statement, or the `SELECT`.
    pub sql: UserSql,
    pub primary_key: Vec<usize>,
    /// The column that is the row's id, and that SQLite fills when it is left out.
    pub rowid_alias: Option<usize>,
    /// The ids that it gives come from a counter, which remembers deleted rows.
    pub autoincrement: bool,
    pub without_rowid: bool,
    /// It refuses a cell of another class than its column declares.
    pub is_strict: bool,
    /// The net itself names it.
    pub is_named: bool,
    /// The net's `tables` leave it out. Only its foreign keys, triggers and cascades still count.
    pub is_left_out: bool,
    /// The columns that it has had since the net was installed, which positional atoms keep to. The first that fits counts.
    pub layouts: Vec<Vec<String>>,
    /// A view whose rows a module keeps. It can be written to, and takes no trigger.
    pub is_virtual: bool,
    /// A constraint or a trigger on it can wait until the transaction ends.
    pub has_deferrable: bool,
    pub indexes: Vec<Index>,
    pub foreign_keys: Vec<ForeignKey>,
    pub checks: Vec<Check>,
    pub triggers: Vec<Trigger>,
    /// For a view or a `SELECT`: the tables that its rows may depend on.
    pub reads: Vec<RelId>,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub name: String,
    pub ty: Type,
    /// Its type in the schema.
    pub declared: String,
    pub usage: Usage,
    /// Where the net first names it.
    pub named_at: Span,
    pub form: Form,
    /// The key that it refers to, where one value has several spellings. To the database only the key's own is no orphan.
    pub spelt_like: Option<ColumnName>,
    pub affinity: Affinity,
    /// Set for a table's or a query's column in a database that enforces its types.
    pub native: Option<Native>,
    pub not_null: bool,
    pub generated: bool,
    /// Reading it takes a function or a collation that only the application has. It counts as `null`, and has no type.
    pub is_private: bool,
    pub default: DefaultValue,
    /// Set where comparisons might not be exact.
    pub collation: Option<String>,
}

/// What the net has to do with a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Usage {
    Unnamed,
    Named,
    /// A firing depends on its values.
    Read,
}

#[derive(Clone, Debug)]
pub(crate) struct ColumnName {
    pub table: String,
    pub column: String,
}

#[derive(Clone, Debug)]
pub(crate) enum DefaultValue {
    Constant(Val),
    /// An expression that only SQLite can evaluate.
    Sql(Box<UserSql>),
}

#[derive(Clone, Debug)]
pub(crate) struct Index {
    /// The leading columns that it can find by exact equality.
    pub columns: Vec<usize>,
    pub unique: bool,
    /// It has nothing but those columns: no expression, collation or `WHERE`.
    pub plain: bool,
    /// `None` if its definition could not be parsed.
    pub sql: Option<IndexSql>,
}

#[derive(Clone, Debug)]
pub(crate) struct IndexSql {
    /// Each column or expression, with its collation.
    pub parts: Vec<(UserSql, String)>,
    /// The rows that a partial index covers.
    pub condition: Option<UserSql>,
}

#[derive(Clone, Debug)]
pub(crate) struct ForeignKey {
    pub columns: Vec<usize>,
    pub parent: String,
    /// Empty for the parent's primary key.
    pub parent_columns: Vec<String>,
    /// Whether SQLite changes the child when the parent is deleted, or updated.
    pub on_delete: bool,
    pub on_update: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Check {
    pub name: String,
    pub sql: UserSql,
    /// When a row breaks it, with the columns as variables. `None` if only SQLite can tell.
    pub broken: Option<Formula>,
}

/// A constraint, kept as its negation: the answers are the violations.
#[derive(Clone, Debug)]
pub(crate) struct Constraint {
    pub name: String,
    pub violations: Query,
    /// Where the net states it. `None` for a foreign key of the schema.
    pub span: Option<Span>,
    /// Without it, a violation is known by its whole witness.
    pub severity: Option<Severity>,
}

/// How two violations of a constraint with aggregates compare.
#[derive(Clone, Debug)]
pub(crate) struct Severity {
    /// The variables of the witness that tell one violation from another.
    pub known_by: Vec<Var>,
    pub excesses: Vec<Excess>,
}

/// Two terms over a witness. The violation is the worse, the further the value lies above the bound.
#[derive(Clone, Debug)]
pub(crate) struct Excess {
    pub value: Term,
    pub bound: Term,
}

impl Excess {
    /// Each witness has a value for each variable. An overflow lies above all else.
    pub fn has_grown(&self, before: &[Val], after: &[Val]) -> bool {
        let [was, is] = [before, after].map(|witness| [&self.value, &self.bound].map(|term| term.value(witness)));
        let steps = |[value, bound]: &[Val; 2]| Some(i128::from(value.steps()?) - i128::from(bound.steps()?));
        let real = |[value, bound]: &[Val; 2]| Some(value.as_f64()? - bound.as_f64()?);
        match (steps(&was).zip(steps(&is)), real(&was).zip(real(&is))) {
            (Some((was, is)), _) => is > was,
            (_, Some((was, is))) => is > was,
            _ if was.contains(&Val::Null) => false,
            _ => is.contains(&Val::Null) || is[0] > was[0] || is[1] < was[1],
        }
    }
}

/// What a column turns a value into before it stores or compares it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Affinity {
    Numeric,
    Real,
    Text,
    None,
}

impl Column {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        let (affinity, default) = (Affinity::None, DefaultValue::Constant(Val::Null));
        Self {
            name: name.into(),
            ty,
            declared: String::new(),
            usage: Usage::Unnamed,
            named_at: Span::default(),
            form: Form::Working,
            spelt_like: None,
            affinity,
            native: None,
            not_null: false,
            generated: false,
            is_private: false,
            default,
            collation: None,
        }
    }

    pub fn note_use(&mut self, usage: Usage, span: Span) {
        if self.usage == Usage::Unnamed {
            self.named_at = span;
        }
        self.usage = self.usage.max(usage);
    }

    /// A new row that leaves it out is refused, unless the database gives it an id.
    pub fn is_mandatory(&self) -> bool {
        self.not_null && matches!(self.default, DefaultValue::Constant(Val::Null))
    }

    pub fn class(&self) -> Option<Class> {
        self.native.as_ref().map(|native| native.class)
    }

    /// Whether a plain index has its values in their order.
    pub fn is_in_order(&self) -> bool {
        self.form == Form::Working
            && self.class().is_none_or(|class| class.base() == self.ty.base && class != Class::TimeWithoutZone)
    }

    /// Whether it is computed by SQL, and takes its affinity from whatever it is computed from.
    pub fn has_unknown_affinity(&self) -> bool {
        self.collation.as_deref() == Some("")
    }

    /// A constant that stands in the schema for one of its cells, as a value. `None` if only the database can read it.
    pub fn constant(&self, cell: &Val) -> Option<Val> {
        match (&self.form, self.ty.base, cell) {
            (_, _, Val::Null) => Some(Val::Null),
            (Form::Words(words), ..) => {
                words.iter().position(|word| word == cell).map(|position| Val::bool(position == 0))
            }
            (Form::Working, Base::Bool, Val::Int(flag @ (0 | 1))) => Some(Val::bool(*flag == 1)),
            (Form::Working, base, _) if self.class().is_some_and(|class| class != Class::Integer) => {
                cell.to_base(base).ok()
            }
            (Form::Working, Base::Decimal(scale), Val::Int(units)) => Some(Val::decimal(*units, scale)),
            (Form::Working, Base::Decimal(_) | Base::Uuid(_), _) => None,
            (Form::Working, Base::Date, _) => cell.to_base(Base::Date).ok().filter(|date| date.plain() == cell.plain()),
            (Form::Working | Form::DecimalNumber, base, _) => cell.to_base(base).ok(),
            _ => None,
        }
    }

    /// Whether some values of its type would not read back the same.
    pub fn is_fragile(&self) -> bool {
        let is_hex = self.ty.base == Base::Uuid(UuidSpelling::Hex);
        self.keeps_numbers()
            || matches!(self.form, Form::DecimalNumber | Form::DecimalText)
            || (is_hex && matches!(self.affinity, Affinity::Numeric | Affinity::Real))
    }

    /// A string column, such as a date, in which SQLite turns text that looks like a number into one.
    pub fn keeps_numbers(&self) -> bool {
        self.ty.base == Base::String && matches!(self.affinity, Affinity::Numeric | Affinity::Real)
    }
}

impl Relation {
    pub fn new(name: impl Into<String>, kind: Kind, columns: Vec<Column>) -> Self {
        Self { name: name.into(), kind, columns, ..Self::default() }
    }

    /// The collation by which the primary key takes different texts in this column for the same key.
    pub fn key_collation(&self, column: usize) -> Option<&str> {
        let part = self.primary_key.iter().position(|&key| key == column)?;
        let (_, collation) = self.indexes.first()?.sql.as_ref()?.parts.get(part)?;
        Some(collation.as_str()).filter(|collation| ["NOCASE", "RTRIM"].contains(collation))
    }

    /// The columns that a firing reads, and that can hold a cell of the wrong type.
    pub fn suspect_columns(&self) -> Vec<usize> {
        let is_suspect = |(position, column): &(usize, &Column)| {
            let is_enforced = self.is_strict
                && column.affinity != Affinity::None
                && matches!(column.ty.base, Base::Int | Base::String);
            let takes_any = column.ty.base == Base::Raw || column.keeps_numbers();
            let is_id = self.rowid_alias == Some(*position) && column.ty.base == Base::Int;
            column.usage == Usage::Read && !(is_enforced || takes_any || is_id || column.native.is_some())
        };
        let is_users = self.kind == Kind::Table || self.is_opaque();
        self.columns
            .iter()
            .enumerate()
            .filter(|column| is_users && is_suspect(column))
            .map(|(position, _)| position)
            .collect()
    }

    /// Whether an index of the user's finds the rows with a value in this column.
    pub fn has_index_on(&self, column: usize) -> bool {
        !self.columns[column].form.is_computed()
            && self.indexes.iter().any(|index| index.columns.first() == Some(&column))
    }

    pub fn column_named(&self, name: &str) -> Option<usize> {
        let exact = self.column_names().position(|column| column == name);
        exact.or_else(|| self.column_names().position(|column| column.eq_ignore_ascii_case(name)))
    }

    /// Where each column of a layout is now. While no other has moved, one with a new name in its position was renamed.
    pub fn columns_now(&self, layout: &[String]) -> Vec<Option<usize>> {
        let by_name: Vec<Option<usize>> = layout.iter().map(|name| self.column_named(name)).collect();
        let stands_still = by_name.iter().enumerate().all(|(then, now)| now.is_none_or(|now| now == then));
        if stands_still && layout.len() <= self.columns.len() { (0..layout.len()).map(Some).collect() } else { by_name }
    }

    pub fn column_names(&self) -> impl Iterator<Item = &str> + Clone {
        self.columns.iter().map(|column| column.name.as_str())
    }

    pub fn every_column(&self) -> Vec<usize> {
        (0..self.columns.len()).collect()
    }

    /// All but the generated ones.
    pub fn stored_columns(&self) -> Vec<usize> {
        (0..self.columns.len()).filter(|&column| !self.columns[column].generated).collect()
    }

    /// `Resp(emp, ticket)`
    pub fn describe(&self, columns: &[usize]) -> String {
        format!("{}({})", self.name, list(columns.iter().map(|&column| &self.columns[column].name)))
    }

    /// `UNIQUE Resp.emp, Resp.ticket`
    pub fn rule_name(&self, rule: &str, columns: &[usize]) -> String {
        format!("{rule} {}", list(columns.iter().map(|&column| format!("{}.{}", self.name, self.columns[column].name))))
    }

    /// The column sets in which no two rows agree, nulls aside.
    pub fn keys(&self) -> impl Iterator<Item = &[usize]> {
        self.indexes.iter().filter(|index| index.unique && index.plain).map(|index| index.columns.as_slice())
    }

    /// Whether only the application can read it at all.
    pub fn is_private(&self) -> bool {
        self.kind == Kind::Table && self.columns.iter().all(|column| column.is_private)
    }

    /// Whether only SQLite knows its rows.
    pub fn is_opaque(&self) -> bool {
        matches!(self.kind, Kind::View | Kind::Sql)
    }
}

impl std::ops::Index<ColumnId> for Relations {
    type Output = Column;

    fn index(&self, id: ColumnId) -> &Column {
        &self[id.rel].columns[id.column]
    }
}

impl ForeignKey {
    /// The parent table and its columns, if they exist.
    pub fn target(&self, relations: &Relations) -> Option<(RelId, Vec<usize>)> {
        let rel = find_relation(relations, &self.parent).filter(|&rel| relations[rel].kind == Kind::Table)?;
        let columns = match self.parent_columns.as_slice() {
            [] => relations[rel].primary_key.clone(),
            names => names.iter().map(|name| relations[rel].column_named(name)).collect::<Option<_>>()?,
        };
        (columns.len() == self.columns.len()).then_some((rel, columns))
    }
}

/// The user's table or view with this name.
pub(crate) fn find_relation(relations: &Relations, name: &str) -> Option<RelId> {
    // They come first.
    let users = relations.entries().take_while(|(_, relation)| matches!(relation.kind, Kind::Table | Kind::View));
    // PostgreSQL can have both `"Order"` and `"order"`.
    let alike = users.filter(|(_, relation)| relation.name.eq_ignore_ascii_case(name));
    alike.min_by_key(|(_, relation)| relation.name != name).map(|(rel, _)| rel)
}

/// The tables and views with these names, and all that those views read.
pub(crate) fn reached<'a>(relations: &'a Relations, names: impl IntoIterator<Item = &'a str>) -> Vec<RelId> {
    let (mut found, mut open) = (Vec::new(), Vec::from_iter(names));
    while let Some(name) = open.pop() {
        if let Some(rel) = find_relation(relations, name).filter(|rel| !found.contains(rel)) {
            found.push(rel);
            open.extend(relations[rel].sql.reads.iter().map(String::as_str));
        }
    }
    found
}

/// The columns of this type in the relations of these kinds. For tables alone, they hold its active domain.
pub(crate) fn domain_columns(relations: &Relations, ty: Type, kinds: &[Kind]) -> Columns {
    let chosen = relations.entries().filter(|(_, relation)| kinds.contains(&relation.kind) && !relation.is_left_out);
    chosen
        .flat_map(|(rel, relation)| {
            relation
                .columns
                .iter()
                .enumerate()
                .filter(move |(_, column)| column.ty == ty)
                .map(move |(column, _)| ColumnId { rel, column })
        })
        .collect()
}
