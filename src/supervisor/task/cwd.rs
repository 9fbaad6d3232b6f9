//! Which directory is a thread's current one. Following `/proc/TID/cwd` costs more than the rest of a lookup.

use parking_lot::Mutex;

use crate::sys;
use crate::sys::stat::Stat;

/// Threads that were cloned with `CLONE_FS` share one.
#[derive(Default)]
pub struct CwdCache(Mutex<CwdState>);

#[derive(Default)]
struct CwdState {
    directory: Option<Stat>,
    /// The `chdir` and `fchdir` calls that have not yet returned. While there is one, nothing is cached.
    in_flight: u64,
}

impl CwdCache {
    /// An earlier `stat` of the directory. Only its mount and inode still count.
    pub fn get(&self) -> Option<Stat> {
        self.0.lock().directory
    }

    /// Asks the kernel with `stat_cwd`, and caches the answer. No `chdir` can begin in between.
    pub fn refresh(&self, stat_cwd: impl FnOnce() -> sys::Result<Stat>) -> sys::Result<Stat> {
        let mut state = self.0.lock();
        let stat = stat_cwd()?;
        state.directory = (state.in_flight == 0).then_some(stat);
        Ok(stat)
    }

    /// Empties the cache. Call it before a `chdir` or `fchdir` is let through to the kernel.
    pub fn begin_chdir(&self) {
        let mut state = self.0.lock();
        *state = CwdState { directory: None, in_flight: state.in_flight + 1 };
    }

    pub fn end_chdir(&self) {
        self.0.lock().in_flight -= 1;
    }
}
