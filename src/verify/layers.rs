//! The state graph with the values of quantified variables beside each state.
//!
//! A quantifier that spans a temporal operator gets a layer: each node of the layer below, paired with a value that is
//! followed along the edges and through their renamings. On a layer, the quantifier's body is propositional again.

use std::cell::OnceCell;
use std::rc::Rc;

use super::graph::Edges;
use super::search::Search;
use super::worker::Worker;
use crate::error::{Error, Result};
use crate::model::{Id, Type, Var};
use crate::store::Store;
use crate::value::Val;

const MOST_EDGES: usize = 200_000_000;

/// What a value of a type that keeps getting new ones turns into when it leaves. It equals nothing, itself included.
pub(super) fn gone() -> Val {
    Val::bytes(&[], false)
}

pub(super) struct Layer<'s> {
    search: &'s Search,
    quantified: Option<Quantified<'s>>,
    reversed: OnceCell<Edges>,
}

struct Quantified<'s> {
    below: Rc<Layer<'s>>,
    var: Var,
    ty: Type,
    values: Vec<Val>,
    /// Each node's node below, and its value.
    nodes: Vec<(u32, u32)>,
    /// A node's edges are its state's, in the same order.
    edges: Edges,
    /// For each node below, the nodes that the quantifier ranges over.
    range: Edges,
}

impl<'s> Layer<'s> {
    pub fn base(search: &'s Search) -> Self {
        Self { search, quantified: None, reversed: OnceCell::new() }
    }

    pub fn len(&self) -> usize {
        self.quantified.as_ref().map_or(self.search.states.len(), |own| own.nodes.len())
    }

    pub fn edges(&self) -> &Edges {
        self.quantified.as_ref().map_or(&self.search.graph.edges, |own| &own.edges)
    }

    pub fn reversed(&self) -> &Edges {
        self.reversed.get_or_init(|| self.edges().reversed(self.len()))
    }

    pub fn range(&self, below: usize) -> &[u32] {
        self.quantified.as_ref().map_or(&[], |own| own.range.of(below))
    }

    /// The node of a lower layer, or of this one, that a node stands on.
    pub fn project(&self, node: usize, onto: Option<&Layer<'_>>) -> usize {
        match &self.quantified {
            Some(own) if onto.is_none_or(|onto| !std::ptr::addr_eq(onto, self)) => {
                own.below.project(own.nodes[node].0 as usize, onto)
            }
            _ => node,
        }
    }

    pub fn state(&self, node: usize) -> usize {
        self.project(node, None)
    }

    pub fn is_open(&self, node: usize) -> bool {
        self.search.graph.is_open(self.state(node))
    }

    /// The variables of this layer and those below, innermost first, with their values at a node.
    pub fn values(&self, node: usize) -> impl Iterator<Item = (Var, Type, &Val)> {
        let levels = std::iter::successors(self.quantified.as_ref().map(|own| (own, node)), |(own, node)| {
            own.below.quantified.as_ref().map(|below| (below, own.nodes[*node].0 as usize))
        });
        levels.map(|(own, node)| (own.var, own.ty, &own.values[own.nodes[node].1 as usize]))
    }

    pub fn quantify<S: Store>(below: &Rc<Self>, var: Var, ty: Type, worker: &mut Worker<'_, S>) -> Result<Self> {
        let (search, domain) = (below.search, &worker.shared.domains.types[ty.id]);
        let (mut values, mut numbers) = (Vec::new(), foldhash::HashMap::<Val, u32>::default());
        let mut number = |value: &Val, values: &mut Vec<Val>| {
            *numbers.entry(value.clone()).or_insert_with(|| {
                values.push(value.clone());
                values.len() as u32 - 1
            })
        };
        let mut present = Edges::default();
        for state in 0..search.states.len() {
            let own = worker.values_in(&search.states.get(state), ty);
            present.targets.extend(own.union(&domain.fixed).map(|value| number(value, &mut values)));
            present.close_row();
        }
        let (mut nodes, mut ids, mut range, mut edges) =
            (Vec::new(), foldhash::HashMap::<(u32, u32), u32>::default(), Edges::default(), Edges::default());
        let mut id = |node: (u32, u32), nodes: &mut Vec<(u32, u32)>| {
            *ids.entry(node).or_insert_with(|| {
                nodes.push(node);
                nodes.len() as u32 - 1
            })
        };
        let too_large = || Error::refused("its quantifiers span too many states and values");
        for node in 0..below.len() {
            range
                .targets
                .extend(present.of(below.state(node)).iter().map(|&value| id((node as u32, value), &mut nodes)));
            range.close_row();
            if nodes.len() > MOST_EDGES / 4 {
                return Err(too_large());
            }
        }
        while let Some(&(node, value)) = nodes.get(edges.rows()) {
            let (state, held) = (below.state(node as usize), values[value as usize].clone());
            let has_left = matches!(held, Val::Bytes(_)) && !present.of(state).contains(&value);
            let name = (worker.shared.symmetric && !has_left).then(|| worker.names.name(ty.id, &held)).flatten();
            for (edge, &target) in search.graph.edges.range(state).zip(below.edges().of(node as usize)) {
                let stays = match name {
                    Some(name) => {
                        let renaming = &search.renamings[search.graph.renamings[edge] as usize];
                        renaming
                            .iter()
                            .find(|pair| pair.0 == name)
                            .map(|pair| number(&worker.names.value(pair.1), &mut values))
                    }
                    None if domain.open && !domain.rigid && !has_left => {
                        Some(value).filter(|own| present.of(below.state(target as usize)).contains(own))
                    }
                    None => Some(value),
                };
                let next = stays.unwrap_or_else(|| {
                    // In a closed type it never returns, but still equals the variables that had the same value.
                    let twin = below
                        .values(node as usize)
                        .zip(below.values(target as usize))
                        .find(|(was, _)| was.1 == ty && *was.2 == held);
                    let marker =
                        twin.map_or_else(|| Val::bytes(&var.index().to_le_bytes(), false), |(_, is)| is.2.clone());
                    number(&if domain.open { gone() } else { marker }, &mut values)
                });
                edges.targets.push(id((target, next), &mut nodes));
            }
            edges.close_row();
            if edges.targets.len() > MOST_EDGES {
                return Err(too_large());
            }
        }
        Ok(Self {
            search,
            quantified: Some(Quantified { below: below.clone(), var, ty, values, nodes, edges, range }),
            reversed: OnceCell::new(),
        })
    }
}
