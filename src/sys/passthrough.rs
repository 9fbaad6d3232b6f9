//! Syscalls made for a program, whose flags go to the kernel uninterpreted and whose results go back as bytes.
//! A typed wrapper would drop the flags and fields that a newer kernel adds.

use std::os::fd::{AsRawFd, BorrowedFd};

use super::{Result, checked};

/// `statx` of the object behind `fd`.
pub fn statx(fd: BorrowedFd<'_>, flags: i32, mask: u32) -> Result<[u8; size_of::<libc::statx>()]> {
    let mut out = [0; size_of::<libc::statx>()];
    let flags = flags | libc::AT_EMPTY_PATH;
    // SAFETY: the kernel reads the empty path and writes a `struct statx`.
    checked(unsafe { libc::syscall(libc::SYS_statx, fd.as_raw_fd(), c"".as_ptr(), flags, mask, out.as_mut_ptr()) })?;
    Ok(out)
}

pub fn statfs(fd: BorrowedFd<'_>) -> Result<[u8; size_of::<libc::statfs>()]> {
    let mut out = [0; size_of::<libc::statfs>()];
    // SAFETY: the kernel writes a `struct statfs`.
    checked(unsafe { libc::syscall(libc::SYS_fstatfs, fd.as_raw_fd(), out.as_mut_ptr()) })?;
    Ok(out)
}

/// `faccessat2` on the object behind `fd`, by our effective ids.
pub fn access(fd: BorrowedFd<'_>, mode: i32) -> Result<()> {
    let flags = libc::AT_EMPTY_PATH | libc::AT_EACCESS;
    // SAFETY: the kernel reads the empty path.
    checked(unsafe { libc::syscall(libc::SYS_faccessat2, fd.as_raw_fd(), c"".as_ptr(), mode, flags) }).map(drop)
}

/// Returns how much of `out` is filled.
pub fn getdents64(directory: BorrowedFd<'_>, out: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes at most `out.len()` bytes.
    checked(unsafe { libc::syscall(libc::SYS_getdents64, directory.as_raw_fd(), out.as_mut_ptr(), out.len()) })
        .map(|filled| filled as usize)
}

/// The requests that [`ioctl`] can make. Each reads or writes one `int`.
#[derive(Clone, Copy)]
#[repr(u64)]
pub enum IntIoctl {
    SetInodeFlags = libc::FS_IOC_SETFLAGS,
    SetAsynchronous = libc::FIOASYNC,
    TerminalNumber = libc::TIOCGPTN,
}

/// Returns the `int` as the kernel left it.
pub fn ioctl(fd: BorrowedFd<'_>, request: IntIoctl, value: i32) -> Result<i32> {
    // FS_IOC_SETFLAGS is declared with a `long`, and a driver may take it at its word.
    let mut value = [value, 0];
    // SAFETY: each `IntIoctl` touches at most eight bytes at the pointer.
    checked(unsafe { libc::ioctl(fd.as_raw_fd(), request as libc::Ioctl, value.as_mut_ptr()) })?;
    Ok(value[0])
}

/// A process's soft limit on a resource.
pub fn soft_limit(process: i32, resource: libc::__rlimit_resource_t) -> Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: with no new limit given, the kernel only writes the old one.
    checked(unsafe { libc::prlimit(process, resource, std::ptr::null(), &mut limit) })?;
    Ok(limit.rlim_cur)
}
