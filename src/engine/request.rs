//! A caller's wish to fire, turned into one full binding or a refusal.

use std::borrow::Cow;

use super::Machine;
use crate::error::{Error, Result};
use crate::model::{Id, Model, Transition, TransitionId, Var, Variable, position};
use crate::store::{Binding, Halt, Store};
use crate::value::{Base, Named, Val, join};

/// A value as a caller gives it.
#[derive(Clone, Debug)]
pub(crate) enum Given {
    /// To be read by the variable's type.
    Text(String),
    Value(Val),
}

/// What to do if several bindings fit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Ambiguity {
    #[default]
    Refuse,
    TakeFirst,
}

/// A value that a request may not give to a fresh or an external variable.
pub(crate) struct BadInput {
    pub variable: String,
    pub message: String,
}

/// A transition with values for some of its variables.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub transition: TransitionId,
    pub given: Vec<Option<Val>>,
}

impl Given {
    pub fn values(named: &Named) -> Vec<(String, Self)> {
        named.0.iter().map(|(name, value)| (name.clone(), Self::Value(value.clone()))).collect()
    }
}

impl Request {
    fn with_omitted_as_null(&self, transition: &Transition) -> Cow<'_, Self> {
        let mut whole = Cow::Borrowed(self);
        for external in
            transition.externals.iter().filter(|external| external.optional && self.given[external.var].is_none())
        {
            whole.to_mut().given[external.var] = Some(Val::Null);
        }
        whole
    }

    pub fn new(model: &Model, name: &str, values: &[(String, Given)]) -> Result<Self> {
        let id = model.transition_named(name)?;
        let transition = &model.transitions[id];
        let mut given = vec![None; transition.vars.len()];
        for (name, value) in values {
            let field = format!("binding.{name}");
            let var: Var = position("variable", name, transition.names())
                .map_err(|error| error.context(&transition.name).at_field(&field))?;
            let base = transition.vars[var].ty.base;
            let (read, shown) = match value {
                Given::Text(text) => (Val::parse(text, base), format!("`{text}`")),
                // JavaScript has no number for the larger ints.
                Given::Value(digits)
                    if base == Base::Int
                        && let Some(text) = digits.as_str() =>
                {
                    (Val::from_text(text, base), digits.to_string())
                }
                Given::Value(value) => (value.to_base(base), value.to_string()),
            };
            let read = read.map_err(|cause| {
                Error::usage(format!("`{name}` is of type {}, and {shown} is not{cause}", base.name())).at_field(&field)
            })?;
            if given[var].replace(read).is_some() {
                return Err(Error::usage(format!("`{name}` is given twice")).at_field(field));
            }
        }
        Ok(Self { transition: id, given })
    }

    /// For a question about a transition. A task stands for its first claim, which has only its input variables.
    pub fn about(model: &Model, name: &str, values: &[(String, Given)]) -> Result<Self> {
        let mut request = Self::new(model, name, values)?;
        let start = model.start_of(request.transition);
        if let Some(task) = model.task_of(start).filter(|_| start != request.transition) {
            request.given.truncate(task.inputs.columns.len());
            request.given.resize(model.transitions[start].vars.len(), None);
            request.transition = start;
        }
        Ok(request)
    }

    /// The same text for the same request, however it was spelled.
    pub fn canonical(&self, model: &Model, ambiguity: Ambiguity) -> String {
        let transition = &model.transitions[self.transition];
        let mut pairs: Vec<String> = transition
            .names()
            .zip(&self.given)
            .filter_map(|(name, value)| Some(format!("{name}={}", value.as_ref()?)))
            .collect();
        pairs.sort();
        format!(
            "{}({}){}",
            transition.name,
            pairs.join(", "),
            if ambiguity == Ambiguity::TakeFirst { " --any" } else { "" }
        )
    }
}

impl<S: Store + ?Sized> Machine<S> {
    pub fn bad_input(&mut self, request: &Request) -> Result<Option<BadInput>, Halt> {
        let model = self.model.clone();
        let transition = &model.transitions[request.transition];
        for (var, value) in request
            .given
            .iter()
            .enumerate()
            .skip(transition.input_count())
            .filter_map(|(var, value)| Some((Var::new(var), value.as_ref()?)))
        {
            let (name, ty) = (&transition.vars[var].name, transition.vars[var].ty);
            let twin = Var::range(transition.input_count()..var.index())
                .any(|other| transition.vars[other].ty == ty && request.given[other].as_ref() == Some(value));
            let fault = match transition.externals.iter().find(|external| external.var == var) {
                _ if let Some(cause) = model.form(ty).refuses(value) => cause.to_owned(),
                Some(external) if external.allows(value) => continue,
                Some(external) => format!("is out of its domain: {}", external.describe_domain()),
                None if value.is_null() => "is not fresh: a fresh value is never null".to_owned(),
                None if twin => "is not fresh: another fresh variable has it".to_owned(),
                None if self.in_snapshot(ty, value)? => "is not fresh: a table or a token holds it".to_owned(),
                None => continue,
            };
            return Ok(Some(BadInput { variable: name.clone(), message: format!("{name}={value} {fault}") }));
        }
        Ok(None)
    }

    /// The one enabled binding that fits. Its fresh variables are `null`, unless the request gives them.
    pub fn resolve(&mut self, request: &Request, ambiguity: Ambiguity) -> Result<Binding, Halt> {
        let model = self.model.clone();
        let (transition, name) = (&model.transitions[request.transition], &model.transitions[request.transition].name);
        let request = &*request.with_omitted_as_null(transition);
        if let Some(BadInput { variable, message }) = self.bad_input(request)? {
            return Err(Error::not_enabled(message).context(name).at_field(format!("binding.{variable}")).into());
        }
        let found =
            self.enabled(request.transition, &request.given, if ambiguity == Ambiguity::TakeFirst { 1 } else { 2 })?;
        let missing = transition.externals.iter().find(|external| request.given[external.var].is_none());
        let refusal = match (found.as_slice(), missing) {
            ([inputs], None) => {
                let others = request.given[inputs.len()..].iter().map(|value| value.clone().unwrap_or_default());
                return Ok(Binding {
                    transition: request.transition,
                    values: inputs.iter().cloned().chain(others).collect(),
                });
            }
            ([], _) => {
                let reasons = self.why(request)?.into_iter().map(|reason| reason.message);
                Error::not_enabled(format!("`{name}` is not enabled: {}", join(reasons, "; ")))
            }
            ([_], Some(external)) => {
                let Variable { name: variable, ty } = &transition.vars[external.var];
                let message = format!("`{name}` needs a value for `{variable}`, of type {}", model.type_name(*ty));
                Error::not_enabled(message).at_field(format!("binding.{variable}"))
            }
            ([first, second, ..], _) => {
                let [a, b] = [first, second].map(|row| Named::new(transition.names(), row));
                let advice = "give more values (or, on the command line, --any)";
                Error::not_enabled(format!("several bindings of `{name}` fit, such as ({a}) and ({b}): {advice}"))
                    .at_field("binding")
            }
        };
        Err(refusal.into())
    }
}
