//! Elaborates formulas and the atoms in them.

use super::guess::{common, is_of};
use super::positions::positional;
use super::scope::{Guess, Pass, Scope};
use super::want::Want;
use crate::diagnostic::Span;
use crate::model::{self, Atom, ColumnId, Formula, PlaceId, Probe, RelId, Relation, Term, Type, find_relation};
use crate::syntax::ast::{Call, Cmp, Expr, Kind, Name};
use crate::value::{Base, Val, counted, list};

impl Scope<'_> {
    pub fn formula(&mut self, expr: &Expr) -> Formula {
        let outer = std::mem::take(&mut self.aggregates);
        let formula = self.bare_formula(expr);
        formula.with_aggregates(std::mem::replace(&mut self.aggregates, outer))
    }

    /// Leaves the aggregates of its terms in [`Scope::aggregates`].
    pub fn bare_formula(&mut self, expr: &Expr) -> Formula {
        let is_true = |term| Formula::equal(term, Term::Const(Val::True));
        match &expr.kind {
            Kind::Literal(Val::True) => Formula::TRUE,
            Kind::Literal(Val::False) => Formula::FALSE,
            Kind::Not(inner) => self.formula(inner).negated(),
            Kind::And(parts) => Formula::And(parts.iter().map(|part| self.formula(part)).collect()),
            Kind::Or(parts) => Formula::Or(parts.iter().map(|part| self.formula(part)).collect()),
            Kind::Iff(a, b) => Formula::Iff(Box::new(self.formula(a)), Box::new(self.formula(b))),
            Kind::Compare(cmp, a, b) => self.comparison(*cmp, a, b),
            Kind::Exists(binders, body) => {
                self.needs_relations(expr.span, "a quantifier");
                let vars = self.bind(binders);
                let body = self.formula(body);
                self.hide(vars.len());
                Formula::Exists(vars, Box::new(body))
            }
            Kind::Name(name)
                if self.allow.state && name.eq_ignore_ascii_case("deadlock") && self.lookup(name).is_none() =>
            {
                is_true(Term::Var(self.probe(Probe::Deadlock, expr.span)))
            }
            Kind::Name(_) => {
                let ty = self.guess(expr).map(Guess::ty).filter(|ty| ty.base == Base::Bool).unwrap_or(Type::BOOL);
                is_true(self.term(expr, Want { evidence: Pass::Literals, ..Want::exactly(ty) }))
            }
            Kind::Call(call) if let Some(query) = self.query_named(&call.name.text) => {
                let (columns, body) = self.answer_of(query, call, expr.span);
                if columns.is_empty() { body } else { Formula::Exists(columns, Box::new(body)) }
            }
            Kind::Call(call) => self.predicate(call, expr).unwrap_or_else(is_true),
            Kind::Token(call)
                if self.allow.places
                    && let Some((task, places)) = self.jobs_named(&call.name.text) =>
            {
                let model = self.model;
                let given =
                    if call.bare { Vec::new() } else { self.arguments(&model.tasks[task].inputs, call, expr.span) };
                let atom = |place: PlaceId| {
                    let (rel, mut args) = (model.places[place].rel, given.clone());
                    args.resize(model.relations[rel].columns.len(), None);
                    Formula::Atom(Atom { rel, args, delayed: true })
                };
                if let [place] = places[..] { atom(place) } else { Formula::Or(places.into_iter().map(atom).collect()) }
            }
            Kind::Token(call) if self.allow.places => {
                let Some(place) = self.place(&call.name) else { return Formula::FALSE };
                let rel = self.model.places[place].rel;
                let any = vec![None; self.model.relations[rel].columns.len()];
                let args = if call.bare { any } else { self.atom(rel, call, expr.span).args };
                Formula::Atom(Atom { rel, args, delayed: true })
            }
            Kind::Token(_) => {
                self.no_formula(expr.span, "`@place` stands only in a property, an alert, a test and `dbnet query`")
            }
            Kind::Next(..) | Kind::Until(..) | Kind::AllRuns(_) | Kind::Fixpoint { .. } => {
                self.no_formula(expr.span, "a temporal operator cannot stand inside a term")
            }
            _ => self.no_formula(expr.span, "expected a formula, found a term"),
        }
    }

    fn no_formula(&mut self, span: Span, message: &str) -> Formula {
        self.error(span, message);
        Formula::FALSE
    }

    fn needs_relations(&mut self, span: Span, what: &str) {
        if !self.allow.relations {
            let hint = "to look at the database, read a view place";
            self.error_with(span, format!("{what} is not allowed in a guard or a term"), hint);
        }
    }

    fn comparison(&mut self, cmp: Cmp, a: &Expr, b: &Expr) -> Formula {
        let mut shared = common(self.guess(a), self.guess(b));
        if cmp == Cmp::Succ && shared.is_none_or(|guess| guess.ty().base != Base::Int) {
            shared = Some(Guess::Loose(Base::Int));
        }
        // Two times differ by a real, which may well be held against an int.
        let is_computed_real = |side: &Expr| {
            matches!(side.kind, Kind::Arith(..) | Kind::Call(_)) && self.guess(side) == Some(Guess::Loose(Base::Real))
        };
        if cmp != Cmp::Succ && is_of(shared, |base| base == Base::Int) && (is_computed_real(a) || is_computed_real(b)) {
            return Formula::Cmp(cmp, self.widened(a), self.widened(b));
        }
        let want = Want { direct: cmp == Cmp::Eq, ..Want::like(shared) };
        Formula::Cmp(cmp, self.term(a, want), self.term(b, want))
    }

    /// A call in a formula's position: an atom, or else a term of type bool.
    fn predicate(&mut self, call: &Call, expr: &Expr) -> Result<Formula, Term> {
        let (model, name) = (self.model, &call.name);
        if let Some(rel) = find_relation(&model.relations, &name.text).filter(|_| self.allow.relations) {
            return Ok(Formula::Atom(self.atom(rel, call, expr.span)));
        }
        match (name.text.to_ascii_lowercase().as_str(), call.args.as_slice()) {
            ("succ", [a, b]) => return Ok(self.comparison(Cmp::Succ, &a.value, &b.value)),
            ("succ", _) => self.error(expr.span, "wrong arity: write `succ(a, b)`"),
            ("bernoulli" | "contains" | "coalesce", _) => return Err(self.term(expr, Want::exactly(Type::BOOL))),
            ("enabled", [arg]) if self.allow.state => {
                let text = match &arg.value.kind {
                    Kind::Name(text) => text.clone(),
                    Kind::Literal(value) => value.plain(),
                    _ => String::new(),
                };
                let unit = self.unit.clone();
                let known = unit.visible(model.written_transitions().map(|(_, transition)| transition.name.as_str()));
                let parts: Vec<Formula> = (model.parts_of(&unit.qualified(&text)))
                    .map(|part| Term::Var(self.probe(Probe::Enabled(model.start_of(part)), expr.span)))
                    .map(|probe| Formula::equal(probe, Term::Const(Val::True)))
                    .collect();
                match model.by_name.transitions.get(&*unit.qualified(&text)).copied() {
                    _ if !parts.is_empty() => return Ok(Formula::Or(parts)),
                    Some(transition) => {
                        return Err(Term::Var(self.probe(Probe::Enabled(model.start_of(transition)), expr.span)));
                    }
                    None => self.unknown("transition", &Name { text, span: arg.value.span }, known),
                }
            }
            _ if !self.allow.relations => self.needs_relations(expr.span, "a relation"),
            _ if self.broken.contains(&format!("query {}", self.unit.qualified(&name.text))) => {
                self.unknown("query", name, [])
            }
            _ if self.allow.places && model.by_name.places.contains_key(&*self.unit.place(&name.text)) => {
                self.error_with(name.span, format!("`{}` is a place", name.text), format!("write `@{}`", name.text));
            }
            _ => self.unknown_table(name),
        }
        self.mention(call);
        Ok(Formula::FALSE)
    }

    pub fn unknown_table(&mut self, name: &Name) {
        let is_formula = self.allow.relations;
        let tables = self
            .model
            .relations
            .iter()
            .filter(|relation| matches!(relation.kind, model::Kind::Table | model::Kind::View));
        let (unit, queries) =
            (self.unit.clone(), self.model.queries.iter().filter(|_| is_formula).map(|query| query.name.as_str()));
        self.unknown("table", name, tables.map(|table| table.name.as_str()).chain(unit.visible(queries)));
    }

    /// Finds the errors in the arguments of a call that has one itself.
    pub fn mention(&mut self, call: &Call) {
        for arg in call.args.iter().filter(|arg| !matches!(arg.value.kind, Kind::Wildcard)) {
            self.term(&arg.value, Want::ANY);
        }
    }

    pub fn place(&mut self, name: &Name) -> Option<PlaceId> {
        let unit = self.unit.clone();
        let known = unit
            .visible(self.model.written_places().map(|(_, place)| place.name.as_str()))
            .chain(unit.ports.keys().map(String::as_str));
        let found = self.model.by_name.places.get(&*unit.place(&name.text)).copied();
        if found.is_none() {
            self.unknown("place", name, known);
        }
        found
    }

    pub fn atom(&mut self, rel: RelId, call: &Call, span: Span) -> Atom {
        let relation = &self.model.relations[rel];
        let args = self.arguments(relation, call, span);
        if self.pass == Pass::Report && relation.kind == model::Kind::Table && !relation.is_left_out {
            let named = (0..args.len()).filter(|&column| args[column].is_some());
            self.columns.extend(named.map(|column| (ColumnId { rel, column }, span)));
        }
        Atom::new(rel, args)
    }

    /// A term for each column that the call gives one.
    pub fn arguments(&mut self, relation: &Relation, call: &Call, span: Span) -> Vec<Option<Term>> {
        let columns = &relation.columns;
        if relation.is_left_out {
            self.report(|_| super::usage::left_out(&relation.name, call.name.span));
        }
        let mut args = vec![None; columns.len()];
        for (at, expr) in
            self.arrange(relation, call, span).into_iter().filter(|(_, expr)| !matches!(expr.kind, Kind::Wildcard))
        {
            if columns[at].ty == Type::RAW {
                let (table, column) = (&relation.name, &columns[at].name);
                let stored = if columns[at].declared.to_ascii_uppercase().contains("ID") { "text" } else { "blob" };
                let hint = format!(
                    "write `_`, or give it a type under [types], such as \
                     key = {{ base = \"uuid\", stored = \"{stored}\", columns = [\"{table}.{column}\"] }}"
                );
                self.error_with(
                    expr.span,
                    format!("the column `{}` has no type that a net can use", columns[at].name),
                    hint,
                );
            } else {
                args[at] = Some(self.term(expr, Want::exactly(columns[at].ty)));
            }
        }
        args
    }

    /// The column of each argument, whether they are given by position or by name.
    pub fn arrange<'e>(&mut self, relation: &Relation, call: &'e Call, span: Span) -> Vec<(usize, &'e Expr)> {
        let unit = self.unit.clone();
        let port = unit.ports.get(&call.name.text).filter(|port| port.place.name == relation.name);
        let labels: Vec<&str> = match port.filter(|port| port.columns.len() == relation.columns.len()) {
            Some(port) => port.columns.iter().map(String::as_str).collect(),
            None => relation.column_names().collect(),
        };
        let values = call.args.iter().map(|arg| &arg.value);
        if call.args.iter().all(|arg| arg.label.is_none()) {
            match positional(relation, call) {
                Some(Ok(columns)) => {
                    return columns
                        .into_iter()
                        .zip(values)
                        .filter_map(|(column, value)| Some((column?, value)))
                        .collect();
                }
                Some(Err(gone)) => {
                    let message =
                        format!("`{}` has lost the column `{gone}`, which this atom has by position", relation.name);
                    self.error_with(span, message, "name the columns, as in `Order(id: o)`, and run `dbnet migrate`");
                    self.mention(call);
                    return Vec::new();
                }
                None => {}
            }
            let (name, has) = (&relation.name, counted(relation.columns.len(), "column"));
            let hint = format!("write `{name}({})`", list(relation.column_names()));
            self.error_with(span, format!("wrong arity: `{name}` has {has}, not {}", call.args.len()), hint);
            self.mention(call);
            return Vec::new();
        }
        let mut arranged: Vec<(usize, &Expr)> = Vec::new();
        for arg in &call.args {
            let Some(Expr { kind: Kind::Name(text), span, .. }) = &arg.label else {
                self.error_with(
                    arg.value.span,
                    "this argument names no column",
                    "give all by position, or all as `column: term`",
                );
                continue;
            };
            match labels.iter().position(|label| label.eq_ignore_ascii_case(text)) {
                Some(at) if arranged.iter().any(|(other, _)| *other == at) => {
                    self.error(*span, format!("the column `{text}` is given twice"));
                }
                Some(at) => arranged.push((at, &arg.value)),
                None => self.unknown("column", &Name { text: text.clone(), span: *span }, labels.iter().copied()),
            }
        }
        arranged
    }
}
