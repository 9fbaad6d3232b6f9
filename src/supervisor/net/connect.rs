//! What happens when a program gives an Internet socket a destination.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, OnceLock};

use rustix::fs::OFlags;

use super::dial::{Dialer, WaitingSocket, host_socket};
use super::loopback::{LOOPBACKS, RESOLVER, delivered_at, start_connecting};
use super::published::{Publication, mark_as_sessions};
use super::relay::{Relay, Relayed};
use super::route::{Route, is_loopback};
use super::server_check::ServerCheck;
use super::{Network, Reach};
use crate::policy::Rule;
use crate::policy::hosts::host_key;
use crate::supervisor::resolve::{Call, Object};
use crate::supervisor::taint::{RELAY_PORT, Recorder};
use crate::supervisor::task::failure::{Checked, Failure, require};
use crate::sys::{self, Errno, sock_diag, socket};

/// The address of the relay's port, in the form that a socket needs that was given `destination`.
fn relay_address(destination: SocketAddr) -> SocketAddr {
    let ip = match destination.ip() {
        IpAddr::V6(six) if six.to_ipv4_mapped().is_some() => Ipv4Addr::LOCALHOST.to_ipv6_mapped().into(),
        ip => LOOPBACKS[usize::from(ip.is_ipv6())],
    };
    SocketAddr::new(ip, RELAY_PORT)
}

fn own_address(socket: BorrowedFd<'_>) -> sys::Result<SocketAddr> {
    let address = SocketAddr::try_from(rustix::net::getsockname(socket)?)?;
    Ok(SocketAddr::new(address.ip().to_canonical(), address.port()))
}

impl Network {
    /// Checks and journals the destination of a socket in the host's network namespace.
    pub fn check_host_socket(&self, call: &Call, recorder: &Recorder, socket: &Object, to: SocketAddr) -> Checked<()> {
        let permit = if socket::kind(socket.as_fd())? == libc::SOCK_STREAM {
            mark_as_sessions(socket.as_fd())?;
            let route = self.route(call, to)?;
            if route.is_published {
                self.identity.ask(to.port(), Some(socket.as_fd()))?;
            }
            route.permit
        } else {
            self.by_address(call, to)?
        };
        // `getaddrinfo` connects to port 0 only to learn its own address.
        if to.port() == 0 && call.name == syscalls::Sysno::connect {
            return Ok(());
        }
        recorder.reaching_host(socket, &permit.host)
    }

    /// Call before a datagram socket of the session's own is connected to, or sends to, a destination.
    pub fn check_datagram(&self, call: &Call, recorder: &Recorder, socket: &Object, to: SocketAddr) -> Checked<()> {
        let Some(dns) = &self.dns else { return Ok(()) };
        if delivered_at(to) == RESOLVER {
            recorder.leaving_session(&call.task, socket, "the resolver")?;
            dns.note_client(own_address(socket.as_fd())?.port(), &call.task);
        }
        match dns.name_at(to.ip()) {
            // `getaddrinfo` connects to each address that it returns, to sort them. That is no refusal to explain.
            Some(_) if call.name == syscalls::Sysno::connect => Err(Errno::NETUNREACH.into()),
            None if is_loopback(to) => Ok(()),
            _ => Err(Failure::refused(Rule::Datagram, self.shown(to), None)),
        }
    }

    /// Call before a TCP socket of the session's own sends to an address, which with TCP Fast Open connects it.
    pub fn check_fast_open(
        &self,
        call: &Call,
        recorder: &Recorder,
        socket: &Object,
        to: SocketAddr,
        flags: i32,
    ) -> Checked<()> {
        if self.relay_for(to)?.is_none() {
            return Ok(());
        }
        // As on a kernel with Fast Open turned off. Programs then call `connect`.
        require(flags & libc::MSG_FASTOPEN == 0, Errno::OPNOTSUPP)?;
        recorder.leaving_session(&call.task, socket, &self.shown(to))
    }

    /// A destination as `HOST:PORT`, with the name in place of a made-up address.
    fn shown(&self, to: SocketAddr) -> String {
        let name = self.dns.as_ref().and_then(|dns| dns.name_at(to.ip()));
        name.map_or_else(|| host_key(to), |name| format!("{name}:{}", to.port()))
    }

    /// The relay, if a TCP connection from the session's own network namespace to `to` would leave it.
    pub fn relay_for(&self, to: SocketAddr) -> sys::Result<Option<&Relay>> {
        let Some(relay) = self.relay.as_ref().filter(|_| self.reach != Reach::Loopback) else { return Ok(None) };
        if is_loopback(to) && to.port() != RELAY_PORT {
            // The loopback is one host. A client that tries `::1` first must not miss the session's IPv4 server.
            for ip in [delivered_at(to).ip(), LOOPBACKS[0], LOOPBACKS[1]] {
                if relay.loopback.is_listening(SocketAddr::new(ip, to.port()))? {
                    return Ok(None);
                }
            }
        }
        Ok(Some(relay))
    }

    /// `connect`, through the relay. The socket's peer becomes the relay's port.
    pub fn connect(
        &self,
        call: &Call,
        recorder: &'static Recorder,
        relay: &Relay,
        socket: &Object,
        to: SocketAddr,
    ) -> Checked<()> {
        let (fd, failure) = (socket.as_fd(), Arc::new(OnceLock::new()));
        let (flags, connect) = (rustix::fs::fcntl_getfl(fd)?, || rustix::net::connect(fd, &relay_address(to)));
        recorder.leaving_session(&call.task, socket, &self.shown(to))?;
        // A socket that is connecting or connected only has its state reported, as when the call is restarted.
        if socket::tcp_state(fd)? == socket::TCP_CLOSE {
            let route = self.route(call, to).map_err(|failure| refused_or_closed(call, recorder, to, failure))?;
            recorder.reaching_host(socket, &route.permit.host)?;
            relay.require_room()?;
            let mut dialer = self.dial(&route)?;
            // On the loopback the answer is there already, and the program gets the exact error.
            dialer.is_connected()?;

            rustix::fs::fcntl_setfl(fd, flags | OFlags::NONBLOCK)?;
            let started = start_connecting(fd, relay_address(to));
            rustix::fs::fcntl_setfl(fd, flags).and(started)?;
            let (address, task) = (own_address(fd)?, call.task.clone());
            self.note_destination(address, to);
            let (rules, label, permit) = (self.rules, self.label, route.permit);
            let check = (!route.is_published && rules.limits_servers(label, &permit)).then(|| ServerCheck {
                rules,
                label,
                recorder,
                permit,
                task: task.clone(),
                deadline: None,
            });
            let (number, file_id) = (call.int(0), socket.stat.file_id());
            let waiting = WaitingSocket { address, task, number, file_id, failure: failure.clone() };
            relay.add(Relayed::Dialing(dialer, waiting, check));
            require(!flags.contains(OFlags::NONBLOCK), Errno::INPROGRESS)?;
        }
        let waits = !flags.contains(OFlags::NONBLOCK) && socket::tcp_state(fd)? != socket::TCP_ESTABLISHED;
        let connected = if waits { call.blocking(connect) } else { connect() };
        Ok(connected.map_err(|error| failure.get().copied().unwrap_or(error))?)
    }

    fn dial(&self, route: &Route) -> Checked<Dialer> {
        let (true, Some(&address)) = (route.is_published, route.addresses.front()) else {
            return Ok(Dialer::start(route.addresses.clone())?);
        };
        let socket = host_socket(address)?;
        let admit = || {
            require(self.identity.ask(address.port(), Some(socket.as_fd()))? == Publication::Open, Errno::CONNREFUSED)
        };
        admit()?;
        start_connecting(&socket, address)?;
        // If the publisher had ended in between, a listener at another label could have taken its port.
        admit()?;
        Ok(Dialer::of(socket))
    }

    fn note_destination(&self, own: SocketAddr, to: SocketAddr) {
        let mut peers = self.peers.lock();
        // Only a program that binds to many loopback addresses has more of them than there are ports.
        if peers.len() > 2 * usize::from(u16::MAX) {
            peers.clear();
        }
        peers.insert(own, to);
    }

    /// The destination that the program gave a relayed socket, for `getpeername`.
    pub fn destination_of(&self, socket: BorrowedFd<'_>) -> Option<SocketAddr> {
        let peer = SocketAddr::try_from(rustix::net::getpeername(socket).ok()??).ok()?;
        self.peers.lock().get(&own_address(socket).ok()?).copied().filter(|to| relay_address(*to) == peer)
    }
}

/// A program that waits for a server of its own session to start expects `ECONNREFUSED` until it has. So a refusal
/// for a loopback port on which nothing listens on the host either is journalled, and returned as that.
fn refused_or_closed(call: &Call, recorder: &Recorder, to: SocketAddr, failure: Failure) -> Failure {
    let is_listening = || sock_diag::is_listening(sock_diag::open()?.as_fd(), delivered_at(to));
    match failure {
        Failure::Refused(refused) if refused.rule == Rule::Host && is_loopback(to) && is_listening() == Ok(false) => {
            recorder.refused(&call.task, call.name.name(), *refused);
            Errno::CONNREFUSED.into()
        }
        failure => failure,
    }
}
