//! Results go to standard output, as text or as one JSON value. All else goes to standard error.

use std::io::{BufWriter, Stdout, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;
use serde_json::json;

use super::Exit;
use crate::error::{Error, Result, io_error};
use crate::value::printable;

pub(super) struct Output {
    pub json: bool,
    stdout: BufWriter<Stdout>,
    /// Nobody reads any more. The command still finishes its work, and its exit status still counts.
    pub closed: bool,
}

/// Set if standard error is to hold JSON lines and nothing else.
pub(super) static LOGS_ARE_JSON: AtomicBool = AtomicBool::new(false);
/// What [`note`] then logs under, so that it is never filtered out.
pub(super) const NOTES: &str = "dbnet::notes";

/// Unlike `eprintln!`, it does not panic on a closed pipe.
pub(super) fn note(text: impl std::fmt::Display) {
    let text = text.to_string();
    match text.split_once(": ") {
        _ if !LOGS_ARE_JSON.load(Ordering::Relaxed) => _ = writeln!(std::io::stderr(), "{text}"),
        Some(("error", message)) => tracing::error!(target: NOTES, "{message}"),
        Some(("warning", message)) => tracing::warn!(target: NOTES, "{message}"),
        _ => tracing::info!(target: NOTES, "{text}"),
    }
}

pub(super) fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let header: Vec<String> = header.into_iter().map(printable).collect();
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(&header);
    table.add_row(header.iter().map(|title| "-".repeat(title.chars().count())));
    table.add_rows(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// A bar or a spinner. It shows only on a terminal.
pub(super) fn progress(template: &str, length: u64) -> indicatif::ProgressBar {
    let style =
        indicatif::ProgressStyle::with_template(template).unwrap_or_else(|_| indicatif::ProgressStyle::default_bar());
    indicatif::ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}

/// Refuses to write a result over one of the command's own inputs, or over a database that holds a net.
pub(super) fn check_target(target: &Path, inputs: &[&Path]) -> Result<()> {
    let is_input = target
        .canonicalize()
        .is_ok_and(|target| inputs.iter().any(|input| input.canonicalize().is_ok_and(|input| input == target)));
    let holds_net = || {
        use crate::store;
        use crate::store::{Access, Settings};
        target.is_file()
            && store::open(&store::Location::File(target.to_owned()), Access::Read, Settings::default())
                .is_ok_and(|db| !matches!(db.stored(), Ok(None)))
    };
    if is_input || holds_net() {
        return Err(Error::usage(format!(
            "{} is an input of this command or holds a net: choose another output file",
            target.display()
        )));
    }
    Ok(())
}

/// Lets `write` fill a new file, which takes the target's place only when it is whole.
pub(super) fn replace_file(target: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    if target.exists() && !target.is_file() {
        return write(target);
    }
    let real = target.canonicalize().unwrap_or_else(|_| target.to_owned());
    let folder = crate::files::folder_beside(&real)?;
    let draft = folder.path().join("draft");
    write(&draft)?;
    std::fs::rename(draft, real).map_err(io_error(target))
}

pub(super) fn write_file(target: &Path, text: &str) -> Result<()> {
    replace_file(target, |path| std::fs::write(path, text).map_err(io_error(target)))
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::with_capacity(1 << 16, std::io::stdout()), closed: false }
    }

    pub fn stream(&mut self) -> &mut dyn Write {
        &mut self.stdout
    }

    fn settle(&mut self, written: std::io::Result<()>) -> Result<()> {
        match written.map_err(Error::output) {
            Err(error) if error.is_closed_pipe() => self.closed = true,
            other => other?,
        }
        Ok(())
    }

    pub fn line(&mut self, text: impl std::fmt::Display) -> Result<()> {
        let written = writeln!(self.stdout, "{text}");
        self.settle(written)
    }

    pub fn flush(&mut self) -> Result<()> {
        let flushed = self.stdout.flush();
        self.settle(flushed)
    }

    pub fn result(&mut self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<Exit> {
        let shown =
            if self.json { serde_json::to_string(value).map_err(|error| Error::output(error.into()))? } else { text() };
        self.line(shown.trim_end()).map(|()| Exit::Done)
    }

    /// A text that the command made: into a file, or to standard output, where `--json` puts it under `key`.
    pub fn document(&mut self, target: Option<&Path>, key: &str, text: &str) -> Result<Exit> {
        match target {
            Some(path) => write_file(path, text).and_then(|()| self.wrote(path)),
            None => self.result(&json!({ key: text }), || text.to_owned()),
        }
    }

    pub fn wrote(&mut self, path: &Path) -> Result<Exit> {
        self.result(&json!({ "output": path.to_string_lossy() }), || format!("wrote {}", path.display()))
    }

    pub fn fail(&mut self, error: &Error) {
        if self.json {
            let _ = self.line(error.to_json());
        }
        let _ = self.flush();
        note(if error.report().is_some() { error.to_string() } else { format!("error: {error}") });
    }
}
