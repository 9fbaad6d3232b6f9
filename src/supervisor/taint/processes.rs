//! The edges that processes keep open: their mappings, and their syscalls in progress.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rustc_hash::FxHashMap;
use rustix::fs::OFlags;

use super::graph::{Edge, TaintGraph, VertexId};
use crate::provenance::Node;
use crate::supervisor::resolve::Object;
use crate::supervisor::task::Task;
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::FileId;
use crate::sys::{self, file};
use crate::text::Text;

/// Of a longer command line, the journal keeps this many bytes and then an ellipsis.
const LONGEST_COMMAND: usize = 16 << 10;

/// What a process has until it execs or exits.
#[derive(Default)]
struct ProcessEdges {
    /// `munmap` is not observed, so a mapping counts for that long.
    mappings: Vec<Edge>,
    /// The file that the process read last, which is the likeliest original of what it writes.
    last_read: Option<Node>,
    /// See [`Processes::hold_open_for_writing`].
    overlay_writers: FxHashMap<FileId, Arc<OwnedFd>>,
}

#[derive(Default)]
pub struct Processes {
    by_vertex: FxHashMap<VertexId, ProcessEdges>,
    /// By thread id, the edges of the thread's last syscall. A syscall's return is not observed, so they
    /// stay open until the thread's next one.
    syscalls: FxHashMap<i32, Vec<Edge>>,
}

impl Processes {
    /// Adds a child with its parent's taint and mappings. `shares_memory` is `CLONE_VM`.
    pub fn fork(&mut self, graph: &mut TaintGraph, parent: VertexId, shares_memory: bool) -> VertexId {
        let child = graph.fork(parent);
        if let Some(inherited) = self.by_vertex.get(&parent) {
            let mappings: Vec<_> = inherited.mappings.iter().map(|edge| edge.moved(parent, child)).collect();
            mappings.iter().for_each(|edge| graph.open(*edge));
            let overlay_writers = inherited.overlay_writers.clone();
            self.by_vertex.insert(child, ProcessEdges { mappings, last_read: None, overlay_writers });
        }
        if shares_memory {
            for other in graph.address_space_of(parent) {
                self.map(graph, child, Edge::all(other, child));
                self.map(graph, child, Edge::all(child, other));
            }
        }
        child
    }

    /// Keeps edges open until [`Processes::end_syscall`].
    pub fn begin_syscall(&mut self, graph: &mut TaintGraph, task: &Task, mut edges: Vec<Edge>) {
        edges.iter().for_each(|edge| graph.open(*edge));
        self.syscalls.entry(task.id).or_default().append(&mut edges);
        task.has_open_edges.store(true, SeqCst);
    }

    pub fn end_syscall(&mut self, graph: &mut TaintGraph, task: &Task) {
        for edge in self.syscalls.remove(&task.id).unwrap_or_default() {
            graph.close(edge);
            graph.note_write(edge.to, 0);
        }
        task.has_open_edges.store(false, SeqCst);
    }

    /// Opens a process's edges for a new mapping. Each process that shares its address space gets them too,
    /// because the mapping stays when the one that made it execs or exits.
    pub fn map_in_address_space(&mut self, graph: &mut TaintGraph, process: VertexId, edges: &[Edge]) {
        for sharer in graph.address_space_of(process) {
            edges.iter().for_each(|edge| self.map(graph, sharer, edge.moved(process, sharer)));
        }
    }

    /// Keeps an edge open until the process execs or exits.
    fn map(&mut self, graph: &mut TaintGraph, process: VertexId, edge: Edge) {
        let mappings = &mut self.by_vertex.entry(process).or_default().mappings;
        if !mappings.contains(&edge) {
            mappings.push(edge);
            graph.open(edge);
        }
    }

    /// Call before a process maps a file on overlayfs for writing.
    ///
    /// A read lease is how sessions and odef learn that a file has no writer. On overlayfs the lease is
    /// on the overlay's inode and a mapping holds the upper one, so after `close` the mapping would go
    /// unseen, and could write into a file that has been lowered. The supervisor's own fd keeps the
    /// lease refused until the process execs or exits.
    pub fn hold_open_for_writing(&mut self, graph: &TaintGraph, process: VertexId, object: &Object) -> sys::Result<()> {
        let writer = Arc::new(with_dac_override(|| file::reopen(object, OFlags::WRONLY | OFlags::NONBLOCK))?);
        for sharer in graph.address_space_of(process) {
            self.by_vertex.entry(sharer).or_default().overlay_writers.insert(object.stat.file_id(), writer.clone());
        }
        Ok(())
    }

    /// The vertices that a process can read through its mappings.
    pub fn mapped_by(&self, process: VertexId) -> impl Iterator<Item = VertexId> {
        let mappings = self.by_vertex.get(&process).into_iter().flat_map(|edges| &edges.mappings);
        mappings.filter(move |edge| edge.to == process).map(|edge| edge.from)
    }

    /// Closes every edge into a file that is known to have no writer, and so no writable mapping.
    pub fn unmap_writers(&mut self, graph: &mut TaintGraph, file: VertexId) {
        if graph.close_incoming(file) {
            self.by_vertex.values_mut().for_each(|edges| edges.mappings.retain(|edge| edge.to != file));
        }
    }

    /// Closes the mappings of a process that has called exec or exited. Returns the vertices that it had mapped.
    pub fn unmap_all(&mut self, graph: &mut TaintGraph, process: VertexId) -> Vec<VertexId> {
        let mappings = self.by_vertex.remove(&process).unwrap_or_default().mappings;
        mappings.into_iter().map(|edge| graph.close_for(process, edge)).collect()
    }

    pub fn note_read(&mut self, process: VertexId, file: Node) {
        self.by_vertex.entry(process).or_default().last_read = Some(file);
    }

    pub fn last_read(&self, process: VertexId) -> Option<Node> {
        self.by_vertex.get(&process)?.last_read
    }
}

/// A command line as the journal keeps it.
pub fn truncate_arguments(arguments: &[Vec<u8>]) -> Vec<Text> {
    let mut room = LONGEST_COMMAND;
    let mut kept = Vec::new();
    for argument in arguments {
        if argument.len() >= room {
            kept.push(Text::new([&argument[..room], "…".as_bytes()].concat()));
            break;
        }
        room -= argument.len() + 1;
        kept.push(Text::new(argument));
    }
    kept
}
