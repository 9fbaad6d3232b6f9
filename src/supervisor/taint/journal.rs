//! The session's write-ahead journal queue: what cannot be recorded is not done.
//!
//! An event about an object or a flow is written before the syscall that caused it is answered. If that
//! write fails, the syscall and every later one fail, and the session is killed. Refusing would not be
//! enough, because mappings go on moving content with no syscall.

use anyhow::{Error, Result};

use crate::journal::Journal;
use crate::provenance::Event;
use crate::sys::{self, Errno, signal};

/// A queue that is longer than this is written at the next syscall, whatever its events are.
const LARGEST_BATCH: usize = 256 << 10;

pub struct JournalQueue {
    journal: Journal,
    /// Whether a queued event must be written before its syscall is answered.
    is_urgent: bool,
    /// The first failure to write. The session does not recover from it.
    failure: Option<Error>,
}

impl JournalQueue {
    pub fn new(journal: Journal) -> JournalQueue {
        JournalQueue { journal, is_urgent: false, failure: None }
    }

    pub fn push(&mut self, event: Event) {
        // These move no labelled content, and the loss of a `Finish` only keeps a file high. They go with the next batch.
        let can_wait =
            matches!(event, Event::Fork { .. } | Event::Exec { .. } | Event::Finish { .. } | Event::Refusal(_));
        self.journal.record(event);
        self.is_urgent |= !can_wait || self.journal.pending_bytes() > LARGEST_BATCH;
    }

    /// Whether no syscall may be answered before a [`JournalQueue::flush`] has succeeded.
    pub fn blocks_syscalls(&self) -> bool {
        self.is_urgent || self.has_failed()
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Writes the queued events.
    pub fn flush(&mut self) -> sys::Result<()> {
        self.write(Journal::flush)
    }

    /// Writes the queued events, and waits for `fdatasync`.
    pub fn commit(&mut self) -> sys::Result<()> {
        self.write(Journal::commit)
    }

    /// Writes the queued events for the last time. The error is the session's first failure.
    pub fn close(&mut self) -> Result<()> {
        self.failure.take().map_or_else(|| self.journal.flush(), Err)
    }

    fn write(&mut self, write: fn(&mut Journal) -> Result<()>) -> sys::Result<()> {
        if !self.has_failed() {
            self.is_urgent = false;
            self.failure = write(&mut self.journal).err();
            if self.has_failed() {
                // The tracer answers SIGPWR by killing every process of the session.
                signal::send(std::process::id() as i32, libc::SIGPWR);
            }
        }
        if self.has_failed() { Err(Errno::IO) } else { Ok(()) }
    }
}
