//! The marking: a table for each control place, with a row for each token.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Postgres;
use super::call::{Call, Cells, Param};
use super::clock::SERVER_TIME;
use crate::error::{Error, Result};
use crate::model::{RelId, Relation};
use crate::sql::postgres::cells;
use crate::sql::{Operand, name_of, quote};
use crate::store::{Change, Changes, Marking, Queries, Recall, TokenAt, TokenId};
use crate::time::Micros;
use crate::value::{Base, Row, Val, join, list, to_row};

/// Distinct tokens that are remembered for one place.
const MOST_KNOWN: usize = 32_768;

/// Tokens that are asked about at once.
const MOST_WANTED: usize = 4096;

/// Ids that are read for equal tokens.
const MOST_IDS: usize = if cfg!(test) { 2 } else { 16 };

/// The oldest of the available tokens with some values.
#[derive(Default)]
struct Equals {
    ids: SmallVec<[TokenId; 2]>,
    /// There may be younger ones.
    is_partial: bool,
}

/// Each statement takes a list for each column.
pub(super) struct Place {
    /// Then a number for each token, how many ids are wanted, and the time.
    oldest: [Arc<str>; 2],
    /// Then the times.
    pub put: Arc<str>,
    /// Then the ids, and whether each is delayed.
    take: Arc<str>,
    known: foldhash::HashMap<Row, Equals>,
    /// They are asked about along with the next one that must be.
    wanted: Vec<Row>,
}

/// From a row of [`Writes::tokens`](crate::sql::writes::Writes::tokens).
pub(super) fn token(cells: &Cells, place: &Relation) -> (Row, TokenAt) {
    let arity = place.columns.len();
    (cells.values(bases(place)), TokenAt { id: TokenId(cells.int(arity)), due: cells.time(arity + 1), slot: 0 })
}

pub(super) fn bases(relation: &Relation) -> impl Iterator<Item = Base> + Clone {
    relation.columns.iter().map(|column| column.ty.base)
}

impl Place {
    pub fn new(place: &Relation) -> Self {
        let (name, arity) = (name_of(place), place.columns.len());
        let given = |further: &[&str]| {
            let names = place.column_names().map(quote).chain(further.iter().map(|name| (*name).to_owned()));
            format!(
                "unnest({}) AS given ({})",
                list((1..=arity + further.len()).map(|number| format!("${number}"))),
                list(names)
            )
        };
        let same = |equals: &dyn Fn(&crate::model::Column, String, String) -> String| {
            let each = place.columns.iter().map(|column| {
                equals(column, format!("token.{}", quote(&column.name)), format!("given.{}", quote(&column.name)))
            });
            join(each.map(|condition| format!(" AND {condition}")), "")
        };
        let found = same(&|column, cell, value| cells::equals(column, &cell, &Operand::nullable(value)));
        let oldest = |available: String| {
            let (order, limit) = (if arity == 0 { "_id" } else { "_due, _id" }, arity + 2);
            let ids =
                format!("SELECT _id FROM {name} AS token WHERE {available}{found} ORDER BY {order} LIMIT ${limit}");
            format!("SELECT _number, _id, (SELECT {SERVER_TIME}) FROM {}, LATERAL ({ids}) AS ids", given(&["_number"]))
                .into()
        };
        // An application may have edited the token since it was read.
        let unchanged = same(&|_, cell, value| format!("{cell} IS NOT DISTINCT FROM {value}"));
        let take = format!(
            "WITH taken AS (DELETE FROM {name} AS token USING {} WHERE token._id = given._id AND (_due IS NOT NULL) = _is_delayed{unchanged} RETURNING 1) \
             SELECT dbnet_expect(count(*) = cardinality(${}), 'another firing has taken the token') FROM taken",
            given(&["_id", "_is_delayed"]),
            arity + 1
        );
        let columns = list(place.column_names().map(quote).chain(["_due".to_owned()]));
        Self {
            oldest: ["_due IS NULL".to_owned(), format!("(_due IS NULL OR _due <= ${})", arity + 3)].map(oldest),
            put: format!("INSERT INTO {name} ({columns}) SELECT * FROM {}", given(&["_due"])).into(),
            take: take.into(),
            known: Default::default(),
            wanted: Vec::new(),
        }
    }

    pub fn doubt(&mut self, token: &[Val]) {
        self.known.remove(token);
        self.wanted.extend((self.wanted.len() < MOST_WANTED).then(|| to_row(token)));
    }

    /// `None` if it cannot tell.
    fn recalled(&self, token: &[Val], need: usize) -> Option<Option<TokenId>> {
        let equals = self.known.get(token)?;
        if equals.ids.len() >= need { Some(equals.ids.first().copied()) } else { (!equals.is_partial).then_some(None) }
    }
}

fn control_place(place: &mut Option<Place>) -> Result<&mut Place> {
    place.as_mut().ok_or_else(|| Error::storage("not a control place"))
}

impl Postgres {
    /// Those that were there are likely to be asked about again.
    pub(super) fn doubt_all_tokens(&mut self) {
        for place in self.places.iter_mut().flatten() {
            let mut seen: Vec<(TokenId, Row)> =
                place.known.drain().filter_map(|(token, equals)| Some((*equals.ids.first()?, token))).collect();
            seen.sort_unstable_by_key(|(id, _)| std::cmp::Reverse(*id));
            place.wanted.extend(seen.into_iter().take(MOST_WANTED - place.wanted.len()).map(|(_, token)| token));
        }
    }

    fn learn(&mut self, rel: RelId, token: &[Val], need: usize) -> Result<Option<TokenId>> {
        let (now, looks_ahead, place) =
            (self.now(), self.transaction.looks_ahead, control_place(&mut self.places[rel])?);
        let mut tokens = if self.contention.recall == Recall::Allowed && !looks_ahead {
            std::mem::take(&mut place.wanted)
        } else {
            Vec::new()
        };
        tokens.push(to_row(token));
        let (limit, numbers) = (MOST_IDS.max(need), Vec::from_iter((0..tokens.len() as i64).map(Val::Int)));
        let lists = bases(&self.model.relations[rel])
            .enumerate()
            .map(|(column, base)| Param::list(base, tokens.iter().map(|token| &token[column])));
        let call = Call::new(place.oldest[usize::from(looks_ahead)].clone())
            .with_all(lists)
            .with(Param::list(Base::Int, &numbers));
        let call = call.with_limit(limit as u64).with_all(looks_ahead.then(|| Param::time(now)));
        let (rows, mut found) =
            (self.link.get_mut().ask(call)?.rows, Vec::from_iter(tokens.iter().map(|_| Equals::default())));
        // A firing's time is then no earlier than when its token was released.
        rows.first().inspect(|row| self.clock.hear(row.int(2)));
        for row in rows {
            if let Some(equals) = found.get_mut(row.int(0) as usize) {
                equals.ids.push(TokenId(row.int(1)));
                equals.is_partial = equals.ids.len() == limit;
            }
        }
        let oldest =
            found.last().filter(|equals| equals.ids.len() >= need).and_then(|equals| equals.ids.first().copied());
        if place.known.len() + tokens.len() > MOST_KNOWN {
            place.known.clear();
        }
        place.known.extend(tokens.into_iter().zip(found).filter(|_| !looks_ahead));
        Ok(oldest)
    }
}

impl Marking for Postgres {
    fn oldest(&mut self, place: RelId, token: &[Val], need: u32) -> Result<Option<TokenId>> {
        let may_recall = self.contention.recall == Recall::Allowed && !self.transaction.looks_ahead;
        let recalled = control_place(&mut self.places[place])?.recalled(token, need as usize).filter(|_| may_recall);
        recalled.map_or_else(|| self.learn(place, token, need as usize), Ok)
    }

    fn expect(&mut self, place: RelId, tokens: &mut dyn Iterator<Item = Row>) {
        self.places[place].iter_mut().for_each(|place| (&mut *tokens).for_each(|token| place.doubt(&token)));
    }

    fn take(&mut self, place: RelId, token: &[Val]) -> Result<TokenId> {
        let recalled = control_place(&mut self.places[place])?.recalled(token, 1).flatten();
        let Some(id) = recalled.map_or_else(|| self.learn(place, token, 1), |id| Ok(Some(id)))? else {
            return Err(self.link.get_mut().conflict("another firing has taken the token"));
        };
        self.discard(place, token, TokenAt { id, due: None, slot: 0 }).map(|()| id)
    }

    /// The server gives the id later, and nobody needs it before.
    fn put(&mut self, rel: RelId, token: &[Val], due: Option<Micros>) -> Result<TokenId> {
        let (place, time) = (control_place(&mut self.places[rel])?, due.map_or(Val::Null, Val::Time));
        let cells = bases(&self.model.relations[rel]).zip(token).chain([(Base::Time, &time)]);
        self.link.get_mut().outbox()?.push_row(&place.put, cells);
        self.transaction.has_writes.set(true);
        match (due, &mut self.watch.get_mut().next_due) {
            (None, _) => place.doubt(token),
            (Some(due), Some(next)) => *next = Some(next.map_or(due, |next| next.min(due))),
            (Some(_), None) => {}
        }
        Ok(TokenId(i64::MAX))
    }

    fn matching(
        &mut self,
        place: RelId,
        columns: &[usize],
        values: &[Val],
        visit: &mut dyn FnMut(&[Val], TokenAt),
    ) -> Result<()> {
        let (relation, sql) = (&self.model.relations[place], self.writes(&self.model.relations[place]));
        let params =
            columns.iter().zip(values).map(|(&column, value)| Param::new(relation.columns[column].ty.base, value));
        for cells in self.rows(Call::new(sql.tokens(&format!("WHERE {}", sql.matching(columns)))).with_all(params))? {
            let (values, at) = token(&cells, relation);
            visit(&values, at);
        }
        Ok(())
    }

    fn discard(&mut self, rel: RelId, token: &[Val], at: TokenAt) -> Result<()> {
        let (place, further) =
            (control_place(&mut self.places[rel])?, [Val::Int(at.id.0), Val::bool(at.due.is_some())]);
        let cells =
            bases(&self.model.relations[rel]).zip(token).chain([Base::Int, Base::Bool].into_iter().zip(&further));
        self.link.get_mut().outbox()?.push_urgent_row(&place.take, cells);
        self.transaction.has_writes.set(true);
        place.known.get_mut(token).into_iter().for_each(|equals| equals.ids.retain(|id| *id != at.id));
        Ok(())
    }

    /// It may be that of a token which has since been reset.
    fn next_due(&mut self) -> Result<Option<Micros>> {
        self.first_due()
    }

    /// Of two workers that release at once, the second waits, and then finds those tokens gone.
    fn release(&mut self, now: Micros, limit: usize, changes: &mut Changes) -> Result<()> {
        let model = self.model.clone();
        let places = Vec::from_iter(model.control_places().map(|place| place.rel));
        let take_due = |&rel: &RelId| {
            let (name, cells) = (name_of(&model.relations[rel]), self.writes(&model.relations[rel]).cells(""));
            let due = format!("SELECT _id FROM {name} WHERE _due <= $1 ORDER BY _due, _id LIMIT $2 FOR UPDATE");
            let sql = format!(
                "DELETE FROM {name} WHERE _id = ANY (ARRAY({due})) RETURNING {}",
                list(cells.iter().map(String::as_str).chain(["_id", "_due"]))
            );
            Call::new(sql).with(Param::time(now)).with_limit(limit as u64)
        };
        let mut ready = Vec::new();
        for some in places.chunks(100) {
            let calls = some.iter().map(take_due).collect();
            for (&rel, reply) in some.iter().zip(self.link().ask_all(calls)?) {
                ready.extend(reply.rows.iter().map(|cells| (rel, token(cells, &model.relations[rel]))));
            }
        }
        ready.sort_by_key(|(rel, (_, at))| (at.due, *rel, at.id));
        self.watch.get_mut().next_due = None;
        ready.iter().try_for_each(|(rel, (token, _))| {
            self.put(*rel, token, None).map(|id| changes.push(Change::added(*rel, token).of_token(id)))
        })
    }
}
