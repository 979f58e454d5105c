//! A firing as an event: its objects, and its attributes.

use std::collections::HashMap;

use crate::formats::UniqueNames;
use crate::model::Model;
use crate::model::objects::object_types;
use crate::store::Entry;
use crate::value::{Base, Val};

/// What a transition's variable is in the log.
#[derive(Clone)]
pub(super) enum Role {
    Object(String),
    /// Its position among the event type's attributes.
    Attribute(usize),
}

pub(super) struct EventType {
    pub name: String,
    /// The first two are the outcome and the violated constraint.
    pub attributes: Vec<(String, Base)>,
    pub roles: Vec<(String, Role)>,
    names: UniqueNames,
}

pub(super) struct Event {
    /// Its type's position.
    pub kind: usize,
    /// Each with its object type, and the variable that holds it.
    pub objects: Vec<(String, Val, String)>,
    pub attributes: Vec<(usize, Val)>,
}

/// The net's transitions, and those of earlier nets as the journal shows them.
pub(super) struct EventTypes {
    pub all: Vec<EventType>,
    by_name: HashMap<String, usize>,
}

impl EventType {
    fn new(name: &str) -> Self {
        let attributes = ["outcome", "constraint"].map(|name| (name.to_owned(), Base::String)).to_vec();
        let names = UniqueNames::reserving(&[
            "outcome",
            "constraint",
            "ocel_id",
            "ocel_time",
            "ocel_type",
            "ocel_changed_field",
        ]);
        Self { name: name.to_owned(), attributes, roles: Vec::new(), names }
    }

    fn add(&mut self, variable: &str, object_type: Option<String>, base: Base) -> Role {
        let role = object_type.map_or_else(
            || {
                self.attributes.push((self.names.take(variable), base));
                Role::Attribute(self.attributes.len() - 1)
            },
            Role::Object,
        );
        self.roles.push((variable.to_owned(), role.clone()));
        role
    }
}

impl EventTypes {
    pub fn new(model: &Model) -> Self {
        let mut all = Vec::new();
        for (transition, objects) in model.transitions.iter().zip(object_types(model)) {
            let mut event_type = EventType::new(&transition.name);
            transition
                .vars
                .iter()
                .zip(objects)
                .for_each(|(variable, object)| drop(event_type.add(&variable.name, object, variable.ty.base)));
            all.push(event_type);
        }
        Self { by_name: all.iter().enumerate().map(|(at, event_type)| (event_type.name.clone(), at)).collect(), all }
    }

    /// The object type of the first variable with this name that has one.
    pub fn object_type(&self, variable: &str) -> Option<&String> {
        self.all
            .iter()
            .flat_map(|event_type| &event_type.roles)
            .find_map(|(name, role)| if let Role::Object(ty) = role { (name == variable).then_some(ty) } else { None })
    }

    pub fn event(&mut self, entry: &Entry) -> Event {
        let kind = *self.by_name.entry(entry.transition.clone()).or_insert_with(|| {
            self.all.push(EventType::new(&entry.transition));
            self.all.len() - 1
        });
        let constraint = entry.violation.as_ref().map(|violation| (1, Val::text(&violation.constraint)));
        let mut event = Event {
            kind,
            objects: Vec::new(),
            attributes: [(0, Val::text(entry.outcome))].into_iter().chain(constraint).collect(),
        };
        for (name, value) in entry.binding.0.iter().filter(|(_, value)| !value.is_null()) {
            let known = self.all[kind].roles.iter().find(|role| role.0 == *name).map(|role| role.1.clone());
            let role = known.unwrap_or_else(|| {
                let base = [Base::Int, Base::Real, Base::Bool]
                    .into_iter()
                    .find(|&base| value.fits(base))
                    .unwrap_or(Base::String);
                let object_type = self.object_type(name).cloned();
                self.all[kind].add(name, object_type, base)
            });
            match role {
                Role::Object(ty) => event.objects.push((ty, value.clone(), name.clone())),
                Role::Attribute(at) => event.attributes.push((at, value.clone())),
            }
        }
        event
    }
}
