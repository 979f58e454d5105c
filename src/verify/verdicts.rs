//! From a state graph to a property's verdict, with its trace.

use super::leaf::{Goal, Meaning};
use super::logic::checker::Checker;
use super::logic::fairness::Fairness;
use super::origin::Origin;
use super::rehearsal::{Script, rehearse};
use super::report::{Method, Verdict};
use super::search::{Search, Sighting};
use super::space::worker::Worker;
use super::traces::Walk;
use crate::error::Result;

pub(super) struct Judge<'w, 'a> {
    pub origin: &'w mut Origin,
    pub worker: &'w mut Worker<'a>,
    pub search: &'w Search,
    pub method: Method,
}

impl Judge<'_, '_> {
    /// By what the search has seen on its way. That may be enough where the graph leaves it open, since a real run settles it.
    pub fn by_sighting(&mut self, goal: &Goal, sighting: Sighting) -> Result<Option<Verdict>> {
        let (data, budget, holds) =
            (&self.worker.setting.data, self.worker.budget.clone(), goal.meaning == Meaning::Holds);
        if sighting.possible.is_none() {
            return Ok(self.search.reasons.is_empty().then(|| Verdict::new(!holds, self.method)));
        }
        for state in sighting.sure.into_iter().chain(sighting.possible.filter(|_| sighting.possible != sighting.sure)) {
            let walk = Walk::to(self.worker, self.search, state)?;
            let verdict = Verdict::new(holds, self.method);
            if Some(state) == sighting.sure && !data.is_refined && walk.cues.iter().all(|cue| cue.is_sure) {
                return Ok(Some(Verdict { trace: walk.steps, ..verdict }));
            }
            if let Some(run) = rehearse(self.origin, &Script { data, cues: &walk.cues, goal: Some(goal) }, &budget)? {
                return Ok(Some(Verdict { trace: run.steps, waits_until: run.waits_until, ..verdict }));
            }
        }
        Ok(None)
    }

    pub fn by_graph(&mut self, position: usize, fairness: Option<&Fairness>) -> Result<Option<Verdict>> {
        let (setting, budget) = (self.worker.setting, self.worker.budget.clone());
        let mut checker = Checker::new(self.worker, self.search, fairness, position);
        let Some(holds) = checker.truth()? else { return Ok(None) };
        let (evidence, mut values) = (checker.evidence(holds)?, Vec::new());
        let mut walk = Walk::new(self.worker, self.search);
        for step in 0..=evidence.edges.len() {
            for (_, var, sort, value) in evidence.values.iter().filter(|chosen| chosen.0 == step) {
                values.push((step, *var, *sort, walk.value(*sort, value)));
            }
            evidence.edges.get(step).map(|&edge| walk.follow(edge)).transpose()?;
        }
        let mut verdict =
            Verdict { trace: walk.steps, loop_from: evidence.loop_from, ..Verdict::new(holds, self.method) };
        if setting.data.is_refined && !walk.cues.is_empty() {
            let run = rehearse(self.origin, &Script { data: &setting.data, cues: &walk.cues, goal: None }, &budget)?;
            verdict.replays = run.is_some();
            if let Some(run) = run {
                for (step, _, sort, value) in &mut values {
                    let given =
                        run.renamed[..*step].iter().flatten().rfind(|(other, old, _)| other == sort && old == value);
                    given.inspect(|(.., real)| *value = real.clone());
                }
                verdict.trace = run.steps;
            }
        }
        verdict.values.0 = values
            .into_iter()
            .map(|(_, var, _, value)| (setting.model().properties[position].vars[var].name.clone(), value))
            .collect();
        Ok(Some(verdict))
    }
}
