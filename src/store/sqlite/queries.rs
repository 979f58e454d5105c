//! Plans as prepared statements.

use super::Sqlite;
use super::prepared::Prepared;
use super::values::decode;
use crate::error::Error;
use crate::model::PlanId;
use crate::plan::Plan;
use crate::sql::select::{Style, select};
use crate::sql::sqlite::dialect::SqliteDialect;
use crate::store::{Halt, Queries};
use crate::time::Micros;
use crate::value::{Base, Val};

/// Each statement is written when it is first needed.
pub(super) struct PlanSql {
    plan: Plan,
    output_bases: Vec<Base>,
    usual: Option<Prepared>,
    looking_ahead: Option<Prepared>,
}

impl Queries for Sqlite {
    fn prepare(&mut self, plan: Plan) -> PlanId {
        let output_bases = plan.outputs.iter().map(|&var| plan.vars[var].ty.base).collect();
        self.plans.push(PlanSql { plan, output_bases, usual: None, looking_ahead: None })
    }

    fn next_plan(&self) -> PlanId {
        self.plans.next_id()
    }

    fn drop_plans_from(&mut self, first: PlanId) {
        self.plans.truncate(first);
    }

    fn select(&mut self, plan: PlanId, inputs: &[Val], limit: usize, out: &mut Vec<Val>) -> Result<usize, Halt> {
        let PlanSql { plan, output_bases, usual, looking_ahead } = &mut self.plans[plan];
        let (statement, style) =
            if self.transaction.looks_ahead { (looking_ahead, Style::Lookahead) } else { (usual, Style::Prepared) };
        let statement = match statement {
            Some(statement) => statement,
            None => statement.insert(Prepared::new(select(&SqliteDialect, &self.model.relations, plan, style)?)),
        };
        let count = statement.each_row(&self.connection, inputs, limit, |row| {
            for (position, &base) in output_bases.iter().enumerate() {
                out.push(decode(row.get_ref(position)?, base));
            }
            Ok(())
        });
        Ok(count.map_err(Error::from)?)
    }

    fn set_clock(&mut self, now: Micros) {
        self.connection.clock().set(now);
    }
}
