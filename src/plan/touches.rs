//! The rows that a firing reads and writes, as far as its binding tells. They may be too many, but never too few.

use super::footprint::{Footprint, Pattern};
use super::{conditions, delta};
use crate::model::{
    Action, Atom, Constraint, Fact, Formula, Id, Model, Query, RelId, Relation, Term, Transition, Var, normal,
};

/// Columns with their values, as terms over a transition's variables.
pub(super) type Known = Vec<(usize, Term)>;

/// The changes that a read depends on, or that a write makes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Sides {
    pub added: bool,
    pub removed: bool,
}

impl Sides {
    pub const ADDED: Self = Self { added: true, removed: false };
    pub const REMOVED: Self = Self { added: false, removed: true };
    pub const BOTH: Self = Self { added: true, removed: true };

    pub fn meet(self, other: Self) -> bool {
        (self.added && other.added) || (self.removed && other.removed)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Touch {
    pub rel: RelId,
    pub known: Known,
    pub sides: Sides,
    /// It adds a row to which the database gives a new key.
    pub has_new_key: bool,
}

#[derive(Default)]
pub(super) struct Touches {
    pub reads: Vec<Touch>,
    pub writes: Vec<Touch>,
}

/// Whether the binding alone gives the term its value.
pub(super) fn is_fixed(term: &Term) -> bool {
    let mut is_fixed = true;
    term.walk(&mut |part| is_fixed &= matches!(part, Term::Var(_) | Term::Const(_) | Term::Op(..) | Term::Call(..)));
    is_fixed
}

/// The fact's cells that follow from the binding.
pub(super) fn cells_of(fact: &Fact, arguments: &[Term]) -> Known {
    let cells = fact.columns.iter().zip(&fact.terms).filter_map(|(&column, term)| {
        let outer = term.as_var().map(|param| &arguments[param]).or(term.is_constant().then_some(term))?;
        is_fixed(outer).then(|| (column, outer.clone()))
    });
    cells.collect()
}

fn value_in(known: &Known, column: usize) -> Option<&Term> {
    known.iter().find(|(other, _)| *other == column).map(|(_, term)| term)
}

fn touch(model: &Model, rel: RelId, mut known: Known, sides: Sides) -> Touch {
    // Where the database takes two values for the same, or keeps another than it is given, a value tells nothing.
    let columns = &model.relations[rel].columns;
    known.retain(|(column, term)| {
        is_fixed(term)
            && columns[*column].collation.is_none()
            && columns[*column].native.as_ref().is_none_or(|native| !native.alters)
    });
    Touch { rel, known, sides, has_new_key: false }
}

/// The atoms that are true wherever the formula is.
fn required<'f>(formula: &'f Formula, found: &mut Vec<&'f Atom>) {
    match formula {
        Formula::Atom(atom) => found.push(atom),
        Formula::And(parts) => parts.iter().for_each(|part| required(part, found)),
        Formula::Exists(_, body) => required(body, found),
        _ => {}
    }
}

/// What must stay as it is for the transition to stay disabled, whatever the binding.
pub(super) fn of_preemptor(model: &Model, transition: &Transition) -> Vec<Touch> {
    let read = |Pattern { rel, mut known, .. }: Pattern| {
        known.retain(|(_, term)| term.is_constant());
        let by_arcs = Sides {
            added: transition.inputs.iter().any(|arc| arc.rel == rel),
            removed: transition.inhibitors.iter().any(|arc| arc.atom.rel == rel),
        };
        touch(model, rel, known, if model.is_control(rel) { by_arcs } else { Sides::BOTH })
    };
    Footprint::of_enablement(model, transition).patterns.into_iter().map(read).collect()
}

/// What a constraint reads, and the changes that can break it.
pub(super) struct Stake<'m> {
    constraint: &'m Constraint,
    patterns: Vec<Pattern>,
    triggers: Vec<delta::Trigger>,
}

impl<'m> Stake<'m> {
    pub fn new(model: &Model, constraint: &'m Constraint) -> Self {
        let seeds = delta::gains(&model.relations, &normal::answers(model, &constraint.violations));
        let triggers = seeds.into_iter().map(|seed| seed.trigger).collect();
        Self { constraint, patterns: Footprint::of_violation(model, constraint).patterns, triggers }
    }

    /// A changed row matters only to the witnesses that agree with it, so their values tell which other rows do.
    fn reads_after(&self, model: &Model, rel: RelId, row: &Known) -> Vec<Touch> {
        let mut reads = Vec::new();
        for changed in self.patterns.iter().filter(|pattern| pattern.rel == rel) {
            let value_of = |term: &Term| match changed
                .known
                .iter()
                .find(|(column, cell)| cell == term && cell.as_var().is_some() && value_in(row, *column).is_some())
            {
                Some((column, _)) => value_in(row, *column).cloned(),
                None => term.is_constant().then(|| term.clone()),
            };
            for other in
                self.patterns.iter().filter(|other| self.constraint.span.is_some() || !std::ptr::eq(*other, changed))
            {
                let known = other.known.iter().filter_map(|(column, term)| Some((*column, value_of(term)?)));
                reads.push(touch(model, other.rel, known.collect(), Sides::BOTH));
            }
        }
        reads
    }
}

impl Touches {
    /// Priorities aside. Consuming a token is no read: the store finds out if another has taken it.
    pub fn of(model: &Model, transition: &Transition, stakes: &[Stake<'_>]) -> Self {
        let mut all = Self::default();
        let whole = |terms: &[Term]| terms.iter().cloned().enumerate().collect::<Known>();
        for arc in transition.inputs.iter().filter(|arc| model.is_control(arc.rel)) {
            if arc.consumes { &mut all.writes } else { &mut all.reads }.push(touch(
                model,
                arc.rel,
                whole(&arc.terms),
                Sides::REMOVED,
            ));
        }
        all.writes.extend(transition.outputs().map(|arc| touch(model, arc.rel, whole(&arc.terms), Sides::ADDED)));
        for reset in &transition.resets {
            let known: Known = reset.columns.iter().copied().zip(reset.terms.iter().cloned()).collect();
            all.reads.push(touch(model, reset.rel, known.clone(), Sides::ADDED));
            all.writes.push(touch(model, reset.rel, known, Sides::REMOVED));
        }
        let head = Var::range(0..transition.input_count()).collect();
        let beyond = conditions::whole(model, transition).beyond_tokens.map(|query| Query { head, ..query });
        for Pattern { rel, known, .. } in beyond.iter().flat_map(|query| Footprint::of_query(model, query).patterns) {
            all.reads.push(touch(model, rel, known, if model.is_control(rel) { Sides::ADDED } else { Sides::BOTH }));
        }
        if let Some((id, arguments)) = &transition.action {
            let mut atoms = Vec::new();
            beyond.iter().for_each(|query| required(&query.body, &mut atoms));
            let inputs = transition.fresh.start;
            let rows = atoms.into_iter().map(|atom| {
                let cells = atom.args.iter().enumerate().filter_map(|(column, term)| Some((column, term.clone()?)));
                (atom.rel, cells.filter(|(_, term)| term.vars().iter().all(|&var| var < inputs)).collect())
            });
            all.add_action(Acting { model, action: &model.actions[*id], arguments, rows_read: rows.collect(), stakes });
        }
        all
    }

    fn add_action(&mut self, acting: Acting<'_>) {
        let Acting { model, action, .. } = acting;
        for rel in acting.hidden_writes() {
            self.writes.push(touch(model, rel, Vec::new(), Sides::BOTH));
            self.reads.push(touch(model, rel, Vec::new(), Sides::BOTH));
            let at_stake = acting.stakes.iter().filter(|stake| stake.triggers.iter().any(|trigger| trigger.rel == rel));
            self.reads.extend(at_stake.flat_map(|stake| stake.reads_after(model, rel, &Vec::new())));
        }
        self.reads.extend(action.reads.iter().map(|&rel| touch(model, rel, Vec::new(), Sides::BOTH)));
        let (del, add) = action.facts();
        del.iter().for_each(|fact| self.add_deletion(&acting, fact));
        add.iter().for_each(|fact| self.add_addition(&acting, fact));
    }

    fn add_deletion(&mut self, acting: &Acting<'_>, fact: &Fact) {
        let (model, row) = (acting.model, acting.old_row(fact));
        self.reads.push(touch(model, fact.rel, cells_of(fact, acting.arguments), Sides::BOTH));
        self.writes.push(touch(model, fact.rel, row.clone(), Sides::REMOVED));
        let back =
            acting.action.facts().1.iter().find(|add| acting.is_update(fact, add)).map(|add| acting.new_row(add));
        let comes_back = |column: &usize| {
            back.as_ref()
                .is_some_and(|new| value_in(new, *column).is_some_and(|term| value_in(&row, *column) == Some(term)))
        };
        for stake in acting.stakes {
            let is_set_off = |trigger: &delta::Trigger| {
                trigger.rel == fact.rel
                    && !trigger.added
                    && (trigger.columns.is_empty() || !trigger.columns.iter().all(comes_back))
            };
            if stake.triggers.iter().any(is_set_off) {
                self.reads.extend(stake.reads_after(model, fact.rel, &row));
            }
        }
    }

    fn add_addition(&mut self, acting: &Acting<'_>, fact: &Fact) {
        let (model, table, row) = (acting.model, &acting.model.relations[fact.rel], acting.new_row(fact));
        let is_update = acting.action.facts().0.iter().any(|del| acting.is_update(del, fact));
        let sets = |columns: &[usize]| {
            !is_update
                || columns.iter().any(|column| fact.columns.contains(column) && !table.primary_key.contains(column))
        };
        let new_key = table.rowid_alias.filter(|key| !fact.columns.contains(key));
        self.writes.push(Touch { has_new_key: new_key.is_some(), ..touch(model, fact.rel, row.clone(), Sides::ADDED) });
        // Where no row ever goes, a key settles alone which of two rows came first.
        let is_named =
            |key: &[usize]| key.iter().all(|column| fact.columns.contains(column) && table.columns[*column].not_null);
        let only_grows = !model.may_change(fact.rel, false);
        if new_key.is_none() && !(only_grows && table.keys().any(is_named)) {
            self.reads.push(touch(model, fact.rel, cells_of(fact, acting.arguments), Sides::BOTH));
        }
        for index in table.indexes.iter().filter(|index| index.unique && !only_grows) {
            if !index.plain || (sets(&index.columns) && new_key.is_none_or(|key| !index.columns.contains(&key))) {
                let known = row.iter().filter(|(column, _)| index.plain && index.columns.contains(column));
                self.reads.push(touch(model, fact.rel, known.cloned().collect(), Sides::BOTH));
            }
        }
        for stake in acting.stakes {
            // The database keeps a foreign key even if the row turns out to be gone, and the update is an insert.
            let is_set_off = |trigger: &delta::Trigger| {
                trigger.rel == fact.rel && trigger.added && (stake.constraint.span.is_some() || sets(&trigger.columns))
            };
            if stake.triggers.iter().any(is_set_off) {
                self.reads.extend(stake.reads_after(model, fact.rel, &row));
            }
        }
    }
}

/// A transition's action.
struct Acting<'a> {
    model: &'a Model,
    action: &'a Action,
    arguments: &'a [Term],
    /// The rows that the transition's view places have shown it.
    rows_read: Vec<(RelId, Known)>,
    stakes: &'a [Stake<'a>],
}

fn has_same_key(table: &Relation, a: &Known, b: &Known) -> bool {
    let is_same = |&column: &usize| value_in(a, column).is_some_and(|term| value_in(b, column) == Some(term));
    !table.primary_key.is_empty() && table.primary_key.iter().all(is_same)
}

impl Acting<'_> {
    fn is_update(&self, del: &Fact, add: &Fact) -> bool {
        let [old, new] = [del, add].map(|fact| cells_of(fact, self.arguments));
        del.rel == add.rel
            && del.columns.len() == self.model.relations[del.rel].primary_key.len()
            && has_same_key(&self.model.relations[del.rel], &old, &new)
    }

    /// With the cells of the row that a view has shown under the same key.
    fn old_row(&self, fact: &Fact) -> Known {
        let (table, mut row) = (&self.model.relations[fact.rel], cells_of(fact, self.arguments));
        if let Some((_, shown)) =
            self.rows_read.iter().find(|(rel, shown)| *rel == fact.rel && has_same_key(table, &row, shown))
        {
            row.extend(shown.iter().filter(|(column, _)| !fact.columns.contains(column)).cloned());
        }
        row
    }

    /// An update keeps the cells that it does not name. A trigger may set any but the key.
    fn new_row(&self, fact: &Fact) -> Known {
        let (table, is_update) =
            (&self.model.relations[fact.rel], self.action.facts().0.iter().any(|del| self.is_update(del, fact)));
        let mut row = if is_update { self.old_row(fact) } else { cells_of(fact, self.arguments) };
        row.retain(|(column, _)| table.triggers.is_empty() || table.primary_key.contains(column));
        row
    }

    /// The tables in which SQL or a cascade may change any row.
    fn hidden_writes(&self) -> Vec<RelId> {
        let (model, (del, add)) = (self.model, self.action.facts());
        let is_by_sql = |table: &Relation| {
            model.sql_of(self.action).any(|sql| sql.writes.contains(&table.name.to_ascii_lowercase()))
        };
        let removes = |fact: &Fact| {
            !add.iter().any(|new| {
                self.is_update(fact, new)
                    && model.relations[new.rel].keys().all(|key| {
                        key == model.relations[new.rel].primary_key
                            || key.iter().all(|column| !new.columns.contains(column))
                    })
            })
        };
        let may_cascade =
            del.iter().any(removes) || self.action.unseen.iter().any(|&rel| is_by_sql(&model.relations[rel]));
        let follows =
            |table: &Relation| may_cascade && table.foreign_keys.iter().any(|key| key.on_delete || key.on_update);
        self.action
            .unseen
            .iter()
            .copied()
            .filter(|&rel| is_by_sql(&model.relations[rel]) || follows(&model.relations[rel]))
            .collect()
    }
}
