//! A plan as one `SELECT`.

use super::{Clock, Dialect, Operand, Operands, Tokens, column_list, name_of, quote};
use crate::error::{Error, Result};
use crate::limits::STATEMENT_BYTES;
use crate::model::{ColumnId, Columns, Fold, Formula, Kind, Relation, Relations, Term, Var, Variable, Vars};
use crate::plan::{Branch, Folding, Order, Plan, Scan, Step, Test};
use crate::syntax::ast::{Cmp, Op};
use crate::value::{Base, Val, join, list};

/// Stays below SQLite's limits of 500 compound terms and an expression depth of 1,000.
const CHUNK: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    /// Runs once over everything: distinct rows, and SQLite picks the join order.
    Whole,
    /// Runs often, in the plan's own join order.
    Prepared,
    /// Like `Prepared`, for a reader that cannot release the tokens that have come due.
    Lookahead,
}

/// Renders plans that share one `WITH` clause.
pub(crate) struct Renderer<'a> {
    dialect: &'a dyn Dialect,
    relations: &'a Relations,
    style: Style,
    /// Each common table expression with its name.
    ctes: Vec<(String, String)>,
    domains: Vec<(Columns, Base)>,
    /// What each variable stands for.
    env: Vec<Operand>,
    vars: Vec<Variable>,
    /// The variables of the place that gives the rows their order.
    of_oldest_first: Vars,
    aliases: usize,
    size: usize,
}

pub(crate) fn select(dialect: &dyn Dialect, relations: &Relations, plan: &Plan, style: Style) -> Result<String> {
    let mut renderer = Renderer::new(dialect, relations, style);
    let body = renderer.plan(plan)?;
    Ok(renderer.finish(body))
}

fn indent(text: &str) -> String {
    // A line break inside a string or a name is part of it.
    let mut quote = None;
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        out.push(c);
        match (c, quote) {
            ('\'' | '"', None) => quote = Some(c),
            (_, Some(open)) if open == c => quote = None,
            ('\n', None) => out.push_str("  "),
            _ => {}
        }
    }
    out
}

fn subquery(select: &str) -> String {
    format!("({}\n)", indent(&format!("\n{select}")))
}

fn chain(parts: Vec<String>, operator: &str) -> String {
    if parts.len() <= CHUNK {
        return parts.join(operator);
    }
    chain(parts.chunks(CHUNK).map(|chunk| format!("({})", chunk.join(operator))).collect(), operator)
}

fn compound(selects: Vec<String>, operator: &str) -> String {
    if selects.len() <= CHUNK {
        return selects.join(operator);
    }
    compound(
        selects.chunks(CHUNK).map(|chunk| format!("SELECT * FROM {} AS u", subquery(&chunk.join(operator)))).collect(),
        operator,
    )
}

impl<'a> Renderer<'a> {
    pub fn new(dialect: &'a dyn Dialect, relations: &'a Relations, style: Style) -> Self {
        Self {
            dialect,
            vars: Vec::new(),
            of_oldest_first: Vars::new(),
            relations,
            style,
            ctes: Vec::new(),
            domains: Vec::new(),
            env: Vec::new(),
            aliases: 0,
            size: 0,
        }
    }

    /// Defines a helper relation for the plans that follow.
    pub fn define(&mut self, helper: &Relation, plan: &Plan) -> Result<()> {
        let body = self.plan(plan)?;
        let columns = if helper.columns.is_empty() {
            String::new()
        } else {
            format!(" ({})", column_list(helper, 0..helper.columns.len()))
        };
        self.ctes.push((name_of(helper), format!("{columns} AS {}", subquery(&body))));
        Ok(())
    }

    pub fn finish(self, body: String) -> String {
        if self.ctes.is_empty() {
            return body;
        }
        format!("WITH {}\n{body}", join(self.ctes.iter().map(|(name, rest)| format!("{name}{rest}")), ",\n"))
    }

    pub fn plan(&mut self, plan: &Plan) -> Result<String> {
        self.env = vec![Operand::default(); plan.vars.len()];
        self.vars.clone_from(&plan.vars);
        for (position, &var) in plan.inputs.iter().enumerate() {
            self.env[var] = Operand::nullable(self.dialect.parameter(position));
        }
        let whole = self.style == Style::Whole;
        let mut selects = Vec::new();
        for branch in &plan.branches {
            let (rest, aliases) =
                self.branch(branch, if let Order::ByStep(step) = plan.order { Some(step) } else { None })?;
            let outputs = list(plan.outputs.iter().map(|&var| &self.env[var].text));
            let distinct = if whole && plan.branches.len() == 1 { "DISTINCT " } else { "" };
            let order = if let Order::ByStep(step) = plan.order {
                let from = format!("\n  AND {}._id >= {}", aliases[step], self.dialect.parameter(plan.inputs.len()));
                let is_keyed = matches!(&branch[step], Step::Scan(scan) if !scan.keys.is_empty());
                let age = self.dialect.by_age(&aliases[step], if is_keyed { Tokens::Matching } else { Tokens::All });
                format!("{}\nORDER BY {age}", if plan.resumes { &from } else { "" })
            } else {
                String::new()
            };
            selects.push(format!("SELECT {distinct}{}{rest}{order}", if outputs.is_empty() { "1" } else { &outputs }));
        }
        if selects.is_empty() {
            let bases = plan
                .outputs
                .iter()
                .map(|&var| plan.vars[var].ty.base)
                .chain(plan.outputs.is_empty().then_some(Base::Int));
            selects.push(format!(
                "SELECT {} WHERE {}",
                list(bases.map(|base| self.dialect.null(base))),
                self.truth(false)
            ));
        }
        Ok(compound(selects, if whole { "\nUNION\n" } else { "\nUNION ALL\n" }))
    }

    fn spend(&mut self, text: &str) -> Result<()> {
        self.size += text.len();
        if self.size > STATEMENT_BYTES {
            return Err(Error::bad_net(format!("its SQL is larger than the limit of {} MiB", STATEMENT_BYTES >> 20)));
        }
        Ok(())
    }

    /// The `FROM` and `WHERE` clauses, and each step's alias.
    fn branch(&mut self, branch: &Branch, by_age: Option<usize>) -> Result<(String, Vec<String>)> {
        let (mut from, mut conditions, mut aliases) = (Vec::new(), Vec::new(), Vec::new());
        for step in branch {
            self.aliases += usize::from(matches!(step, Step::Scan(_) | Step::Domain(..) | Step::Distinct(..)));
            let alias = format!("t{}", self.aliases);
            match step {
                Step::Scan(scan) => {
                    from.push(format!("{} AS {alias}", self.scan(scan, &alias, &mut conditions)?));
                    if by_age == Some(aliases.len()) {
                        self.of_oldest_first.extend(scan.binds.iter().map(|(_, var)| var));
                    }
                }
                Step::Domain(var, columns) => {
                    from.push(format!("{} AS {alias}", self.domain(*var, columns)?));
                    self.env[*var] = Operand::nullable(format!("{alias}.value"));
                }
                Step::Let(var, Term::Const(Val::Null)) => {
                    self.env[*var] = Operand::nullable(self.dialect.null(self.vars[*var].ty.base))
                }
                Step::Let(var, term) => {
                    self.env[*var] = self.term(term)?;
                    self.of_oldest_first.extend(self.is_of_oldest_first(term).then_some(*var));
                }
                Step::Clock(var) => {
                    self.env[*var] = Operand { text: self.clock(self.vars[*var].ty.base), nullable: false }
                }
                Step::Aggregate(var, folding) => self.env[*var] = self.aggregate(folding)?,
                Step::Distinct(vars, branches) => {
                    from.push(format!("{} AS {alias}", self.distinct(vars, branches)?));
                    for (&var, number) in vars.iter().zip(1..) {
                        self.env[var] = Operand::nullable(format!("{alias}.c{number}"));
                    }
                }
                // As one more loop of the join, this would make the database sort all rows to find the oldest.
                Step::Filter(test @ Test::Exists(_)) if by_age.is_some() => {
                    conditions.push(self.dialect.only_tested(&self.test(test, false)?))
                }
                Step::Filter(test) => conditions.push(self.test(test, false)?),
            }
            aliases.push(alias);
        }
        let mut text = String::new();
        if !from.is_empty() {
            let ordered = format!("\n{} ", self.dialect.ordered_join());
            text += &format!("\nFROM {}", from.join(if self.style == Style::Whole { ", " } else { &ordered }));
        }
        if !conditions.is_empty() {
            text += &format!("\nWHERE {}", indent(&chain(conditions, "\nAND ")));
        }
        Ok((text, aliases))
    }

    fn clock(&self, base: Base) -> String {
        self.dialect.clock(if self.style == Style::Whole { Clock::Database } else { Clock::Engine }, base)
    }

    fn aggregate(&mut self, Folding { fold, term, base, rows }: &Folding) -> Result<Operand> {
        let rest = self.branch(rows, None)?.0;
        let select = if *fold == Fold::Count && *term == Term::Const(Val::Int(1)) {
            format!("SELECT count(*){rest}")
        } else {
            // An aggregate of outer columns alone would belong to the outer query.
            let values = subquery(&format!("SELECT {} AS v{rest}", self.term(term)?.text));
            self.dialect.aggregate(*fold, *base, &format!("{values} AS g"))
        };
        Ok(Operand { text: subquery(&select), nullable: *fold != Fold::Count })
    }

    fn distinct(&mut self, vars: &[Var], branches: &[Branch]) -> Result<String> {
        let mut selects = Vec::new();
        for branch in branches {
            let rest = self.branch(branch, None)?.0;
            let cells = vars.iter().zip(1..).map(|(&var, number)| format!("{} AS c{number}", self.env[var].text));
            selects.push(format!("SELECT DISTINCT {}{rest}", list(cells)));
        }
        Ok(subquery(&compound(selects, "\nUNION\n")))
    }

    fn source(&mut self, relation: &Relation) -> String {
        let name = name_of(relation);
        if relation.kind == Kind::Sql && self.ctes.iter().all(|cte| cte.0 != name) {
            let columns = column_list(relation, 0..relation.columns.len());
            self.ctes.push((name.clone(), format!(" ({columns}) AS NOT MATERIALIZED (\n{}\n)", relation.sql.text)));
        }
        name
    }

    fn scan(&mut self, scan: &Scan, alias: &str, conditions: &mut Vec<String>) -> Result<String> {
        let (dialect, relation) = (self.dialect, &self.relations[scan.rel]);
        let cell = |column: usize| format!("{alias}.{}", quote(&relation.columns[column].name));
        let read = |column: usize| dialect.read(&relation.columns[column], &cell(column));
        let equals =
            |column: usize, value: &Operand| dialect.cell_equals(&relation.columns[column], &cell(column), value);
        for (column, term) in &scan.keys {
            conditions.push(equals(*column, &self.term(term)?));
        }
        conditions.extend(scan.repeats.iter().map(|&(first, column)| equals(column, &Operand::nullable(read(first)))));
        for &column in &scan.misfits {
            conditions.extend(dialect.misfit(&relation.columns[column], &cell(column)));
        }
        // It follows from those, and lets the database use the index of the misfits.
        conditions
            .extend((!scan.misfits.is_empty()).then(|| any_misfit(dialect, relation, &format!("{alias}."))).flatten());
        for &(column, var) in &scan.binds {
            self.env[var] = Operand { text: read(column), nullable: !relation.columns[column].not_null };
        }
        if relation.kind == Kind::Place && !scan.delayed {
            conditions.push(available(dialect, &format!("{alias}._due"), self.style));
        }
        let source = self.source(relation);
        self.spend(&source)?;
        Ok(source)
    }

    fn domain(&mut self, var: Var, columns: &Columns) -> Result<String> {
        let base = self.vars[var].ty.base;
        let known = self.domains.iter().position(|known| known.0 == *columns && known.1 == base);
        let name = quote(&format!("dbnet_domain_{}", known.unwrap_or(self.domains.len()) + 1));
        if known.is_none() {
            let mut selects = Vec::new();
            for &ColumnId { rel, column } in columns.iter() {
                let column = &self.relations[rel].columns[column];
                let source = self.source(&self.relations[rel]);
                let cell = format!("d.{}", quote(&column.name));
                // A cell of the wrong type is no value of the type.
                let fitting =
                    self.dialect.misfit(column, &cell).map(|misfit| format!(" WHERE NOT {misfit}")).unwrap_or_default();
                selects
                    .push(format!("SELECT DISTINCT {} FROM {source} AS d{fitting}", self.dialect.read(column, &cell)));
            }
            let body = if selects.is_empty() {
                format!("SELECT {} WHERE {}", self.dialect.null(base), self.truth(false))
            } else {
                compound(selects, "\nUNION ")
            };
            self.spend(&body)?;
            self.domains.push((columns.clone(), base));
            self.ctes.push((name.clone(), format!(" (value) AS {}", subquery(&body))));
        }
        Ok(name)
    }

    /// With `exact` the result is never NULL, which a negation would not turn to true.
    fn test(&mut self, test: &Test, exact: bool) -> Result<String> {
        let mut all = |parts: &[Test], operator| -> Result<String> {
            Ok(format!(
                "({})",
                chain(parts.iter().map(|part| self.test(part, exact)).collect::<Result<_>>()?, operator)
            ))
        };
        Ok(match test {
            Test::And(parts) => all(parts, " AND ")?,
            Test::Or(parts) => all(parts, " OR ")?,
            Test::Pure(formula) => self.pure(formula, exact)?,
            Test::Not(inner) => format!("NOT {}", self.test(inner, true)?),
            Test::Iff(a, b) => format!("({}) = ({})", self.test(a, true)?, self.test(b, true)?),
            Test::Exists(branches) if branches.is_empty() => self.truth(false),
            Test::Exists(branches) => {
                let selects = branches.iter().map(|branch| Ok(format!("SELECT 1{}", self.branch(branch, None)?.0)));
                format!("EXISTS {}", subquery(&compound(selects.collect::<Result<_>>()?, "\nUNION ALL\n")))
            }
            Test::InDomain(var, columns) if self.style == Style::Whole => {
                let (domain, value) = (self.domain(*var, columns)?, self.term(&Term::Var(*var))?.text);
                self.dialect.is_among(&value, &domain)
            }
            Test::InDomain(var, columns) => {
                let find = |&ColumnId { rel, column }: &ColumnId| {
                    vec![Step::Scan(Scan { keys: vec![(column, Term::Var(*var))], ..Scan::of(rel) })]
                };
                self.test(&Test::Exists(columns.iter().map(find).collect()), exact)?
            }
        })
    }

    fn pure(&mut self, formula: &Formula, exact: bool) -> Result<String> {
        let mut all = |parts: &[Formula], operator| -> Result<String> {
            Ok(format!(
                "({})",
                chain(parts.iter().map(|part| self.pure(part, exact)).collect::<Result<_>>()?, operator)
            ))
        };
        Ok(match formula {
            Formula::And(parts) if !parts.is_empty() => all(parts, " AND ")?,
            Formula::Or(parts) if !parts.is_empty() => all(parts, " OR ")?,
            Formula::Iff(a, b) => format!("({}) = ({})", self.pure(a, true)?, self.pure(b, true)?),
            Formula::Cmp(cmp, a, b) => self.comparison(*cmp, a, b, exact)?,
            Formula::Not(inner) => match &**inner {
                Formula::Cmp(Cmp::Eq, a, b) => {
                    format!("{} {} {}", self.term(a)?.text, self.dialect.distinct(), self.term(b)?.text)
                }
                _ => format!("NOT ({})", self.pure(inner, true)?),
            },
            _ => self.truth(formula.is_true()),
        })
    }

    fn truth(&self, truth: bool) -> String {
        self.dialect.literal(&Val::bool(truth))
    }

    fn is_of_oldest_first(&self, term: &Term) -> bool {
        term.as_var().is_some_and(|var| self.of_oldest_first.contains(&var))
    }

    fn is_string(&self, term: &Term) -> bool {
        match term {
            Term::Var(var) => self.vars[*var].ty.base == Base::String,
            Term::Const(value) => value.as_str().is_some(),
            other => matches!(other, Term::Op(_, Base::String, ..) | Term::Call(_, Base::String, _)),
        }
    }

    fn comparison(&mut self, cmp: Cmp, left: &Term, right: &Term, exact: bool) -> Result<String> {
        let next = Term::Op(Op::Add, Base::Int, Box::new(left.clone()), Box::new(Term::Const(Val::Int(1))));
        let mut side = |term: &Term| -> Result<Operand> {
            let mut operand = self.term(term)?;
            if matches!(cmp, Cmp::Lt | Cmp::Le)
                && self.is_string(term)
                && let Some(ordered) = self.dialect.in_code_point_order(&operand.text)
            {
                operand.text = ordered;
            }
            // If the database found the tokens by this range, it would have to sort them all by age.
            let is_range = matches!(cmp, Cmp::Lt | Cmp::Le) && self.is_of_oldest_first(term);
            Ok(if is_range { Operand { text: self.dialect.only_tested(&operand.text), ..operand } } else { operand })
        };
        let (left, right) = (side(if cmp == Cmp::Succ { &next } else { left })?, side(right)?);
        let nullable = left.nullable || right.nullable;
        let operator = match cmp {
            Cmp::Eq if nullable => self.dialect.same(),
            Cmp::Eq | Cmp::Succ => "=",
            Cmp::Lt => "<",
            Cmp::Le => "<=",
        };
        let text = format!("{} {operator} {}", left.text, right.text);
        Ok(if exact && nullable && cmp != Cmp::Eq { format!("coalesce({text}, {})", self.truth(false)) } else { text })
    }

    fn term(&mut self, term: &Term) -> Result<Operand> {
        let operand = match term {
            Term::Var(var) => self.env[*var].clone(),
            Term::Const(value) => Operand { text: self.dialect.literal(value), nullable: value.is_null() },
            _ => Operand::nullable(self.dialect.computed(term, Operands { env: &self.env, vars: &self.vars })),
        };
        self.spend(&operand.text)?;
        Ok(operand)
    }
}

/// A cell that a firing reads is of the wrong type. Each column's name comes after `prefix`. `None` if none can be.
pub(crate) fn any_misfit(dialect: &dyn Dialect, relation: &Relation, prefix: &str) -> Option<String> {
    let suspects = relation.suspect_columns().into_iter().map(|column| &relation.columns[column]);
    let each: Vec<String> =
        suspects.filter_map(|column| dialect.misfit(column, &format!("{prefix}{}", quote(&column.name)))).collect();
    (!each.is_empty()).then(|| format!("({})", chain(each, " OR ")))
}

/// A token can be taken.
pub(crate) fn available(dialect: &dyn Dialect, due: &str, style: Style) -> String {
    if style == Style::Lookahead {
        format!("({due} IS NULL OR {due} <= {})", dialect.now())
    } else {
        format!("{due} IS NULL")
    }
}
