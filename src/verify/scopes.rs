//! Finds a scope within which a growing net can be searched, and writes one down.

use super::data::Data;
use super::explore::{Enough, Patience, Plan, explore};
use super::growth;
use super::job::Job;
use crate::error::Result;
use crate::model::{Model, SearchScope};
use crate::value::{list, to_json};

impl Job<'_> {
    /// Adds a limit for one transition after another, until nothing seems to grow.
    pub fn limit_growth(&mut self, data: &Data, limit: u32) -> Result<()> {
        let (draft, budget) = (self.draft, self.budget.for_search(0.4));
        let progress = &|states, expanded| draft.show(states, expanded);
        let plan = Plan {
            max_states: None,
            patience: Patience::UntilGrowth,
            enough: Enough::Nothing,
            goals: &[],
            peaks: &[],
            finds_conflicts: false,
            measures_views: false,
            stubborn: None,
            progress,
        };
        loop {
            let setting = self.setting(data)?;
            let mut workers = self.workers(&setting)?;
            let search = explore(&mut workers, plan, &budget)?;
            let Some(source) = search.ending.map(|_| growth::source(&search, &mut workers[0])).transpose()?.flatten()
            else {
                return Ok(());
            };
            self.scope.firings.insert(source, limit);
        }
    }
}

pub(super) fn lines(model: &Model, scope: &SearchScope) -> String {
    let entry = |name: &str, limit: &u32| match name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        true => format!("{name} = {limit}"),
        false => format!("{} = {limit}", to_json(&name)),
    };
    let sizes = |of_places: bool| {
        list(
            scope
                .sizes
                .iter()
                .filter(|(rel, _)| model.is_control(**rel) == of_places)
                .map(|(&rel, limit)| entry(&model.relations[rel].name, limit)),
        )
    };
    let name = |id| {
        if model.transitions[id].step() == Some(crate::model::task::Step::Claim) {
            model.written_name(id)
        } else {
            &model.transitions[id].name
        }
    };
    let firings = list(scope.firings.iter().map(|(&id, limit)| entry(name(id), limit)));
    let tables = [("firings", firings), ("tokens", sizes(true)), ("rows", sizes(false))]
        .into_iter()
        .filter(|(_, entries)| !entries.is_empty());
    tables.fold("[scope]".to_owned(), |text, (key, entries)| format!("{text}\n{key} = {{ {entries} }}"))
}
