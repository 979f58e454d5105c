//! When a transition is enabled, as queries over places and tables.

use crate::model::normal::{Normalizer, and, or};
use crate::model::{
    Aggregate, Atom, ColumnId, Columns, Formula, Id, Inhibitor, Kind, Model, Query, Term, Transition, Type, Var,
    Variable, Vars,
};
use crate::syntax::ast::Cmp;
use crate::value::Val;

/// All or part of a transition's demands. Its answers are the candidates; only the engine counts tokens.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    /// The head has the input variables that this part binds.
    pub query: Query,
    /// The conjuncts without relations.
    pub guard: Formula,
    /// The conjuncts on view places and inhibitors, if there are any.
    pub beyond_tokens: Option<Query>,
    /// The transition's inputs on control places. The first decides which binding is oldest.
    pub arcs: Vec<usize>,
    pub anchor: Option<Atom>,
    pub fifo: bool,
    pub guards_externals: bool,
    /// The transition needs this to have no answer. Its variables are none of the transition's.
    pub forbidden: bool,
}

/// One demand of a transition.
#[derive(Clone)]
pub(crate) enum Demand {
    Input(usize),
    Inhibitor(usize),
    Guard(Formula),
    /// Two reads of a view place need different answers.
    Distinct(Formula),
    ExternalGuard,
}

pub(crate) fn demands(model: &Model, transition: &Transition) -> Vec<Demand> {
    let mut demands = Vec::new();
    for (at, arc) in transition.inputs.iter().enumerate() {
        demands.push(Demand::Input(at));
        if !model.is_control(arc.rel) {
            demands.extend((arc.count > 1).then_some(Demand::Distinct(Formula::FALSE)));
            for rival in arc.rivals.iter().filter(|&&rival| rival < at) {
                let pairs = arc.terms.iter().cloned().zip(transition.inputs[*rival].terms.iter().cloned());
                demands.push(Demand::Distinct(or(pairs.map(|(a, b)| Formula::equal(a, b).negated()))));
            }
        }
    }
    demands.extend(transition.guard.conjuncts().iter().cloned().map(Demand::Guard));
    demands.extend((!transition.external_guard.is_true()).then_some(Demand::ExternalGuard));
    demands.extend((0..transition.inhibitors.len()).map(Demand::Inhibitor));
    demands
}

impl Demand {
    fn vars(&self, transition: &Transition) -> Vars {
        match self {
            Self::Input(at) => transition.inputs[*at].atom().binds().collect(),
            Self::Inhibitor(at) => transition.inhibitors[*at].atom.args.iter().flatten().flat_map(Term::vars).collect(),
            Self::Guard(formula) | Self::Distinct(formula) => formula.free(),
            Self::ExternalGuard => transition.external_guard.free().range(..transition.fresh.start).copied().collect(),
        }
    }
}

pub(crate) fn whole(model: &Model, transition: &Transition) -> Condition {
    condition(model, transition, &demands(model, transition))
}

/// The demands in groups that share no variable. The bindings are their product, which is thus never enumerated.
pub(crate) fn parts(model: &Model, transition: &Transition) -> Vec<Condition> {
    let mut groups: Vec<(Vars, Vec<Demand>)> = Vec::new();
    let (mut constant, mut forbidden) = (Vec::new(), Vec::new());
    for demand in demands(model, transition) {
        let mut vars = demand.vars(transition);
        if let Demand::Input(at) = demand {
            vars.extend(transition.inputs[at].rivals.iter().flat_map(|&rival| Demand::Input(rival).vars(transition)));
        }
        match demand {
            Demand::Inhibitor(at) if vars.is_empty() && !model.is_control(transition.inhibitors[at].atom.rel) => {
                forbidden.push(forbid(model, &transition.inhibitors[at].atom));
            }
            _ if vars.is_empty() => constant.push(demand),
            _ => {
                let mut members = Vec::new();
                for (other_vars, others) in
                    groups.extract_if(.., |group| !group.0.is_disjoint(&vars)).collect::<Vec<_>>()
                {
                    vars.extend(other_vars);
                    members.extend(others);
                }
                members.push(demand);
                groups.push((vars, members));
            }
        }
    }
    let groups = (!constant.is_empty()).then_some(constant).into_iter().chain(groups.into_iter().map(|group| group.1));
    groups.map(|group| condition(model, transition, &group)).chain(forbidden).collect()
}

pub(crate) fn condition(model: &Model, transition: &Transition, demands: &[Demand]) -> Condition {
    let mut normalizer = Normalizer::new(model, transition.vars.clone(), &[Kind::Table]);
    let (mut arcs, mut guard, mut beyond) = (Vec::new(), Vec::new(), Vec::new());
    for demand in demands {
        match demand {
            Demand::Input(at) if model.is_control(transition.inputs[*at].rel) => arcs.push(*at),
            Demand::Input(at) => beyond.push(normalizer.formula(&Formula::Atom(transition.inputs[*at].atom()))),
            Demand::Inhibitor(at) => {
                let absent = absence(&transition.inhibitors[*at], &mut normalizer.vars);
                beyond.push(normalizer.formula(&absent));
            }
            Demand::Guard(formula) | Demand::Distinct(formula) => guard.push(normalizer.formula(formula)),
            Demand::ExternalGuard => {}
        }
    }
    let is_fifo = |at: usize| model.places[transition.inputs[at].place].fifo;
    arcs.sort_by_key(|&at| (transition.inputs[at].atom().binds().next().is_none(), !is_fifo(at), at));
    let head: Vec<Var> =
        demands.iter().flat_map(|demand| demand.vars(transition)).collect::<Vars>().into_iter().collect();
    let (guard, beyond) = (and(guard), and(beyond));
    let tokens = arcs.iter().map(|&at| Formula::Atom(transition.inputs[at].atom()));
    let body = and(tokens.chain([beyond.clone(), guard.clone()]));
    Condition {
        beyond_tokens: (!beyond.is_true()).then(|| Query {
            vars: normalizer.vars.clone(),
            head: Vec::new(),
            body: beyond,
        }),
        query: Query { vars: normalizer.vars, head, body },
        guard,
        anchor: arcs.first().map(|&at| transition.inputs[at].atom()),
        fifo: arcs.first().is_some_and(|&at| is_fifo(at)),
        arcs,
        guards_externals: demands.iter().any(|demand| matches!(demand, Demand::ExternalGuard)),
        forbidden: false,
    }
}

/// Fewer tokens match than it takes to inhibit.
fn absence(Inhibitor { atom, count, .. }: &Inhibitor, vars: &mut Vec<Variable>) -> Formula {
    if *count == 1 {
        return Formula::Atom(atom.clone()).negated();
    }
    let found = Var::new(vars.len());
    vars.push(Variable { name: "count".to_owned(), ty: Type::INT });
    let is_few = Formula::Cmp(Cmp::Lt, Term::Var(found), Term::Const(Val::Int((*count).into())));
    is_few.with_aggregates(vec![Aggregate::count(found, atom.clone())])
}

/// The answers of a view place that match an inhibitor. Keeping track of them spares a scan to prove that there is none.
fn forbid(model: &Model, inhibitor: &Atom) -> Condition {
    let columns = &model.relations[inhibitor.rel].columns;
    let vars = columns.iter().map(|column| Variable { name: column.name.clone(), ty: column.ty }).collect();
    let head = (0..columns.len()).filter(|&at| inhibitor.args[at].is_none()).map(Var::new).collect();
    let args =
        inhibitor.args.iter().enumerate().map(|(at, arg)| arg.clone().or(Some(Term::Var(Var::new(at))))).collect();
    let mut normalizer = Normalizer::new(model, vars, &[Kind::Table]);
    let body = normalizer.formula(&Formula::Atom(Atom::new(inhibitor.rel, args)));
    let query = Query { vars: normalizer.vars, head, body };
    Condition {
        beyond_tokens: Some(Query { head: Vec::new(), ..query.clone() }),
        query,
        guard: Formula::TRUE,
        arcs: Vec::new(),
        anchor: None,
        fifo: false,
        guards_externals: false,
        forbidden: true,
    }
}

/// The columns that hold the snapshot's values of a type.
pub(crate) fn snapshot_columns(model: &Model, ty: Type) -> Columns {
    // A SQL query may compute values that no table holds.
    let shown = |rel| {
        model
            .places
            .iter()
            .filter_map(|place| place.query)
            .any(|query| model.queries[query].query.body.relations().contains(&rel))
    };
    let all = crate::model::domain_columns(&model.relations, ty, &[Kind::Table, Kind::Place, Kind::Sql]);
    all.iter().copied().filter(|&ColumnId { rel, .. }| model.relations[rel].kind != Kind::Sql || shown(rel)).collect()
}

/// Whether a value of the type is in the snapshot. The value is variable 0.
pub(crate) fn in_snapshot(model: &Model, ty: Type) -> Query {
    let body = Formula::Domain(Var::new(0), snapshot_columns(model, ty));
    Query { vars: vec![Variable { name: "value".to_owned(), ty }], head: Vec::new(), body }
}
