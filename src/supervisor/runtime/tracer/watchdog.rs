//! A deadline for everything that the tracer waits for.
//!
//! The tracer can be held up by a lock that a stopped process holds, by a file system that does not answer, or
//! by a killed process that never dies. While it is, nobody forwards signals or ends the session for a demotion.
//! Going on without the awaited step could lose taint, so the watchdog fails closed: it exits, and the kernel
//! kills the session. All that the programs were allowed to do is in the journal by then.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use crate::supervisor::runtime::OWN_FAILURE;

/// Longer than another process may rightly hold the tree's lock, which is while it hashes one file.
const DEADLINE_SECONDS: u32 = 40;
const PAUSED: u32 = u32::MAX;

/// Counts the seconds since the tracer last made progress. It counts its own sleeps and reads no clock, so that
/// the time in which the whole process was stopped, or the machine suspended, is not held against the tracer.
pub struct Watchdog(Arc<AtomicU32>);

impl Watchdog {
    pub fn start() -> std::io::Result<Watchdog> {
        let watchdog = Watchdog(Arc::default());
        let seconds = watchdog.0.clone();
        let count = move || {
            while seconds.fetch_update(SeqCst, SeqCst, |count| count.checked_add(1)) != Ok(DEADLINE_SECONDS) {
                std::thread::sleep(Duration::from_secs(1));
            }
            // The exit must happen even if our standard error is closed.
            let _ = writeln!(
                std::io::stderr(),
                "mls-run: error: the session was killed after a wait of {DEADLINE_SECONDS} s: look for a stopped \
                 process that holds a lock in .mls, or for a file system that does not answer"
            );
            std::process::exit(OWN_FAILURE.into());
        };
        std::thread::Builder::new().spawn(count).map(|_| watchdog)
    }

    /// Starts the count anew.
    pub fn note_progress(&self) {
        self.0.store(0, SeqCst);
    }

    /// Runs a wait that needs no deadline, because it is for the next thing to do. The count starts anew after it.
    pub fn idle<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.0.store(PAUSED, SeqCst);
        let result = wait();
        self.0.store(0, SeqCst);
        result
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.0.store(PAUSED, SeqCst);
    }
}
