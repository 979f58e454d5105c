//! The path that shows why a property fails or holds, as far as one path can.

use std::collections::VecDeque;
use std::rc::Rc;

use super::checker::{Bound, Checker};
use super::layers::{Along, Layer};
use crate::error::Result;
use crate::model::{SortId, Temporal, Var};
use crate::syntax::ast::Paths;
use crate::value::Val;

#[derive(Default)]
pub(crate) struct Evidence {
    /// From the first state on, the position of each edge among its source's.
    pub edges: Vec<usize>,
    /// For a lasso: the step from which on the path repeats.
    pub loop_from: Option<usize>,
    /// The values that quantifiers took, each with the number of steps before.
    pub values: Vec<(usize, Var, SortId, Val)>,
}

/// Where an explanation ended: at this node, in the variable of the fixpoint at this depth.
type Recursion = Option<(usize, usize)>;

/// A shortest path through `inside` to a `target`, of at least one edge if `moves`.
fn shortest(
    layer: &Layer<'_>,
    from: usize,
    moves: bool,
    inside: impl Fn(usize) -> bool,
    target: impl Fn(usize) -> bool,
) -> Option<(Vec<usize>, usize)> {
    if !moves && target(from) {
        return Some((Vec::new(), from));
    }
    let (mut came, mut queue) = (foldhash::HashMap::<usize, (usize, usize)>::default(), VecDeque::from([from]));
    while let Some(node) = queue.pop_front() {
        for (edge, next) in layer.successors(node, Along::Sure) {
            if target(next) {
                let back = std::iter::successors(Some((node, edge)), |(node, _)| came.get(node).copied());
                let mut edges: Vec<usize> = back.map(|step| step.1).collect();
                edges.reverse();
                return Some((edges, next));
            }
            if next != from && inside(next) && !came.contains_key(&next) {
                came.insert(next, (node, edge));
                queue.push_back(next);
            }
        }
    }
    None
}

impl<'a: 's, 's> Checker<'_, 'a, 's> {
    /// It keeps to sure edges.
    pub fn evidence(&mut self, truth: bool) -> Result<Evidence> {
        let mut evidence = Evidence::default();
        self.explain(&self.property.formula, &self.base.clone(), 0, truth, &mut evidence).map(|_| evidence)
    }

    /// Extends the evidence by a path from `node` that shows that the formula has this truth value there.
    fn explain(
        &mut self,
        formula: &Temporal,
        layer: &Rc<Layer<'s>>,
        node: usize,
        truth: bool,
        out: &mut Evidence,
    ) -> Result<Recursion> {
        match formula {
            Temporal::State(_) => Ok(None),
            Temporal::Recur(depth) => Ok(Some((*depth, layer.project(node, Some(&self.bound[*depth].layer))))),
            Temporal::Not(inner) => self.explain(inner, layer, node, !truth, out),
            Temporal::And(parts) | Temporal::Or(parts) => {
                let one_suffices = truth == matches!(formula, Temporal::Or(_));
                let mut reasons = Vec::new();
                for part in parts {
                    reasons.extend((self.eval(part, layer, !truth)?[node] == truth).then_some((part, truth)));
                }
                if one_suffices && reasons.iter().any(|(part, _)| matches!(part, Temporal::State(_))) {
                    return Ok(None);
                }
                self.first_with_a_path(&reasons, layer, node, out)
            }
            Temporal::Iff(a, b) => {
                let sides = [(&**a, self.eval(a, layer, false)?[node]), (&**b, self.eval(b, layer, false)?[node])];
                self.first_with_a_path(&sides, layer, node, out)
            }
            Temporal::Exists(var, body) if truth => {
                let above = self.layer_of(formula, *var, layer)?;
                let set = self.eval(body, &above, false)?;
                let Some(chosen) = above.range(node).iter().map(|&member| member as usize).find(|&member| set[member])
                else {
                    return Ok(None);
                };
                out.values.extend(
                    above.values(chosen).take(1).map(|(var, sort, value)| (out.edges.len(), var, sort, value.clone())),
                );
                self.explain(body, &above, chosen, true, out)
            }
            Temporal::Next(paths, inner) if truth == (*paths == Paths::Some) => {
                let set = self.eval(inner, layer, !truth)?;
                let Some((edge, next)) = layer.successors(node, Along::Sure).find(|&(_, next)| set[next] == truth)
                else {
                    return Ok(None);
                };
                out.edges.push(edge);
                self.explain(inner, layer, next, truth, out)
            }
            Temporal::SomeRun(_) if truth => self.follow_run(formula, layer, node, out),
            Temporal::Until(Paths::All, ..) if !truth && self.fairness.is_some() => {
                self.follow_run(formula, layer, node, out)
            }
            Temporal::Until(Paths::Some, hold, goal) if truth => {
                let (holds, reached) = (self.eval(hold, layer, false)?, self.eval(goal, layer, false)?);
                let Some((edges, end)) = shortest(layer, node, false, |node| holds[node], |node| reached[node]) else {
                    return Ok(None);
                };
                out.edges.extend(edges);
                self.explain(goal, layer, end, true, out)
            }
            Temporal::Until(Paths::All, hold, _) if !truth => {
                let (holds, escapes) = (self.eval(hold, layer, true)?, self.eval(formula, layer, true)?);
                let inside = |node: usize| !escapes[node];
                let is_end = |node: usize| inside(node) && (!holds[node] || layer.is_deadlock(node));
                match shortest(layer, node, false, inside, is_end) {
                    Some((edges, _)) => out.edges.extend(edges),
                    None => lasso(layer, node, &inside, out),
                }
                Ok(None)
            }
            Temporal::Fixpoint { least, body } => self.unfold(*least, body, layer, node, truth, out),
            // These speak of all values or all paths.
            Temporal::Exists(..) | Temporal::Next(..) | Temporal::Until(..) | Temporal::SomeRun(_) => Ok(None),
        }
    }

    fn follow_run(
        &mut self,
        formula: &Temporal,
        layer: &Rc<Layer<'s>>,
        node: usize,
        out: &mut Evidence,
    ) -> Result<Recursion> {
        if let Some(lasso) = self.with_runs(formula, layer, false, |runs| runs.lasso(node))? {
            out.edges.extend(lasso.stem);
            out.loop_from = (!lasso.cycle.is_empty()).then_some(out.edges.len());
            out.edges.extend(lasso.cycle);
        }
        Ok(None)
    }

    fn first_with_a_path(
        &mut self,
        parts: &[(&Temporal, bool)],
        layer: &Rc<Layer<'s>>,
        node: usize,
        out: &mut Evidence,
    ) -> Result<Recursion> {
        let before = out.edges.len();
        // A part that leads back into its fixpoint carries the story on, so it comes first.
        let recurs = |part: &Temporal| {
            let mut found = false;
            part.walk(&mut |inner| found |= matches!(inner, Temporal::Recur(_)));
            found
        };
        let mut parts = parts.to_vec();
        parts.sort_by_key(|(part, _)| !recurs(part));
        for (part, truth) in parts {
            let recursion = self.explain(part, layer, node, truth, out)?;
            if recursion.is_some() || out.edges.len() > before {
                return Ok(recursion);
            }
        }
        Ok(None)
    }

    /// Follows a fixpoint's body from node to node: down its approximations where the reason is finite, else until it loops.
    fn unfold(
        &mut self,
        least: bool,
        body: &Temporal,
        layer: &Rc<Layer<'s>>,
        mut node: usize,
        truth: bool,
        out: &mut Evidence,
    ) -> Result<Recursion> {
        let (mut ranks, mut round) = (vec![u32::MAX; layer.len()], 0);
        let last = self.iterate(least, body, layer, !truth, &mut |set| {
            round += 1;
            ranks
                .iter_mut()
                .zip(set.iter())
                .filter(|(_, holds)| **holds == least)
                .for_each(|(rank, _)| *rank = round.min(*rank));
        })?;
        let (depth, mut seen) = (self.bound.len(), foldhash::HashMap::default());
        loop {
            if let Some(step) = seen.insert(node, out.edges.len()) {
                out.loop_from = Some(step).filter(|&step| step < out.edges.len());
                return Ok(None);
            }
            let earlier = || Rc::new(ranks.iter().map(|&rank| (rank < ranks[node]) == least).collect());
            self.bound.push(Bound { layer: layer.clone(), set: if truth == least { earlier() } else { last.clone() } });
            let next = self.explain(body, layer, node, truth, out);
            self.bound.pop();
            match next? {
                Some((level, next)) if level == depth => node = next,
                outer => return Ok(outer),
            }
        }
    }
}

/// Every node inside has a successor inside. Walks on to a node that lies on a cycle, then takes short ways to and round it.
fn lasso(layer: &Layer<'_>, from: usize, inside: &dyn Fn(usize) -> bool, out: &mut Evidence) {
    let (mut seen, mut node) = (foldhash::HashSet::default(), from);
    while seen.insert(node) {
        let successors = || layer.successors(node, Along::Sure).map(|(_, next)| next).filter(|&next| inside(next));
        node = successors().find(|next| seen.contains(next)).or_else(|| successors().next()).unwrap_or(node);
    }
    if let (Some((stem, _)), Some((cycle, _))) = (
        shortest(layer, from, false, inside, |other| other == node),
        shortest(layer, node, true, inside, |other| other == node),
    ) {
        out.edges.extend(stem);
        out.loop_from = Some(out.edges.len());
        out.edges.extend(cycle);
    }
}
