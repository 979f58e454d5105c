//! Plans as prepared statements.

use std::sync::Arc;

use super::Postgres;
use super::call::{Call, Param};
use super::link::Planner;
use crate::model::PlanId;
use crate::plan::{Plan, Step};
use crate::sql::postgres::dialect::NOW;
use crate::sql::select::{Style, select};
use crate::store::{Halt, Queries};
use crate::syntax::postgres_tokens::{replaced, tokens};
use crate::time::Micros;
use crate::value::{Base, Val};

/// Its parameters are the plan's inputs, then the limit, then perhaps the time.
#[derive(Clone)]
struct Statement {
    sql: Arc<str>,
    reads_clock: bool,
}

/// Each statement is written when it is first needed.
pub(super) struct PlanSql {
    plan: Plan,
    /// It runs the user's SQL, which may fail.
    is_opaque: bool,
    usual: Option<Statement>,
    looking_ahead: Option<Statement>,
}

impl Queries for Postgres {
    fn prepare(&mut self, plan: Plan) -> PlanId {
        let mut is_opaque = false;
        plan.walk(&mut |branch| {
            is_opaque |=
                branch.iter().any(|step| matches!(step, Step::Scan(scan) if self.model.relations[scan.rel].is_opaque()))
        });
        self.plans.push(PlanSql { plan, is_opaque, usual: None, looking_ahead: None })
    }

    fn next_plan(&self) -> PlanId {
        self.plans.next_id()
    }

    fn drop_plans_from(&mut self, first: PlanId) {
        self.plans.truncate(first);
    }

    fn select(&mut self, id: PlanId, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> Result<usize, Halt> {
        let (now, may_venture) = (self.now(), self.may_venture());
        let PlanSql { plan, is_opaque, usual, looking_ahead } = &mut self.plans[id];
        let (statement, style) =
            if self.transaction.looks_ahead { (looking_ahead, Style::Lookahead) } else { (usual, Style::Prepared) };
        let bases = plan.inputs.iter().map(|&var| plan.vars[var].ty.base).chain(plan.resumes.then_some(Base::Int));
        let params: Vec<Param> = bases.zip(inputs).map(|(base, value)| Param::new(base, value)).collect();
        let Statement { sql, reads_clock } = match statement {
            Some(statement) => statement,
            None => {
                let sql = format!(
                    "{}\nLIMIT ${}",
                    select(&self.dialect, &self.model.relations, plan, style)?,
                    params.len() + 1
                );
                let clocks = Vec::from_iter(
                    tokens(&sql)
                        .filter(|token| token.is(NOW))
                        .map(|token| (token.range, format!("${}", params.len() + 2))),
                );
                statement.insert(Statement { reads_clock: !clocks.is_empty(), sql: replaced(&sql, clocks).into() })
            }
        };
        let call = Call::new(sql.clone())
            .with_all(params)
            .with_limit(limit as u64)
            .with_all(reads_clock.then(|| Param::time(now)));
        let link = self.link.get_mut();
        let reply = match *is_opaque {
            false if may_venture => link.ask(call),
            false => link.read_guarded(Planner::Loops, call),
            true => link.read_guarded(Planner::Free, call),
        }?;
        reply
            .rows
            .iter()
            .for_each(|row| out.extend(row.values(plan.outputs.iter().map(|&var| plan.vars[var].ty.base))));
        Ok(reply.rows.len())
    }

    fn set_clock(&mut self, now: Micros) {
        self.now = Some(now);
    }

    fn now(&self) -> Micros {
        self.now.unwrap_or_else(|| self.clock.now())
    }
}
