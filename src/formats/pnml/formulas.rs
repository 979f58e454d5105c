//! Reads the formula files of the Model Checking Contest: reachability, CTL, LTL and bounds.

use std::path::Path;

use roxmltree::Node;

use super::{fault, label, unsupported};
use crate::error::Result;
use crate::formats::import::Import;
use crate::formats::xml::{MOST_BYTES, child, elements, tag, with_root};
use crate::limits::FORMULA_DEPTH;
use crate::model::{Formula, Id, Model, PlaceId, Probe, Property, Temporal, Term, TransitionId, Type, Var, Variable};
use crate::syntax::ast::{Cmp, Op, Paths};
use crate::syntax::encoding;
use crate::value::{Base, Val, join};
use crate::verify::Question;

const OPERATORS: [&str; 4] = ["globally", "finally", "next", "until"];

/// One property in the making.
struct Reader<'a> {
    model: &'a Model,
    import: &'a Import,
    probes: foldhash::HashMap<Probe, Var>,
}

/// With the way that a net file would write it.
struct Written<T> {
    tree: T,
    text: String,
}

/// The files name places and transitions by their ids. A net that was not imported just now has only its names.
pub(crate) fn read(path: &Path, model: &Model, import: &Import) -> Result<Vec<Question>> {
    let questions = with_root(&encoding::read_bytes(path, MOST_BYTES)?, |root| match tag(root) {
        "property-set" => elements(root)
            .map(|property| Reader { model, import, probes: Default::default() }.question(property))
            .collect(),
        other => Err(fault(root, format!("expected a <property-set>, found <{other}>"))),
    });
    questions.map_err(|error| error.context(path.display()))
}

fn only<'a, 'i>(node: Node<'a, 'i>) -> Result<Node<'a, 'i>> {
    let [inner] = elements(node).collect::<Vec<_>>()[..] else {
        return Err(fault(node, format!("<{}> needs just one element", tag(node))));
    };
    Ok(inner)
}

fn text(node: Node<'_, '_>) -> String {
    node.children().filter(Node::is_text).filter_map(|piece| piece.text()).collect::<String>().trim().to_owned()
}

/// A balanced tree, so that a sum of thousands is not deep.
fn sum(terms: &[Term]) -> Term {
    match terms {
        [] => Term::Const(Val::Int(0)),
        [one] => one.clone(),
        _ => Term::Op(
            Op::Add,
            Base::Int,
            Box::new(sum(&terms[..terms.len() / 2])),
            Box::new(sum(&terms[terms.len() / 2..])),
        ),
    }
}

fn negated(formula: Temporal) -> Temporal {
    if let Temporal::State(inner) = formula { Temporal::State(inner.negated()) } else { formula.negated() }
}

/// Whether each temporal operator has a quantifier of its own.
fn is_branching(formula: Node<'_, '_>) -> bool {
    let is_quantifier = |node: Node<'_, '_>| ["all-paths", "exists-path"].contains(&tag(node));
    let is_paired = |node: Node<'_, '_>| OPERATORS.contains(&tag(node)) == node.parent().is_some_and(is_quantifier);
    formula.descendants().filter(Node::is_element).all(is_paired)
}

impl Reader<'_> {
    fn question(mut self, node: Node<'_, '_>) -> Result<Question> {
        let name = label(node, "id").ok_or_else(|| fault(node, "a <property> needs an <id>"))?;
        let root = only(child(node, "formula").ok_or_else(|| fault(node, "a <property> needs a <formula>"))?)?;
        if tag(root) == "place-bound" {
            return Ok(Question::Bound { name, places: self.places(root)? });
        }
        // `A X F` is both, and the two differ at a deadlock. The contest's ids tell which is meant.
        let Written { tree: formula, text } = if is_branching(root)
            && !(name.contains("LTL") && tag(root) == "all-paths")
        {
            self.formula(root, 0)?
        } else if tag(root) == "all-paths" && !root.descendants().skip(1).any(|inner| tag(inner).contains("-path")) {
            let Written { tree, text } = self.formula(only(root)?, 0)?;
            Written { tree: tree.on_all_runs().ok_or_else(|| unsupported(root))?, text: format!("LTL {text}") }
        } else {
            return Err(fault(root, "this formula is neither CTL nor LTL"));
        };
        let mut probes = Vec::from_iter(self.probes.into_iter().map(|(probe, var)| (var, probe)));
        probes.sort_unstable_by_key(|(var, _)| *var);
        let variable = |(_, probe): &(Var, Probe)| Variable {
            name: String::new(),
            ty: if matches!(probe, Probe::Count(_)) { Type::INT } else { Type::BOOL },
        };
        Ok(Question::Property(Property { name, text, vars: probes.iter().map(variable).collect(), probes, formula }))
    }

    fn probe(&mut self, probe: Probe) -> Term {
        let next = Var::new(self.probes.len());
        Term::Var(*self.probes.entry(probe).or_insert(next))
    }

    fn places(&self, list: Node<'_, '_>) -> Result<Vec<PlaceId>> {
        let place = |node: Node<'_, '_>| {
            let id = text(node);
            let found = self.model.by_name.places.get(self.import.places.get(&id).unwrap_or(&id)).copied();
            found
                .filter(|&place| self.model.places[place].query.is_none())
                .ok_or_else(|| fault(node, format!("the net has no place `{id}`")))
        };
        elements(list).map(place).collect()
    }

    fn transitions(&self, node: Node<'_, '_>) -> Result<(String, Vec<TransitionId>)> {
        let id = text(node);
        let name = self.import.transitions.get(&id).unwrap_or(&id);
        let found = self
            .model
            .by_name
            .transitions
            .get(name)
            .map_or_else(|| self.model.parts_of(name).collect(), |&whole| vec![whole]);
        if found.is_empty() {
            Err(fault(node, format!("the net has no transition `{id}`")))
        } else {
            Ok((name.clone(), found))
        }
    }

    fn number(&mut self, node: Node<'_, '_>) -> Result<Written<Term>> {
        match tag(node) {
            "integer-constant" => {
                let number =
                    text(node).parse().map_err(|_| fault(node, format!("`{}` is not an integer", text(node))))?;
                Ok(Written { tree: Term::Const(Val::Int(number)), text: number.to_string() })
            }
            "tokens-count" => {
                let places = self.places(node)?;
                let text =
                    join(places.iter().map(|&place| format!("count(@{})", self.model.places[place].name)), " + ");
                Ok(Written {
                    tree: sum(&Vec::from_iter(places.into_iter().map(|place| self.probe(Probe::Count(place))))),
                    text,
                })
            }
            _ => Err(unsupported(node)),
        }
    }

    fn formula(&mut self, node: Node<'_, '_>, depth: u32) -> Result<Written<Temporal>> {
        if depth > FORMULA_DEPTH {
            return Err(fault(node, format!("this formula nests deeper than the limit of {FORMULA_DEPTH} levels")));
        }
        let state = |formula, text: String| Ok(Written { tree: Temporal::State(formula), text });
        let is_true = |probe| Formula::equal(probe, Term::Const(Val::True));
        match (tag(node), &elements(node).collect::<Vec<_>>()[..]) {
            ("true", []) => state(Formula::TRUE, "true".to_owned()),
            ("false", []) => state(Formula::FALSE, "false".to_owned()),
            ("deadlock", []) => state(is_true(self.probe(Probe::Deadlock)), "deadlock".to_owned()),
            ("is-fireable", named) => {
                let (names, ids): (Vec<_>, Vec<_>) =
                    named.iter().map(|&node| self.transitions(node)).collect::<Result<Vec<_>>>()?.into_iter().unzip();
                let any =
                    ids.concat().into_iter().map(|id| is_true(self.probe(Probe::Enabled(self.model.start_of(id)))));
                state(
                    Formula::Or(any.collect()),
                    format!("({})", join(names.iter().map(|name| format!("enabled({name})")), " or ")),
                )
            }
            ("integer-le", &[left, right]) => {
                let [left, right] = [self.number(left)?, self.number(right)?];
                state(Formula::Cmp(Cmp::Le, left.tree, right.tree), format!("{} <= {}", left.text, right.text))
            }
            ("negation", &[inner]) => self
                .formula(inner, depth + 1)
                .map(|inner| Written { tree: negated(inner.tree), text: format!("not {}", inner.text) }),
            (name @ ("conjunction" | "disjunction"), parts) => {
                let parts = parts.iter().map(|&part| self.formula(part, depth + 1)).collect::<Result<Vec<_>>>()?;
                let needs_all = name == "conjunction";
                let text = format!(
                    "({})",
                    join(parts.iter().map(|part| &part.text), if needs_all { " and " } else { " or " })
                );
                let states: Option<Vec<Formula>> = parts
                    .iter()
                    .map(|part| if let Temporal::State(formula) = &part.tree { Some(formula.clone()) } else { None })
                    .collect();
                match states {
                    Some(states) => state((if needs_all { Formula::And } else { Formula::Or })(states), text),
                    None => Ok(Written {
                        tree: (if needs_all { Temporal::And } else { Temporal::Or })(
                            parts.into_iter().map(|part| part.tree).collect(),
                        ),
                        text,
                    }),
                }
            }
            ("all-paths", &[inner]) => self.operator(inner, Some(Paths::All), depth),
            ("exists-path", &[inner]) => self.operator(inner, Some(Paths::Some), depth),
            _ => self.operator(node, None, depth),
        }
    }

    /// In LTL it has no quantifier.
    fn operator(&mut self, node: Node<'_, '_>, quantifier: Option<Paths>, depth: u32) -> Result<Written<Temporal>> {
        let (letter, paths, dual) = match quantifier {
            Some(Paths::Some) => ("E", Paths::Some, Paths::All),
            _ => (quantifier.map_or("", |_| "A"), Paths::All, Paths::Some),
        };
        let mut operand = |holder: Option<Node<'_, '_>>| {
            self.formula(only(holder.ok_or_else(|| fault(node, "<until> needs <before> and <reach>"))?)?, depth + 1)
        };
        let at_last = |paths, goal| Temporal::Until(paths, Box::new(Temporal::State(Formula::TRUE)), Box::new(goal));
        if tag(node) == "until" {
            let [hold, goal] = [operand(child(node, "before"))?, operand(child(node, "reach"))?];
            let text = if quantifier.is_some() {
                format!("{letter}[{} U {}]", hold.text, goal.text)
            } else {
                format!("({} U {})", hold.text, goal.text)
            };
            return Ok(Written { tree: Temporal::Until(paths, Box::new(hold.tree), Box::new(goal.tree)), text });
        } else if !OPERATORS.contains(&tag(node)) {
            return Err(unsupported(node));
        }
        let inner = operand(Some(node))?;
        let (tree, symbol) = match tag(node) {
            "globally" => (at_last(dual, negated(inner.tree)).negated(), "G"),
            "finally" => (at_last(paths, inner.tree), "F"),
            _ => (Temporal::Next(paths, Box::new(inner.tree)), "X"),
        };
        Ok(Written { tree, text: format!("{letter}{symbol} {}", inner.text) })
    }
}
