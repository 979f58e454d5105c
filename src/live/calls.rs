//! Fires what callers ask for.

use super::firing::{Numbering, is_fatal};
use super::transaction::{MOST_TRIES, Outcome, Waiting};
use super::{Caller, Session};
use crate::engine::request::{Ambiguity, Given, Request};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Model;
use crate::store::{Binding, Entry, Halt};
use crate::value::Named;

/// A request to fire, as a caller words it.
#[derive(Clone, Debug, Default)]
pub(crate) struct FireRequest {
    pub transition: String,
    pub values: Vec<(String, Given)>,
    pub ambiguity: Ambiguity,
    pub key: Option<String>,
    pub caller: Caller,
}

impl FireRequest {
    fn checked(&self, model: &Model) -> Result<Request> {
        let id = model.transition_named(&self.transition)?;
        self.caller.permit(&self.transition)?;
        if let Some(task) = model.task_of(id) {
            let message =
                format!("`{}` is a task, and only its workers fire it and its steps: see `dbnet work`", task.name);
            return Err(Error::not_enabled(message).at_field("transition"));
        }
        let mut request = Request::new(model, &self.transition, &self.values)?;
        self.caller.sign(model, &mut request).map(|()| request)
    }

    /// Each with its field.
    pub(super) fn texts<'a>(
        &'a self,
        model: &'a Model,
        request: &'a Request,
    ) -> impl Iterator<Item = (String, &'a str)> {
        let given = model.transitions[request.transition].names().zip(&request.given);
        let values = given
            .filter_map(|(name, value)| Some((name, value.as_ref()?.as_str()?)))
            .map(|(name, text)| (format!("binding.{name}"), text));
        values.chain(self.key.as_deref().map(|key| ("key".to_owned(), key)))
    }

    /// What its key stands for.
    fn canonical(&self, model: &Model) -> Result<String> {
        let by = self.caller.name.as_ref().map(|name| format!(" by {name}"));
        Ok(self.checked(model)?.canonical(model, self.ambiguity) + &by.unwrap_or_default())
    }
}

/// How a request's binding is looked for.
#[derive(PartialEq)]
enum Search {
    /// Under the lock, if that is quick.
    Brief,
    /// It was not, so it is done without the lock.
    Unlocked,
    /// That found these inputs, which are tried first.
    Found(Named),
}

enum Resolved {
    Binding(Binding),
    /// The request's key has been used, and got this.
    Earlier(Entry),
}

impl Session {
    pub fn fire(&mut self, request: &FireRequest) -> Result<Entry> {
        self.fire_all(std::slice::from_ref(request)).swap_remove(0)
    }

    /// A result for each. They share commits where they can. No result is known before its commit, not even a refusal,
    /// which may rest on an earlier one's firing.
    pub fn fire_all(&mut self, requests: &[FireRequest]) -> Vec<Result<Entry>> {
        let (mut results, mut search, mut misses) = (Vec::new(), Search::Brief, 0);
        while let rest @ [first, ..] = &requests[results.len()..] {
            if search == Search::Unlocked {
                let resolved = self.read(|session| Ok(session.resolve(first, &search)?));
                search = Search::Brief;
                match resolved {
                    Ok(Resolved::Binding(binding)) => search = Search::Found(binding.named_inputs(&self.machine.model)),
                    Ok(Resolved::Earlier(entry)) => results.push(Ok(entry)),
                    Err(refusal) => results.push(Err(refusal)),
                }
                continue;
            }
            match self.write_shared(Waiting::OutPauses, |session| session.fire_some(rest, &mut search)) {
                Ok(none) if none.is_empty() && misses < MOST_TRIES => misses += 1,
                Ok(none) if none.is_empty() => {
                    let message = format!("others have taken each binding of `{}` first", first.transition);
                    results.push(Err(Error::new(ErrorKind::Busy, message)));
                    misses = 0;
                }
                Ok(some) => {
                    results.extend(some);
                    misses = 0;
                }
                Err(error) => {
                    let copies: Vec<_> = rest[1..].iter().map(|_| Err(error.copy())).collect();
                    results.extend([Err(error)].into_iter().chain(copies));
                }
            }
        }
        results
    }

    /// The first requests, for as long as one transaction will do. `search` is for the first one that has no result.
    fn fire_some(&mut self, requests: &[FireRequest], search: &mut Search) -> Result<Vec<Result<Entry>>> {
        let mut results = Vec::new();
        for request in requests {
            let fired = match self.resolve(request, search) {
                Ok(Resolved::Binding(binding)) => self.fire_resolved(request, binding),
                Ok(Resolved::Earlier(entry)) => Ok(Outcome::Done(entry)),
                Err(Halt::Failed(error)) => Err(error),
                Err(Halt::OutOfEffort) => {
                    *search = Search::Unlocked;
                    break;
                }
            };
            results.push(match fired {
                Ok(Outcome::TryAgain) => break,
                Ok(Outcome::Done(entry)) => Ok(entry),
                Err(error) if is_fatal(&error) => return Err(error),
                Err(refusal) => Err(refusal),
            });
            *search = Search::Brief;
            if self.company.is_present && self.machine.store.should_yield() {
                break;
            }
        }
        Ok(results)
    }

    fn resolve(&mut self, words: &FireRequest, search: &Search) -> Result<Resolved, Halt> {
        let model = self.model();
        let request = words.checked(&model)?;
        self.check_storable(words.texts(&model, &request))?;
        words.key.as_ref().map_or(Ok(()), |key| self.reserve_key(key))?;
        if let Some(key) = &words.key
            && let Some((first_request, entry)) = self.db().keyed(key)?
        {
            let misused = || {
                Error::usage(format!("the key `{key}` was used for another request: {first_request}")).at_field("key")
            };
            let is_same = first_request == words.canonical(&model)?;
            return if is_same { Ok(Resolved::Earlier(entry)) } else { Err(misused().into()) };
        }
        if let Search::Found(inputs) = search {
            let (mut narrowed, names) = (request.clone(), model.transitions[request.transition].names());
            narrowed
                .given
                .iter_mut()
                .zip(names)
                .for_each(|(given, name)| *given = given.take().or(inputs.get(name).cloned()));
            // Someone may have taken it meanwhile.
            if !self.machine.enabled(narrowed.transition, &narrowed.given, 1)?.is_empty() {
                return self.machine.resolve(&narrowed, words.ambiguity).map(Resolved::Binding);
            }
        }
        let resolve = |session: &mut Self| session.machine.resolve(&request, words.ambiguity).map(Resolved::Binding);
        if *search == Search::Unlocked { resolve(self) } else { self.briefly(resolve) }
    }

    /// Inside the caller's transaction.
    pub fn fire_resolved(&mut self, words: &FireRequest, mut binding: Binding) -> Result<Outcome<Entry>> {
        self.machine.make_fresh(&mut binding)?;
        if !self.secure(&binding)? {
            return Ok(Outcome::TryAgain);
        }
        let fired = self.fire_binding(&binding).map_err(|error| error.context(&words.transition))?;
        let Outcome::Done(mut firing) = fired else { return Ok(Outcome::TryAgain) };
        firing.user.clone_from(&words.caller.name);
        let model = self.model();
        let entry = firing.entry(&model, self.record(&firing, Numbering::AtOnce)?);
        if firing.changed_nothing() {
            self.park(&firing, entry.seq)?;
        }
        if let Some(key) = &words.key {
            let request = words.canonical(&model)?;
            self.machine.store.remember_key(key, &request, &entry).map_err(Error::half_done)?;
        }
        Ok(Outcome::Done(entry))
    }
}
