//! A user's command at work on one job.
//!
//! Its three streams are scratch files. So it never blocks on one, and what it leaves running holds nothing up.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};

use super::child::{cannot_run, tied};
use crate::error::{Error, Result};
use crate::live::claims::Claim;
use crate::value::to_json;

/// Between asking a command to end, and ending it.
const GRACE: Duration = Duration::from_secs(3);
const MOST_OUTPUT: u64 = 64 << 20;
/// Of its standard error, the end is kept.
const MOST_ERROR_BYTES: u64 = 2000;

pub(super) struct Process {
    child: Child,
    output: File,
    errors: File,
    started: Instant,
    /// When it was asked to end, and why.
    stopping: Option<(Instant, String)>,
}

/// What the command wrote to its output, or else why it failed.
pub(super) type Ending = Result<Vec<u8>, String>;

/// Before the first claim, so that a slip of the keyboard uses up no job's tries.
pub(super) fn check_program(program: &OsString) -> Result<()> {
    #[cfg(unix)]
    let is_program = |path: &Path| {
        path.metadata().is_ok_and(|meta| meta.is_file() && std::os::unix::fs::MetadataExt::mode(&meta) & 0o111 != 0)
    };
    #[cfg(not(unix))]
    let is_program = |path: &Path| path.is_file() || path.with_extension("exe").is_file();
    let (path, folders) = (Path::new(program), std::env::var_os("PATH").unwrap_or_default());
    let is_there = match path.components().count() {
        1 => std::env::split_paths(&folders).any(|folder| is_program(&folder.join(path))),
        _ => is_program(path),
    };
    if is_there {
        Ok(())
    } else {
        Err(Error::usage(format!("cannot run `{}`: there is no such program", program.display())))
    }
}

fn scratch_file() -> std::io::Result<File> {
    Ok(tempfile::Builder::new().prefix("dbnet-").append(true).tempfile()?.into_file())
}

fn tail(file: &mut File, most: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(most)))?;
    file.take(most).read_to_end(&mut bytes).map(|_| bytes)
}

impl Process {
    pub fn start(words: &[OsString], claim: &Claim) -> Result<Self> {
        let start = || {
            let (mut input, output, errors) = (tempfile::tempfile()?, scratch_file()?, scratch_file()?);
            input.write_all((to_json(claim) + "\n").as_bytes())?;
            input.rewind()?;
            let mut command = tied(words);
            // In a group of its own, Ctrl-C passes it by, and all that it has started can be ended with it.
            #[cfg(unix)]
            std::os::unix::process::CommandExt::process_group(&mut command, 0);
            let child = command.stdin(input).stdout(output.try_clone()?).stderr(errors.try_clone()?).spawn()?;
            Ok(Self { child, output, errors, started: Instant::now(), stopping: None })
        };
        start().map_err(|error| cannot_run(&words[0], error))
    }

    pub fn stop(&mut self, cause: String) {
        if self.stopping.is_none() {
            self.stopping = Some((Instant::now(), cause));
            #[cfg(unix)]
            self.signal(rustix::process::Signal::TERM);
        }
    }

    /// It may have ended already.
    #[cfg(unix)]
    fn signal(&self, signal: rustix::process::Signal) {
        let _ = rustix::process::kill_process_group(rustix::process::Pid::from_child(&self.child), signal);
    }

    fn kill(&mut self) {
        #[cfg(unix)]
        self.signal(rustix::process::Signal::KILL);
        let _ = self.child.kill();
    }

    /// `None` while it runs.
    pub fn poll(&mut self, timeout: Duration) -> Option<Ending> {
        match self.child.try_wait() {
            Ok(Some(status)) => return Some(self.ending(status).unwrap_or_else(|error| Err(error.to_string()))),
            Err(error) => return Some(Err(error.to_string())),
            Ok(None) => {}
        }
        if self.started.elapsed() > timeout {
            self.stop(format!("the command was stopped after {}", crate::time::human(timeout.as_secs_f64())));
        } else if [&self.output, &self.errors]
            .iter()
            .any(|file| file.metadata().is_ok_and(|meta| meta.len() > MOST_OUTPUT))
        {
            self.stop(format!("the command was stopped after writing {} MiB", MOST_OUTPUT >> 20));
        }
        if self.stopping.as_ref().is_some_and(|(since, _)| since.elapsed() > GRACE) {
            self.kill();
        }
        None
    }

    fn ending(&mut self, status: ExitStatus) -> std::io::Result<Ending> {
        let errors = String::from_utf8_lossy(&tail(&mut self.errors, MOST_ERROR_BYTES)?).trim().to_owned();
        Ok(match self.stopping.take() {
            Some((_, cause)) => {
                self.kill();
                Err(if errors.is_empty() { cause } else { format!("{cause}: {errors}") })
            }
            None if status.success() => {
                errors.lines().for_each(|line| super::output::note(crate::value::printable(line)));
                Ok(tail(&mut self.output, MOST_OUTPUT)?)
            }
            None if errors.is_empty() => Err(format!("the command failed ({status})")),
            None => Err(errors),
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            self.kill();
            let _ = self.child.wait();
        }
    }
}
