//! The connection as the store uses it: made again when it is lost, and inside or outside a transaction.
//!
//! Any error ends a transaction in PostgreSQL. So a statement that may fail for a fault of its own runs under a *guard*,
//! which is a savepoint. After any other error the transaction has failed, and each further statement says so.

use std::time::{Duration, Instant};

use super::address::Address;
use super::call::{Call, Cells, Reply};
use super::faults::{Complaint, Fault};
use super::login::{self, Denial};
use super::outbox::Outbox;
use super::wire::{Description, Wire};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::postgres::values::string;
use crate::sql::quote;
use crate::store::{Durability, Settings};

/// The engine's statements come with their loops in order and an index for each. A plan that was made while a table was
/// small would scan it for as long as the statement lives.
const FOR_LOOPS: [&str; 4] = ["enable_seqscan", "enable_hashjoin", "enable_mergejoin", "enable_sort"];

/// So that a server which is busy answering never waits for us to read, while we wait for it to read.
const LONGEST_OUTBOX: usize = 200;

/// Sets how the server plans, until the transaction ends or a guard is taken back.
pub(super) fn planning(planner: Planner) -> Call {
    let value = if planner == Planner::Free { "on" } else { "off" };
    Call::new(format!("SELECT {}", FOR_LOOPS.map(|name| format!("set_config('{name}', '{value}', true)")).join(", ")))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Planner {
    Loops,
    /// For the user's SQL, and what runs once over everything.
    Free,
}

/// Why a transaction has failed.
#[derive(Clone)]
pub(super) enum Failure {
    Conflict,
    /// A statement that had no guard was refused, or one that may be outdated.
    Surprise,
    Lost,
    /// No new try would help.
    Final,
}

enum Phase {
    Idle,
    /// Its `BEGIN` may still be in the outbox.
    Open {
        has_begun: bool,
    },
    Failed(Failure, Error),
}

/// A guarded statement's refusal, with its position among the calls.
pub(super) type Refusal = (usize, Box<Complaint>);

/// Why an exchange has ended early.
struct Stop {
    fault: Fault,
    /// Of the call, unless it is one of the outbox.
    position: Option<usize>,
}

pub(super) struct Link {
    pub address: Address,
    pub settings: Settings,
    /// The engine's. Empty until the first connection has told.
    pub schema: String,
    wire: Option<Wire>,
    /// The key of a lock that this connection holds for life, by which the next one can find it.
    identity: i64,
    /// It rises with each connection.
    pub generation: u64,
    phase: Phase,
    outbox: Outbox,
    /// All is done within one transaction that is never committed.
    pub is_scratch: bool,
    /// An outdated statement fails the transaction even under a guard.
    pub minds_outdated: bool,
}

impl Link {
    pub fn open(address: Address, settings: Settings) -> Result<Self> {
        let schema = address.get("schema").unwrap_or_default().to_owned();
        let mut link = Self {
            address,
            settings,
            schema,
            wire: None,
            identity: 0,
            generation: 0,
            phase: Phase::Idle,
            outbox: Outbox::default(),
            is_scratch: false,
            minds_outdated: false,
        };
        link.connect()?;
        Ok(link)
    }

    fn connect(&mut self) -> Result<(), Denial> {
        let (mut wire, identity) = (login::connect(&self.address)?, rand::random::<i64>().saturating_abs());
        let patience = self.settings.busy_timeout.as_millis().clamp(1, i32::MAX as u128);
        let mut settings = vec![
            ("lock_timeout", patience.to_string()),
            // A worker that stalls must not keep its locks.
            ("idle_in_transaction_session_timeout", patience.clamp(2000, 60_000).to_string()),
        ];
        let fixed = [
            ("TimeZone", "UTC"),
            ("DateStyle", "ISO, YMD"),
            ("extra_float_digits", "1"),
            ("standard_conforming_strings", "on"),
            ("jit", "off"),
            ("plan_cache_mode", "force_generic_plan"),
            ("default_transaction_isolation", "read committed"),
            ("tcp_keepalives_idle", "10"),
            ("tcp_keepalives_interval", "5"),
            ("tcp_keepalives_count", "4"),
        ];
        settings.extend(
            fixed.into_iter().chain(FOR_LOOPS.map(|name| (name, "off"))).map(|(name, value)| (name, value.to_owned())),
        );
        let mut parts: Vec<String> =
            settings.iter().map(|(name, value)| format!("set_config('{name}', '{value}', false)")).collect();
        parts.push(match self.settings.durability {
            Durability::Full => "CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', false) END".to_owned(),
            Durability::Normal | Durability::Off => "set_config('synchronous_commit', 'off', false)".to_owned(),
        });
        let (own, mut replies) =
            (if self.schema.is_empty() { "current_schema()".to_owned() } else { string(&self.schema) }, Vec::new());
        let path = format!(
            "set_config('search_path', concat_ws(', ', quote_ident({own}), nullif(current_setting('search_path'), '')), false)"
        );
        let sql = format!(
            "SELECT set_config('dbnet.worker', {own}, false), {path}, pg_advisory_lock({identity}), {}",
            parts.join(", ")
        );
        wire.exchange(&[Call::once(sql)], &mut replies)?;
        self.schema = replies.pop().unwrap_or_default().into_row().text(0);
        if self.schema.is_empty() {
            let grant = format!("GRANT USAGE, CREATE ON SCHEMA public TO {}", quote(&self.address.user));
            return Err(Denial::ForGood(format!(
                "no schema of the search path can be used: name one with --schema, or {grant}"
            )));
        }
        // The last connection may live on at the server, with its locks and with a `COMMIT` on its way.
        let end_last = Call::once(
            "SELECT pg_terminate_backend(pid, 1000) FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1 \
             AND classid::bigint = $1 >> 32 AND objid::bigint = $1 & 4294967295",
        );
        while self.generation > 0 && {
            wire.exchange(&[end_last.clone().with(self.identity)], &mut replies)?;
            replies.pop().is_some_and(|found| !found.rows.is_empty())
        } {}
        (self.wire, self.identity, self.generation) = (Some(wire), identity, self.generation + 1);
        Ok(())
    }

    /// Outside a transaction. Once it is back, all that the last connection sent has happened, or never will.
    pub fn reconnect(&mut self) -> Result<()> {
        let (start, mut pause) = (Instant::now(), Duration::from_millis(10));
        while self.wire.is_none() {
            match self.connect() {
                _ if self.is_scratch => {
                    return Err(Error::storage("the connection was lost, and the scratch schema with it"));
                }
                Err(Denial::ForNow(_)) if start.elapsed() + pause < self.settings.busy_timeout => {
                    std::thread::sleep(pause)
                }
                connected => connected?,
            }
            pause = (pause * 2).min(Duration::from_millis(250));
        }
        Ok(())
    }

    pub fn is_connected(&self) -> bool {
        self.wire.is_some()
    }

    pub fn round_trips(&self) -> u64 {
        self.wire.as_ref().map_or(0, |wire| wire.round_trips)
    }

    pub fn is_in_transaction(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    pub fn failure(&self) -> Option<Failure> {
        if let Phase::Failed(failure, _) = &self.phase { Some(failure.clone()) } else { None }
    }

    pub fn forget_statements(&mut self) {
        self.wire.iter_mut().for_each(Wire::forget_statements);
    }

    /// Says whether a notification has come since it was last asked, and waits so long for one.
    pub fn listen(&mut self, time: Duration) -> bool {
        let Some(wire) = &mut self.wire else { return true };
        if wire.listen(time).is_err() {
            self.wire = None;
        }
        self.wire.as_mut().is_none_or(|wire| std::mem::take(&mut wire.is_notified))
    }

    /// Nothing is sent until something is asked.
    pub fn begin(&mut self, calls: impl IntoIterator<Item = Call>) {
        calls.into_iter().for_each(|call| self.outbox.push(call));
        self.phase = Phase::Open { has_begun: false };
    }

    pub fn has_begun(&self) -> bool {
        !matches!(self.phase, Phase::Idle | Phase::Open { has_begun: false })
    }

    pub fn rollback(&mut self) {
        let (has_begun, sql) =
            (self.has_begun(), if self.is_scratch { "ROLLBACK TO dbnet_all; RELEASE dbnet_all" } else { "ROLLBACK" });
        self.outbox.take();
        self.phase = Phase::Idle;
        self.wire.take_if(|wire| has_begun && wire.script(sql).is_err());
    }

    /// Ends the transaction, as one that has met a conflict.
    pub fn conflict(&mut self, cause: &str) -> Error {
        self.fail(Failure::Conflict, Error::new(ErrorKind::Busy, cause))
    }

    fn fail(&mut self, failure: Failure, error: Error) -> Error {
        if self.is_in_transaction() {
            self.phase = Phase::Failed(failure, error.copy());
        }
        error
    }

    fn failed(&mut self, fault: Fault) -> Error {
        let complaint = match fault {
            Fault::Refused(complaint) => complaint,
            Fault::Lost(cause) => {
                self.wire = None;
                return self.fail(
                    Failure::Lost,
                    Error::new(ErrorKind::Busy, format!("the connection to the database was lost: {cause}")),
                );
            }
        };
        let error = self.error_of(&complaint);
        match () {
            () if complaint.is_conflict() => self.fail(Failure::Conflict, error.of_kind(ErrorKind::Busy)),
            () if !complaint.is_statements_own() => self.fail(Failure::Final, error),
            // With the transaction gone, it is no longer a fault of one binding's.
            () if self.is_in_transaction() => self.fail(Failure::Surprise, error.half_done()),
            () => error,
        }
    }

    pub fn error_of(&self, complaint: &Complaint) -> Error {
        complaint.to_error(&self.address.user)
    }

    fn wire(&mut self) -> Result<&mut Wire> {
        match &mut self.phase {
            Phase::Failed(_, error) => return Err(error.copy()),
            Phase::Open { has_begun } => *has_begun = true,
            Phase::Idle => self.reconnect()?,
        }
        if self.wire.is_none() {
            return Err(self.failed(Fault::Lost("it was closed".to_owned())));
        }
        self.wire.as_mut().ok_or_else(|| Error::storage("there is no connection"))
    }

    pub fn outbox(&mut self) -> Result<&mut Outbox> {
        if self.outbox.len() > LONGEST_OUTBOX {
            self.ask_all(Vec::new())?;
        }
        Ok(&mut self.outbox)
    }

    /// Sends the outbox and the calls. Gives the replies to those of the calls that have run, and why the others have not.
    fn exchange(&mut self, calls: Vec<Call>) -> Result<(Vec<Reply>, Option<Stop>)> {
        let (mut all, mut replies) = (self.outbox.take(), Vec::new());
        let waiting = all.len();
        all.extend(calls);
        let fault = self
            .wire()?
            .exchange(&all, &mut replies)
            .err()
            .map(|fault| Stop { fault, position: replies.len().checked_sub(waiting) });
        Ok((replies.split_off(waiting.min(replies.len())), fault))
    }

    /// Outside a transaction they are sent again if the connection turns out to be lost, so they must bear that.
    pub fn ask_all(&mut self, calls: Vec<Call>) -> Result<Vec<Reply>> {
        let again = (!self.is_in_transaction() && !self.is_scratch).then(|| calls.clone());
        let mut outcome = self.exchange(calls)?;
        if let (Some(Stop { fault: Fault::Lost(_), .. }), Some(again)) = (&outcome.1, again) {
            self.wire = None;
            outcome = self.exchange(again)?;
        }
        outcome.1.map_or(Ok(outcome.0), |stop| Err(self.failed(stop.fault)))
    }

    pub fn ask(&mut self, call: Call) -> Result<Reply> {
        Ok(self.ask_all(vec![call])?.pop().unwrap_or_default())
    }

    /// Gives the replies up to and with that of the `COMMIT` between them, and then those of as many `after` as have run.
    pub fn commit(&mut self, mut calls: Vec<Call>, after: Vec<Call>) -> Result<[Vec<Reply>; 2]> {
        let end =
            if self.is_scratch { &["SET CONSTRAINTS ALL IMMEDIATE", "RELEASE dbnet_all"][..] } else { &["COMMIT"] };
        calls.extend(end.iter().map(|sql| Call::new(*sql)));
        let count = calls.len();
        calls.extend(after);
        let (mut replies, fault) = self.exchange(calls)?;
        if replies.len() >= count {
            self.phase = Phase::Idle;
        }
        match fault.map(|stop| self.failed(stop.fault)) {
            Some(error) if replies.len() < count => Err(error),
            _ => Ok([replies.drain(..count).collect(), replies]),
        }
    }

    fn is_bare(&self) -> bool {
        !self.is_in_transaction() && !self.is_scratch
    }

    /// The guard stays until it is [kept](Self::keep_guarded) or [undone](Self::undo_guarded), unless a call is refused.
    pub fn guarded(&mut self, calls: Vec<Call>) -> Result<Result<Vec<Reply>, Refusal>> {
        let start =
            Call::new(if self.is_bare() { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "SAVEPOINT dbnet_guard" });
        self.outbox.push(start);
        self.still_guarded(calls)
    }

    /// More under the same guard.
    pub fn still_guarded(&mut self, calls: Vec<Call>) -> Result<Result<Vec<Reply>, Refusal>> {
        match self.exchange(calls)? {
            (replies, None) => Ok(Ok(replies)),
            (_, Some(Stop { fault: Fault::Refused(complaint), position: Some(position) })) => {
                self.refused(complaint).map(|complaint| Err((position, complaint)))
            }
            (_, Some(stop)) => Err(self.failed(stop.fault)),
        }
    }

    fn refused(&mut self, complaint: Box<Complaint>) -> Result<Box<Complaint>> {
        let is_own = complaint.is_statements_own() && !(self.minds_outdated && complaint.may_be_outdated());
        if is_own || !self.is_in_transaction() {
            self.undo_guarded();
        }
        if is_own { Ok(complaint) } else { Err(self.failed(Fault::Refused(complaint))) }
    }

    pub fn keep_guarded(&mut self) {
        self.outbox.push(Call::new("RELEASE dbnet_guard"));
    }

    pub fn undo_guarded(&mut self) {
        if self.is_bare() {
            self.wire.take_if(|wire| wire.script("ROLLBACK").is_err());
        } else {
            self.outbox.push(Call::new("ROLLBACK TO dbnet_guard"));
            self.keep_guarded();
        }
    }

    /// A statement that only reads. Its own fault leaves the transaction whole.
    pub fn read_guarded(&mut self, planner: Planner, call: Call) -> Result<Reply> {
        let calls = (planner == Planner::Free).then(|| planning(planner)).into_iter().chain([call]);
        let mut replies = self.guarded(calls.collect())?.map_err(|(_, complaint)| self.error_of(&complaint))?;
        self.undo_guarded();
        Ok(replies.pop().unwrap_or_default())
    }

    /// Visits a query's rows a few at a time, until `visit` says to stop. `setup` runs under the same guard.
    pub fn stream(&mut self, mut setup: Vec<Call>, query: Call, visit: &mut dyn FnMut(Cells) -> bool) -> Result<()> {
        let fetch = |count: usize| Call::once(format!("FETCH {count} FROM dbnet_rows"));
        setup.extend([
            Call::once(format!("DECLARE dbnet_rows NO SCROLL CURSOR FOR {}", query.sql)).with_all(query.params),
            fetch(16),
        ]);
        let (mut outcome, mut count) = (self.guarded(setup)?, 16);
        loop {
            let rows = outcome.map_err(|(_, complaint)| self.error_of(&complaint))?.pop().unwrap_or_default().rows;
            let is_last = rows.len() < count;
            if !rows.into_iter().all(&mut *visit) || is_last {
                self.undo_guarded();
                return Ok(());
            }
            count = 4000;
            outcome = self.still_guarded(vec![fetch(count)])?;
        }
    }

    fn under_guard<T>(
        &mut self,
        work: impl FnOnce(&mut Wire) -> Result<T, Fault>,
    ) -> Result<Result<T, Box<Complaint>>> {
        self.guarded(Vec::new())?.map_err(|(_, complaint)| self.error_of(&complaint))?;
        match work(self.wire()?) {
            Ok(done) => Ok(Ok(done)),
            Err(Fault::Refused(complaint)) => self.refused(complaint).map(Err),
            Err(lost) => Err(self.failed(lost)),
        }
    }

    pub fn describe(&mut self, sql: &str) -> Result<Result<Description, Box<Complaint>>> {
        Ok(self.under_guard(|wire| wire.describe(sql))?.inspect(|_| self.undo_guarded()))
    }

    /// Several statements in one text, inside a transaction. A refusal fails that.
    pub fn script(&mut self, sql: &str) -> Result<Result<(), Box<Complaint>>> {
        if self.outbox.len() > 0 {
            self.ask_all(Vec::new())?;
        }
        match self.wire()?.script(sql) {
            Ok(()) => Ok(Ok(())),
            Err(Fault::Refused(complaint)) if complaint.is_statements_own() => {
                self.fail(Failure::Final, self.error_of(&complaint));
                Ok(Err(complaint))
            }
            Err(fault) => Err(self.failed(fault)),
        }
    }

    /// The same for the engine's own.
    pub fn run(&mut self, sql: &str) -> Result<()> {
        self.script(sql)?.map_err(|complaint| self.error_of(&complaint))
    }
}
