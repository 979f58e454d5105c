//! Fires a recorded trace again, at its own times.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Session;
use super::firing::{Numbering, is_fatal};
use super::run::Summary;
use super::transaction::Outcome;
use crate::engine::Delays;
use crate::engine::request::{Ambiguity, Given, Request};
use crate::error::{Error, Result};
use crate::model::{PlaceId, Term, Transition, TransitionId};
use crate::store::{Entry, outcome};
use crate::time::{self, Clock, Micros};
use crate::value::{Val, counted};

/// The most lines in one transaction.
const BATCH: usize = 1000;

/// A firing of a trace, with where it stands.
type Line = (String, Entry);

struct Replay<I> {
    lines: I,
    /// The line that is to be tried again.
    pending: Option<Line>,
    /// For the lines without a time.
    wall: Clock,
    summary: Summary,
    /// The transitions whose random delays it has warned of.
    warned: BTreeSet<TransitionId>,
    /// How many of each place's first tokens were made available early, by their position.
    hastened: BTreeMap<(PlaceId, usize), u32>,
}

impl Session {
    /// Stops at the first line that cannot be fired or has another outcome. The lines before it stay.
    pub fn replay(&mut self, lines: impl Iterator<Item = Result<Line>>) -> Result<Summary> {
        // No token is released but at a line's own time.
        let wall = std::mem::replace(&mut self.clock, Arc::new(|| Micros::MIN));
        let mut replay = Replay {
            lines,
            pending: None,
            wall,
            summary: Summary::default(),
            warned: BTreeSet::new(),
            hastened: BTreeMap::new(),
        };
        let ending = self.write_until_done(|session| replay.batch(session));
        self.clock = replay.wall;
        ending?
            .map_err(|error| error.context(format!("stopped after {}", counted(replay.summary.firings, "firing"))))?;
        Ok(replay.summary)
    }
}

impl<I: Iterator<Item = Result<Line>>> Replay<I> {
    /// It is done at the end of the trace, or with the error of a line.
    fn batch(&mut self, session: &mut Session) -> Result<Outcome<Result<()>>> {
        for _ in 0..BATCH {
            let (place, entry) = match self.pending.take().map(Ok).or_else(|| self.lines.next()).transpose() {
                Ok(Some(line)) => line,
                ended => return Ok(Outcome::Done(ended.map(drop))),
            };
            match self.fire(session, &entry).map_err(|error| error.context(&place)) {
                Ok(Outcome::Done(())) => self.summary.count(entry.committed()),
                Ok(Outcome::TryAgain) => {
                    self.pending = Some((place, entry));
                    break;
                }
                Err(error) if is_fatal(&error) => return Err(error),
                Err(error) => return Ok(Outcome::Done(Err(error))),
            }
            if session.machine.store.should_yield() {
                break;
            }
        }
        Ok(Outcome::TryAgain)
    }

    /// A line has no `delays` where all were 0, or where a person wrote it.
    fn delays<'a>(
        &mut self,
        id: TransitionId,
        transition: &Transition,
        entry: &Entry,
        recorded: &'a [Micros],
    ) -> Result<Delays<'a>> {
        let (flow, name) = (transition.flow(entry.committed()), &transition.name);
        if !recorded.is_empty() && recorded.len() != flow.len() {
            let (given, outputs) = (counted(recorded.len(), "delay"), counted(flow.len(), "output"));
            return Err(Error::usage(format!("it has {given}, and `{name}` has {outputs}: give one for each")));
        } else if !recorded.is_empty() || entry.at.is_empty() {
            return Ok(Delays::Recorded(recorded));
        }
        let mut is_random = false;
        for term in flow.iter().flat_map(|arc| arc.after.iter().chain(&transition.delay)) {
            term.walk(&mut |part| is_random |= matches!(part, Term::Draw(..)));
        }
        if is_random && self.warned.insert(id) {
            tracing::warn!(
                "a line of `{name}` has no `delays`, and its timers are drawn at random: they are taken to be 0"
            );
        }
        Ok(if is_random { Delays::Recorded(recorded) } else { Delays::Drawn })
    }

    /// A delayed first token counts from when the net was installed, which no trace tells. So it is due when a line takes it.
    fn hasten_first_tokens(&mut self, session: &mut Session, request: &Request) -> Result<()> {
        let (model, store) = (session.model(), &mut session.machine.store);
        let values: Vec<Val> = request.given.iter().map(|value| value.clone().unwrap_or_default()).collect();
        for arc in &model.transitions[request.transition].inputs {
            let delayed = model.places[arc.place].tokens.iter().enumerate().filter(|(_, first)| first.after.is_some());
            for (position, first) in delayed.filter(|(_, first)| first.token == arc.tuple(&values)) {
                let (used, mut waiting) = (self.hastened.entry((arc.place, position)).or_default(), Vec::new());
                store.matching(arc.rel, &model.relations[arc.rel].every_column(), &first.token, &mut |_, at| {
                    waiting.extend(at.due.map(|_| at))
                })?;
                for at in waiting {
                    if *used < first.count && store.oldest(arc.rel, &first.token, arc.count)?.is_none() {
                        store.discard(arc.rel, &first.token, at)?;
                        store.put(arc.rel, &first.token, None)?;
                        *used += 1;
                    }
                }
            }
        }
        Ok(())
    }

    fn fire(&mut self, session: &mut Session, entry: &Entry) -> Result<Outcome<()>> {
        let read_time =
            || time::typed::instant(&entry.at).map_err(|cause| Error::usage(format!("`at` is not a time: {cause}")));
        let recorded = (!entry.at.is_empty()).then(read_time).transpose()?;
        // A counterexample has no times, and takes every token for available.
        session.machine.set_time(recorded.unwrap_or(time::LATEST));
        if session.release_due_tokens()? == Outcome::TryAgain {
            return Ok(Outcome::TryAgain);
        }
        session.machine.set_time(recorded.unwrap_or_else(&*self.wall));

        let request = Request::new(&session.machine.model, &entry.transition, &Given::values(&entry.binding))?;
        self.hasten_first_tokens(session, &request)?;
        let mut binding = session.machine.resolve(&request, Ambiguity::Refuse)?;
        session.machine.make_fresh(&mut binding)?;
        let delays: Vec<Micros> = entry.delays.iter().copied().map(time::from_seconds).collect();
        let model = session.model();
        let delays = self.delays(binding.transition, &model.transitions[binding.transition], entry, &delays)?;
        let Outcome::Done(attempt) = session.attempt(&binding, delays)? else {
            return Ok(Outcome::TryAgain);
        };
        if attempt.firing().committed() != entry.committed() {
            let cause =
                session.machine.withdraw(attempt)?.violation.map(|violation| format!(", violating {violation}"));
            let (name, was, is) = (&entry.transition, entry.outcome, outcome(!entry.committed()));
            return Err(Error::refused(format!(
                "the outcome differs: `{name}` was a {was}, and is now a {is}{}",
                cause.unwrap_or_default()
            )));
        }
        let mut firing = session.machine.keep(attempt)?;
        firing.user.clone_from(&entry.user);
        session.machine.note_fresh(&binding).map_err(Error::half_done)?;
        session.record(&firing, Numbering::AfterCommit)?;
        Ok(Outcome::Done(()))
    }
}
