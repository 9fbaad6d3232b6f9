//! Socket addresses, as a program passes them or `getsockname` returns them. See unix(7), ip(7) and ipv6(7).
//!
//! The *socket's* family decides how an address is read, and not the address's `sa_family`: the
//! kernel takes `AF_UNSPEC` for `AF_INET` in some calls, so a program could otherwise hide a destination.

use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use libc::{sockaddr_in, sockaddr_in6, sockaddr_storage, sockaddr_un};

use super::until_nul;

/// The size of the longest address of any family.
pub const LONGEST: usize = size_of::<sockaddr_storage>();

const AF_UNIX: [u8; 2] = (libc::AF_UNIX as libc::sa_family_t).to_ne_bytes();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnixAddress<'a> {
    Pathname(&'a [u8]),
    /// All of `sun_path`, with its leading NUL. Further NULs are part of the name.
    Abstract(&'a [u8]),
}

/// The name in a `sockaddr_un`, or None if it is unnamed or of another family. It may be longer than
/// the struct: `getsockname` adds a NUL to a path that fills `sun_path`.
pub fn unix(address: &[u8]) -> Option<UnixAddress<'_>> {
    match address.strip_prefix(&AF_UNIX)? {
        [] => None,
        name @ [0, ..] => Some(UnixAddress::Abstract(name)),
        path => Some(UnixAddress::Pathname(until_nul(path))),
    }
}

/// The path that the kernel would look up if a Unix socket were given `address`.
pub fn unix_path(address: &[u8]) -> Option<&[u8]> {
    match unix(address)? {
        UnixAddress::Pathname(path) if address.len() <= size_of::<sockaddr_un>() => Some(path),
        _ => None,
    }
}

/// The `sockaddr_un` for a path.
pub fn from_path(path: &[u8]) -> Vec<u8> {
    [&AF_UNIX, path].concat()
}

/// The `sockaddr_in` or `sockaddr_in6` for an address.
pub fn from_inet(address: SocketAddr) -> Vec<u8> {
    let start = |family: i32| [(family as libc::sa_family_t).to_ne_bytes(), address.port().to_be_bytes()].concat();
    match address {
        SocketAddr::V4(four) => [&start(libc::AF_INET)[..], &four.ip().octets(), &[0; 8]].concat(),
        SocketAddr::V6(six) => {
            [&start(libc::AF_INET6)[..], &[0; 4], &six.ip().octets(), &six.scope_id().to_ne_bytes()].concat()
        }
    }
}

fn field<const SIZE: usize>(address: &[u8], offset: usize) -> Option<[u8; SIZE]> {
    address.get(offset..)?.first_chunk().copied()
}

/// The port of a `sockaddr_in` or a `sockaddr_in6`.
pub fn port(address: &[u8]) -> Option<u16> {
    const { assert!(offset_of!(sockaddr_in, sin_port) == offset_of!(sockaddr_in6, sin6_port)) };
    field(address, offset_of!(sockaddr_in, sin_port)).map(u16::from_be_bytes)
}

/// The IP address and port that `address` means to a socket of this family.
pub fn inet(family: i32, address: &[u8]) -> Option<SocketAddr> {
    let ip = match family {
        libc::AF_INET => IpAddr::from(field::<4>(address, offset_of!(sockaddr_in, sin_addr))?),
        libc::AF_INET6 => IpAddr::from(field::<16>(address, offset_of!(sockaddr_in6, sin6_addr))?),
        _ => return None,
    };
    let scope = field(address, offset_of!(sockaddr_in6, sin6_scope_id)).map_or(0, u32::from_ne_bytes);
    Some(match ip {
        IpAddr::V4(_) => SocketAddr::new(ip, port(address)?),
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port(address)?, 0, scope).into(),
    })
}

/// The `sa_family` of an address.
pub fn family(address: &[u8]) -> Option<i32> {
    field(address, 0).map(libc::sa_family_t::from_ne_bytes).map(i32::from)
}
