//! Runs a command of the user's, with no shell, for no longer than this process lives.

use std::ffi::OsString;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::{Exit, Output};
use crate::error::{Error, Result};

/// Becomes the command, having asked the system to end it when its parent ends
#[derive(clap::Args)]
pub(super) struct Args {
    #[arg(last = true, required = true)]
    words: Vec<OsString>,
}

pub(super) fn cannot_run(program: &OsString, error: std::io::Error) -> Error {
    Error::refused(format!("cannot run `{}`: {error}", program.display()))
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        #[cfg(target_os = "linux")]
        let error = {
            let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM));
            std::os::unix::process::CommandExt::exec(Command::new(&self.words[0]).args(&self.words[1..]))
        };
        #[cfg(not(target_os = "linux"))]
        let error = std::io::ErrorKind::Unsupported.into();
        Err(cannot_run(&self.words[0], error))
    }
}

/// `words` must not be empty.
pub(super) fn tied(words: &[OsString]) -> Command {
    let tie = std::env::current_exe().ok().filter(|_| cfg!(target_os = "linux"));
    let tie = tie.into_iter().flat_map(|dbnet| [dbnet.into(), "tied".into(), "--".into()]);
    let line: Vec<OsString> = tie.chain(words.iter().cloned()).collect();
    let mut command = Command::new(&line[0]);
    command.args(&line[1..]);
    command
}

/// It is an error if the command fails. An interrupt is passed on to it.
pub(super) fn run(words: &[OsString], out: &Output, interrupt: &AtomicBool) -> Result<()> {
    let (program, mut command) = (&words[0], tied(words));
    if out.json {
        command.stdout(std::io::stderr());
    }
    let (mut child, mut is_told) = (command.spawn().map_err(|error| cannot_run(program, error))?, false);
    loop {
        match child.try_wait().map_err(|error| cannot_run(program, error))? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(Error::refused(format!("`{}` failed ({status})", program.display()))),
            None if interrupt.load(Ordering::Relaxed) && !std::mem::replace(&mut is_told, true) => {
                terminate(&mut child)
            }
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// It may have ended already.
fn terminate(child: &mut Child) {
    #[cfg(unix)]
    let _ = rustix::process::kill_process(rustix::process::Pid::from_child(child), rustix::process::Signal::TERM);
    #[cfg(not(unix))]
    let _ = child.kill();
}
