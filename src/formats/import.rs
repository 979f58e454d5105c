//! What becomes of another tool's model.

use std::collections::BTreeMap;

use crate::verify::soundness::Workflow;

/// A model is translated in two ways, since a search needs few states and a real run needs real data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// Any number of instances, with their data.
    Run,
    /// One instance, with a few values that stand for all.
    Check(Conditions),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Conditions {
    Obey,
    /// Every choice is free.
    Ignore,
}

#[derive(Default)]
pub(crate) struct Import {
    /// The net in TOML.
    pub text: String,
    /// The texts of its modules, by their paths from its folder.
    pub modules: BTreeMap<String, String>,
    /// For PNML: the names that it gives, by the file's ids.
    pub places: BTreeMap<String, String>,
    pub transitions: BTreeMap<String, String>,
    /// What soundness means for it, if it has an end.
    pub workflow: Option<Workflow>,
    /// It is more than a plain Petri net: a diagram, or a net with variables. `verify` is then about its soundness.
    pub is_process: bool,
    /// Each with its line.
    pub warnings: Vec<String>,
}

impl Import {
    /// The workflow, if soundness is all that `verify` asks of it.
    pub fn process(&self) -> Option<&Workflow> {
        self.workflow.as_ref().filter(|_| self.is_process)
    }
}

/// Where an import puts subprocesses.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Layout<'a> {
    OneFile,
    /// Beside the net, in files whose names start so.
    Modules(&'a str),
}
