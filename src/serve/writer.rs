//! The thread that writes: callers' firings, automatic ones, and the sandbox's commands.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use tokio::sync::{oneshot, watch};

use super::sandbox::{Command, Sandbox};
use crate::error::Result;
use crate::live::batch::Options;
use crate::live::run::POLL;
use crate::live::{FireRequest, Session};
use crate::store::{Access, Entry, Settings};

/// The most firings in one commit.
const BATCH: usize = 256;

type Reply<T> = oneshot::Sender<Result<T>>;

pub(super) enum Job {
    Fire(FireRequest, Reply<Entry>),
    Sandbox(Command, Reply<Json>),
}

pub(super) struct Writer {
    pub session: Session,
    pub sandbox: Option<Sandbox>,
    pub run: bool,
    pub changed: watch::Sender<u64>,
}

impl Writer {
    pub fn work(mut self, queue: &Receiver<Job>, interrupt: &AtomicBool) -> Result<()> {
        let (mut version, mut busy, mut paused_until) = (0, self.run, Instant::now());
        while !interrupt.load(Ordering::Relaxed) {
            let until_timer =
                if self.run { self.session.nap().unwrap_or(POLL).max(Duration::from_millis(1)) } else { POLL };
            let waiting = queue.recv_timeout(if busy { Duration::ZERO } else { until_timer }).ok();
            let mut changed = waiting.is_some();
            let mut firings = Vec::new();
            for job in waiting.into_iter().chain(queue.try_iter().take(BATCH)) {
                match (job, &mut self.sandbox) {
                    (Job::Fire(request, reply), _) => firings.push((request, reply)),
                    (Job::Sandbox(command, reply), Some(sandbox)) => {
                        drop(reply.send(sandbox.obey(command, &mut self.session)))
                    }
                    (Job::Sandbox(..), None) => {}
                }
            }
            self.fire_all(firings);
            changed |= self.sandbox.as_mut().is_some_and(|sandbox| sandbox.reload_if_saved(&mut self.session));
            changed |= self.reopen_if_outdated();
            if let Ok(now) = self.session.db().outside_version() {
                changed |= std::mem::replace(&mut version, now) != now;
            }
            if self.run
                && Instant::now() >= paused_until
                && (busy || changed || self.session.has_work().unwrap_or(true))
            {
                match self.session.run_batch(Options { batch: BATCH as u64, watch: true, ..Options::default() }) {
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
        let reopened = outdated.and_then(|path| Session::open(path, Access::Read, Settings::default()).ok());
        reopened.map(|session| self.session = session).is_some()
    }

    fn fire_all(&mut self, firings: Vec<(FireRequest, Reply<Entry>)>) {
        let (requests, replies): (Vec<_>, Vec<_>) = firings.into_iter().unzip();
        replies.into_iter().zip(self.session.fire_all(&requests)).for_each(|(reply, result)| drop(reply.send(result)));
    }
}
