//! The marking: a table for each control place, with a row for each token.

use smallvec::SmallVec;

use super::connection::Connection;
use super::prepared::Prepared;
use super::values::{decode_row, due_cell};
use super::{Sqlite, writes};
use crate::error::{Error, Result};
use crate::model::{RelId, Relation};
use crate::sql::select::Style;
use crate::store::{Change, Changes, Marking, TokenAt, TokenId};
use crate::time::{self, Micros};
use crate::value::{Row, Val, to_row};

/// Distinct tokens that are remembered for one place.
const MOST_KNOWN: usize = 32_768;
/// Ids that are remembered for equal tokens.
const MOST_IDS: usize = 16;
/// After so many queries for single tokens, and each time they double, a place that is not much larger is read whole.
const FIRST_TRY: usize = 64;

/// The oldest of the available tokens with some values.
#[derive(Default)]
struct Equals {
    ids: SmallVec<[TokenId; 2]>,
    /// There may be younger ones.
    is_partial: bool,
}

impl Equals {
    fn push(&mut self, youngest: TokenId) {
        self.is_partial |= self.ids.len() >= MOST_IDS;
        self.ids.extend((!self.is_partial).then_some(youngest));
    }
}

/// A token as its row has it.
pub(super) struct Token {
    pub values: Row,
    pub id: TokenId,
    pub due: Option<Micros>,
}

impl Token {
    /// From a row of [`Writes::tokens`](crate::sql::writes::Writes::tokens).
    pub fn decode(cells: &rusqlite::Row<'_>, place: &Relation) -> rusqlite::Result<Self> {
        let arity = place.columns.len();
        let due = cells.get::<_, Option<f64>>(arity + 1)?.map(time::from_seconds);
        Ok(Self { values: decode_row(cells, place)?, id: TokenId(cells.get(arity)?), due })
    }
}

pub(super) struct Place {
    oldest: Prepared,
    oldest_looking_ahead: Prepared,
    pub available: Prepared,
    /// By their time.
    pub delayed: Prepared,
    /// By the columns that are known.
    matching: foldhash::HashMap<Vec<usize>, Prepared>,
    put: Prepared,
    pub take: Prepared,
    /// A token is asked about by each transition that could take it, and again once it is gone. One query serves all.
    known: foldhash::HashMap<Row, Equals>,
    /// No available token is missing from `known`.
    knows_all: bool,
    queries: usize,
}

impl Place {
    pub fn new(relation: &Relation) -> Self {
        let sql = writes(relation);
        Self {
            oldest: Prepared::new(sql.oldest_tokens(Style::Prepared)),
            oldest_looking_ahead: Prepared::new(sql.oldest_tokens(Style::Lookahead)),
            available: Prepared::new(sql.tokens("WHERE _due IS NULL ORDER BY _id")),
            delayed: Prepared::new(sql.tokens("WHERE _due IS NOT NULL ORDER BY _due, _id")),
            put: Prepared::new(sql.put_token()),
            take: Prepared::new(sql.take_token()),
            matching: Default::default(),
            known: Default::default(),
            knows_all: false,
            queries: 0,
        }
    }

    pub fn forget(&mut self) {
        if self.queries > 0 {
            (self.known, self.knows_all, self.queries) = (Default::default(), false, 0);
        }
    }

    #[inline]
    fn oldest(
        &mut self,
        connection: &Connection,
        relation: &Relation,
        token: &[Val],
        need: usize,
    ) -> Result<Option<TokenId>> {
        match self.known.get(token) {
            Some(equals) if equals.ids.len() >= need => Ok(equals.ids.first().copied()),
            Some(Equals { is_partial: false, .. }) => Ok(None),
            None if self.knows_all => Ok(None),
            _ => self.learn(connection, relation, token, need),
        }
    }

    fn learn(
        &mut self,
        connection: &Connection,
        relation: &Relation,
        token: &[Val],
        need: usize,
    ) -> Result<Option<TokenId>> {
        if self.known.len() >= MOST_KNOWN {
            (self.known, self.knows_all) = (Default::default(), false);
        }
        self.queries += 1;
        if !self.knows_all && self.queries.is_power_of_two() && (FIRST_TRY..MOST_KNOWN / 8).contains(&self.queries) {
            self.learn_all(connection, relation, 2 * self.queries)?;
        }
        let ids = first_ids(&self.oldest, connection, token, need + 1)?;
        let found = ids.first().copied().filter(|_| ids.len() >= need);
        self.known.insert(to_row(token), Equals { is_partial: ids.len() > need, ids });
        Ok(found)
    }

    /// Reads the whole place, if it has fewer tokens than `limit` that are not delayed.
    fn learn_all(&mut self, connection: &Connection, relation: &Relation, limit: usize) -> Result<()> {
        let mut all = foldhash::HashMap::<Row, Equals>::default();
        let count = self.available.each_row(connection, &[], limit, |cells| {
            let token = Token::decode(cells, relation)?;
            all.entry(token.values).or_default().push(token.id);
            Ok(())
        })?;
        if count < limit {
            (self.known, self.knows_all) = (all, true);
        }
        Ok(())
    }

    fn note_taken(&mut self, token: &[Val], id: TokenId) {
        let Some(equals) = self.known.get_mut(token) else { return };
        equals.ids.retain(|other| *other != id);
        if self.knows_all && equals.ids.is_empty() && !equals.is_partial {
            self.known.remove(token);
        }
    }

    fn note_put(&mut self, token: &[Val], id: TokenId) {
        self.knows_all &= self.known.len() < MOST_KNOWN;
        match self.known.get_mut(token) {
            Some(equals) => equals.push(id),
            None if self.knows_all => self.known.entry(to_row(token)).or_default().push(id),
            None => {}
        }
    }
}

fn first_ids(
    oldest: &Prepared,
    connection: &Connection,
    token: &[Val],
    limit: usize,
) -> Result<SmallVec<[TokenId; 2]>> {
    let mut ids = SmallVec::new();
    oldest.each_row(connection, token, limit, |row| row.get(0).map(|id| ids.push(TokenId(id))))?;
    Ok(ids)
}

/// Runs a place's [`put_token`](crate::sql::writes::Writes::put_token).
#[inline]
pub(super) fn insert(
    put: &Prepared,
    connection: &Connection,
    token: &[Val],
    due: Option<Micros>,
) -> rusqlite::Result<()> {
    put.with(connection, token, |insert| {
        insert.raw_bind_parameter(token.len() + 1, due_cell(due))?;
        insert.raw_execute().map(drop)
    })
}

#[inline]
pub(super) fn control_place(place: &mut Option<Place>) -> Result<&mut Place> {
    place.as_mut().ok_or_else(|| Error::storage("not a control place"))
}

/// A trigger of the user's on the place may be the cause.
#[cold]
fn refused_at(place: &Relation, error: rusqlite::Error) -> Error {
    Error::from(error).context(format!("cannot move a token of `{}`", place.name))
}

impl Sqlite {
    /// A place's first delayed tokens.
    fn first_delayed(&mut self, place: RelId, limit: usize) -> Result<Vec<Token>> {
        let (relation, mut tokens) = (&self.model.relations[place], Vec::new());
        let keep = |cells: &rusqlite::Row<'_>| Token::decode(cells, relation).map(|token| tokens.push(token));
        control_place(&mut self.places[place])?.delayed.each_row(&self.connection, &[], limit, keep)?;
        Ok(tokens)
    }

    fn delete_token(&mut self, place: RelId, id: TokenId) -> Result<()> {
        self.transaction.has_writes = true;
        control_place(&mut self.places[place])?
            .take
            .run(&self.connection, &[Val::Int(id.0)])
            .map_err(|error| refused_at(&self.model.relations[place], error))?;
        Ok(())
    }
}

impl Marking for Sqlite {
    fn oldest(&mut self, place: RelId, token: &[Val], need: u32) -> Result<Option<TokenId>> {
        let (tokens, need) = (control_place(&mut self.places[place])?, need as usize);
        if self.transaction.looks_ahead {
            let ids = first_ids(&tokens.oldest_looking_ahead, &self.connection, token, need)?;
            return Ok(ids.first().copied().filter(|_| ids.len() == need));
        }
        tokens.oldest(&self.connection, &self.model.relations[place], token, need)
    }

    fn take(&mut self, place: RelId, token: &[Val]) -> Result<TokenId> {
        let id = self.oldest(place, token, 1)?.ok_or_else(|| Error::storage("a token to be consumed is missing"))?;
        self.delete_token(place, id)?;
        control_place(&mut self.places[place])?.note_taken(token, id);
        Ok(id)
    }

    fn put(&mut self, place: RelId, token: &[Val], due: Option<Micros>) -> Result<TokenId> {
        self.transaction.has_writes = true;
        let tokens = control_place(&mut self.places[place])?;
        insert(&tokens.put, &self.connection, token, due)
            .map_err(|error| refused_at(&self.model.relations[place], error))?;
        let id = TokenId(self.connection.last_insert_rowid());
        match due {
            Some(due) => self.timers.add(place, due),
            None => tokens.note_put(token, id),
        }
        Ok(id)
    }

    fn matching(
        &mut self,
        place: RelId,
        columns: &[usize],
        values: &[Val],
        visit: &mut dyn FnMut(&[Val], TokenAt),
    ) -> Result<()> {
        let relation = &self.model.relations[place];
        let write = || Prepared::new(writes(relation).tokens(&format!("WHERE {}", writes(relation).matching(columns))));
        let statement = control_place(&mut self.places[place])?.matching.entry(columns.to_vec()).or_insert_with(write);
        statement.each_row(&self.connection, values, usize::MAX, |cells| {
            Token::decode(cells, relation).map(|Token { values, id, due }| visit(&values, TokenAt { id, due, slot: 0 }))
        })?;
        Ok(())
    }

    fn discard(&mut self, place: RelId, token: &[Val], at: TokenAt) -> Result<()> {
        self.delete_token(place, at.id)?;
        match at.due {
            Some(_) => drop(self.timers.doubted.insert(place)),
            None => control_place(&mut self.places[place])?.note_taken(token, at.id),
        }
        Ok(())
    }

    fn next_due(&mut self) -> Result<Option<Micros>> {
        while let Some(&place) = self.timers.doubted.first() {
            let first = self.first_delayed(place, 1)?.pop().and_then(|token| token.due);
            self.timers.set(place, first);
            self.timers.doubted.remove(&place);
        }
        Ok(self.timers.in_order().next().map(|(due, _)| due))
    }

    fn release(&mut self, now: Micros, limit: usize, changes: &mut Changes) -> Result<()> {
        self.next_due()?;
        let places: Vec<_> = self.timers.in_order().take_while(|&(due, _)| due <= now).take(limit).collect();
        let mut ready = Vec::new();
        for (_, place) in places {
            let (relation, tokens) = (&self.model.relations[place], control_place(&mut self.places[place])?);
            tokens.delayed.with(&self.connection, &[], |delayed| {
                let by_time = delayed.raw_query().mapped(|cells| Token::decode(cells, relation)).take(limit);
                let are_due = by_time.take_while(|token| !token.as_ref().is_ok_and(|token| token.due > Some(now)));
                are_due.into_iter().try_for_each(|token| token.map(|token| ready.push((place, token))))
            })?;
        }
        ready.sort_by_key(|(place, token)| (token.due, *place));
        for (place, token) in ready.into_iter().take(limit) {
            self.timers.doubted.insert(place);
            self.delete_token(place, token.id)?;
            changes.push(Change::added(place, &token.values).of_token(self.put(place, &token.values, None)?));
        }
        Ok(())
    }
}
