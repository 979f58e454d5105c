//! Whether SQL depends on nothing but the set of rows. Only what is known to is trusted.
//!
//! Much of that turns on the schema. `(SELECT v FROM T WHERE id = :id)` gives whichever row comes first, unless `id` is a
//! key. So the answer is a list of [`Proviso`]s, which whoever knows the tables can check.

use std::collections::BTreeSet;

use sqlite3_parser::ast::{
    As, CompoundOperator, Expr, FromClause, FunctionCallOrder, FunctionTail, Literal, Name, OneSelect, Operator, Over,
    QualifiedName, ResultColumn, Select, SelectTable, Set,
};

use super::names::plain;
use crate::model::{Proviso, Write};

/// Their results follow from their arguments. The clock and chance are habits of their own.
const FUNCTIONS: &str = "abs acos acosh asin asinh atan atan2 atanh ceil ceiling char coalesce concat concat_ws cos cosh \
    date datetime degrees exp floor format glob hex if ifnull iif instr json json_array json_array_length json_extract \
    json_insert json_object json_patch json_quote json_remove json_replace json_set json_type json_valid julianday length \
    like likelihood likely ln log log10 log2 lower ltrim max min mod nullif octet_length pi pow power printf quote radians \
    random randomblob replace round rtrim sign sin sinh sqrt strftime substr substring tan tanh time timediff trim trunc \
    typeof unhex unicode unistr unixepoch unlikely upper zeroblob current_date current_time current_timestamp";
const SUMS: [&str; 3] = ["sum", "total", "avg"];
const LISTS: [&str; 3] = ["group_concat", "string_agg", "json_group_array"];
/// Tied rows get the same result from these.
const RANKS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

#[derive(Default)]
pub(super) struct Order {
    provisos: Vec<Proviso>,
    is_distrusted: bool,
    has_collate: bool,
}

/// A column, with the table or the alias before it.
struct Reference {
    qualifier: Option<String>,
    column: String,
}

/// One of the things in a `FROM`.
struct Source {
    /// `None` for a subquery or a function.
    table: Option<String>,
    alias: String,
}

fn alias(name: &As<'_>) -> String {
    let (As::As(name) | As::Elided(name)) = name;
    plain(name.0)
}

fn reference(expr: &Expr<'_>) -> Option<Reference> {
    let (qualifier, column) = match expr {
        Expr::Id(name) => (None, name.0),
        Expr::Name(name) => (None, name.0),
        Expr::Qualified(table, name) | Expr::DoublyQualified(_, table, name) => (Some(plain(table.0)), name.0),
        _ => return None,
    };
    Some(Reference { qualifier, column: plain(column) })
}

/// `None` if it has a subquery, which may name any column.
fn operands<'a, 'text>(expr: &'a Expr<'text>) -> Option<Vec<&'a Expr<'text>>> {
    Some(match expr {
        Expr::Between { lhs, start, end, .. } => vec![lhs, start, end],
        Expr::Binary(left, _, right) => vec![left, right],
        Expr::Case { base, when_then_pairs, else_expr } => {
            when_then_pairs.iter().flat_map(|(when, then)| [when, then]).chain(*base).chain(*else_expr).collect()
        }
        Expr::Cast { expr: inner, .. }
        | Expr::Collate(inner, _)
        | Expr::IsNull(inner)
        | Expr::NotNull(inner)
        | Expr::Unary(_, inner) => vec![inner],
        Expr::FunctionCall { args, .. } => args.unwrap_or_default().iter().collect(),
        Expr::InList { lhs, rhs, .. } => rhs.unwrap_or_default().iter().chain([*lhs]).collect(),
        Expr::Like { lhs, rhs, escape, .. } => [*lhs, *rhs].into_iter().chain(*escape).collect(),
        Expr::Parenthesized(inner) => inner.iter().collect(),
        Expr::Raise(_, message) => message.iter().copied().collect(),
        Expr::Exists(_) | Expr::Subquery(_) | Expr::InSelect { .. } | Expr::InTable { .. } => return None,
        Expr::Id(_) | Expr::Name(_) | Expr::Qualified(..) | Expr::DoublyQualified(..) => Vec::new(),
        Expr::Literal(_) | Expr::Variable(_) | Expr::FunctionCallStar { .. } => Vec::new(),
    })
}

/// The columns that it names outside the parts that are `skipped`.
fn references(expr: &Expr<'_>, skipped: &dyn Fn(&Expr<'_>) -> bool) -> Option<Vec<Reference>> {
    if skipped(expr) {
        return Some(Vec::new());
    }
    let inner = operands(expr)?.into_iter().map(|operand| references(operand, skipped)).collect::<Option<Vec<_>>>()?;
    Some(inner.into_iter().flatten().chain(reference(expr)).collect())
}

fn window<'a, 'text>(tail: &'a Option<FunctionTail<'text>>) -> Option<&'a Over<'text>> {
    tail.as_ref()?.over_clause
}

fn is_aggregate(expr: &Expr<'_>) -> bool {
    match expr {
        Expr::FunctionCallStar { filter_over, .. } => window(filter_over).is_none(),
        Expr::FunctionCall { name, args, filter_over, .. } if window(filter_over).is_none() => {
            let name = plain(name.0);
            let is_extreme = ["min", "max"].contains(&&*name) && args.unwrap_or_default().len() == 1;
            is_extreme || name == "count" || SUMS.contains(&&*name) || LISTS.contains(&&*name)
        }
        _ => false,
    }
}

fn any(expr: &Expr<'_>, test: &dyn Fn(&Expr<'_>) -> bool) -> bool {
    test(expr) || operands(expr).into_iter().flatten().any(|operand| any(operand, test))
}

fn sources(from: Option<&FromClause<'_>>) -> Vec<Source> {
    let joined = from.iter().flat_map(|from| from.joins.iter().flatten()).map(|join| &join.table);
    let each = from.and_then(|from| from.select).into_iter().chain(joined).map(|source| match source {
        SelectTable::Table(table, name, _) => {
            let table = plain(table.name.0);
            vec![Source { alias: name.as_ref().map_or(table.clone(), alias), table: Some(table) }]
        }
        SelectTable::Sub(inner, None) => sources(Some(inner)),
        SelectTable::TableCall(table, _, None) => vec![Source { table: None, alias: plain(table.name.0) }],
        SelectTable::TableCall(.., name) | SelectTable::Select(_, name) | SelectTable::Sub(_, name) => {
            vec![Source { table: None, alias: name.as_ref().map(alias).unwrap_or_default() }]
        }
    });
    each.flatten().collect()
}

impl Source {
    fn may_have(&self, named: &Reference) -> bool {
        named.qualifier.as_ref().is_none_or(|qualifier| *qualifier == self.alias)
    }

    /// Those of the expressions that are its columns.
    fn columns<'a, 'text: 'a>(&self, exprs: impl IntoIterator<Item = &'a Expr<'text>>) -> BTreeSet<String> {
        exprs.into_iter().filter_map(reference).filter(|named| self.may_have(named)).map(|named| named.column).collect()
    }

    /// The columns that the condition sets equal to something from outside.
    fn given(&self, condition: Option<&Expr<'_>>) -> BTreeSet<String> {
        let is_outside =
            |side| references(side, &|_| false).is_some_and(|all| !all.iter().any(|named| self.may_have(named)));
        match condition {
            Some(Expr::Binary(left, Operator::And, right)) => &self.given(Some(left)) | &self.given(Some(right)),
            Some(Expr::Parenthesized(inner)) if inner.len() == 1 => self.given(inner.first()),
            Some(&Expr::Binary(left, Operator::Equals, right)) => self.columns(
                [(left, right), (right, left)].into_iter().filter(|sides| is_outside(sides.1)).map(|sides| sides.0),
            ),
            _ => BTreeSet::new(),
        }
    }
}

/// What a term of `GROUP BY` or `ORDER BY` stands for: it may be a result's number or name.
fn meant<'a, 'text>(term: &'a Expr<'text>, results: &'a [ResultColumn<'text>]) -> &'a Expr<'text> {
    let is_it = |(position, result): &(usize, &ResultColumn<'_>)| match (term, result) {
        (Expr::Literal(Literal::Numeric(number)), _) => number.parse() == Ok(position + 1),
        (Expr::Id(id), ResultColumn::Expr(_, Some(name))) => plain(id.0) == alias(name),
        _ => false,
    };
    if let Some((_, ResultColumn::Expr(expr, _))) = results.iter().enumerate().find(is_it) { expr } else { term }
}

fn is_among(expr: &Expr<'_>, terms: &[&Expr<'_>]) -> bool {
    terms.iter().any(|term| term.to_string() == expr.to_string())
}

impl Order {
    /// `None` if no schema makes it trustworthy.
    pub fn finish(&mut self) -> Option<Vec<Proviso>> {
        let is_distrusted = self.is_distrusted || (self.has_collate && self.provisos.contains(&Proviso::NoCollation));
        (!is_distrusted).then(|| std::mem::take(&mut self.provisos))
    }

    pub fn distrust_if(&mut self, is_unsafe: bool) {
        self.is_distrusted |= is_unsafe;
    }

    fn need_key(&mut self, source: &Source, given: BTreeSet<String>, sorted: BTreeSet<String>) {
        self.distrust_if(source.table.is_none() || (given.is_empty() && sorted.is_empty()));
        self.provisos.extend(source.table.clone().map(|table| Proviso::Key { table, given, sorted }));
    }

    /// This expression alone. The caller walks those within.
    pub fn expr(&mut self, expr: &Expr<'_>) {
        let (name, arguments, tail) = match expr {
            Expr::Subquery(select) => return self.first_rows(select),
            Expr::Collate(..) => return self.has_collate = true,
            Expr::FunctionCall { name, args, filter_over, .. } => {
                (plain(name.0), args.unwrap_or_default(), filter_over)
            }
            Expr::FunctionCallStar { name, filter_over } => (plain(name.0), &[][..], filter_over),
            _ => return,
        };
        // The default frame takes tied rows together.
        self.distrust_if(
            window(tail).is_some_and(|over| !matches!(over, Over::Window(window) if window.frame_clause.is_none())),
        );
        match (&*name, arguments) {
            ("min" | "max", [_]) => self.provisos.push(Proviso::NoCollation),
            (name, [term]) if SUMS.contains(&name) => {
                let may_be_real = |part: &Expr<'_>| match part {
                    Expr::Literal(Literal::Numeric(number)) => number.parse::<i64>().is_err(),
                    Expr::FunctionCall { name, .. } => {
                        !["abs", "coalesce", "ifnull", "iif", "length"].contains(&&*plain(name.0))
                    }
                    other => matches!(other, Expr::Cast { .. } | Expr::Variable(_)),
                };
                let columns = references(term, &|_| false).filter(|_| !any(term, &may_be_real));
                self.distrust_if(columns.is_none());
                self.provisos.push(Proviso::Exact(columns.into_iter().flatten().map(|named| named.column).collect()));
            }
            (name, [item, rest @ ..]) if LISTS.contains(&name) => {
                let is_sorted = matches!(expr, Expr::FunctionCall { order_by: Some(FunctionCallOrder::SortList(order)), .. }
                    if order.iter().any(|term| is_among(item, &[&term.expr])));
                self.distrust_if(!is_sorted || !rest.iter().all(|separator| matches!(separator, Expr::Literal(_))));
                self.provisos.push(Proviso::NoCollation);
            }
            (name, _) => self.distrust_if(
                name != "count" && !RANKS.contains(&name) && !FUNCTIONS.split(' ').any(|known| known == name),
            ),
        }
    }

    /// This `SELECT` alone.
    pub fn select(&mut self, select: &Select<'_>) {
        let compounds = || select.body.compounds.iter().flatten();
        let mut merges = compounds().any(|compound| compound.operator != CompoundOperator::UnionAll);
        for part in [&select.body.select].into_iter().chain(compounds().map(|compound| &compound.select)) {
            let OneSelect::Select { distinctness, columns, from, group_by, having, .. } = part else { continue };
            merges |= distinctness.is_some() || group_by.is_some();
            let results = columns
                .iter()
                .filter_map(|column| if let ResultColumn::Expr(expr, _) = column { Some(expr) } else { None });
            if group_by.is_some() || results.clone().any(|expr| any(expr, &is_aggregate)) {
                self.distrust_if(results.clone().count() < columns.len());
                let groups = Vec::from_iter(group_by.unwrap_or_default().iter().map(|term| meant(term, columns)));
                let sorted = select.order_by.unwrap_or_default().iter().map(|term| &term.expr);
                let is_steady = |expr: &Expr<'_>| is_aggregate(expr) || is_among(expr, &groups);
                let is_result =
                    |expr: &Expr<'_>| matches!(expr, Expr::Id(_)) && !is_among(expr, &[meant(expr, columns)]);
                let later = having
                    .iter()
                    .copied()
                    .chain(sorted)
                    .map(|expr| references(expr, &|part| is_steady(part) || is_result(part)));
                let bare = results.map(|expr| references(expr, &is_steady)).chain(later).collect::<Option<Vec<_>>>();
                self.distrust_if(bare.is_none());
                self.bare_columns(bare.into_iter().flatten().flatten(), &sources(from.as_ref()), &groups);
            }
        }
        self.provisos.extend(merges.then_some(Proviso::NoCollation));
        if select.limit.is_some() {
            self.first_rows(select);
        }
    }

    /// Beside an aggregate, a column has the value of any row of the group. So the group must have one row of its table.
    fn bare_columns(&mut self, bare: impl Iterator<Item = Reference>, sources: &[Source], groups: &[&Expr<'_>]) {
        for named in bare {
            for source in sources.iter().filter(|source| source.may_have(&named)) {
                let grouped = source.columns(groups.iter().copied());
                if !grouped.contains(&named.column) {
                    self.need_key(source, BTreeSet::new(), grouped);
                }
            }
        }
    }

    /// Only its first rows count, so there must be no tie between rows that differ.
    fn first_rows(&mut self, select: &Select<'_>) {
        let is_compound = select.body.compounds.is_some();
        let OneSelect::Select { columns, from, where_clause, group_by, .. } = &select.body.select else {
            return self.distrust_if(is_compound);
        };
        let sorted = Vec::from_iter(select.order_by.unwrap_or_default().iter().map(|term| meant(&term.expr, columns)));
        let has = |test: &dyn Fn(&Expr<'_>) -> bool, column: &ResultColumn<'_>| matches!(column, ResultColumn::Expr(expr, _) if test(expr));
        let is_constant = |expr: &Expr<'_>| !is_compound && matches!(expr, Expr::Literal(_));
        let is_one_row = from.is_none() || columns.iter().any(|column| has(&|expr| any(expr, &is_aggregate), column));
        match (&sources(from.as_ref())[..], group_by) {
            _ if columns.iter().all(|column| has(&|expr| is_constant(expr) || is_among(expr, &sorted), column)) => {
                self.provisos.push(Proviso::NoCollation)
            }
            _ if is_compound => self.distrust_if(true),
            (_, Some(groups)) => self.distrust_if(!groups.iter().all(|term| is_among(meant(term, columns), &sorted))),
            _ if is_one_row => {}
            ([source], None) => self.need_key(source, source.given(*where_clause), source.columns(sorted)),
            _ => self.distrust_if(true),
        }
    }

    pub fn insert(
        &mut self,
        table: &QualifiedName<'_>,
        columns: Option<&[Name<'_>]>,
        rows: &Select<'_>,
        resolves_conflicts: bool,
    ) {
        let is_listed =
            |part: &OneSelect<'_>| matches!(part, OneSelect::Values(_) | OneSelect::Select { from: None, .. });
        self.provisos.push(Proviso::Write(Write {
            table: plain(table.name.0),
            given: (rows.body.compounds.is_some() || !is_listed(&rows.body.select)).then(BTreeSet::new),
            inserted: Some(columns.unwrap_or_default().iter().map(|name| plain(name.0)).collect()),
            updated: BTreeSet::new(),
            resolves_conflicts,
        }));
    }

    /// Or without `sets`, a `DELETE`.
    pub fn update(
        &mut self,
        table: &QualifiedName<'_>,
        sets: &[Set<'_>],
        from: Option<&FromClause<'_>>,
        condition: Option<&Expr<'_>>,
        resolves_conflicts: bool,
    ) {
        // Of several partners in the join, any one gives the new values.
        self.distrust_if(from.is_some());
        let source = Source { table: None, alias: plain(table.alias.as_ref().unwrap_or(&table.name).0) };
        self.provisos.push(Proviso::Write(Write {
            table: plain(table.name.0),
            given: Some(source.given(condition)),
            inserted: None,
            updated: sets.iter().flat_map(|set| set.col_names.iter()).map(|name| plain(name.0)).collect(),
            resolves_conflicts,
        }));
    }
}
