use std::path::{Path, PathBuf};

use super::args::{Params, Subject};
use super::output::check_target;
use super::{Exit, Output};
use crate::diagnostic::suggest;
use crate::error::{Error, Result};
use crate::formats::draw::{Format, Picture};
use crate::live::Session;
use crate::store::{Access, FirstRows, Location, Settings};

/// Draw a net as SVG, DOT or Mermaid
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dbnet draw nets/tickets.toml -o tickets.svg\n  dbnet draw --db desk.sqlite --format mermaid"
)]
pub(super) struct Args {
    /// The net; without it, the one in the database
    net: Option<PathBuf>,
    /// Show this database's token counts
    #[arg(long, value_name = "DB", env = "DBNET_DB", hide_env_values = true)]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
    /// Write to this file (.svg, .dot or .mmd)
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// By default the output's extension decides, else SVG
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Show this module as one box; `*` stands for all
    #[arg(long, value_name = "MODULE")]
    fold: Vec<String>,
    #[command(flatten)]
    params: Params,
}

pub(super) fn format_of(path: &Path) -> Result<Format> {
    match path.extension().map(|extension| extension.to_string_lossy().to_lowercase()).as_deref() {
        Some("svg") | None => Ok(Format::Svg),
        Some("dot" | "gv") => Ok(Format::Dot),
        Some("mmd" | "mermaid") => Ok(Format::Mermaid),
        Some(other) => Err(Error::usage(format!("cannot draw a .{other} file: name it .svg, .dot or .mmd"))),
    }
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let inputs: Vec<&Path> = self.net.as_deref().into_iter().chain(db.as_ref().and_then(Location::file)).collect();
        self.output.iter().try_for_each(|path| check_target(path, &inputs))?;
        let format = self.format.map_or_else(|| self.output.as_deref().map_or(Ok(Format::Svg), format_of), Ok)?;
        let subject = Subject::new(self.params.read_optional(self.net.as_deref())?, db.as_ref(), FirstRows::Skip)?;
        let status = match &db {
            Some(path) if self.net.is_none() || subject.db.stored()?.is_some() => {
                Some(Session::open(path, Access::Read, Settings::default())?.read(|session| session.status(None))?)
            }
            _ => None,
        };
        let model = subject.model()?;
        let folded = model.modules_called(&Vec::from_iter(self.fold.iter().map(String::as_str))).map_err(|name| {
            Error::usage(format!(
                "unknown module `{name}`; {}",
                suggest(name, model.modules.iter().map(String::as_str))
            ))
        })?;
        let picture = status.iter().fold(Picture::of_net(&model), Picture::marked);
        out.document(self.output.as_deref(), "drawing", &picture.folded(&model, &folded).render(format))
    }
}
