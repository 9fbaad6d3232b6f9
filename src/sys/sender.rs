//! Sending on a Unix socket under another process's pid.
//!
//! The kernel takes a pid in `SCM_CREDENTIALS` that is not the sender's own only from a process with `CAP_SYS_ADMIN`
//! over its own pid namespace. An ordinary user has that in a session's namespace and nowhere else, and only a new
//! process can enter one.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use nix::sched::{CloneFlags, setns};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use super::privilege::vfork;
use super::{Errno, Result, file, from_nix, socket};

/// As [`socket::send`] with `MSG_DONTWAIT`, from a process that lives for this one syscall in the given user and pid
/// namespaces. A pid in `control` is one of that namespace. The error is `ESRCH` if the process was killed.
///
/// The process shares our memory and fds, and the session can name it. So could a program reach the supervisor through
/// it? The filter refuses `ptrace` and its like. The resolver shows no more of an untraced process in `/proc` than of
/// process 1. The kernel's own lookups there need the right to trace it, which both its capability and Landlock deny.
/// That leaves `SIGKILL` and `SIGSTOP` on kernels without Landlock's signal scope, which fail or delay this one send:
/// the process holds no lock, and its result is one atomic store.
pub fn send_from(
    [users, pids]: [BorrowedFd<'_>; 2],
    socket: BorrowedFd<'_>,
    address: &[u8],
    data: &[u8],
    control: &[u8],
    flags: i32,
) -> Result<usize> {
    let negated = |error: Errno| -(error.raw_os_error() as isize);
    let result = AtomicIsize::new(negated(Errno::SRCH));
    let mut send = || {
        let sent = file::rejoin_proc_self_fd()
            .and_then(|()| socket::send(socket, address, data, control, flags | libc::MSG_DONTWAIT));
        result.store(sent.map_or_else(negated, |length| length as isize), SeqCst);
    };
    vfork(CloneFlags::empty(), &mut || {
        if let Err(error) = enter(users, pids).and_then(|()| vfork(CloneFlags::empty(), &mut send)) {
            result.store(negated(error), SeqCst);
        }
    })?;
    let result = result.into_inner();
    usize::try_from(result).map_err(|_| Errno::from_raw_os_error(-result as i32))
}

/// Joins a user namespace, and sets the pid namespace of this process's children. Of the capabilities that this gives,
/// only `CAP_SYS_ADMIN` is kept, so that a socket file's permissions still apply.
fn enter(users: BorrowedFd<'_>, pids: BorrowedFd<'_>) -> Result<()> {
    // In a site tree the namespace is root's, and our effective uid is the user's.
    let held = capabilities(None)?;
    set_capabilities(None, CapabilitySets { effective: held.permitted, ..held })?;
    from_nix(setns(users, CloneFlags::CLONE_NEWUSER))?;
    let kept = CapabilitySet::SYS_ADMIN;
    set_capabilities(None, CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() })?;
    from_nix(setns(pids, CloneFlags::CLONE_NEWPID))
}
