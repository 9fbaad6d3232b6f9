//! Probes for kernel features. Each tries the feature for real, because distributions backport
//! features and container profiles forbid them, so the kernel's version tells little.
//!
//! [`unshare`], [`traceme`] and the seccomp probes change the calling process: run them [`in_child`].

use std::os::fd::OwnedFd;

use nix::sched::CloneFlags;
use rustix::process::{Pid, WaitOptions};

use super::seccomp::{self, Instruction, Wake};
use super::{Errno, Result, checked, from_nix, launch, xattr};

/// Runs `probe` in a child process, and returns its result. A child that is killed counts as `EPERM`,
/// since that is how some seccomp profiles refuse. This fails once the process has started a thread.
pub fn in_child(probe: impl FnOnce() -> Result<()>) -> Result<()> {
    // The result comes by a pipe, because with SIGCHLD ignored there is no exit status to wait for.
    let (reader, writer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC)?;
    let (child, reader) = launch::spawn(0, reader, move || {
        let code = probe().err().map_or(0, Errno::raw_os_error);
        rustix::io::write(writer, &code.to_ne_bytes()).is_err().into()
    })?;
    let mut code = [0; size_of::<i32>()];
    let read = rustix::io::retry_on_intr(|| rustix::io::read(&reader, &mut code));
    let _ = rustix::process::waitpid(Pid::from_raw(child), WaitOptions::empty());
    match (read? == code.len(), i32::from_ne_bytes(code)) {
        (true, 0) => Ok(()),
        (true, code) => Err(Errno::from_raw_os_error(code)),
        (false, _) => Err(Errno::PERM),
    }
}

pub fn unshare(namespaces: CloneFlags) -> Result<()> {
    // `CLONE_FILES` would split the fd table under other threads.
    launch::require_single_thread()?;
    from_nix(nix::sched::unshare(namespaces))
}

/// `PTRACE_TRACEME`. Yama applies the same rule to it as to a parent that attaches.
pub fn traceme() -> Result<()> {
    from_nix(nix::sys::ptrace::traceme())
}

/// Installs a filter that allows everything, with a listener.
pub fn seccomp_listener() -> Result<OwnedFd> {
    rustix::thread::set_no_new_privs(true)?;
    let code = (libc::BPF_RET | libc::BPF_K) as u16;
    seccomp::install(&[Instruction { code, jt: 0, jf: 0, k: libc::SECCOMP_RET_ALLOW }])
}

/// `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`.
pub fn synchronous_wake_up() -> Result<()> {
    seccomp::set_wake(&seccomp_listener()?, Wake::SameCpu)
}

pub fn landlock_version() -> Result<i64> {
    let flags = linux_raw_sys::landlock::LANDLOCK_CREATE_RULESET_VERSION;
    // SAFETY: with this flag the kernel takes a null pointer and a size of 0, and creates nothing.
    checked(unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0_usize, 0_usize, flags) })
}

/// Tries the syscalls of Linux 5 that the supervisor cannot do without. A kernel that has one rejects these
/// arguments with `EINVAL`.
pub fn recent_syscalls() -> [(&'static str, Result<()>); 4] {
    [
        ("openat2", libc::SYS_openat2, [-1, 0, 0]),
        ("faccessat2", libc::SYS_faccessat2, [-1, 0, -1]),
        ("close_range", libc::SYS_close_range, [1, 0, 0]),
        ("mount_setattr", libc::SYS_mount_setattr, [-1, 0, -1]),
    ]
    .map(|(name, number, [first, second, third]): (_, _, [i64; 3])| {
        // SAFETY: every pointer is null, and the range of fds is empty, so nothing of ours is touched.
        match checked(unsafe { libc::syscall(number, first, second, third, 0_usize, 0_usize) }) {
            Err(Errno::INVAL) => (name, Ok(())),
            other => (name, other.map(drop)),
        }
    })
}

/// A kernel that has `getxattrat` rejects a `struct xattr_args` of size 0 with `EINVAL`.
pub fn getxattrat() -> Result<()> {
    // SAFETY: every pointer is null, so no memory of ours is touched.
    match checked(unsafe { libc::syscall(xattr::SYS_GETXATTRAT, -1, 0_usize, 0, 0_usize, 0_usize, 0_usize) }) {
        Err(Errno::INVAL) => Ok(()),
        other => other.map(drop),
    }
}
