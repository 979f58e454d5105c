//! The declarations of a symmetric net. A product is flattened into the columns of a color.

use std::cell::Cell;
use std::collections::HashMap;

use roxmltree::Node;

use super::{attribute, elements, fault, identifier, number, tag, unsupported};
use crate::error::Result;
use crate::formats::UniqueNames;

pub(super) type SortId = usize;

/// A sort that is no product. Its values are the ints from `low` to `high`.
pub(super) struct Sort {
    pub name: String,
    pub low: i64,
    pub high: i64,
    pub kind: Kind,
    /// Order or a successor is used on it, so its constants are written as numbers.
    pub counted: Cell<bool>,
}

pub(super) enum Kind {
    Range,
    Bool,
    Enumeration(Vec<String>),
}

pub(super) struct Declarations<'a, 'i> {
    pub sorts: Vec<Sort>,
    by_id: HashMap<&'a str, Node<'a, 'i>>,
    columns: HashMap<roxmltree::NodeId, Vec<SortId>>,
    pub constants: HashMap<&'a str, (SortId, i64)>,
    /// For each element of a partition, the constants in it.
    pub members: HashMap<(SortId, i64), Vec<(SortId, i64)>>,
    names: UniqueNames,
}

pub(super) const BOOL: SortId = 0;
/// The sort of a number that stands by itself.
pub(super) const NUMBER: SortId = 1;

impl<'a, 'i> Declarations<'a, 'i> {
    pub fn new(nodes: &[Node<'a, 'i>]) -> Result<Self> {
        let plain =
            |name: &str, high, kind| Sort { name: name.to_owned(), low: 0, high, kind, counted: Cell::new(false) };
        let mut names = super::names();
        ["int", "real", "string", "bool", "untyped"].iter().for_each(|name| drop(names.take(name)));
        let by_id = nodes.iter().map(|&node| Ok((attribute(node, "id")?, node))).collect::<Result<_>>()?;
        let sorts = vec![plain("bool", 1, Kind::Bool), plain("int", 0, Kind::Range)];
        let mut declarations =
            Self { sorts, by_id, columns: HashMap::new(), constants: HashMap::new(), members: HashMap::new(), names };
        for &node in nodes {
            match tag(node) {
                "namedsort" | "partition" => drop(declarations.sort(node, 0)?),
                "variabledecl" | "namedoperator" => {}
                _ => return Err(unsupported(node)),
            }
        }
        Ok(declarations)
    }

    pub fn declared(&self, node: Node<'_, '_>, reference: &str) -> Result<Node<'a, 'i>> {
        let id = attribute(node, reference)?;
        self.by_id.get(id).copied().ok_or_else(|| fault(node, format!("`{id}` is not declared")))
    }

    /// The columns of the one sort inside `parent`.
    pub fn sort_in(&mut self, parent: Node<'a, 'i>) -> Result<Vec<SortId>> {
        self.sort(elements(parent).next().ok_or_else(|| fault(parent, "a sort is missing"))?, 0)
    }

    fn sort(&mut self, node: Node<'a, 'i>, depth: usize) -> Result<Vec<SortId>> {
        if let Some(known) = self.columns.get(&node.id()) {
            return Ok(known.clone());
        } else if depth > 50 {
            return Err(fault(node, "this sort is defined in terms of itself"));
        }
        let columns = match tag(node) {
            "dot" => Vec::new(),
            "bool" => vec![BOOL],
            "usersort" => self.sort(self.declared(node, "declaration")?, depth + 1)?,
            "namedsort" | "productsort" => {
                elements(node).map(|part| self.sort(part, depth + 1)).collect::<Result<Vec<_>>>()?.concat()
            }
            "finiteintrange" => {
                vec![self.add("int".to_owned(), number(node, "start")?, number(node, "end")?, Kind::Range)]
            }
            "finiteenumeration" | "cyclicenumeration" => {
                vec![self.enumeration(node.parent_element().unwrap_or(node), elements(node).collect())?]
            }
            "partition" => vec![self.partition(node, depth)?],
            _ => return Err(unsupported(node)),
        };
        if columns.len() > crate::limits::VARIABLES
            || columns.iter().any(|&sort| self.sorts[sort].high < self.sorts[sort].low)
        {
            return Err(fault(node, "this sort is empty, or has too many components"));
        }
        self.columns.insert(node.id(), columns.clone());
        Ok(columns)
    }

    fn add(&mut self, name: String, low: i64, high: i64, kind: Kind) -> SortId {
        self.sorts.push(Sort { name, low, high, kind, counted: Cell::new(false) });
        self.sorts.len() - 1
    }

    fn enumeration(&mut self, named: Node<'_, '_>, constants: Vec<Node<'a, 'i>>) -> Result<SortId> {
        let (mut unique, mut labels) = (UniqueNames::default(), Vec::new());
        for constant in constants {
            let id = attribute(constant, "id")?;
            self.constants.insert(id, (self.sorts.len(), labels.len() as i64));
            labels.push(unique.take(constant.attribute("name").unwrap_or(id)));
        }
        let name = self.names.take(&identifier(named.attribute("name").or(named.attribute("id")).unwrap_or("sort")));
        Ok(self.add(name, 0, labels.len() as i64 - 1, Kind::Enumeration(labels)))
    }

    fn partition(&mut self, node: Node<'a, 'i>, depth: usize) -> Result<SortId> {
        let (parts, base): (Vec<_>, Vec<_>) = elements(node).partition(|element| tag(*element) == "partitionelement");
        let base = base.into_iter().map(|sort| self.sort(sort, depth + 1)).collect::<Result<Vec<_>>>()?.concat();
        let sort = self.enumeration(node, parts.clone())?;
        for (part, at) in parts.into_iter().zip(0..) {
            let member = |element: Node<'_, '_>| match (tag(element), base.as_slice()) {
                ("useroperator", _) => self
                    .constants
                    .get(attribute(element, "declaration")?)
                    .copied()
                    .ok_or_else(|| fault(element, "this constant is not declared")),
                ("finiteintrangeconstant", &[base]) => Ok((base, number(element, "value")?)),
                _ => Err(unsupported(element)),
            };
            let members = elements(part).map(member).collect::<Result<_>>()?;
            self.members.insert((sort, at), members);
        }
        Ok(sort)
    }
}

impl Sort {
    pub fn size(&self) -> i64 {
        self.high.saturating_sub(self.low).saturating_add(1)
    }

    /// The label of a constant that is written as a string.
    pub fn label(&self, value: i64) -> Option<&str> {
        match &self.kind {
            Kind::Enumeration(labels) if !self.counted.get() => labels.get(value as usize).map(String::as_str),
            _ => None,
        }
    }

    pub fn value(&self, value: i64) -> crate::value::Val {
        use crate::value::Val;
        if matches!(self.kind, Kind::Bool) {
            Val::bool(value != 0)
        } else {
            self.label(value).map_or(Val::Int(value), Val::text)
        }
    }
}
