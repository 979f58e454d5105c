//! The SQLite store. Live runs go through it, with the checks in SQL inside the transaction.

mod actions;
mod audit;
mod capture;
mod catalog;
mod connection;
pub(crate) mod format;
mod functions;
mod guard;
pub(crate) mod journal;
#[cfg(test)]
pub(crate) mod outsider;
pub(crate) mod schema;
mod tokens;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use actions::{ActionSql, Undo};
use capture::Capture;
pub(crate) use connection::{Access, Database, Durability, Settings, decode, sidecar, tune_process};
use rusqlite::config::DbConfig;

use tokens::{Tokens, due_cell};

use super::{Change, Changes, RowVisitor, Store, TokenId, Violation};
use crate::error::{Error, Result};
use crate::model::{ActionId, ColumnId, Id, IdVec, Kind, Model, PlanId, RelId, Relation, Type, TypeId};
use crate::plan::Plan;
use crate::sql::select::{Style, select};
use crate::sql::writes;
use crate::sql::{column_list, name_of, quote};
use crate::time::{self, Micros};
use crate::value::{Base, Row, Val, list};

pub(crate) struct Sqlite {
    pub db: Database,
    model: Arc<Model>,
    plans: IdVec<PlanId, Prepared>,
    actions: IdVec<ActionId, ActionSql>,
    places: IdVec<RelId, Option<Tokens>>,
    capture: Capture,
    /// Whether SQLite's foreign keys are on, which only a cascade needs.
    cascades: bool,
    undo: Undo,
    /// The next action needs no savepoint.
    sure: bool,
    changes_at_begin: u64,
    /// `data_version` as of the last transaction.
    version: Option<i64>,
    /// Set while a reader treats the tokens due by `now` as available.
    lookahead: bool,
    now: Arc<AtomicI64>,
    next_due: Option<Option<Micros>>,
    /// For each type, the last fresh number if it is known, and whether the file lacks it.
    fresh: IdVec<TypeId, (Option<i64>, bool)>,
}

struct Prepared {
    plan: Plan,
    bases: Vec<Base>,
    /// In the usual style, and looking ahead.
    sql: [Option<String>; 2],
}

fn decode_row(row: &rusqlite::Row<'_>, relation: &Relation) -> rusqlite::Result<Row> {
    relation.columns.iter().enumerate().map(|(at, column)| Ok(decode(row.get_ref(at)?, column.ty.base))).collect()
}

impl Sqlite {
    /// A store without a net, to be given one with [`Self::attach`].
    pub fn new(db: Database) -> Result<Self> {
        let (model, now) = (Arc::<Model>::default(), Arc::new(AtomicI64::new(time::wall_clock()())));
        db.use_clock(&now)?;
        Ok(Self {
            db,
            capture: Capture::none(&model),
            model,
            plans: IdVec::default(),
            actions: IdVec::default(),
            sure: false,
            places: IdVec::default(),
            cascades: false,
            undo: Undo::Nothing,
            changes_at_begin: 0,
            version: None,
            lookahead: false,
            now,
            next_due: None,
            fresh: IdVec::default(),
        })
    }

    /// Prepares for a net's tokens and queries. Earlier plans are void.
    pub fn attach(&mut self, model: &Arc<Model>) {
        self.model = model.clone();
        self.plans = IdVec::default();
        let tokens = |relation: &Relation| (relation.kind == Kind::Place).then(|| Tokens::new(relation));
        self.places = model.relations.iter().map(tokens).collect();
        self.forget();
    }

    /// Prepares for its actions too. `TEMP` triggers go with a rollback, so the caller commits next.
    pub fn arm(&mut self) -> Result<()> {
        let model = &self.model;
        self.capture = Capture::install(&self.db, model)?;
        self.actions = model.actions.iter().map(|action| ActionSql::new(model, action, &self.capture.watch)).collect();
        let mut rules =
            model.relations.iter().flat_map(|child| &child.foreign_keys).filter(|key| key.on_delete || key.on_update);
        self.cascades =
            rules.any(|key| key.target(&model.relations).is_some_and(|(parent, _)| model.is_written(parent)));
        self.db.conn.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, self.cascades)?;
        Ok(())
    }

    fn forget(&mut self) {
        self.next_due = None;
        self.fresh = self.model.types.map(|_| (None, false));
        self.places.iter_mut().flatten().for_each(Tokens::forget);
    }

    /// Starts a transaction, and says whether another connection has written since our last one.
    pub fn begin(&mut self, write: bool) -> Result<bool> {
        if write {
            self.db.begin()?
        } else {
            self.db.run("BEGIN")?
        }
        let version = self.db.data_version().inspect_err(|_| self.db.rollback())?;
        let moved = self.version.replace(version) != Some(version);
        if moved {
            self.forget();
        }
        if write && self.cascades {
            self.db.conn.execute_batch("PRAGMA defer_foreign_keys = ON")?;
        }
        (self.changes_at_begin, self.lookahead) = (self.db.conn.total_changes(), false);
        Ok(moved)
    }

    /// Takes the lock again in the middle of a firing, which is void if anything has changed meanwhile.
    fn resume(&mut self) -> Result<()> {
        if self.begin(true)? {
            self.version = None;
            return Err(Error::stale());
        }
        Ok(())
    }

    /// Whether another connection has written since our last transaction. Takes no lock.
    pub fn has_news(&self) -> Result<bool> {
        Ok(self.version != Some(self.db.data_version()?))
    }

    pub fn commit(&mut self) -> Result<()> {
        let mut finish = || {
            for (own, (last, unsaved)) in self.model.types.iter().zip(self.fresh.iter_mut()) {
                if std::mem::take(unsaved) {
                    self.db
                        .conn
                        .prepare_cached("INSERT OR REPLACE INTO dbnet_fresh VALUES (?1, ?2)")?
                        .execute((&own.name, *last))?;
                }
            }
            if self.cascades && self.db.conn.total_changes() != self.changes_at_begin {
                // Our own checks have judged the foreign keys. SQLite's counter, which an old orphan can upset, is reset.
                self.db.conn.execute_batch("PRAGMA defer_foreign_keys = OFF")?;
            }
            self.db.commit()
        };
        finish().inspect_err(|_| self.rollback())
    }

    /// Ends the transaction. The next `begin` reports news, so that every cache is dropped.
    pub fn rollback(&mut self) {
        self.db.rollback();
        (self.undo, self.version) = (Undo::Nothing, None);
        self.forget();
    }

    /// Ends a transaction that has nothing to keep. A commit might still write pages, and wake every other worker.
    pub fn abandon(&mut self) {
        self.db.rollback();
    }

    /// For the rest of a reading transaction, the tokens due by `now` count as available.
    pub fn look_ahead(&mut self, now: Micros) -> Result<()> {
        self.now.store(now, Ordering::Relaxed);
        self.lookahead = self.next_due()?.is_some_and(|due| due <= now);
        Ok(())
    }

    fn tokens(&mut self, place: RelId) -> Result<(&Database, &mut Tokens)> {
        Ok((&self.db, self.places[place].as_mut().ok_or_else(|| Error::storage("not a control place"))?))
    }

    /// Writes one change of another store's, and keeps a token's id. Triggers and cascades must be off.
    pub fn mirror(
        &mut self,
        change: Change<'_>,
        due: Option<Micros>,
        cache: &mut Vec<Option<[String; 2]>>,
    ) -> Result<()> {
        let relation = &self.model.relations[change.rel];
        let is_place = relation.kind == Kind::Place;
        cache.resize(self.model.relations.len(), None);
        let sql = cache[change.rel.index()].get_or_insert_with(|| {
            let (name, all) = (name_of(relation), writes::every_column(relation));
            if !is_place {
                return [writes::delete(relation, &all), writes::insert(relation, &all)];
            }
            [
                format!("DELETE FROM {name} WHERE _id = ?1"),
                format!("INSERT INTO {name} VALUES ({})", list(vec!["?"; all.len() + 2])),
            ]
        });
        let mut statement = self.db.bound(&sql[usize::from(change.added)], change.row)?;
        if is_place && change.added {
            statement.raw_bind_parameter(change.row.len() + 1, change.token)?;
            statement.raw_bind_parameter(change.row.len() + 2, due_cell(due))?;
        } else if is_place {
            statement.raw_bind_parameter(1, change.token)?;
        }
        statement.raw_execute()?;
        Ok(())
    }

    fn patch_table(&self, Change { rel, added, row, .. }: Change<'_>) -> rusqlite::Result<usize> {
        let table = &self.model.relations[rel];
        let stored = writes::stored_columns(table);
        let (name, matching) = (name_of(table), writes::matching(table, &stored, 0));
        let sql = match added {
            true => writes::insert(table, &stored),
            false if table.without_rowid => writes::delete(table, &stored),
            false => format!("DELETE FROM {name} WHERE _rowid_ = (SELECT _rowid_ FROM {name} WHERE {matching})"),
        };
        self.db.bound(&sql, &stored.iter().map(|&at| row[at].clone()).collect::<Row>())?.raw_execute()
    }

    /// The delayed tokens of a place by their time, until `visit` says to stop.
    pub fn delayed(&mut self, place: RelId, mut visit: impl FnMut(Row, TokenId, Micros) -> bool) -> Result<()> {
        let model = self.model.clone();
        let (relation, (db, tokens)) = (&model.relations[place], self.tokens(place)?);
        let mut statement = db.bound(&tokens.sql.delayed, &[])?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let arity = relation.columns.len();
            if !visit(decode_row(row, relation)?, row.get(arity)?, time::from_seconds(row.get(arity + 1)?)) {
                break;
            }
        }
        Ok(())
    }
}

impl Store for Sqlite {
    fn prepare(&mut self, plan: Plan) -> Result<PlanId> {
        let bases = plan.outputs.iter().map(|&var| plan.vars[var].ty.base).collect();
        Ok(self.plans.push(Prepared { plan, bases, sql: [None, None] }))
    }

    fn set_clock(&mut self, now: Micros) {
        self.now.store(now, Ordering::Relaxed);
    }

    fn expect_to_keep(&mut self, sure: bool) {
        self.sure = sure;
    }

    fn next_plan(&self) -> PlanId {
        self.plans.next_id()
    }

    fn drop_plans_from(&mut self, first: PlanId) {
        self.plans.truncate(first);
    }

    fn select(&mut self, plan: PlanId, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> Result<usize> {
        let Prepared { plan, bases, sql } = &mut self.plans[plan];
        let sql = match &mut sql[usize::from(self.lookahead)] {
            Some(sql) => sql,
            empty => empty.insert(select(
                &self.model.relations,
                plan,
                if self.lookahead { Style::Lookahead } else { Style::Prepared },
            )?),
        };
        tracing::trace!(%sql, ?inputs, "select");
        let mut statement = self.db.bound(sql, inputs)?;
        let (mut rows, mut count) = (statement.raw_query(), 0);
        while count < limit
            && let Some(row) = rows.next()?
        {
            for (at, &base) in bases.iter().enumerate() {
                out.push(decode(row.get_ref(at)?, base));
            }
            count += 1;
        }
        Ok(count)
    }

    fn oldest(&mut self, place: RelId, token: &[Val], need: u32) -> Result<Option<TokenId>> {
        let lookahead = self.lookahead;
        let (db, tokens) = self.tokens(place)?;
        tokens.oldest(db, token, need as usize, lookahead)
    }

    fn take(&mut self, place: RelId, token: &[Val]) -> Result<TokenId> {
        let (db, tokens) = self.tokens(place)?;
        tokens.take(db, token)
    }

    fn put(&mut self, place: RelId, token: &[Val], due: Option<Micros>) -> Result<TokenId> {
        if let (Some(due), Some(next)) = (due, &mut self.next_due) {
            *next = Some(next.map_or(due, |next| next.min(due)));
        }
        let (db, tokens) = self.tokens(place)?;
        tokens.put(db, token, due)
    }

    fn next_due(&mut self) -> Result<Option<Micros>> {
        if let Some(known) = self.next_due {
            return Ok(known);
        }
        let mut firsts = Vec::new();
        for place in self.model.clone().control_places() {
            self.delayed(place.rel, |_, _, due| {
                firsts.push(due);
                false
            })?;
        }
        Ok(*self.next_due.insert(firsts.into_iter().min()))
    }

    fn release(&mut self, now: Micros, changes: &mut Changes) -> Result<()> {
        if self.next_due()?.is_none_or(|due| due > now) {
            return Ok(());
        }
        let mut ready = Vec::new();
        for place in self.model.clone().control_places() {
            self.delayed(place.rel, |token, id, due| {
                ready.extend((due <= now).then_some((due, place.rel, id, token)));
                due <= now
            })?;
        }
        ready.sort_by_key(|entry| entry.0);
        for (_, place, id, token) in ready {
            let (db, tokens) = self.tokens(place)?;
            db.bound(&tokens.sql.delete, &[Val::Int(id)])?.raw_execute()?;
            changes.push_token(place, true, &token, self.put(place, &token, None)?);
        }
        self.next_due = None;
        Ok(())
    }

    fn apply(&mut self, action: ActionId, instance: &[Val], changes: &mut Changes) -> Result<Option<Violation>> {
        self.apply_action(action, instance, changes)
    }

    fn keep(&mut self) -> Result<()> {
        if std::mem::take(&mut self.undo) == Undo::Savepoint { self.db.run("RELEASE dbnet_action") } else { Ok(()) }
    }

    fn undo(&mut self, changes: &Changes) -> Result<()> {
        self.undo_action(changes)
    }

    fn patch(&mut self, changes: &Changes) -> Result<()> {
        let model = self.model.clone();
        let (tokens, rows): (Vec<_>, Vec<_>) = changes.iter().partition(|change| model.is_control(change.rel));
        for change in tokens {
            if change.added { self.put(change.rel, change.row, None) } else { self.take(change.rel, change.row) }?;
        }
        let write = || {
            [false, true]
                .iter()
                .flat_map(|&added| rows.iter().filter(move |change| change.added == added))
                .try_for_each(|&change| self.patch_table(change).map(drop))
        };
        // Switching makes SQLite prepare every statement again.
        let noisy = rows.iter().any(|change| self.cascades || !model.relations[change.rel].triggers.is_empty());
        if noisy { self.db.silently(write) } else { write() }?;
        // What `AUTOINCREMENT` gives next must follow from the rows alone, not from the order of the patches.
        if rows.iter().any(|change| model.relations[change.rel].autoincrement) {
            self.db.run("DELETE FROM sqlite_sequence")?;
        }
        Ok(())
    }

    fn rows(&mut self, rel: RelId, visit: RowVisitor<'_>) -> Result<()> {
        let relation = &self.model.relations[rel];
        let (is_place, arity) = (relation.kind == Kind::Place, relation.columns.len());
        let sql = match is_place {
            true => format!("SELECT * FROM {} WHERE _due IS NULL ORDER BY _id", name_of(relation)),
            false => writes::find(relation, &[]),
        };
        let mut statement = self.db.bound(&sql, &[])?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            visit(&decode_row(row, relation)?, if is_place { row.get(arity)? } else { 0 }, None);
        }
        drop(rows);
        drop(statement);
        if !is_place {
            return Ok(());
        }
        self.delayed(rel, |token, id, due| {
            visit(&token, id, Some(due));
            true
        })
    }

    fn count(&mut self, table: RelId) -> Result<u64> {
        let sql = format!("SELECT count(*) FROM {}", name_of(&self.model.relations[table]));
        Ok(self.db.value::<i64>(&sql, [])?.unwrap_or(0) as u64)
    }

    fn nearest(&mut self, rel: RelId, column: usize, from: i64, above: bool) -> Result<Option<i64>> {
        let relation = &self.model.relations[rel];
        let (name, column) = (name_of(relation), quote(&relation.columns[column].name));
        let (side, order) = if above { (">", "ASC") } else { ("<", "DESC") };
        self.db.value(&format!("SELECT {column} FROM {name} WHERE {column} {side} ?1 AND typeof({column}) = 'integer' ORDER BY 1 {order} LIMIT 1"), [from])
    }

    fn last_fresh(&mut self, ty: Type) -> Result<i64> {
        if let Some(known) = self.fresh[ty.id].0 {
            return Ok(known);
        }
        let stored = self.db.value("SELECT last FROM dbnet_fresh WHERE type = ?1", [self.model.type_name(ty)])?;
        Ok(*self.fresh[ty.id].0.insert(stored.unwrap_or(0)))
    }

    fn set_last_fresh(&mut self, ty: Type, number: i64) {
        self.fresh[ty.id] = (Some(number), true);
    }

    fn locate(&mut self, ty: Type, value: &Val) -> Option<String> {
        let columns = crate::model::domain_columns(&self.model.relations, ty, &[Kind::Table]);
        columns.iter().find_map(|&ColumnId { rel, column: at }| {
            let table = &self.model.relations[rel];
            self.db
                .bad_cells(table, at, &format!("{} = ?1", column_list(table, [at])), std::slice::from_ref(value), 1)
                .ok()?
                .pop()
        })
    }
}
