//! `--provenance opens`: reads and writes are not observed, and a process counts as using each fd that it has.
//!
//! An fd is treated as a mapping is. Its edges are opened and journalled before the process gets it, and new taint
//! and seals follow them at once. A process can get an fd in these ways:
//!
//! | Way | Counted by |
//! |---|---|
//! | The supervisor hands it over, as for `open` | [`Recorder::handing_over`] |
//! | `pipe`, `socket`, `socketpair`, `memfd_create` | [`Recorder::creating_channel`] |
//! | `accept`, `TIOCGPTPEER` | the listening socket or the master, which is the same channel |
//! | `SCM_RIGHTS` | [`Recorder::pass_fd`] |
//! | fork | the child gets its parent's edges |
//! | exec, the first of which brings the caller's fds | [`Recorder::hold_listed`] |
//!
//! The supervisor does not see which fd the kernel makes in the second and third rows. So all objects without a
//! name are one channel, [`ChannelKey::AllAnonymous`], for as long as any process has one of them.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;

use rustc_hash::FxHashSet;
use rustix::fs::{FileType, OFlags};

use super::transfer::Vertices;
use super::{Endpoint, Recorder, Span, StateGuard, TaintTables};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::taint::channels::ChannelKey;
use crate::supervisor::taint::graph::{Edge, Propagation, TaintGraph, VertexId};
use crate::supervisor::taint::open_fds::FdUse;
use crate::supervisor::taint::seals;
use crate::supervisor::taint::session::Tracking;
use crate::supervisor::task::failure::Checked;
use crate::supervisor::task::{Task, Tasks};
use crate::sys::stat::FileId;
use crate::sys::{self, Errno, socket};

/// Whether an fd with these flags can write, or else whether it can read.
fn allows(flags: OFlags, writes: bool) -> bool {
    flags & OFlags::ACCMODE != if writes { OFlags::RDONLY } else { OFlags::WRONLY }
}

impl Recorder {
    /// Call before the supervisor installs a copy of `fd` in a process.
    pub fn handing_over(&self, task: &Task, tasks: &Tasks, fd: BorrowedFd<'_>) -> Checked<()> {
        if self.tracking != Tracking::Opens {
            return Ok(());
        }
        let object = self.session.resolver.locate(fd.try_clone_to_owned().map_err(|error| sys::errno(&error))?)?;
        let flags = rustix::fs::fcntl_getfl(fd)?;
        if allows(flags, false) && object.effective.label.is_some() && !object.stat.is_directory() {
            self.list_if_due(task, tasks)?;
        }
        let directions = [true, false].into_iter().filter(|writes| allows(flags, *writes));
        self.journalled(|state| {
            directions.into_iter().try_for_each(|writes| self.hold(state, task, tasks, &object, writes))?;
            self.read_memfd(state, task.process.vertex, &object, Propagation::All)
        })
    }

    /// If `object` is a memfd that a process opens again or runs, gives the process all that it may hold.
    pub(super) fn read_memfd(
        &self,
        state: &mut TaintTables,
        to: VertexId,
        object: &Object,
        propagation: Propagation,
    ) -> Checked<()> {
        let is_eventfd = object.stat.device() == self.session.resolver.anonymous_devices.events;
        if !self.session.is_in_all_anonymous(object) || !object.stat.is_file() || is_eventfd {
            return Ok(());
        }
        let held = [ChannelKey::AllAnonymous, ChannelKey::ClosedMemfds].map(|key| state.channels.get(&key));
        let edges: Vec<_> = held.into_iter().flatten().map(|from| Edge { from, to, propagation }).collect();
        seals::flow(&self.session, &mut state.graph, &state.files, &edges, Some(object))
    }

    /// Call before the kernel makes a pipe, socket or memfd for a process.
    pub fn creating_channel(&self, task: &Task, tasks: &Tasks, is_memfd: bool) -> Checked<()> {
        if self.tracking != Tracking::Opens {
            return Ok(());
        }
        self.list_if_due(task, tasks)?;
        self.journalled(|state| {
            state.vertices(is_memfd.then_some(ChannelKey::ClosedMemfds));
            // Any socket could come to listen on a published port, and `listen` is not seen.
            if !self.session.own_network.published.is_empty() {
                self.expose_channels(state, None)?;
            }
            let channel = state.vertices([ChannelKey::AllAnonymous]);
            let mut hold = |writes| self.open_edges(state, task, FdUse { object: None, writes }, &channel, None);
            hold(true).and_then(|()| hold(false))
        })
    }

    /// Call before a socket may get a peer outside the session. `object` is what a refusal names. From then on
    /// all that comes from the anonymous channels is Public at the session's label, and no seal may enter them.
    pub fn exposing_socket(&self, object: &Object) -> Checked<()> {
        if self.tracking != Tracking::Opens {
            return Ok(());
        }
        self.journalled(|state| self.expose_channels(state, Some(object)))
    }

    fn expose_channels(&self, state: &mut TaintTables, blamed: Option<&Object>) -> Checked<()> {
        let [all, unknown, outside] =
            [ChannelKey::AllAnonymous, ChannelKey::Unknown, ChannelKey::Outside].map(|key| state.channel(key));
        let leak = Edge { from: all, to: outside, propagation: ChannelKey::Outside.propagation() };
        self.open_permanently(state, &[leak, Edge::all(unknown, all)], blamed)
    }

    /// Call before an fd of `sent` goes through `socket`. Any process that has an anonymous channel may receive it.
    pub(super) fn pass_fd(&self, state: &mut TaintTables, socket: &Object, sent: FileId) -> Checked<()> {
        if self.tracking != Tracking::Opens {
            return Ok(());
        }
        let all = state.channel(ChannelKey::AllAnonymous);
        let edges = state.open_fds.edges_of(sent, all);
        self.open_permanently(state, &edges, Some(socket))
    }

    pub(super) fn open_permanently(
        &self,
        state: &mut TaintTables,
        edges: &[Edge],
        blamed: Option<&Object>,
    ) -> Checked<()> {
        seals::flow(&self.session, &mut state.graph, &state.files, edges, blamed)?;
        edges.iter().for_each(|edge| state.graph.open_permanently(*edge));
        Ok(())
    }

    /// Brings a process's edges up to date with its fd table, if that is worth the time.
    fn list_if_due(&self, task: &Task, tasks: &Tasks) -> Checked<()> {
        let process = task.process.vertex;
        if !self.lock().open_fds.is_listing_due(process) {
            return Ok(());
        }
        let is_shared = task.process.shares_descriptors.load(SeqCst);
        let mut objects = self.open_objects(task)?;
        if is_shared {
            // An fd that another thread happens to move can be missing from one listing.
            objects.extend(self.open_objects(task)?);
        }
        let state = &mut self.lock();
        let listed = self.hold_listed(state, task, tasks, &objects)?;
        let TaintTables { open_fds, graph, files, .. } = &mut **state;
        // A hidden fd must not let sealed content out. So these stay: a socket, whose `accept` is not seen either,
        // a sink that rejects seals, and a lasting file until a lease shows that it has no writer.
        let must_keep = |graph: &TaintGraph, fd_use: FdUse, edges: &[Edge]| match fd_use.object {
            Some(file_id) if fd_use.writes => {
                files.is_unfinished(file_id) || edges.iter().any(|edge| graph.rejects_seals(edge.to))
            }
            object => object.is_none(),
        };
        let closed = open_fds.close_unlisted(graph, process, &listed, is_shared.then_some(must_keep));
        state.release(&self.session, closed);
        Ok(())
    }

    /// Opens the edges that a process lacks for the fds that it has. Returns how it can use them.
    ///
    /// Writing comes first, so that a new program is the author of what it writes to the fds that it inherits,
    /// whatever else it inherits.
    pub(super) fn hold_listed(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        tasks: &Tasks,
        objects: &[(Object, OFlags)],
    ) -> Checked<FxHashSet<FdUse>> {
        let mut listed = FxHashSet::default();
        for writes in [true, false] {
            for (object, _) in objects.iter().filter(|(_, flags)| allows(*flags, writes)) {
                let fd_use = self.fd_use(object, writes);
                listed.insert(fd_use);
                if fd_use.object.is_none() || !state.open_fds.contains(task.process.vertex, fd_use) {
                    self.hold(state, task, tasks, object, writes)?;
                }
            }
        }
        Ok(listed)
    }

    fn fd_use(&self, object: &Object, writes: bool) -> FdUse {
        FdUse { object: (!self.session.is_in_all_anonymous(object)).then(|| object.stat.file_id()), writes }
    }

    /// Checks that a process may use an object in one direction, and opens the edges for that.
    fn hold(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        tasks: &Tasks,
        object: &Object,
        writes: bool,
    ) -> Checked<()> {
        let (subject, fd_use) = (&self.session.resolver.subject, self.fd_use(object, writes));
        if object.stat.is_directory() {
            return Ok(());
        } else if writes && object.zone().is_persistent() {
            object.writable(subject)?;
        } else if !writes && !self.session.inherited.is_unlabelled_inherited(object) {
            object.readable(subject)?;
        }
        let is_own_socket = fd_use.object.is_none() && object.stat.kind() == FileType::Socket;
        if is_own_socket && socket::netns_cookie(object.as_fd())? != self.own_network {
            self.expose_channels(state, Some(object))?;
        }
        let ends = match writes {
            true => self.sinks(state, task, Endpoint::Object(object))?,
            false => self.lasting_sources(state, task, tasks, object)?,
        };
        self.open_edges(state, task, fd_use, &ends, Some(object))
    }

    /// What a process can read from an object for as long as it has it open.
    fn lasting_sources(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        tasks: &Tasks,
        object: &Object,
    ) -> Checked<Vertices> {
        let mut sources = match self.sources(state, task, tasks, Endpoint::Object(object), Span::Mapping) {
            // The file in `/proc` is of a thread that has exited, whose taint is forgotten.
            Err(failure) if object.zone() == Zone::Proc && failure.is(Errno::SRCH) => {
                state.vertices([ChannelKey::Unknown])
            }
            sources => sources?,
        };
        // Who wrote to a channel, and when, is not known. So all that the exact rules might call typed is typed here:
        // what comes from a FIFO, and a here-document, which a shell opens to read before it closes it and unlinks it.
        let is_being_written = state.open_fds.contains(task.process.vertex, self.fd_use(object, true));
        let may_be_here_document = object.stat.is_file()
            && (is_being_written || object.stat.links() == 0)
            && !allows(rustix::fs::fcntl_getfl(object)?, true);
        let is_typed =
            object.effective.label.is_some() && (may_be_here_document || object.stat.kind() == FileType::Fifo);
        sources.extend(state.vertices(is_typed.then_some(ChannelKey::TypedInput)));
        Ok(sources)
    }

    /// Moves taint between a process and `ends`, and keeps those edges open.
    fn open_edges(
        &self,
        state: &mut TaintTables,
        task: &Task,
        fd_use: FdUse,
        ends: &Vertices,
        blamed: Option<&Object>,
    ) -> Checked<()> {
        let process = task.process.vertex;
        let edge = |&(end, propagation)| match fd_use.writes {
            true => Edge { from: process, to: end, propagation },
            false => Edge { from: end, to: process, propagation },
        };
        let edges: Vec<Edge> = ends.iter().map(edge).collect();
        if !edges.is_empty() {
            seals::flow(&self.session, &mut state.graph, &state.files, &edges, blamed)?;
            state.open_fds.add(&mut state.graph, process, task.id, fd_use, &edges);
        }
        Ok(())
    }
}
