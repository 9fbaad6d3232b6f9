//! Creating a session's first processes, and the namespace setup that no crate wraps.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

use super::{Errno, OWN_FAILURE, Result, checked, errno, exit_now};

unsafe extern "C" {
    /// glibc clears this before it starts a process's second thread. See `<sys/single_threaded.h>`.
    safe static __libc_single_threaded: AtomicU8;
}

/// True until this process starts a thread. It makes no syscall, so process 1 can ask while its
/// seccomp filter has no listener yet.
pub fn is_single_threaded() -> bool {
    __libc_single_threaded.load(SeqCst) != 0
}

/// `EDEADLK` once this process has started a thread. While the caller is the only thread, nobody
/// else can start one, so the answer holds for the rest of the function that asks.
pub(super) fn require_single_thread() -> Result<()> {
    if is_single_threaded() { Ok(()) } else { Err(Errno::DEADLK) }
}

/// Forks into new namespaces (`CLONE_NEW*` flags), and runs `child` there. What it returns is the exit status.
///
/// `parent_only`, such as the parent's ends of pipes, is dropped in the child, and handed back to
/// the parent with the child's pid. This fails once the process has started a thread.
pub fn spawn<T>(namespaces: i32, parent_only: T, child: impl FnOnce() -> u8) -> Result<(i32, T)> {
    const NAMESPACES: i32 = libc::CLONE_NEWUSER
        | libc::CLONE_NEWNS
        | libc::CLONE_NEWPID
        | libc::CLONE_NEWNET
        | libc::CLONE_NEWIPC
        | libc::CLONE_NEWUTS
        | libc::CLONE_NEWCGROUP;
    require_single_thread()?;
    if namespaces & !NAMESPACES != 0 {
        return Err(Errno::INVAL);
    }
    // Processors differ in the order of `clone`'s later arguments. All of those are zero here.
    // SAFETY: with no new stack and nothing shared, this is `fork`. There is one thread, so the
    // child inherits no lock that it cannot release, and it never returns into our callers.
    match checked(unsafe {
        libc::syscall(libc::SYS_clone, namespaces | libc::SIGCHLD, 0_usize, 0_usize, 0_usize, 0_usize)
    })? {
        0 => {
            let run = || {
                drop(parent_only);
                child()
            };
            exit_now(catch_unwind(AssertUnwindSafe(run)).unwrap_or(OWN_FAILURE))
        }
        pid => Ok((pid as i32, parent_only)),
    }
}

/// The rest of process 1's life: it closes every fd, and reaps orphans until no child is left.
/// If it kept a copy of the caller's pipes, their readers would never see the end of file.
pub fn reap_orphans() -> ! {
    // SAFETY: there is no other thread and this function never returns, so no owner of an fd runs again.
    let close_all = |()| checked(unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0) });
    if require_single_thread().and_then(close_all).is_err() {
        exit_now(OWN_FAILURE);
    }
    while rustix::process::wait(rustix::process::WaitOptions::empty()).err() != Some(Errno::CHILD) {}
    exit_now(0)
}

/// Takes ownership of the fds above 2 that the command will inherit from our caller.
///
/// One that was missed would enter the session unchecked, so any error in the listing fails the
/// whole. So does a second call, or a call after a thread has been started.
pub fn take_inherited_fds() -> Result<Vec<OwnedFd>> {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    require_single_thread()?;
    if IS_TAKEN.swap(true, SeqCst) {
        return Err(Errno::BUSY);
    }
    let mut inherited = Vec::new();
    for entry in std::fs::read_dir("/proc/self/fd").map_err(|error| errno(&error))? {
        let name = entry.map_err(|error| errno(&error))?.file_name();
        let fd: RawFd = name.to_str().and_then(|name| name.parse().ok()).ok_or(Errno::IO)?;
        // SAFETY: `F_GETFD` takes no argument.
        if fd > 2 && checked(unsafe { libc::fcntl(fd, libc::F_GETFD) })? as i32 & libc::FD_CLOEXEC == 0 {
            // SAFETY: it is open. This program sets `FD_CLOEXEC` on every fd that it makes, so nothing
            // here owns this one, and `IS_TAKEN` lets it be adopted only once.
            inherited.push(unsafe { OwnedFd::from_raw_fd(fd) });
        }
    }
    Ok(inherited)
}

/// `mount_setattr`: sets `MOUNT_ATTR_*` flags and private propagation on a mount, and on those below it if `recursive`.
pub fn restrict_mount(directory: BorrowedFd<'_>, path: &CStr, attributes: u64, recursive: bool) -> Result<()> {
    let change = libc::mount_attr { attr_set: attributes, attr_clr: 0, propagation: libc::MS_PRIVATE, userns_fd: 0 };
    let flags = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (fd, size) = (directory.as_raw_fd(), size_of_val(&change));
    // SAFETY: the kernel reads the path and `size` bytes of `change`.
    checked(unsafe { libc::syscall(libc::SYS_mount_setattr, fd, path.as_ptr(), flags, &change, size) }).map(drop)
}

/// Brings up `lo` in the network namespace that `socket` belongs to. See netdevice(7).
pub fn bring_up_loopback(socket: BorrowedFd<'_>) -> Result<()> {
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name[..2].copy_from_slice(&b"lo".map(|byte| byte as libc::c_char));
    request.ifr_ifru.ifru_flags = libc::IFF_UP as libc::c_short;
    // SAFETY: the kernel copies one `ifreq` from `request`.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &raw mut request) }).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::{privilege, probe};

    #[test]
    fn what_needs_a_single_thread_is_refused_beside_another() {
        let beside = std::thread::spawn(|| {
            assert_eq!(spawn(0, (), || 0).err(), Some(Errno::DEADLK));
            assert_eq!(take_inherited_fds().err(), Some(Errno::DEADLK));
            assert_eq!(probe::in_child(|| Ok(())), Err(Errno::DEADLK));
            assert_eq!(privilege::lower(rustix::thread::CapabilitySet::empty()), Err(Errno::DEADLK));
        });
        beside.join().unwrap();
    }
}
