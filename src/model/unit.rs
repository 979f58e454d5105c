//! The net itself, or one use of a module in it, with what its names stand for in the whole.

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::diagnostic::Span;
use crate::value::Named;

#[derive(Clone, Debug, Default)]
pub(crate) struct Unit {
    /// `first.inner`, or empty for the net itself.
    pub path: String,
    /// Under the names that they have within.
    pub params: Named,
    pub ports: BTreeMap<String, Port>,
    /// The types that its user has replaced.
    pub types: BTreeMap<String, Outside>,
}

#[derive(Clone, Debug)]
pub(crate) struct Port {
    pub place: Outside,
    /// The module's own names for the place's columns.
    pub columns: Vec<String>,
}

/// Something of a user's, by its name in the whole net.
#[derive(Clone, Debug)]
pub(crate) struct Outside {
    pub name: String,
    /// Where the user names it.
    pub span: Span,
}

impl Unit {
    /// The name of one of its own parts in the whole net.
    pub fn qualified<'a>(&self, name: &'a str) -> Cow<'a, str> {
        if self.path.is_empty() { name.into() } else { format!("{}.{name}", self.path).into() }
    }

    pub fn place<'a>(&self, name: &'a str) -> Cow<'a, str> {
        self.ports.get(name).map_or_else(|| self.qualified(name), |port| port.place.name.clone().into())
    }

    /// The names among these that it can use, as it would write them.
    pub fn visible<'a>(&'a self, all: impl IntoIterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
        all.into_iter().filter_map(|name| {
            if self.path.is_empty() { Some(name) } else { name.strip_prefix(&self.path)?.strip_prefix('.') }
        })
    }

    /// What follows `place_` in the name of a place's table.
    pub fn stored(&self, place: &str) -> String {
        if self.path.is_empty() { place.to_owned() } else { format!("{}_{place}", self.path.replace('.', "_")) }
    }
}

/// Whether the first path is the second, or that of a module nested in it.
pub(crate) fn is_within(path: &str, outer: &str) -> bool {
    outer.is_empty() || path.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}
