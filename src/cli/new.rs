use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::args::Subject;
use super::{Exit, Output};
use crate::error::{Error, Result, io_error};
use crate::formats::starter;
use crate::store::{FirstRows, Location};

/// Write a small net to start from, with a test and a property
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  dbnet new requests\n  dbnet new shop --db site.sqlite")]
pub(super) struct Args {
    /// The net's name; it goes to NAME.toml
    name: PathBuf,
    /// Start from this database's tables and types; nothing is written to it
    #[arg(long, value_name = "DB")]
    db: Option<Location>,
    #[command(flatten)]
    schema: super::args::Schema,
}

fn create(path: &Path, text: &str) -> Result<()> {
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {
            Err(Error::refused(format!("{} is there already", path.display())))
        }
        file => file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(io_error(path)),
    }
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let db = self.schema.of(self.db.as_ref())?;
        let has_extension = self.name.extension().is_some_and(|extension| extension == "toml");
        let path = if has_extension { self.name } else { self.name.with_added_extension("toml") };
        let name = path
            .file_stem()
            .filter(|_| path.extension().is_some())
            .ok_or_else(|| Error::usage("give the net a name"))?;
        let text = match &db {
            None => starter::plain(&name.to_string_lossy()),
            Some(file) => {
                let subject = Subject::new(None, Some(file), FirstRows::Skip)?;
                starter::on_tables(&name.to_string_lossy(), &*subject.db, subject.tables)
                    .map_err(|error| error.context(file))?
            }
        };
        create(&path, &text)?;
        out.result(&json!({ "wrote": path }), || {
            format!("wrote {0}; try `dbnet test {0}` and `dbnet serve {0}`", path.display())
        })
    }
}
