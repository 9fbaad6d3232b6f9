//! Reaching a file again through a descriptor, never through its name.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};

use super::privilege::with_dac_override;
use super::{Errno, Result, checked};

static IS_AMONG_DESCRIPTORS: AtomicBool = AtomicBool::new(false);

/// A path that leads to just the object behind `fd`, also if that is a link.
pub fn proc_fd_path(fd: &impl AsFd) -> String {
    let number = fd.as_fd().as_raw_fd();
    if IS_AMONG_DESCRIPTORS.load(Relaxed) { number.to_string() } else { format!("/proc/self/fd/{number}") }
}

/// Makes `/proc/self/fd` the current directory, so that each [`proc_fd_path`] is a lookup of one name.
/// Threads that have a current directory of their own must be started after.
pub fn move_among_descriptors() -> Result<()> {
    rustix::process::chdir(c"/proc/self/fd").inspect(|()| IS_AMONG_DESCRIPTORS.store(true, Relaxed))
}

/// Call in a new process that shares our descriptors: it has a `/proc/self` of its own.
pub(super) fn follow_descriptors() -> Result<()> {
    if IS_AMONG_DESCRIPTORS.load(Relaxed) { move_among_descriptors() } else { Ok(()) }
}

/// The calls on descriptors are quicker than those on [`proc_fd_path`], but refuse a [`open_path`].
pub fn or_by_path<T>(by_descriptor: Result<T>, by_path: impl FnOnce() -> Result<T>) -> Result<T> {
    match by_descriptor {
        Err(Errno::BADF) => by_path(),
        done => done,
    }
}

/// A handle on a directory's entry itself, which opens nothing and follows no link.
pub fn open_path(directory: impl AsFd, name: &[u8]) -> Result<OwnedFd> {
    rustix::fs::openat(directory, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

/// Opens a directory's entry itself, never a link or a mount. It fails rather than wait for a lease or a FIFO.
pub fn open_entry(directory: impl AsFd, name: &[u8], flags: OFlags) -> Result<OwnedFd> {
    // Unlike `O_NOFOLLOW`, this does not stay among the descriptor's flags.
    let how = ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let fd = rustix::fs::openat2(
        directory,
        name,
        flags | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY,
        Mode::empty(),
        how,
    )?;
    if !flags.contains(OFlags::NONBLOCK) {
        rustix::fs::fcntl_setfl(&fd, flags)?;
    }
    Ok(fd)
}

pub fn reopen(fd: impl AsFd, flags: OFlags) -> Result<OwnedFd> {
    rustix::fs::openat(CWD, proc_fd_path(&fd), flags | OFlags::CLOEXEC | OFlags::NOCTTY, Mode::empty())
}

/// Opens a file or directory for our own reading: whatever its permissions, and with its access time kept.
pub fn open_for_reading(fd: BorrowedFd<'_>) -> Result<OwnedFd> {
    with_dac_override(|| match reopen(fd, OFlags::RDONLY | OFlags::NOATIME) {
        Err(Errno::PERM) => reopen(fd, OFlags::RDONLY),
        opened => opened,
    })
}

/// The name that the kernel has for an open object.
pub fn path_of_fd(fd: impl AsFd) -> Result<Vec<u8>> {
    Ok(rustix::fs::readlinkat(CWD, proc_fd_path(&fd), Vec::new())?.into_bytes())
}

/// The target of the link behind a [`open_path`].
pub fn read_link(link: impl AsFd) -> Result<Vec<u8>> {
    Ok(rustix::fs::readlinkat(link, c"", Vec::new())?.into_bytes())
}

/// Proof that no process has a file open or mapped for writing. One that opens it meanwhile waits
/// until this is dropped.
pub struct NoWriters<'a>(BorrowedFd<'a>);

impl<'a> NoWriters<'a> {
    /// `reader` is open for reading only. The answer is `EAGAIN` if there is a writer.
    pub fn prove(reader: BorrowedFd<'a>) -> Result<NoWriters<'a>> {
        const F_SETSIG: i32 = 10;
        // The kernel tells a lease's holder of a waiting writer by a signal. Ask for one that is ignored.
        control(reader, F_SETSIG, libc::SIGURG)?;
        match control(reader, libc::F_SETLEASE, libc::F_RDLCK) {
            Err(Errno::ACCESS) => super::privilege::privileged(|| control(reader, libc::F_SETLEASE, libc::F_RDLCK)),
            taken => taken,
        }?;
        Ok(NoWriters(reader))
    }

    /// Whether nobody has tried to open the file for writing since.
    pub fn still_holds(&self) -> bool {
        control(self.0, libc::F_GETLEASE, 0) == Ok(libc::F_RDLCK.into())
    }
}

impl Drop for NoWriters<'_> {
    fn drop(&mut self) {
        // This fails only if the kernel has already ended the lease.
        let _ = control(self.0, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

fn control(fd: BorrowedFd<'_>, command: i32, value: i32) -> Result<i64> {
    // SAFETY: every command passed here takes an integer, so the kernel touches no memory of ours.
    checked(unsafe { libc::fcntl(fd.as_raw_fd(), command, value) })
}
