//! The flows of one syscall: from an fd into the process, and from the process into an fd.

use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::{FileType, OFlags};

use super::{Recorder, StateGuard, TaintTables};
use crate::policy::{Rule, Seal};
use crate::supervisor::resolve::{Object, ProcEntry, Zone};
use crate::supervisor::taint::channels::{ChannelKey, Ipc, is_channel_file};
use crate::supervisor::taint::graph::{Edge, Propagation, VertexId, VertexKind};
use crate::supervisor::taint::here_documents::is_here_document;
use crate::supervisor::taint::seals;
use crate::supervisor::taint::session::Tracking;
use crate::supervisor::taint::sockets::Destination;
use crate::supervisor::taint::tree_channels::is_tree_fifo;
use crate::supervisor::task::failure::{Checked, Failure};
use crate::supervisor::task::{Process, Task, Tasks};
use crate::sys::{self, Errno, layout};

use crate::tree::content::PastTheEnd;

/// What a process reads or writes.
#[derive(Clone, Copy)]
pub enum Endpoint<'a> {
    Object(&'a Object),
    /// A socket, the `sockaddr` to which it sends, and the socket file if that is a path.
    Addressed(&'a Object, &'a [u8], Option<&'a Object>),
    /// What a socket returns with `MSG_ERRQUEUE`.
    ErrorQueue(&'a Object),
    /// Another process, through a siginfo or its resource limits.
    Process(&'a Process),
    Ipc(Ipc),
    /// New, anonymous shared memory.
    Memory,
}

/// For how long content can move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Span {
    /// Until the syscall returns.
    Call,
    /// Until the process execs or exits.
    Mapping,
}

/// The vertices behind an endpoint, each with what moves from or to it.
pub(super) type Vertices = Vec<(VertexId, Propagation)>;

pub(super) fn only(vertex: VertexId) -> Vertices {
    vec![(vertex, Propagation::All)]
}

impl TaintTables {
    pub(super) fn vertices(&mut self, keys: impl IntoIterator<Item = ChannelKey>) -> Vertices {
        keys.into_iter().map(|key| (key.propagation(), self.channel(key))).map(|(moves, id)| (id, moves)).collect()
    }

    /// `splice`, `tee`, `sendfile` and `vmsplice` put references to pages into a pipe or a socket, not copies.
    /// What is written to those pages later shows there too, and in any channel to which they are spliced
    /// on. So the edges stay open for as long as both ends exist.
    fn share_pages(&mut self, owners: &Vertices, channels: &Vertices) {
        for &(from, _) in owners {
            channels.iter().for_each(|&(to, propagation)| self.graph.open_permanently(Edge { from, to, propagation }));
        }
    }
}

impl Recorder {
    /// Records a syscall that moves content, before it does. It is refused if a seal would escape.
    pub fn transfer(
        &self,
        task: &Task,
        tasks: &Tasks,
        from: Option<Endpoint<'_>>,
        to: Option<Endpoint<'_>>,
        span: Span,
    ) -> Checked<()> {
        self.journalled(|state| {
            if let (Some(Endpoint::Memory), Some(Endpoint::Memory)) = (from, to) {
                let TaintTables { channels, graph, .. } = &mut **state;
                let memory = only(channels.add_anonymous_memory(graph));
                return self.propagate_taint(state, task, &memory, &memory, span, None);
            }
            // The sink comes first, so that a file that is both read and written is read as its new version.
            let sinks = to.map_or(Ok(Vec::new()), |to| self.sinks(state, task, to))?;
            let mut sources = from.map_or(Ok(Vec::new()), |from| self.sources(state, task, tasks, from, span))?;
            if let Some(Endpoint::Object(sink)) = to {
                self.track_shared_pages(state, task, (from, &sources), (sink, &sinks), span)?;
            }
            if !sinks.is_empty() {
                sources.extend(self.sealed_mappings(state, task)?);
            }
            self.guard_against_fd_swaps(state, task, tasks, None)?;
            let blamed = to.or(from).and_then(|endpoint| match endpoint {
                Endpoint::Object(object) | Endpoint::Addressed(object, ..) | Endpoint::ErrorQueue(object) => {
                    Some(object)
                }
                Endpoint::Process(_) | Endpoint::Ipc(_) | Endpoint::Memory => None,
            });
            self.propagate_taint(state, task, &sources, &sinks, span, blamed)
        })
    }

    /// Handles the syscalls after which the sink shares pages with something that can still be written.
    fn track_shared_pages(
        &self,
        state: &mut TaintTables,
        task: &Task,
        (from, sources): (Option<Endpoint<'_>>, &Vertices),
        (sink, sinks): (&Object, &Vertices),
        span: Span,
    ) -> sys::Result<()> {
        let process = task.process.vertex;
        if span == Span::Mapping {
            state.files.set_past_the_end(sink, PastTheEnd::Read);
        }
        match (from, span, sink.stat.is_file()) {
            // `mmap` of a file for writing.
            (_, Span::Mapping, true) if sink.zone().is_persistent() && layout::is_on_overlayfs(sink)? => {
                state.processes.hold_open_for_writing(&state.graph, process, sink)?;
            }
            // `vmsplice`. The pages may be those of any mapping, which others can write after this process has exited.
            (None, Span::Mapping, false) => {
                let mapped = state.processes.mapped_by(process).map(|id| (id, Propagation::All)).collect();
                state.share_pages(&mapped, sinks);
            }
            // `splice` and its like, from a channel or from a file that the session can write.
            (Some(Endpoint::Object(source)), _, false)
                if !source.stat.is_file() || source.writable(&self.session.resolver.subject).is_ok() =>
            {
                state.share_pages(sources, sinks);
            }
            _ => {}
        }
        Ok(())
    }

    /// Moves taint from `sources` through the process to `sinks`, and keeps those edges open for `span`.
    pub(super) fn propagate_taint(
        &self,
        state: &mut TaintTables,
        task: &Task,
        sources: &[(VertexId, Propagation)],
        sinks: &[(VertexId, Propagation)],
        span: Span,
        blamed: Option<&Object>,
    ) -> Checked<()> {
        if sources.is_empty() && sinks.is_empty() {
            return Ok(());
        }
        let (TaintTables { graph, files, processes, .. }, process) = (state, task.process.vertex);
        // A `splice` from a channel writes what arrives there, which may be nothing yet. The process is not its author.
        let relays = span == Span::Call && sources.iter().any(|(id, _)| graph.is(*id, VertexKind::Channel));
        let written = |moves| if relays && moves == Propagation::All { Propagation::Relay } else { moves };
        let reads = sources.iter().map(|&(from, propagation)| Edge { from, to: process, propagation });
        let writes = sinks.iter().map(|&(to, moves)| Edge { from: process, to, propagation: written(moves) });
        let mut edges: Vec<Edge> = reads.chain(writes).collect();
        seals::flow(&self.session, graph, files, &edges, blamed)?;
        if span == Span::Mapping {
            processes.map_in_address_space(graph, process, &edges);
            return Ok(());
        }
        // A plain write to a file does not block, so it does not carry what other threads read afterwards.
        if sources.iter().all(|(_, moves)| *moves == Propagation::SealsOnly) {
            let to_files = edges.iter_mut().filter(|edge| graph.is(edge.to, VertexKind::File));
            to_files.for_each(|edge| edge.propagation = Propagation::SealsOnly);
        }
        processes.begin_syscall(graph, task, edges);
        Ok(())
    }

    pub(super) fn sources(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        tasks: &Tasks,
        from: Endpoint<'_>,
        span: Span,
    ) -> Checked<Vertices> {
        let object = match from {
            Endpoint::Object(object) | Endpoint::Addressed(object, ..) => object,
            Endpoint::ErrorQueue(socket) => return Ok(state.vertices([ChannelKey::ReturnedTo(socket.stat.file_id())])),
            Endpoint::Process(process) => return Ok(only(process.vertex)),
            Endpoint::Ipc(ipc) => return Ok(state.vertices([ChannelKey::Ipc(ipc)])),
            Endpoint::Memory => return Ok(Vec::new()),
        };
        let mut sources = match object.stat.kind() {
            _ if self.session.is_in_all_anonymous(object) => return Ok(state.vertices([ChannelKey::AllAnonymous])),
            _ if object.zone() == Zone::Proc => proc_sources(state, task, tasks, object)?,
            FileType::RegularFile if !is_channel_file(&self.session, object)? => {
                self.file_sources(state, task, object, span)?
            }
            FileType::Directory | FileType::Symlink => Vec::new(),
            _ => {
                let keys = self.channel_keys(state, object, false, None)?;
                for key in &keys {
                    if let ChannelKey::InTree(file_id) = key {
                        state.tree_channels.note_read(*file_id);
                    }
                }
                state.vertices(keys)
            }
        };
        let is_typed = match sources.first() {
            _ if self.session.inherited.is_typed(&object.stat) => true,
            Some(&(source, _)) => is_here_document(&state.graph, object, source, task.process.vertex)?,
            None => false,
        };
        sources.extend(state.vertices(is_typed.then_some(ChannelKey::TypedInput)));
        sources.extend(state.vertices(self.session.inherited.is_upload(&object.stat).then_some(ChannelKey::Upload)));
        Ok(sources)
    }

    pub(super) fn sinks(&self, state: &mut StateGuard<'_>, task: &Task, to: Endpoint<'_>) -> Checked<Vertices> {
        let keys = match to {
            Endpoint::Addressed(socket, address, file) => {
                self.channel_keys(state, socket, true, Some((address, file)))?
            }
            Endpoint::Process(process) => return Ok(only(process.vertex)),
            Endpoint::Ipc(ipc) => vec![ChannelKey::Ipc(ipc)],
            Endpoint::ErrorQueue(_) | Endpoint::Memory => Vec::new(),
            Endpoint::Object(object) => match object.stat.kind() {
                _ if self.session.is_in_all_anonymous(object) => vec![ChannelKey::AllAnonymous],
                _ if object.zone() == Zone::Proc => Vec::new(),
                FileType::RegularFile if !is_channel_file(&self.session, object)? => {
                    return self.file_sinks(state, task, object);
                }
                FileType::Directory | FileType::Symlink => Vec::new(),
                _ => self.channel_keys(state, object, true, None)?,
            },
        };
        Ok(state.vertices(keys))
    }

    /// The channels that are read or written through a socket, pipe, device or queue.
    pub(super) fn channel_keys(
        &self,
        state: &mut TaintTables,
        object: &Object,
        writes: bool,
        destination: Destination<'_>,
    ) -> sys::Result<Vec<ChannelKey>> {
        let session = &self.session;
        if let Some((_, Some(file))) = destination.filter(|(_, file)| file.is_some_and(|it| it.zone().is_persistent()))
        {
            self.join_tree_channel(state, file, true)?;
        }
        match object.stat.kind() {
            FileType::Socket if writes => {
                state.sockets.sinks(session, &state.graph, &state.channels, object, destination)
            }
            FileType::Socket => state.sockets.sources(session, object),
            _ if is_tree_fifo(session, object) => {
                // Whether the session writes it was noted when it was opened.
                self.join_tree_channel(state, object, false).map(|()| vec![ChannelKey::InTree(object.stat.file_id())])
            }
            _ => Ok(ChannelKey::of(session, object, writes)?.into_iter().collect()),
        }
    }

    pub(super) fn join_tree_channel(&self, state: &mut TaintTables, file: &Object, writes: bool) -> sys::Result<()> {
        state.tree_channels.join(&self.session, &mut state.graph, &mut state.channels, file.stat.file_id(), writes)
    }

    /// The sealed files that a process has mapped. Another session may have sealed one since it was mapped.
    fn sealed_mappings(&self, state: &mut TaintTables, task: &Task) -> sys::Result<Vertices> {
        if state.mapped.is_empty() || !self.session.tree.has_seals() {
            return Ok(Vec::new());
        }
        state.detect_other_writers(&self.session)?;
        let is_sealed_file = |id: &VertexId| state.mapped.contains(*id) && state.graph.seal(*id).is_some();
        let sealed = state.processes.mapped_by(task.process.vertex).filter(is_sealed_file);
        Ok(sealed.map(|id| (id, Propagation::SealsOnly)).collect())
    }

    /// Gives a process the seals of its mapped files, and returns its seal. Call it before content leaves the
    /// process by any way other than an fd.
    pub(super) fn receive_mapped_seals(&self, state: &mut TaintTables, task: &Task) -> Checked<Option<Seal>> {
        let sealed = self.sealed_mappings(state, task)?;
        self.propagate_taint(state, task, &sealed, &[], Span::Call, None)?;
        Ok(state.graph.seal(task.process.vertex).cloned())
    }

    /// The seal of what a process holds.
    pub fn seal_of(&self, task: &Task) -> Checked<Option<Seal>> {
        self.receive_mapped_seals(&mut self.lock(), task)
    }

    /// Call before a process gets a socket of the host's network. Another thread could `dup2` it under a
    /// write of sealed content that has already been allowed.
    pub fn check_host_socket(&self, task: &Task) -> Checked<()> {
        let is_risky = task.process.shares_descriptors.load(SeqCst) && self.seal_of(task)?.is_some();
        if is_risky { Err(Failure::refused(Rule::SealedContent, "the host's network", None)) } else { Ok(()) }
    }

    /// Protects seals from a TOCTOU race. A read or write is checked on its fd number and then done by the
    /// kernel, and in between another thread can `dup2` any other fd onto that number. So once the session has
    /// met a seal, a process that shares its fd table counts as using every fd that it holds, and the `new` one
    /// that it is about to get. Only seals move in this way: they are what must hold against a hostile program.
    pub(super) fn guard_against_fd_swaps(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        tasks: &Tasks,
        new: Option<(&Object, OFlags)>,
    ) -> Checked<()> {
        let counts_every_fd = self.tracking == Tracking::Opens;
        if counts_every_fd || !task.process.shares_descriptors.load(SeqCst) || !state.graph.has_seals() {
            return Ok(());
        }
        let mut held = state.unlocked(|| self.open_objects(task))?;
        held.extend(new.map(|(object, flags)| (object.clone(), flags)));
        let seals_only =
            |all: Vertices| all.into_iter().map(|(id, _)| (id, Propagation::SealsOnly)).collect::<Vertices>();
        let open_but_not =
            |mode| held.iter().filter(move |(_, flags)| *flags & OFlags::ACCMODE != mode).map(|(object, _)| object);
        for object in open_but_not(OFlags::WRONLY).filter(|object| object.effective.label.is_some()) {
            let sources = match object.stat.is_file() && object.zone().is_persistent() {
                true => only(self.file_with_seal(state, object)?),
                false => self.sources(state, task, tasks, Endpoint::Object(object), Span::Call)?,
            };
            self.propagate_taint(state, task, &seals_only(sources), &[], Span::Call, Some(object))?;
        }
        if self.receive_mapped_seals(state, task)?.is_some() {
            for object in open_but_not(OFlags::RDONLY) {
                let sinks = seals_only(self.sinks(state, task, Endpoint::Object(object))?);
                self.propagate_taint(state, task, &[], &sinks, Span::Call, Some(object))?;
            }
        }
        Ok(())
    }

    /// The objects that a thread has open for reading or writing, with their flags.
    pub(super) fn open_objects(&self, task: &Task) -> Checked<Vec<(Object, OFlags)>> {
        let mut held = Vec::new();
        for fd in task.descriptors()? {
            let fd = fd?;
            let flags = rustix::fs::fcntl_getfl(&fd)?;
            if !flags.contains(OFlags::PATH) {
                held.push((self.session.resolver.locate(fd)?, flags));
            }
        }
        Ok(held)
    }
}

/// A file under `/proc/PID` shows what that process holds.
fn proc_sources(state: &mut TaintTables, task: &Task, tasks: &Tasks, object: &Object) -> Checked<Vertices> {
    let mut sources = match ProcEntry::of(object, tasks) {
        Ok(Some(entry)) if !entry.is_of(task) => only(entry.task.process.vertex),
        // The taint of a process that has exited is forgotten, and it may have put what it held into its name.
        Ok(None) if ProcEntry::contains_comm(object) => state.vertices([ChannelKey::Unknown]),
        Ok(_) => Vec::new(),
        // The thread has exited, but an open `mem` or `maps` may still show its process's memory.
        Err(failure) => return Err(if failure.is(Errno::NOENT) { Errno::SRCH.into() } else { failure }),
    };
    sources.extend(state.channels.get(&ChannelKey::AddressSpace(object.stat.file_id())).into_iter().flat_map(only));
    Ok(sources)
}
