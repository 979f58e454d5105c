//! A piece of the user's SQL, with what it may do. It is parsed once, and nothing later looks into its text for meaning.

use std::collections::BTreeSet;

/// Something that SQL may do, and that the engine must allow for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Habit {
    ReadClock,
    DrawAtRandom,
    /// Its result depends on the order in which rows came, as with a `LIMIT` and no `ORDER BY`.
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
