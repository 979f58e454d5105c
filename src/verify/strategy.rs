//! Which searches a verification runs, and whose findings it reports.

use super::budget::Stop;
use super::data::Data;
use super::explore::Patience;
use super::job::{Job, Outcome};
use super::report::Truth;
use super::scopes;
use super::search::Ending;
use crate::error::Result;

/// The limit that a report suggests for what grows.
const SUGGESTED: u32 = 2;

impl Job<'_> {
    pub fn run(&mut self) -> Result<()> {
        let (model, first) = (self.origin.model.clone(), &self.origin.first);
        let plain = Data::plain(&model, first);
        // Most place/transition nets are large, and have nothing to refine.
        let has_values = model.relations.iter().any(|relation| !relation.columns.is_empty())
            || model.transitions.iter().any(|transition| !transition.vars.is_empty());
        let refined =
            has_values.then(|| Data::refined(&model, first)).flatten().filter(|refined| refined.improves_on(&plain));
        if let Some(limit) = self.options.scope {
            // It takes the place of the net's own scope, whose transitions are known to need a limit.
            self.scope.sizes.clear();
            self.scope.firings.values_mut().for_each(|firings| *firings = limit);
            self.limit_growth(refined.as_ref().unwrap_or(&plain), limit)?;
        }
        if self.options.scope.is_some() || !self.scope.is_empty() {
            let mut report = self.draft.get();
            (report.scoped, report.scope) = (true, Some(scopes::lines(&model, &self.scope)));
            report.properties.iter_mut().for_each(|(_, verdict)| verdict.note = Some("within the scope"));
        }
        if self.options.only_properties {
            self.decide_properties(&plain, refined.as_ref())
        } else {
            self.report_space(&plain, refined.as_ref())
        }
    }

    fn has_open(&self) -> bool {
        self.draft.get().has(Truth::Unknown)
    }

    fn may_go_on(&self) -> bool {
        matches!(self.budget.for_search(1.0).stop(), None | Some(Stop::Memory(_)))
            && !(self.options.fail_fast && self.draft.get().has(Truth::Fails))
    }

    fn adopt(&self, outcome: Outcome) {
        let mut report = self.draft.get();
        (report.complete, report.reasons, report.space) = (outcome.reasons.is_empty(), outcome.reasons, outcome.space);
    }

    /// The plain search comes first, since its counts are the net's own. The refined one follows if that leaves something open.
    fn report_space(&mut self, plain: &Data, refined: Option<&Data>) -> Result<()> {
        let first = if refined.is_some() {
            self.search(plain, Patience::Glance, 0.35)
        } else {
            self.search(plain, Patience::Whole, 0.75)
        }?;
        let (was_glance, mut has_grown) =
            (matches!(first.ending, Some(Ending::Glance | Ending::Budget(_))), first.has_grown);
        let is_complete = first.reasons.is_empty();
        self.adopt(first);
        if let Some(refined) = refined.filter(|_| (!is_complete || self.has_open()) && self.may_go_on()) {
            let mut second = self.search(refined, Patience::Whole, 0.7)?;
            has_grown = second.has_grown;
            if !is_complete && (second.reasons.is_empty() || was_glance) {
                // Only real values show these.
                if let (Some(new), Some(old)) = (&mut second.space, self.draft.get().space.take()) {
                    (new.conflicts, new.conflict_witnesses) = (old.conflicts, old.conflict_witnesses);
                    new.errors = if old.errors.is_empty() { std::mem::take(&mut new.errors) } else { old.errors };
                }
                self.adopt(second);
            }
            if was_glance && self.has_open() && self.may_go_on() {
                let third = self.search(plain, Patience::Whole, 0.7)?;
                if third.reasons.is_empty() {
                    self.adopt(third);
                }
            }
        }
        if has_grown && !self.draft.get().complete && self.may_go_on() {
            let given = self.scope.clone();
            self.limit_growth(refined.unwrap_or(plain), SUGGESTED)?;
            self.draft.get().suggested_scope =
                (self.scope != given).then(|| scopes::lines(&self.origin.model, &self.scope));
        }
        Ok(())
    }

    fn decide_properties(&mut self, plain: &Data, refined: Option<&Data>) -> Result<()> {
        let treatments = Vec::from_iter(refined.into_iter().chain([plain]));
        let mut reasons = Vec::new();
        for data in &treatments {
            let needs_whole_space =
                self.goals(data).len() < self.open(data).len() || (self.has_open() && !self.peaks.is_empty());
            if needs_whole_space && self.may_go_on() {
                reasons = self.search(data, Patience::Whole, 0.5)?.reasons;
            }
        }
        if !self.goals(plain).is_empty() && self.may_go_on() && self.count_tokens(plain)? {
            reasons.extend(self.has_open().then(|| "no witness and no proof was found".to_owned()));
        } else {
            for data in treatments {
                if !self.goals(data).is_empty() && self.may_go_on() {
                    self.walk_and_search(data, if data.is_refined { 0.6 } else { 0.9 })?;
                }
            }
            reasons.extend(
                plain
                    .doubts
                    .iter()
                    .filter_map(|doubt| doubt.gap.clone())
                    .chain(plain.gap.clone())
                    .filter(|gap| !reasons.contains(gap))
                    .collect::<Vec<_>>(),
            );
        }
        let is_late = self.budget.time_left().is_some() && reasons.is_empty();
        reasons.extend(
            self.budget
                .for_search(1.0)
                .stop()
                .or(is_late.then_some(Stop::Time))
                .map(|stop| stop.to_string())
                .filter(|stop| !reasons.contains(stop)),
        );
        let mut report = self.draft.get();
        report.complete = !report.has(Truth::Unknown);
        report.reasons = if report.complete { Vec::new() } else { reasons };
        Ok(())
    }
}
