//! A piece of the user's SQL, with what it may do. It is parsed once, and nothing later looks into its text for meaning.

use std::collections::BTreeSet;

/// Something that SQL may do, and that the engine must allow for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Habit {
    ReadClock,
    DrawAtRandom,
    /// Its result may depend on more than the set of rows, as with a `LIMIT` and no `ORDER BY`, or a function that is not known.
    DependOnRowOrder,
    /// It refuses the statement that set it off.
    Raise,
    /// It ends the whole transaction when it fails.
    EndTransaction,
    /// It stops what is left of a row's triggers, and the row's change stays.
    CutTriggersShort,
    /// It has its own rule for a row that breaks a key or a `NOT NULL`.
    ResolveConflicts,
    /// That rule deletes the rows that are in the way, and no delete trigger hears of it.
    Replace,
}

impl Habit {
    pub const ALL: [Self; 8] = [
        Self::ReadClock,
        Self::DrawAtRandom,
        Self::DependOnRowOrder,
        Self::Raise,
        Self::EndTransaction,
        Self::CutTriggersShort,
        Self::ResolveConflicts,
        Self::Replace,
    ];
}

/// What must be true of the schema or the data, for SQL to depend on nothing but the set of rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Proviso {
    /// These columns tell a table's rows apart. Those that are only `sorted` by must not be null for that.
    Key { table: String, given: BTreeSet<String>, sorted: BTreeSet<String> },
    /// They are added up, and so must not hold floating point numbers.
    Exact(BTreeSet<String>),
    /// One of several equal values is picked, so no collation may make different ones equal.
    NoCollation,
    /// A date function gets a value that is no literal, and must not be the text `now`.
    NoNow,
    /// The order in which it changes the rows must not matter.
    Write(Write),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Write {
    pub table: String,
    /// The columns that its `WHERE` gives one value. `None` if it lists its rows in an order of its own.
    pub given: Option<BTreeSet<String>>,
    /// Set for an `INSERT`: the columns that it names, if it names any.
    pub inserted: Option<BTreeSet<String>>,
    pub updated: BTreeSet<String>,
    /// It has an `OR IGNORE`, an upsert or the like.
    pub resolves_conflicts: bool,
}

/// The names are in lower case. SQL that could not be parsed has every habit, and each of its names in every set.
#[derive(Clone, Debug, Default)]
pub(crate) struct UserSql {
    pub text: String,
    /// Tables and views.
    pub reads: BTreeSet<String>,
    pub writes: BTreeSet<String>,
    pub columns: BTreeSet<String>,
    /// Those of the `columns` that mean a row's position, unless a table has a column of that name.
    pub row_positions: BTreeSet<String>,
    pub habits: BTreeSet<Habit>,
    pub provisos: Vec<Proviso>,
    /// Those of the `reads` that a `WITH` defines.
    pub local_names: BTreeSet<String>,
    /// What it uses that the oldest supported client lacks, in words.
    pub novelties: BTreeSet<String>,
    /// As an expression over one row: it fails on no value, in any client, and names columns without their table.
    pub is_plain: bool,
}

impl UserSql {
    pub fn may(&self, habit: Habit) -> bool {
        self.habits.contains(&habit)
    }

    /// Whether it may give another result later, though no row has changed.
    pub fn is_volatile(&self) -> bool {
        self.may(Habit::ReadClock) || self.may(Habit::DrawAtRandom)
    }

    /// Only SQLite's SQL tells how it writes.
    pub fn may_insert_into(&self, table: &str) -> bool {
        let writes = || self.writes().filter(|write| write.table.eq_ignore_ascii_case(table));
        self.writes.contains(&table.to_ascii_lowercase())
            && (writes().next().is_none() || writes().any(|write| write.inserted.is_some()))
    }

    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        self.provisos.iter().filter_map(|proviso| if let Proviso::Write(write) = proviso { Some(write) } else { None })
    }

    /// The tables and views that it reads or writes.
    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.reads.union(&self.writes).map(String::as_str)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Trigger {
    /// The table or view that it is on.
    pub on: String,
    pub sql: UserSql,
}
