//! The taint graph: what each process, channel and file holds now. Flows go in, and journal events come out.
//!
//! The graph knows no labels. It applies the rules about typed text and seals, and journals only flows
//! that carry something new, so that the journal grows with the files touched and not with the syscalls made.

mod listings;
mod summary;
mod vertex;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::policy::Seal;
use crate::provenance::{Event, Node};
use crate::sys::stat::{self, Time};
use summary::Compactions;
pub use vertex::{Edge, Propagation, VertexId, VertexKind};
use vertex::{TaintVertex, Writers};

/// Sealed content would reach this vertex, which rejects seals.
#[derive(Debug, PartialEq, Eq)]
pub struct SealRejected(pub VertexId);

#[derive(Default)]
pub struct TaintGraph {
    vertices: FxHashMap<VertexId, Box<TaintVertex>>,
    compactions: Compactions,
    last_node: Node,
    /// How many flows have been journalled.
    flows: u32,
    /// All of the session's events pass through here, because their order is their meaning.
    events: Vec<Event>,
    /// The vertices whose seal a flow has raised, until [`TaintGraph::take_newly_sealed`].
    newly_sealed: Vec<VertexId>,
    has_seals: bool,
}

/// Vertices and events.
impl TaintGraph {
    pub fn add(&mut self, kind: VertexKind) -> VertexId {
        let id = self.last_node + 1;
        self.renew(id, kind);
        id
    }

    /// Gives a vertex a new, empty node. Record the event that announces it, then call [`TaintGraph::reconnect`].
    pub fn renew(&mut self, id: VertexId, kind: VertexKind) -> Node {
        self.last_node += 1;
        let node = self.last_node;
        let vertex = self.vertex(id);
        *vertex = std::mem::take(vertex).renewed(kind, node);
        if matches!(kind, VertexKind::File | VertexKind::Source | VertexKind::Indirect) {
            vertex.gain_content();
        }
        node
    }

    pub fn remove(&mut self, id: VertexId) {
        for edge in self.vertices.remove(&id).map_or(Vec::new(), |vertex| vertex.edges) {
            self.close(edge);
        }
    }

    /// A vertex that has been removed comes back empty.
    fn vertex(&mut self, id: VertexId) -> &mut TaintVertex {
        self.vertices.entry(id).or_insert_with(|| Box::new(TaintVertex::default().renewed(VertexKind::Channel, id)))
    }

    fn satisfies(&self, id: VertexId, test: impl FnOnce(&TaintVertex) -> bool) -> bool {
        self.vertices.get(&id).is_some_and(|vertex| test(vertex))
    }

    /// The journal node that stands for a vertex now.
    pub fn node(&self, id: VertexId) -> Node {
        self.vertices.get(&id).map_or(id, |vertex| vertex.node)
    }

    pub fn is(&self, id: VertexId, kind: VertexKind) -> bool {
        self.satisfies(id, |vertex| vertex.kind == kind)
    }

    pub fn record(&mut self, event: Event) {
        self.events.push(event);
    }

    pub fn drain_events(&mut self) -> impl ExactSizeIterator<Item = Event> {
        self.events.drain(..)
    }

    /// Adds a process that holds all that `parent` holds.
    pub fn fork(&mut self, parent: VertexId) -> VertexId {
        let id = self.add(VertexKind::Process);
        if let [Some(from), Some(child)] = self.vertices.get_disjoint_mut([&parent, &id]) {
            child.summary.merge(id, &from.summary, &mut self.compactions);
            (child.is_typed, child.has_read, child.seal) = (from.is_typed, from.has_read, from.seal.clone());
            (child.listings, child.is_interactive_shell) = (from.listings.clone(), from.is_interactive_shell);
            (child.parent, child.last_input) = (parent, from.last_input);
        }
        self.record(Event::Fork { node: id, parent: self.node(parent) });
        id
    }

    /// Typed text ends at exec, and taint from before the exec no longer counts as having read a labelled file.
    pub fn exec(&mut self, process: VertexId) {
        let vertex = self.vertex(process);
        (vertex.is_typed, vertex.has_read, vertex.execs) = (false, false, vertex.execs.wrapping_add(1));
        vertex.listings = Box::default();
    }

    pub fn last_input(&self, id: VertexId) -> u32 {
        self.vertices.get(&id).map_or(0, |vertex| vertex.last_input)
    }

    pub fn is_typed(&self, id: VertexId) -> bool {
        self.satisfies(id, |vertex| vertex.is_typed)
    }

    /// Adds a channel of which every read is typed text.
    pub fn add_typed_input(&mut self) -> VertexId {
        let id = self.add(VertexKind::Channel);
        self.vertex(id).is_typed = true;
        id
    }

    /// Notes that a file holds the user's own words.
    pub fn mark_authored(&mut self, file: VertexId) {
        if self.set_authored(file) {
            self.propagate_from(file);
        }
    }

    /// Returns whether the file was not authored before.
    fn set_authored(&mut self, file: VertexId) -> bool {
        let vertex = self.vertex(file);
        let (node, is_new) = (vertex.node, !std::mem::replace(&mut vertex.is_typed, true));
        if is_new {
            vertex.gain_content();
            self.record(Event::Typed { node });
        }
        is_new
    }

    pub fn has_unobserved_input(&self, id: VertexId) -> bool {
        self.satisfies(id, |vertex| vertex.has_unobserved_input)
    }

    /// Notes that content reaches a vertex from where the session cannot follow. It is Public at the session's label.
    pub fn mark_unobserved_input(&mut self, id: VertexId) {
        let vertex = self.vertex(id);
        if !std::mem::replace(&mut vertex.has_unobserved_input, true) {
            vertex.gain_content();
            let node = vertex.node;
            self.record(Event::Unobserved { node });
            self.propagate_from(id);
        }
    }

    /// Has flows out of a vertex journalled even while it is empty, because it may later prove to have been unobserved.
    pub fn journal_all_reads(&mut self, id: VertexId) {
        self.vertex(id).gain_content();
    }

    /// Notes that the session's own writes explain a file's mtime until `margin` nanoseconds from now.
    pub fn note_write(&mut self, id: VertexId, margin: Time) {
        if let Some(file) = self.vertices.get_mut(&id).filter(|vertex| vertex.kind == VertexKind::File) {
            file.written_until = file.written_until.max(stat::now() + margin);
        }
    }

    /// Whether a file that is being written was modified when no syscall or mapping of the session was writing it.
    pub fn is_unexplained_mtime(&self, id: VertexId, mtime: Time) -> bool {
        self.satisfies(id, |vertex| vertex.kind == VertexKind::File && mtime > vertex.written_until)
            && mtime <= stat::now()
            && !self.edges(id).any(|edge| edge.to == id)
    }

    /// Whether a single process wrote all of a vertex: `reader`, or an ancestor before the fork that led to `reader`.
    pub fn was_prefilled_for(&self, id: VertexId, reader: VertexId) -> bool {
        self.satisfies(id, |vertex| {
            let parent_if_forked_later = |process: &VertexId| {
                self.vertices.get(process).filter(|_| *process > vertex.newest_at_write).map(|it| it.parent)
            };
            let Writers::One(writer) = vertex.writers else { return false };
            std::iter::successors(Some(reader), parent_if_forked_later).any(|process| process == writer)
        })
    }
}

/// Seals.
impl TaintGraph {
    pub fn seal(&self, id: VertexId) -> Option<&Seal> {
        self.vertices.get(&id)?.seal.as_ref()
    }

    pub fn set_seal(&mut self, id: VertexId, seal: Option<Seal>) {
        self.has_seals |= seal.is_some();
        self.vertex(id).seal = seal;
    }

    /// Whether the session has met a seal. Until then, the costly checks that protect seals are skipped.
    pub fn has_seals(&self) -> bool {
        self.has_seals
    }

    /// Notes that a process is about to get an fd of a sealed object.
    pub fn expect_seals(&mut self) {
        self.has_seals = true;
    }

    pub fn rejects_seals(&self, id: VertexId) -> bool {
        self.satisfies(id, |vertex| vertex.rejects_seals)
    }

    /// From now on, a flow that would bring sealed content to this vertex is refused.
    pub fn reject_seals(&mut self, id: VertexId) {
        self.vertex(id).rejects_seals = true;
    }

    pub fn take_newly_sealed(&mut self) -> Vec<VertexId> {
        std::mem::take(&mut self.newly_sealed)
    }
}

/// Edges and propagation.
impl TaintGraph {
    fn edges(&self, id: VertexId) -> impl Iterator<Item = Edge> {
        self.vertices.get(&id).into_iter().flat_map(|vertex| vertex.edges.iter().copied())
    }

    pub fn open(&mut self, edge: Edge) {
        self.vertex(edge.from).edges.push(edge);
        self.vertex(edge.to).edges.push(edge);
    }

    /// Keeps an edge open until one of its ends is removed.
    pub fn open_permanently(&mut self, edge: Edge) {
        if !self.vertex(edge.from).edges.contains(&edge) {
            self.open(edge);
        }
    }

    pub fn close(&mut self, edge: Edge) {
        for end in [edge.from, edge.to] {
            if let Some(edges) = self.vertices.get_mut(&end).map(|vertex| &mut vertex.edges)
                && let Some(at) = edges.iter().rposition(|open| *open == edge)
            {
                edges.swap_remove(at);
            }
        }
    }

    /// Closes an edge that a process has kept open, and may have written along until now. Returns its other end.
    pub fn close_for(&mut self, process: VertexId, edge: Edge) -> VertexId {
        self.close(edge);
        self.note_write(edge.to, 0);
        if edge.from == process { edge.to } else { edge.from }
    }

    /// The vertices at the other ends of a vertex's open edges.
    pub fn neighbours(&self, id: VertexId) -> impl Iterator<Item = VertexId> {
        self.edges(id).map(move |edge| if edge.from == id { edge.to } else { edge.from })
    }

    /// Closes every edge into a vertex. Returns whether any of them carried more than seals, as a mapping does.
    pub fn close_incoming(&mut self, id: VertexId) -> bool {
        let incoming: Vec<_> = self.edges(id).filter(|edge| edge.to == id).collect();
        incoming.iter().for_each(|edge| self.close(*edge));
        incoming.iter().any(|edge| edge.propagation != Propagation::SealsOnly)
    }

    /// Whether a process is in a syscall on a vertex, or has it mapped.
    pub fn is_in_use(&self, id: VertexId) -> bool {
        self.edges(id).any(|edge| self.is(edge.from, VertexKind::Process) || self.is(edge.to, VertexKind::Process))
    }

    /// Whether a vertex has no open edge and no seal.
    pub fn is_idle(&self, id: VertexId) -> bool {
        !self.satisfies(id, |vertex| !vertex.edges.is_empty() || vertex.seal.is_some())
    }

    /// Whether open edges lead both into and out of a vertex, so that removing it would cut a path.
    pub fn is_on_a_path(&self, id: VertexId) -> bool {
        self.edges(id).any(|edge| edge.to == id) && self.edges(id).any(|edge| edge.from == id)
    }

    /// A process and those that share its address space. `CLONE_VM` joins each two of them by edges both ways.
    pub fn address_space_of(&self, process: VertexId) -> Vec<VertexId> {
        let writers = self.edges(process).filter(|edge| edge.to == process && self.is(edge.from, VertexKind::Process));
        let sharers = writers.filter(|edge| self.edges(process).any(|back| back == Edge::all(process, edge.from)));
        let mut all: Vec<_> = sharers.map(|edge| edge.from).chain([process]).collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Applies a renewed vertex's open edges to its new node.
    pub fn reconnect(&mut self, id: VertexId) {
        for edge in self.vertex(id).edges.clone() {
            let is_pending_write = edge.to == id && edge.propagation == Propagation::SealsOnly;
            self.propagate(if is_pending_write { Edge::all(edge.from, id) } else { edge });
        }
    }

    /// Moves taint along `edges`, in order, and onwards along every open edge. If a seal would reach a
    /// vertex that rejects seals, nothing moves.
    pub fn flow(&mut self, edges: &[Edge]) -> Result<(), SealRejected> {
        let mut pending: Vec<_> = edges.iter().filter(|edge| self.seal(edge.from).is_some()).map(|it| it.to).collect();
        let mut reached = FxHashSet::default();
        while let Some(id) = pending.pop() {
            if self.rejects_seals(id) {
                return Err(SealRejected(id));
            }
            if reached.insert(id) {
                let outgoing = self.edges(id).chain(edges.iter().copied()).filter(|edge| edge.from == id);
                pending.extend(outgoing.map(|edge| edge.to));
            }
        }
        self.compactions.prune(|| self.vertices.values().map(|vertex| vertex.edges.len()).sum::<usize>() / 2);
        edges.iter().for_each(|edge| self.propagate(*edge));
        Ok(())
    }

    fn propagate(&mut self, edge: Edge) {
        if self.apply(edge) {
            self.propagate_from(edge.to);
        }
    }

    fn propagate_from(&mut self, id: VertexId) {
        let mut changed = vec![id];
        while let Some(id) = changed.pop() {
            let outgoing: Vec<Edge> = self.edges(id).filter(|edge| edge.from == id).collect();
            changed.extend(outgoing.into_iter().filter(|edge| self.apply(*edge)).map(|edge| edge.to));
        }
    }

    /// Moves taint along one edge. Returns whether the receiver has changed.
    fn apply(&mut self, edge: Edge) -> bool {
        if edge.from == edge.to {
            return false;
        }
        let [Some(from), Some(to)] = self.vertices.get_disjoint_mut([&edge.from, &edge.to]) else { return false };
        let mut has_changed = from.seal.as_ref().is_some_and(|seal| to.receive_seal(seal));
        if has_changed {
            self.newly_sealed.push(edge.to);
        }
        if edge.propagation == Propagation::SealsOnly {
            return has_changed;
        }
        let becomes_authored = to.becomes_authored_by(from, edge);
        // The flow from a file's author is journalled even if it carries no taint, so that a trace can name the author.
        if to.summary.merge(to.node, &from.summary, &mut self.compactions) || becomes_authored {
            self.events.push(Event::Flow { from: from.node, to: to.node });
            self.flows = self.flows.wrapping_add(1);
            (to.last_input, has_changed) = (self.flows, true);
        }
        has_changed |= to.receive_listings(from, &mut self.events);
        has_changed |= to.receive_flags(from, edge, self.last_node);
        has_changed | (becomes_authored && self.set_authored(edge.to))
    }
}

#[cfg(test)]
mod tests;
