//! Trying out a feature of the kernel, in a way that leaves this process as it was.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::sched::CloneFlags;
use nix::unistd::ForkResult;
use rustix::process::{Pid, WaitOptions};

use super::{Errno, Result, checked};

/// Runs `trial` in a child process, and gives its answer. A child that is killed answers `EPERM`,
/// since that is how some seccomp profiles refuse.
pub fn in_child(trial: impl FnOnce() -> Result<()>) -> Result<()> {
    let (answers, answer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC)?;
    // SAFETY: trials only make system calls and allocate, and the C library keeps its allocator usable
    // over a fork. The child never returns to our callers.
    match unsafe { nix::unistd::fork() }.map_err(from_nix)? {
        ForkResult::Child => {
            let code = trial().err().map_or(0, Errno::raw_os_error);
            let _ = rustix::io::write(answer, &code.to_ne_bytes());
            // SAFETY: this ends the child at once, with nothing of the parent's flushed or dropped.
            unsafe { libc::_exit(0) }
        }
        ForkResult::Parent { child } => {
            drop(answer);
            let mut code = [0; 4];
            let read = rustix::io::retry_on_intr(|| rustix::io::read(&answers, &mut code));
            // With SIGCHLD ignored there is nothing to collect, which is why the answer comes by a pipe.
            let _ = rustix::process::waitpid(Pid::from_raw(child.as_raw()), WaitOptions::empty());
            match (read?, i32::from_ne_bytes(code)) {
                (4, 0) => Ok(()),
                (4, code) => Err(Errno::from_raw_os_error(code)),
                _ => Err(Errno::PERM),
            }
        }
    }
}

fn from_nix(error: nix::Error) -> Errno {
    Errno::from_raw_os_error(error as i32)
}

/// Enters new namespaces: for a trial.
pub fn unshare(namespaces: CloneFlags) -> Result<()> {
    nix::sched::unshare(namespaces).map_err(from_nix)
}

/// Asks to be traced by the parent: for a trial. Yama applies the same rule to a parent that attaches.
pub fn be_traced() -> Result<()> {
    nix::sys::ptrace::traceme().map_err(from_nix)
}

/// Installs a filter that allows everything and has a listener: for a trial.
pub fn seccomp_listener() -> Result<OwnedFd> {
    rustix::thread::set_no_new_privs(true)?;
    let mut allow =
        libc::sock_filter { code: (libc::BPF_RET | libc::BPF_K) as u16, jt: 0, jf: 0, k: libc::SECCOMP_RET_ALLOW };
    let program = libc::sock_fprog { len: 1, filter: &raw mut allow };
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    // SAFETY: `program` and its one instruction outlive the call, which only reads them.
    let fd =
        checked(unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program) })?;
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// Asks a listener to wake its two sides on one core: for a trial.
pub fn synchronous_wake_up() -> Result<()> {
    const SYNC_WAKE_UP: libc::c_ulong = 1;
    let listener = seccomp_listener()?;
    // SAFETY: this request takes its flags by value.
    checked(unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) }).map(drop)
}

pub fn landlock_version() -> Result<i64> {
    const ASK_VERSION: libc::c_uint = 1;
    // SAFETY: with this flag the kernel takes a null pointer and a size of 0, and makes nothing.
    checked(unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0_usize, 0_usize, ASK_VERSION) })
}

/// Whether the kernel knows `getxattrat`, which then rejects an argument block of no size.
pub fn getxattrat() -> Result<()> {
    const GETXATTRAT: libc::c_long = 464;
    // SAFETY: every pointer is null, so no memory of ours is touched.
    match checked(unsafe { libc::syscall(GETXATTRAT, -1, 0_usize, 0, 0_usize, 0_usize, 0_usize) }) {
        Err(Errno::INVAL) => Ok(()),
        other => other.map(drop),
    }
}
