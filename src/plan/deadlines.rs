//! The comparisons with `now()` whose turning can be foreseen.
//!
//! In `Request(id: r, due: d) and d + 2d <= now()`, the rows turn one after another in the order of `due`. So the time
//! at which the next one turns follows from one lookup in an index, and the rows that have turned from one range of it.
//! No algebra is needed: the comparison only has to be monotone, and both the row and the time are found by bisection.

use std::ops::RangeInclusive;

use crate::model::eval::clock_value;
use crate::model::{ColumnId, Fold, Formula, Function, Id, Kind, Model, Query, Rewrite, Term, Var, Vars, normal};
use crate::syntax::ast::{Cmp, Op};
use crate::time::{Micros, SECOND, calendar};
use crate::value::{Base, Val};

/// About the years 1000 to 9000, which leaves room for an offset.
const TIMES: RangeInclusive<Micros> = -30_000_000_000 * SECOND..=220_000_000_000 * SECOND;
const CLOCKS: [Base; 3] = [Base::Time, Base::Int, Base::Real];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Deadline {
    /// Where its one variable gets its values. Empty if it has none, and so turns for all rows at once.
    pub columns: Vec<ColumnId>,
    base: Base,
    /// Over that variable, and then the clock in each base.
    comparison: Formula,
}

#[derive(Default)]
pub(crate) struct Deadlines {
    pub foreseen: Vec<Deadline>,
    /// Some comparison may turn at any time.
    pub is_volatile: bool,
}

impl Deadlines {
    /// Of a normal query.
    pub fn of(model: &Model, query: &Query) -> Self {
        let mut found = Self::default();
        query.body.walk(&mut |part| match part {
            Formula::Cmp(..) if part.reads_clock() => match Self::of_comparison(model, query, part) {
                Some(deadlines) => found.foreseen.extend(deadlines),
                None => found.is_volatile = true,
            },
            Formula::Aggregate(aggregate) => found.is_volatile |= aggregate.term.is_volatile(),
            _ => {}
        });
        found
    }

    /// Of one comparison in it. An equation turns twice. `None` if that cannot be foreseen.
    pub fn of_comparison(model: &Model, query: &Query, comparison: &Formula) -> Option<Vec<Deadline>> {
        match comparison {
            Formula::Cmp(Cmp::Eq, a, b) => {
                [(a, b), (b, a)].iter().map(|(a, b)| Deadline::new(model, query, Cmp::Le, a, b)).collect()
            }
            Formula::Cmp(cmp @ (Cmp::Lt | Cmp::Le), a, b) => Some(vec![Deadline::new(model, query, *cmp, a, b)?]),
            _ => None,
        }
    }

    /// Of all view places.
    pub fn of_net(model: &Model) -> Vec<Deadline> {
        let queries = model.places.iter().filter_map(|place| place.query).map(|query| &model.queries[query].query);
        let mut all = Vec::new();
        for query in queries.filter(|query| query.body.reads_clock()) {
            for deadline in Self::of(model, &normal::answers(model, query)).foreseen {
                all.extend((!all.contains(&deadline)).then_some(deadline));
            }
        }
        all
    }
}

impl Deadline {
    fn new(model: &Model, query: &Query, cmp: Cmp, a: &Term, b: &Term) -> Option<Self> {
        let difference = Term::Op(Op::Sub, Base::Raw, Box::new(a.clone()), Box::new(b.clone()));
        let by_time = slope(&difference, &|term| matches!(term, Term::Now(_)))?;
        let by_value = slope(&difference, &|term| matches!(term, Term::Var(_)))?;
        let (columns, base) = match Vec::from_iter(difference.vars())[..] {
            [] => (Vec::new(), Base::Int),
            [var] if by_value == -by_time => (sources(model, &query.body, var)?, query.vars[var].ty.base),
            _ => return None,
        };
        let clock = |base| Term::Var(Var::new(1 + CLOCKS.iter().position(|&known| known == base).unwrap_or(0)));
        let comparison =
            Formula::Cmp(cmp, a.clone(), b.clone()).rewritten(Rewrite { var: &|_| Var::new(0), clock: &clock });
        let deadline = Self { columns, base, comparison };
        // An overflow would make it false at an end of the range.
        let (ranks, mut is_defined) = (deadline.ranks()?, true);
        for env in [ranks.start(), ranks.end()]
            .into_iter()
            .flat_map(|&rank| [TIMES.start(), TIMES.end()].map(|&now| env(deadline.value(rank), now)))
        {
            deadline.comparison.terms(&mut |side| is_defined &= !side.value(&env).is_null());
        }
        is_defined.then_some(deadline)
    }

    /// The variable's values, numbered in their order.
    fn ranks(&self) -> Option<RangeInclusive<i64>> {
        match self.base {
            Base::Time => Some(TIMES),
            Base::Date => Some(calendar::day_of(*TIMES.start())..=calendar::day_of(*TIMES.end())),
            Base::Int => Some(-(1 << 52)..=1 << 52),
            Base::Real => Some(0..=1e15f64.to_bits() as i64),
            _ => None,
        }
    }

    fn value(&self, rank: i64) -> Val {
        if self.base == Base::Real {
            Val::real(f64::from_bits(rank as u64))
        } else {
            Val::from_steps(rank, self.base).unwrap_or_default()
        }
    }

    /// The highest value for which it has turned by this time.
    pub fn frontier(&self, now: Micros) -> Val {
        let ranks = self.ranks().unwrap_or(0..=0);
        let first_waiting = first_change(ranks.clone(), |rank| self.comparison.holds(&env(self.value(rank), now)));
        self.value(first_waiting.map_or(*ranks.end(), |rank| rank - 1))
    }

    /// When it next turns for this value.
    pub fn turn(&self, value: &Val, now: Micros) -> Option<Micros> {
        first_change(now..=now.max(*TIMES.end()), |time| self.comparison.holds(&env(value.clone(), time)))
    }
}

fn env(value: Val, now: Micros) -> [Val; 4] {
    let [time, int, real] = CLOCKS.map(|base| clock_value(now, base));
    [value, time, int, real]
}

/// Where a test that changes at most once first differs from its start.
fn first_change(range: RangeInclusive<i64>, test: impl Fn(i64) -> bool) -> Option<i64> {
    let (mut same, mut changed) = range.into_inner();
    let start = test(same);
    if test(changed) == start {
        return None;
    }
    while same + 1 < changed {
        let middle = same.midpoint(changed);
        *if test(middle) == start { &mut same } else { &mut changed } = middle;
    }
    Some(changed)
}

/// 1 if the term never falls as its subject rises, -1 if it never rises, and 0 if it stays.
fn slope(term: &Term, is_subject: &dyn Fn(&Term) -> bool) -> Option<i8> {
    let of = |term| slope(term, is_subject);
    let sum = |a: i8, b: i8| (a * b >= 0).then(|| (a + b).signum());
    let is_positive = |term: &Term| term.is_constant() && term.value(&[]).as_f64().is_some_and(|factor| factor > 0.0);
    match term {
        Term::Var(_) | Term::Now(_) | Term::Const(_) => Some(is_subject(term).into()),
        _ if term.is_constant() => Some(0),
        Term::Op(Op::Add, _, a, b) => sum(of(a)?, of(b)?),
        Term::Op(Op::Sub, _, a, b) => sum(of(a)?, -of(b)?),
        Term::Op(Op::Mul | Op::Div, _, a, b) if is_positive(b) => of(a),
        Term::Op(Op::Mul, _, a, b) if is_positive(a) => of(b),
        Term::Call(Function::Cast(_) | Function::Date | Function::Year, _, args) if args.len() == 1 => of(&args[0]),
        _ => None,
    }
}

/// The table columns among whose cells the variable's value always is.
fn sources(model: &Model, body: &Formula, var: Var) -> Option<Vec<ColumnId>> {
    let (mut alike, mut count, mut is_held) = (Vars::from([var]), 0, true);
    let computed = normal::computed(body, |_| true);
    while std::mem::replace(&mut count, alike.len()) < alike.len() {
        body.walk(&mut |part| match part {
            Formula::Cmp(Cmp::Eq, a, b) => {
                for (side, other) in [(a, b), (b, a)] {
                    if side.as_var().is_some_and(|var| alike.contains(&var)) {
                        is_held &= other.is_plain() || other.vars().is_disjoint(&computed);
                        alike.extend(other.as_var());
                    }
                }
            }
            Formula::Aggregate(aggregate) if alike.contains(&aggregate.result) => {
                is_held &= matches!(aggregate.fold, Fold::Min | Fold::Max) && aggregate.term.as_var().is_some();
                alike.extend(aggregate.term.as_var());
            }
            Formula::Domain(var, _) => is_held &= !alike.contains(var),
            _ => {}
        });
    }
    let mut columns = Vec::new();
    body.walk(&mut |part| {
        let Formula::Atom(atom) = part else { return };
        let holds =
            |&column: &usize| atom.args[column].as_ref().and_then(Term::as_var).is_some_and(|var| alike.contains(&var));
        for column in (0..atom.args.len()).filter(holds) {
            is_held &= !model.relations[atom.rel].is_opaque();
            columns
                .extend((model.relations[atom.rel].kind == Kind::Table).then_some(ColumnId { rel: atom.rel, column }));
        }
    });
    columns.sort_unstable();
    columns.dedup();
    (is_held && !columns.is_empty()).then_some(columns)
}
