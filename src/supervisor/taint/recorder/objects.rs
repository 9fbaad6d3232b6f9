//! The syscalls that create, open, rename and remove objects, read or change their metadata, and set up channels.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{FileType, OFlags};

use super::transfer::only;
use super::{Endpoint, Recorder, Span, TaintTables};
use crate::policy::Rule;
use crate::provenance::{Event, Kind, SourceKind};
use crate::supervisor::resolve::{Object, ProcEntry, Zone};
use crate::supervisor::taint::channels::ChannelKey;
use crate::supervisor::taint::graph::{Edge, Propagation, TaintGraph, VertexId, VertexKind};
use crate::supervisor::taint::seals;
use crate::supervisor::taint::session::{Tracking, is_session_created};
use crate::supervisor::taint::sockets::{self, Destination};
use crate::supervisor::task::failure::Checked;
use crate::supervisor::task::{Task, Tasks};
use crate::sys;
use crate::sys::stat::{FileId, Stat};
use crate::tree::content::attributes_of;

/// An edited file up to this size is hashed when it is opened for reading, so that a copy of it is recognised.
const LARGEST_HASHED_AT_OPEN: u64 = 1 << 20;

/// What a link's target or a directory's xattrs count as: all that reached them, if the journal knows that.
fn metadata_reading(object: &Object) -> SourceKind {
    if is_session_created(object) { SourceKind::Text } else { SourceKind::Label }
}

impl TaintTables {
    /// Notes that an object has lost a name. If it was the last, the object ends with its last fd.
    fn lost_name(&mut self, object: &Object) {
        let file_id = object.stat.file_id();
        if object.stat.is_directory() || Stat::of(object).is_ok_and(|stat| stat.links() == 0) {
            self.indirect.forget(&mut self.graph, file_id);
            self.gc.watch(file_id);
            self.files.get_mut(file_id).into_iter().for_each(|file| file.note_unlinked());
        }
    }
}

impl Recorder {
    pub fn created(&self, task: &Task, directory: &Object, object: &Object) -> Checked<()> {
        // The only xattrs that a new object can have are the ACLs that the kernel copies from its directory.
        let acl_source = (!object.stat.is_link() && attributes_of(object.as_fd())?.is_some()).then_some(directory);
        let kind = match object.stat.kind() {
            FileType::RegularFile => return self.created_file(task, object, acl_source),
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Link,
            _ => Kind::Channel,
        };
        let (named, by, file_id) = (self.session.journal_object(object), task.process.vertex, object.stat.file_id());
        let state = &mut *self.lock();
        // The inode number may have been another object's a moment ago.
        state.indirect.forget(&mut state.graph, file_id);
        if object.zone().is_persistent() {
            state
                .tree_channels
                .leave(&self.session, &mut state.graph, &mut state.channels, |old| old.inode == file_id.inode);
        }
        let node = state.graph.add(VertexKind::File);
        self.inherit_acl(state, node, acl_source)?;
        if kind == Kind::Link {
            // The target came from a command line, which is trusted, or from what the process had read.
            let edge = Edge { from: by, to: node, propagation: Propagation::Relay };
            seals::flow(&self.session, &mut state.graph, &state.files, &[edge], Some(object))?;
            if let Some(seal) = state.graph.seal(node).filter(|_| object.zone().is_session_local()) {
                state.indirect.seal_private_link(file_id, seal.clone());
            }
        }
        // This event comes last, so that no crash leaves an object on record without what went into it.
        state.graph.record(Event::Create { node, by, object: named, kind });
        state.graph.remove(node);
        Ok(())
    }

    pub(super) fn inherit_acl(
        &self,
        state: &mut TaintTables,
        new: VertexId,
        directory: Option<&Object>,
    ) -> Checked<()> {
        directory.map_or(Ok(()), |directory| self.read_indirectly(state, new, directory, metadata_reading(directory)))
    }

    /// Call when a program is about to get an fd of an object.
    pub fn opening(&self, task: &Task, tasks: &Tasks, object: &Object, flags: OFlags) -> Checked<()> {
        let (reads, writes) = (flags & OFlags::ACCMODE != OFlags::WRONLY, flags & OFlags::ACCMODE != OFlags::RDONLY);
        if object.zone() == Zone::Proc {
            self.pin_address_space(tasks, object)?;
            // The open counts as a read, because the process that the file shows may be gone by the time of the read.
            return self.transfer(task, tasks, Some(Endpoint::Object(object)), None, Span::Call);
        }
        if object.effective.label.is_none() {
            return Ok(());
        }
        self.prepare_to_use(object, !writes)?;
        self.journalled(|state| {
            if object.stat.kind() == FileType::Fifo && object.zone().is_persistent() {
                self.join_tree_channel(state, object, writes)?;
            }
            if self.session.tracking != Tracking::Off || !object.stat.is_file() {
                return self.guard_against_fd_swaps(state, task, tasks, Some((object, flags)));
            }
            let mut sinks = if writes { self.file_sinks(state, task, object)? } else { Vec::new() };
            let sources = if reads { self.file_sources(state, task, object, Span::Call)? } else { Vec::new() };
            sinks.extend(only(state.channel(ChannelKey::AllOpened)));
            self.propagate_taint(state, task, &sources, &sinks, Span::Call, Some(object))
        })
    }

    /// `/proc/PID/mem` and `environ` keep the address space that the process had at the open. After an exec of
    /// that process, they show whichever processes still share the old one. So the open file gets a vertex that
    /// all of those feed.
    fn pin_address_space(&self, tasks: &Tasks, object: &Object) -> Checked<()> {
        let path = sys::file::path_of_fd(object)?;
        if (path.ends_with(b"/mem") || path.ends_with(b"/environ"))
            && let Some(entry) = ProcEntry::of(object, tasks)?
        {
            let (state, process) = (&mut *self.lock(), entry.task.process.vertex);
            let edge = Edge::all(process, state.channel(ChannelKey::AddressSpace(object.stat.file_id())));
            state.processes.map_in_address_space(&mut state.graph, process, &[edge]);
        }
        Ok(())
    }

    /// The steps before an object is opened or executed.
    pub fn prepare_to_use(&self, object: &Object, only_reads: bool) -> Checked<()> {
        let (session, mut state) = (&self.session, self.lock());
        if state.opened_of_others.is_new(session, object) {
            state.graph.record(Event::Opened { object: session.journal_object(object) });
            state.journal().flush()?;
            state.opened_of_others.add(session, object)?;
        }
        if session.seal_to_propagate(object.seal()).is_some() {
            if session.tracking == Tracking::Off {
                // The tree had no seals when the session began, so its writes are not observed.
                return Err(object.refusal(Rule::SealedContent));
            }
            state.graph.expect_seals();
        }
        drop(state);
        if only_reads && object.stat.is_file() && is_session_created(object) {
            self.finish_before_use(object, LARGEST_HASHED_AT_OPEN);
        }
        Ok(())
    }

    /// `from` and `to` are paths in the session. `over` is the object that was replaced.
    pub fn renamed(&self, task: &Task, object: &Object, from: &[u8], to: &[u8], over: Option<&Object>) {
        let (named, to) = (self.session.journal_object_at(object, from), self.session.journal_path(to));
        let (replaced, mut state) = (over.map(|over| self.session.journal_key(over)), self.lock());
        state.graph.record(Event::Rename { by: task.process.vertex, object: named, to, over: replaced });
        if let Some(over) = over {
            // Replacing a file may make this one `edited`, which its last `Source` event does not reflect.
            state.files.get_mut(object.stat.file_id()).into_iter().for_each(|file| file.invalidate_read());
            state.lost_name(over);
        }
    }

    pub fn linked(&self, task: &Task, object: &Object, to: &[u8]) {
        let (object, to) = (self.session.journal_object(object), self.session.journal_path(to));
        self.lock().graph.record(Event::Link { by: task.process.vertex, object, to });
    }

    pub fn removed(&self, task: &Task, object: &Object, path: &[u8]) {
        let (named, mut state) = (self.session.journal_object_at(object, path), self.lock());
        state.graph.record(Event::Remove { by: task.process.vertex, object: named });
        state.lost_name(object);
    }

    /// Moves the taint of an indirect source to `reader`.
    pub(super) fn read_indirectly(
        &self,
        state: &mut TaintTables,
        reader: VertexId,
        object: &Object,
        reading: SourceKind,
    ) -> Checked<()> {
        if object.effective.label.is_none() {
            return Ok(());
        }
        let TaintTables { indirect, graph, files, .. } = state;
        indirect.with_vertex(&self.session, graph, object, reading, |graph, source| {
            let mut edges = vec![Edge::all(source, reader)];
            // A program in private space has its seal only on its file's vertex.
            let file = files.get(object.stat.file_id());
            edges.extend(file.map(|it| Edge { from: it.vertex(), to: reader, propagation: Propagation::SealsOnly }));
            seals::flow(&self.session, graph, files, &edges, Some(object))
        })
    }

    /// Call before a process gets a directory's entries. Only an unowned or another user's directory is a source.
    /// Above label 0 every listing in the tree is recorded, since it may show the name of a file that must stay high.
    pub fn listed(&self, task: &Task, directory: &Object) -> Checked<()> {
        let (session, process) = (&self.session, task.process.vertex);
        let is_own = is_session_created(directory) && !session.is_another_users(directory);
        let is_high = !session.resolver.subject.label.is_lowest();
        if directory.zone().is_session_local()
            || directory.zone() == Zone::Home
            || directory.effective.label.is_none()
            || is_own && !is_high
        {
            return Ok(());
        }
        self.journalled(|state| {
            let TaintTables { indirect, graph, .. } = &mut **state;
            let defer = |graph: &mut TaintGraph, listing| graph.hold_until_exec(process, listing);
            let reading = match graph.is_interactive_shell(process) {
                true if is_own || indirect.with_vertex(session, graph, directory, SourceKind::Label, defer) => {
                    SourceKind::ShellNames
                }
                false if is_own => SourceKind::Names,
                _ => SourceKind::Label,
            };
            self.read_indirectly(state, process, directory, reading)
        })
    }

    /// Call before a process gets a link's target, or the name or value of an xattr.
    pub fn reading_metadata(&self, task: &Task, tasks: &Tasks, object: &Object) -> Checked<()> {
        match object.zone() {
            _ if object.stat.is_file() || object.zone() == Zone::Proc => {
                self.prepare_to_use(object, true)?;
                self.transfer(task, tasks, Some(Endpoint::Object(object)), None, Span::Call)
            }
            // It is the copy of an unlabelled link in the real home, and so a part of the system.
            Zone::Home if object.stat.is_link() && object.xattrs.label.is_none() => Ok(()),
            _ => self
                .journalled(|state| self.read_indirectly(state, task.process.vertex, object, metadata_reading(object))),
        }
    }

    /// Records that a process sets or removes an xattr, and then calls `change` to do that.
    pub fn set_xattr(&self, task: &Task, object: &Object, change: impl FnOnce() -> sys::Result<()>) -> Checked<()> {
        self.seal_of(task)?;
        if object.stat.is_file() {
            return self.change_file_xattr(task, object, change);
        }
        let (named, by, mut state) = (self.session.journal_object(object), task.process.vertex, self.lock());
        let TaintTables { graph, files, .. } = &mut *state;
        let node = graph.add(VertexKind::File);
        // A directory cannot be sealed.
        graph.reject_seals(node);
        graph.record(Event::Write { node, by, object: named });
        let flowed = seals::flow(&self.session, graph, files, &[Edge::all(by, node)], Some(object));
        graph.remove(node);
        // No hash would reveal a change to a directory's xattrs whose record was lost in a power cut, so it is synced first.
        if object.zone().is_persistent() { state.journal().commit() } else { state.journal().flush() }?;
        flowed.and_then(|()| Ok(change()?))
    }

    /// The process gets text that any process of any session at its label may have written.
    pub fn reading_unobserved(&self, task: &Task) -> Checked<()> {
        self.journalled(|state| {
            let unknown = state.vertices([ChannelKey::Unknown]);
            self.propagate_taint(state, task, &unknown, &[], Span::Call, None)
        })
    }

    /// An object as the journal names it.
    pub fn journal_object(&self, object: &Object) -> crate::provenance::ObjectRef {
        self.session.journal_object(object)
    }

    /// Writes an event that is about no flow, and waits until it is on the disk.
    pub fn record(&self, event: Event) -> sys::Result<()> {
        let mut state = self.lock();
        state.graph.record(event);
        state.journal().commit()
    }

    /// Call with a new eventfd, before the program gets it.
    pub fn new_eventfd(&self, eventfd: BorrowedFd<'_>) -> sys::Result<()> {
        let TaintTables { channels, graph, .. } = &mut *self.lock();
        channels.reset_eventfd(graph, eventfd)
    }

    /// Call with the master of a new pseudo-terminal, before the program gets it.
    pub fn new_pty(&self, master: BorrowedFd<'_>) -> sys::Result<()> {
        let TaintTables { channels, graph, .. } = &mut *self.lock();
        channels.reset_pty(graph, master)
    }

    /// Call with the two sockets that `socketpair` has returned.
    pub fn paired(&self, one: FileId, other: FileId) {
        let mut state = self.lock();
        state.sockets.add_pair(one, other);
        [one, other].into_iter().for_each(|socket| state.gc.watch(socket));
    }

    /// Call before an address is bound. If no socket uses the address any more, its old taint is forgotten.
    pub fn binding_address(&self, family: i32, address: &[u8], tasks: &Tasks) {
        let keys = sockets::channels_of_address(family, address);
        let TaintTables { channels, graph, gc, .. } = &mut *self.lock();
        let vertices: Vec<_> = keys.iter().filter_map(|key| channels.get(key)).collect();
        // Listing the fds misses a socket in an `SCM_RIGHTS` message, and a hostile program can race it.
        let must_keep = gc.may_have_fds_in_flight() || vertices.iter().any(|id| graph.seal(*id).is_some());
        if !vertices.is_empty() && !must_keep && sockets::is_address_in_use(tasks, family, address) == Ok(false) {
            keys.iter().for_each(|key| channels.remove(graph, key));
        }
    }

    /// Call when a Unix socket has been bound to a path, whose socket file is `file`.
    pub fn bound(&self, socket: &Object, address: &[u8], file: &Object) -> Checked<()> {
        let mut state = self.lock();
        state.gc.watch(socket.stat.file_id());
        if state.sockets.bind(&self.session, socket, address, file)? {
            self.join_tree_channel(&mut state, file, false)?;
        }
        Ok(())
    }

    /// Call before a Unix socket connects. `file` is None for an abstract address.
    pub fn connecting(&self, socket: &Object, file: Option<&Object>) -> Checked<()> {
        file.filter(|file| file.zone().is_persistent()).map_or(Ok(()), |file| self.exposing_socket(file))?;
        let (mut state, file_id) = (self.lock(), socket.stat.file_id());
        state.gc.watch(file_id);
        let has_sent_seal =
            state.channels.get(&ChannelKey::SealsSentBy(file_id)).is_some_and(|id| state.graph.seal(id).is_some());
        if let (true, Some(file)) = (state.sockets.connect(&self.session, socket, file, has_sent_seal)?, file) {
            self.join_tree_channel(&mut state, file, true)?;
        }
        Ok(())
    }

    /// Call before an fd of the object `sent` goes through a socket by `SCM_RIGHTS`.
    pub fn sending_fd(&self, socket: &Object, destination: Destination<'_>, sent: FileId) -> Checked<()> {
        let mut state = self.lock();
        let sinks = self.channel_keys(&mut state, socket, true, destination)?;
        state.sockets.send_fd(&self.session, socket, destination.is_some(), &sinks)?;
        state.gc.watch(socket.stat.file_id());
        state.gc.note_sent(sent);
        self.pass_fd(&mut state, socket, sent)
    }
}
