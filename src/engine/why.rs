//! Why a transition is not enabled.

use serde::Serialize;

use super::request::Request;
use super::{Machine, Matcher};
use crate::model::{Atom, Formula, Inhibitor, Model, Transition};
use crate::plan::conditions::{self, Condition, Demand};
use crate::store::{Halt, Store};
use crate::time::{self, Micros};
use crate::value::Val;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Reason {
    /// `arc`, `timer`, `guard`, `inhibitor`, `priority` or `value`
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
        if let Some(other) = self.preemptor(transition.priority)?.map(|id| &model.transitions[id]) {
            let message = format!(
                "`{}` is enabled and has a higher priority ({} over {})",
                other.name, other.priority, transition.priority
            );
            reasons.push(Reason { kind: "priority", message });
        }
        Ok(reasons)
    }

    fn satisfiable(&mut self, transition: &Transition, condition: Condition, request: &Request) -> Result<bool, Halt> {
        // These plans are used once, and a server may be asked without end.
        let mark = self.store.next_plan();
        let found =
            Matcher::new(transition, condition).search(&self.model, transition, &mut *self.store, &request.given, 1);
        self.store.drop_plans_from(mark);
        Ok(!found?.is_empty())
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
                    None => ("arc", format!("the place `{place}` {fault} (`{key}` arc {})", arc.label)),
                }
            }
            Demand::Inhibitor(position) => {
                let Inhibitor { place, label, .. } = &transition.inhibitors[*position];
                (
                    "inhibitor",
                    format!("the place `{}` has a token that matches the inhibitor {label}", model.places[*place].name),
                )
            }
            Demand::Distinct(_) => ("arc", "two reads of one view place need two different answers".to_owned()),
            Demand::Guard(_) | Demand::ExternalGuard => {
                ("guard", format!("the guard `{}` is false", transition.guard_text.as_deref().unwrap_or_default()))
            }
        };
        Ok(Reason { kind, message })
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
