//! A caller's wish to fire, turned into one full binding or a refusal.

use super::Machine;
use crate::error::{Error, Result};
use crate::model::{Id, Model, TransitionId, Var, position};
use crate::store::Store;
use crate::value::{Named, Val, join};

/// A value as a caller gives it.
#[derive(Clone, Debug)]
pub(crate) enum Given {
    /// To be read by the variable's type.
    Text(String),
    Value(Val),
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
                Given::Value(value) => (value.clone().into_base(base), value.to_string()),
            };
            let read = read.ok_or_else(|| {
                Error::usage(format!("`{name}` is of type {}, and {shown} is not", base.name())).at_field(&field)
            })?;
            if given[var].replace(read).is_some() {
                return Err(Error::usage(format!("`{name}` is given twice")).at_field(field));
            }
        }
        Ok(Self { transition: id, given })
    }

    /// The same text for the same request, however it was spelled.
    pub fn canonical(&self, model: &Model, any: bool) -> String {
        let transition = &model.transitions[self.transition];
        let mut pairs: Vec<String> = transition
            .names()
            .zip(&self.given)
            .filter_map(|(name, value)| Some(format!("{name}={}", value.as_ref()?)))
            .collect();
        pairs.sort();
        format!("{}({}){}", transition.name, pairs.join(", "), if any { " --any" } else { "" })
    }
}

impl<S: Store> Machine<S> {
    /// What is wrong with the fresh and external values that the request gives, with the variable's name.
    pub fn bad_input(&mut self, request: &Request) -> Result<Option<(String, String)>> {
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
                Some(external) if external.allows(value) => continue,
                Some(external) => format!("is out of its domain: {}", external.describe_domain()),
                None if value.is_null() => "is not fresh: a fresh value is never null".to_owned(),
                None if twin => "is not fresh: another fresh variable has it".to_owned(),
                None if self.in_snapshot(ty, value)? => "is not fresh: a table or a token holds it".to_owned(),
                None => continue,
            };
            return Ok(Some((name.clone(), format!("{name}={value} {fault}"))));
        }
        Ok(None)
    }

    /// Puts into `record` the one enabled binding that fits. With `any`, the first.
    pub fn resolve(&mut self, request: &Request, any: bool) -> Result<()> {
        let model = self.model.clone();
        let transition = &model.transitions[request.transition];
        if let Some((name, fault)) = self.bad_input(request)? {
            return Err(Error::not_enabled(fault).context(&transition.name).at_field(format!("binding.{name}")));
        }
        let found = self.enabled(request.transition, &request.given, if any { 1 } else { 2 }, true)?;
        let Some(inputs) = found.first() else {
            let reasons = self.why(request)?.into_iter().map(|reason| reason.message);
            return Err(Error::not_enabled(format!("`{}` is not enabled: {}", transition.name, join(reasons, "; "))));
        };
        if let Some(other) = found.get(1) {
            let [a, b] = [inputs, other].map(|row| Named::new(transition.names(), row));
            let message = format!(
                "several bindings of `{}` fit, such as ({a}) and ({b}): give more values (or, on the command line, --any)",
                transition.name
            );
            return Err(Error::not_enabled(message).at_field("binding"));
        }
        if let Some(external) = transition.externals.iter().find(|external| request.given[external.var].is_none()) {
            let variable = &transition.vars[external.var];
            let message = format!(
                "`{}` needs a value for `{}`, of type {}",
                transition.name,
                variable.name,
                model.type_name(variable.ty)
            );
            return Err(Error::not_enabled(message).at_field(format!("binding.{}", variable.name)));
        }
        self.record.transition = request.transition;
        self.record.binding = inputs
            .iter()
            .cloned()
            .chain(request.given[inputs.len()..].iter().map(|value| value.clone().unwrap_or_default()))
            .collect();
        self.make_fresh(&model)
    }
}
