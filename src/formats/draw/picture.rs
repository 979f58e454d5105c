//! What a drawing shows, before it has a layout.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::live::status::Status;
use crate::model::task::JobPlace;
use crate::model::{Id, Inscription, Model, Place, Position, ResetOf, Transition, TransitionId, Var, is_within};
use crate::value::{Val, list};
use crate::verify::report;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Place,
    View,
    Transition,
    State,
    /// A folded module.
    Module,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Line {
    Arrow,
    Read,
    Rollback,
    Inhibitor,
    Reset,
}

#[derive(Clone)]
pub(super) struct Node {
    pub shape: Shape,
    pub name: String,
    pub details: Vec<String>,
    pub tokens: Option<i64>,
    pub delayed: i64,
    /// The values of a token. `None` where tokens have none, so that no room is kept for them.
    pub value: Option<String>,
    /// An enabled transition, or the first state.
    pub lit: bool,
    /// Where a run begins: the layout starts from there.
    pub is_origin: bool,
    pub position: Option<Position>,
}

#[derive(Clone)]
pub(super) struct Edge {
    pub from: usize,
    pub to: usize,
    pub line: Line,
    pub label: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Picture {
    pub(super) title: String,
    pub(super) nodes: Vec<Node>,
    pub(super) edges: Vec<Edge>,
}

/// Breaks the texts into lines of about `width` characters, and keeps the first `most`.
fn wrapped(texts: impl IntoIterator<Item = String>, width: usize, most: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for text in texts {
        let mut rest: &[char] = &text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect::<Vec<_>>();
        while !rest.is_empty() {
            let end = if rest.len() <= width {
                rest.len()
            } else {
                // A long word may stick out, up to a point.
                let most = rest.len().min(2 * width);
                let before = rest[..=width].iter().rposition(|&c| c == ' ').filter(|&at| at > 0);
                before.or_else(|| (width..most).find(|&at| rest[at] == ' ')).unwrap_or(most)
            };
            lines.push(rest[..end].iter().collect::<String>().trim().to_owned());
            rest = &rest[end..];
        }
    }
    if lines.len() > most {
        lines.truncate(most - 1);
        lines.push("…".to_owned());
    }
    lines
}

impl Node {
    fn new(shape: Shape, name: &str) -> Self {
        let (name, details) = (name.to_owned(), Vec::new());
        Self {
            shape,
            name,
            details,
            tokens: None,
            delayed: 0,
            value: None,
            lit: false,
            is_origin: false,
            position: None,
        }
    }

    pub fn is_round(&self) -> bool {
        matches!(self.shape, Shape::Place | Shape::View)
    }

    fn of_place(model: &Model, place: &Place) -> Self {
        let count = |delayed_only: bool| {
            let tokens = place.tokens.iter().filter(|token| !delayed_only || token.after.is_some());
            tokens.map(|token| i64::from(token.count)).sum::<i64>()
        };
        let has_values = place.query.is_none() && !model.relations[place.rel].columns.is_empty();
        Self {
            tokens: Some(count(false)).filter(|&count| count > 0),
            delayed: count(true),
            value: has_values.then(|| list(place.tokens.first().iter().flat_map(|first| &first.token).map(Val::plain))),
            is_origin: !place.tokens.is_empty(),
            position: place.position,
            ..Self::new(if place.query.is_some() { Shape::View } else { Shape::Place }, &place.name)
        }
    }

    fn of_transition(model: &Model, id: TransitionId, transition: &Transition) -> Self {
        let (task, names) =
            (model.task_of(id), |vars: Vec<Var>| list(vars.into_iter().map(|var| &transition.vars[var].name)));
        let of_case: BTreeSet<&String> =
            transition.resets.iter().filter(|reset| reset.of == ResetOf::Case).map(|reset| &reset.label).collect();
        let details = [
            transition.guard_text.as_ref().map(|guard| format!("[{guard}]")),
            transition.action_text.clone(),
            (!transition.fresh.is_empty()).then(|| format!("ν {}", names(transition.fresh.iter().collect()))),
            (!transition.externals.is_empty()).then(|| {
                format!("input {}", names(transition.externals.iter().map(|external| external.var).collect()))
            }),
            (!of_case.is_empty()).then(|| format!("reset {}", list(of_case))),
            transition.delay_text.as_ref().map(|delay| format!("after {delay}")),
            (transition.priority != 0).then(|| format!("priority {}", transition.priority)),
            task.map(|task| format!("task, up to {} ×", task.terms.tries)),
            (transition.manual && task.is_none()).then(|| "manual".to_owned()),
        ];
        Self {
            details: wrapped(details.into_iter().flatten(), 26, 10),
            is_origin: transition.consumed().next().is_none(),
            position: transition.position,
            ..Self::new(Shape::Transition, &transition.name)
        }
    }
}

impl Picture {
    /// With the first marking.
    pub fn of_net(model: &Model) -> Self {
        let nodes = Vec::from_iter(model.written_places().map(|(_, place)| Node::of_place(model, place)));
        let (first_box, mut picture) = (nodes.len(), Self { title: model.name.clone(), nodes, edges: Vec::new() });
        for (id, transition) in model.written_transitions() {
            let (number, mut arcs) = (first_box + id.index(), Arcs::default());
            picture.nodes.push(Node::of_transition(model, id, transition));
            for arc in &transition.inputs {
                arcs.add(arc.place.index(), number, if arc.consumes { Line::Arrow } else { Line::Read }, &arc.label);
            }
            transition
                .inhibitors
                .iter()
                .for_each(|arc| arcs.add(arc.place.index(), number, Line::Inhibitor, &arc.label));
            for reset in &transition.resets {
                let from = match reset.of {
                    ResetOf::Place => reset.place.index(),
                    ResetOf::Jobs(task) if reset.place == model.tasks[task].place(JobPlace::Running) => {
                        model.tasks[task].steps.last().map_or(number, |completion| first_box + completion.index())
                    }
                    _ => continue,
                };
                arcs.add(from, number, Line::Reset, &reset.label);
            }
            for arc in model.task_of(id).iter().flat_map(|task| task.failed.iter().flatten()) {
                arcs.add(number, arc.place.index(), Line::Rollback, &format!("failed {}", arc.label));
            }
            let mut outputs = |all: &[Inscription], line| {
                all.iter().for_each(|arc| arcs.add(number, arc.place.index(), line, &arc.label))
            };
            outputs(&transition.out, Line::Arrow);
            outputs(&transition.rollback, Line::Rollback);
            picture.edges.extend(arcs.edges);
        }
        for edge in &mut picture.edges {
            // One plain token needs no inscription.
            let label = if edge.label == ["()"] { Vec::new() } else { std::mem::take(&mut edge.label) };
            edge.label = wrapped(label, 16, 6);
        }
        picture
    }

    /// With that file's tokens, and its enabled transitions.
    pub fn marked(mut self, status: &Status) -> Self {
        let places = HashMap::<_, _>::from_iter(status.places.iter().map(|(name, place)| (name, place)));
        let enabled = HashSet::<_>::from_iter(status.enabled.iter().map(|enabled| &enabled.transition));
        for node in &mut self.nodes {
            let place = places.get(&node.name).filter(|_| node.is_round());
            node.lit = !node.is_round() && enabled.contains(&node.name);
            (node.tokens, node.delayed) = place.map_or((None, 0), |place| (place.tokens, place.delayed));
            let oldest = place.and_then(|place| place.oldest.as_ref());
            node.value = node
                .value
                .as_ref()
                .map(|_| list(oldest.iter().flat_map(|token| &token.0).map(|(_, value)| value.plain())));
        }
        self
    }

    /// Shows each of these modules as one box, with only the arcs that cross its border. It must be of this net.
    pub fn folded(self, model: &Model, modules: &[String]) -> Self {
        let owners = model.written_places().map(|(_, place)| &place.module);
        let owners = owners.chain(model.written_transitions().map(|(_, transition)| &transition.module));
        let mut picture = Self { title: self.title, nodes: Vec::new(), edges: Vec::new() };
        let (mut positions, mut boxes, mut outermost) = (Vec::new(), HashMap::new(), HashMap::new());
        for (node, owner) in self.nodes.into_iter().zip(owners) {
            let around = || modules.iter().filter(|module| is_within(owner, module)).min_by_key(|module| module.len());
            let Some(name) = *outermost.entry(owner).or_insert_with(around) else {
                positions.push(picture.nodes.len());
                picture.nodes.push(node);
                continue;
            };
            let number = *boxes.entry(name).or_insert_with(|| {
                picture.nodes.push(Node { details: vec!["module".to_owned()], ..Node::new(Shape::Module, name) });
                picture.nodes.len() - 1
            });
            let module = &mut picture.nodes[number];
            (module.lit, module.position) = (module.lit || node.lit, module.position.or(node.position));
            positions.push(number);
        }
        let mut drawn = HashSet::new();
        for edge in self.edges {
            let (from, to) = (positions[edge.from], positions[edge.to]);
            let is_of_module = [from, to].iter().any(|&end| picture.nodes[end].shape == Shape::Module);
            if from != to && drawn.insert((from, to, edge.line)) {
                picture.edges.push(Edge {
                    from,
                    to,
                    line: edge.line,
                    label: if is_of_module { Vec::new() } else { edge.label },
                });
            }
        }
        picture
    }

    pub fn of_states(title: &str, states: &[report::Node]) -> Self {
        let mut picture = Self { title: title.to_owned(), nodes: Vec::new(), edges: Vec::new() };
        for (from, state) in states.iter().enumerate() {
            let (details, mut arcs) = (wrapped(state.facts.clone(), 36, 12), Arcs::default());
            picture.nodes.push(Node {
                details,
                lit: from == 0,
                is_origin: from == 0,
                ..Node::new(Shape::State, &format!("s{from}"))
            });
            for (to, step) in &state.edges {
                let line = if step.violation.is_some() { Line::Rollback } else { Line::Arrow };
                arcs.add(
                    from,
                    *to,
                    line,
                    &format!("{}({})", step.transition, list(step.binding.0.iter().map(|pair| &pair.1))),
                );
            }
            picture.edges.extend(arcs.edges.into_iter().map(|edge| Edge { label: wrapped(edge.label, 30, 4), ..edge }));
        }
        picture
    }
}

/// The arcs of one node. Inscriptions of one kind to the same other node share an arc.
#[derive(Default)]
struct Arcs {
    edges: Vec<Edge>,
    known: HashMap<(usize, usize, Line), usize>,
}

impl Arcs {
    fn add(&mut self, from: usize, to: usize, line: Line, label: &str) {
        let number = *self.known.entry((from, to, line)).or_insert_with(|| {
            self.edges.push(Edge { from, to, line, label: Vec::new() });
            self.edges.len() - 1
        });
        self.edges[number].label.push(label.to_owned());
    }
}
