//! Ties SQL's own time to the engine's: `CURRENT_TIMESTAMP`, `datetime('now')` and their kin.
//!
//! So a view that reads the clock holds still between finding a binding and testing it, and a replay or a simulation
//! repeats what SQL wrote. SQLite asks its file system layer for the time, so each connection gets a layer of its own.

use std::ffi::{CStr, CString, c_int};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use rusqlite::ffi;

use crate::error::{Error, Result};
use crate::time::{self, Micros};

const FOLLOWS_THE_WALL: Micros = Micros::MIN;
/// 1970 in SQLite's unit, which is milliseconds since the first Julian day.
const UNIX_EPOCH: i64 = 210_866_760_000_000;

#[derive(Clone)]
pub(super) struct Clock(Arc<AtomicI64>);

impl Clock {
    #[inline]
    pub fn set(&self, now: Micros) {
        self.0.store(now.clamp(-time::LATEST, time::LATEST), Ordering::Relaxed);
    }

    pub fn now(&self) -> Micros {
        match self.0.load(Ordering::Relaxed) {
            FOLLOWS_THE_WALL => time::wall_clock()(),
            now => now,
        }
    }
}

/// SQLite's default layer, with the clock behind it where [`current_time`] finds it.
#[repr(C)]
struct Layer {
    vfs: ffi::sqlite3_vfs,
    clock: Clock,
}

/// A registered layer. It must outlive the connection that uses it.
pub(super) struct ClockLayer {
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

impl ClockLayer {
    #[allow(unsafe_code)]
    pub fn register() -> Result<Self> {
        static LAYERS: AtomicU64 = AtomicU64::new(0);
        let name = CString::new(format!("dbnet-{}", LAYERS.fetch_add(1, Ordering::Relaxed))).unwrap_or_default();
        let clock = Clock(Arc::new(AtomicI64::new(FOLLOWS_THE_WALL)));
        // SAFETY: rusqlite has no wrapper for layers. The default one lives as long as the process. It is copied under
        // the mutex that guards its link to the next one, which registering then sets anew in the copy.
        unsafe {
            let default = ffi::sqlite3_vfs_find(std::ptr::null());
            if default.is_null() {
                return Err(Error::storage("SQLite cannot start"));
            }
            let mutex = ffi::sqlite3_mutex_alloc(ffi::SQLITE_MUTEX_STATIC_MAIN);
            ffi::sqlite3_mutex_enter(mutex);
            let vfs = ffi::sqlite3_vfs { zName: name.as_ptr(), xCurrentTimeInt64: Some(current_time), ..*default };
            ffi::sqlite3_mutex_leave(mutex);
            let layer = Box::into_raw(Box::new(Layer { vfs, clock: clock.clone() }));
            ffi::sqlite3_vfs_register(layer.cast(), 0);
            Ok(Self { layer, name, clock })
        }
    }

    pub fn name(&self) -> &CStr {
        &self.name
    }
}

impl Drop for ClockLayer {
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
