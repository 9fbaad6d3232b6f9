//! A version of a file that is being written, and the evidence that it ends with.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::provenance::{self, Content, Event, Evidence, Node};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::taint::graph::{TaintGraph, VertexId, VertexKind};
use crate::supervisor::taint::session::is_session_created;
use crate::tree::content::PastTheEnd;

pub struct WrittenVersion {
    object: provenance::ObjectRef,
    /// The process that began it.
    by: Node,
    /// The supervisor's own fd, for the lease and the hash. Only files that outlast the session have one.
    reader: Option<Arc<OwnedFd>>,
    is_edited: bool,
    /// Whether it is hashed and journalled when it is finished. A file with no owner is only tracked.
    is_hashed: bool,
    /// The file that its last writer had read last.
    likely_original: Option<Node>,
    /// When it was last written. None once it has been checked for writers since.
    written_at: Option<Instant>,
    writes: u64,
    /// Only a writable mapping can put bytes past the end, so a new file has none until it is mapped. If an fd was
    /// swapped in under `mmap`, the recorded hash will not match the file, which then keeps its label.
    pub past_the_end: PastTheEnd,
}

impl WrittenVersion {
    pub fn new(file: &Object, object: provenance::ObjectRef, by: Node, reader: Option<Arc<OwnedFd>>) -> WrittenVersion {
        // The fd that `memfd_create` returns does not count as a writer for a lease, so a memfd is never known to be finished.
        let is_hashed = is_session_created(file) && file.zone() != Zone::Anonymous;
        let written_at = Some(Instant::now());
        WrittenVersion {
            object,
            by,
            reader,
            is_edited: false,
            is_hashed,
            likely_original: None,
            written_at,
            writes: 0,
            past_the_end: PastTheEnd::Read,
        }
    }

    pub fn reader(&self) -> Option<&Arc<OwnedFd>> {
        self.reader.as_ref()
    }

    pub fn is_hashed(&self) -> bool {
        self.is_hashed
    }

    /// Whether it may be a copy, which must be known before the file is used again. An edited file can wait.
    pub fn is_hashed_at_once(&self) -> bool {
        self.is_hashed && !self.is_edited
    }

    pub fn likely_original(&self) -> Option<Node> {
        self.likely_original
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }

    pub fn note_write(&mut self, last_read: Option<Node>, edits: bool) {
        self.writes += 1;
        self.is_edited |= edits;
        (self.likely_original, self.written_at) = (last_read, Some(Instant::now()));
    }

    /// How long until it is due to be checked for writers. None if it waits for a write or a [`WrittenVersion::retry`].
    pub fn time_left(&self, edit_delay: Duration) -> Option<Duration> {
        self.written_at.map(|at| if self.is_edited { edit_delay.saturating_sub(at.elapsed()) } else { Duration::ZERO })
    }

    pub fn note_checked(&mut self) {
        self.written_at = None;
    }

    pub fn retry(&mut self) {
        self.written_at.get_or_insert_with(Instant::now);
    }

    /// For a file that has been unlinked: closes the supervisor's fd, and gives up the hash.
    pub fn abandon(&mut self) {
        (self.reader, self.is_hashed) = (None, false);
    }

    /// Journals the version's hash and evidence. `original` is the file of which it is a copy.
    pub fn finish(self, graph: &mut TaintGraph, vertex: VertexId, size: u64, content: Content, original: Option<Node>) {
        let is_empty = size == 0
            && content.attributes.is_none()
            && content.layout.is_none()
            && !graph.has_unobserved_input(vertex);
        let evidence = match original {
            Some(_) => Evidence::Copy,
            None if is_empty => Evidence::Derived,
            None if self.is_edited => Evidence::Edited,
            None if graph.is_typed(vertex) => Evidence::Authored,
            None => Evidence::Derived,
        };
        if is_empty && self.writes > 0 {
            // The writes moved no bytes, so the version is replaced by one that they did not taint.
            let node = graph.renew(vertex, VertexKind::File);
            graph.record(Event::Write { node, by: self.by, object: self.object });
        }
        graph.record(Event::Finish { node: graph.node(vertex), content, evidence, of: original });
    }
}
