//! One call's flows: from a descriptor into the process, and from the process into a descriptor.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::FileType;

use super::channels::Key;
use super::graph::{Carry, Edge, Role, Slot};
use super::{Ipc, Recorder};
use crate::supervisor::resolve::{Object, ProcEntry, Zone};
use crate::supervisor::task::failure::Checked;
use crate::supervisor::task::{Process, Task, Tasks};

/// What a process reads or writes.
#[derive(Clone, Copy)]
pub enum End<'a> {
    Object(&'a Object),
    /// A socket that sends to this address, or to this socket file.
    Addressed(&'a Object, &'a [u8], Option<&'a Object>),
    /// What a socket gives back with `MSG_ERRQUEUE`.
    ErrorQueue(&'a Object),
    /// Another process, through its signals or its resource limits.
    Process(&'a Process),
    Ipc(Ipc),
    /// New, anonymous shared memory.
    Memory,
}

/// For how long content can move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Span {
    /// Until the call returns, which we learn from the thread's next one.
    Call,
    /// Until the process execs or ends.
    Mapping,
}

/// The slots behind one end, each with what moves.
pub(super) type Ends = Vec<(Slot, Carry)>;

pub(super) fn only(slot: Slot) -> Ends {
    vec![(slot, Carry::All)]
}

impl Recorder {
    /// Records a call that moves content. It is refused if a seal would get out.
    pub fn transfer(
        &self,
        task: &Task,
        tasks: &Tasks,
        from: Option<End<'_>>,
        to: Option<End<'_>>,
        span: Span,
    ) -> Checked<()> {
        if let (Some(End::Memory), Some(End::Memory)) = (from, to) {
            let memory = only(self.books().anonymous_memory());
            return self.connect(task, &memory, &memory, span, None);
        }
        // The writing end first: a file that is both read and written is then read as it is being written.
        let sinks = to.map_or(Ok(Vec::new()), |end| self.sinks(task, end))?;
        let mut sources = from.map_or(Ok(Vec::new()), |end| self.sources(task, tasks, end, span))?;
        if let (Some(End::Object(from)), Some(End::Object(to))) = (from, to)
            && !to.stat.is_file()
            && from.writable(&self.resolver.subject).is_ok()
            && from.stat.is_file()
        {
            self.lend_pages(&sources, &sinks);
        }
        if !sinks.is_empty() {
            sources.extend(self.sealed_mappings(task));
        }
        self.guard_against_swaps(task, tasks, None)?;
        let blamed = to.or(from).and_then(|end| match end {
            End::Object(object) | End::Addressed(object, ..) | End::ErrorQueue(object) => Some(object),
            End::Ipc(_) | End::Memory | End::Process(_) => None,
        });
        self.connect(task, &sources, &sinks, span, blamed)
    }

    /// `splice` and `sendfile` give a pipe or a socket the file's own pages, so later writes to the file show in it.
    fn lend_pages(&self, file: &Ends, channel: &Ends) {
        let mut books = self.books();
        for (&(from, _), &(to, carry)) in
            file.first().into_iter().flat_map(|file| channel.iter().map(move |channel| (file, channel)))
        {
            books.graph.keep_open_for_good(Edge { from, to, carry });
        }
    }

    pub(super) fn connect(
        &self,
        task: &Task,
        sources: &Ends,
        sinks: &Ends,
        span: Span,
        blamed: Option<&Object>,
    ) -> Checked<()> {
        if sources.is_empty() && sinks.is_empty() {
            return Ok(());
        }
        let (mut books, process) = (self.books(), task.process.slot);
        // With `splice`, what is written is what arrives, and that may be nothing yet.
        let relays =
            span == Span::Call && sources.iter().any(|(slot, _)| books.graph.holder(*slot).role == Role::Channel);
        let relayed = |carry| if relays && carry == Carry::All { Carry::Relay } else { carry };
        let reads = sources.iter().map(|&(from, carry)| Edge { from, to: process, carry });
        let mut edges: Vec<Edge> =
            reads.chain(sinks.iter().map(|&(to, carry)| Edge { from: process, to, carry: relayed(carry) })).collect();
        self.flow(&mut books, &edges, blamed)?;
        if span == Span::Mapping {
            edges.into_iter().for_each(|edge| books.map(process, edge));
            return Ok(());
        }
        for edge in &mut edges {
            // A plain write to a file does not wait, so what other threads read later is not in it.
            if sources.iter().all(|(_, carry)| *carry == Carry::Late) && books.graph.holder(edge.to).role == Role::File
            {
                edge.carry = Carry::Late;
            }
            books.graph.keep_open(*edge);
        }
        books.calls.entry(task.id).or_default().append(&mut edges);
        task.is_flowing.store(true, SeqCst);
        Ok(())
    }

    pub(super) fn sources(&self, task: &Task, tasks: &Tasks, end: End<'_>, span: Span) -> Checked<Ends> {
        let object = match end {
            End::Object(object) | End::Addressed(object, ..) => object,
            End::Ipc(ipc) => return Ok(only(self.books().channel(Key::Ipc(ipc)))),
            End::Memory => return Ok(Vec::new()),
            End::ErrorQueue(socket) => return Ok(self.returned(socket)),
            End::Process(process) => return Ok(only(process.slot)),
        };
        let mut ends = match object.stat.kind() {
            _ if object.zone() == Zone::Proc => {
                match ProcEntry::of(object, tasks).ok().flatten() {
                    Some(entry) if !entry.is_of(task) => only(entry.task.process.slot),
                    // We have forgotten what a process that has ended held, and it may have put that into its name.
                    None if ProcEntry::tells_a_name(object) => only(self.books().unknown()),
                    _ => Vec::new(),
                }
            }
            FileType::RegularFile if !self.is_channel(object) => self.file_source(task, object, span)?,
            FileType::Socket => self.socket_sources(object)?,
            FileType::Directory | FileType::Symlink => Vec::new(),
            _ => self.channel_ends(object, false)?,
        };
        if self.inherited.is_typed(&object.stat) {
            ends.push((self.books().keyboard, Carry::All));
        }
        Ok(ends)
    }

    pub(super) fn sinks(&self, task: &Task, end: End<'_>) -> Checked<Ends> {
        match end {
            End::Addressed(socket, address, file) => self.socket_sinks(socket, Some((address, file))),
            End::Ipc(ipc) => Ok(only(self.books().channel(Key::Ipc(ipc)))),
            End::Memory | End::ErrorQueue(_) => Ok(Vec::new()),
            End::Process(process) => Ok(only(process.slot)),
            End::Object(object) => match object.stat.kind() {
                _ if object.zone() == Zone::Proc => Ok(Vec::new()),
                FileType::RegularFile if !self.is_channel(object) => self.file_sink(task, object),
                FileType::Socket => self.socket_sinks(object, None),
                FileType::Directory | FileType::Symlink => Ok(Vec::new()),
                _ => self.channel_ends(object, true),
            },
        }
    }

    /// Counters and message queues pass for regular files.
    fn is_channel(&self, object: &Object) -> bool {
        const MESSAGE_QUEUES: i64 = 0x1980_0202;
        object.stat.device() == self.resolver.nameless.events
            || object.zone() == Zone::Unlocated
                && rustix::fs::fstatfs(object.as_fd()).is_ok_and(|it| it.f_type == MESSAGE_QUEUES)
    }
}
