//! One regular file: which version of it is being read or written, and whether anyone else writes it.
//!
//! A session never reads the journal. It names the version that it reads by its hash, and whoever
//! replays the journal looks that up.
//!
//! Two sessions can write one file, and neither sees the other's syscalls. So each stores a new random
//! *generation* in the file's xattrs before it writes. A session that finds a generation other than its own
//! counts the version as unobserved. A writer outside any session shows only in the mtime.

use std::os::fd::{AsFd, BorrowedFd};

use super::WrittenVersion;
use crate::label::Label;
use crate::provenance::{Content, Event, Node, SourceKind};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::taint::graph::{TaintGraph, VertexId, VertexKind};
use crate::supervisor::taint::session::{SessionFacts, content_label};
use crate::sys;
use crate::sys::stat::{Stat, Time};
use crate::tree::xattrs::{Location, Xattrs};

/// A file's ctime and generation. While they stay the same, so does its content.
type ChangeCookie = (Time, u32);

/// The cookie of a file that has no generation. Either it has no owner, and counts at its label whatever it
/// holds, or it is private, and every change to it is seen.
const CONSTANT: ChangeCookie = (0, 0);

fn change_cookie(object: &Object) -> ChangeCookie {
    if object.xattrs.origin.is_some() { (object.stat.ctime(), object.xattrs.generation) } else { CONSTANT }
}

/// What a new version keeps of the previous one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retained {
    Nothing,
    /// All that it held, but no existing data is changed: the write is to an xattr, or to a file of length 0.
    Unedited,
    /// Its data, which is being changed: the new version is `edited`.
    Edited,
}

/// What the node of a file's vertex stands for.
enum FileState {
    /// Nothing that is still current.
    Stale,
    /// A `Source` event, recorded when the file had this cookie and label.
    Read(ChangeCookie, Label),
    Written(Box<WrittenVersion>),
}

pub struct TrackedFile {
    vertex: VertexId,
    state: FileState,
    /// The last hash, and the cookie for which it holds.
    hash: Option<(ChangeCookie, Content)>,
    /// The last generation that this session has accounted for.
    generation: u32,
    /// From an open for writing until the first write after it: the generation at the open, and whether
    /// the file had no other writer then.
    writable_open: Option<(u32, bool)>,
    is_unlinked: bool,
    /// The number of xattr changes in progress. They need no fd open for writing, so the lease does not show them.
    xattr_changes: u32,
}

impl TrackedFile {
    pub(super) fn new(vertex: VertexId, generation: u32) -> TrackedFile {
        let state = FileState::Stale;
        TrackedFile { vertex, state, hash: None, generation, writable_open: None, is_unlinked: false, xattr_changes: 0 }
    }

    pub fn vertex(&self) -> VertexId {
        self.vertex
    }

    pub fn written(&self) -> Option<&WrittenVersion> {
        if let FileState::Written(version) = &self.state { Some(version) } else { None }
    }

    pub fn written_mut(&mut self) -> Option<&mut WrittenVersion> {
        if let FileState::Written(version) = &mut self.state { Some(version) } else { None }
    }

    /// Gives the file's vertex the seal that is on disk, and returns the vertex.
    pub fn load_seal(&self, session: &SessionFacts, graph: &mut TaintGraph, object: &Object) -> sys::Result<VertexId> {
        if object.zone().is_session_local() {
            return Ok(self.vertex);
        }
        // The officer may have released the seal, or `object` may have been looked up before this
        // session stored one. Only the xattrs as they are now can tell which.
        if graph.seal(self.vertex) != session.seal_to_propagate(object.seal()).as_ref() {
            let now = session.tree.store.read(object.location())?;
            graph.set_seal(self.vertex, session.seal_to_propagate(object.effective.seal_with(&now)));
        }
        if session.is_another_users(object) || object.xattrs.opened && object.xattrs.seal.is_none() {
            graph.reject_seals(self.vertex);
        }
        Ok(self.vertex)
    }

    /// Whether the vertex already stands for what a read of the file returns. If not, call [`TrackedFile::record_read`].
    pub fn is_current(&self, session: &SessionFacts, graph: &mut TaintGraph, object: &Object) -> sys::Result<bool> {
        Ok(match &self.state {
            FileState::Read(cookie, label) => *cookie == change_cookie(object) && *label == content_label(object),
            // A memfd to which nothing has been written yet.
            FileState::Stale => object.zone() == Zone::Anonymous && object.stat.size() == 0,
            FileState::Written(_) => {
                if self.generation != object.xattrs.generation {
                    self.check_generation(session, graph, object.as_fd())?;
                }
                true
            }
        })
    }

    /// The file's hash, if it has not changed since it was last hashed.
    pub fn cached_hash(&self, object: &Object) -> Option<Content> {
        self.hash.filter(|(cookie, _)| *cookie == change_cookie(object)).map(|(_, content)| content)
    }

    /// Gives the vertex a `Source` node for the version with this hash, or without one, for the file at its label.
    /// Returns the node, unless the vertex needed no new one.
    pub fn record_read(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        object: &Object,
        path: &[u8],
        content: Option<Content>,
    ) -> Option<Node> {
        let (cookie, label) = (change_cookie(object), content_label(object));
        match &self.state {
            // Another thread began a version while the file was being hashed.
            FileState::Written(_) => return None,
            // The file already counts at its label, which covers whatever it holds.
            FileState::Read(_, known) if *known == label && content.is_none() && self.hash.is_none() => return None,
            _ => {}
        }
        let (node, reading) =
            (graph.renew(self.vertex, VertexKind::Source), content.map_or(SourceKind::Label, SourceKind::Version));
        graph.record(Event::Source {
            node,
            object: session.journal_object_at(object, path),
            label: label.clone(),
            reading,
        });
        graph.reconnect(self.vertex);
        (self.state, self.generation) = (FileState::Read(cookie, label), object.xattrs.generation);
        self.hash = content.map(|content| (cookie, content));
        Some(node)
    }

    /// Whether all that is known of the file can be found again, from the file and from the journal.
    pub(super) fn is_on_record(&self) -> bool {
        self.written().is_none() && self.writable_open.is_none() && self.xattr_changes == 0 && !self.is_unlinked
    }

    /// Has the next read record a new `Source` event.
    pub fn invalidate_read(&mut self) {
        if matches!(self.state, FileState::Read(..)) {
            self.state = FileState::Stale;
        }
    }

    pub fn note_unlinked(&mut self) {
        self.is_unlinked = true;
    }

    pub fn note_writable_open(&mut self, generation: u32, is_only_writer: bool) {
        self.writable_open = Some((generation, is_only_writer));
    }

    /// Whether the session has opened the file for writing as its only writer, nobody has begun to write
    /// it since, and its generation is now `generation`.
    pub fn is_only_writer(&self, generation: u32) -> bool {
        self.writable_open == Some((generation, true))
    }

    /// Call at each write. Returns whether it is the first since an open for writing.
    pub fn take_writable_open(&mut self) -> bool {
        self.writable_open.take().is_some()
    }

    pub fn begin_xattr_change(&mut self) {
        self.xattr_changes += 1;
    }

    pub fn end_xattr_change(&mut self) {
        self.xattr_changes = self.xattr_changes.saturating_sub(1);
    }

    pub(super) fn start_version(&mut self, graph: &mut TaintGraph, version: WrittenVersion) {
        (self.state, self.hash) = (FileState::Written(Box::new(version)), None);
        graph.note_write(self.vertex, 0);
    }

    /// Stores a new generation in an owned file, which tells other sessions of the write. Returns the previous one.
    pub fn bump_generation(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        object: &Object,
        is_mapped: bool,
    ) -> sys::Result<u32> {
        if object.xattrs.origin.is_none() {
            return Ok(0);
        }
        let (lock, generation) = (session.tree.lock()?, sys::random() as u32);
        let old = session.tree.store.read(object.location())?;
        lock.write_xattrs(object.location(), &old, &Xattrs { generation, ..old.clone() })?;
        // This overwrites the only sign of another session's write, so it must be accounted for now.
        if std::mem::replace(&mut self.generation, generation) != old.generation
            && (self.written().is_some() || is_mapped)
        {
            graph.mark_unobserved_input(self.vertex);
        }
        Ok(old.generation)
    }

    /// Marks the file as unobserved if another session has written it, and takes over any seal that the other
    /// has stored. Returns whether no other has written it. After an error, the file is unobserved too.
    pub fn check_generation(
        &self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        fd: BorrowedFd<'_>,
    ) -> sys::Result<bool> {
        let xattrs = Stat::of(fd).and_then(|stat| session.tree.store.read(Location { fd, stat: &stat, entry: None }));
        let is_unchanged = xattrs.map(|xattrs| {
            session
                .seal_to_propagate(xattrs.seal.as_ref())
                .into_iter()
                .for_each(|seal| graph.set_seal(self.vertex, Some(seal)));
            xattrs.generation == self.generation
        });
        if is_unchanged != Ok(true) {
            graph.mark_unobserved_input(self.vertex);
        }
        is_unchanged
    }

    /// Marks the version that is being written as unobserved if its mtime shows a writer outside any session.
    pub fn check_mtime(&self, graph: &mut TaintGraph, stat: &Stat) {
        if graph.is_unexplained_mtime(self.vertex, stat.mtime()) {
            graph.mark_unobserved_input(self.vertex);
        }
    }

    /// The node and the write count of the version that is being written. If they are the same after the file
    /// has been hashed, the hash is of that version. None while there is no version that could be finished.
    pub fn write_count(&self, graph: &TaintGraph) -> Option<(Node, u64)> {
        self.written().filter(|_| self.xattr_changes == 0).map(|version| (graph.node(self.vertex), version.writes()))
    }

    pub fn needs_hash(&self) -> bool {
        !self.is_unlinked && self.written().is_some_and(WrittenVersion::is_hashed)
    }

    /// Ends the version of a file that has no writer, and returns it. `ctime` is None for a private file.
    pub fn end_version(&mut self, ctime: Option<Time>, content: Option<Content>) -> Option<WrittenVersion> {
        self.hash = content.map(|content| (ctime.map_or(CONSTANT, |ctime| (ctime, self.generation)), content));
        if self.is_unlinked {
            // The version stays, because a process that still has the file open reads what its node holds.
            self.written_mut()?.abandon();
            return None;
        }
        match std::mem::replace(&mut self.state, FileState::Stale) {
            FileState::Written(version) => Some(*version),
            _ => None,
        }
    }
}
