//! Writes the pages of a synced commit to the WAL in one call. SQLite makes two for each page.
//!
//! Such a commit appends its pages, syncs, and only then shows them to others. So what is gathered during it is on disk
//! before anyone can know, or else the commit has failed and it is dropped. At no other time is anything held back.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::Range;

use rusqlite::ffi::{self, sqlite3_file, sqlite3_int64, sqlite3_io_methods};

/// SQLite's own layer takes less than 128 KiB at a time.
const MOST_BYTES: usize = 120 << 10;

/// The methods of a connection's one WAL file. They come first, so that a pointer to them is one to all of this.
#[repr(C)]
pub(super) struct Gatherer {
    ours: Cell<MaybeUninit<sqlite3_io_methods>>,
    theirs: Cell<*const sqlite3_io_methods>,
    is_gathering: Cell<bool>,
    pending: RefCell<Pending>,
}

/// Writes that do not overlap. They need not come in order: a page comes before its header.
#[derive(Default)]
struct Pending {
    /// Each one's offset in the file, and its range in `bytes`.
    writes: Vec<(sqlite3_int64, Range<usize>)>,
    bytes: Vec<u8>,
    joined: Vec<u8>,
}

impl Pending {
    fn has_room(&self, offset: sqlite3_int64, length: usize) -> bool {
        let is_apart = |(start, range): &(sqlite3_int64, Range<usize>)| {
            offset + length as i64 <= *start || start + range.len() as i64 <= offset
        };
        self.bytes.len() + length <= MOST_BYTES && self.writes.iter().all(is_apart)
    }

    fn push(&mut self, offset: sqlite3_int64, data: &[u8]) {
        self.writes.push((offset, self.bytes.len()..self.bytes.len() + data.len()));
        self.bytes.extend_from_slice(data);
    }

    fn clear(&mut self) {
        self.writes.clear();
        self.bytes.clear();
    }

    /// Hands `write` each stretch without a gap, until it fails, and gives its last status.
    fn flush(&mut self, mut write: impl FnMut(sqlite3_int64, &[u8]) -> c_int) -> c_int {
        self.writes.sort_unstable_by_key(|(offset, _)| *offset);
        let stretches = self.writes.chunk_by(|(offset, range), (next, _)| offset + range.len() as i64 == *next);
        let mut statuses = stretches.map(|stretch| {
            self.joined.clear();
            stretch.iter().for_each(|(_, range)| self.joined.extend_from_slice(&self.bytes[range.clone()]));
            write(stretch[0].0, &self.joined)
        });
        let failure = statuses.find(|&status| status != ffi::SQLITE_OK);
        self.clear();
        failure.unwrap_or(ffi::SQLITE_OK)
    }
}

impl Gatherer {
    pub fn new() -> Self {
        Self {
            ours: Cell::new(MaybeUninit::uninit()),
            theirs: Cell::new(std::ptr::null()),
            is_gathering: Cell::new(false),
            pending: RefCell::default(),
        }
    }

    /// `commit` must sync what it writes.
    pub fn during<T>(&self, commit: impl FnOnce() -> rusqlite::Result<T>) -> rusqlite::Result<T> {
        self.is_gathering.set(true);
        let result = commit();
        self.is_gathering.set(false);
        debug_assert!(
            result.is_err() || self.pending.borrow().writes.is_empty(),
            "a commit has synced all that it wrote"
        );
        self.pending.borrow_mut().clear();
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
        let theirs = &*gatherer.theirs.get();
        let Some(write) = theirs.xWrite else { return ffi::SQLITE_IOERR };
        match gatherer
            .pending
            .borrow_mut()
            .flush(|offset, bytes| write(file, bytes.as_ptr().cast(), bytes.len() as c_int, offset))
        {
            ffi::SQLITE_OK => call(theirs).unwrap_or(ffi::SQLITE_IOERR),
            failure => failure,
        }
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
        if !gatherer.is_gathering.get() || !gatherer.pending.borrow().has_room(offset, length as usize) {
            return after_flush(file, |theirs| Some(theirs.xWrite?(file, data, length, offset)));
        }
        gatherer.pending.borrow_mut().push(offset, std::slice::from_raw_parts(data.cast(), length as usize));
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

#[cfg(test)]
mod tests {
    use super::Pending;

    #[test]
    fn adjoining_writes_become_one_in_whatever_order_they_came() {
        let (mut pending, mut written) = (Pending::default(), Vec::new());
        for (offset, data) in [(12, "cde"), (10, "ab"), (16, "g"), (15, "f"), (30, "z")] {
            assert!(pending.has_room(offset, data.len()));
            pending.push(offset, data.as_bytes());
        }
        assert!(!pending.has_room(29, 2));
        pending.flush(|offset, bytes| {
            written.push((offset, bytes.to_vec()));
            0
        });
        assert_eq!(written, [(10, b"abcdefg".to_vec()), (30, b"z".to_vec())]);
    }
}
