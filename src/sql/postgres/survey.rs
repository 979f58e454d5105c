//! What a piece of the user's SQL may do, through all the functions that it calls.
//!
//! A function's body may be in PL/pgSQL, so this goes by tokens. SQL can reach only what it names, so each name counts
//! as read, and each that follows `INSERT INTO`, `UPDATE` and the like as written. That is too much, and never too little.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Habit, UserSql};
use crate::syntax::postgres_tokens::{name, tokens};
use crate::syntax::sql_tokens::{Kind, Token};

const CLOCKS: [&str; 11] = [
    "now",
    "clock_timestamp",
    "statement_timestamp",
    "transaction_timestamp",
    "timeofday",
    "age",
    "current_timestamp",
    "current_date",
    "current_time",
    "localtimestamp",
    "localtime",
];
const CHANCES: [&str; 8] = [
    "random",
    "random_normal",
    "gen_random_uuid",
    "uuid_generate_v1",
    "uuid_generate_v4",
    "uuidv4",
    "uuidv7",
    "nextval",
];

/// What SQL may name.
#[derive(Default)]
pub(crate) struct Known {
    /// The bodies of the user's functions, by their names in lower case. `None` for one in another language than SQL's.
    pub functions: BTreeMap<String, Vec<Option<String>>>,
    /// In lower case. SQL that is put together as it runs may write to any.
    pub tables: BTreeSet<String>,
}

/// The names that the tokens from here on may stand for: `invoice` and `billing.invoice`.
fn table_at(all: &[Token<'_>], at: usize) -> Vec<String> {
    let lower = |at: usize| all.get(at).and_then(name).map(|name| name.to_ascii_lowercase());
    match (lower(at), all.get(at + 1).filter(|dot| dot.is(".")).and_then(|_| lower(at + 2))) {
        (Some(schema), Some(table)) => vec![format!("{schema}.{table}"), table],
        (plain, _) => Vec::from_iter(plain),
    }
}

impl Known {
    pub fn survey(&self, text: &str) -> UserSql {
        let mut sql = UserSql { text: text.to_owned(), ..UserSql::default() };
        let (mut open, mut called) = (vec![Some(text)], BTreeSet::new());
        while let Some(body) = open.pop() {
            let all: Vec<Token<'_>> = tokens(body.unwrap_or_default()).collect();
            if body.is_none() || all.iter().any(|token| token.is("execute")) {
                sql.reads.extend(self.tables.iter().cloned());
                sql.writes.extend(self.tables.iter().cloned());
                sql.habits.extend([Habit::ReadClock, Habit::DrawAtRandom, Habit::Raise]);
            }
            for at in 0..all.len() {
                note(&mut sql, &all, at);
                let callee = name(&all[at])
                    .filter(|_| all.get(at + 1).is_some_and(|next| next.is("(")))
                    .map(|name| name.to_ascii_lowercase());
                if let Some((callee, bodies)) = callee.and_then(|callee| self.functions.get_key_value(&callee))
                    && called.insert(callee)
                {
                    open.extend(bodies.iter().map(Option::as_deref));
                }
            }
        }
        sql
    }
}

fn note(sql: &mut UserSql, all: &[Token<'_>], at: usize) {
    let (token, is) = (&all[at], |at: usize, words: &[&str]| {
        all.get(at).is_some_and(|token| words.iter().any(|word| token.is(word)))
    });
    let names = table_at(all, at);
    sql.columns.extend(name(token).map(|name| name.to_ascii_lowercase()));
    // `NEW.stock` is a column, and `public.stock` is counted at its schema.
    if !is(at.wrapping_sub(1), &["."]) && !is(at, &["new", "old"]) {
        sql.reads.extend(names);
    }
    let target = match () {
        () if is(at, &["insert", "merge"]) && is(at + 1, &["into"]) => Some(at + 2),
        () if is(at, &["delete"]) && is(at + 1, &["from"]) => Some(at + 2),
        () if is(at, &["update"]) && !is(at.wrapping_sub(1), &["for", "key"]) && !is(at + 1, &["set"]) => Some(at + 1),
        () => None,
    };
    sql.writes.extend(target.into_iter().flat_map(|at| table_at(all, at + usize::from(is(at, &["only"])))));
    if token.is("truncate") {
        sql.writes.extend((at + 1..all.len()).take_while(|&at| !is(at, &[";"])).flat_map(|at| table_at(all, at)));
    }
    let is_named_time = token.kind == Kind::String && is(at, &["'now'", "'today'", "'tomorrow'", "'yesterday'"]);
    let is_called = is(at + 1, &["("])
        || token.text.to_ascii_lowercase().starts_with("current_")
        || token.text.to_ascii_lowercase().starts_with("local");
    sql.habits.extend((is_named_time || (is(at, &CLOCKS) && is_called)).then_some(Habit::ReadClock));
    sql.habits.extend((is(at, &CHANCES) && is_called).then_some(Habit::DrawAtRandom));
    sql.habits.extend(is(at, &["raise", "assert"]).then_some(Habit::Raise));
    sql.habits.extend(is(at, &["limit", "fetch"]).then_some(Habit::DependOnRowOrder));
}
