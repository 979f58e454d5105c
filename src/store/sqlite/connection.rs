//! A connection: its settings, its transactions, and what its errors mean.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rusqlite::types::{Assign, FromSql, ValueRef};
use rusqlite::{CachedStatement, Connection, ErrorCode, OpenFlags, OptionalExtension, Params, ToSql};

use super::guard::Guard;
use crate::error::{Error, ErrorKind, Result};
use crate::value::{Base, Val};

/// Past this size the WAL is truncated, as soon as the readers let it.
const WAL_LIMIT: u64 = 48 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Durability {
    /// A commit survives a power loss.
    Full,
    /// A commit survives the process.
    Normal,
    /// For files that can be made again.
    Off,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub durability: Durability,
    pub busy_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { durability: Durability::Full, busy_timeout: Duration::from_secs(10) }
    }
}

pub(crate) struct Database {
    pub conn: Connection,
    pub guard: Guard,
    /// `None` in memory.
    pub path: Option<PathBuf>,
    pub access: Access,
    settings: Settings,
}

impl Database {
    pub fn memory() -> Result<Self> {
        Self::configure(Connection::open_in_memory()?, None, Access::Create, Settings::default())
    }

    pub fn open(path: &Path, access: Access, settings: Settings) -> Result<Self> {
        if path.is_dir() || (access != Access::Create && !path.exists()) {
            let cause = if path.is_dir() { "is a directory" } else { "does not exist" };
            return Err(Error::storage(format!("the database {} {cause}", path.display())));
        }
        // Absolute, so that SQLite takes no name for a URI or for `:memory:`.
        let absolute = std::path::absolute(path).map_err(crate::error::io_error(path))?;
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, access == Access::Create);
        let open = |name: &Path, flags| {
            Self::configure(Connection::open_with_flags(name, flags)?, Some(absolute.clone()), access, settings)
        };
        let opened = open(&absolute, flags).or_else(|error| {
            // In a read-only folder a reader cannot make the WAL's index. Without a WAL it needs none.
            let read_only = absolute.parent().is_some_and(|folder| tempfile::tempfile_in(folder).is_err());
            if access != Access::Read || sidecar(&absolute, "-wal").exists() || !read_only {
                return Err(error);
            }
            let escaped = absolute.to_string_lossy().replace('%', "%25").replace('?', "%3f").replace('#', "%23");
            open(
                Path::new(&format!("file:{escaped}?immutable=1")),
                OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
            )
        });
        opened.map_err(|error| error.context(path.display()))
    }

    fn configure(mut conn: Connection, path: Option<PathBuf>, access: Access, settings: Settings) -> Result<Self> {
        enlarge_lookaside(&conn);
        wait_up_to(&mut conn, settings.busy_timeout)?;
        conn.set_prepared_statement_cache_capacity(4096);
        // Otherwise a statement that compares a column with a parameter by order is planned anew for each value.
        conn.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        let pragmas = [
            ("synchronous", ["FULL", "NORMAL", "OFF"][settings.durability as usize].to_owned()),
            // Foreign keys are checked as formulas. The store turns them on where a cascade needs it.
            ("foreign_keys", "OFF".to_owned()),
            // A savepoint's journal would otherwise soon be a file.
            ("temp_store", if TUNED.load(Ordering::Relaxed) { "DEFAULT" } else { "MEMORY" }.to_owned()),
            ("cache_size", "-98304".to_owned()),
            ("journal_size_limit", WAL_LIMIT.to_string()),
            ("query_only", (access == Access::Read).to_string()),
        ];
        for (name, value) in pragmas {
            conn.prepare(&format!("PRAGMA {name} = {value}"))?.query([])?.next()?;
        }
        conn.prepare("SELECT 1 FROM sqlite_schema")?.query([])?.next()?;
        let guard = Guard::install(&mut conn)?;
        Ok(Self { conn, guard, path, access, settings })
    }

    /// A statement without rows that is run often.
    pub fn run(&self, sql: &str) -> Result<()> {
        self.conn.prepare_cached(sql)?.raw_execute()?;
        Ok(())
    }

    pub fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        Ok(self.conn.prepare_cached(sql)?.query_row(params, |row| row.get::<_, Option<T>>(0)).optional()?.flatten())
    }

    #[inline]
    pub fn bound(&self, sql: &str, values: &[Val]) -> rusqlite::Result<CachedStatement<'_>> {
        let mut statement = self.conn.prepare_cached(sql)?;
        for (at, value) in values.iter().enumerate().take(statement.parameter_count()) {
            statement.raw_bind_parameter(at + 1, value)?;
        }
        Ok(statement)
    }

    /// Takes the write lock at once: a reader that upgrades would fail without waiting.
    pub fn begin(&self) -> Result<()> {
        self.run(if self.access == Access::Read { "BEGIN" } else { "BEGIN IMMEDIATE" }).map_err(|error| {
            match error.kind() {
                ErrorKind::Busy => error.context(format!("waited {:?} (--busy-timeout)", self.settings.busy_timeout)),
                _ => error,
            }
        })
    }

    /// A failed `COMMIT` may leave the transaction open, so this ends it either way.
    pub fn commit(&self) -> Result<()> {
        self.run("COMMIT").inspect_err(|_| self.rollback())
    }

    pub fn rollback(&self) {
        if !self.conn.is_autocommit() {
            // If even this fails, closing the connection rolls back.
            let _ = self.run("ROLLBACK");
        }
    }

    /// Moves whenever another connection has committed.
    pub fn data_version(&self) -> Result<i64> {
        Ok(self.value("PRAGMA data_version", [])?.unwrap_or(0))
    }

    pub fn journal_mode(&self) -> Result<String> {
        Ok(self.conn.query_row("PRAGMA journal_mode", [], |row| row.get(0))?)
    }

    /// Leaves any transaction's lock alone, so SQLite does not always wait for it: this does.
    pub fn set_journal_mode(&self, mode: &str) -> Result<()> {
        let start = Instant::now();
        loop {
            match self
                .conn
                .query_row(&format!("PRAGMA journal_mode = {}", crate::sql::quote(mode)), [], |_| Ok(()))
                .map_err(Error::from)
            {
                Err(error) if error.kind() == ErrorKind::Busy && start.elapsed() < self.settings.busy_timeout => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                other => return other,
            }
        }
    }

    /// Batches on a large file dirty pages all over it. A longer WAL lets one checkpoint write each of them only once.
    pub fn checkpoint_rarely(&self) -> Result<()> {
        let size: i64 = self.value("PRAGMA page_size", [])?.unwrap_or(4096);
        let most = (WAL_LIMIT as i64 * 2 / 3 / size).max(1000);
        let pages = (2 * self.value::<i64>("PRAGMA page_count", [])?.unwrap_or(0)).clamp(1000, most);
        self.value::<i64>(&format!("PRAGMA wal_autocheckpoint = {pages}"), []).map(drop)
    }

    /// Overlapping readers keep SQLite's own checkpoints from ever restarting the WAL. This one waits for them a little.
    pub fn bound_wal(&mut self) -> Result<()> {
        let size =
            self.path.as_ref().and_then(|path| sidecar(path, "-wal").metadata().ok()).map_or(0, |meta| meta.len());
        if size > WAL_LIMIT {
            wait_up_to(&mut self.conn, Duration::from_millis(50))?;
            let done = self.conn.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, i64>(0));
            tracing::debug!(size, ?done, "checkpoint");
            wait_up_to(&mut self.conn, self.settings.busy_timeout)?;
        }
        Ok(())
    }

    /// Replaces this database by a consistent copy of another.
    pub fn copy_from(&mut self, source: &Self) -> Result<()> {
        use rusqlite::backup::{Backup, StepResult};
        let size: i64 = source.value("PRAGMA page_size", [])?.unwrap_or(4096);
        self.conn.execute_batch(&format!("PRAGMA page_size = {size}"))?;
        match Backup::new(&source.conn, &mut self.conn)?.step(-1)? {
            StepResult::Done => Ok(()),
            _ => Err(Error::new(ErrorKind::Busy, "the database is locked, and cannot be copied")),
        }
    }
}

/// Whether [`tune_process`] has taken effect.
static TUNED: AtomicBool = AtomicBool::new(false);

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
    TUNED.store(status == ffi::SQLITE_OK, Ordering::Relaxed);
}

/// A net's prepared statements use up the default pool for small allocations. Every bound string and every cursor
/// would then go to `malloc`.
#[allow(unsafe_code)]
fn enlarge_lookaside(conn: &Connection) {
    use std::ffi::{c_int, c_void};
    let (slot_bytes, slots): (c_int, c_int) = (1200, 1000);
    // SAFETY: rusqlite has no wrapper for this variadic call. The handle is open, the arguments are the three that the
    // option takes, and with a null buffer SQLite owns the memory. If it refuses, the default pool stays.
    unsafe {
        rusqlite::ffi::sqlite3_db_config(
            conn.handle(),
            rusqlite::ffi::SQLITE_DBCONFIG_LOOKASIDE,
            std::ptr::null_mut::<c_void>(),
            slot_bytes,
            slots,
        )
    };
}

/// SQLite's own handler backs off to 100 ms, and would miss the gaps between another worker's commits.
fn wait_up_to(conn: &mut Connection, timeout: Duration) -> Result<()> {
    let mut start = Instant::now();
    Ok(conn.busy_handler(Some(move |attempts| {
        if attempts == 0 {
            start = Instant::now();
        }
        std::thread::sleep(Duration::from_micros(if attempts < 200 { 500 } else { 5000 }));
        start.elapsed() < timeout
    }))?)
}

pub(crate) fn sidecar(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

impl ToSql for Val {
    #[inline]
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => ValueRef::Null,
            Self::False => ValueRef::Integer(0),
            Self::True => ValueRef::Integer(1),
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Real(number) => ValueRef::Real(*number),
            Self::Bytes(bytes) if bytes.is_text => ValueRef::Text(&bytes.data),
            Self::Bytes(bytes) => ValueRef::Blob(&bytes.data),
            Self::Short(_) | Self::Long(_) => ValueRef::Text(self.utf8().unwrap_or_default()),
        }
        .to_sql(assign)
    }
}

/// Never fails: a cell of the wrong type stays what it is, and only a binding that uses it is an error.
#[inline]
pub(crate) fn decode(cell: ValueRef<'_>, base: Base) -> Val {
    match (cell, base) {
        (ValueRef::Null, _) => Val::Null,
        (ValueRef::Integer(flag @ (0 | 1)), Base::Bool) => Val::bool(flag == 1),
        (ValueRef::Integer(number), Base::Real) if number as f64 as i128 == i128::from(number) => {
            Val::real(number as f64)
        }
        (ValueRef::Integer(number), _) => Val::Int(number),
        (ValueRef::Real(number), _) => Val::real(number),
        (ValueRef::Text(bytes), _) => std::str::from_utf8(bytes).map_or_else(|_| Val::bytes(bytes, true), Val::text),
        (ValueRef::Blob(bytes), _) => Val::bytes(bytes, false),
    }
}

/// SQLite's own words, without rusqlite's additions.
pub(crate) fn message(error: &rusqlite::Error) -> String {
    match error {
        rusqlite::Error::SqliteFailure(_, Some(message)) | rusqlite::Error::SqlInputError { msg: message, .. } => {
            message.clone()
        }
        other => other.to_string(),
    }
}

#[doc(hidden)]
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let detail = message(&error);
        let code = match &error {
            rusqlite::Error::SqlInputError { error, .. } => Some(error.code),
            other => other.sqlite_error_code(),
        };
        let cause = match code {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                return Self::new(ErrorKind::Busy, "the database is busy: another process has locked it");
            }
            Some(ErrorCode::AuthorizationForStatementDenied) => {
                return Self::binding(
                    "a trigger that the action sets off writes to a place or to another of the engine's tables",
                );
            }
            Some(ErrorCode::Unknown | ErrorCode::TypeMismatch | ErrorCode::TooBig | ErrorCode::ConstraintViolation) => {
                return Self::binding(detail);
            }
            Some(ErrorCode::DiskFull) => "the disk is full; all earlier commits are safe",
            Some(ErrorCode::ReadOnly) => "the database or its folder is read-only",
            Some(ErrorCode::DatabaseCorrupt) => {
                "the database is corrupt; restore a backup, or try sqlite3's `.recover`"
            }
            Some(ErrorCode::NotADatabase) => "this is not a SQLite database",
            Some(ErrorCode::CannotOpen) => "cannot open the database; check that its folder exists and is writable",
            Some(ErrorCode::SystemIoFailure) => {
                "cannot write or read the database; the disk may be full, or a size limit reached"
            }
            _ => return Self::storage(detail),
        };
        Self::storage(format!("{cause} ({detail})"))
    }
}
