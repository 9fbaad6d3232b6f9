//! Socket syscalls that take addresses and control data as bytes, since a program may pass any family or message.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use super::abi::sockaddr;
use super::{Result, checked};

/// States of a TCP socket, from `tcp_states.h`.
pub const TCP_ESTABLISHED: u8 = 1;
pub const TCP_CLOSE: u8 = 7;
pub const TCP_LISTEN: u8 = 10;

pub fn create(family: i32, kind: i32, protocol: i32) -> Result<OwnedFd> {
    // SAFETY: `socket` takes no pointer.
    let fd = checked(unsafe { libc::socket(family, kind | libc::SOCK_CLOEXEC, protocol) })?;
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

pub fn connect(socket: BorrowedFd<'_>, address: &[u8]) -> Result<()> {
    // SAFETY: the kernel copies `address` for its length.
    checked(unsafe { libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as u32) }).map(drop)
}

pub fn bind(socket: BorrowedFd<'_>, address: &[u8]) -> Result<()> {
    // SAFETY: the kernel copies `address` for its length.
    checked(unsafe { libc::bind(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as u32) }).map(drop)
}

/// `sendmsg`. The kernel reads each fd number in `control` as one of ours.
pub fn send(socket: BorrowedFd<'_>, address: &[u8], data: &[u8], control: &[u8], flags: i32) -> Result<usize> {
    let pointer = |bytes: &[u8]| if bytes.is_empty() { std::ptr::null_mut() } else { bytes.as_ptr().cast_mut().cast() };
    let mut part = libc::iovec { iov_base: pointer(data), iov_len: data.len() };
    let message = libc::msghdr {
        msg_name: pointer(address),
        msg_namelen: address.len() as u32,
        msg_iov: &mut part,
        msg_iovlen: 1,
        msg_control: pointer(control),
        msg_controllen: control.len(),
        msg_flags: 0,
    };
    // With MSG_ZEROCOPY the kernel would go on reading `data` after the call.
    let flags = flags & !libc::MSG_ZEROCOPY | libc::MSG_NOSIGNAL;
    // SAFETY: the kernel only reads the three slices, each for its length, and only during the call.
    checked(unsafe { libc::sendmsg(socket.as_raw_fd(), &message, flags) } as i64).map(|sent| sent as usize)
}

fn address(call: libc::c_long, socket: BorrowedFd<'_>) -> Result<Vec<u8>> {
    let (mut address, mut length) = ([0_u8; sockaddr::LONGEST], sockaddr::LONGEST as u32);
    // SAFETY: both calls write at most `length` bytes, and then the length.
    checked(unsafe { libc::syscall(call, socket.as_raw_fd(), address.as_mut_ptr(), &mut length) })?;
    Ok(address[..sockaddr::LONGEST.min(length as usize)].to_vec())
}

pub fn own_address(socket: BorrowedFd<'_>) -> Result<Vec<u8>> {
    address(libc::SYS_getsockname, socket)
}

pub fn peer_address(socket: BorrowedFd<'_>) -> Result<Vec<u8>> {
    address(libc::SYS_getpeername, socket)
}

/// `setsockopt`, for an option that is an `int`.
pub fn set_option(socket: BorrowedFd<'_>, level: i32, name: i32, value: i32) -> Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of_val(&value) as u32);
    // SAFETY: the kernel reads `length` bytes of `value`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) }).map(drop)
}

fn option<const SIZE: usize>(socket: BorrowedFd<'_>, level: i32, name: i32) -> Result<[u8; SIZE]> {
    let (mut value, mut length) = ([0_u8; SIZE], SIZE as u32);
    // SAFETY: the kernel writes at most `length` bytes, and then the length.
    checked(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, value.as_mut_ptr().cast(), &mut length) })?;
    Ok(value)
}

pub fn family(socket: BorrowedFd<'_>) -> Result<i32> {
    option(socket, libc::SOL_SOCKET, libc::SO_DOMAIN).map(i32::from_ne_bytes)
}

pub fn kind(socket: BorrowedFd<'_>) -> Result<i32> {
    option(socket, libc::SOL_SOCKET, libc::SO_TYPE).map(i32::from_ne_bytes)
}

/// The first field of `TCP_INFO`.
pub fn tcp_state(socket: BorrowedFd<'_>) -> Result<u8> {
    option(socket, libc::IPPROTO_TCP, libc::TCP_INFO).map(|[state]| state)
}

/// `SO_NETNS_COOKIE`: identifies the socket's network namespace, and is never reused.
pub fn netns_cookie(socket: BorrowedFd<'_>) -> Result<u64> {
    option(socket, libc::SOL_SOCKET, linux_raw_sys::net::SO_NETNS_COOKIE as i32).map(u64::from_ne_bytes)
}

/// The pid in `SO_PEERCRED`: the process that called `connect`, `listen` or `socketpair` for the other end.
pub fn peer_pid(socket: BorrowedFd<'_>) -> Result<i32> {
    const { assert!(std::mem::offset_of!(libc::ucred, pid) == 0) };
    option(socket, libc::SOL_SOCKET, libc::SO_PEERCRED).map(i32::from_ne_bytes)
}

/// The effective uid in `SO_PEERCRED`.
pub fn peer_uid(socket: BorrowedFd<'_>) -> Result<u32> {
    const { assert!(std::mem::offset_of!(libc::ucred, uid) == 4) };
    option(socket, libc::SOL_SOCKET, libc::SO_PEERCRED).map(|[_, _, _, _, uid @ ..]: [u8; 8]| u32::from_ne_bytes(uid))
}
