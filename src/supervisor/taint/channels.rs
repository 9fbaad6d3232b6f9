//! Pipes, FIFOs, terminals, counters, shared memory and IPC objects.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::FileType;

use super::graph::{Carry, Edge, Role, Slot};
use super::sockets::Socket;
use super::transfer::{Ends, only};
use super::{Books, Recorder};
use crate::supervisor::resolve::Object;
use crate::supervisor::resolve::devices::Device;
use crate::supervisor::task::failure::Checked;
use crate::sys::raw::{Request, control};
use crate::sys::stat::FileId;
use crate::sys::{self};

/// A System V object, by its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ipc {
    Memory(i32),
    Queue(i32),
    Semaphores(i32),
    /// The owners, modes and limits of all of them.
    Settings,
    /// What `mq_notify` has the kernel send to a netlink socket.
    Notifications,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    /// A pipe, a message queue, or what arrives at one socket of a pair.
    Inode(FileId),
    /// The seals of what has been written to a socket, wherever that led.
    Written(FileId),
    /// What a socket's error queue, or a netlink error, gives back of what was sent through it.
    Returned(FileId),
    Counter(u32),
    /// What is typed into a pseudo-terminal.
    Input(u32),
    /// What it shows.
    Output(u32),
    Ipc(Ipc),
    /// What is sent to a socket address.
    To(Vec<u8>),
    /// What is sent from one, to sockets that have none.
    From(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Channels {
    pub slots: FxHashMap<Key, Slot>,
    pub sockets: FxHashMap<FileId, Socket>,
    /// The address of each socket file that the session has bound.
    pub bound: FxHashMap<FileId, Vec<u8>>,
    /// What ends with its last descriptor, and whether the last sweep missed it.
    pub transient: FxHashMap<FileId, bool>,
    /// What has been sent through a socket, where no sweep can see it.
    pub passed: FxHashSet<FileId>,
    pub sweep_at: usize,
    anonymous: FxHashSet<Slot>,
}

impl Channels {
    pub fn may_vanish(&mut self, file_id: FileId) {
        self.transient.insert(file_id, false);
    }
}

/// All counters share an inode, and only `/proc` tells them apart.
fn counter_id(fd: BorrowedFd<'_>) -> sys::Result<Option<u32>> {
    let info =
        std::fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.as_raw_fd())).map_err(|error| sys::errno(&error))?;
    Ok(info.lines().find_map(|line| line.strip_prefix("eventfd-id:")?.trim().parse().ok()))
}

impl Books {
    pub(super) fn channel(&mut self, key: Key) -> Slot {
        let is_memory = matches!(
            key,
            Key::Counter(_)
                | Key::Returned(_)
                | Key::Ipc(Ipc::Memory(_) | Ipc::Semaphores(_) | Ipc::Settings | Ipc::Notifications)
        );
        *self
            .channels
            .slots
            .entry(key)
            .or_insert_with(|| self.graph.add(if is_memory { Role::Memory } else { Role::Channel }))
    }

    pub(super) fn drop_channel(&mut self, key: &Key) {
        if let Some(slot) = self.channels.slots.remove(key) {
            self.graph.remove(slot);
        }
    }

    pub(super) fn anonymous_memory(&mut self) -> Slot {
        let slot = self.graph.add(Role::Memory);
        self.channels.anonymous.insert(slot);
        slot
    }

    pub(super) fn release_if_unmapped(&mut self, slot: Slot) {
        if !self.graph.is_connected(slot) {
            self.mapped.remove(&slot);
            if self.channels.anonymous.remove(&slot) {
                self.graph.remove(slot);
            }
        }
    }

    /// All that comes from where we cannot follow.
    pub(super) fn unknown(&mut self) -> Slot {
        *self.unknown.get_or_insert_with(|| {
            let slot = self.graph.add(Role::Channel);
            self.graph.make_foreign(slot);
            slot
        })
    }
}

impl Recorder {
    /// Call with a new counter, whose id may have been another's.
    pub fn new_counter(&self, counter: BorrowedFd<'_>) -> sys::Result<()> {
        counter_id(counter)?.into_iter().for_each(|id| self.books().drop_channel(&Key::Counter(id)));
        Ok(())
    }

    /// Call with the master of a new pseudo-terminal, whose number may have been another's.
    pub fn new_terminal(&self, master: BorrowedFd<'_>) -> sys::Result<()> {
        let number = control(master, Request::TerminalNumber, 0)? as u32;
        let mut books = self.books();
        let [from, to] = [Key::Input(number), Key::Output(number)].map(|key| {
            books.drop_channel(&key);
            books.channel(key)
        });
        // A terminal echoes.
        books.graph.keep_open(Edge { from, to, carry: Carry::All });
        Ok(())
    }

    /// What a descriptor that the caller handed in leads to, if it is no file of the tree's.
    pub(super) fn callers_end(&self, object: &Object, writes: bool) -> Ends {
        if writes || self.inherited.is_typed(&object.stat) { Vec::new() } else { only(self.books().unknown()) }
    }

    pub(super) fn channel_ends(&self, object: &Object, writes: bool) -> Checked<Ends> {
        let file_id = object.stat.file_id();
        let key = match Device::of(object) {
            Some(Device::Harmless) => return Ok(Vec::new()),
            Some(Device::CallersTerminal) => return Ok(if writes { Vec::new() } else { only(self.books().keyboard) }),
            _ if object.stat.kind() == FileType::Fifo
                && object.zone().is_persistent()
                && self.inherited.access(&object.stat).is_none() =>
            {
                let mut books = self.books();
                let meeting = self.meet(&mut books, object)?;
                meeting.is_read |= !writes;
                return Ok(only(meeting.slot));
            }
            _ if object.stat.device() == self.resolver.nameless.events => match counter_id(object.as_fd())? {
                Some(id) => Key::Counter(id),
                None => return Ok(Vec::new()),
            },
            _ if self.inherited.access(&object.stat).is_some() && !object.zone().is_persistent() => {
                return Ok(self.callers_end(object, writes));
            }
            Some(Device::Master) => {
                let number = control(object.as_fd(), Request::TerminalNumber, 0)? as u32;
                if writes { Key::Input(number) } else { Key::Output(number) }
            }
            Some(Device::Slave(number)) if writes => Key::Output(number),
            Some(Device::Slave(number)) => Key::Input(number),
            _ if object.zone().is_private() || object.stat.is_file() => Key::Inode(file_id),
            _ => return Ok(if writes { self.books().way_out() } else { only(self.books().unknown()) }),
        };
        let mut books = self.books();
        if object.stat.device() == self.resolver.nameless.pipes {
            books.channels.may_vanish(file_id);
        }
        Ok(only(books.channel(key)))
    }
}
