//! Why a transition is not enabled.

use serde::Serialize;
use unicode_normalization::UnicodeNormalization;

use super::request::Request;
use super::{Machine, Matcher};
use crate::model::{Atom, Formula, Inhibitor, Model, Transition, Var};
use crate::plan::conditions::{self, Condition, Demand};
use crate::store::{Halt, Store};
use crate::time::{self, Micros};
use crate::value::{Row, Val, list};

/// The tokens among which one is looked for that a caller may have meant.
const MOST_COMPARED: usize = 10_000;

fn folded(text: &str) -> String {
    // By way of upper case, `ß` meets `SS`.
    text.trim().nfkd().collect::<String>().to_uppercase().to_lowercase().nfkd().collect()
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Reason {
    /// `arc`, `timer`, `guard`, `inhibitor`, `priority`, `value` or `cell`
    pub kind: &'static str,
    pub message: String,
}

impl<S: Store + ?Sized> Machine<S> {
    /// Empty if it is enabled. It adds the demands one by one, and names the first that leaves no binding.
    pub fn why(&mut self, request: &Request) -> Result<Vec<Reason>, Halt> {
        let model = self.model.clone();
        let transition = &model.transitions[request.transition];
        let mut reasons =
            Vec::from_iter(self.bad_input(request)?.map(|bad| Reason { kind: "value", message: bad.message }));
        if self.bindings(request.transition, &request.given, 1)?.is_empty() {
            let demands = conditions::demands(&model, transition);
            for count in 1..=demands.len() {
                if !self.satisfiable(
                    transition,
                    conditions::condition(&model, transition, &demands[..count]),
                    request,
                )? {
                    reasons.push(self.blame(&model, transition, &demands[..count], request)?);
                    break;
                }
            }
        }
        if let Some(other) = self.preemptor(transition.priority)? {
            let message = format!(
                "`{}` is enabled and has a higher priority ({} over {})",
                model.written_name(other),
                model.transitions[other].priority,
                transition.priority
            );
            reasons.push(Reason { kind: "priority", message });
        }
        Ok(reasons)
    }

    fn satisfiable(&mut self, transition: &Transition, condition: Condition, request: &Request) -> Result<bool, Halt> {
        Ok(!self.search_once(transition, condition, &request.given, 1)?.is_empty())
    }

    /// Its plans are not kept, since a server may be asked without end.
    fn search_once(
        &mut self,
        transition: &Transition,
        condition: Condition,
        given: &[Option<Val>],
        limit: usize,
    ) -> Result<Vec<Row>, Halt> {
        let mark = self.store.next_plan();
        let found = Matcher::new(transition, condition).search(&self.model, transition, &mut *self.store, given, limit);
        self.store.drop_plans_from(mark);
        found
    }

    fn blame(
        &mut self,
        model: &Model,
        transition: &Transition,
        demands: &[Demand],
        request: &Request,
    ) -> Result<Reason, Halt> {
        let (kind, message) = match &demands[demands.len() - 1] {
            Demand::Input(position) => {
                let arc = &transition.inputs[*position];
                let (place, key) = (&model.places[arc.place].name, if arc.consumes { "in" } else { "read" });
                let alone = conditions::condition(model, transition, &[Demand::Input(*position)]);
                let fault = if self.satisfiable(transition, alone, request)? {
                    "has no token that also fits the arcs before it"
                } else if arc.count > 1 {
                    "has too few tokens that match"
                } else {
                    "has no token that matches"
                };
                match self.timer(model, transition, demands, *position, request)? {
                    Some(due) => {
                        let wait = time::human(time::to_seconds(due - self.world.now));
                        (
                            "timer",
                            format!("a token of `{place}` is delayed until {} (in {wait})", time::iso_seconds(due)),
                        )
                    }
                    None => {
                        let mut hint = self.look_alike(model, transition, *position, request)?.unwrap_or_default();
                        if model.reads_clock(arc.place)
                            && let Some(due) = self.next_alarm()?
                        {
                            hint += &format!(
                                "; it depends on the time, and the next row comes due at {}",
                                time::iso_seconds(due)
                            );
                        }
                        ("arc", format!("the place `{place}` {fault} (`{key}` arc {}){hint}", arc.label))
                    }
                }
            }
            Demand::Inhibitor(position) => {
                let Inhibitor { place, label, count, .. } = &transition.inhibitors[*position];
                (
                    "inhibitor",
                    format!(
                        "the place `{}` has {} the inhibitor {label}",
                        model.places[*place].name,
                        if *count == 1 { "a token that matches" } else { "enough tokens for" }
                    ),
                )
            }
            Demand::Distinct(_) => ("arc", "two reads of one view place need two different answers".to_owned()),
            Demand::Guard(_) | Demand::ExternalGuard => {
                ("guard", format!("the guard `{}` is false", transition.guard_text.as_deref().unwrap_or_default()))
            }
        };
        Ok(Reason { kind, message })
    }

    /// A hint, if a token has a string that differs from a given one only in letter case, Unicode form or outer spaces.
    fn look_alike(
        &mut self,
        model: &Model,
        transition: &Transition,
        position: usize,
        request: &Request,
    ) -> Result<Option<String>, Halt> {
        let text = |var: Var| request.given[var].as_ref().and_then(Val::as_str);
        let condition = conditions::condition(model, transition, &[Demand::Input(position)]);
        let head = condition.query.head.clone();
        if head.iter().all(|&var| text(var).is_none()) {
            return Ok(None);
        }
        let others: Vec<_> =
            request.given.iter().map(|value| value.clone().filter(|value| value.as_str().is_none())).collect();
        let rows = self.search_once(transition, condition, &others, MOST_COMPARED)?;
        let pairs = |row: &'_ Row| {
            Vec::from_iter(head.iter().zip(row).filter_map(|(&var, value)| Some((var, text(var)?, value.clone()))))
        };
        let alike: Vec<_> = rows
            .iter()
            .map(pairs)
            .filter(|pairs| pairs.iter().all(|(_, given, held)| folded(given) == folded(&held.plain())))
            .collect();
        let differing = |pairs: &Vec<(Var, &str, Val)>| {
            let each =
                pairs.iter().filter(|(_, given, held)| held.as_str() != Some(given)).map(|(var, given, held)| {
                    // They look the same, so only the code points show it.
                    let is_same_to_the_eye = given.nfc().eq(held.plain().nfc());
                    let form = if held.is_null() {
                        format!(" (on the command line, --null {})", transition.vars[*var].name)
                    } else if is_same_to_the_eye {
                        format!(" (in another Unicode form: {})", held.plain().escape_default())
                    } else {
                        String::new()
                    };
                    format!("{}={held}{form}", transition.vars[*var].name)
                });
            each.collect::<Vec<_>>()
        };
        let all: Vec<Vec<String>> = alike.iter().map(differing).collect();
        Ok(all
            .first()
            .filter(|_| all.iter().all(|names| !names.is_empty()))
            .map(|names| format!("; did you mean {}?", list(names))))
    }

    /// When the first delayed token comes due that might serve the arc.
    fn timer(
        &mut self,
        model: &Model,
        transition: &Transition,
        demands: &[Demand],
        position: usize,
        request: &Request,
    ) -> Result<Option<Micros>, Halt> {
        let arc = &transition.inputs[position];
        if !model.is_control(arc.rel) || self.store.next_due()?.is_none() {
            return Ok(None);
        }
        let mut later = conditions::condition(model, transition, demands);
        let (now, eventually) = (Formula::Atom(arc.atom()), Formula::Atom(Atom { delayed: true, ..arc.atom() }));
        later.query.body = Formula::And(
            later
                .query
                .body
                .conjuncts()
                .iter()
                .map(|part| if *part == now { &eventually } else { part }.clone())
                .collect(),
        );
        later.arcs.retain(|&other| other != position);
        later.anchor = None;
        if !self.satisfiable(transition, later, request)? {
            return Ok(None);
        }
        let known = |term: &crate::model::Term| {
            term.as_var().map_or_else(|| Some(term.value(&[])), |var| request.given[var].clone())
        };
        let pattern: Vec<Option<Val>> = arc.terms.iter().map(known).collect();
        let (mut first, now) = (None, self.world.now);
        self.store.rows(arc.rel, &mut |token, _, due| {
            if pattern.iter().zip(token).all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value)) {
                first = first.into_iter().chain(due.filter(|&due| due > now)).min();
            }
        })?;
        Ok(first)
    }
}
