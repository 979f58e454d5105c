//! `dbnet_journal` and the idempotency keys.
//!
//! A firing draws its `seq` while it holds its locks, so two that depend on each other are numbered in their order. Others
//! may commit out of order. So before it draws, a transaction takes a lock that tells the last number so far, and a
//! reader stops short of the lowest of those: all up to there is committed, or never will be.

use super::Postgres;
use super::call::{Call, Cells, Param};
use super::contents::pass;
use super::entries::{COLUMNS, entry};
use super::link::Planner;
use crate::error::{Error, Result};
use crate::model::{IdVec, Model, TransitionId, Var};
use crate::store::cases::is_indexed;
use crate::store::{Entry, Filter, Firing, Intake, Journal, Tally, Violation};
use crate::time::{self, Micros};
use crate::value::{Base, Named, Val, to_json};

/// Rows that are read at a time.
const PAGE: usize = 2000;

const LAST_DRAWN: &str = "coalesce(pg_sequence_last_value('dbnet_journal_seq'), 0)";

/// Firings as the lists that one statement takes.
struct Lines {
    count: i64,
    /// The time, the transition, the binding, the violation, the delays and the user.
    cells: [Param; 6],
    /// For each value of a named type: its line, from 1, the type and the value.
    cases: Option<[Param; 3]>,
}

fn text(text: Option<String>) -> Val {
    text.as_deref().map(Val::text).unwrap_or_default()
}

impl Lines {
    fn new() -> Self {
        Self {
            count: 0,
            cells: [Base::Time, Base::String, Base::String, Base::String, Base::String, Base::String]
                .map(Param::empty_list),
            cases: None,
        }
    }

    fn push(&mut self, at: Micros, entry: &Entry) {
        let (violation, delays) =
            (entry.violation.as_ref().map(to_json), (!entry.delays.is_empty()).then(|| to_json(&entry.delays)));
        let cells = [
            Val::Time(at),
            Val::text(&entry.transition),
            Val::text(&to_json(&entry.binding)),
            text(violation),
            text(delays),
            text(entry.user.clone()),
        ];
        self.cells.iter_mut().zip(&cells).for_each(|(list, cell)| list.push(cell));
        self.count += 1;
    }

    fn push_case(&mut self, type_name: &str, value: &Val) {
        let lists = self.cases.get_or_insert_with(|| [Base::Int, Base::String, Base::String].map(Param::empty_list));
        lists
            .iter_mut()
            .zip(&[Val::Int(self.count), Val::text(type_name), Val::text(&super::cases::key(value))])
            .for_each(|(list, cell)| list.push(cell));
    }
}

/// The firings of the open transaction.
#[derive(Default)]
pub(super) struct Unwritten {
    lines: Option<Lines>,
    pub appended: usize,
    /// Of those that have been written.
    pub numbers: Vec<i64>,
    pub tag: i64,
    /// Each transition's variables of named types.
    indexed: IdVec<TransitionId, Vec<Var>>,
}

impl Unwritten {
    pub fn new(model: &Model) -> Self {
        let of = |transition: &crate::model::Transition| {
            <Var as crate::model::Id>::range(0..transition.vars.len())
                .filter(|&var| is_indexed(model, transition.vars[var].ty))
                .collect()
        };
        Self { indexed: model.transitions.map(of), tag: rand::random(), ..Self::default() }
    }

    pub fn begin(&mut self) {
        self.numbers.clear();
        (self.lines, self.appended, self.tag) = (None, 0, rand::random());
    }

    pub fn is_untouched(&self) -> bool {
        self.appended == 0
    }
}

/// Of the rows of `line`.
const INSERT: &str = "INSERT INTO dbnet_journal (seq, at, transition, binding, outcome, violation, delays, fired_by, _commit) \
                      SELECT seq, at, transition, binding::json, CASE WHEN violation IS NULL THEN 'commit' ELSE 'rollback' END, \
                      violation::json, delays::json, fired_by";

impl Postgres {
    /// The statement that writes those which have not been, and returns their numbers.
    pub(super) fn journal_lines(&mut self) -> Option<Call> {
        let Lines { cells, cases, .. } = self.journal.lines.take()?;
        let line = format!(
            "SELECT nextval('dbnet_journal_seq') AS seq, * FROM unnest($1, $2, $3, $4, $5, $6) AS given (at, transition, binding, violation, delays, fired_by) \
             WHERE (SELECT pg_advisory_xact_lock_shared($7::integer, {LAST_DRAWN}::bit(32)::integer)) IS NOT NULL"
        );
        let sql = match cases {
            None => format!("{INSERT}, $8 FROM ({line}) AS line RETURNING seq"),
            Some(_) => format!(
                "WITH line AS ({line}), cases AS (INSERT INTO dbnet_cases SELECT type, value, (ARRAY(SELECT seq FROM line))[number] \
                 FROM unnest($9, $10, $11) AS given (number, type, value) ON CONFLICT DO NOTHING) {INSERT}, $8 FROM line RETURNING seq"
            ),
        };
        Some(
            Call::new(sql)
                .with_all(cells)
                .with(self.drawing_class())
                .with(self.journal.tag)
                .with_all(cases.into_iter().flatten()),
        )
    }

    fn drawing_class(&self) -> i64 {
        self.lock_key(3) & i64::from(i32::MAX)
    }

    /// No firing up to this one is still on its way. A lock has room for the low half of a number.
    pub(super) fn settled_seq(&self) -> Result<i64> {
        let drawing = "SELECT objid::bigint FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 2 AND classid::bigint = $1 \
                       AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
        let replies = self
            .link()
            .ask_all(vec![Call::new(format!("SELECT {LAST_DRAWN}")), Call::new(drawing).with(self.drawing_class())])?;
        let mut numbers = replies.iter().flat_map(|reply| &reply.rows).map(|row| row.int(0));
        let last = numbers.next().unwrap_or(0);
        Ok(last - numbers.map(|low| i64::from((last as i32).wrapping_sub(low as i32))).max().unwrap_or(0).max(0))
    }

    fn horizon(&self) -> Result<i64> {
        if self.link().is_in_transaction() {
            Ok(self.transaction.horizon.unwrap_or(i64::MAX))
        } else {
            self.settled_seq()
        }
    }

    fn write_now(&self, call: Call) -> Result<Cells> {
        self.transaction.has_writes.set(true);
        self.row(call)
    }
}

impl Journal for Postgres {
    fn append(&mut self, firing: &Firing) -> Result<i64> {
        let stand_in = self.append_later(firing)?;
        if let Some(call) = self.journal_lines() {
            let rows = self.rows(call)?;
            self.journal.numbers.extend(rows.iter().map(|row| row.int(0)));
        }
        Ok(self.settled(stand_in))
    }

    fn append_later(&mut self, firing: &Firing) -> Result<i64> {
        let (lines, id) = (self.journal.lines.get_or_insert_with(Lines::new), firing.binding.transition);
        lines.push(firing.at, &firing.entry(&self.model, 0));
        for &var in self.journal.indexed[id].iter().filter(|&&var| !firing.binding.values[var].is_null()) {
            lines.push_case(self.model.type_name(self.model.transitions[id].vars[var].ty), &firing.binding.values[var]);
        }
        self.transaction.has_writes.set(true);
        self.journal.appended += 1;
        Ok(-(self.journal.appended as i64))
    }

    fn settled(&self, seq: i64) -> i64 {
        usize::try_from(-seq - 1).ok().and_then(|position| self.journal.numbers.get(position).copied()).unwrap_or(seq)
    }

    fn last_seq(&self) -> Result<i64> {
        let sql = "SELECT greatest(pruned, (SELECT max(seq) FROM dbnet_journal WHERE seq <= $1)) FROM dbnet_net";
        Ok(self.row(Call::new(sql).with(self.horizon()?))?.int(0))
    }

    fn last_deleted(&self) -> Result<i64> {
        Ok(self.row(Call::new("SELECT pruned FROM dbnet_net"))?.int(0))
    }

    fn journal_length(&self) -> Result<i64> {
        Ok(self.link().read_guarded(Planner::Free, Call::once("SELECT count(*) FROM dbnet_journal"))?.into_row().int(0))
    }

    fn has_users(&self) -> Result<bool> {
        Ok(!self.rows(Call::once("SELECT 1 FROM dbnet_journal WHERE fired_by IS NOT NULL LIMIT 1"))?.is_empty())
    }

    fn tally(&self, after: i64) -> Result<Vec<Tally>> {
        let sql = "SELECT transition, outcome, count(*) FROM dbnet_journal WHERE seq > $1 AND seq <= $2 GROUP BY 1, 2";
        let rows = self.rows(Call::new(sql).with(after).with(self.horizon()?))?;
        Ok(rows
            .iter()
            .map(|row| Tally { transition: row.text(0), outcome: row.text(1), firings: row.int(2) })
            .collect())
    }

    fn first_seq_since(&self, since: Micros) -> Result<Option<i64>> {
        let first =
            Call::once("SELECT seq FROM dbnet_journal WHERE at >= $1 ORDER BY seq LIMIT 1").with(Param::time(since));
        Ok(self.rows(first)?.first().map(|row| row.int(0)))
    }

    fn entries(&self, filter: &Filter, visit: &mut dyn FnMut(Entry) -> Result<bool>) -> Result<()> {
        const MATCHING: &str = "FROM dbnet_journal WHERE seq > $1 AND seq < $2 AND ($3 IS NULL OR transition = $3) \
                                AND ($4 IS NULL OR EXISTS (SELECT FROM json_each_text(binding) WHERE coalesce(value, 'null') = $4))";
        let before = filter.before.unwrap_or(i64::MAX).min(self.horizon()?.saturating_add(1));
        let call = |sql: String, after: i64| {
            Call::new(sql).with(after).with(before).with(filter.transition.clone()).with(filter.value.clone())
        };
        let mut after = filter.after;
        if let Some(last) = filter.last {
            let first =
                call(format!("SELECT seq {MATCHING} ORDER BY seq DESC LIMIT 1 OFFSET $5"), after).with(i64::from(last));
            after = self.rows(first)?.first().map_or(after, |row| row.int(0));
        }
        loop {
            let page = self.rows(call(format!("SELECT {COLUMNS} {MATCHING} ORDER BY seq LIMIT {PAGE}"), after))?;
            for entry in page.iter().map(entry) {
                after = entry.seq;
                if !visit(entry)? {
                    return Ok(());
                }
            }
            if page.len() < PAGE {
                return Ok(());
            }
        }
    }

    fn prune(&mut self, seq: i64) -> Result<usize> {
        let sql = format!(
            "WITH gone AS (DELETE FROM dbnet_journal WHERE seq <= $1 RETURNING *), \
             cases AS (DELETE FROM dbnet_cases WHERE (type, value, seq) IN ({})), \
             noted AS (UPDATE dbnet_net SET pruned = greatest(pruned, (SELECT max(seq) FROM gone))) SELECT count(*) FROM gone",
            super::cases::rows_of("gone")
        );
        Ok(self.write_now(Call::once(sql).with(seq))?.int(0) as usize)
    }

    fn prune_keys(&mut self, seq: i64) -> Result<()> {
        self.write_now(Call::once("DELETE FROM dbnet_keys WHERE seq <= $1").with(seq)).map(drop)
    }

    fn keyed(&self, key: &str) -> Result<Option<(String, Entry)>> {
        let found = self.rows(Call::new("SELECT request, result FROM dbnet_keys WHERE key = $1").with(key))?;
        let unreadable = |_| Error::storage(format!("the stored result of the key `{key}` is unreadable"));
        found.first().map(|row| Ok((row.text(0), Entry::from_json(&row.json(1)).map_err(unreadable)?))).transpose()
    }

    fn keys(&self, visit: &mut dyn FnMut(&str, &str, Entry) -> Result<()>) -> Result<()> {
        for key in self.rows(Call::once("SELECT key FROM dbnet_keys"))?.iter().map(|row| row.text(0)) {
            self.keyed(&key)?.map_or(Ok(()), |(request, entry)| visit(&key, &request, entry))?;
        }
        Ok(())
    }

    fn remember_key(&mut self, key: &str, request: &str, entry: &Entry) -> Result<()> {
        self.take_key(key, request, entry)
    }
}

impl Intake for Postgres {
    fn take_firings(&self, entries: &[Entry]) -> Result<()> {
        let (mut lines, numbers) = (Lines::new(), Vec::from_iter(entries.iter().map(|entry| Val::Int(entry.seq))));
        for entry in entries {
            let unreadable = |cause| Error::storage(format!("the time of firing {} is unreadable: {cause}", entry.seq));
            let violation = entry
                .violation
                .clone()
                .or((!entry.committed()).then(|| Violation { constraint: String::new(), witness: Named::default() }));
            lines.push(time::typed::instant(&entry.at).map_err(unreadable)?, &Entry { violation, ..entry.clone() });
        }
        let given =
            "unnest($1, $2, $3, $4, $5, $6, $7) AS line (at, transition, binding, violation, delays, fired_by, seq)";
        let sql = format!(
            "WITH written AS ({INSERT}, NULL FROM {given} RETURNING *) INSERT INTO dbnet_cases {} ON CONFLICT DO NOTHING",
            super::cases::rows_of("written")
        );
        self.write_now(Call::new(sql).with_all(lines.cells).with(Param::list(Base::Int, &numbers))).map(drop)
    }

    fn number_from(&self, last: i64, pruned: i64) -> Result<()> {
        let sql =
            "UPDATE dbnet_net SET pruned = $2 RETURNING CASE WHEN $1 > 0 THEN setval('dbnet_journal_seq', $1) END";
        self.write_now(Call::once(sql).with(last).with(pruned)).map(drop)
    }

    fn take_key(&self, key: &str, request: &str, entry: &Entry) -> Result<()> {
        self.transaction.has_writes.set(true);
        let insert = Call::new("INSERT INTO dbnet_keys VALUES ($1, $2, $3, $4::json)")
            .with(key)
            .with(entry.seq)
            .with(request)
            .with(to_json(entry));
        self.link().outbox().map(|outbox| outbox.push(insert))
    }

    fn count_from(&self, type_name: &str, last: i64) -> Result<()> {
        self.write_now(pass(type_name, last)).map(drop)
    }
}
