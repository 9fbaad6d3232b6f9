//! Garbage collection of the pipes, sockets and unlinked files that no process holds any more.
//!
//! `close` is not observed, so now and then every fd of the session is listed.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::supervisor::task::Tasks;
use crate::sys;
use crate::sys::stat::{FileId, Stat};

/// The least number of new candidates between two sweeps.
const BATCH: usize = 1024;

#[derive(Default)]
pub struct Collector {
    /// The objects that end with their last fd, each with whether the last sweep found no fd of it.
    candidates: FxHashMap<FileId, bool>,
    /// The objects that have been sent by `SCM_RIGHTS`. In a socket's queue, no sweep can see them.
    sent: FxHashSet<FileId>,
    /// Grows with the live candidates, so that the total cost of sweeps is linear.
    threshold: usize,
}

impl Collector {
    pub fn watch(&mut self, file_id: FileId) {
        self.candidates.insert(file_id, false);
    }

    pub fn note_sent(&mut self, file_id: FileId) {
        self.sent.insert(file_id);
    }

    /// Whether some socket's queue may hold an fd.
    pub fn may_have_fds_in_flight(&self) -> bool {
        !self.sent.is_empty()
    }

    pub fn is_due(&self) -> bool {
        self.candidates.len() >= self.threshold + BATCH
    }

    /// Removes and returns the candidates that are not live, and were not at the last sweep either.
    /// One sweep is not enough, because an fd can move while the fds are being listed.
    pub fn sweep(&mut self, is_live: impl Fn(FileId) -> bool) -> Vec<FileId> {
        let (mut garbage, mut live) = (Vec::new(), 0);
        self.candidates.retain(|file_id, was_missing| {
            let is_missing = !self.sent.contains(file_id) && !is_live(*file_id);
            let is_garbage = std::mem::replace(was_missing, is_missing) && is_missing;
            live += usize::from(!is_missing);
            garbage.extend(is_garbage.then_some(*file_id));
            !is_garbage
        });
        self.threshold = self.candidates.len() + live;
        garbage
    }
}

/// The objects behind all fds of the session.
pub fn held_objects(tasks: &Tasks) -> sys::Result<FxHashSet<FileId>> {
    let (mut held, mut listed) = (FxHashSet::default(), FxHashSet::default());
    for task in tasks.all() {
        // Threads share their fds. But a main thread that has exited shows none, and then another is asked.
        if !listed.contains(&task.process.id) {
            for fd in task.descriptors()? {
                held.insert(Stat::of(fd?)?.file_id());
                listed.insert(task.process.id);
            }
        }
    }
    Ok(held)
}
