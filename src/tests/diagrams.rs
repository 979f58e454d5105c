//! The soundness of random diagrams, against a token game that is played on the diagram itself.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rand::{RngExt, SeedableRng};

use crate::formats::foreign;
use crate::formats::import::{Conditions, Layout, Purpose};
use crate::model::Rng;
use crate::verify::{Budget, Options, soundness};

const MOST_STATES: usize = 1500;
/// `x` is compared with 0, 1 and 2, so these show all that it can do.
const VALUES: [f64; 7] = [-1.0, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Start,
    Task,
    /// It may write `x`.
    UserTask,
    Exclusive,
    Parallel,
    End,
    Terminate,
}

struct Flow {
    source: usize,
    target: usize,
    /// `x` against a constant.
    condition: Option<(std::cmp::Ordering, f64)>,
}

struct Diagram {
    nodes: Vec<Kind>,
    flows: Vec<Flow>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    tokens: Vec<u8>,
    /// By node.
    ends: Vec<u8>,
    /// A position in [`VALUES`].
    x: usize,
}

impl Diagram {
    /// Blocks make a sound one, and a few stray flows may then spoil it.
    fn random(rng: &mut Rng) -> Self {
        let mut diagram = Self { nodes: vec![Kind::Start, Kind::End], flows: Vec::new() };
        diagram.block(rng, 0, 1, 2);
        for _ in 0..rng.random_range(0..3) {
            let source = rng.random_range(2..diagram.nodes.len());
            let target = match rng.random_range(0..4) {
                0 => diagram.add(Kind::End),
                1 => diagram.add(Kind::Terminate),
                _ => rng.random_range(1..diagram.nodes.len()),
            };
            if !matches!(diagram.nodes[source], Kind::End | Kind::Terminate) {
                diagram.flows.push(Flow { source, target, condition: None });
            }
        }
        for gateway in (0..diagram.nodes.len()).filter(|&node| diagram.nodes[node] == Kind::Exclusive) {
            let outgoing = Vec::from_iter(diagram.flows.iter_mut().filter(|flow| flow.source == gateway));
            let has_conditions = outgoing.len() > 1 && rng.random_bool(0.5);
            for flow in outgoing.into_iter().filter(|_| has_conditions) {
                flow.condition = Some((rng.random_range(0..3).cmp(&1), f64::from(rng.random_range(0..3))));
            }
        }
        // On a cycle, the import makes a plain task wait for a person.
        let is_on_cycle = |node: usize| {
            let mut reached = BTreeSet::from_iter(diagram.outgoing(node).map(|flow| diagram.flows[flow].target));
            for _ in &diagram.nodes {
                reached.extend(Vec::from_iter(
                    diagram.flows.iter().filter(|flow| reached.contains(&flow.source)).map(|flow| flow.target),
                ));
            }
            reached.contains(&node)
        };
        let waiting = Vec::from_iter(
            (0..diagram.nodes.len()).filter(|&node| diagram.nodes[node] == Kind::Task && is_on_cycle(node)),
        );
        waiting.into_iter().for_each(|node| diagram.nodes[node] = Kind::UserTask);
        diagram
    }

    fn add(&mut self, kind: Kind) -> usize {
        self.nodes.push(kind);
        self.nodes.len() - 1
    }

    fn block(&mut self, rng: &mut Rng, source: usize, target: usize, depth: u32) {
        let kinds = [Kind::Task, Kind::UserTask, Kind::Exclusive, Kind::Parallel, Kind::Exclusive, Kind::Parallel];
        let kind = kinds[rng.random_range(0..if depth == 0 { 2 } else { kinds.len() })];
        let first = self.add(kind);
        let last = if matches!(kind, Kind::Task | Kind::UserTask) { first } else { self.add(kind) };
        self.flows.extend([(source, first), (last, target)].map(|(source, target)| Flow {
            source,
            target,
            condition: None,
        }));
        if first != last {
            self.block(rng, first, last, depth - 1);
            let is_loop = kind == Kind::Exclusive && rng.random_bool(0.3);
            self.block(rng, if is_loop { last } else { first }, if is_loop { first } else { last }, depth - 1);
        }
    }

    fn xml(&self) -> String {
        let tags = ["startEvent", "task", "userTask", "exclusiveGateway", "parallelGateway", "endEvent", "endEvent"];
        let nodes = self.nodes.iter().enumerate().map(|(id, &kind)| {
            let inside = if kind == Kind::Terminate { "<terminateEventDefinition/>" } else { "" };
            format!("<{0} id='n{id}'>{inside}</{0}>\n", tags[kind as usize])
        });
        let flows = self.flows.iter().enumerate().map(|(id, Flow { source, target, condition })| {
            let test = condition
                .map(|(order, constant)| format!("=x {} {constant}", ["&lt;", "=", ">"][(order as i8 + 1) as usize]));
            let inside = format!("<conditionExpression>{}</conditionExpression>", test.unwrap_or_default());
            format!("<sequenceFlow id='f{id}' sourceRef='n{source}' targetRef='n{target}'>{inside}</sequenceFlow>\n")
        });
        format!("<definitions><process id='p'>{}</process></definitions>", nodes.chain(flows).collect::<String>())
    }

    fn outgoing(&self, node: usize) -> impl Iterator<Item = usize> {
        (0..self.flows.len()).filter(move |&flow| self.flows[flow].source == node)
    }

    fn moves(&self, state: &State, node: usize, conditions: Conditions) -> Vec<State> {
        let (kind, incoming) =
            (self.nodes[node], (0..self.flows.len()).filter(|&flow| self.flows[flow].target == node));
        let takes = if kind == Kind::Parallel {
            vec![Vec::from_iter(incoming)]
        } else {
            incoming.map(|flow| vec![flow]).collect()
        };
        let condition = |flow: usize| self.flows[flow].condition.filter(|_| conditions == Conditions::Obey);
        let holds = |&flow: &usize| {
            condition(flow).is_some_and(|(order, constant)| VALUES[state.x].total_cmp(&constant) == order)
        };
        let puts = match kind {
            Kind::Exclusive if self.outgoing(node).any(|flow| condition(flow).is_some()) => {
                Vec::from_iter(self.outgoing(node).find(holds).map(|flow| vec![flow]))
            }
            Kind::Exclusive => self.outgoing(node).map(|flow| vec![flow]).collect(),
            _ => vec![self.outgoing(node).collect()],
        };
        let values = if kind == Kind::UserTask && conditions == Conditions::Obey {
            0..VALUES.len()
        } else {
            state.x..state.x + 1
        };
        let mut all = Vec::new();
        for taken in takes.iter().filter(|taken| taken.iter().all(|&flow| state.tokens[flow] > 0)) {
            for (put, x) in puts.iter().flat_map(|put| values.clone().map(move |x| (put, x))) {
                let mut next = State { x, ..state.clone() };
                taken.iter().for_each(|&flow| next.tokens[flow] -= 1);
                put.iter().for_each(|&flow| next.tokens[flow] = next.tokens[flow].saturating_add(1));
                next.ends[node] = next.ends[node].saturating_add(u8::from(kind == Kind::End));
                if kind == Kind::Terminate {
                    next.tokens.fill(0);
                }
                all.push(next);
            }
        }
        all
    }

    /// The five criteria, unless there are too many states.
    fn play(&self, conditions: Conditions) -> Option<[bool; 5]> {
        let tokens = Vec::from_iter(self.flows.iter().map(|flow| u8::from(flow.source == 0)));
        let values = if conditions == Conditions::Obey { VALUES.len() } else { 1 };
        let mut open =
            Vec::from_iter((0..values).map(|x| State { tokens: tokens.clone(), ends: vec![0; self.nodes.len()], x }));
        let (mut graph, mut fired) = (BTreeMap::<State, Vec<State>>::new(), BTreeSet::new());
        while let Some(state) = open.pop().filter(|_| graph.len() < MOST_STATES) {
            if let Entry::Vacant(entry) = graph.entry(state.clone()) {
                let each = (1..self.nodes.len())
                    .flat_map(|node| self.moves(&state, node, conditions).into_iter().map(move |next| (node, next)));
                let (nodes, next): (Vec<_>, Vec<_>) = each.unzip();
                fired.extend(nodes);
                open.extend(next.iter().cloned());
                entry.insert(next);
            }
        }
        // A count that sticks at its top would make endless growth look like a few states.
        if graph.len() >= MOST_STATES || graph.keys().any(|state| state.tokens.contains(&u8::MAX)) {
            return None;
        }
        let is_over = |state: &State| state.tokens.iter().all(|&count| count == 0);
        let (mut finishing, mut known) = (BTreeSet::from_iter(graph.keys().filter(|state| is_over(state))), 0);
        while finishing.len() > std::mem::replace(&mut known, finishing.len()) {
            finishing.extend(Vec::from_iter(
                graph
                    .iter()
                    .filter(|(_, next)| next.iter().any(|state| finishing.contains(state)))
                    .map(|state| state.0),
            ));
        }
        Some([
            graph.keys().all(|state| state.tokens.iter().all(|&count| count <= 1)),
            graph.iter().all(|(state, next)| is_over(state) || !next.is_empty()),
            finishing.len() == graph.len(),
            graph.keys().all(|state| state.ends.iter().all(|&count| count <= 1)),
            (0..self.nodes.len())
                .all(|node| fired.contains(&node) || !matches!(self.nodes[node], Kind::Task | Kind::UserTask)),
        ])
    }
}

#[test]
fn soundness_agrees_with_a_token_game() {
    let mut seen = BTreeSet::new();
    for seed in super::seeds(200) {
        let diagram = Diagram::random(&mut Rng::seed_from_u64(seed));
        for conditions in [Conditions::Ignore, Conditions::Obey] {
            let Some(expected) = diagram.play(conditions) else { continue };
            let (xml, path) = (diagram.xml(), Path::new("net"));
            let import = foreign::convert(xml.as_bytes(), path, Purpose::Check(conditions), Layout::OneFile).unwrap();
            let (options, budget) =
                (Options { threads: 1, ..Options::default() }, Budget::new(Default::default(), None, usize::MAX));
            let definition = foreign::definition(&import, path, &[]).unwrap();
            let found = soundness::judge(&definition, &import.workflow.unwrap(), &options, &budget).unwrap();
            let answers =
                [found.safe, found.no_deadlock, found.can_finish, found.proper_completion, found.no_dead_activities];
            assert_eq!(answers, expected.map(Some), "seed {seed}, {conditions:?}\n{xml}\n{found:#?}");
            seen.extend(expected.into_iter().enumerate());
        }
    }
    assert_eq!(seen.len(), 10, "each criterion both holds and fails: {seen:?}");
}
