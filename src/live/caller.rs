//! Who asks for a firing, and what they may fire.

use std::sync::Arc;

use crate::engine::request::Request;
use crate::error::{Error, Result};
use crate::model::{Model, is_within};
use crate::value::Val;

/// By default one without a name, who may do anything: whoever can open the file can.
#[derive(Clone, Debug, Default)]
pub(crate) struct Caller {
    pub name: Option<String>,
    /// Names of transitions, `*`, and `module.*`.
    pub may: Option<Arc<[String]>>,
}

pub(crate) fn covers(pattern: &str, transition: &str) -> bool {
    let module = pattern.strip_suffix(".*").filter(|module| !module.is_empty() && *module != transition);
    pattern == "*" || pattern == transition || module.is_some_and(|module| is_within(transition, module))
}

impl Caller {
    pub fn named(name: Option<String>) -> Self {
        Self { name, may: None }
    }

    pub fn may(&self, transition: &str) -> bool {
        self.may.as_ref().is_none_or(|may| may.iter().any(|pattern| covers(pattern, transition)))
    }

    pub fn permit(&self, transition: &str) -> Result<()> {
        if self.may(transition) {
            return Ok(());
        }
        let name = self.name.as_deref().unwrap_or_default();
        Err(Error::forbidden(format!("`{transition}` is not among what {name} may do")).at_field("transition"))
    }

    /// The name as a value.
    pub fn note(&self) -> Val {
        self.name.as_deref().map(Val::text).unwrap_or_default()
    }

    /// Gives the variable that is the caller's name its value. One without a name gives it like any other.
    pub fn sign(&self, model: &Model, request: &mut Request) -> Result<()> {
        let transition = &model.transitions[request.transition];
        let Some((var, name)) = transition.identity.zip(self.name.as_deref()) else { return Ok(()) };
        let variable = &transition.vars[var];
        let refusal = |cause: String| {
            let message = format!("`{}` is the caller's name, which is {name}{cause}", variable.name);
            Error::forbidden(message).at_field(format!("binding.{}", variable.name))
        };
        // Else the users `7` and `07` would be one.
        let caller = Val::from_text(name, variable.ty.base).ok().filter(|caller| caller.plain() == name);
        let caller = caller.ok_or_else(|| refusal(format!(", and that is no {}", variable.ty.base.name())))?;
        match request.given[var].replace(caller.clone()) {
            Some(other) if other != caller => Err(refusal(format!(", and not {other}"))),
            _ => Ok(()),
        }
    }
}
