//! The thread that writes: callers' firings, automatic ones, workers' claims and answers, and the sandbox's commands.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use tokio::sync::{oneshot, watch};

use super::sandbox::{Command, Sandbox};
use crate::error::Result;
use crate::live::answers::{Answer, Answered};
use crate::live::batch::Options;
use crate::live::claims::{self, Claim, ClaimRequest};
use crate::live::retry::Retried;
use crate::live::run::POLL;
use crate::live::{FireRequest, Session};
use crate::store::{Access, Entry, Settings};
use crate::time::Micros;

/// The most firings in one commit.
const BATCH: usize = 256;

type Reply<T> = oneshot::Sender<Result<T>>;

pub(super) enum Errand {
    Fire(FireRequest, Reply<Entry>),
    Claim(Waiter),
    Answers(Vec<Answer>, Reply<Vec<Result<Answered>>>),
    Retry(FireRequest, Reply<Retried>),
    Sandbox(Command, Reply<Json>),
}

/// A worker that wants jobs, and waits for the first.
pub(super) struct Waiter {
    pub request: ClaimRequest,
    pub until: Instant,
    pub reply: Reply<Vec<Claim>>,
}

pub(super) struct Writer {
    pub session: Session,
    pub sandbox: Option<Sandbox>,
    pub run: bool,
    pub retain: Option<Micros>,
    pub changed: watch::Sender<u64>,
    /// The first to come is the first to be served.
    pub waiters: Vec<Waiter>,
}

impl Writer {
    pub fn work(mut self, queue: &Receiver<Errand>, interrupt: &AtomicBool) -> Result<()> {
        let (mut version, mut busy, mut paused_until) = (0, self.run, Instant::now());
        while !interrupt.load(Ordering::Relaxed) {
            let until_timer =
                if self.run { self.session.nap().unwrap_or(POLL).max(Duration::from_millis(1)) } else { POLL };
            let nap = if self.waiters.is_empty() { until_timer } else { until_timer.min(claims::POLL) };
            let first = queue.recv_timeout(if busy { Duration::ZERO } else { nap }).ok();
            let mut changed = self.do_errands(first.into_iter().chain(queue.try_iter().take(BATCH)));
            changed |= self.sandbox.as_mut().is_some_and(|sandbox| sandbox.reload_if_saved(&mut self.session));
            changed |= self.reopen_if_outdated();
            if let Ok(now) = self.session.db().outside_version() {
                changed |= std::mem::replace(&mut version, now) != now;
            }
            if self.run
                && Instant::now() >= paused_until
                && (busy || changed || self.session.has_work().unwrap_or(true))
            {
                match self.session.run_batch(Options {
                    batch: BATCH as u64,
                    watch: true,
                    retain: self.retain,
                    ..Options::default()
                }) {
                    Ok(batch) => {
                        batch.errors.iter().for_each(|aside| tracing::error!("set aside {aside}"));
                        (busy, changed) =
                            (!batch.exhausted, changed || batch.firings() > 0 || !batch.errors.is_empty());
                    }
                    // The page and the API stay up, and tell their callers the same.
                    Err(error) => {
                        tracing::error!("{error}");
                        (busy, paused_until) = (false, Instant::now() + Duration::from_secs(1));
                    }
                }
            }
            // What `run` has just done may be a worker's job, and what a claim does may be work for `run`.
            if self.serve_waiters() {
                (changed, busy) = (true, self.run && Instant::now() >= paused_until);
            }
            if changed {
                self.changed.send_modify(|version| *version += 1);
            }
            if changed || busy {
                self.session.machine.store.give_way();
            }
        }
        Ok(())
    }

    /// Says whether it did. Only a reader who may not write in the file's folder has to.
    fn reopen_if_outdated(&mut self) -> bool {
        let outdated = self.session.db().location().filter(|_| self.session.db().is_outdated());
        let reopened = outdated.and_then(|location| Session::open(&location, Access::Read, Settings::default()).ok());
        reopened.map(|session| self.session = session).is_some()
    }

    /// Says whether the file may have changed.
    fn do_errands(&mut self, errands: impl Iterator<Item = Errand>) -> bool {
        let (mut firings, mut answers, mut changed) = (Vec::new(), Vec::new(), false);
        for errand in errands {
            changed |= !matches!(errand, Errand::Claim(_));
            match (errand, &mut self.sandbox) {
                (Errand::Fire(request, reply), _) => firings.push((request, reply)),
                (Errand::Claim(waiter), _) => self.waiters.push(waiter),
                (Errand::Answers(some, reply), _) => answers.push((some, reply)),
                (Errand::Retry(FireRequest { transition, values, caller, .. }, reply), _) => {
                    drop(reply.send(self.session.retry(&transition, &values, &caller)))
                }
                (Errand::Sandbox(command, reply), Some(sandbox)) => {
                    drop(reply.send(sandbox.obey(command, &mut self.session)))
                }
                (Errand::Sandbox(..), None) => {}
            }
        }
        let (requests, replies): (Vec<_>, Vec<_>) = firings.into_iter().unzip();
        replies.into_iter().zip(self.session.fire_all(&requests)).for_each(|(reply, result)| drop(reply.send(result)));
        let (answers, replies): (Vec<_>, Vec<_>) = answers.into_iter().unzip();
        let mut results = self.session.answer_all(&answers.concat()).into_iter();
        for (some, reply) in answers.iter().zip(replies) {
            drop(reply.send(Ok(results.by_ref().take(some.len()).collect())));
        }
        changed
    }

    /// Says whether the file may have changed.
    fn serve_waiters(&mut self) -> bool {
        let (writes, mut dry_tasks) = (self.session.writes, Vec::new());
        // One that has hung up would get a job only to let its lease run out.
        for waiter in std::mem::take(&mut self.waiters).into_iter().filter(|waiter| !waiter.reply.is_closed()) {
            let ClaimRequest { task, caller, .. } = &waiter.request;
            let is_dry = dry_tasks.contains(task) && caller.may(task);
            let claims = if is_dry { Ok(Vec::new()) } else { self.session.claim(&waiter.request) };
            let is_empty = claims.as_ref().is_ok_and(Vec::is_empty);
            dry_tasks.extend((is_empty && !is_dry).then(|| task.clone()));
            if is_empty && Instant::now() < waiter.until {
                self.waiters.push(waiter);
            } else {
                drop(waiter.reply.send(claims));
            }
        }
        self.session.writes != writes
    }
}
