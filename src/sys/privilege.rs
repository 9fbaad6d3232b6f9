//! Capabilities. A supervisor that root starts works without them, and takes them up only for the
//! moment in which it keeps its own books.

use std::cell::Cell;
use std::sync::OnceLock;

use nix::sched::CloneFlags;
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, WaitOptions, getegid, geteuid, getuid};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use super::{Errno, Result};

/// The capabilities for everyday work, once they have been lowered.
static LOWERED: OnceLock<CapabilitySets> = OnceLock::new();

thread_local!(static RAISED: Cell<bool> = const { Cell::new(false) });

/// Lowers the effective capabilities of this thread, and of those that it starts later, to `kept`.
pub fn lower(kept: CapabilitySet) -> Result<()> {
    let held = capabilities(None)?;
    if held.permitted.is_empty() {
        return Ok(());
    }
    set_capabilities(None, *LOWERED.get_or_init(|| CapabilitySets { effective: held.permitted & kept, ..held }))
}

/// Runs `work` with all the capabilities that this process was started with.
pub fn privileged<T>(work: impl FnOnce() -> T) -> T {
    let Some(&lowered) = LOWERED.get().filter(|_| !RAISED.get()) else {
        return work();
    };
    RAISED.set(set_capabilities(None, CapabilitySets { effective: lowered.permitted, ..lowered }).is_ok());
    let result = work();
    if set_capabilities(None, lowered).is_err() {
        // To go on would be to act for a program with root's powers.
        std::process::abort();
    }
    RAISED.set(false);
    result
}

/// Runs `work`, and if permissions stop it, again with the power to pass over them: root's, or an
/// ordinary user's over their own files. A file with mode 000 still has a label to read.
pub fn with_dac_override<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    match work() {
        Err(Errno::ACCESS) => empowered(work).map_err(|error| if error == Errno::SRCH { Errno::ACCESS } else { error }),
        done => done,
    }
}

/// Runs `work` with every capability: root's own, or those of a new user namespace.
fn empowered<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    if getuid().is_root() { privileged(work) } else { in_helper_process(&mut work) }
}

/// Runs `work` in a short-lived process with its own root and current directory, and with the
/// capability to change them. It shares our memory and descriptors, and this thread waits for it.
/// The answer is `ESRCH` if no such process could be made.
pub fn in_helper_process<T>(work: &mut dyn FnMut() -> Result<T>) -> Result<T> {
    let is_root = getuid().is_root();
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let mut flags = CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK | CloneFlags::CLONE_FILES;
    flags.set(CloneFlags::CLONE_NEWUSER, !is_root);
    let mut result = Err(Errno::SRCH);
    let child = Box::new(|| {
        if is_root || map_ids("self", &format!("{uid} {uid} 1"), &format!("{gid} {gid} 1")).is_ok() {
            result = super::file::follow_descriptors().and_then(|()| work());
        }
        0
    });
    let mut stack = vec![0; 256 << 10];
    // SAFETY: with CLONE_VFORK this thread sleeps until the child has ended, so the child has this
    // thread's borrows and thread-local storage to itself. The stack is ample for a few calls.
    let pid = unsafe { nix::sched::clone(child, &mut stack, flags, Some(libc::SIGCHLD)) }.map_err(|_| Errno::SRCH)?;
    // The child has ended. This only collects it.
    let _ = rustix::io::retry_on_intr(|| rustix::process::waitpid(Pid::from_raw(pid.as_raw()), WaitOptions::empty()));
    result
}

/// Writes the id maps of a process's new user namespace.
pub fn map_ids(process: &str, users: &str, groups: &str) -> Result<()> {
    for (file, text) in [("setgroups", "deny"), ("uid_map", users), ("gid_map", groups)] {
        let file =
            rustix::fs::open(format!("/proc/{process}/{file}"), OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
        rustix::io::write(file, text.as_bytes())?;
    }
    Ok(())
}
