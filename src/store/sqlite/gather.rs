//! Writes the pages of a synced commit to the WAL in one call. SQLite makes two for each page.
//!
//! Such a commit appends its pages, syncs, and only then shows them to others. So what is gathered during it is on disk
//! before anyone can know, or else the commit has failed and it is dropped. At no other time is anything held back.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use rusqlite::ffi::{self, sqlite3_file, sqlite3_int64, sqlite3_io_methods};

/// SQLite's own layer takes less than 128 KiB at a time.
const MOST_BYTES: usize = 120 << 10;

/// The methods of a connection's one WAL file. They come first, so that a pointer to them is one to all of this.
#[repr(C)]
pub(super) struct Gatherer {
    ours: Cell<MaybeUninit<sqlite3_io_methods>>,
    theirs: Cell<*const sqlite3_io_methods>,
    is_gathering: Cell<bool>,
    /// Where in the file the bytes belong.
    offset: Cell<sqlite3_int64>,
    bytes: RefCell<Vec<u8>>,
}

impl Gatherer {
    pub fn new() -> Self {
        Self {
            ours: Cell::new(MaybeUninit::uninit()),
            theirs: Cell::new(std::ptr::null()),
            is_gathering: Cell::new(false),
            offset: Cell::new(0),
            bytes: RefCell::default(),
        }
    }

    /// `commit` must sync what it writes.
    pub fn during<T>(&self, commit: impl FnOnce() -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        self.is_gathering.set(true);
        let result = commit();
        self.is_gathering.set(false);
        debug_assert!(result.is_err() || self.bytes.borrow().is_empty(), "a commit has synced all that it wrote");
        self.bytes.borrow_mut().clear();
        result
    }

    /// # Safety
    /// SQLite has just opened the file as a WAL, and closes it before `self` moves or is dropped.
    #[allow(unsafe_code)]
    pub unsafe fn adopt(&self, file: *mut sqlite3_file) {
        // SAFETY: an open file has methods, and SQLite's own live as long as the process.
        unsafe {
            let theirs = *(*file).pMethods;
            // Without this promise of the device's, SQLite pads a commit and writes on after the sync.
            if theirs.xDeviceCharacteristics.is_none_or(|ask| ask(file) & ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE == 0) {
                return;
            }
            self.theirs.set((*file).pMethods);
            let ours = sqlite3_io_methods { xWrite: Some(write), xSync: Some(sync), xRead: Some(read), ..theirs };
            self.ours.set(MaybeUninit::new(ours));
            (*file).pMethods = std::ptr::from_ref(self).cast();
        }
    }
}

/// Writes out what is gathered, and then calls one of SQLite's own methods.
///
/// # Safety
/// The file has been adopted.
#[allow(unsafe_code)]
unsafe fn after_flush(file: *mut sqlite3_file, call: impl FnOnce(&sqlite3_io_methods) -> Option<c_int>) -> c_int {
    // SAFETY: an adopted file's methods are a `Gatherer`, which only this connection's thread uses.
    unsafe {
        let gatherer = &*(*file).pMethods.cast::<Gatherer>();
        let (theirs, mut bytes) = (&*gatherer.theirs.get(), gatherer.bytes.borrow_mut());
        let flush = |write: unsafe extern "C" fn(_, _, _, _) -> c_int| {
            write(file, bytes.as_ptr().cast(), bytes.len() as c_int, gatherer.offset.get())
        };
        let status = if bytes.is_empty() { Some(ffi::SQLITE_OK) } else { theirs.xWrite.map(flush) };
        bytes.clear();
        if status == Some(ffi::SQLITE_OK) { call(theirs) } else { status }.unwrap_or(ffi::SQLITE_IOERR)
    }
}

#[allow(unsafe_code)]
unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    data: *const c_void,
    length: c_int,
    offset: sqlite3_int64,
) -> c_int {
    // SAFETY: SQLite calls this only on an adopted file, with `length` readable bytes.
    unsafe {
        let gatherer = &*(*file).pMethods.cast::<Gatherer>();
        if !gatherer.is_gathering.get() {
            return after_flush(file, |theirs| Some(theirs.xWrite?(file, data, length, offset)));
        }
        let gathered = gatherer.bytes.borrow().len();
        if offset != gatherer.offset.get() + gathered as sqlite3_int64 || gathered + length as usize > MOST_BYTES {
            match after_flush(file, |_| Some(ffi::SQLITE_OK)) {
                ffi::SQLITE_OK => gatherer.offset.set(offset),
                failure => return failure,
            }
        }
        gatherer.bytes.borrow_mut().extend_from_slice(std::slice::from_raw_parts(data.cast(), length as usize));
        ffi::SQLITE_OK
    }
}

#[allow(unsafe_code)]
unsafe extern "C" fn sync(file: *mut sqlite3_file, flags: c_int) -> c_int {
    // SAFETY: SQLite calls this only on an adopted file, and the arguments are passed on as they came.
    unsafe { after_flush(file, |theirs| Some(theirs.xSync?(file, flags))) }
}

#[allow(unsafe_code)]
unsafe extern "C" fn read(file: *mut sqlite3_file, data: *mut c_void, length: c_int, offset: sqlite3_int64) -> c_int {
    // SAFETY: as for `sync`.
    unsafe { after_flush(file, |theirs| Some(theirs.xRead?(file, data, length, offset))) }
}
