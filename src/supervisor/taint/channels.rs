//! The vertices of all that carries content and is no regular file: pipes, terminals, sockets and IPC objects.

use std::os::fd::{AsFd, BorrowedFd};

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{Edge, Propagation, TaintGraph, VertexId, VertexKind};
use super::session::SessionFacts;
use crate::provenance::Event;
use crate::supervisor::resolve::devices::Device;
use crate::supervisor::resolve::{Object, Zone};
use crate::sys;
use crate::sys::passthrough::{IntIoctl, ioctl};
use crate::sys::stat::FileId;

/// An IPC object that has no fd. System V objects go by their id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ipc {
    Memory(i32),
    Queue(i32),
    Semaphores(i32),
    /// The owners, modes and limits of all System V objects. They share a vertex because
    /// `MSG_STAT` and its like name an object by index, not by id.
    Settings,
    /// The bytes that `mq_notify` has the kernel send to a netlink socket.
    Notifications,
}

/// The identity of a channel.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ChannelKey {
    /// The caller's terminal and standard input, shell history and here-documents.
    TypedInput,
    /// The standard input in a site tree, unless it is a terminal.
    Upload,
    /// Any source that the session cannot follow.
    Unknown,
    /// A host as a source, by its `HOST:PORT` if that is known.
    Network(Option<crate::text::Text>),
    /// Any sink outside the session. It matters only in that it rejects seals.
    Outside,
    /// With [`super::session::Tracking::Off`], every file that the session has opened.
    AllOpened,
    /// With [`super::session::Tracking::Opens`], all of the session's pipes, sockets, pseudo-terminals, eventfds and
    /// memfds. Who wrote to them is not known, so what comes out counts as typed.
    AllAnonymous,
    /// What [`ChannelKey::AllAnonymous`] held each time that it ended, from the session's first memfd on. A memfd keeps
    /// its content behind an `O_PATH` fd or `/proc/PID/exe`, from where it can be opened again or run.
    ClosedMemfds,

    /// An anonymous pipe, or what arrives at one socket of a pair.
    Pipe(FileId),
    /// A FIFO in the session's private space, or a POSIX message queue.
    Named(FileId),
    /// A FIFO or datagram socket in the tree: see [`super::tree_channels`].
    InTree(FileId),
    Eventfd(u32),
    /// What is written to the master of the pseudo-terminal with this number.
    PtyInput(u32),
    /// What is written to its slave.
    PtyOutput(u32),
    Ipc(Ipc),
    /// The address space that an open `/proc/PID/mem` or `environ` refers to.
    AddressSpace(FileId),

    /// What is sent to a socket address.
    SentTo(Vec<u8>),
    /// What is sent from an address to peers that have none, such as a server's replies.
    SentFrom(Vec<u8>),
    /// What is written to an IP socket before it has a peer. It may arrive at any port.
    SentBeforeConnect,
    /// What is written to any socket, from the first read of one that has no address yet.
    SentAnywhere,
    /// The seals of what has been written to a socket, wherever that led.
    SealsSentBy(FileId),
    /// What is sent through a socket, as its error queue or a netlink error gives it back.
    ReturnedTo(FileId),
}

impl ChannelKey {
    /// The keys of the channels that end when the last fd of `file_id` is closed.
    pub fn ending_with(file_id: FileId) -> [ChannelKey; 4] {
        [Self::Pipe, Self::AddressSpace, Self::SealsSentBy, Self::ReturnedTo].map(|key| key(file_id))
    }

    /// The inverse of [`ChannelKey::ending_with`].
    pub fn ends_with(&self) -> Option<FileId> {
        match self {
            Self::Pipe(id) | Self::AddressSpace(id) | Self::SealsSentBy(id) | Self::ReturnedTo(id) => Some(*id),
            _ => None,
        }
    }

    pub fn propagation(&self) -> Propagation {
        if matches!(self, Self::Outside | Self::SealsSentBy(_)) { Propagation::SealsOnly } else { Propagation::All }
    }

    /// The channel behind an fd that the caller handed in. What the session writes there is the caller's choice.
    pub fn of_inherited(session: &SessionFacts, object: &Object, writes: bool) -> Option<ChannelKey> {
        let is_input = session.inherited.is_typed(&object.stat) || session.inherited.is_upload(&object.stat);
        (!writes && !is_input).then_some(Self::Unknown)
    }

    /// The channel that is read or written through a pipe, device, eventfd or message queue.
    /// None if no content moves between processes, as with `/dev/null` or a timerfd.
    pub fn of(session: &SessionFacts, object: &Object, writes: bool) -> sys::Result<Option<ChannelKey>> {
        let (file_id, anonymous) = (object.stat.file_id(), &session.resolver.anonymous_devices);
        Ok(Some(match Device::of(object) {
            Some(Device::Harmless) => return Ok(None),
            Some(Device::CallersTerminal) => return Ok((!writes).then_some(Self::TypedInput)),
            _ if object.stat.device() == anonymous.events => return Ok(eventfd_id(object.as_fd())?.map(Self::Eventfd)),
            _ if session.is_inherited(object) && !object.zone().is_persistent() => {
                return Ok(Self::of_inherited(session, object, writes));
            }
            Some(Device::Master) if writes => Self::PtyInput(pty_number(object.as_fd())?),
            Some(Device::Master) => Self::PtyOutput(pty_number(object.as_fd())?),
            Some(Device::Slave(number)) if writes => Self::PtyOutput(number),
            Some(Device::Slave(number)) => Self::PtyInput(number),
            _ if object.stat.device() == anonymous.pipes => Self::Pipe(file_id),
            _ if object.zone().is_session_local() || object.stat.is_file() => Self::Named(file_id),
            _ if writes => Self::Outside,
            _ => Self::Unknown,
        }))
    }

    fn add_vertex(&self, graph: &mut TaintGraph) -> VertexId {
        let id = match self {
            Self::TypedInput | Self::AllAnonymous => graph.add_typed_input(),
            Self::Network(_) | Self::Upload => graph.add(VertexKind::Source),
            Self::Ipc(Ipc::Queue(_)) => graph.add(VertexKind::Channel),
            Self::Ipc(_) | Self::AllOpened | Self::Eventfd(_) | Self::AddressSpace(_) | Self::ReturnedTo(_) => {
                graph.add(VertexKind::Memory)
            }
            _ => graph.add(VertexKind::Channel),
        };
        match self {
            Self::Unknown => graph.mark_unobserved_input(id),
            Self::Network(host) => graph.record(Event::Network { node: id, host: host.clone() }),
            Self::Upload => graph.record(Event::Upload { node: id }),
            Self::Outside => graph.reject_seals(id),
            Self::InTree(_) => {
                // Another session could read it, and would not learn of a seal.
                graph.reject_seals(id);
                graph.journal_all_reads(id);
            }
            _ => {}
        }
        id
    }
}

/// Whether an object that `stat` calls a regular file is really a channel: an eventfd or a POSIX message queue.
pub fn is_channel_file(session: &SessionFacts, object: &Object) -> sys::Result<bool> {
    const MQUEUE_MAGIC: i64 = 0x1980_0202;
    Ok(object.stat.device() == session.resolver.anonymous_devices.events
        || object.zone() == Zone::Unlocated && rustix::fs::fstatfs(object)?.f_type == MQUEUE_MAGIC)
}

/// All eventfds share one inode, and only their fdinfo tells them apart. None for other anonymous inodes.
fn eventfd_id(fd: BorrowedFd<'_>) -> sys::Result<Option<u32>> {
    sys::file::fdinfo_field(fd, "eventfd-id")
}

fn pty_number(master: BorrowedFd<'_>) -> sys::Result<u32> {
    Ok(ioctl(master, IntIoctl::TerminalNumber, 0)? as u32)
}

#[derive(Default)]
pub struct Channels {
    vertices: FxHashMap<ChannelKey, VertexId>,
    /// Anonymous shared mappings, which have no key: only fork passes them on.
    anonymous_memory: FxHashSet<VertexId>,
}

impl Channels {
    /// The vertex of a channel, which is added at its first use.
    pub fn vertex(&mut self, graph: &mut TaintGraph, key: ChannelKey) -> VertexId {
        *self.vertices.entry(key).or_insert_with_key(|key| key.add_vertex(graph))
    }

    pub fn get(&self, key: &ChannelKey) -> Option<VertexId> {
        self.vertices.get(key).copied()
    }

    pub fn remove(&mut self, graph: &mut TaintGraph, key: &ChannelKey) {
        self.vertices.remove(key).into_iter().for_each(|id| graph.remove(id));
    }

    /// Forgets the taint of an earlier eventfd, whose id the kernel has given to this new one.
    pub fn reset_eventfd(&mut self, graph: &mut TaintGraph, eventfd: BorrowedFd<'_>) -> sys::Result<()> {
        eventfd_id(eventfd)?.into_iter().for_each(|id| self.remove(graph, &ChannelKey::Eventfd(id)));
        Ok(())
    }

    /// Forgets the taint of an earlier pseudo-terminal, whose number the kernel has given to this new one.
    pub fn reset_pty(&mut self, graph: &mut TaintGraph, master: BorrowedFd<'_>) -> sys::Result<()> {
        let number = pty_number(master)?;
        let [input, output] = [ChannelKey::PtyInput(number), ChannelKey::PtyOutput(number)].map(|key| {
            self.remove(graph, &key);
            self.vertex(graph, key)
        });
        // A terminal echoes its input.
        graph.open(Edge::all(input, output));
        Ok(())
    }

    pub fn add_anonymous_memory(&mut self, graph: &mut TaintGraph) -> VertexId {
        let id = graph.add(VertexKind::Memory);
        self.anonymous_memory.insert(id);
        id
    }

    /// Call when no process has a vertex mapped any more. If it is anonymous memory, it is gone.
    pub fn unmapped(&mut self, graph: &mut TaintGraph, id: VertexId) {
        if self.anonymous_memory.remove(&id) {
            graph.remove(id);
        }
    }
}
