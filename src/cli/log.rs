use std::io::{BufWriter, Write};
use std::path::PathBuf;

use super::args::Db;
use super::output::{check_target, note, replace_file};
use super::{Exit, Output};
use crate::error::{Error, Result, io_error};
use crate::formats::logs::{self, Journal};
use crate::store::{Access, Filter};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    /// One array
    Json,
    /// A line per firing
    Jsonl,
    Csv,
    Xes,
    OcelJson,
    OcelSqlite,
}

/// Print the journal, or export it as an event log
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet log --db desk.sqlite --last 20\n  dbnet log --db desk.sqlite --format xes --case tid -o desk.xes"
)]
pub(super) struct Args {
    #[command(flatten)]
    db: Db,
    /// By default the output's extension decides, else text
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Write to this file
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// For XES: the case variable (by default the first fresh one)
    #[arg(long, value_name = "VAR")]
    case: Option<String>,
    /// Only the firings after this one
    #[arg(long, value_name = "SEQ", default_value_t = 0, hide_default_value = true)]
    after: i64,
    /// Only the last so many
    #[arg(long, value_name = "N")]
    last: Option<u32>,
    /// Only this transition's firings
    #[arg(long, value_name = "NAME")]
    transition: Option<String>,
    /// Only the firings whose binding has this value
    #[arg(long)]
    value: Option<String>,
}

impl Args {
    fn format(&self, json: bool) -> Format {
        let by_extension = match self.output.as_ref().and_then(|path| path.extension()?.to_str()) {
            Some("json") => Format::Json,
            Some("jsonl") => Format::Jsonl,
            Some("csv") => Format::Csv,
            Some("xes") => Format::Xes,
            Some("jsonocel") => Format::OcelJson,
            Some("sqlite") => Format::OcelSqlite,
            _ if json => Format::Json,
            _ => Format::Text,
        };
        self.format.unwrap_or(by_extension)
    }

    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let (session, format) = (self.db.session(Access::Read)?, self.format(out.json));
        session.fit.standstill().inspect(|cause| note(format!("warning: {cause}")));
        session.db().expect_streaming()?;
        let filter = Filter {
            after: self.after,
            before: None,
            transition: self.transition.clone(),
            value: self.value.clone(),
            last: self.last,
        };
        let journal = Journal { db: session.db(), model: &session.model(), filter };
        let Some(target) = &self.output else {
            let format = match format {
                Format::Text | Format::Jsonl if out.json => Format::Json,
                Format::Csv | Format::Xes if out.json => {
                    return Err(Error::usage(
                        "this format is no JSON: leave out --json, or write it to a file with -o",
                    ));
                }
                other => other,
            };
            return self.write(&journal, format, out.stream()).map(|()| Exit::Done);
        };
        check_target(target, &Vec::from_iter(self.db.location()?.file()))?;
        replace_file(target, |path| {
            if format == Format::OcelSqlite {
                return logs::ocel_sqlite(&journal, path);
            }
            let mut file = BufWriter::new(std::fs::File::create(path).map_err(io_error(target))?);
            self.write(&journal, format, &mut file)?;
            file.flush().map_err(io_error(target))
        })?;
        out.wrote(target)
    }

    fn write(&self, journal: &Journal<'_>, format: Format, out: &mut dyn Write) -> Result<()> {
        match format {
            Format::Text => logs::text(journal, out),
            Format::Json => logs::json(journal, out),
            Format::Jsonl => logs::jsonl(journal, out),
            Format::Csv => logs::csv(journal, out),
            Format::OcelJson => logs::ocel_json(journal, out),
            Format::OcelSqlite => Err(Error::usage("ocel-sqlite is a database: name its file with -o")),
            Format::Xes => {
                if let left_out @ 1.. = logs::xes(journal, self.case.as_deref(), out)? {
                    note(format!("left out {} that belong to no case", crate::value::counted(left_out, "firing")));
                }
                Ok(())
            }
        }
    }
}
