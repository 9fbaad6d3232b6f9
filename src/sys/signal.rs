//! Signals. The supervisor blocks all of its own, and its main thread takes them with `sigtimedwait`.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, Signal, raise, sigaction};

use super::{Result, checked, from_nix};

/// Makes a blocking syscall of one of our threads fail with `EINTR`. The kernel never sends this signal.
const INTERRUPT: Signal = Signal::SIGSTKFLT;

static WAS_SIGPIPE_IGNORED: AtomicBool = AtomicBool::new(false);

/// Notes the caller's disposition of `SIGPIPE`, which Rust's runtime replaces before `main`.
// SAFETY: the C library calls each function pointer in this section at startup. This one needs no runtime.
#[unsafe(link_section = ".init_array")]
#[used]
static NOTE_SIGPIPE: extern "C" fn() = {
    extern "C" fn note() {
        // SAFETY: all zeroes is a valid `sigaction`.
        let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
        // SAFETY: with no new action given, the kernel only writes the old one.
        unsafe { libc::sigaction(libc::SIGPIPE, std::ptr::null(), &mut action) };
        WAS_SIGPIPE_IGNORED.store(action.sa_sigaction == libc::SIG_IGN, Relaxed);
    }
    note
};

/// Makes a command start with `SIGPIPE` ignored if this program did. [`Command`] by itself sets the default.
pub fn inherit_sigpipe(command: &mut Command) -> &mut Command {
    let handler = if WAS_SIGPIPE_IGNORED.load(Relaxed) { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: the closure makes one async-signal-safe call, which installs no function as a handler.
    unsafe { command.pre_exec(move || Ok(nix::sys::signal::signal(Signal::SIGPIPE, handler).map(drop)?)) }
}

/// The signals that were blocked before [`block_all`].
pub struct SignalMask(SigSet);

pub fn block_all() -> Result<SignalMask> {
    from_nix(SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)).map(SignalMask)
}

impl SignalMask {
    pub fn restore(&self) -> Result<()> {
        from_nix(self.0.thread_set_mask())
    }
}

/// Installs the handler that [`interruptible`] needs. It also resets SIGCHLD: if our caller
/// had it ignored, the kernel would reap our children before we learnt their status.
pub fn install_handlers() -> Result<()> {
    extern "C" fn nothing(_: i32) {}
    for (signal, handler) in [(INTERRUPT, SigHandler::Handler(nothing)), (Signal::SIGCHLD, SigHandler::SigDfl)] {
        // SAFETY: the one handler does nothing.
        from_nix(unsafe { sigaction(signal, &SigAction::new(handler, SaFlags::empty(), SigSet::empty())) })?;
    }
    Ok(())
}

pub struct SignalInfo {
    pub number: i32,
    /// The pid of the sender. None if the kernel raised the signal.
    pub sender: Option<i32>,
}

/// Takes the next pending signal. None if the timeout passes first, or if a stop interrupts the wait.
pub fn receive(timeout: Option<Duration>) -> Option<SignalInfo> {
    let timeout =
        timeout.map(|time| libc::timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() });
    let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: all zeroes is a valid `siginfo_t`.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    // SAFETY: the set and the timeout are valid to read, and one `siginfo_t` is written.
    let number = checked(unsafe { libc::sigtimedwait(SigSet::all().as_ref(), &mut info, timeout) }).ok()? as i32;
    // SAFETY: a code of zero or less means that a process sent the signal, and then `si_pid` is set.
    Some(SignalInfo { number, sender: (info.si_code <= 0).then(|| unsafe { info.si_pid() }) })
}

/// Signals a child or tracee that we have not yet reaped, so that its pid cannot have been reused.
pub fn send(process: i32, number: i32) {
    // `kill` takes a pid of 0 or less for a whole process group, or for every process.
    if process > 0 {
        // SAFETY: `kill` takes no pointer.
        let sent = checked(unsafe { libc::kill(process, number) });
        log_unless_gone("kill", process, sent);
    }
}

/// As [`send`], for one thread.
pub fn send_to_thread(process: i32, thread: i32, number: i32) {
    // SAFETY: `tgkill` takes no pointer.
    let sent = checked(unsafe { libc::syscall(libc::SYS_tgkill, process, thread, number) });
    log_unless_gone("tgkill", thread, sent);
}

/// A target may exit at any moment, so `ESRCH` is expected.
fn log_unless_gone(call: &str, target: i32, sent: Result<i64>) {
    if let Some(error) = sent.err().filter(|&error| error != super::Errno::SRCH) {
        tracing::warn!("{call} of {target} failed: {error}");
    }
}

/// Makes [`receive`] return.
pub fn wake_main_thread() {
    send(std::process::id() as i32, libc::SIGCHLD);
}

/// Stops this process with a job-control signal, and returns when it is continued.
pub fn stop_by(number: i32) -> Result<()> {
    let signal = from_nix(Signal::try_from(number))?;
    from_nix(raise(signal))?;
    from_nix(SigSet::from(signal).thread_unblock().and_then(|()| SigSet::from(signal).thread_block()))
}

/// Runs `work`, whose blocking syscalls [`SupervisorThread::interrupt`] can end with `EINTR`.
/// An interrupt that comes just before the syscall starts is lost, so repeat it until `work` returns.
pub fn interruptible<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let set = SigSet::from(INTERRUPT);
    from_nix(set.thread_unblock())?;
    let result = work();
    from_nix(set.thread_block()).and(result)
}

/// One of our own threads, by its tid. Unlike a `pthread_t`, a tid is safe to use after the thread has
/// exited: `tgkill` reaches only our own threads, and at worst one of them retries after a spurious `EINTR`.
#[derive(Clone, Copy)]
pub struct SupervisorThread(i32);

impl SupervisorThread {
    pub fn current() -> SupervisorThread {
        SupervisorThread(rustix::thread::gettid().as_raw_nonzero().get())
    }

    pub fn interrupt(self) {
        send_to_thread(std::process::id() as i32, self.0, INTERRUPT as i32);
    }
}
