//! Warnings: a net that is legal, but probably not what its author means.

use std::collections::BTreeMap;

use crate::diagnostic::{Diagnostic, Span};
use crate::engine::constraints;
use crate::model::{
    Action, ActionId, Atom, ColumnId, Constraint, ConstraintId, DefaultValue, Form, Formula, Function, Habit, IdVec,
    Inscription, Model, Place, Query, RelId, Statement, Term, Transition, Var, Variable, find_relation, normal,
};
use crate::plan::conditions;
use crate::plan::deadlines::Deadlines;
use crate::syntax::ast::Cmp;
use crate::syntax::sql_tokens;
use crate::value::Val;

pub(super) fn warnings(model: &Model) -> Vec<Diagnostic> {
    let queries = model.queries.iter().map(|query| (&query.query, query.span));
    let constraints =
        model.constraints.iter().filter_map(|constraint| Some((&constraint.violations, constraint.span?)));
    let mut warnings: Vec<Diagnostic> =
        queries.chain(constraints).filter_map(|(query, span)| active_domain(model, query, span)).collect();
    warnings.extend(model.places.iter().filter_map(|place| volatile(model, place)));
    warnings.extend(hidden_from_callers(model));
    warnings.extend(model.actions.iter().filter_map(|action| inexact_sql(model, action)));
    let stakes = std::cell::LazyCell::new(|| stakes(model));
    let causes: IdVec<ActionId, _> =
        model.actions.iter().map(|_| [(); 2].map(|()| std::cell::OnceCell::new())).collect();
    warnings.extend(model.tasks.iter().filter_map(|task| stale_read(model, &task.written)));
    for transition in model.transitions.iter().filter(|transition| transition.rollback.is_empty()) {
        let Some((id, _)) = transition.action.as_ref().filter(|_| transition.inputs.iter().any(|arc| arc.consumes))
        else {
            continue;
        };
        // One that ends a case gives up its tokens either way. Any insert might hit a key, so only a stated rule counts there.
        let keys = !transition.out.is_empty();
        let cause = causes[*id][usize::from(keys)].get_or_init(|| can_fail(model, &stakes, &model.actions[*id], keys));
        if let Some(cause) = cause.clone().or_else(|| update_of_gone_row(model, transition)) {
            let message =
                format!("`{}` loses the tokens that it consumes if its action is rolled back", transition.name);
            let hint = format!("`{}` can violate {cause}: add a `rollback` arc", model.actions[*id].name);
            warnings.push(Diagnostic::warning(transition.span, message).hint(hint));
        }
    }
    warnings
}

/// A task reads at its first claim, and acts at its completion.
fn stale_read(model: &Model, task: &Transition) -> Option<Diagnostic> {
    let binds = |arc: &Inscription, var: Var| arc.terms.contains(&Term::Var(var));
    let used = task.action.iter().flat_map(|(_, arguments)| arguments).flat_map(Term::vars);
    let mut read_only = used.filter(|&var| !task.inputs.iter().any(|arc| model.is_control(arc.rel) && binds(arc, var)));
    let (var, arc) = read_only.find_map(|var| Some((var, task.inputs.iter().find(|arc| binds(arc, var))?)))?;
    let message = format!(
        "the action of `{}` uses `{}`, which is read from the view `{}` at the first claim, and may be stale by the completion",
        task.name, task.vars[var].name, model.places[arc.place].name
    );
    Some(
        Diagnostic::warning(task.span, message)
            .hint("read it in a transition that follows the task, or let a constraint judge the result"),
    )
}

/// A caller who wants to cancel cannot, as long as the token is delayed.
fn hidden_from_callers(model: &Model) -> Vec<Diagnostic> {
    let mut delayed = model.timed_places();
    for transition in &model.transitions {
        transition.outputs().filter(|arc| !transition.delays(arc)).for_each(|arc| _ = delayed.remove(&arc.rel));
    }
    let mut warnings = Vec::new();
    for transition in
        model.transitions.iter().filter(|transition| !transition.is_automatic() && transition.part.is_none())
    {
        // One that puts the token back only paces itself.
        let is_hidden = |arc: &&Inscription| {
            delayed.contains(&arc.rel)
                && model.places[arc.place].tokens.iter().all(|first| first.after.is_some())
                && transition.out.iter().all(|output| output.rel != arc.rel)
        };
        for arc in transition.consumed().filter(is_hidden) {
            let (name, place) = (&transition.name, &model.places[arc.place].name);
            let message = format!(
                "`{name}` takes a token of `{place}`, which is always delayed, so no caller can fire it before that is due"
            );
            warnings.push(
                Diagnostic::warning(transition.span, message)
                    .hint("to cancel a timer, move the arc from `in` to `reset`"),
            );
        }
    }
    warnings
}

/// SQL works on cells as they are stored, and not on their values.
fn inexact_sql(model: &Model, action: &Action) -> Option<Diagnostic> {
    let (column, cause, hint) = action.statements().iter().find_map(|Statement { sql, .. }| {
        let has = |word: &str| sql_tokens::tokens(&sql.text).any(|token| token.is(word));
        let tables = sql.tables().filter_map(|name| find_relation(&model.relations, name));
        let mut columns = tables.flat_map(|rel| {
            sql.columns
                .iter()
                .filter_map(move |name| Some(ColumnId { rel, column: model.relations[rel].column_named(name)? }))
        });
        columns.find_map(|id| match model.relations[id].form {
            Form::DecimalNumber | Form::DecimalText
                if ["+", "-", "*", "/", "sum"].into_iter().any(has) && !has("round") && !has("printf") =>
            {
                Some((
                    id,
                    "computes in floating point, where 0.30 - 0.10 is not 0.20",
                    "round the result, as in `round(credit - :amount, 2)`, or use `del` and `add`",
                ))
            }
            Form::TimeText(_) | Form::DecimalText
                if has("where") && action.params.iter().any(|param| param.ty == model.relations[id].ty) =>
            {
                Some((
                    id,
                    "compares by spelling, so it may miss a cell that another program wrote",
                    "find the row by its key, or use `del` and `add`",
                ))
            }
            _ => None,
        })
    })?;
    let message = format!("on `{}`, the SQL of `{}` {cause}", model.column_name(column), action.name);
    Some(Diagnostic::warning(action.span, message).hint(hint))
}

fn volatile(model: &Model, place: &Place) -> Option<Diagnostic> {
    let query = &model.queries[place.query?];
    let hint = match () {
        () if query.query.body.relations().into_iter().any(|rel| model.is_volatile(rel)) => {
            "for a deadline, write a formula that compares a column with `now()`, or delay a token: `out = [\"due(id) after 1h\"]`"
        }
        () if query.query.body.reads_clock()
            && Deadlines::of(model, &normal::answers(model, &query.query)).is_volatile =>
        {
            "the engine foresees a comparison of `now()` with one column of a table, as in `due + 2d <= now()`"
        }
        () => return None,
    };
    let message =
        format!("`{}` depends on the clock or on chance, so a run reads all of it again each second", place.name);
    Some(Diagnostic::warning(query.span, message).hint(hint))
}

fn active_domain(model: &Model, query: &Query, span: Span) -> Option<Diagnostic> {
    let query = normal::answers(model, query);
    let mut first = None;
    query.body.walk(&mut |part| {
        if let Formula::Domain(var, _) = part {
            first = first.or(Some(*var));
        }
    });
    let (var, variable) = first.map(|var| (var, &query.vars[var]))?;
    let (name, ty) = (&variable.name, model.type_name(variable.ty));
    let computed = query
        .body
        .any(|part| matches!(part, Formula::Cmp(Cmp::Eq | Cmp::Succ, a, b) if [a, b].contains(&&Term::Var(var))));
    let hint = if computed {
        format!(
            "`{name}` is found only where some table holds its value: compute it in an output or an action's argument instead"
        )
    } else {
        format!(
            "this scans every {ty} column: restrict `{name}` with an atom, as in `R({name}) and ...` or `R({name}) -> ...`, \
             or narrow the domain with a named type or `tables = [...]`"
        )
    };
    Some(
        Diagnostic::warning(span, format!("no atom binds `{name}`, so it ranges over the active domain of {ty}"))
            .hint(hint),
    )
}

pub(super) fn scan(model: &Model, constraint: &Constraint, rel: RelId, after: &str) -> Option<Diagnostic> {
    let message = format!("checking `{}` scans `{}` {after}", constraint.name, model.relations[rel].name);
    let hint = "tie its atoms together by shared variables, so that a changed row leads to the rows that it affects";
    // The active domain has a warning of its own.
    let span = constraint.span.filter(|&span| active_domain(model, &constraint.violations, span).is_none())?;
    Some(Diagnostic::warning(span, message).hint(hint))
}

pub(super) fn too_new(model: &Model, place: &Place) -> Option<Diagnostic> {
    let query = &model.queries[place.query?];
    let sql = query
        .query
        .body
        .relations()
        .into_iter()
        .map(|rel| &model.relations[rel])
        .filter(|relation| relation.is_opaque());
    let mut has_pow = false;
    query.query.body.terms(&mut |term| term.walk(&mut |part| has_pow |= matches!(part, Term::Call(Function::Pow, ..))));
    if has_pow {
        let message = format!(
            "`pow` is in `{}`, so only a client with SQLite's math functions can read that view",
            crate::sql::stored_name(&model.relations[place.rel])
        );
        return Some(
            Diagnostic::warning(query.span, message)
                .hint("most have them; for the others, multiply, or install the net with --no-views"),
        );
    }
    let novelty = sql.flat_map(|relation| &relation.sql.novelties).next()?;
    let message = format!(
        "SQLite 3.40 does not know {novelty}, so such a client cannot read `{}` rightly",
        crate::sql::stored_name(&model.relations[place.rel])
    );
    Some(Diagnostic::warning(query.span, message).hint("say it in older SQL, or install the net with --no-views"))
}

pub(super) fn unindexed(model: &Model, id: ColumnId) -> Diagnostic {
    let message =
        format!("no index serves comparisons on `{}`, which is not stored as it is compared", model.column_name(id));
    Diagnostic::warning(model.relations[id].named_at, message)
        .hint("allow one on an expression: `dbnet migrate --table-indexes true`")
}

/// A fresh value must differ from the cells of columns that get no index.
pub(super) fn fresh_scan(model: &Model, transition: &Transition, fresh: &Variable) -> Option<Diagnostic> {
    let private = model.tables().find(|(_, table)| table.columns.iter().any(|column| column.is_private));
    if let Some((_, table)) = private.filter(|_| !fresh.ty.is_named() && !fresh.ty.base.is_quoted()) {
        let message = format!(
            "only your application can read all of `{}`, so the fresh `{}` may equal a value there",
            table.name, fresh.name
        );
        let hint = format!(
            "give `{}` a named type under [types], or list the net's own tables in `tables = [...]`",
            fresh.name
        );
        return Some(Diagnostic::warning(transition.span, message).hint(hint));
    }
    // A UUID is new without looking.
    let columns = conditions::snapshot_columns(model, fresh.ty);
    let scanned: Vec<ColumnId> =
        columns.iter().copied().filter(|&id| model.is_unindexed(id) && !fresh.ty.base.is_quoted()).collect();
    let (first, ty) = (model.column_name(*scanned.first()?), model.type_name(fresh.ty));
    let more = if scanned.len() > 1 { format!(" and {} more", scanned.len() - 1) } else { String::new() };
    let message = format!(
        "the fresh `{}` must differ from every {ty}, so `{first}`{more} will be scanned whenever others have written",
        fresh.name
    );
    let hint = if fresh.ty.is_named() {
        format!("index `{first}`, or leave its table out with `tables = [...]`")
    } else {
        format!("give `{}` a named type under [types], or list the net's own tables in `tables = [...]`", fresh.name)
    };
    Some(Diagnostic::warning(transition.span, message).hint(hint))
}

/// For the rows that are removed from a table and for those that are added, the constraints that they may violate.
type Stakes = BTreeMap<(RelId, bool), Vec<ConstraintId>>;

fn stakes(model: &Model) -> Stakes {
    let mut stakes = Stakes::new();
    for (id, constraint) in model.constraints.entries() {
        for seed in constraints::seeds(model, constraint) {
            stakes.entry((seed.trigger.rel, seed.trigger.added)).or_default().push(id);
        }
    }
    stakes
}

/// Something that the action might violate. Keys and foreign keys count only with `with_keys`.
fn can_fail(model: &Model, stakes: &Stakes, action: &Action, with_keys: bool) -> Option<String> {
    let (del, add) = action.facts();
    let changes = |rel: RelId, added: bool| {
        action.unseen.contains(&rel) || if added { add } else { del }.iter().any(|fact| fact.rel == rel)
    };
    let its_changes =
        action.writes.iter().flat_map(|&rel| [(rel, false), (rel, true)]).filter(|&(rel, added)| changes(rel, added));
    let at_stake = its_changes.filter_map(|change| stakes.get(&change)).flatten();
    let by_formula = at_stake
        .filter(|&&id| with_keys || model.constraints[id].span.is_some())
        .min()
        .map(|&id| &model.constraints[id]);
    by_formula.map(|constraint| format!("`{}`", constraint.name)).or_else(|| {
        action.writes.iter().find_map(|&rel| {
            let table = &model.relations[rel];
            let updates = |key: &[usize]| {
                key == table.primary_key && !action.unseen.contains(&rel) && is_update(action, rel, key)
            };
            let mut keys = table.indexes.iter().filter(|index| index.unique);
            let collides = keys.any(|key| key.columns.len() < table.columns.len() && !updates(&key.columns));
            let cause = match () {
                () if table.triggers.iter().any(|trigger| trigger.sql.may(Habit::Raise)) => "a trigger",
                () if changes(rel, true) && !table.checks.is_empty() => "a CHECK",
                () if changes(rel, true) && collides && with_keys => "a key",
                () => return None,
            };
            Some(format!("{cause} of `{}`", table.name))
        })
    })
}

/// An update whose row is gone is an insert, and lacks the columns that it leaves out.
fn update_of_gone_row(model: &Model, transition: &Transition) -> Option<String> {
    let (id, arguments) = transition.action.as_ref()?;
    let condition = std::cell::LazyCell::new(|| conditions::whole(model, transition).query.body);
    model.actions[*id].facts().1.iter().find_map(|fact| {
        let table = &model.relations[fact.rel];
        let is_lacking = |&column: &usize| {
            let described = &table.columns[column];
            let has_default =
                table.rowid_alias == Some(column) || !matches!(described.default, DefaultValue::Constant(Val::Null));
            described.not_null && !has_default && !fact.columns.contains(&column)
        };
        let lacking = table.stored_columns().into_iter().find(is_lacking)?;
        let argument = |column: usize| {
            fact.value_in(column, &fact.terms).map(|term| term.as_var().map_or(term, |param| &arguments[param]))
        };
        let is_its_row = |atom: &Atom| {
            atom.rel == fact.rel
                && fact.has_primary_key(table)
                && table.primary_key.iter().all(|&key| atom.args[key].as_ref() == argument(key))
        };
        let cause = format!("`{}`, if no row has its key", table.rule_name("NOT NULL", &[lacking]));
        (!requires(&condition, &is_its_row)).then_some(cause)
    })
}

/// Whether such an atom is true wherever the formula is.
fn requires(formula: &Formula, is_wanted: &dyn Fn(&Atom) -> bool) -> bool {
    match formula {
        Formula::Atom(atom) => is_wanted(atom),
        Formula::And(parts) => parts.iter().any(|part| requires(part, is_wanted)),
        Formula::Or(parts) => parts.iter().all(|part| requires(part, is_wanted)),
        Formula::Exists(_, body) => requires(body, is_wanted),
        _ => false,
    }
}

/// Whether each fact added to the table takes the place of whichever row has its key.
fn is_update(action: &Action, rel: RelId, key: &[usize]) -> bool {
    let (del, add) = action.facts();
    add.iter().filter(|fact| fact.rel == rel).all(|fact| {
        let term = |column: &usize| {
            fact.columns.iter().position(|named| named == column).map(|position| &fact.terms[position])
        };
        del.iter().any(|gone| {
            gone.rel == rel
                && gone
                    .columns
                    .iter()
                    .zip(&gone.terms)
                    .all(|(column, value)| key.contains(column) && term(column) == Some(value))
        })
    })
}
