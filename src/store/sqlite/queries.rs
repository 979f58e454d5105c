//! Plans as prepared statements.

use rusqlite::ErrorCode;

use super::Sqlite;
use super::prepared::Prepared;
use super::values::decode;
use crate::error::Error;
use crate::model::PlanId;
use crate::plan::Plan;
use crate::sql::select::{Style, select};
use crate::store::{Halt, Queries};
use crate::time::Micros;
use crate::value::{Base, Val};

/// Testing a candidate takes about as long as this many steps of SQLite's virtual machine.
const STEPS_A_TEST: i64 = 60;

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
            None => {
                statement.insert(Prepared::new(select(self.connection.dialect, &self.model.relations, plan, style)?))
            }
        };
        let mut run = |limit| {
            statement.each_row(&self.connection, inputs, limit, |row| {
                for (position, &base) in output_bases.iter().enumerate() {
                    out.push(decode(row.get_ref(position)?, base));
                }
                Ok(())
            })
        };
        let Some(left) = &mut self.effort_left else { return Ok(run(limit).map_err(Error::from)?) };
        // Each row is work for the caller too.
        let affordable = (*left / STEPS_A_TEST).max(0) as usize;
        match self.connection.within(left, || run(limit.min(affordable))) {
            Ok(count) if count == affordable => Err(Halt::OutOfEffort),
            Ok(count) => self.spend_effort(count as u32 + 1).map(|()| count),
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => Err(Halt::OutOfEffort),
            Err(error) => Err(Error::from(error).into()),
        }
    }

    fn spend_effort(&mut self, tests: u32) -> Result<(), Halt> {
        let Some(left) = &mut self.effort_left else { return Ok(()) };
        *left -= i64::from(tests) * STEPS_A_TEST;
        if *left < 0 { Err(Halt::OutOfEffort) } else { Ok(()) }
    }

    fn set_clock(&mut self, now: Micros) {
        self.connection.clock().set(now);
    }

    fn now(&self) -> Micros {
        self.connection.clock().now()
    }
}
