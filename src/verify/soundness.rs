//! Soundness of a process: it can always finish, finishes cleanly, and has no part that never runs.
//!
//! An import says what those mean in its net. They are then ordinary properties, for the ordinary search.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use super::report::{Criterion, Fault, Judgement, Soundness, Step, Truth, Verification};
use super::{Budget, Options, Question, verify};
use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::model::{Model, check};
use crate::syntax::document::Text;
use crate::value::{join, list};

/// Most faults show early, and most unsound models grow without end. So a short search comes first.
pub(crate) const FIRST_STATES: usize = 50_000;
const MOST_STATES: usize = 3_000_000;
/// Limits in one property, to keep within a formula's length.
const LIMITS_AT_ONCE: usize = 1000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Workflow {
    /// Which ones it is judged by.
    pub criteria: Vec<Criterion>,
    /// The formula of the end.
    pub finished: String,
    /// The formula of an end with tokens left over, where that is a fault.
    pub overshot: Option<String>,
    /// The formula of the states from which the real model can do more than the net, and why.
    pub escape: Option<(String, String)>,
    /// Set if the net may lack some of the real model's runs from any state on: why.
    pub omission: Option<String>,
    /// By their names in the net.
    pub places: BTreeMap<String, Spot>,
    pub transitions: BTreeMap<String, Move>,
    /// In the model's words.
    pub activities: Vec<String>,
    pub assumptions: Vec<String>,
}

/// A place, in the model's words.
#[derive(Clone, Debug, Default)]
pub(crate) struct Spot {
    pub first_tokens: i64,
    /// "at the parallel gateway *Both done?*", if a token can be stuck there.
    pub position: Option<String>,
    /// The place that holds a token as long as this one is in use. This one says more.
    pub within: Option<String>,
    /// What a second token violates, and how to say so.
    pub limit: Option<(Criterion, String)>,
}

/// A transition, in the model's words.
#[derive(Clone, Debug, Default)]
pub(crate) struct Move {
    /// What a trace tells of it.
    pub words: Vec<String>,
    /// If it chooses values: the variable that numbers them, and their words.
    pub choices: Option<(String, Vec<String>)>,
    /// A trace also tells these variables' values, under these names.
    pub shown: Vec<(String, String)>,
    /// Positions among the activities.
    pub performs: Vec<usize>,
}

impl Workflow {
    fn properties(&self) -> Vec<(Criterion, String)> {
        let escaped = self.escape.as_ref().map(|(formula, _)| format!(" or {formula}")).unwrap_or_default();
        let over = format!("({}){escaped}", self.finished);
        let mut all = vec![
            (Criterion::NoDeadlock, format!("AG (not deadlock or {over})")),
            (Criterion::CanFinish, format!("AG EF ({over})")),
        ];
        all.extend(self.overshot.iter().map(|formula| (Criterion::ProperCompletion, format!("AG not ({formula})"))));
        for criterion in [Criterion::Safe, Criterion::ProperCompletion] {
            let limited =
                self.places.iter().filter(|(_, spot)| spot.limit.as_ref().is_some_and(|limit| limit.0 == criterion));
            let limits = Vec::from_iter(limited.map(|(name, _)| format!("count(@{name}) <= 1")));
            all.extend(limits.chunks(LIMITS_AT_ONCE).map(|some| (criterion, format!("AG ({})", join(some, " and ")))));
        }
        all
    }

    fn tell(&self, trace: &[Step]) -> Vec<String> {
        let mut story = Vec::new();
        for (step, told) in trace.iter().filter_map(|step| Some((step, self.transitions.get(&step.transition)?))) {
            let chosen = told.choices.as_ref().and_then(|(variable, words)| {
                words.get(usize::try_from(step.binding.get(variable)?.steps()?).ok()?).cloned()
            });
            story.extend(chosen.into_iter().chain(told.words.iter().cloned()));
            let value = |(variable, name): &(String, String)| Some(format!("{name} = {}", step.binding.get(variable)?));
            if let Some(last) = story.last_mut().filter(|_| !told.shown.is_empty()) {
                *last += &format!(" with {}", join(told.shown.iter().filter_map(value), " and "));
            }
        }
        story
    }

    /// The marked places after a trace, with their numbers of tokens.
    fn marked(&self, trace: &[Step]) -> Vec<(&String, &Spot, i64)> {
        let mut gained = BTreeMap::<&str, i64>::new();
        for (place, count) in trace.iter().flat_map(|step| &step.gains) {
            *gained.entry(place).or_default() += count;
        }
        let each = self.places.iter().map(|(name, spot)| {
            (name, spot, spot.first_tokens + gained.get(name.as_str()).copied().unwrap_or_default())
        });
        each.filter(|&(.., count)| count > 0).collect()
    }

    fn fault(&self, criterion: Criterion, trace: &[Step]) -> Fault {
        let marked = self.marked(trace);
        let is_innermost = |name: &String| marked.iter().all(|(_, other, _)| other.within.as_ref() != Some(name));
        let positions =
            marked.iter().filter(|place| is_innermost(place.0)).filter_map(|place| place.1.position.as_ref());
        let positions = Some(join(BTreeSet::from_iter(positions), " and ")).filter(|words| !words.is_empty());
        let positions = positions.unwrap_or_else(|| "with no token left".to_owned());
        let exceeded = marked.iter().filter(|place| place.2 > 1).filter_map(|place| place.1.limit.as_ref());
        let what = match (criterion, exceeded.into_iter().find(|limit| limit.0 == criterion)) {
            (_, Some((_, words))) => words.clone(),
            (Criterion::NoDeadlock, _) => format!("stuck {positions}"),
            (Criterion::CanFinish, _) => format!("no way to finish is left {positions}"),
            _ => format!("the end is reached with tokens left over, {positions},"),
        };
        let story = self.tell(trace);
        let message =
            if story.is_empty() { format!("{what} from the start") } else { format!("{what} after {}", list(&story)) };
        Fault { criterion, message, trace: story }
    }
}

/// The report has the verdict, and nothing of the net that stood for the model.
pub(crate) fn judge(
    definition: &Definition,
    workflow: &Workflow,
    options: &Options,
    budget: &Budget,
) -> Result<Soundness> {
    let most = options.max_states.unwrap_or(MOST_STATES);
    let first = search(definition, workflow, options, budget, most.min(FIRST_STATES))?;
    let soundness = conclude(workflow, &first);
    let space =
        first.space.as_ref().filter(|space| !first.complete && space.states >= FIRST_STATES / 2 && most > FIRST_STATES);
    // Where it is unsound and keeps growing, a longer search would add nothing.
    if space.is_some_and(|space| soundness.verdict == Judgement::Unknown || space.growing.is_empty())
        && budget.stop().is_none()
    {
        let second = conclude(workflow, &search(definition, workflow, options, budget, most)?);
        return Ok(if second.faults.len() < soundness.faults.len() && second.verdict == Judgement::Unknown {
            soundness
        } else {
            second
        });
    }
    Ok(soundness)
}

/// Its properties are the workflow's, and last that nothing escapes.
fn search(
    definition: &Definition,
    workflow: &Workflow,
    options: &Options,
    budget: &Budget,
    states: usize,
) -> Result<Verification> {
    let properties = workflow.properties();
    let stays = workflow.escape.iter().map(|(formula, _)| format!("AG not ({formula})"));
    let formulas = Vec::from_iter(properties.iter().map(|(_, formula)| formula.clone()).chain(stays));
    let ask = |model: &Model| {
        let each = formulas.iter().enumerate().map(|(number, formula)| {
            let checked = check::property(model, &number.to_string(), &Text::whole(formula, 0));
            let first =
                |faults: Vec<crate::diagnostic::Diagnostic>| faults.into_iter().next().map(|fault| fault.message);
            checked.map(Question::Property).map_err(|faults| {
                Error::bad_net(format!("its soundness cannot be stated: {}", first(faults).unwrap_or_default()))
            })
        });
        each.collect()
    };
    let options = Options {
        max_states: Some(states),
        symmetry: false,
        conflicts: false,
        threads: options.threads,
        ..Options::default()
    };
    let report = Mutex::<Verification>::default();
    verify(definition, &ask, &options, budget, &report)?;
    Ok(report.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner))
}

fn conclude(workflow: &Workflow, found: &Verification) -> Soundness {
    let verdicts = Vec::from_iter(
        workflow
            .properties()
            .into_iter()
            .zip(&found.properties)
            .map(|((criterion, _), (_, verdict))| (criterion, verdict)),
    );
    let space = found.space.clone().unwrap_or_default();
    let mut gaps = Vec::from_iter(workflow.omission.clone());
    let may_escape = found.properties.last().is_none_or(|(_, stays)| stays.verdict != Truth::Holds);
    gaps.extend(workflow.escape.iter().filter(|_| may_escape).map(|(_, why)| why.clone()));
    gaps.extend(space.errors.first().map(|error| format!("`{}` fails: {}", error.firing.transition, error.message)));
    // A run that is missing might be the way out.
    let trusts_dead_ends = |criterion| match criterion {
        Criterion::CanFinish => workflow.omission.is_none() && space.errors.is_empty(),
        Criterion::NoDeadlock => space.errors.is_empty(),
        _ => true,
    };
    let is_exact = found.complete && gaps.is_empty();
    let mut result = Soundness {
        states: space.states,
        assumptions: workflow.assumptions.clone(),
        ..Soundness::unknown(found.reasons.iter().cloned().chain(gaps).collect())
    };
    for &criterion in workflow.criteria.iter().filter(|&&other| other != Criterion::NoDeadActivities) {
        let mut judged = verdicts.iter().filter(|judged| judged.0 == criterion).map(|judged| judged.1);
        let failed = judged.clone().find(|verdict| verdict.verdict == Truth::Fails && trusts_dead_ends(criterion));
        *result.answer(criterion) = match failed {
            Some(_) => Some(false),
            None => (is_exact && judged.all(|verdict| verdict.verdict == Truth::Holds)).then_some(true),
        };
        let is_told = criterion == Criterion::CanFinish && result.no_deadlock == Some(false);
        result.faults.extend(failed.filter(|_| !is_told).map(|verdict| workflow.fault(criterion, &verdict.trace)));
    }
    if result.no_deadlock == Some(false) {
        result.can_finish = Some(false);
    }
    let fired = space.fired.iter().filter_map(|name| workflow.transitions.get(name));
    let performed = BTreeSet::from_iter(fired.flat_map(|told| &told.performs));
    let unseen = workflow.activities.iter().enumerate().filter(|(position, _)| !performed.contains(position));
    let unseen = Vec::from_iter(unseen.map(|(_, words)| words));
    result.no_dead_activities = (unseen.is_empty() || is_exact).then_some(unseen.is_empty());
    result.faults.extend(unseen.iter().filter(|_| is_exact).map(|words| Fault {
        criterion: Criterion::NoDeadActivities,
        message: format!("no run reaches {words}"),
        trace: Vec::new(),
    }));
    let answers = Vec::from_iter(workflow.criteria.iter().map(|&criterion| *result.answer(criterion)));
    if answers.contains(&Some(false)) {
        result.verdict = Judgement::Unsound;
    } else if !answers.contains(&None) {
        result.verdict = Judgement::Sound;
    }
    result
}
