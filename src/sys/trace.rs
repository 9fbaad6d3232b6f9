//! ptrace. Signals are plain numbers here, since `nix`'s type has no real-time ones.

use nix::sys::ptrace::{self, Options};
use nix::unistd::Pid;

use super::arch::Registers;
use super::{Result, checked, from_nix};

/// Traces a process and all that it starts. They are killed when this thread ends.
pub fn seize(pid: i32) -> Result<()> {
    let births = Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORK | Options::PTRACE_O_TRACECLONE;
    let calls = Options::PTRACE_O_TRACEEXEC | Options::PTRACE_O_TRACESECCOMP | Options::PTRACE_O_TRACESYSGOOD;
    from_nix(ptrace::seize(Pid::from_raw(pid), births | calls | Options::PTRACE_O_EXITKILL))
}

/// Makes a thread stop for us when it next leaves the kernel, as if a signal had come.
pub fn interrupt(thread: i32) {
    // It fails only if the thread has ended, which the next wait reports.
    let _ = ptrace::interrupt(Pid::from_raw(thread));
}

/// Why a thread stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It made a new process or thread.
    Birth,
    /// It has a new program, which has not yet run.
    Exec,
    /// The filter sent us its call.
    Call,
    /// It is back from the call that we asked to see the end of.
    Return,
    /// This signal is about to be delivered.
    Signal(i32),
    /// Its process is stopped by this signal.
    Suspended(i32),
    /// It is new, was interrupted by us, or was continued.
    Pause,
}

/// A stopped thread. Each way of resuming it consumes this. If it was killed meanwhile, they do nothing.
#[must_use]
pub struct Stop {
    pub thread: i32,
    pub cause: Cause,
}

/// A thread that has ended. Its id is not given to another until this is dropped.
pub struct Corpse {
    pub thread: i32,
    /// As a shell gives it: the exit code, or 128 and the signal.
    pub status: u8,
    pub was_killed: bool,
}

pub enum Report {
    Stopped(Stop),
    Ended(Corpse),
}

fn wait(kind: libc::idtype_t, id: i32, options: i32) -> Result<libc::siginfo_t> {
    // Children of our other threads are not ours to collect.
    let options = options | libc::__WALL | libc::__WNOTHREAD;
    // SAFETY: all zeroes is a valid `siginfo_t`.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    // SAFETY: `waitid` writes one `siginfo_t`.
    rustix::io::retry_on_intr(|| checked(unsafe { libc::waitid(kind, id as u32, &mut info, options) }))?;
    Ok(info)
}

/// Takes a report that has been looked at off the queue.
fn collect(thread: i32, options: i32) {
    let _ = wait(libc::P_PID, thread, options | libc::WNOHANG);
}

impl Drop for Corpse {
    fn drop(&mut self) {
        collect(self.thread, libc::WEXITED);
    }
}

/// The next report, if one is ready or `patient` is set. `ECHILD` means that nothing is traced any more.
pub fn next(patient: bool) -> Result<Option<Report>> {
    let options = libc::WEXITED | libc::WSTOPPED | libc::WNOWAIT;
    let info = wait(libc::P_ALL, 0, if patient { options } else { options | libc::WNOHANG })?;
    // SAFETY: `waitid` fills in the fields for SIGCHLD, or leaves them zero.
    let (thread, status) = unsafe { (info.si_pid(), info.si_status()) };
    if thread == 0 {
        return Ok(None);
    }
    if matches!(info.si_code, libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED) {
        let was_killed = info.si_code != libc::CLD_EXITED;
        return Ok(Some(Report::Ended(Corpse {
            thread,
            status: status as u8 | u8::from(was_killed) << 7,
            was_killed,
        })));
    }
    collect(thread, libc::WSTOPPED);
    let cause = match (status >> 8, status & 0xff) {
        (libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK | libc::PTRACE_EVENT_CLONE, _) => Cause::Birth,
        (libc::PTRACE_EVENT_EXEC, _) => Cause::Exec,
        (libc::PTRACE_EVENT_SECCOMP, _) => Cause::Call,
        (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Cause::Pause,
        (libc::PTRACE_EVENT_STOP, signal) => Cause::Suspended(signal),
        (_, signal) if signal == libc::SIGTRAP | 0x80 => Cause::Return,
        (_, signal) => Cause::Signal(signal),
    };
    Ok(Some(Report::Stopped(Stop { thread, cause })))
}

impl Stop {
    pub fn registers(&self) -> Result<Registers> {
        Registers::read(self.thread)
    }

    pub fn set_registers(&self, registers: Registers) -> Result<()> {
        registers.write(self.thread)
    }

    /// At a birth, the new thread's id. At an exec, the id that this thread had before.
    pub fn other_thread(&self) -> Result<i32> {
        from_nix(ptrace::getevent(Pid::from_raw(self.thread))).map(|id| id as i32)
    }

    fn restart(self, request: libc::c_uint, signal: i32) {
        // SAFETY: the requests that restart a thread take a signal's number, and no pointer.
        unsafe { libc::ptrace(request, self.thread, 0_usize, signal as usize) };
    }

    pub fn resume(self) {
        self.restart(libc::PTRACE_CONT, 0);
    }

    pub fn deliver(self, signal: i32) {
        self.restart(libc::PTRACE_CONT, signal);
    }

    /// Resumes it until its call returns.
    pub fn finish_call(self) {
        self.restart(libc::PTRACE_SYSCALL, 0);
    }

    /// Leaves it stopped until SIGCONT, as it would be if nobody traced it.
    pub fn suspend(self) {
        self.restart(libc::PTRACE_LISTEN, 0);
    }

    /// Kills its process. It runs no further instruction.
    pub fn kill(self) {
        super::signal::send(self.thread, libc::SIGKILL);
    }
}
