//! The supervisor's sockets in the session's network namespace, which has only a loopback.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};

use parking_lot::Mutex;
use rustix::net::sockopt;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::supervisor::taint::{RELAY_PORT, RESOLVER_PORT};
use crate::sys::privilege::{in_network_of, privileged};
use crate::sys::{self, Errno, sock_diag, socket};

pub const LOOPBACKS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
pub const RESOLVER: SocketAddr = SocketAddr::new(LOOPBACKS[0], RESOLVER_PORT);
/// Entering the namespace takes a process, so sockets are made this many at a time.
const BATCH: usize = 32;

/// A non-blocking TCP socket for addresses like this one.
pub fn tcp_socket(address: IpAddr) -> sys::Result<OwnedFd> {
    let family = if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    socket::create(family, libc::SOCK_STREAM | libc::SOCK_NONBLOCK, 0)
}

/// Starts to connect a non-blocking socket.
pub fn start_connecting(socket: impl AsFd, address: SocketAddr) -> sys::Result<()> {
    rustix::net::connect(socket, &address).or_else(|error| if error == Errno::INPROGRESS { Ok(()) } else { Err(error) })
}

/// The address at which the kernel delivers a connection to a loopback or unspecified address.
pub fn delivered_at(address: SocketAddr) -> SocketAddr {
    let ip = address.ip().to_canonical();
    SocketAddr::new(if ip.is_unspecified() { LOOPBACKS[usize::from(ip.is_ipv6())] } else { ip }, address.port())
}

pub struct SessionLoopback {
    /// A pidfd of process 1.
    init: OwnedFd,
    diag: Mutex<OwnedFd>,
    /// Unused TCP sockets, for IPv4 and for IPv6.
    spare: Mutex<[Vec<OwnedFd>; 2]>,
}

impl SessionLoopback {
    pub fn of(init: i32) -> sys::Result<SessionLoopback> {
        let init = pidfd_open(Pid::from_raw(init).ok_or(Errno::SRCH)?, PidfdFlags::empty())?;
        let diag = Mutex::new(in_network_of(init.as_fd(), &mut sock_diag::open)?);
        Ok(SessionLoopback { init, diag, spare: Mutex::default() })
    }

    fn socket(&self, address: IpAddr) -> sys::Result<OwnedFd> {
        let spare = &mut self.spare.lock()[usize::from(address.is_ipv6())];
        if spare.is_empty() {
            *spare = in_network_of(self.init.as_fd(), &mut || (0..BATCH).map(|_| tcp_socket(address)).collect())?;
        }
        spare.pop().ok_or(Errno::IO)
    }

    fn socket_at_relay_port(&self, address: IpAddr) -> sys::Result<OwnedFd> {
        let (socket, own) = (self.socket(address)?, LOOPBACKS[usize::from(address.is_ipv6())]);
        sockopt::set_socket_reuseport(&socket, true)?;
        privileged(|| rustix::net::bind(&socket, &SocketAddr::new(own, RELAY_PORT)))?;
        Ok(socket)
    }

    /// A listener on the relay's port that drops every SYN, so that a socket that connects there waits in `SYN_SENT`
    /// until [`SessionLoopback::complete`]. It asks for a TTL that no packet has by default.
    pub fn silent_listener(&self, address: IpAddr) -> sys::Result<OwnedFd> {
        let listener = self.socket_at_relay_port(address)?;
        match address {
            IpAddr::V4(_) => socket::set_option(listener.as_fd(), libc::IPPROTO_IP, libc::IP_MINTTL, 255),
            IpAddr::V6(_) => socket::set_option(listener.as_fd(), libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, 255),
        }?;
        rustix::net::listen(&listener, 1).map(|()| listener)
    }

    /// Completes the connection of the socket at `waiting`, by connecting back to it from the address that it is
    /// waiting for. TCP calls this a simultaneous open (RFC 9293, 3.5). Returns our end.
    pub fn complete(&self, waiting: SocketAddr) -> sys::Result<OwnedFd> {
        let socket = self.socket_at_relay_port(waiting.ip())?;
        start_connecting(&socket, waiting).map(|()| socket)
    }

    /// Connects to the session's server on a port, whether it listens for IPv4 or for IPv6.
    pub fn connect(&self, port: u16) -> sys::Result<OwnedFd> {
        let is_ipv4 = self.is_listening((LOOPBACKS[0], port).into())?;
        let address = SocketAddr::new(LOOPBACKS[usize::from(!is_ipv4)], port);
        let socket = self.socket(address.ip())?;
        start_connecting(&socket, address).map(|()| socket)
    }

    pub fn is_listening(&self, address: SocketAddr) -> sys::Result<bool> {
        sock_diag::is_listening(self.diag.lock().as_fd(), address)
    }

    pub fn resolver_socket(&self) -> sys::Result<UdpSocket> {
        let socket = in_network_of(self.init.as_fd(), &mut || socket::create(libc::AF_INET, libc::SOCK_DGRAM, 0))?;
        privileged(|| rustix::net::bind(&socket, &RESOLVER)).map(|()| socket.into())
    }
}
