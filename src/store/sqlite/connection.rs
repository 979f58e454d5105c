//! A connection, with the settings that the engine needs.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use rusqlite::backup::{Backup, StepResult};
use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::FromSql;
use rusqlite::{OpenFlags, OptionalExtension, Params};

use super::clock::Clock;
use super::guard::Guard;
use super::layer::RegisteredLayer;
use crate::error::{Error, ErrorKind, Result};
use crate::sql::sqlite::dialect::SqliteDialect;
use crate::store::{Access, Durability, Settings};
use crate::time;

/// Past this size the WAL is truncated, as soon as the readers let it.
pub(super) const WAL_LIMIT: u64 = 48 << 20;
/// SQLite asks whether to go on after this many steps of its virtual machine.
const STEPS_A_CHECK: i32 = 1000;

/// What a prepared statement keeps alive. The fields drop in this order, as they must.
pub(super) struct Handle {
    pub sqlite: rusqlite::Connection,
    layer: RegisteredLayer,
}

pub(super) struct Connection {
    pub handle: Rc<Handle>,
    pub guard: Guard,
    pub dialect: &'static SqliteDialect,
    /// `None` in memory.
    pub path: Option<PathBuf>,
    /// Set where SQLite takes the file for immutable.
    frozen_at: Option<Stamp>,
    pub access: Access,
    pub settings: Settings,
    /// How long to wait for a lock, in microseconds.
    patience: Arc<AtomicU64>,
    /// The steps that the running statement may still take before it is interrupted.
    allowance: Arc<AtomicI64>,
}

/// A writer in WAL mode leaves its WAL while it is there, and a changed file once it has gone.
#[derive(PartialEq)]
struct Stamp {
    has_wal: bool,
    modified: Option<SystemTime>,
}

impl Stamp {
    fn of(path: &Path) -> Self {
        Self {
            has_wal: sidecar(path, "-wal").exists(),
            modified: path.metadata().and_then(|file| file.modified()).ok(),
        }
    }
}

impl std::ops::Deref for Connection {
    type Target = rusqlite::Connection;

    fn deref(&self) -> &rusqlite::Connection {
        &self.handle.sqlite
    }
}

impl Connection {
    /// With `original`, it starts as a consistent copy of that database.
    pub fn memory(original: Option<&Self>) -> Result<Self> {
        Self::connect(Path::new(":memory:"), OpenFlags::default(), Access::Create, Settings::default(), original)
    }

    pub fn open(path: &Path, access: Access, settings: Settings, original: Option<&Self>) -> Result<Self> {
        if path.is_dir() || (access != Access::Create && !path.exists()) {
            let cause = if path.is_dir() { "is a directory" } else { "does not exist" };
            return Err(Error::storage(format!("the database {} {cause}", path.display())));
        }
        // Absolute, so that SQLite takes no name for a URI or for `:memory:`.
        let absolute = std::path::absolute(path).map_err(crate::error::io_error(path))?;
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, access == Access::Create);
        let opened = Self::connect(&absolute, flags, access, settings, original).or_else(|error| {
            // In a read-only folder a reader cannot make the WAL's index. Without a WAL it needs none.
            let read_only = absolute.parent().is_some_and(|folder| tempfile::tempfile_in(folder).is_err());
            if access != Access::Read || sidecar(&absolute, "-wal").exists() || !read_only {
                return Err(error);
            }
            let escaped = absolute.to_string_lossy().replace('%', "%25").replace('?', "%3f").replace('#', "%23");
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            let frozen_at = Some(Stamp::of(&absolute));
            Self::connect(Path::new(&format!("file:{escaped}?immutable=1")), flags, access, settings, None)
                .map(|frozen| Self { frozen_at, ..frozen })
        });
        Ok(Self { path: Some(absolute), ..opened.map_err(|error| error.context(path.display()))? })
    }

    fn connect(
        name: &Path,
        flags: OpenFlags,
        access: Access,
        settings: Settings,
        original: Option<&Self>,
    ) -> Result<Self> {
        let layer = RegisteredLayer::register()?;
        let mut handle =
            Handle { sqlite: rusqlite::Connection::open_with_flags_and_vfs(name, flags, layer.name())?, layer };
        let (sqlite, clock) = (&mut handle.sqlite, handle.layer.clock.clone());
        enlarge_lookaside(sqlite);
        let patience = wait_for_locks(sqlite, settings.busy_timeout)?;
        configure(sqlite, access, settings)?;
        original.map_or(Ok(()), |original| copy(original, sqlite))?;
        sqlite.prepare("SELECT 1 FROM sqlite_schema")?.query([])?.next()?;
        let exact = clock.clone();
        sqlite.create_scalar_function("dbnet_micros", 0, FunctionFlags::SQLITE_UTF8, move |_| Ok(exact.now()))?;
        sqlite.create_scalar_function("dbnet_now", 0, FunctionFlags::SQLITE_UTF8, move |_| {
            Ok(time::to_seconds(clock.now()))
        })?;
        let encoding: String = sqlite.query_row("PRAGMA encoding", [], |row| row.get(0))?;
        let dialect = if encoding == "UTF-8" { &SqliteDialect::Utf8 } else { &SqliteDialect::Utf16 };
        super::math::define(sqlite)?;
        let (guard, allowance) = (Guard::install(sqlite)?, Arc::new(AtomicI64::new(i64::MAX)));
        let left = allowance.clone();
        sqlite.progress_handler(
            STEPS_A_CHECK,
            Some(move || left.fetch_sub(STEPS_A_CHECK.into(), Ordering::Relaxed) < 0),
        )?;
        Ok(Self {
            handle: Rc::new(handle),
            guard,
            dialect,
            path: None,
            frozen_at: None,
            access,
            settings,
            patience,
            allowance,
        })
    }

    pub fn is_outdated(&self) -> bool {
        self.frozen_at.as_ref().zip(self.path.as_deref()).is_some_and(|(stamp, path)| *stamp != Stamp::of(path))
    }

    pub fn clock(&self) -> &Clock {
        &self.handle.layer.clock
    }

    /// Runs a `COMMIT`.
    pub fn committing<T>(&self, commit: impl FnOnce() -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        if self.settings.durability == Durability::Full {
            self.handle.layer.gatherer().during(commit)
        } else {
            commit()
        }
    }

    /// The first cell of the first row, unless it is `NULL`.
    pub fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        Ok(self.prepare_cached(sql)?.query_row(params, |row| row.get::<_, Option<T>>(0)).optional()?.flatten())
    }

    pub fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.prepare_cached(sql)?.query_map(params, read)?.collect::<rusqlite::Result<_>>()?)
    }

    /// Runs `work` without the user's triggers and cascades. Unlike the pragmas, these switches work in a transaction.
    pub fn silently<T>(&self, work: impl FnOnce() -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        let switches = [DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER];
        let were_on = [self.db_config(switches[0])?, self.db_config(switches[1])?];
        switches.iter().try_for_each(|&switch| self.set_db_config(switch, false).map(drop))?;
        let result = work();
        switches.iter().zip(were_on).try_for_each(|(&switch, on)| self.set_db_config(switch, on).map(drop))?;
        result
    }

    /// Interrupts the statement that `work` runs once it has taken the steps that are `left`.
    #[inline]
    pub fn within<T>(&self, left: &mut i64, work: impl FnOnce() -> T) -> T {
        self.allowance.store(*left, Ordering::Relaxed);
        let result = work();
        *left = self.allowance.load(Ordering::Relaxed);
        self.allowance.store(i64::MAX, Ordering::Relaxed);
        result
    }

    /// Gives what it was.
    pub fn set_patience(&self, patience: Duration) -> Duration {
        Duration::from_micros(self.patience.swap(patience.as_micros() as u64, Ordering::Relaxed))
    }

    /// Runs `work`, which waits for locks no longer than this.
    pub fn hurried<T>(&self, patience: Duration, work: impl FnOnce() -> T) -> T {
        let usual = self.set_patience(patience);
        let result = work();
        self.set_patience(usual);
        result
    }
}

fn configure(sqlite: &rusqlite::Connection, access: Access, settings: Settings) -> Result<()> {
    sqlite.set_prepared_statement_cache_capacity(256);
    // Otherwise a statement that compares a column with a parameter by order is planned anew for each value.
    sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    let synchronous = match settings.durability {
        Durability::Full => "FULL",
        Durability::Normal => "NORMAL",
        Durability::Off => "OFF",
    };
    let pragmas = [
        ("synchronous", synchronous.to_owned()),
        // Foreign keys are checked as formulas. The store turns them on where a cascade needs it.
        ("foreign_keys", "OFF".to_owned()),
        // A savepoint's journal would otherwise soon be a file.
        ("temp_store", if owns_process() { "DEFAULT" } else { "MEMORY" }.to_owned()),
        ("cache_size", "-98304".to_owned()),
        ("journal_size_limit", WAL_LIMIT.to_string()),
        ("query_only", (access == Access::Read).to_string()),
    ];
    for (name, value) in pragmas {
        sqlite.prepare(&format!("PRAGMA {name} = {value}"))?.query([])?.next()?;
    }
    Ok(())
}

fn copy(original: &Connection, target: &mut rusqlite::Connection) -> Result<()> {
    let page_size: i64 = original.value("PRAGMA page_size", [])?.unwrap_or(4096);
    target.execute_batch(&format!("PRAGMA page_size = {page_size}"))?;
    match Backup::new(original, target)?.step(-1)? {
        StepResult::Done => Ok(()),
        _ => Err(Error::new(ErrorKind::Busy, "the database is locked, and cannot be copied")),
    }
}

/// SQLite's own handler backs off to 100 ms, and would miss the gaps between another worker's commits.
fn wait_for_locks(sqlite: &mut rusqlite::Connection, timeout: Duration) -> Result<Arc<AtomicU64>> {
    let patience = Arc::new(AtomicU64::new(timeout.as_micros() as u64));
    let (limit, mut start) = (patience.clone(), Instant::now());
    sqlite.busy_handler(Some(move |attempts| {
        if attempts == 0 {
            start = Instant::now();
        }
        std::thread::sleep(Duration::from_micros(if attempts < 200 { 500 } else { 5000 }));
        start.elapsed() < Duration::from_micros(limit.load(Ordering::Relaxed))
    }))?;
    Ok(patience)
}

static OWNS_PROCESS: AtomicBool = AtomicBool::new(false);

/// Whether [`tune_process`] has taken effect: this is the command, and not a library in someone's program.
pub(super) fn owns_process() -> bool {
    OWNS_PROCESS.load(Ordering::Relaxed)
}

/// Spares each allocation a lock, and keeps a savepoint's journal in one block instead of one per kilobyte.
/// These settings are the whole process's, so only the command makes them, before it starts a thread.
#[allow(unsafe_code)]
pub(crate) fn tune_process() {
    use rusqlite::ffi;
    let (off, bytes): (std::ffi::c_int, std::ffi::c_int) = (0, 1 << 20);
    // SAFETY: rusqlite has no wrapper for this variadic call. Each option takes one int, and no other thread is in
    // SQLite. Once SQLite is in use, it refuses and changes nothing.
    let status = unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, off);
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_STMTJRNL_SPILL, bytes)
    };
    OWNS_PROCESS.store(status == ffi::SQLITE_OK, Ordering::Relaxed);
}

/// A net's prepared statements use up the default pool for small allocations. Every bound string and every cursor
/// would then go to `malloc`.
#[allow(unsafe_code)]
fn enlarge_lookaside(sqlite: &rusqlite::Connection) {
    use std::ffi::{c_int, c_void};
    let (slot_bytes, slots): (c_int, c_int) = (1200, 1000);
    // SAFETY: rusqlite has no wrapper for this variadic call. The handle is open, the arguments are the three that the
    // option takes, and with a null buffer SQLite owns the memory. If it refuses, the default pool stays.
    unsafe {
        rusqlite::ffi::sqlite3_db_config(
            sqlite.handle(),
            rusqlite::ffi::SQLITE_DBCONFIG_LOOKASIDE,
            std::ptr::null_mut::<c_void>(),
            slot_bytes,
            slots,
        )
    };
}

pub(crate) fn sidecar(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
