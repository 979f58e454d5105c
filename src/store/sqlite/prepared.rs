//! A statement that runs often. Whoever needs it holds it, so that no cache has to look its text up.

use std::borrow::Cow;
use std::cell::RefCell;
use std::rc::Rc;

use rusqlite::{Result, Row, Statement};

use super::connection::{Connection, Handle};
use crate::value::Val;

self_cell::self_cell!(
    struct Compiled {
        owner: Rc<Handle>,
        #[covariant]
        dependent: Statement,
    }
);

/// It is compiled when it first runs, and must always run on that same connection.
pub(super) struct Prepared {
    sql: Cow<'static, str>,
    compiled: RefCell<Option<Compiled>>,
}

impl Prepared {
    pub fn new(sql: impl Into<Cow<'static, str>>) -> Self {
        Self { sql: sql.into(), compiled: RefCell::new(None) }
    }

    /// Hands `work` the statement, with the values as its first parameters. It ignores those that it has no use for.
    #[inline]
    pub fn with<T>(
        &self,
        connection: &Connection,
        values: &[Val],
        work: impl FnOnce(&mut Statement<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut slot = self.compiled.borrow_mut();
        let compiled = match &mut *slot {
            Some(compiled) => compiled,
            none => none.insert(self.compile(connection)?),
        };
        compiled.with_dependent_mut(|handle, statement| {
            debug_assert!(Rc::ptr_eq(handle, &connection.handle));
            for (position, value) in values.iter().enumerate().take(statement.parameter_count()) {
                statement.raw_bind_parameter(position + 1, value)?;
            }
            work(statement)
        })
    }

    #[cold]
    fn compile(&self, connection: &Connection) -> Result<Compiled> {
        tracing::trace!(sql = %self.sql, "prepare");
        Compiled::try_new(connection.handle.clone(), |handle| handle.sqlite.prepare(&self.sql))
    }

    /// Says how many rows it changed.
    #[inline]
    pub fn run(&self, connection: &Connection, values: &[Val]) -> Result<usize> {
        self.with(connection, values, |statement| statement.raw_execute())
    }

    /// Visits at most `limit` rows, and says how many.
    #[inline]
    pub fn each_row(
        &self,
        connection: &Connection,
        values: &[Val],
        limit: usize,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<usize> {
        self.with(connection, values, |statement| {
            let (mut rows, mut count) = (statement.raw_query(), 0);
            while count < limit
                && let Some(row) = rows.next()?
            {
                visit(row)?;
                count += 1;
            }
            Ok(count)
        })
    }

    pub fn finds_a_row(&self, connection: &Connection, values: &[Val]) -> Result<bool> {
        Ok(self.each_row(connection, values, 1, |_| Ok(()))? > 0)
    }
}
