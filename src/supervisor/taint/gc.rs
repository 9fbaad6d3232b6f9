//! Garbage collection of the pipes, sockets and unlinked files that no process holds any more.
//!
//! `close` is not observed, so now and then every fd of the session is listed.

use std::os::fd::AsFd;

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::FileType;

use crate::supervisor::task::Tasks;
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, file};

/// The least number of new candidates between two sweeps.
const BATCH: usize = 1024;

#[derive(Default)]
pub struct Collector {
    /// The objects that end with their last fd, each with whether the last sweep found no fd of it.
    candidates: FxHashMap<FileId, bool>,
    /// The objects that have been sent by `SCM_RIGHTS`, and may be in a socket's queue, where no sweep can see them.
    /// Each has whether it was sent before the latest listing of the fds began.
    sent: FxHashMap<FileId, bool>,
    /// Grows with the live candidates, so that the total cost of sweeps is linear.
    threshold: usize,
}

impl Collector {
    pub fn watch(&mut self, file_id: FileId) {
        self.candidates.insert(file_id, false);
    }

    pub fn note_sent(&mut self, file_id: FileId) {
        self.sent.insert(file_id, false);
    }

    /// Whether some socket's queue may hold an fd.
    pub fn may_have_fds_in_flight(&self) -> bool {
        !self.sent.is_empty()
    }

    pub fn is_due(&self) -> bool {
        self.candidates.len() + self.sent.len() >= self.threshold + BATCH
    }

    /// Whether a sweep is due. If so, call [`held_objects`] and then [`Collector::sweep`].
    pub fn begin_sweep(&mut self) -> bool {
        let is_due = self.is_due();
        if is_due {
            self.sent.values_mut().for_each(|is_earlier| *is_earlier = true);
        }
        is_due
    }

    /// Removes and returns the candidates that are not live, and were not at the last sweep either.
    /// One sweep is not enough, because an fd can move while the fds are being listed.
    pub fn sweep(&mut self, held: &HeldObjects, is_needed: impl Fn(FileId) -> bool) -> FxHashSet<FileId> {
        self.sent.retain(|_, is_earlier| held.has_queued_fds || !*is_earlier);
        let (mut garbage, mut live) = (FxHashSet::default(), 0);
        self.candidates.retain(|file_id, was_missing| {
            let is_missing =
                !self.sent.contains_key(file_id) && !held.objects.contains(file_id) && !is_needed(*file_id);
            let is_garbage = std::mem::replace(was_missing, is_missing) && is_missing;
            live += usize::from(!is_missing);
            garbage.extend(is_garbage.then_some(*file_id));
            !is_garbage
        });
        self.threshold = self.candidates.len() + live + 2 * self.sent.len();
        garbage
    }
}

/// What a listing of all fds of the session has found.
#[derive(Default)]
pub struct HeldObjects {
    pub objects: FxHashSet<FileId>,
    /// Whether any socket has fds in its queue, or a connection that waits to be accepted does.
    has_queued_fds: bool,
}

pub fn held_objects(tasks: &Tasks) -> sys::Result<HeldObjects> {
    let (mut held, mut listed) = (HeldObjects::default(), FxHashSet::default());
    for task in tasks.all() {
        // Threads share their fds. But a main thread that has exited shows none, and then another is asked.
        if !listed.contains(&task.process.id) {
            for fd in task.descriptors()? {
                let fd = fd?;
                let stat = Stat::of(&fd)?;
                if held.objects.insert(stat.file_id()) && stat.kind() == FileType::Socket {
                    held.has_queued_fds |= file::fdinfo_field(fd.as_fd(), "scm_fds")?.is_some_and(|count| count > 0);
                }
                listed.insert(task.process.id);
            }
        }
    }
    Ok(held)
}
