use std::path::PathBuf;

use super::args::Subject;
use super::output::check_target;
use super::{Exit, Output};
use crate::definition::Definition;
use crate::error::{Error, Result};
use crate::formats::pnml;
use crate::store::FirstRows;

/// Convert a PNML file to a net in TOML
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet import model.pnml -o model.toml")]
pub(super) struct Args {
    /// A place/transition net or a symmetric net
    pnml: PathBuf,
    /// Write to this file
    #[arg(short, long, value_name = "NET")]
    output: Option<PathBuf>,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        self.output.iter().try_for_each(|path| check_target(path, &[&self.pnml]))?;
        let text = pnml::import(&self.pnml)?.text;
        let definition = Definition::parse(&format!("{} (as TOML)", self.pnml.display()), text.clone(), &[], |_| {
            Err(Error::bad_net("no schema"))
        })?;
        Subject::new(Some(definition), None, FirstRows::Skip)?.model()?;
        out.document(self.output.as_deref(), "net", &text)
    }
}
