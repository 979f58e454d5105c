//! Drawings of a net, in the paper's notation, and of a small state graph.

mod svg;
mod text;

use crate::model::task::JobPlace;
use std::collections::BTreeSet;

use crate::live::status::Status;
use crate::model::{Id, Inscription, Model, ResetOf, Var, is_within};
use crate::verify::report;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Svg,
    Dot,
    Mermaid,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Place,
    View,
    Transition,
    State,
    /// A folded module.
    Module,
}

#[derive(Clone, Copy, PartialEq)]
enum Line {
    Arrow,
    Read,
    Rollback,
    Inhibitor,
    Reset,
}

struct Node {
    shape: Shape,
    name: String,
    details: Vec<String>,
    tokens: Option<String>,
    /// An enabled transition, or the first state.
    lit: bool,
}

struct Edge {
    from: usize,
    to: usize,
    line: Line,
    label: Vec<String>,
}

pub(crate) struct Picture {
    title: String,
    nodes: Vec<Node>,
    edges: Vec<Edge>,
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

impl Picture {
    /// With a status it shows that file's tokens, else the first marking.
    pub fn of_net(model: &Model, status: Option<&Status>) -> Self {
        let mut picture = Self { title: model.name.clone(), nodes: Vec::new(), edges: Vec::new() };
        for (_, place) in model.written_places() {
            let first = place.tokens.iter().map(|token| i64::from(token.count)).sum::<i64>();
            let tokens = status.map_or(Some(first).filter(|&count| count > 0), |status| {
                status.places.iter().find(|own| own.0 == place.name)?.1.tokens
            });
            let shape = if place.query.is_some() { Shape::View } else { Shape::Place };
            picture.nodes.push(Node {
                shape,
                name: place.name.clone(),
                details: Vec::new(),
                tokens: tokens.map(|count| count.to_string()),
                lit: false,
            });
        }
        let first_box = picture.nodes.len();
        for (id, transition) in model.written_transitions() {
            let (own, task) = (first_box + id.index(), model.task_of(id));
            let names = |vars: Vec<Var>| crate::value::list(vars.into_iter().map(|var| &transition.vars[var].name));
            let of_case: BTreeSet<&String> =
                transition.resets.iter().filter(|reset| reset.of == ResetOf::Case).map(|reset| &reset.label).collect();
            let details = [
                transition.guard_text.as_ref().map(|guard| format!("[{guard}]")),
                transition.action_text.clone(),
                (!transition.fresh.is_empty()).then(|| format!("ν {}", names(transition.fresh.iter().collect()))),
                (!transition.externals.is_empty()).then(|| {
                    format!("input {}", names(transition.externals.iter().map(|external| external.var).collect()))
                }),
                (!of_case.is_empty()).then(|| format!("reset {}", crate::value::list(of_case))),
                transition.delay_text.as_ref().map(|delay| format!("after {delay}")),
                (transition.priority != 0).then(|| format!("priority {}", transition.priority)),
                task.map(|task| format!("task, up to {} ×", task.terms.tries)),
                (transition.manual && task.is_none()).then(|| "manual".to_owned()),
            ];
            let lit =
                status.is_some_and(|status| status.enabled.iter().any(|enabled| enabled.transition == transition.name));
            picture.nodes.push(Node {
                shape: Shape::Transition,
                name: transition.name.clone(),
                details: wrapped(details.into_iter().flatten(), 28, 10),
                tokens: None,
                lit,
            });
            for arc in &transition.inputs {
                picture.connect(
                    arc.place.index(),
                    own,
                    if arc.consumes { Line::Arrow } else { Line::Read },
                    &arc.label,
                );
            }
            transition
                .inhibitors
                .iter()
                .for_each(|arc| picture.connect(arc.place.index(), own, Line::Inhibitor, &arc.label));
            for reset in &transition.resets {
                let from = match reset.of {
                    ResetOf::Place => reset.place.index(),
                    ResetOf::Jobs(task) if reset.place == model.tasks[task].place(JobPlace::Running) => {
                        model.tasks[task].steps.last().map_or(own, |completion| first_box + completion.index())
                    }
                    _ => continue,
                };
                picture.connect(from, own, Line::Reset, &reset.label);
            }
            for arc in task.iter().flat_map(|task| task.failed.iter().flatten()) {
                picture.connect(own, arc.place.index(), Line::Rollback, &format!("failed {}", arc.label));
            }
            let mut outputs = |arcs: &[Inscription], line| {
                arcs.iter().for_each(|arc| picture.connect(own, arc.place.index(), line, &arc.label))
            };
            outputs(&transition.out, Line::Arrow);
            outputs(&transition.rollback, Line::Rollback);
        }
        for edge in &mut picture.edges {
            // One plain token needs no inscription.
            let label = if edge.label == ["()"] { Vec::new() } else { std::mem::take(&mut edge.label) };
            edge.label = wrapped(label, 22, 6);
        }
        picture
    }

    /// Shows each of these modules as one box, with only the arcs that cross its border. It must be of this net.
    pub fn folded(self, model: &Model, modules: &[&String]) -> Self {
        let owners = model.written_places().map(|(_, place)| &place.module);
        let owners = owners.chain(model.written_transitions().map(|(_, transition)| &transition.module));
        let (mut picture, mut positions) =
            (Self { title: self.title, nodes: Vec::new(), edges: Vec::new() }, Vec::new());
        for (node, owner) in self.nodes.into_iter().zip(owners) {
            let outermost = modules.iter().filter(|module| is_within(owner, module)).min_by_key(|module| module.len());
            let known = outermost.and_then(|&name| {
                picture.nodes.iter().position(|other| other.shape == Shape::Module && other.name == *name)
            });
            positions.push(known.unwrap_or(picture.nodes.len()));
            match (known, outermost) {
                (Some(known), _) => picture.nodes[known].lit |= node.lit,
                (None, Some(&name)) => picture.nodes.push(Node {
                    shape: Shape::Module,
                    name: name.clone(),
                    details: vec!["module".to_owned()],
                    tokens: None,
                    lit: node.lit,
                }),
                (None, None) => picture.nodes.push(node),
            }
        }
        for edge in self.edges {
            let (from, to) = (positions[edge.from], positions[edge.to]);
            let is_of_module = [from, to].iter().any(|&end| picture.nodes[end].shape == Shape::Module);
            let is_drawn = is_of_module
                && picture.edges.iter().any(|other| (other.from, other.to, other.line) == (from, to, edge.line));
            if from != to && !is_drawn {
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
        let node = |(at, state): (usize, &report::Node)| Node {
            shape: Shape::State,
            name: format!("s{at}"),
            details: wrapped(state.facts.clone(), 36, 12),
            tokens: None,
            lit: at == 0,
        };
        let mut picture =
            Self { title: title.to_owned(), nodes: states.iter().enumerate().map(node).collect(), edges: Vec::new() };
        for (from, (to, step)) in
            states.iter().enumerate().flat_map(|(from, state)| state.edges.iter().map(move |edge| (from, edge)))
        {
            let line = if step.violation.is_some() { Line::Rollback } else { Line::Arrow };
            picture.connect(
                from,
                *to,
                line,
                &format!("{}({})", step.transition, crate::value::list(step.binding.0.iter().map(|pair| &pair.1))),
            );
        }
        picture.edges.iter_mut().for_each(|edge| edge.label = wrapped(std::mem::take(&mut edge.label), 30, 4));
        picture
    }

    /// Inscriptions of one kind between two nodes share an arc.
    fn connect(&mut self, from: usize, to: usize, line: Line, label: &str) {
        match self.edges.iter_mut().rfind(|edge| (edge.from, edge.to, edge.line) == (from, to, line)) {
            Some(edge) => edge.label.push(label.to_owned()),
            None => self.edges.push(Edge { from, to, line, label: vec![label.to_owned()] }),
        }
    }

    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Svg => svg::render(self),
            Format::Dot => text::dot(self),
            Format::Mermaid => text::mermaid(self),
        }
    }
}
