//! When the background thread runs. It hashes the files that have lost their last writer, and writes
//! the journal events that no syscall waits for.

use std::time::Duration;

use crate::sys;

/// How long the thread lets work gather, unless it is urgent.
pub const BATCH_DELAY: Duration = Duration::from_millis(25);
/// How long an edited file must go unwritten before it is hashed, so that a growing log is hashed only once.
pub const EDIT_DELAY: Duration = Duration::from_secs(1);
/// Each unfinished file costs the supervisor an fd, so their number is bounded.
const MAX_UNFINISHED: usize = 256;

/// What a syscall that has created a file must do so that unfinished files do not pile up.
#[derive(PartialEq, Eq)]
pub struct Backpressure {
    /// Check again the files that still had a writer last time: most have been closed since.
    pub retries: bool,
    /// The background thread has fallen behind, so hash files in the syscall's own thread.
    pub hashes_inline: bool,
}

#[derive(Default)]
pub struct HashSchedule {
    is_requested: bool,
    is_urgent: bool,
    needs_wakeup: bool,
    /// The number of files created since the last round.
    created: usize,
    /// The same in the whole session. A slow writer creates few in each round, and its files must be retried too.
    ever_created: usize,
}

impl HashSchedule {
    pub fn request(&mut self, is_urgent: bool) {
        self.needs_wakeup |= !self.is_requested || is_urgent && !self.is_urgent;
        (self.is_requested, self.is_urgent) = (true, self.is_urgent || is_urgent);
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested
    }

    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// Whether the background thread has to be woken for a request that it has not heard of.
    pub fn take_wakeup(&mut self) -> bool {
        std::mem::take(&mut self.needs_wakeup)
    }

    pub fn clear_request(&mut self) {
        (self.is_requested, self.is_urgent) = (false, false);
    }

    pub fn begin_round(&mut self) {
        self.created = 0;
    }

    pub fn note_created(&mut self) -> Backpressure {
        let most = MAX_UNFINISHED.min(sys::descriptor_limit() / 8).max(4);
        (self.created, self.ever_created) = (self.created + 1, self.ever_created + 1);
        self.request(false);
        Backpressure { retries: self.ever_created.is_multiple_of(most / 4), hashes_inline: self.created > most }
    }
}
