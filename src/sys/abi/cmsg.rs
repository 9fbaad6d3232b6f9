//! Control messages, the ancillary data of `sendmsg`. See cmsg(3) and unix(7).
//!
//! The supervisor sends a program's control data itself, so the kernel reads each fd number in it
//! as one of the supervisor's. A message that the kernel finds and this parser misses would hand
//! the program one of our fds. So the walk is that of the kernel's `__scm_send`, step for step.

use linux_raw_sys::net as kernel;
use zerocopy::native_endian::{I32, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::assert_same_layout;
use crate::sys::{Errno, Result};

/// `SCM_MAX_FD`: how many fds one `sendmsg` can pass.
pub const MAX_FDS: usize = 253;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct CmsgHdr {
    cmsg_len: usize,
    cmsg_level: i32,
    cmsg_type: i32,
}
assert_same_layout!(CmsgHdr, kernel::cmsghdr, cmsg_len, cmsg_level, cmsg_type);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ucred {
    pub pid: U32,
    pub uid: U32,
    pub gid: U32,
}
assert_same_layout!(Ucred, kernel::ucred, pid, uid, gid);

/// One control message. It borrows the buffer, so that its fds or its pid can be replaced in place.
pub enum ControlMessage<'a> {
    /// `SCM_RIGHTS`.
    Rights(&'a mut [I32]),
    /// `SCM_CREDENTIALS`.
    Credentials(&'a mut Ucred),
    Other,
}

/// `CMSG_ALIGN`.
fn align(length: usize) -> usize {
    length.next_multiple_of(size_of::<usize>())
}

/// The messages in a buffer. A malformed one is `EINVAL`, and ends the walk. Like the kernel, this
/// ignores a tail that is too short for a header.
pub fn parse(mut control: &mut [u8]) -> impl Iterator<Item = Result<ControlMessage<'_>>> {
    std::iter::from_fn(move || {
        let rest = std::mem::take(&mut control);
        let (header, _) = CmsgHdr::read_from_prefix(rest).ok()?;
        if !(size_of::<CmsgHdr>()..=rest.len()).contains(&header.cmsg_len) {
            return Some(Err(Errno::INVAL));
        }
        let message;
        (message, control) = rest.split_at_mut(align(header.cmsg_len).min(rest.len()));
        Some(decode(&header, &mut message[size_of::<CmsgHdr>()..header.cmsg_len]).ok_or(Errno::INVAL))
    })
}

fn decode<'a>(header: &CmsgHdr, data: &'a mut [u8]) -> Option<ControlMessage<'a>> {
    Some(match (header.cmsg_level, header.cmsg_type) {
        (libc::SOL_SOCKET, libc::SCM_RIGHTS) => ControlMessage::Rights(<[I32]>::mut_from_prefix(data).ok()?.0),
        (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) => ControlMessage::Credentials(Ucred::mut_from_bytes(data).ok()?),
        _ => ControlMessage::Other,
    })
}

/// An `SCM_CREDENTIALS` message, padded so that another can follow it.
pub fn credentials(pid: u32, uid: u32, gid: u32) -> Vec<u8> {
    let cmsg_len = size_of::<CmsgHdr>() + size_of::<Ucred>();
    let header = CmsgHdr { cmsg_len, cmsg_level: libc::SOL_SOCKET, cmsg_type: libc::SCM_CREDENTIALS };
    let mut message =
        [header.as_bytes(), Ucred { pid: pid.into(), uid: uid.into(), gid: gid.into() }.as_bytes()].concat();
    message.resize(align(cmsg_len), 0);
    message
}
