//! With `--provenance opens`, the edges that each process keeps open for the fds that it has.
//!
//! `close` is not observed, so an fd's edges stay until a listing of the process's fds no longer shows it.

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{Edge, TaintGraph, VertexId};
use crate::sys::stat::FileId;

/// A process with this many entries or fewer is cheap to list.
const FEW: usize = 32;

/// One direction in which a process can use an object.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FdUse {
    /// None for [`super::channels::ChannelKey::AllAnonymous`].
    pub object: Option<FileId>,
    pub writes: bool,
}

#[derive(Clone, Default)]
struct FdTable {
    edges: FxHashMap<FdUse, Vec<Edge>>,
    /// By thread id, the object that the thread was given last. Its fd may not be installed yet, so a listing
    /// that another thread causes could miss it.
    latest: FxHashMap<i32, Option<FileId>>,
    /// The number of entries after the last listing.
    listed: usize,
}

#[derive(Default)]
pub struct OpenFds(FxHashMap<VertexId, FdTable>);

impl OpenFds {
    /// Gives a child the edges of its parent.
    pub fn fork(&mut self, graph: &mut TaintGraph, parent: VertexId, child: VertexId) {
        let Some(mut table) = self.0.get(&parent).cloned() else { return };
        for edge in table.edges.values_mut().flatten() {
            *edge = edge.moved(parent, child);
            graph.open(*edge);
        }
        table.latest.clear();
        self.0.insert(child, table);
    }

    pub fn contains(&self, process: VertexId, fd_use: FdUse) -> bool {
        self.0.get(&process).is_some_and(|table| table.edges.contains_key(&fd_use))
    }

    /// Opens a process's edges for an fd. Each process that shares its address space gets them too, because
    /// it may share the fd table, which stays when this one execs or exits.
    pub fn add(&mut self, graph: &mut TaintGraph, process: VertexId, thread: i32, fd_use: FdUse, edges: &[Edge]) {
        for sharer in graph.address_space_of(process) {
            let table = self.0.entry(sharer).or_default();
            table.latest.insert(thread, fd_use.object);
            let open = table.edges.entry(fd_use).or_default();
            for edge in edges.iter().map(|edge| edge.moved(process, sharer)) {
                if !open.contains(&edge) {
                    open.push(edge);
                    graph.open(edge);
                }
            }
        }
    }

    /// Whether to list a process's fds before it takes in something new. That keeps the new taint out of what it
    /// has closed. A process with many fds is listed only when they have doubled, so that the total cost is linear.
    pub fn is_listing_due(&self, process: VertexId) -> bool {
        self.0.get(&process).is_some_and(|table| {
            table.edges.len() >= FEW + 2 * table.listed
                || table.listed <= FEW && table.edges.keys().any(|fd_use| fd_use.writes)
        })
    }

    /// Closes the edges of the fds that a listing did not show, and returns the vertices at their other ends.
    ///
    /// If the fd table is shared, another thread can hide an fd from the listing with `dup2` (TOCTOU). Then
    /// `must_keep` is given, and picks the edges that have to stay all the same.
    pub fn close_unlisted(
        &mut self,
        graph: &mut TaintGraph,
        process: VertexId,
        listed: &FxHashSet<FdUse>,
        must_keep: Option<impl Fn(&TaintGraph, FdUse, &[Edge]) -> bool>,
    ) -> Vec<VertexId> {
        let Some(FdTable { edges, latest, listed: count }) = self.0.get_mut(&process) else { return Vec::new() };
        let is_closed = |fd_use: &FdUse, edges: &mut Vec<Edge>| {
            let is_in_doubt = must_keep.as_ref().is_some_and(|must_keep| {
                must_keep(graph, *fd_use, edges) || latest.values().any(|object| *object == fd_use.object)
            });
            !listed.contains(fd_use) && !is_in_doubt
        };
        let closed: Vec<Edge> = edges.extract_if(is_closed).flat_map(|(_, edges)| edges).collect();
        *count = edges.len();
        closed.into_iter().map(|edge| graph.close_for(process, edge)).collect()
    }

    /// Closes all edges of a process that has called exec or exited. Returns the vertices at their other ends.
    pub fn close_all(&mut self, graph: &mut TaintGraph, process: VertexId) -> Vec<VertexId> {
        let edges = self.0.remove(&process).unwrap_or_default().edges.into_values().flatten();
        edges.map(|edge| graph.close_for(process, edge)).collect()
    }

    /// Call when a lease has shown that a file has no writer, and the edges into it have been closed.
    pub fn forget_writers(&mut self, file_id: FileId) {
        for table in self.0.values_mut() {
            table.edges.remove(&FdUse { object: Some(file_id), writes: true });
        }
    }

    pub fn forget_thread(&mut self, process: VertexId, thread: i32) {
        self.0.entry(process).and_modify(|table| _ = table.latest.remove(&thread));
    }

    /// The edges that any process has for an object, with `holder` in place of that process.
    pub fn edges_of(&self, file_id: FileId, holder: VertexId) -> Vec<Edge> {
        let uses = [true, false].map(|writes| FdUse { object: Some(file_id), writes });
        let mut all = Vec::new();
        for (process, table) in &self.0 {
            let edges = uses.iter().filter_map(|fd_use| table.edges.get(fd_use)).flatten();
            all.extend(edges.map(|edge| edge.moved(*process, holder)));
        }
        all
    }
}
