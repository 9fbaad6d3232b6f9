//! The xattrs of the object behind any fd, `O_PATH` ones included. See xattr(7).

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::XattrFlags;
use rustix::path::Arg;

use super::file::{or_by_path, proc_fd_path};
use super::{Errno, Result, checked, newer_features};

/// The kernel's limit on a value, and on a list of names.
pub const LARGEST: usize = 1 << 16;

pub(super) const SYS_GETXATTRAT: libc::c_long = linux_raw_sys::general::__NR_getxattrat as libc::c_long;

/// Calls `read` with a small buffer, and with the largest one if that was not enough.
fn sized(read: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let mut small = [0; 256];
    match read(&mut small) {
        Ok(length) => Ok(small[..length].to_vec()),
        Err(Errno::RANGE) => {
            let mut large = vec![0; LARGEST];
            let length = read(&mut large)?;
            large.truncate(length);
            Ok(large)
        }
        Err(error) => Err(error),
    }
}

pub fn get(fd: BorrowedFd<'_>, name: &CStr) -> Result<Vec<u8>> {
    sized(|out| {
        or_by_path(rustix::fs::fgetxattr(fd, name, &mut *out), || rustix::fs::getxattr(proc_fd_path(&fd), name, out))
    })
}

/// An xattr of a directory entry, without following a symbolic link.
pub fn get_of_entry(directory: BorrowedFd<'_>, entry: &[u8], name: &CStr) -> Result<Vec<u8>> {
    static IS_MISSING: AtomicBool = AtomicBool::new(false);
    if newer_features() && !IS_MISSING.load(Relaxed) {
        let value = entry.into_with_c_str(|entry| {
            sized(|out| {
                let (value, size) = (out.as_mut_ptr() as u64, out.len() as u32);
                let args = linux_raw_sys::general::xattr_args { value, size, flags: 0 };
                let (fd, flags, args_size) = (directory.as_raw_fd(), libc::AT_SYMLINK_NOFOLLOW, size_of_val(&args));
                // SAFETY: `args` describes `out`, and both names are C strings.
                checked(unsafe {
                    libc::syscall(SYS_GETXATTRAT, fd, entry.as_ptr(), flags, name.as_ptr(), &args, args_size)
                })
                .map(|length| length as usize)
            })
        });
        // `getxattrat` came with Linux 6.13. A container's seccomp profile that does not know it may give `EPERM`.
        if !matches!(value, Err(Errno::NOSYS | Errno::PERM)) {
            return value;
        }
        IS_MISSING.store(true, Relaxed);
    }
    let path = [proc_fd_path(&directory).as_bytes(), entry].join(&b'/');
    sized(|out| rustix::fs::lgetxattr(&path[..], name, out))
}

/// The names, each ended by a NUL.
pub fn list(fd: BorrowedFd<'_>) -> Result<Vec<u8>> {
    sized(|out| or_by_path(rustix::fs::flistxattr(fd, &mut *out), || rustix::fs::listxattr(proc_fd_path(&fd), out)))
}

/// The names in what [`list`] returned.
pub fn names(list: &[u8]) -> impl Iterator<Item = &CStr> {
    list.split_inclusive(|&byte| byte == 0).filter_map(|name| CStr::from_bytes_with_nul(name).ok())
}

pub fn set(fd: BorrowedFd<'_>, name: &CStr, value: &[u8], flags: XattrFlags) -> Result<()> {
    or_by_path(rustix::fs::fsetxattr(fd, name, value, flags), || {
        rustix::fs::setxattr(proc_fd_path(&fd), name, value, flags)
    })
}

pub fn remove(fd: BorrowedFd<'_>, name: &CStr) -> Result<()> {
    or_by_path(rustix::fs::fremovexattr(fd, name), || rustix::fs::removexattr(proc_fd_path(&fd), name))
}
