//! Sockets. The kernel does not tell who a socket's peer is, so content is followed by address,
//! and for a pair, by what we saw `socketpair` return.

use std::os::fd::{AsFd, OwnedFd};

use super::channels::Key;
use super::graph::{Carry, Role};
use super::transfer::{Ends, only};
use super::{Books, Recorder};
use crate::policy::Rule;
use crate::provenance::Event;
use crate::supervisor::resolve::Object;
use crate::supervisor::task::Tasks;
use crate::supervisor::task::failure::Checked;
use crate::sys::abi::sockaddr::{self, UnixAddress};
use crate::sys::socket;
use crate::sys::stat::FileId;

/// What we know of a Unix socket of the session's.
#[derive(Clone, Copy, Default)]
pub(super) struct Socket {
    partner: Option<FileId>,
    /// Whether its peer is not the session's.
    is_foreign: bool,
    /// For datagrams, the socket files in the tree that it is bound to and connected to.
    bound_to: Option<FileId>,
    connected_to: Option<FileId>,
    /// Whether it has ever tried to connect to a socket that is not the session's. A try that fails leaves its last peer.
    has_reached_out: bool,
    /// Whether it has been allowed to pass a descriptor, which it may not have sent yet.
    has_passed: bool,
}

/// Where a datagram is sent: the address as it was given, and the socket file, if it is a path.
pub(super) type Destination<'a> = Option<(&'a [u8], Option<&'a Object>)>;

/// What tells addresses apart: a Unix name, or a port. None for a socket that has no address.
fn name(family: i32, address: &[u8]) -> Option<Vec<u8>> {
    if family == libc::AF_UNIX {
        let (UnixAddress::Pathname(name) | UnixAddress::Abstract(name)) = sockaddr::unix(address)?;
        return Some(name.to_vec());
    }
    sockaddr::port(address).filter(|&port| port != 0).map(|port| [&b"\0port"[..], &port.to_be_bytes()].concat())
}

/// Where content goes that was sent before its socket had a peer. Every port reads it.
fn any_port() -> Key {
    Key::To(Vec::new())
}

impl Books {
    fn socket(&mut self, file_id: FileId) -> &mut Socket {
        self.channels.may_vanish(file_id);
        self.channels.sockets.entry(file_id).or_default()
    }

    fn ends(&mut self, keys: impl IntoIterator<Item = Option<Key>>) -> Ends {
        keys.into_iter().flatten().map(|key| (self.channel(key), Carry::All)).collect()
    }

    fn network(&mut self) -> Ends {
        only(*self.network.get_or_insert_with(|| {
            let node = self.graph.add(Role::Source);
            self.graph.events.push(Event::Network { node });
            node
        }))
    }
}

impl Recorder {
    pub fn paired(&self, one: FileId, other: FileId) {
        let mut books = self.books();
        // If either is known, another thread has swapped the descriptors, and the new pair counts as foreign.
        if ![one, other].iter().any(|socket| books.channels.sockets.contains_key(socket)) {
            books.socket(one).partner = Some(other);
            books.socket(other).partner = Some(one);
        }
    }

    /// Call before an address is bound. If no socket uses it any more, what went through it is forgotten.
    pub fn binding_address(&self, family: i32, address: &[u8], tasks: &Tasks) {
        let Some(bound) = name(family, address) else { return };
        let keys = [Key::To(bound.clone()), Key::From(bound.clone())];
        let mut books = self.books();
        let slots: Vec<_> = keys.iter().filter_map(|key| books.channels.slots.get(key).copied()).collect();
        let uses_it = |fd: OwnedFd| {
            let addresses = [socket::own_address(fd.as_fd()), socket::peer_address(fd.as_fd())];
            addresses.into_iter().flatten().any(|it| name(family, &it).as_ref() == Some(&bound))
        };
        // A socket on its way through another is held by nobody, and a seal must hold against a race.
        let is_doubtful =
            !books.channels.passed.is_empty() || slots.iter().any(|slot| books.graph.holder(*slot).seal.is_some());
        if !slots.is_empty()
            && !is_doubtful
            && tasks
                .all()
                .iter()
                .all(|task| task.descriptors().is_ok_and(|mut fds| fds.all(|fd| fd.is_ok_and(|fd| !uses_it(fd)))))
        {
            keys.iter().for_each(|key| books.drop_channel(key));
        }
    }

    pub fn bound(&self, socket: &Object, address: &[u8], file: &Object) -> Checked<()> {
        let mut books = self.books();
        books.channels.bound.insert(file.stat.file_id(), name(libc::AF_UNIX, address).unwrap_or_default());
        if file.zone().is_persistent() && socket::kind(socket.as_fd())? == libc::SOCK_DGRAM {
            self.meet(&mut books, file)?;
            books.socket(socket.stat.file_id()).bound_to = Some(file.stat.file_id());
        }
        Ok(())
    }

    /// Call before a Unix socket connects. `file` is none for an abstract address.
    pub fn connecting(&self, socket: &Object, file: Option<&Object>) -> Checked<()> {
        let is_datagram = socket::kind(socket.as_fd())? == libc::SOCK_DGRAM;
        // The kernel will not give it another peer, so what we know of the one it has must stand.
        if !is_datagram && socket::peer_address(socket.as_fd()).is_ok() || self.local(socket)?.is_none() && is_datagram
        {
            return Ok(());
        }
        let mut books = self.books();
        books.socket(socket.stat.file_id());
        let Some(file) = file.filter(|file| file.zone().is_persistent()) else { return Ok(()) };
        let written = books.channel(Key::Written(socket.stat.file_id()));
        if books.graph.holder(written).seal.is_some() {
            // A write that we allowed may not have happened yet.
            return Err(file.refusal(Rule::SealedContent));
        }
        let is_ours = books.channels.bound.contains_key(&file.stat.file_id());
        let known = books.socket(socket.stat.file_id());
        if !is_ours && known.has_passed {
            return Err(file.refusal(Rule::Process));
        }
        known.has_reached_out |= !is_ours;
        if is_datagram {
            self.meet(&mut books, file)?.is_fed = true;
            books.socket(socket.stat.file_id()).connected_to = Some(file.stat.file_id());
        } else if !is_ours {
            books.socket(socket.stat.file_id()).is_foreign = true;
        }
        Ok(())
    }

    /// What is known of a Unix socket. None if its peer is not the session's.
    fn local(&self, object: &Object) -> Checked<Option<Socket>> {
        if socket::network(object.as_fd())? != self.own_network {
            return Ok(None);
        }
        if let Some(known) = self.books().channels.sockets.get(&object.stat.file_id()) {
            return Ok(Some(*known).filter(|known| !known.is_foreign));
        }
        // We make the session's connections, so one that it accepted from itself names us.
        let is_local = match socket::kind(object.as_fd())? {
            libc::SOCK_DGRAM => socket::network(object.as_fd())? == self.own_network,
            _ => socket::peer_process(object.as_fd())? == std::process::id() as i32,
        };
        Ok(is_local.then(Socket::default))
    }

    pub(super) fn returned(&self, socket: &Object) -> Ends {
        let mut books = self.books();
        books.channels.may_vanish(socket.stat.file_id());
        only(books.channel(Key::Returned(socket.stat.file_id())))
    }

    pub(super) fn socket_sinks(&self, object: &Object, destination: Destination<'_>) -> Checked<Ends> {
        let mut ends = self.sinks_by_address(object, destination)?;
        if socket::family(object.as_fd())? != libc::AF_UNIX {
            ends.extend(self.returned(object));
        }
        Ok(ends)
    }

    pub(super) fn socket_sources(&self, object: &Object) -> Checked<Ends> {
        let (fd, file_id) = (object.as_fd(), object.stat.file_id());
        if self.inherited.access(&object.stat).is_some() {
            return Ok(self.callers_end(object, false));
        }
        let family = socket::family(fd)?;
        let own = name(family, &socket::own_address(fd)?);
        match family {
            libc::AF_NETLINK => {
                Ok([self.returned(object), only(self.books().channel(Key::Ipc(super::Ipc::Notifications)))].concat())
            }
            libc::AF_UNIX => {
                let Some(known) = self.local(object)? else { return Ok(only(self.books().unknown())) };
                let peer = socket::peer_address(fd).ok().and_then(|address| name(family, &address));
                let mut books = self.books();
                let mut ends =
                    books.ends([known.partner.map(|_| Key::Inode(file_id)), own.map(Key::To), peer.map(Key::From)]);
                if let Some(meeting) = known.bound_to.and_then(|file| books.meetings.get_mut(&file)) {
                    meeting.is_read = true;
                    ends.push((meeting.slot, Carry::All));
                }
                Ok(ends)
            }
            _ if socket::network(fd)? != self.own_network => Ok(self.books().network()),
            _ if own.is_none() => Ok(only(self.books().unknown())),
            _ => Ok(self.books().ends([own.map(Key::To), Some(any_port())])),
        }
    }

    fn sinks_by_address(&self, object: &Object, destination: Destination<'_>) -> Checked<Ends> {
        let (fd, family) = (object.as_fd(), socket::family(object.as_fd())?);
        let peer = || socket::peer_address(fd).ok().and_then(|address| name(family, &address));
        let addressed = destination.and_then(|(address, _)| name(family, address));
        match (family, destination) {
            (libc::AF_NETLINK, _) => Ok(Vec::new()),
            (libc::AF_UNIX, Some((_, Some(file)))) => {
                let mut books = self.books();
                let bound = books.channels.bound.get(&file.stat.file_id()).cloned();
                let mut ends = books.ends([bound.map(Key::To)]);
                if file.zone().is_persistent() {
                    let meeting = self.meet(&mut books, file)?;
                    meeting.is_fed = true;
                    ends.push((meeting.slot, Carry::All));
                }
                Ok(ends)
            }
            (libc::AF_UNIX, None) if self.inherited.access(&object.stat).is_some() => Ok(Vec::new()),
            (libc::AF_UNIX, _) => {
                let Some(known) = self.local(object)? else { return Ok(self.books().way_out()) };
                let by_name = match addressed.or_else(peer) {
                    Some(peer) => Some(Key::To(peer)),
                    None => name(family, &socket::own_address(fd)?).map(Key::From),
                };
                let mut books = self.books();
                known.partner.into_iter().for_each(|partner| books.channels.may_vanish(partner));
                let mut ends = books.ends([known.partner.map(Key::Inode), by_name]);
                if let Some(file) = known.connected_to {
                    ends.extend(books.meetings.get(&file).map_or_else(|| books.way_out(), |it| only(it.slot)));
                }
                if books.has_met_a_seal {
                    ends.push((books.channel(Key::Written(object.stat.file_id())), Carry::Late));
                }
                Ok(ends)
            }
            _ if socket::network(fd)? != self.own_network => Ok(self.books().way_out()),
            // A stream ignores the address that it is given.
            _ => Ok(match (addressed, peer()) {
                (None, None) => self.books().ends([Some(any_port())]),
                (addressed, peer) => self.books().ends([addressed.map(Key::To), peer.map(Key::To)]),
            }),
        }
    }

    /// Call before a descriptor is sent through a socket. It may not leave the session, where we
    /// could follow neither what it carries nor its seals.
    pub fn passing(&self, socket: &Object, destination: Destination<'_>, passed: FileId) -> Checked<()> {
        let sinks = self.socket_sinks(socket, destination)?;
        let mut books = self.books();
        // A socket in the tree is open to every session, but one that we bound is read by ours alone.
        let own: Vec<_> = books
            .meetings
            .iter()
            .filter(|(file, _)| books.channels.bound.contains_key(file))
            .map(|(_, it)| it.slot)
            .collect();
        let has_reached_out = books.channels.sockets.get(&socket.stat.file_id()).is_some_and(|it| it.has_reached_out);
        if self.inherited.access(&socket.stat).is_some()
            || has_reached_out && destination.is_none()
            || sinks.iter().any(|(slot, _)| !own.contains(slot) && books.graph.holder(*slot).is_barred)
        {
            return Err(socket.refusal(Rule::Process));
        }
        if destination.is_none() {
            books.socket(socket.stat.file_id()).has_passed = true;
        }
        books.channels.passed.insert(passed);
        Ok(())
    }
}
