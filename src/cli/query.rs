use std::sync::Arc;

use super::args::{Db, Subject};
use super::output::{note, table};
use super::{Exit, Output};
use crate::error::Result;
use crate::live::inspect;
use crate::store::FirstRows;
use crate::value::{Val, counted};

/// Answer a first-order query, on any database, with a net or without
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet query --db desk.sqlite '(e) :- Emp(e) and not Resp(e, _)'\n  dbnet query --db desk.sqlite open_tickets"
)]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// `(x, y) :- formula`, or the name of one of the net's queries
    query: String,
    /// Give at most this many answers
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let subject = Subject::new(None, Some(&self.db.location()?), FirstRows::Skip)?;
        // A query needs only the net's types, so the rest of it need not fit.
        let (model, mut db) = (Arc::new(subject.definition.check(&*subject.db, subject.tables).0), subject.db);
        db.attach(&model)?;
        let answers = inspect::query(&mut *db, &model, &self.query, self.limit.unwrap_or(usize::MAX))?;
        answers.warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
        out.result(&answers, || {
            if answers.columns.is_empty() {
                return (!answers.rows.is_empty()).to_string();
            }
            let rows = answers.rows.iter().map(|row| row.iter().map(Val::plain).collect());
            let more = if answers.more { ", and more" } else { "" };
            format!(
                "{}\n({}{more})",
                table(answers.columns.iter().map(String::as_str), rows),
                counted(answers.rows.len(), "row")
            )
        })
    }
}
