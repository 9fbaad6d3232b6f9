//! Extended attributes of the object behind any descriptor, `O_PATH` ones included.

use std::ffi::CStr;
use std::os::fd::BorrowedFd;

use rustix::fs::XattrFlags;

use super::file::{or_by_path, path_of};
use super::{Errno, Result};

/// The kernel's limit on a value, and on a list of names.
pub const LARGEST: usize = 1 << 16;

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
    sized(|out| or_by_path(rustix::fs::fgetxattr(fd, name, &mut *out), || rustix::fs::getxattr(path_of(fd), name, out)))
}

/// The names, each ended by a zero byte.
pub fn list(fd: BorrowedFd<'_>) -> Result<Vec<u8>> {
    sized(|out| or_by_path(rustix::fs::flistxattr(fd, &mut *out), || rustix::fs::listxattr(path_of(fd), out)))
}

/// The names in what [`list`] returned.
pub fn names(list: &[u8]) -> impl Iterator<Item = &CStr> {
    list.split_inclusive(|&byte| byte == 0).filter_map(|name| CStr::from_bytes_with_nul(name).ok())
}

pub fn set(fd: BorrowedFd<'_>, name: &CStr, value: &[u8], flags: XattrFlags) -> Result<()> {
    or_by_path(rustix::fs::fsetxattr(fd, name, value, flags), || rustix::fs::setxattr(path_of(fd), name, value, flags))
}

pub fn remove(fd: BorrowedFd<'_>, name: &CStr) -> Result<()> {
    or_by_path(rustix::fs::fremovexattr(fd, name), || rustix::fs::removexattr(path_of(fd), name))
}
