//! Calls that block in the supervisor, such as the open of a FIFO.
//!
//! While we have its call, a thread sleeps through every signal but a fatal one, and the tracer
//! hears of none. So the tracer looks for signals that are waiting, and ends the call as the kernel would.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use crate::supervisor::task::Task;
use crate::sys::signal::{self, SupervisorThread};
use crate::sys::{self, Errno, trace};

/// The kernel's `ERESTARTSYS`: the call starts again, or fails with `EINTR` if a handler asks for that.
pub const RESTART: Errno = Errno::from_raw_os_error(512);

/// How often the tracer looks, while any call is blocked.
pub const PERIOD: Duration = Duration::from_millis(20);

struct Wait {
    task: Arc<Task>,
    thread: SupervisorThread,
    is_cancelled: AtomicBool,
}

#[derive(Default)]
pub struct BlockedCalls(Mutex<Vec<Arc<Wait>>>);

impl BlockedCalls {
    pub fn interruptibly<T>(&self, task: &Arc<Task>, mut step: impl FnMut() -> sys::Result<T>) -> sys::Result<T> {
        let wait = Arc::new(Wait {
            task: task.clone(),
            thread: SupervisorThread::current(),
            is_cancelled: AtomicBool::new(false),
        });
        self.0.lock().push(wait.clone());
        signal::wake_main_thread();
        let result = loop {
            match signal::interruptible(&mut step) {
                Err(Errno::INTR) if wait.is_cancelled.load(SeqCst) => {
                    task.was_interrupted.store(true, SeqCst);
                    break Err(RESTART);
                }
                Err(Errno::INTR) => {}
                result => break result,
            }
        };
        self.0.lock().retain(|other| !Arc::ptr_eq(other, &wait));
        result
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Ends the blocked calls of the threads that `must_end` picks. Only the tracer's thread can.
    pub fn cancel(&self, must_end: impl Fn(&Task) -> bool) {
        for wait in self.0.lock().iter() {
            if !wait.is_cancelled.load(SeqCst) && (!wait.task.is_alive() || must_end(&wait.task)) {
                // `RESTART` would reach the program as it is, were the signal taken by another thread.
                if wait.task.is_alive() {
                    trace::interrupt(wait.task.id);
                }
                wait.is_cancelled.store(true, SeqCst);
            }
            if wait.is_cancelled.load(SeqCst) {
                wait.thread.interrupt();
            }
        }
    }
}
