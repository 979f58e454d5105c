//! The tokens of one control place.

use smallvec::SmallVec;

use super::connection::Database;
use crate::error::{Error, Result};
use crate::model::Relation;
use crate::sql::writes::{self, TokenSql};
use crate::store::TokenId;
use crate::time::{self, Micros};
use crate::value::{Row, Val};

/// Distinct tokens that are remembered.
const MOST_KNOWN: usize = 32_768;

/// The oldest ids of the available tokens with some values.
struct Known {
    ids: SmallVec<[TokenId; 2]>,
    /// There are no others.
    all: bool,
}

pub(super) struct Tokens {
    pub sql: TokenSql,
    /// A token is asked about by each transition that could take it, and again once it is gone. One query serves all.
    known: foldhash::HashMap<Row, Known>,
}

pub(super) fn due_cell(due: Option<Micros>) -> Val {
    due.map_or(Val::Null, |due| Val::real(time::to_seconds(due)))
}

impl Tokens {
    pub fn new(relation: &Relation) -> Self {
        Self { sql: writes::tokens(relation), known: Default::default() }
    }

    pub fn forget(&mut self) {
        self.known.clear();
    }

    pub fn oldest(&mut self, db: &Database, token: &[Val], need: usize, lookahead: bool) -> Result<Option<TokenId>> {
        let first = |known: &Known| known.ids.first().copied().filter(|_| known.ids.len() >= need);
        if let Some(known) = self.known.get(token).filter(|known| !lookahead && (known.all || known.ids.len() >= need))
        {
            return Ok(first(known));
        }
        let mut statement = db.bound(if lookahead { &self.sql.oldest_ahead } else { &self.sql.oldest }, token)?;
        let ids =
            statement.raw_query().mapped(|row| row.get(0)).take(need + 1).collect::<rusqlite::Result<SmallVec<_>>>()?;
        let known = Known { all: ids.len() <= need, ids };
        let found = first(&known);
        if self.known.len() >= MOST_KNOWN {
            self.forget();
        }
        self.known.extend((!lookahead).then(|| (token.iter().cloned().collect(), known)));
        Ok(found)
    }

    pub fn take(&mut self, db: &Database, token: &[Val]) -> Result<TokenId> {
        let id =
            self.oldest(db, token, 1, false)?.ok_or_else(|| Error::storage("a token to be consumed is missing"))?;
        db.bound(&self.sql.delete, &[Val::Int(id)])?.raw_execute()?;
        if let Some(known) = self.known.get_mut(token) {
            known.ids.remove(0);
        }
        Ok(id)
    }

    pub fn put(&mut self, db: &Database, token: &[Val], due: Option<Micros>) -> Result<TokenId> {
        let mut statement = db.bound(&self.sql.insert, token)?;
        statement.raw_bind_parameter(token.len() + 1, due_cell(due))?;
        statement.raw_execute()?;
        let id = db.conn.last_insert_rowid();
        if let Some(known) = self.known.get_mut(token).filter(|known| due.is_none() && known.all) {
            known.all = known.ids.len() < 16;
            known.ids.extend(known.all.then_some(id));
        }
        Ok(id)
    }
}
