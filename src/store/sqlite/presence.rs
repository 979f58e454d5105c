//! Whether another process has the file open. In WAL mode, each connection keeps a shared lock on it for that long.

use std::fs::File;
use std::path::Path;

#[derive(Clone, Copy)]
pub(super) struct Presence(&'static File);

impl Presence {
    /// Only for a file in WAL mode, in a process that has no other writer: a process does not see its own locks.
    ///
    /// Closing any descriptor of a file drops all the process's locks on it, SQLite's too. So this one stays open.
    pub fn of(path: &Path) -> Option<Self> {
        File::open(path).ok().map(|file| Self(Box::leak(Box::new(file))))
    }

    #[cfg(unix)]
    pub fn has_company(self) -> bool {
        use rustix::process::{Flock, FlockType, fcntl_getlk};
        !matches!(fcntl_getlk(self.0, &Flock::from(FlockType::WriteLock)), Ok(None))
    }

    #[cfg(not(unix))]
    pub fn has_company(self) -> bool {
        true
    }
}
