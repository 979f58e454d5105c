//! The terms of a symmetric net, as multisets of tuples and as guards.
//!
//! A few have no symbolic form in a db-net, such as `all - x`. They ask for a variable to be unfolded: the transition
//! is then written once for each of its values.

use roxmltree::Node;

use super::sorts::{BOOL, Declarations, Kind, NUMBER, SortId};
use super::{attribute, child, elements, fault, identifier, number, tag, unsupported};
use crate::error::Error;
use crate::formats::UniqueNames;
use crate::formats::xml::boolean;
use crate::value::join;

/// The most tuples in one inscription or marking.
const MOST_TUPLES: usize = 1_000_000;
const DEEPEST_OPERATOR: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Atom {
    Const(SortId, i64),
    /// A variable, and how many successors on.
    Var(usize, i64),
}

pub(super) type Multiset = Vec<(i64, Vec<Atom>)>;

pub(super) enum Stop {
    Error(Error),
    Unfold(usize),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// One component of a declared variable.
#[derive(Clone)]
pub(super) struct Variable {
    declaration: (roxmltree::NodeId, usize),
    pub name: String,
    pub sort: SortId,
    /// Set where the transition is unfolded on it.
    pub value: Option<i64>,
}

pub(super) struct Terms<'d, 'a, 'i> {
    pub declarations: &'d mut Declarations<'a, 'i>,
    pub variables: Vec<Variable>,
    pub names: UniqueNames,
    /// Of named operators: how many are open, and how many there have been.
    depth: usize,
    expansions: usize,
}

fn operands<'a, 'i>(node: Node<'a, 'i>) -> Vec<Node<'a, 'i>> {
    elements(node).filter(|subterm| tag(*subterm) == "subterm").filter_map(|subterm| elements(subterm).next()).collect()
}

/// Adds up equal tuples, and keeps their order.
fn merged(parts: Multiset) -> Multiset {
    let (mut positions, mut sum) = (std::collections::HashMap::new(), Multiset::new());
    for (count, tuple) in parts {
        let at = *positions.entry(tuple.clone()).or_insert(sum.len());
        sum.extend((at == sum.len()).then_some((0, tuple)));
        sum[at].0 = sum[at].0.saturating_add(count);
    }
    sum.retain(|entry| entry.0 != 0);
    sum
}

fn product(node: Node<'_, '_>, factors: Vec<Multiset>) -> Result<Multiset, Stop> {
    factors.into_iter().try_fold(vec![(1, Vec::new())], |left: Multiset, right| {
        if left.len().saturating_mul(right.len()) > MOST_TUPLES {
            return Err(fault(node, format!("this term has more tuples than the limit of {MOST_TUPLES}")).into());
        }
        Ok(left
            .iter()
            .flat_map(|a| right.iter().map(move |b| (a.0.saturating_mul(b.0), [&a.1[..], &b.1].concat())))
            .collect())
    })
}

impl<'d, 'a, 'i> Terms<'d, 'a, 'i> {
    pub fn new(declarations: &'d mut Declarations<'a, 'i>) -> Self {
        Self { declarations, variables: Vec::new(), names: super::names(), depth: 0, expansions: 0 }
    }

    /// The term under a label's `<structure>`.
    pub fn root(label: Node<'a, 'i>) -> Result<Node<'a, 'i>, Error> {
        let term = child(label, "structure").and_then(|structure| elements(structure).next());
        term.ok_or_else(|| {
            fault(label, format!("a <{}> that has only text, and no <structure>, is not supported", tag(label)))
        })
    }

    pub fn sort_of(&self, atom: Atom) -> SortId {
        match atom {
            Atom::Const(sort, _) => sort,
            Atom::Var(var, _) => self.variables[var].sort,
        }
    }

    /// The tokens of a label, for a place of this color. There, an element of a partition may stand for its members.
    pub fn tokens(&mut self, label: Node<'a, 'i>, color: &[SortId]) -> Result<Multiset, Stop> {
        let tokens = self.multiset(Self::root(label)?)?;
        self.with_members(label, tokens, color)
    }

    fn with_members(&self, node: Node<'a, 'i>, parts: Multiset, color: &[SortId]) -> Result<Multiset, Stop> {
        let mut tokens = Multiset::new();
        for (count, tuple) in parts {
            if tuple.len() != color.len() {
                return Err(fault(
                    node,
                    format!("this term has {} components, where {} are due", tuple.len(), color.len()),
                )
                .into());
            }
            let factors = tuple
                .into_iter()
                .zip(color)
                .map(|(atom, &sort)| self.members(atom, sort).into_iter().map(|atom| (1, vec![atom])).collect());
            tokens.extend(product(node, [vec![(count, Vec::new())]].into_iter().chain(factors).collect())?);
        }
        Ok(merged(tokens))
    }

    /// For each component, the finest sort that the tuples have there: a partition only if all do.
    fn common_sorts<'m>(&self, tuples: impl Iterator<Item = &'m (i64, Vec<Atom>)>) -> Vec<SortId> {
        let mut sorts = Vec::new();
        for (at, sort) in tuples.flat_map(|tuple| tuple.1.iter().map(|&atom| self.sort_of(atom)).enumerate()) {
            match sorts.get_mut(at) {
                None => sorts.push(sort),
                Some(known) if !self.declarations.members.contains_key(&(sort, 0)) => *known = sort,
                Some(_) => {}
            }
        }
        sorts
    }

    /// Spells equal values alike. Each integer constant declares a range of its own.
    fn comparable(&self, node: Node<'a, 'i>, parts: Multiset, sorts: &[SortId]) -> Result<Multiset, Stop> {
        let mut parts = self.with_members(node, parts, sorts)?;
        for atom in parts.iter_mut().flat_map(|part| &mut part.1) {
            if let Atom::Const(sort, _) = atom
                && matches!(self.declarations.sorts[*sort].kind, Kind::Range)
            {
                *sort = NUMBER;
            }
        }
        Ok(parts)
    }

    fn members(&self, atom: Atom, wanted: SortId) -> Vec<Atom> {
        let members = if let Atom::Const(sort, value) = atom {
            self.declarations.members.get(&(sort, value)).filter(|_| sort != wanted)
        } else {
            None
        };
        members.map_or(vec![atom], |members| members.iter().map(|&(sort, value)| Atom::Const(sort, value)).collect())
    }

    fn multiset(&mut self, node: Node<'a, 'i>) -> Result<Multiset, Stop> {
        let one = |atom| Ok(vec![(1, vec![atom])]);
        let parts = operands(node);
        let mut all =
            |parts: &[Node<'a, 'i>]| parts.iter().map(|&part| self.multiset(part)).collect::<Result<Vec<_>, _>>();
        match (tag(node), parts.as_slice()) {
            ("dotconstant", _) => Ok(vec![(1, Vec::new())]),
            ("empty", _) => Ok(Vec::new()),
            ("booleanconstant", _) => {
                let text = attribute(node, "value")?;
                one(Atom::Const(
                    BOOL,
                    boolean(text).ok_or_else(|| fault(node, format!("`{text}` is not a Boolean")))?.into(),
                ))
            }
            ("finiteintrangeconstant", _) if child(node, "finiteintrange").is_some() => {
                one(Atom::Const(self.declarations.sort_in(node)?[0], number(node, "value")?))
            }
            ("finiteintrangeconstant" | "numberconstant", _) => one(Atom::Const(NUMBER, number(node, "value")?)),
            ("add", _) => Ok(merged(all(&parts)?.concat())),
            ("tuple", _) => product(node, all(&parts)?),
            ("numberof" | "scalarproduct", [count, rest @ ..])
                if tag(*count) == "numberconstant" && !rest.is_empty() =>
            {
                product(node, vec![vec![(number(*count, "value")?.max(0), Vec::new())], all(rest)?.concat()])
            }
            ("numberof", [only]) => self.multiset(*only),
            ("numberof" | "scalarproduct", [count, ..]) => {
                Err(fault(*count, format!("a multiplicity given by <{}> is not supported", tag(*count))).into())
            }
            ("subtract", [first, rest @ ..]) => {
                let taken = all(rest)?.concat();
                let from = self.multiset(*first)?;
                let sorts = self.common_sorts(from.iter().chain(&taken));
                subtract(self.comparable(node, from, &sorts)?, self.comparable(node, taken, &sorts)?)
            }
            ("all", _) => {
                let values = |sort: SortId, declared: &super::sorts::Sort| {
                    (declared.low..=declared.high)
                        .take(MOST_TUPLES + 1)
                        .map(|value| (1, vec![Atom::Const(sort, value)]))
                        .collect()
                };
                product(
                    node,
                    self.declarations
                        .sort_in(node)?
                        .into_iter()
                        .map(|sort| values(sort, &self.declarations.sorts[sort]))
                        .collect(),
                )
            }
            ("variable", _) => Ok(vec![(1, self.variable(self.declarations.declared(node, "refvariable")?)?)]),
            ("useroperator", _) => match self.declarations.constants.get(attribute(node, "declaration")?) {
                Some(&(sort, value)) => one(Atom::Const(sort, value)),
                None => self.expanded(node, Self::multiset),
            },
            ("successor" | "predecessor", [inner]) => {
                let atom = self.atom(*inner)?;
                let sort = &self.declarations.sorts[self.sort_of(atom)];
                sort.counted.set(true);
                let step = |at: i64| {
                    (i128::from(at) + if tag(node) == "successor" { 1 } else { -1 }).rem_euclid(sort.size().into())
                        as i64
                };
                one(match atom {
                    Atom::Const(of, value) => Atom::Const(of, sort.low + step(value.saturating_sub(sort.low))),
                    Atom::Var(var, offset) => Atom::Var(var, step(offset)),
                })
            }
            ("partitionelementof", [inner]) => {
                let partition = self.declarations.declared(node, "refpartition")?;
                let value = match self.atom(*inner)? {
                    Atom::Var(var, _) => return Err(Stop::Unfold(var)),
                    Atom::Const(_, value) => value,
                };
                let mut parts =
                    elements(partition).filter_map(|part| self.declarations.constants.get(part.attribute("id")?));
                let part = parts.find(|part| {
                    self.declarations
                        .members
                        .get(part)
                        .is_some_and(|members| members.iter().any(|member| member.1 == value))
                });
                one(part
                    .map(|&(sort, at)| Atom::Const(sort, at))
                    .ok_or_else(|| fault(node, "a value is in no element of this partition"))?)
            }
            _ => Err(fault(node, format!("<{}> is not supported as a value", tag(node))).into()),
        }
    }

    /// The definition of a named operator.
    fn expanded<T>(
        &mut self,
        node: Node<'a, 'i>,
        read: fn(&mut Self, Node<'a, 'i>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let declared = self.declarations.declared(node, "declaration")?;
        let definition = child(declared, "def")
            .and_then(|holder| elements(holder).next())
            .filter(|_| operands(node).is_empty() && self.depth < DEEPEST_OPERATOR);
        let definition = definition
            .ok_or_else(|| fault(node, "a <namedoperator> with parameters, or a recursive one, is not supported"))?;
        (self.depth, self.expansions) = (self.depth + 1, self.expansions + 1);
        if self.expansions > MOST_TUPLES {
            return Err(
                fault(node, format!("operators are expanded more often than the limit of {MOST_TUPLES}")).into()
            );
        }
        let term = read(self, definition);
        self.depth -= 1;
        term
    }

    fn variable(&mut self, declared: Node<'a, 'i>) -> Result<Vec<Atom>, Stop> {
        let columns = self.declarations.sort_in(declared)?;
        let name = identifier(declared.attribute("name").or(declared.attribute("id")).unwrap_or("x"));
        let component = |(at, &sort): (usize, &SortId)| {
            let declaration = (declared.id(), at);
            let var =
                self.variables.iter().position(|variable| variable.declaration == declaration).unwrap_or_else(|| {
                    let name =
                        self.names.take(&if columns.len() == 1 { name.clone() } else { format!("{name}_{}", at + 1) });
                    self.variables.push(Variable { declaration, name, sort, value: None });
                    self.variables.len() - 1
                });
            self.variables[var].value.map_or(Atom::Var(var, 0), |value| Atom::Const(sort, value))
        };
        Ok(columns.iter().enumerate().map(component).collect())
    }

    fn tuple(&mut self, node: Node<'a, 'i>) -> Result<Vec<Atom>, Stop> {
        match <[_; 1]>::try_from(self.multiset(node)?) {
            Ok([(1, tuple)]) => Ok(tuple),
            _ => Err(fault(node, "expected one value, found a multiset").into()),
        }
    }

    fn atom(&mut self, node: Node<'a, 'i>) -> Result<Atom, Stop> {
        let tuple = self.tuple(node)?;
        tuple
            .first()
            .copied()
            .filter(|_| tuple.len() == 1)
            .ok_or_else(|| fault(node, "expected one value, found a tuple").into())
    }

    pub fn text(&self, atom: Atom) -> String {
        let sort = &self.declarations.sorts[self.sort_of(atom)];
        match atom {
            Atom::Const(_, value) => sort.value(value).to_string(),
            Atom::Var(var, 0) => self.variables[var].name.clone(),
            Atom::Var(var, offset) if sort.low == 0 => {
                format!("({} + {offset}) % {}", self.variables[var].name, sort.size())
            }
            Atom::Var(var, offset) => {
                format!("{0} + ({1} - {0} + {offset}) % {2}", sort.low, self.variables[var].name, sort.size())
            }
        }
    }

    /// A formula that can stand beside `and` without parentheses.
    pub fn guard(&mut self, node: Node<'a, 'i>) -> Result<String, Stop> {
        let mut parts = operands(node);
        // Tools nest long conjunctions and disjunctions in pairs.
        while let Some(at) = parts.iter().position(|part| ["and", "or"].contains(&tag(node)) && tag(*part) == tag(node))
        {
            parts.splice(at..=at, operands(parts[at]));
        }
        let mut all = |operator: &str| {
            Ok::<_, Stop>(join(parts.iter().map(|&part| self.guard(part)).collect::<Result<Vec<_>, _>>()?, operator))
        };
        let order = [
            ("lessthan", "<"),
            ("lessthanorequal", "<="),
            ("greaterthan", ">"),
            ("greaterthanorequal", ">="),
            ("ltp", "<"),
            ("gtp", ">"),
        ];
        let order = order
            .iter()
            .chain(&[("lt", "<"), ("leq", "<="), ("gt", ">"), ("geq", ">=")])
            .find(|known| known.0 == tag(node));
        Ok(match (tag(node), parts.as_slice(), order) {
            ("and", [_, ..], _) => all(" and ")?,
            ("or", [_, ..], _) => format!("({})", all(" or ")?),
            ("imply", [_, _], _) => format!("({})", all(" -> ")?),
            ("not", [_], _) => format!("not ({})", all("")?),
            ("equality" | "inequality", &[a, b], _) => self.equality(node, a, b)?,
            (_, &[a, b], Some((_, operator))) => {
                let sides = [self.atom(a)?, self.atom(b)?];
                sides.iter().for_each(|&side| self.declarations.sorts[self.sort_of(side)].counted.set(true));
                format!("{} {operator} {}", self.text(sides[0]), self.text(sides[1]))
            }
            ("useroperator", ..) => self.expanded(node, Self::guard)?,
            ("booleanconstant" | "variable", ..) => self.atom(node).map(|atom| self.text(atom))?,
            _ => return Err(unsupported(node).into()),
        })
    }

    fn equality(&mut self, node: Node<'a, 'i>, a: Node<'a, 'i>, b: Node<'a, 'i>) -> Result<String, Stop> {
        let (left, right, equal) = (self.tuple(a)?, self.tuple(b)?, tag(node) == "equality");
        if left.len() != right.len() {
            return Err(fault(node, "the two sides have different sorts").into());
        }
        let (operator, all, any) = if equal { ("=", " and ", " or ") } else { ("!=", " or ", " and ") };
        let grouped = |parts: Vec<String>, glue: &str| {
            if parts.len() == 1 { parts.concat() } else { format!("({})", parts.join(glue)) }
        };
        let component = |(&a, &b): (&Atom, &Atom)| {
            let (lefts, rights) = (self.members(a, self.sort_of(b)), self.members(b, self.sort_of(a)));
            grouped(
                lefts
                    .iter()
                    .flat_map(|&a| rights.iter().map(move |&b| (a, b)))
                    .map(|(a, b)| format!("{} {operator} {}", self.text(a), self.text(b)))
                    .collect(),
                any,
            )
        };
        Ok(if left.is_empty() {
            equal.to_string()
        } else {
            grouped(left.iter().zip(&right).map(component).collect(), all)
        })
    }
}

/// Where a variable might make a difference to the result, it must be unfolded first.
fn subtract(from: Multiset, taken: Multiset) -> Result<Multiset, Stop> {
    let mut rest = merged(from.into_iter().chain(taken.into_iter().map(|(count, tuple)| (-count, tuple))).collect());
    let (short, kept): (Vec<_>, Vec<_>) = rest.iter().partition(|entry| entry.0 < 0);
    let atoms = short.iter().chain(kept.iter().filter(|_| !short.is_empty())).flat_map(|entry| &entry.1);
    if let Some(var) = atoms.into_iter().find_map(|atom| if let Atom::Var(var, _) = atom { Some(*var) } else { None }) {
        return Err(Stop::Unfold(var));
    }
    rest.retain(|entry| entry.0 > 0);
    Ok(rest)
}
