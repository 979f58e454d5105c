//! Each connection's own file system layer. It is SQLite's default one, but for the [`Clock`] and the [`Gatherer`].

use std::ffi::{CStr, CString, c_char, c_int};
use std::sync::atomic::{AtomicU64, Ordering};

use rusqlite::ffi;

use super::clock::Clock;
use super::gather::Gatherer;
use crate::error::{Error, Result};

/// 1970 in SQLite's unit, which is milliseconds since the first Julian day.
const UNIX_EPOCH: i64 = 210_866_760_000_000;

/// SQLite's default layer, with our state behind it where our methods find it.
#[repr(C)]
struct Layer {
    vfs: ffi::sqlite3_vfs,
    default: *mut ffi::sqlite3_vfs,
    gatherer: Gatherer,
    clock: Clock,
}

/// It must outlive the connection that uses it.
pub(super) struct RegisteredLayer {
    layer: *mut Layer,
    name: CString,
    pub clock: Clock,
}

#[allow(unsafe_code)]
unsafe extern "C" fn current_time(vfs: *mut ffi::sqlite3_vfs, out: *mut ffi::sqlite3_int64) -> c_int {
    // SAFETY: SQLite passes the pointer that was registered, which is a whole `Layer`, and room for the result.
    unsafe { *out = UNIX_EPOCH + (*vfs.cast::<Layer>()).clock.now().div_euclid(1000) };
    ffi::SQLITE_OK
}

#[allow(unsafe_code)]
unsafe extern "C" fn open(
    vfs: *mut ffi::sqlite3_vfs,
    name: *const c_char,
    file: *mut ffi::sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: the pointer is a whole `Layer`, which outlives the connection's files. The rest is passed on as it came.
    unsafe {
        let (default, gatherer) = ((*vfs.cast::<Layer>()).default, &(*vfs.cast::<Layer>()).gatherer);
        let status = (*default).xOpen.map_or(ffi::SQLITE_CANTOPEN, |open| open(default, name, file, flags, granted));
        if status == ffi::SQLITE_OK && flags & ffi::SQLITE_OPEN_WAL != 0 {
            gatherer.adopt(file);
        }
        status
    }
}

impl RegisteredLayer {
    #[allow(unsafe_code)]
    pub fn register() -> Result<Self> {
        static LAYERS: AtomicU64 = AtomicU64::new(0);
        let name = CString::new(format!("dbnet-{}", LAYERS.fetch_add(1, Ordering::Relaxed))).unwrap_or_default();
        let clock = Clock::following_the_wall();
        // SAFETY: rusqlite has no wrapper for layers. The default one lives as long as the process. It is copied under
        // the mutex that guards its link to the next one, which registering then sets anew in the copy.
        unsafe {
            let default = ffi::sqlite3_vfs_find(std::ptr::null());
            if default.is_null() {
                return Err(Error::storage("SQLite cannot start"));
            }
            let mutex = ffi::sqlite3_mutex_alloc(ffi::SQLITE_MUTEX_STATIC_MAIN);
            ffi::sqlite3_mutex_enter(mutex);
            let vfs = ffi::sqlite3_vfs {
                zName: name.as_ptr(),
                xCurrentTimeInt64: Some(current_time),
                xOpen: Some(open),
                ..*default
            };
            ffi::sqlite3_mutex_leave(mutex);
            let layer =
                Box::into_raw(Box::new(Layer { vfs, default, gatherer: Gatherer::new(), clock: clock.clone() }));
            ffi::sqlite3_vfs_register(layer.cast(), 0);
            Ok(Self { layer, name, clock })
        }
    }

    #[allow(unsafe_code)]
    pub fn gatherer(&self) -> &Gatherer {
        // SAFETY: the layer lives as long as `self`. SQLite writes to its first field alone.
        unsafe { &(*self.layer).gatherer }
    }

    pub fn name(&self) -> &CStr {
        &self.name
    }
}

impl Drop for RegisteredLayer {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: the pointer came from a `Box`, and its connection is closed. Once it is out of SQLite's list,
        // nothing else has it.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.layer.cast());
            drop(Box::from_raw(self.layer));
        }
    }
}
