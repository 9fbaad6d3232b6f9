//! Which channels a socket reads and writes.
//!
//! The kernel does not say which socket is at the other end of a connection. So content is followed by
//! address, and for a pair by the two inodes that `socketpair` was seen to return.

use std::os::fd::{AsFd, BorrowedFd};

use rustc_hash::FxHashMap;

use super::channels::{ChannelKey, Channels, Ipc};
use super::graph::TaintGraph;
use super::session::SessionFacts;
use crate::policy::Rule;
use crate::supervisor::resolve::Object;
use crate::supervisor::task::Tasks;
use crate::supervisor::task::failure::Checked;
use crate::sys::abi::sockaddr::{self, UnixAddress};
use crate::sys::stat::FileId;
use crate::sys::{self, Errno, socket};

/// The supervisor's ports on the session's loopback. They are privileged, so no program can bind them.
pub const RELAY_PORT: u16 = 1;
pub const RESOLVER_PORT: u16 = 53;

/// The session's own network namespace, and the ways out of it.
pub struct SessionNetwork {
    /// Its `SO_NETNS_COOKIE`.
    pub cookie: u64,
    /// Whether the supervisor is at [`RELAY_PORT`], and perhaps at [`RESOLVER_PORT`].
    pub is_relayed: bool,
    pub published: Vec<u16>,
}

impl SessionNetwork {
    /// Whether a socket address, as [`name`] gives it, is the supervisor's.
    fn is_supervisors(&self, name: Option<&Vec<u8>>) -> bool {
        self.is_relayed && [RELAY_PORT, RESOLVER_PORT].iter().any(|&port| name == Some(&port_name(port)))
    }

    fn published_port(&self, name: Option<&Vec<u8>>) -> Option<u16> {
        self.published.iter().copied().find(|&port| name == Some(&port_name(port)))
    }
}

/// Where a datagram is sent: the `sockaddr` as the program gave it, and the socket file if that is a path.
pub type Destination<'a> = Option<(&'a [u8], Option<&'a Object>)>;

/// What is known of one of the session's Unix sockets.
#[derive(Clone, Copy, Default)]
struct UnixSocket {
    /// The other socket from the same `socketpair`.
    partner: Option<FileId>,
    /// Whether its peer is outside the session.
    is_outside: bool,
    /// For a datagram socket, the socket files in the tree to which it is bound and connected.
    bound_to: Option<FileId>,
    connected_to: Option<FileId>,
    /// Whether it has ever tried to connect outside the session. This is never cleared, because a later
    /// `connect` that fails leaves the earlier peer in place.
    has_connected_outside: bool,
    /// Whether it has been allowed to send an fd, which it may not have done yet.
    has_sent_fd: bool,
}

#[derive(Default)]
pub struct Sockets {
    unix: FxHashMap<FileId, UnixSocket>,
    /// For each socket file that the session has bound, the name under which it did.
    bound_files: FxHashMap<FileId, Vec<u8>>,
    /// The host to which each Internet socket was last pointed. It only names a source: no seal depends on it.
    hosts: FxHashMap<FileId, crate::text::Text>,
}

fn port_name(port: u16) -> Vec<u8> {
    [&b"\0port"[..], &port.to_be_bytes()].concat()
}

/// The part of a `sockaddr` that tells channels apart: a Unix name or a port. None for an unbound socket.
fn name(family: i32, address: &[u8]) -> Option<Vec<u8>> {
    if family == libc::AF_UNIX {
        let (UnixAddress::Pathname(name) | UnixAddress::Abstract(name)) = sockaddr::unix(address)?;
        return Some(name.to_vec());
    }
    sockaddr::port(address).filter(|&port| port != 0).map(port_name)
}

fn own_name(family: i32, fd: BorrowedFd<'_>) -> sys::Result<Option<Vec<u8>>> {
    Ok(name(family, &socket::own_address(fd)?))
}

fn peer_name(family: i32, fd: BorrowedFd<'_>) -> sys::Result<Option<Vec<u8>>> {
    match socket::peer_address(fd) {
        Err(Errno::NOTCONN) => Ok(None),
        address => Ok(name(family, &address?)),
    }
}

fn is_in_own_network(session: &SessionFacts, socket: &Object) -> sys::Result<bool> {
    Ok(socket::netns_cookie(socket.as_fd())? == session.own_network.cookie)
}

pub fn is_datagram(socket: &Object) -> sys::Result<bool> {
    Ok(socket::kind(socket.as_fd())? == libc::SOCK_DGRAM)
}

/// The channels of an address that is about to be bound.
pub fn channels_of_address(family: i32, address: &[u8]) -> Vec<ChannelKey> {
    name(family, address)
        .into_iter()
        .flat_map(|it| [ChannelKey::SentTo(it.clone()), ChannelKey::SentFrom(it)])
        .collect()
}

/// Whether any process holds a socket that is bound or connected to an address.
pub fn is_address_in_use(tasks: &Tasks, family: i32, address: &[u8]) -> sys::Result<bool> {
    let wanted = name(family, address);
    for task in tasks.all() {
        for fd in task.descriptors()? {
            let fd = fd?;
            match own_name(family, fd.as_fd()) {
                // `EBADF` is the answer for an `O_PATH` fd.
                Err(Errno::NOTSOCK | Errno::BADF) => {}
                own if own.clone()? == wanted || peer_name(family, fd.as_fd())? == wanted => return Ok(true),
                _ => {}
            }
        }
    }
    Ok(false)
}

impl Sockets {
    pub fn add_pair(&mut self, one: FileId, other: FileId) {
        // If either is known already, another thread has swapped the fds since `socketpair` returned.
        // The new pair then stays unknown, and so counts as one with a peer outside the session.
        if !self.unix.contains_key(&one) && !self.unix.contains_key(&other) {
            self.unix.entry(one).or_default().partner = Some(other);
            self.unix.entry(other).or_default().partner = Some(one);
        }
    }

    pub fn forget(&mut self, file_id: FileId) {
        self.unix.remove(&file_id);
        self.bound_files.remove(&file_id);
        self.hosts.remove(&file_id);
    }

    pub fn set_host(&mut self, socket: FileId, host: crate::text::Text) {
        self.hosts.insert(socket, host);
    }

    /// Notes that a Unix socket is now bound to `file`. Returns whether that makes the file a tree channel.
    pub fn bind(&mut self, session: &SessionFacts, socket: &Object, address: &[u8], file: &Object) -> Checked<bool> {
        if !is_in_own_network(session, socket)? {
            return Ok(false);
        }
        self.bound_files.insert(file.stat.file_id(), name(libc::AF_UNIX, address).unwrap_or_default());
        let is_tree_channel = file.zone().is_persistent() && is_datagram(socket)?;
        if is_tree_channel {
            self.unix.entry(socket.stat.file_id()).or_default().bound_to = Some(file.stat.file_id());
        }
        Ok(is_tree_channel)
    }

    /// Checks and notes that a Unix socket is about to connect to `file`, or to an abstract address. `has_sent_seal`
    /// is whether a write of sealed content to it has been allowed. Returns whether `file` is a tree channel.
    pub fn connect(
        &mut self,
        session: &SessionFacts,
        socket: &Object,
        file: Option<&Object>,
        has_sent_seal: bool,
    ) -> Checked<bool> {
        let is_datagram = is_datagram(socket)?;
        // A connected stream keeps its peer, since the kernel will refuse this call. One with a peer outside the session stays so.
        let is_unchanged = match is_datagram {
            true => self.local(session, socket)?.is_none(),
            false => socket::peer_address(socket.as_fd()).is_ok(),
        };
        if is_unchanged {
            return Ok(false);
        }
        let known = self.unix.entry(socket.stat.file_id()).or_default();
        let Some(file) = file.filter(|file| file.zone().is_persistent()) else { return Ok(false) };
        // TOCTOU: a write or an `SCM_RIGHTS` that was allowed for the old peer may not have happened
        // yet, and would reach the new one, which may be another session's.
        let is_bound_here = self.bound_files.contains_key(&file.stat.file_id());
        if has_sent_seal {
            return Err(file.refusal(Rule::SealedContent));
        } else if !is_bound_here && known.has_sent_fd {
            return Err(file.refusal(Rule::Process));
        }
        known.has_connected_outside |= !is_bound_here;
        if is_datagram {
            known.connected_to = Some(file.stat.file_id());
        } else {
            known.is_outside |= !is_bound_here;
        }
        Ok(is_datagram)
    }

    /// What is known of a Unix socket, if both it and its peer are the session's.
    fn local(&self, session: &SessionFacts, socket: &Object) -> sys::Result<Option<UnixSocket>> {
        // A socket of another network namespace was made outside, and was handed in or sent in by
        // `SCM_RIGHTS`. Its maker may still hold it, whatever the session has done with it since.
        if !is_in_own_network(session, socket)? {
            return Ok(None);
        }
        if let Some(known) = self.unix.get(&socket.stat.file_id()) {
            return Ok(Some(*known).filter(|known| !known.is_outside));
        }
        // The supervisor makes every `connect` of the session. So `SO_PEERCRED` of an accepted
        // socket names the supervisor just if the connection came from this session.
        let is_local = is_datagram(socket)? || socket::peer_pid(socket.as_fd())? == std::process::id() as i32;
        Ok(is_local.then(UnixSocket::default))
    }

    /// The channels that a read from a socket receives.
    pub fn sources(&self, session: &SessionFacts, socket: &Object) -> sys::Result<Vec<ChannelKey>> {
        use ChannelKey::*;
        if session.is_inherited(socket) {
            return Ok(ChannelKey::of_inherited(session, socket, false).into_iter().collect());
        }
        let (fd, file_id, family) = (socket.as_fd(), socket.stat.file_id(), socket::family(socket.as_fd())?);
        // A read can block on a socket with no address, which another process then binds or connects.
        // The address is not known yet, so such a read receives `SentAnywhere`.
        Ok(match family {
            libc::AF_NETLINK => vec![ReturnedTo(file_id), Ipc(self::Ipc::Notifications)],
            libc::AF_UNIX => {
                let Some(known) = self.local(session, socket)? else { return Ok(vec![Unknown]) };
                let (own, peer) = (own_name(family, fd)?.map(SentTo), peer_name(family, fd)?.map(SentFrom));
                let keys = [known.partner.map(|_| Pipe(file_id)), own, peer, known.bound_to.map(InTree)];
                let keys: Vec<_> = keys.into_iter().flatten().collect();
                if keys.is_empty() { vec![SentAnywhere] } else { keys }
            }
            _ => {
                let (network, host) = (&session.own_network, self.hosts.get(&file_id).cloned());
                let is_relayed = || Ok(network.is_relayed && peer_name(family, fd)? == Some(port_name(RELAY_PORT)));
                if !is_in_own_network(session, socket)? || is_relayed()? {
                    return Ok(vec![Network(host)]);
                }
                // A relayed socket that has been reset has no peer, and may still hold what its host sent.
                let own = own_name(family, fd)?;
                let clients = network.published_port(own.as_ref()).map(|port| format!("clients of localhost:{port}"));
                let mut keys = own.map_or(vec![Unknown, SentAnywhere], |own| vec![SentTo(own), SentBeforeConnect]);
                keys.extend(host.into_iter().chain(clients.map(crate::text::Text::new)).map(Some).map(Network));
                keys
            }
        })
    }

    /// The channels that a write to a socket reaches.
    pub fn sinks(
        &self,
        session: &SessionFacts,
        graph: &TaintGraph,
        channels: &Channels,
        socket: &Object,
        destination: Destination<'_>,
    ) -> sys::Result<Vec<ChannelKey>> {
        use ChannelKey::*;
        let (fd, file_id, family) = (socket.as_fd(), socket.stat.file_id(), socket::family(socket.as_fd())?);
        let addressed = destination.and_then(|(address, _)| name(family, address));
        let mut keys = match (family, destination) {
            (libc::AF_NETLINK, _) => return Ok(vec![ReturnedTo(file_id)]),
            (libc::AF_UNIX, Some((_, Some(file)))) => {
                let bound = self.bound_files.get(&file.stat.file_id()).cloned().map(SentTo);
                match file.zone().is_persistent() {
                    true => vec![bound, Some(InTree(file.stat.file_id()))],
                    false => vec![bound.or(Some(Outside))],
                }
            }
            (libc::AF_UNIX, None) if session.is_inherited(socket) => return Ok(Vec::new()),
            (libc::AF_UNIX, _) => {
                let Some(known) = self.local(session, socket)? else { return Ok(vec![Outside]) };
                let by_name = match addressed.map_or_else(|| peer_name(family, fd), |name| Ok(Some(name)))? {
                    Some(peer) => Some(SentTo(peer)),
                    None => own_name(family, fd)?.map(SentFrom),
                };
                let seals = graph.has_seals().then_some(SealsSentBy(file_id));
                vec![known.partner.map(Pipe), by_name, known.connected_to.map(InTree), seals]
            }
            _ if !is_in_own_network(session, socket)? => return Ok(vec![Outside]),
            _ => {
                // A stream ignores the address that it is given, so the peer counts as well.
                let (network, peer) = (&session.own_network, peer_name(family, fd)?);
                if network.is_supervisors(peer.as_ref()) && addressed.is_none() {
                    return Ok(vec![Outside]);
                }
                let leaves = network.is_supervisors(peer.as_ref())
                    || network.is_supervisors(addressed.as_ref())
                    || !network.published.is_empty()
                        && network.published_port(own_name(family, fd)?.as_ref()).is_some();
                // The socket could be connected to the relay before the kernel does this write.
                let seals = if leaves { Some(Outside) } else { network.is_relayed.then_some(SealsSentBy(file_id)) };
                let unaddressed = (addressed.is_none() && peer.is_none()).then_some(SentBeforeConnect);
                let returned = is_datagram(socket)?.then_some(ReturnedTo(file_id));
                vec![addressed.map(SentTo), peer.map(SentTo), unaddressed, returned, seals]
            }
        };
        keys.push(channels.get(&SentAnywhere).map(|_| SentAnywhere));
        Ok(keys.into_iter().flatten().collect())
    }

    /// Checks and notes that an fd is about to be sent through a socket, to `sinks`. An fd may not leave
    /// the session, because neither its content nor its seals could be followed there.
    pub fn send_fd(
        &mut self,
        session: &SessionFacts,
        socket: &Object,
        is_addressed: bool,
        sinks: &[ChannelKey],
    ) -> Checked<()> {
        let leaves_session = |sink: &ChannelKey| match sink {
            // Every session can send to a socket file in the tree, but only the one that bound it receives.
            ChannelKey::InTree(file) => !self.bound_files.contains_key(file),
            sink => *sink == ChannelKey::Outside,
        };
        let has_connected_outside = self.unix.get(&socket.stat.file_id()).is_some_and(|it| it.has_connected_outside);
        if session.is_inherited(socket) || has_connected_outside && !is_addressed || sinks.iter().any(leaves_session) {
            return Err(socket.refusal(Rule::Process));
        }
        if !is_addressed {
            self.unix.entry(socket.stat.file_id()).or_default().has_sent_fd = true;
        }
        Ok(())
    }
}
