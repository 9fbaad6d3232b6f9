//! Acting on a file through an fd. A second lookup of its name could find another file (TOCTOU).

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{CWD, Dir, FileType, Mode, OFlags, ResolveFlags};

use super::privilege::with_dac_override;
use super::{Errno, Result, checked};

static IS_IN_PROC_SELF_FD: AtomicBool = AtomicBool::new(false);

/// The magic link in `/proc/self/fd` for `fd`. It leads to just that object, even if that is a symbolic link.
pub fn proc_fd_path(fd: &impl AsFd) -> String {
    let number = fd.as_fd().as_raw_fd();
    if IS_IN_PROC_SELF_FD.load(Relaxed) { number.to_string() } else { format!("/proc/self/fd/{number}") }
}

/// Makes `/proc/self/fd` the current directory, so that each [`proc_fd_path`] is a lookup of one name.
/// Threads that have a current directory of their own must be started after.
pub fn chdir_to_proc_self_fd() -> Result<()> {
    rustix::process::chdir(c"/proc/self/fd").inspect(|()| IS_IN_PROC_SELF_FD.store(true, Relaxed))
}

/// Call in a helper process that shares our fd table. It may not be allowed into our `/proc/PID/fd`, but has its own.
pub(super) fn rejoin_proc_self_fd() -> Result<()> {
    if IS_IN_PROC_SELF_FD.load(Relaxed) { chdir_to_proc_self_fd() } else { Ok(()) }
}

/// Falls back to a syscall on [`proc_fd_path`]. Those on fds are quicker, but give `EBADF` for an `O_PATH` fd.
pub fn or_by_path<T>(by_descriptor: Result<T>, by_path: impl FnOnce() -> Result<T>) -> Result<T> {
    match by_descriptor {
        Err(Errno::BADF) => by_path(),
        done => done,
    }
}

/// An `O_PATH` fd for a directory entry. It follows no symbolic link, and opens no device or FIFO.
pub fn open_path(directory: impl AsFd, name: &[u8]) -> Result<OwnedFd> {
    rustix::fs::openat(directory, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

/// An `O_PATH` fd for a path, with `root` as the root directory. It follows no symbolic link.
pub fn open_in_root(root: impl AsFd, path: &[u8]) -> Result<OwnedFd> {
    let how = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
    rustix::fs::openat2(root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), how)
}

/// The name, kind and inode number of each entry of a directory that is open for reading, less `.` and `..`.
pub fn entries(directory: OwnedFd) -> Result<Vec<(Vec<u8>, FileType, u64)>> {
    let all = Dir::new(directory)?
        .map(|entry| entry.map(|it| (it.file_name().to_bytes().to_vec(), it.file_type(), it.ino())));
    all.filter(|entry| !matches!(entry, Ok((name, ..)) if name == b"." || name == b"..")).collect()
}

/// Opens a directory entry, and refuses a symbolic link or a mount point. It never waits for a lease or a FIFO's peer.
pub fn open_entry(directory: impl AsFd, name: &[u8], flags: OFlags) -> Result<OwnedFd> {
    // `O_NOFOLLOW` would show in the program's `F_GETFL`. `RESOLVE_NO_SYMLINKS` does not.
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

/// Opens the object behind `fd` anew, with its own offset and flags. The kernel checks permissions again.
pub fn reopen(fd: impl AsFd, flags: OFlags) -> Result<OwnedFd> {
    rustix::fs::openat(CWD, proc_fd_path(&fd), flags | OFlags::CLOEXEC | OFlags::NOCTTY, Mode::empty())
}

/// Opens a file or directory for our own reading: whatever its mode, and leaves its atime alone where we may.
pub fn open_for_reading(fd: BorrowedFd<'_>) -> Result<OwnedFd> {
    with_dac_override(|| match reopen(fd, OFlags::RDONLY | OFlags::NOATIME) {
        Err(Errno::PERM) => reopen(fd, OFlags::RDONLY),
        opened => opened,
    })
}

/// The path that `/proc/self/fd` shows for an open object.
pub fn path_of_fd(fd: impl AsFd) -> Result<Vec<u8>> {
    Ok(rustix::fs::readlinkat(CWD, proc_fd_path(&fd), Vec::new())?.into_bytes())
}

/// A decimal field of `/proc/self/fdinfo`. None if this kind of file has no such field.
pub fn fdinfo_field(fd: BorrowedFd<'_>, name: &str) -> Result<Option<u32>> {
    let path = format!("/proc/self/fdinfo/{}", fd.as_raw_fd());
    let info = std::fs::read_to_string(path).map_err(|error| super::errno(&error))?;
    let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.map(|value| value.trim().parse().or(Err(Errno::IO))).transpose()
}

/// The target of the symbolic link behind an `O_PATH` fd.
pub fn read_link(link: impl AsFd) -> Result<Vec<u8>> {
    Ok(rustix::fs::readlinkat(link, c"", Vec::new())?.into_bytes())
}

/// A read lease (`F_SETLEASE`). The kernel grants it only if no process has the file open or mapped for
/// writing. One that opens it for writing meanwhile waits until this is dropped, or for `fs.lease-break-time`.
pub struct ReadLease<'a>(BorrowedFd<'a>);

impl<'a> ReadLease<'a> {
    /// `reader` must be open for reading only. The error is `EAGAIN` if there is a writer.
    pub fn take(reader: BorrowedFd<'a>) -> Result<ReadLease<'a>> {
        // The kernel tells a lease's holder of a waiting writer with SIGIO, which kills. SIGURG is ignored by default.
        fcntl(reader, linux_raw_sys::general::F_SETSIG as i32, libc::SIGURG)?;
        match fcntl(reader, libc::F_SETLEASE, libc::F_RDLCK) {
            Err(Errno::ACCESS) => super::privilege::privileged(|| fcntl(reader, libc::F_SETLEASE, libc::F_RDLCK)),
            taken => taken,
        }?;
        Ok(ReadLease(reader))
    }

    /// Whether nobody has tried to open the file for writing since the lease was taken.
    pub fn still_holds(&self) -> bool {
        fcntl(self.0, libc::F_GETLEASE, 0) == Ok(libc::F_RDLCK.into())
    }
}

impl Drop for ReadLease<'_> {
    fn drop(&mut self) {
        // This fails only if the kernel has already ended the lease.
        let _ = fcntl(self.0, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

fn fcntl(fd: BorrowedFd<'_>, command: i32, value: i32) -> Result<i64> {
    // SAFETY: every command passed here takes an integer, so the kernel touches no memory of ours.
    checked(unsafe { libc::fcntl(fd.as_raw_fd(), command, value) })
}
