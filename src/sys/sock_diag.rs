//! Finding one TCP socket by its addresses, as the kernel would for a packet, or a Unix socket's peer. See sock_diag(7).

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::net::{RecvFlags, SendFlags};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Errno, Result, socket};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// The attribute that holds `struct inet_diag_sockopt`, and the bit of `IP_RECVERR_RFC4884` in its second byte.
const INET_DIAG_SOCKOPT: u16 = 22;
const RECVERR_RFC4884: u8 = 1 << 1;
/// The loopback has this interface index in every network namespace.
const LOOPBACK_IFINDEX: u32 = 1;

/// `struct nlmsghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct NetlinkHeader {
    length: u32,
    kind: u16,
    flags: u16,
    sequence_and_pid: [u32; 2],
}

/// `struct inet_diag_sockid`. Each pair is the socket's own, then its peer's.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SocketId {
    ports: [[u8; 2]; 2],
    addresses: [[u8; 16]; 2],
    interface: u32,
    cookie: [u32; 2],
}

/// `struct inet_diag_req_v2`, after its header.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct DiagRequest {
    header: NetlinkHeader,
    family_and_protocol: [u8; 4],
    states: u32,
    id: SocketId,
}

/// `struct inet_diag_msg`.
#[derive(FromBytes)]
#[repr(C)]
struct DiagReply {
    _family: u8,
    state: u8,
    _timer: [u8; 2],
    id: SocketId,
    _expires_and_queues: [u32; 3],
    uid: u32,
    inode: u32,
}

pub struct FoundSocket {
    pub is_listening: bool,
    /// None once it has been closed, when the kernel may no longer know whose it was.
    pub owner: Option<u32>,
    /// Its `SO_COOKIE`.
    pub cookie: u64,
    /// Whether `IP_RECVERR_RFC4884` is set, if the kernel says.
    pub has_recverr_rfc4884: Option<bool>,
}

/// A socket for [`find`], which searches the network namespace in which it was made.
pub fn open() -> Result<OwnedFd> {
    socket::create(libc::AF_NETLINK, libc::SOCK_DGRAM, libc::NETLINK_SOCK_DIAG)
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(four) => (u128::from(four.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(six) => six.octets(),
    }
}

/// The socket with this own address and peer on the loopback, or else the one that listens at `own`.
pub fn find(diag: BorrowedFd<'_>, own: SocketAddr, peer: SocketAddr) -> Result<Option<FoundSocket>> {
    let (length, flags) = (size_of::<DiagRequest>() as u32, libc::NLM_F_REQUEST as u16);
    let family = if own.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let request = DiagRequest {
        header: NetlinkHeader { length, kind: SOCK_DIAG_BY_FAMILY, flags, sequence_and_pid: [0; 2] },
        family_and_protocol: [family as u8, libc::IPPROTO_TCP as u8, 0, 0],
        states: u32::MAX,
        id: SocketId {
            ports: [own, peer].map(|end| end.port().to_be_bytes()),
            addresses: [own, peer].map(|end| padded(end.ip())),
            interface: LOOPBACK_IFINDEX,
            cookie: [u32::MAX; 2],
        },
    };
    // The kernel queues its answer before `send` returns.
    rustix::net::send(diag, request.as_bytes(), SendFlags::empty())?;
    let mut reply = [0; 1024];
    let (length, _) = rustix::net::recv(diag, &mut reply, RecvFlags::DONTWAIT)?;
    let (header, body) = NetlinkHeader::read_from_prefix(&reply[..length]).or(Err(Errno::IO))?;
    if header.kind != SOCK_DIAG_BY_FAMILY {
        return if body.starts_with(&(-libc::ENOENT).to_ne_bytes()) { Ok(None) } else { Err(Errno::IO) };
    }
    let (found, attributes) = DiagReply::read_from_prefix(body).or(Err(Errno::IO))?;
    let options = attribute(attributes, INET_DIAG_SOCKOPT);
    Ok(Some(FoundSocket {
        is_listening: found.state == socket::TCP_LISTEN,
        owner: (found.inode != 0).then_some(found.uid),
        cookie: u64::from(found.id.cookie[1]) << 32 | u64::from(found.id.cookie[0]),
        has_recverr_rfc4884: options.and_then(|bytes| bytes.get(1)).map(|bits| bits & RECVERR_RFC4884 != 0),
    }))
}

/// Whether a connection to `address` would find a listener.
pub fn is_listening(diag: BorrowedFd<'_>, address: SocketAddr) -> Result<bool> {
    Ok(find(diag, address, SocketAddr::new(address.ip(), 0))?.is_some_and(|found| found.is_listening))
}

/// The inode number of the peer of the Unix socket that has this one. It is 0 if the peer has been closed.
pub fn unix_peer(diag: BorrowedFd<'_>, inode: u32) -> Result<u32> {
    const UDIAG_SHOW_PEER: u32 = 4;
    const UNIX_DIAG_PEER: u16 = 2;
    const SIZE_OF_UNIX_DIAG_MSG: usize = 16;
    // `struct unix_diag_req`: the family, any state, the inode, what to show, and any cookie.
    let request = [u32::from_ne_bytes([libc::AF_UNIX as u8, 0, 0, 0]), !0, inode, UDIAG_SHOW_PEER, !0, !0];
    let (length, flags) = ((size_of::<NetlinkHeader>() + size_of_val(&request)) as u32, libc::NLM_F_REQUEST as u16);
    let header = NetlinkHeader { length, kind: SOCK_DIAG_BY_FAMILY, flags, sequence_and_pid: [0; 2] };
    rustix::net::send(diag, &[header.as_bytes(), request.as_bytes()].concat(), SendFlags::empty())?;
    let mut reply = [0; 256];
    let (length, _) = rustix::net::recv(diag, &mut reply, RecvFlags::DONTWAIT)?;
    let (header, body) = NetlinkHeader::read_from_prefix(&reply[..length]).or(Err(Errno::IO))?;
    let attributes = body.get(SIZE_OF_UNIX_DIAG_MSG..).filter(|_| header.kind == SOCK_DIAG_BY_FAMILY);
    attributes.and_then(|list| u32::read_from_bytes(attribute(list, UNIX_DIAG_PEER)?).ok()).ok_or(Errno::NOENT)
}

/// The value of one `struct nlattr` in a list of them.
fn attribute(mut list: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let ([length, kind], _) = <[u16; 2]>::read_from_prefix(list).ok()?;
        let value = list.get(4..length.into())?;
        if kind == wanted {
            return Some(value);
        }
        list = list.get(usize::from(length).next_multiple_of(4)..)?;
    }
}
