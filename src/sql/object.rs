//! A table, a view, an index or a trigger of the engine's.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ObjectKind {
    Table,
    View,
    Index,
    Trigger,
}

impl ObjectKind {
    pub const ALL: [Self; 4] = [Self::Table, Self::View, Self::Index, Self::Trigger];

    pub fn name(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::View => "view",
            Self::Index => "index",
            Self::Trigger => "trigger",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    pub kind: ObjectKind,
    pub name: String,
    /// The table that an index or a trigger is on.
    pub on: Option<String>,
    /// The statement that creates it.
    pub sql: String,
}
