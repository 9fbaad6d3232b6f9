//! A thread's current directory. Reading `/proc/TID/cwd` costs more than the rest of a lookup, so it is cached.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::AtFlags;

use super::directory::Directory;
use super::{Object, Resolver};
use crate::supervisor::task::Task;
use crate::sys;
use crate::sys::stat::Stat;

/// The cached directory. Threads that were cloned with `CLONE_FS` share one.
#[derive(Default)]
pub struct Current(Mutex<CwdState>);

#[derive(Default)]
struct CwdState {
    directory: Weak<Directory>,
    /// The `chdir` and `fchdir` calls in flight. While there is one, nothing is cached.
    in_flight: u64,
}

impl Current {
    /// Empties the cache. Call it before a `chdir` or `fchdir` is let through to the kernel.
    pub fn begin_chdir(&self) {
        let mut state = self.0.lock();
        *state = CwdState { directory: Weak::new(), in_flight: state.in_flight + 1 };
    }

    pub fn end_chdir(&self) {
        self.0.lock().in_flight -= 1;
    }
}

impl Resolver {
    pub fn current_directory(&self, task: &Task) -> sys::Result<Object> {
        let mut state = task.current.0.lock();
        if let Some(directory) = state.directory.upgrade() {
            drop(state);
            return Stat::of(&directory).and_then(|stat| self.directory(directory, stat));
        }
        let stat = Stat::at(task.directory()?, c"cwd", AtFlags::empty())?;
        let Some(directory) = self.directories.get(&stat) else { return self.locate(task.linked("cwd")?) };
        if state.in_flight == 0 {
            state.directory = Arc::downgrade(&directory);
        }
        drop(state);
        self.directory(directory, stat)
    }
}
