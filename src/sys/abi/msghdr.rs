//! The structures that describe a message to `sendmsg` and `sendmmsg`. Their pointers are addresses
//! in the program's memory, so here they are plain numbers.

use linux_raw_sys::net as kernel;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::assert_same_layout;
use crate::sys::{Errno, Result};

/// The kernel's limit on the iovecs of a message, and on the messages of a `sendmmsg`.
pub const UIO_MAXIOV: u64 = linux_raw_sys::general::UIO_MAXIOV as u64;

/// The size of `struct mmsghdr`, which starts with a [`MsgHdr`].
pub const MMSGHDR_SIZE: u64 = size_of::<kernel::mmsghdr>() as u64;
/// Where in a `struct mmsghdr` the number of bytes sent is stored.
pub const MSG_LEN_OFFSET: u64 = std::mem::offset_of!(kernel::mmsghdr, msg_len) as u64;

#[derive(FromBytes)]
#[repr(C)]
pub struct MsgHdr {
    pub msg_name: u64,
    pub msg_namelen: i32,
    pub msg_iov: u64,
    pub msg_iovlen: u64,
    pub msg_control: u64,
    pub msg_controllen: u64,
    _msg_flags: u32,
}
assert_same_layout!(MsgHdr, kernel::msghdr, msg_name, msg_namelen, msg_iov, msg_iovlen, msg_control, msg_controllen);

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IoVec {
    pub iov_base: u64,
    pub iov_len: usize,
}
assert_same_layout!(IoVec, libc::iovec, iov_base, iov_len);

/// An array of iovecs. As in the kernel, a length that is negative as an `ssize_t` is `EINVAL`.
pub fn iovecs(bytes: &[u8]) -> Result<Vec<IoVec>> {
    let parse = |bytes| IoVec::read_from_bytes(bytes).ok().filter(|iovec| isize::try_from(iovec.iov_len).is_ok());
    bytes.chunks(size_of::<IoVec>()).map(|bytes| parse(bytes).ok_or(Errno::INVAL)).collect()
}
