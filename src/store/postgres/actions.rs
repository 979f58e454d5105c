//! Opens an action so that it can be taken back, and gathers all that it changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Postgres;
use super::call::{Call, Cells, Param, Reply};
use super::facts::{self, Kind, Write, Writer};
use super::faults::Complaint;
use super::link::{Planner, Refusal, planning};
use super::tokens::bases;
use crate::error::{Error, Result};
use crate::model::{Action, ActionId, Fact, IdVec, Model, RelId, Statement, find_relation};
use crate::sql::postgres::cells;
use crate::sql::postgres::values::text_of;
use crate::sql::{column_list, name_of};
use crate::store::edit::{self, Edit};
use crate::store::{
    Actions, Applied, Catalog, Change, Changes, Contents, Installation, Keeping, OpenAction, Undo, Violation,
};
use crate::syntax::postgres_tokens::{placeholders, replaced};
use crate::value::{Named, Row, UuidSpelling, Val, list, to_row};

/// The ids of `smallint`, `integer` and `bigint`.
const INTEGERS: [u32; 3] = [21, 23, 20];

/// How a table's changes become known.
#[derive(Clone, Copy, PartialEq)]
enum Watch {
    /// The statements return them.
    Direct,
    Trigger,
    /// Without triggers of ours, all its rows are read before and after.
    Comparison,
}

/// What the store needs for a net's actions.
#[derive(Default)]
pub(super) struct Armed {
    watch: IdVec<RelId, Watch>,
    /// For an action that only appends: a statement for each fact, which takes a list for each cell.
    appends: IdVec<ActionId, Option<Vec<Arc<str>>>>,
    /// The user's statements, with the types that the server finds for their parameters.
    described: foldhash::HashMap<String, (Arc<str>, Vec<u32>)>,
    /// The action that is open, if it has not been sent.
    unsent: Option<ActionId>,
}

/// If a row is known whole, a key would stop its twin, and no constraint of the net's reads its table, then nothing
/// depends on the insert but whether it fails.
fn append(model: &Model, action: &Action, fact: &Fact) -> Option<Arc<str>> {
    let table = &model.relations[fact.rel];
    let is_judged = model.constraints.iter().filter(|constraint| constraint.span.is_some()).any(|constraint| {
        constraint
            .violations
            .body
            .relations()
            .into_iter()
            .any(|rel| rel == fact.rel || model.relations[rel].reads.contains(&fact.rel))
            || crate::plan::footprint::Footprint::of_violation(model, constraint)
                .patterns
                .iter()
                .any(|pattern| pattern.rel == fact.rel)
    });
    let is_exact = table.columns.iter().all(|column| column.native.as_ref().is_some_and(|native| !native.alters));
    let is_known = fact.columns.len() == table.columns.len() && is_exact && !table.primary_key.is_empty();
    let (names, numbers) = (column_list(table, table.every_column()), 1..=fact.columns.len());
    let cells = list(
        table.columns.iter().zip(numbers.clone()).map(|(column, number)| cells::write(column, &format!("c{number}"))),
    );
    let given = format!(
        "unnest({}) AS given ({})",
        list(numbers.clone().map(|number| format!("${number}"))),
        list(numbers.map(|number| format!("c{number}")))
    );
    (is_known && !is_judged && !table.has_deferrable && action.unseen.is_empty() && action.facts().0.is_empty()).then(
        || {
            format!("INSERT INTO {} ({names}) OVERRIDING SYSTEM VALUE SELECT {cells} FROM {given}", name_of(table))
                .into()
        },
    )
}

impl Armed {
    pub fn new(db: &Postgres) -> Result<Self> {
        let (model, has_triggers) = (&*db.model, db.stored()?.is_some_and(|stored| stored.additions.table_indexes));
        let watch = |rel: RelId| match model.relations[rel].kind == crate::model::Kind::Table
            && model.actions.iter().any(|action| action.unseen.contains(&rel))
        {
            false => Watch::Direct,
            true if has_triggers => Watch::Trigger,
            true => Watch::Comparison,
        };
        let appends = |action: &Action| {
            action
                .facts()
                .1
                .iter()
                .map(|fact| append(model, action, fact))
                .collect::<Option<Vec<_>>>()
                .filter(|all| !all.is_empty())
        };
        Ok(Self {
            watch: model.relations.ids().map(watch).collect(),
            appends: model.actions.map(appends),
            ..Self::default()
        })
    }
}

/// For each row of the tables that are watched by comparison, how many copies it has gained.
type Balance = BTreeMap<(RelId, Row), i64>;

/// The rows that each write has returned, and what the triggers have said.
struct Done {
    rows: Vec<Vec<Cells>>,
    captured: Vec<String>,
}

impl Postgres {
    fn tally(&mut self, action: &Action, sign: i64, balance: &mut Balance) -> Result<()> {
        for &rel in &action.writes {
            if self.actions.watch[rel] == Watch::Comparison {
                Contents::rows(self, rel, &mut |row, _, _| *balance.entry((rel, to_row(row))).or_default() += sign)?;
            }
        }
        Ok(())
    }

    /// Under a guard that stays open. A constraint that can wait does so until the last call, and no longer.
    fn run_guarded(&self, action: &Action, calls: Vec<Call>) -> Result<Result<Done, Refusal>> {
        let defers = action.writes.iter().any(|&rel| self.model.relations[rel].has_deferrable);
        let is_users = self.model.sql_of(action).any(|sql| !sql.reads.is_empty());
        let before = Vec::from_iter(
            defers
                .then(|| Call::new("SET CONSTRAINTS ALL DEFERRED"))
                .into_iter()
                .chain(is_users.then(|| planning(Planner::Free))),
        );
        let after = defers
            .then(|| Call::new("SET CONSTRAINTS ALL IMMEDIATE"))
            .into_iter()
            .chain(is_users.then(|| planning(Planner::Loops)));
        let (first, count) = (before.len(), calls.len());
        Ok(match self.link().guarded(before.into_iter().chain(calls).chain(after).collect())? {
            Err((position, complaint)) => Err((position.saturating_sub(first), complaint)),
            Ok(mut replies) => {
                let captured = replies.iter_mut().flat_map(|reply| std::mem::take(&mut reply.captured)).collect();
                Ok(Done {
                    rows: replies.into_iter().skip(first).take(count).map(|reply: Reply| reply.rows).collect(),
                    captured,
                })
            }
        })
    }

    fn users_call(&mut self, statement: &Statement, values: &[Val]) -> Result<Call> {
        let text = &statement.sql.text;
        if !self.actions.described.contains_key(text) {
            let sql = replaced(
                text,
                placeholders(text).into_iter().zip(1..).map(|(range, number)| (range, format!("${number}"))),
            );
            let link = self.link.get_mut();
            let types = link.describe(&sql)?.map_err(|complaint| link.error_of(&complaint))?.params;
            self.actions.described.insert(text.clone(), (sql.into(), types));
        }
        let (sql, types) = &self.actions.described[text];
        // An int column keeps a decimal as its units. A `uuid` column reads either spelling.
        let param = |(&oid, value): (&u32, &Val)| match value {
            Val::Decimal { units, .. } if INTEGERS.contains(&oid) => Param { oid, text: Some(units.to_string()) },
            Val::Uuid(UuidSpelling::Hex, id) => Param { oid, text: Some(id.simple().to_string()) },
            _ => Param { oid, text: text_of(value) },
        };
        Ok(Call::new(sql.clone()).with_all(types.iter().zip(values).map(param)))
    }

    fn violation(
        &self,
        complaint: &Complaint,
        witness: impl FnOnce(String, Option<&crate::model::Relation>) -> Violation,
    ) -> Result<Violation> {
        if !complaint.is_violation() {
            return Err(self.link().error_of(complaint));
        }
        self.broken_rule(complaint).map(|(name, table)| witness(name, table))
    }

    fn run_statements(&mut self, action: &Action, instance: &[Val]) -> Result<Result<Done, Violation>> {
        let (mut calls, mut parts, mut rest) = (Vec::new(), Vec::new(), instance);
        for statement in action.statements() {
            let values;
            (values, rest) = rest.split_at(statement.values.len());
            calls.push(self.users_call(statement, values)?);
            parts.push((&statement.sql.text, values));
        }
        let (position, complaint) = match self.run_guarded(action, calls)? {
            Ok(done) => return Ok(Ok(done)),
            Err(refusal) => refusal,
        };
        let (text, values) =
            parts.get(position).or(parts.last()).copied().ok_or_else(|| self.link().error_of(&complaint))?;
        let mut witness = Named::new(placeholders(text).into_iter().map(|range| &text[range][1..]), values);
        let mut seen = std::collections::BTreeSet::new();
        witness.0.retain(|(name, _)| seen.insert(name.clone()));
        self.violation(&complaint, |constraint, _| Violation { constraint, witness }).map(Err)
    }

    fn edit_of(&self, action: &Action, writer: &mut Writer<'_>) -> Result<Edit> {
        let (relations, del) = (&self.model.relations, action.facts().0);
        let finds =
            Vec::from_iter(del.iter().filter(|fact| edit::is_mixed(action, fact)).map(|fact| writer.find(fact)));
        let replies = match () {
            () if finds.is_empty() => Vec::new(),
            () if self.may_venture() => self.link().ask_all(finds)?,
            () => {
                let mut link = self.link();
                let found = link.guarded(finds)?.map_err(|(_, complaint)| link.error_of(&complaint))?;
                link.keep_guarded();
                found
            }
        };
        let mut replies = replies.into_iter();
        Edit::new(relations, action, writer.instance, |position, found| {
            found.extend(
                replies
                    .next()
                    .unwrap_or_default()
                    .rows
                    .iter()
                    .map(|cells| cells.values(bases(&relations[del[position].rel]))),
            );
            Ok(())
        })
    }

    /// The action is one step, but the server judges each statement. So where only their order may have been at fault,
    /// they are tried as one: with the updates after the deletes, and rows that trade unique values as new rows.
    fn second_try<'a>(&self, writes: &[Write<'a>], complaint: &Complaint) -> Option<Vec<Write<'a>>> {
        let relations = &self.model.relations;
        let has_rule = |write: &Write<'_>| {
            let mut rules = relations.iter().flat_map(|child| &child.foreign_keys).filter(|key| key.on_delete);
            rules.any(|key| key.target(relations).is_some_and(|(parent, _)| parent == write.fact.rel))
        };
        let (updates, others): (Vec<Write<'a>>, Vec<Write<'a>>) =
            writes.iter().cloned().partition(|write| matches!(write.kind, Kind::Update(_)));
        let (inserts, deletes): (Vec<Write<'a>>, Vec<Write<'a>>) =
            others.into_iter().partition(|write| matches!(write.kind, Kind::Insert));
        let is_collision = matches!(&*complaint.code, "23505" | "23P01");
        // A cascade would come last, and take along a child that the action adds.
        let adds_children = |parent: &Write<'_>| {
            has_rule(parent)
                && inserts.iter().any(|child| {
                    relations[child.fact.rel]
                        .foreign_keys
                        .iter()
                        .any(|key| key.parent == relations[parent.fact.rel].name)
                })
        };
        if writes.len() < 2
            || deletes.iter().any(adds_children)
            || !(complaint.code == "23503" || (is_collision && !updates.is_empty()))
        {
            return None;
        }
        let trades = is_collision
            && updates.len() > 1
            && !updates.iter().any(|write| has_rule(write) || !relations[write.fact.rel].triggers.is_empty());
        let as_kind = |kind: fn(Row) -> Kind| {
            updates.iter().filter_map(move |write| {
                if let Kind::Update(row) = &write.kind {
                    Some(Write { fact: write.fact, kind: kind(row.clone()) })
                } else {
                    None
                }
            })
        };
        let middle: Vec<Write<'a>> =
            if trades { as_kind(Kind::DeleteRow).chain(as_kind(Kind::PutBack)).collect() } else { updates.clone() };
        Some([deletes, middle, inserts].concat())
    }

    fn run_together(
        &self,
        action: &Action,
        writer: &mut Writer<'_>,
        writes: &[Write<'_>],
    ) -> Result<Result<Done, Refusal>> {
        Ok(self.run_guarded(action, vec![writer.together(writes)])?.map(|Done { rows, captured }| {
            let mut by_write = Vec::from_iter(writes.iter().map(|_| Vec::new()));
            for row in rows.into_iter().flatten() {
                by_write
                    .get_mut(row.int(0) as usize)
                    .into_iter()
                    .for_each(|rows| rows.push(Cells(serde_json::from_value(row.json(1)).unwrap_or_default())));
            }
            Done { rows: by_write, captured }
        }))
    }

    fn run_facts(&self, action: &Action, instance: &[Val], changes: &mut Changes) -> Result<Result<Done, Violation>> {
        let relations = &self.model.relations;
        let writer = &mut Writer { relations, instance, params: Vec::new() };
        let mut writes = facts::writes(relations, action, instance, &self.edit_of(action, writer)?);
        let mut in_turn = || self.run_guarded(action, writes.iter().map(|write| writer.alone(write)).collect());
        let mut outcome = in_turn()?;
        // Another may have added the very same fact just now, and then it is simply there.
        if outcome.as_ref().is_err_and(|(_, complaint)| complaint.code == "23505") {
            outcome = in_turn()?;
        }
        let mut blamed = outcome.as_ref().err().and_then(|(position, _)| Some(writes.get(*position)?.fact));
        if let Some(merged) = outcome.as_ref().err().and_then(|(_, complaint)| self.second_try(&writes, complaint)) {
            (outcome, writes, blamed) = (self.run_together(action, writer, &merged)?, merged, None);
        }
        let done = match outcome {
            Ok(done) => done,
            Err((_, complaint)) => {
                let witness = |name, table: Option<&crate::model::Relation>| {
                    let on_table = writes
                        .iter()
                        .rev()
                        .find(|write| table.is_some_and(|table| table.name == relations[write.fact.rel].name));
                    match blamed.or(on_table.or(writes.first()).map(|write| write.fact)) {
                        Some(fact) => Violation::by_fact(name, &relations[fact.rel], fact, fact.values(instance)),
                        None => Violation { constraint: name, witness: Named::default() },
                    }
                };
                return self.violation(&complaint, witness).map(Err);
            }
        };
        for (Write { fact, kind }, rows) in
            writes.iter().zip(&done.rows).filter(|(write, _)| self.actions.watch[write.fact.rel] == Watch::Direct)
        {
            for row in rows.iter().map(|cells| cells.values(bases(&relations[fact.rel]))) {
                if let Kind::Update(old) = kind {
                    changes.push(Change::removed(fact.rel, old));
                }
                changes.push(Change {
                    rel: fact.rel,
                    added: !matches!(kind, Kind::Delete | Kind::DeleteRow(_)),
                    row: &row,
                    token: None,
                });
            }
        }
        Ok(Ok(done))
    }

    fn note_captured(&self, message: &str, changes: &mut Changes) {
        let Ok((table, gone, come)) = serde_json::from_str::<(String, Option<_>, Option<_>)>(message) else { return };
        let Some(rel) = find_relation(&self.model.relations, &table).filter(|_| gone != come) else { return };
        for (cells, added) in
            [(gone, false), (come, true)].into_iter().filter_map(|(cells, added)| Some((Cells(cells?), added)))
        {
            changes.push(Change { rel, added, row: &cells.values(bases(&self.model.relations[rel])), token: None });
        }
    }
}

impl Actions for Postgres {
    fn apply(&mut self, id: ActionId, instance: &[Val], _: Keeping, changes: &mut Changes) -> Result<Applied> {
        let model = self.model.clone();
        let action = &model.actions[id];
        if self.actions.appends[id].is_some() && self.may_venture() {
            action.facts().1.iter().for_each(|fact| changes.push(Change::added(fact.rel, fact.values(instance))));
            self.actions.unsent = Some(id);
            return Ok(Applied::Open(OpenAction(Undo::Invert)));
        } else if model.sql_of(action).flat_map(|sql| &sql.writes).any(|table| self.is_engines(table)) {
            return Err(Error::binding(
                "a trigger that the action sets off writes to a place or to another of the engine's tables",
            ));
        }
        let mut balance = Balance::new();
        self.tally(action, -1, &mut balance)?;
        self.contention.guards += 1;
        let ran = if action.statements().is_empty() {
            self.run_facts(action, instance, changes)
        } else {
            self.run_statements(action, instance)
        };
        match ran? {
            Ok(done) => done.captured.iter().for_each(|message| self.note_captured(message, changes)),
            Err(violation) => return Ok(Applied::Refused(violation)),
        }
        self.tally(action, 1, &mut balance).map_err(Error::half_done)?;
        for ((rel, row), &gained) in &balance {
            (0..gained.abs()).for_each(|_| changes.push(Change { rel: *rel, added: gained > 0, row, token: None }));
        }
        Ok(Applied::Open(OpenAction(Undo::Savepoint)))
    }

    fn keeps_foreign_keys(&self) -> bool {
        true
    }

    fn keep(&mut self, _: OpenAction, changes: &Changes) -> Result<()> {
        self.transaction.has_writes.set(true);
        let link = self.link.get_mut();
        let Some(statements) = self.actions.unsent.take().and_then(|id| self.actions.appends[id].as_ref()) else {
            link.keep_guarded();
            return Ok(());
        };
        for (sql, Change { rel, row, .. }) in statements.iter().zip(changes.iter()) {
            let (table, outbox) = (&self.model.relations[rel], link.outbox()?);
            // A child must not find a parent that a later firing adds.
            let has_parents = !table.foreign_keys.is_empty();
            has_parents.then(|| outbox.seal());
            outbox.push_row(sql, bases(table).zip(row));
            has_parents.then(|| outbox.seal());
        }
        Ok(())
    }

    fn undo(&mut self, _: OpenAction, _: &Changes) -> Result<()> {
        if self.actions.unsent.take().is_none() {
            self.link.get_mut().undo_guarded();
        }
        Ok(())
    }
}
