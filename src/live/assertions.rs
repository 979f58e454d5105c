//! Decides alerts and a test's `expect` on the present snapshot.

use super::Session;
use crate::error::{ErrorKind, Result};
use crate::model::normal::Normalizer;
use crate::model::{Alert, Assertion, Probe, Query};
use crate::plan;
use crate::value::Val;

impl Session {
    /// Tasks' steps too.
    pub fn enabled_names(&mut self) -> Result<Vec<String>> {
        let (model, mut names) = (self.model(), Vec::new());
        for (id, transition) in model.transitions.entries() {
            names.extend((!self.machine.enabled(id, &[], 1)?.is_empty()).then(|| transition.name.clone()));
        }
        Ok(names)
    }

    pub fn holds(&mut self, assertion: &Assertion) -> Result<bool> {
        let model = &*self.model();
        let mut normalizer = Normalizer::over_snapshot(model, assertion.vars.clone());
        let (body, mut values) = (normalizer.formula(&assertion.formula), Vec::new());
        for &(_, probe) in &assertion.probes {
            values.push(match probe {
                Probe::Count(place) => Val::Int(self.db().size(&model.relations[model.places[place].rel], None)?),
                Probe::Enabled(id) => Val::bool(!self.machine.enabled(id, &[], 1)?.is_empty()),
                Probe::Deadlock => {
                    let may_change = self.machine.store.next_due()?.or(self.machine.next_alarm()?).is_some();
                    Val::bool(self.enabled_names()?.is_empty() && !may_change)
                }
            });
        }
        let inputs = Vec::from_iter(assertion.probes.iter().map(|(var, _)| *var));
        let plan =
            plan::plan(&model.relations, &Query { vars: normalizer.vars, head: Vec::new(), body }, &inputs, None)?;
        let store = &mut self.machine.store;
        let plan = store.prepare(plan);
        let found = store.select(plan, &values, 1, &mut Vec::new());
        store.drop_plans_from(plan);
        Ok(found? > 0)
    }

    /// Those that are true. One that cannot be decided needs a look as well.
    pub(super) fn alerts(&mut self) -> Result<Vec<String>> {
        let mut raised = Vec::new();
        for Alert { name, assertion, .. } in &self.model().alerts {
            match self.holds(assertion) {
                Ok(false) => {}
                Err(error) if error.kind() != ErrorKind::Binding => {
                    return Err(error.context(format!("the alert `{name}`")));
                }
                _ => raised.push(name.clone()),
            }
        }
        Ok(raised)
    }
}
