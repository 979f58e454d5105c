//! The state graph with the values of quantified variables beside each state.
//!
//! A quantifier that spans a temporal operator gets a layer: each node of the layer below, paired with a value that is
//! followed along the edges and through their renamings. On a layer, the quantifier's body is propositional again.

use std::cell::OnceCell;
use std::rc::Rc;

use crate::error::{Error, Result};
use crate::model::{Id, SortId, Var};
use crate::value::Val;
use crate::verify::leaf::{Answers, gone};
use crate::verify::search::Search;
use crate::verify::space::graph::Edges;
use crate::verify::space::moves::Certainty;
use crate::verify::space::worker::Worker;

const MOST_EDGES: usize = 200_000_000;

/// Which edges count.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Along {
    Sure,
    Any,
}

pub(crate) struct Layer<'s> {
    search: &'s Search,
    quantified: Option<Quantified<'s>>,
    /// By [`Along`].
    reversed: [OnceCell<Edges>; 2],
}

struct Quantified<'s> {
    below: Rc<Layer<'s>>,
    var: Var,
    sort: SortId,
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
        Self { search, quantified: None, reversed: Default::default() }
    }

    pub fn len(&self) -> usize {
        self.quantified.as_ref().map_or(self.search.states.len(), |layer| layer.nodes.len())
    }

    pub fn edges(&self) -> &Edges {
        self.quantified.as_ref().map_or(&self.search.graph.edges, |layer| &layer.edges)
    }

    fn counts(&self, node: usize, position: usize, along: Along) -> bool {
        let graph = &self.search.graph;
        along == Along::Any
            || graph.certainties.is_empty()
            || graph.certainty(graph.edges.range(self.state(node)).start + position) == Certainty::Sure
    }

    /// Each with the position of its edge.
    pub fn successors(&self, node: usize, along: Along) -> impl Iterator<Item = (usize, usize)> {
        let all = self.edges().of(node).iter().map(|&next| next as usize).enumerate();
        all.filter(move |&(position, _)| self.counts(node, position, along))
    }

    pub fn reversed(&self, along: Along) -> &Edges {
        let along = if self.search.graph.certainties.is_empty() { Along::Any } else { along };
        self.reversed[along as usize]
            .get_or_init(|| self.edges().reversed(self.len(), |node, position| self.counts(node, position, along)))
    }

    pub fn is_deadlock(&self, node: usize) -> bool {
        self.search.graph.is_deadlock(self.state(node))
    }

    /// Whether it has firings, and all of them would leave the scope.
    pub fn is_stopped(&self, node: usize) -> bool {
        self.edges().of(node).is_empty() && !self.search.graph.cuts_of(self.state(node)).is_empty()
    }

    pub fn surely_moves(&self, node: usize) -> bool {
        self.search.graph.surely_moves(self.state(node))
    }

    pub fn range(&self, below: usize) -> &[u32] {
        self.quantified.as_ref().map_or(&[], |layer| layer.range.of(below))
    }

    /// The node of a lower layer, or of this one, that a node stands on.
    pub fn project(&self, node: usize, onto: Option<&Layer<'_>>) -> usize {
        match &self.quantified {
            Some(layer) if onto.is_none_or(|onto| !std::ptr::addr_eq(onto, self)) => {
                layer.below.project(layer.nodes[node].0 as usize, onto)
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
    pub fn values(&self, node: usize) -> impl Iterator<Item = (Var, SortId, &Val)> {
        let levels = std::iter::successors(self.quantified.as_ref().map(|layer| (layer, node)), |(layer, node)| {
            layer.below.quantified.as_ref().map(|below| (below, layer.nodes[*node].0 as usize))
        });
        levels.map(|(layer, node)| (layer.var, layer.sort, &layer.values[layer.nodes[node].1 as usize]))
    }

    pub fn quantify(below: &Rc<Self>, var: Var, sort: SortId, worker: &mut Worker<'_>) -> Result<Self> {
        let (search, model, domain) = (below.search, worker.setting.model(), &worker.setting.data.sorts[sort]);
        let mut views = Vec::new();
        for view in model.computing_views() {
            let color = &model.relations[view.rel].columns;
            let columns = Vec::from_iter((0..color.len()).filter(|&column| color[column].ty == domain.ty));
            let answers = Answers::of(model, &mut *worker.machine.store, model.by_name.places[&view.name])?;
            views.extend(answers.filter(|_| !columns.is_empty()).map(|answers| (answers, columns)));
        }
        let (mut values, mut numbers) = (Vec::new(), foldhash::HashMap::<Val, u32>::default());
        let mut number = |value: &Val, values: &mut Vec<Val>| {
            *numbers.entry(value.clone()).or_insert_with(|| {
                values.push(value.clone());
                values.len() as u32 - 1
            })
        };
        let mut present = Edges::default();
        for state in 0..search.states.len() {
            worker.budget.check()?;
            let facts = search.states.get(state);
            let mut held = worker.values_in(&facts, sort);
            for (answers, columns) in &views {
                worker.load(&facts)?;
                answers.with(&mut *worker.machine.store, |all| {
                    held.extend(all.iter().flat_map(|row| columns.iter().map(|&column| row[column].clone())))
                })?;
            }
            present.targets.extend(held.union(&domain.fixed).map(|value| number(value, &mut values)));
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
            worker.budget.check()?;
            if nodes.len() > MOST_EDGES / 4 {
                return Err(too_large());
            }
        }
        while let Some(&(node, value)) = nodes.get(edges.rows()) {
            let (state, held) = (below.state(node as usize), values[value as usize].clone());
            let has_left = matches!(held, Val::Bytes(_)) && !present.of(state).contains(&value);
            let name = (worker.setting.symmetric && !has_left).then(|| worker.names.name(sort, &held)).flatten();
            for (edge, &target) in search.graph.edges.range(state).zip(below.edges().of(node as usize)) {
                let stays = match name {
                    Some(name) => {
                        let renaming = &search.renamings[search.graph.renamings[edge] as usize];
                        renaming
                            .iter()
                            .find(|pair| pair.0 == name)
                            .map(|pair| number(&worker.names.value(pair.1), &mut values))
                    }
                    None if domain.is_recycled() && !domain.is_named(&held) && !has_left => {
                        Some(value).filter(|value| present.of(below.state(target as usize)).contains(value))
                    }
                    None => Some(value),
                };
                let next = stays.unwrap_or_else(|| {
                    // In a closed sort it never returns, but still equals the variables that had the same value.
                    let twin = below
                        .values(node as usize)
                        .zip(below.values(target as usize))
                        .find(|(was, _)| was.1 == sort && *was.2 == held);
                    let marker =
                        twin.map_or_else(|| Val::bytes(&var.index().to_le_bytes(), false), |(_, is)| is.2.clone());
                    number(&if domain.is_open { gone() } else { marker }, &mut values)
                });
                edges.targets.push(id((target, next), &mut nodes));
            }
            edges.close_row();
            worker.budget.check()?;
            if edges.targets.len() > MOST_EDGES {
                return Err(too_large());
            }
        }
        Ok(Self {
            search,
            quantified: Some(Quantified { below: below.clone(), var, sort, values, nodes, edges, range }),
            reversed: Default::default(),
        })
    }
}
