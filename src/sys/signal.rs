//! The supervisor's own signals. It blocks them all, and its main thread takes them one by one.

use std::time::Duration;

use nix::sys::pthread::{Pthread, pthread_kill, pthread_self};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, raise, sigaction};

use super::{Result, checked, from_nix};

/// Ends a thread's blocking call. The kernel never sends this one.
const NUDGE: Signal = Signal::SIGSTKFLT;

/// The signals that were blocked before [`block_all`].
pub struct Mask(SigSet);

pub fn block_all() -> Result<Mask> {
    from_nix(SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)).map(Mask)
}

impl Mask {
    pub fn restore(&self) -> Result<()> {
        from_nix(self.0.thread_set_mask())
    }
}

/// Makes [`Nudger`]s work, and children report even if our caller had us ignore them.
pub fn install_handlers() -> Result<()> {
    extern "C" fn nothing(_: i32) {}
    for (signal, handler) in [(NUDGE, SigHandler::Handler(nothing)), (Signal::SIGCHLD, SigHandler::SigDfl)] {
        // SAFETY: the one handler does nothing.
        from_nix(unsafe { sigaction(signal, &SigAction::new(handler, SaFlags::empty(), SigSet::empty())) })?;
    }
    Ok(())
}

pub struct Received {
    pub number: i32,
    /// The process that sent it, unless the kernel did.
    pub sender: Option<i32>,
}

/// Takes the next signal, or none if time runs out.
pub fn receive(patience: Option<Duration>) -> Option<Received> {
    let timeout =
        patience.map(|time| libc::timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() });
    let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: all zeroes is a valid `siginfo_t`.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    // SAFETY: the set and the timeout are valid to read, and one `siginfo_t` is written.
    let number = checked(unsafe { libc::sigtimedwait(SigSet::all().as_ref(), &mut info, timeout) }).ok()? as i32;
    // SAFETY: a code of zero or less means that a process sent the signal, and then its id is set.
    Some(Received { number, sender: (info.si_code <= 0).then(|| unsafe { info.si_pid() }) })
}

/// Signals a process that is ours to wait for, so that its id cannot be another's. It may have ended.
pub fn send(process: i32, number: i32) {
    // SAFETY: `kill` takes no pointer.
    let _ = checked(unsafe { libc::kill(process, number) });
}

pub fn send_to_thread(process: i32, thread: i32, number: i32) {
    // SAFETY: `tgkill` takes no pointer.
    let _ = checked(unsafe { libc::syscall(libc::SYS_tgkill, process, thread, number) });
}

/// Makes [`receive`] return.
pub fn wake_main_thread() {
    send(std::process::id() as i32, libc::SIGCHLD);
}

/// Stops this process as the signal would, and returns when it is continued.
pub fn stop_by(number: i32) -> Result<()> {
    let signal = from_nix(Signal::try_from(number))?;
    from_nix(raise(signal))?;
    from_nix(SigSet::from(signal).thread_unblock().and_then(|()| SigSet::from(signal).thread_block()))
}

/// Lets another thread end this one's blocking calls with `EINTR`.
#[derive(Clone, Copy)]
pub struct Nudger(Pthread);

impl Nudger {
    pub fn for_this_thread() -> Nudger {
        Nudger(pthread_self())
    }

    /// Runs `work` open to nudges. One that was sent before it began is lost, so send them until it ends.
    pub fn exposed<T>(work: impl FnOnce() -> T) -> T {
        let _ = SigSet::from(NUDGE).thread_unblock();
        let result = work();
        let _ = SigSet::from(NUDGE).thread_block();
        result
    }

    /// The thread must not have ended.
    pub fn nudge(self) {
        let _ = pthread_kill(self.0, NUDGE);
    }
}
