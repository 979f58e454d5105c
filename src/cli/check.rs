use std::path::PathBuf;

use serde_json::json;

use super::args::{Params, Subject};
use super::output::note;
use super::{Exit, Output};
use crate::diagnostic::{Diagnostic, Span};
use crate::error::{Error, Result};
use crate::live::layout::Layout;
use crate::live::repair::Damage;
use crate::live::{attachments, audit, suggestions};
use crate::model::Kind;
use crate::plan::locks::{Locking, Turns};
use crate::store::{FirstRows, Location};
use crate::syntax::vendor::Vendor;
use crate::value::{counted, list, printable};

/// Report all errors and warnings of a net, and audit a database's rows
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dbnet check nets/tickets.toml\n  dbnet check --db shop.sqlite")]
pub(super) struct Args {
    /// The net; without it, the one in the database
    net: Option<PathBuf>,
    /// The database to audit, and to read the tables from
    #[arg(long, value_name = "DB", env = "DBNET_DB", hide_env_values = true)]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    #[command(flatten)]
    params: Params,
}

fn describe(Turns { transition, with, on }: &Turns) -> String {
    let others =
        list(with.iter().map(|other| if other == transition { "itself".to_owned() } else { format!("`{other}`") }));
    let over = if on.is_empty() { "the whole net".to_owned() } else { list(on.iter().map(|name| format!("`{name}`"))) };
    format!("with several workers, `{transition}` takes turns with {others}, over {over}")
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let subject = Subject::new(self.params.read_optional(self.net.as_deref())?, db.as_ref(), FirstRows::Insert)?;
        if let Some(path) = db.as_ref().filter(|db| db.file().is_some() || self.net.is_none())
            && Subject::new(None, Some(path), FirstRows::Skip)
                .is_ok_and(|file| !file.is_installed && file.tables.is_empty())
        {
            return Err(Error::refused(format!("{path} is empty: it holds no table and no net")));
        }
        let (model, mut diagnostics) = subject.definition.check(&*subject.db, subject.tables);
        let layout = Layout::new(&*subject.db, &model, subject.additions)?;
        let findings =
            if layout.has_errors() { Vec::new() } else { audit::violations(&*subject.db, &model, |_| true, true)? };
        let mut cells = Vec::new();
        if !layout.has_errors() {
            cells = audit::bad_cells_in_use(&*subject.db, &model)?;
            // With a net of its own on the command line, the file's places may be others.
            let kinds = if self.net.is_none() { &[Kind::Table, Kind::Place][..] } else { &[Kind::Table] };
            cells.extend(audit::strays(&*subject.db, &model, kinds)?);
        }
        let is_sound = !layout.has_errors() && diagnostics.iter().all(|diagnostic| !diagnostic.is_error);
        if is_sound && self.net.is_some() {
            diagnostics.extend(crate::scenario::check(&subject.definition, &model));
        }
        diagnostics.extend(suggestions::types(&*subject.db, &model)?);
        if is_sound
            && subject.is_installed
            && !subject.db.is_known_whole()?
            && let Some(lost) = Damage::of(&*subject.db, layout.objects)?.missing.first()
        {
            let message = format!("the {} `{}` is missing or out of date", lost.kind.name(), lost.name);
            diagnostics.push(
                Diagnostic::warning(Span::default(), message)
                    .hint("`dbnet migrate --db FILE` restores it, and so does the next firing"),
            );
        }
        diagnostics.extend(layout.diagnostics);
        if let Err(refusal) = attachments::check_triggers(&*subject.db, &model) {
            diagnostics.push(Diagnostic::error(Span::default(), refusal.to_string()));
        }
        let errors = diagnostics.iter().filter(|diagnostic| diagnostic.is_error).count();
        let warnings = diagnostics.len() - errors;
        // The schema's own rows are part of the net, so their faults are shown at the constraint.
        diagnostics.extend(findings.iter().filter(|_| !subject.in_file).map(audit::Finding::diagnostic));
        let report = subject.definition.report(diagnostics);
        if !report.diagnostics.is_empty() {
            note(report.render() + "\n");
        }
        let exit = match (errors, findings.len() + cells.len()) {
            (0, 0) => Exit::Done,
            (0, _) => Exit::Failed,
            _ => Exit::BadInput,
        };
        let turns = if is_sound && subject.db.vendor() == Vendor::Postgres {
            Locking::new(&model).turns(&model)
        } else {
            Vec::new()
        };
        let cycle = is_sound.then(|| crate::verify::growing_cycle(&model));
        let bounded = if cycle == Some(None) { "yes" } else { "unknown" };
        let cycle = cycle.flatten();
        let result = json!({ "ok": exit == Exit::Done, "errors": report.to_json(true), "warnings": report.to_json(false), "violations": findings, "bad_cells": cells, "turns": turns, "state_bounded": bounded, "growing_cycle": cycle });
        out.result(&result, || {
            let mut lines: Vec<String> = findings
                .iter()
                .map(audit::Finding::message)
                .chain(cells.iter().cloned())
                .chain(turns.iter().map(describe))
                .map(|line| printable(&line))
                .collect();
            let parts = [
                counted(model.written_places().count(), "place"),
                counted(model.written_transitions().count(), "transition"),
                counted(model.constraint_names().len(), "constraint"),
            ];
            lines.push(match exit {
                Exit::Done => format!("ok: {}; {}", parts.join(", "), counted(warnings, "warning")),
                _ => format!(
                    "failed: {}, {} violated, {}",
                    counted(errors, "error"),
                    counted(findings.len(), "constraint"),
                    counted(cells.len(), "bad cell")
                ),
            });
            lines.extend(is_sound.then(|| match &cycle {
                None => "state-bounded: yes".to_owned(),
                Some(names) => printable(&format!("state-bounded: unknown; it may grow by {}", names.join(" → "))),
            }));
            lines.join("\n")
        })?;
        Ok(exit)
    }
}
