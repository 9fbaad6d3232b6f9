//! Open file description locks (`F_OFD_SETLK`) on single bytes. The kernel drops them however the process ends.

use std::os::fd::{AsRawFd, BorrowedFd};

use super::{Result, checked};

pub fn lock_shared(fd: BorrowedFd<'_>, offset: u64) -> Result<()> {
    fcntl(fd, libc::F_OFD_SETLK, libc::F_RDLCK, offset).map(drop)
}

pub fn unlock(fd: BorrowedFd<'_>, offset: u64) -> Result<()> {
    fcntl(fd, libc::F_OFD_SETLK, libc::F_UNLCK, offset).map(drop)
}

/// Whether another open file description has a lock on the byte.
pub fn is_locked(fd: BorrowedFd<'_>, offset: u64) -> Result<bool> {
    Ok(fcntl(fd, libc::F_OFD_GETLK, libc::F_WRLCK, offset)? != libc::F_UNLCK)
}

/// Returns the lock type that the kernel leaves in the `flock`. An offset is signed, so the top bit is dropped.
fn fcntl(fd: BorrowedFd<'_>, command: i32, kind: i32, offset: u64) -> Result<i32> {
    let (l_type, l_whence, l_start) = (kind as i16, libc::SEEK_SET as i16, offset as i64 & i64::MAX);
    let mut lock = libc::flock { l_type, l_whence, l_start, l_len: 1, l_pid: 0 };
    // SAFETY: these commands read and write one `flock`, and `lock` outlives the call.
    checked(unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut lock) })?;
    Ok(lock.l_type.into())
}
