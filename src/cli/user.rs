use std::io::Write;
use std::path::PathBuf;

use serde_json::json;

use super::output::{note, replace_file};
use super::{Exit, Output};
use crate::error::{Error, Result, io_error};
use crate::serve::users::{self, Users};
use crate::syntax::encoding;
use crate::value::{list, to_json};

/// Manage the users of `serve --users`
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dbnet user add ann --users users.toml --may approve,reject")]
pub(super) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add a user, and print their token; the file keeps only its hash
    Add {
        name: String,
        /// The file, which is made if need be
        #[arg(long, value_name = "FILE", default_value = "users.toml")]
        users: PathBuf,
        /// The transitions that they may fire, or '*'; without any, they only read
        #[arg(long, value_name = "T,...", value_delimiter = ',')]
        may: Vec<String>,
    },
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Exit> {
        let Command::Add { name, users: path, may } = self.command;
        if name.is_empty() || name.trim() != name || name.contains(char::is_control) {
            return Err(Error::usage(
                "a name must not be empty, hold control characters, or start or end with a space",
            ));
        }
        let mut text = String::new();
        if path.exists() {
            if Users::read(&path)?.named(&name).is_some() {
                return Err(Error::refused(format!(
                    "{} has `{name}` already: for a new token, delete that entry first",
                    path.display()
                )));
            }
            text = format!("{}\n\n", encoding::read_text(&path, crate::limits::NET_FILE_BYTES)?.trim_end());
        }
        let is_bare = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        let (token, key) = (users::new_token(), if is_bare { name.clone() } else { to_json(&name) });
        let may = list(may.iter().map(|transition| to_json(&transition.trim())));
        text += &format!("[{key}]\ntoken_sha256 = \"{}\"\nmay = [{may}]\n", users::hash(&token));
        replace_file(&path, |draft| {
            let mut file = std::fs::File::create(draft).map_err(io_error(&path))?;
            let kept = path.metadata().map_or(Ok(()), |old| file.set_permissions(old.permissions()));
            kept.and_then(|()| file.write_all(text.trim_start().as_bytes())).map_err(io_error(&path))?;
            Users::read(draft).map(drop)
        })?;
        note(format!("added {name} to {}; the token is shown only now", path.display()));
        out.result(&json!({ "name": name, "token": token }), || token.clone())
    }
}
