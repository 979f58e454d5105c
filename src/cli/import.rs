use std::path::PathBuf;

use super::args::Subject;
use super::output::{check_target, note, write_file};
use super::{Exit, Output};
use crate::error::Result;
use crate::formats::foreign;
use crate::formats::import::{Layout, Purpose};
use crate::store::FirstRows;
use crate::value::printable;

/// Convert a BPMN or PNML file to a net in TOML
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dbnet import claim.bpmn -o claim.toml\n  dbnet import model.pnml -o model.toml")]
pub(super) struct Args {
    /// A BPMN 2.0 diagram, or in PNML a place/transition net, a symmetric net or a data Petri net
    model: PathBuf,
    /// Write to this file, and each subprocess as a module beside it
    #[arg(short, long, value_name = "NET")]
    output: Option<PathBuf>,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        self.output.iter().try_for_each(|path| check_target(path, &[&self.model]))?;
        let stem = self.output.as_ref().and_then(|path| path.file_stem()).map(|stem| stem.to_string_lossy());
        let import =
            foreign::import(&self.model, Purpose::Run, stem.as_deref().map_or(Layout::OneFile, Layout::Modules))?;
        import.warnings.iter().for_each(|warning| note(format!("warning: {}", printable(warning))));
        Subject::new(Some(foreign::definition(&import, &self.model, &[])?), None, FirstRows::Skip)?.model()?;
        for (name, text) in &import.modules {
            let path = self.output.clone().unwrap_or_default().with_file_name(name);
            check_target(&path, &[&self.model])?;
            write_file(&path, text)?;
            note(format!("wrote the module {}", path.display()));
        }
        out.document(self.output.as_deref(), "net", &import.text)
    }
}
