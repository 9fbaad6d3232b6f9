//! One vertex of the taint graph, and the rules for what it takes from another.

use super::summary::TaintSummary;
use crate::policy::Seal;
use crate::provenance::Node;
use crate::sys::stat::Time;

/// The id of a vertex, which is also the number of its first journal node. A file keeps its vertex, and
/// gets a new node for each version. Ids increase, so they also tell which of two vertices is older.
pub type VertexId = u64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VertexKind {
    Process,
    /// A pipe, socket or terminal. What a process writes here before it has read a labelled file counts as typed.
    #[default]
    Channel,
    /// Shared memory, an eventfd or other shared state. It passes on its writers' taint, and makes nothing typed.
    Memory,
    /// A version of a file that is being written.
    File,
    /// A version of a labelled file that is being read, or the host's network.
    Source,
    /// A source that can raise a result, but does not count as having read a labelled file.
    Indirect,
}

/// What moves along an edge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Propagation {
    All,
    /// All taint, but the writer only forwards data, as with `splice`, so it is not the data's author.
    Relay,
    /// Only seals. If the edge leads to a file that starts a new version while it is open, all taint
    /// moves into that version, because the write behind the edge may not have happened yet.
    SealsOnly,
}

/// A flow from one vertex to another. While an edge is kept open, new taint at `from` follows it at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    pub from: VertexId,
    pub to: VertexId,
    pub propagation: Propagation,
}

impl Edge {
    pub fn all(from: VertexId, to: VertexId) -> Edge {
        Edge { from, to, propagation: Propagation::All }
    }

    /// The same edge with the vertex `new` in place of `old`.
    pub fn moved(self, old: VertexId, new: VertexId) -> Edge {
        let [from, to] = [self.from, self.to].map(|end| if end == old { new } else { end });
        Edge { from, to, ..self }
    }
}

/// A set of processes, of which only the single member needs to be known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Writers<T> {
    #[default]
    None,
    One(T),
    Several,
}

impl<T: Copy + PartialEq> Writers<T> {
    fn insert(&mut self, writer: T) {
        *self = if self.has_other_than(writer) { Writers::Several } else { Writers::One(writer) };
    }

    fn has_other_than(self, writer: T) -> bool {
        ![Writers::None, Writers::One(writer)].contains(&self)
    }
}

/// A process between two execs: its vertex, and how often it has called exec.
type ProcessImage = (VertexId, u32);

#[derive(Default)]
pub(super) struct TaintVertex {
    pub kind: VertexKind,
    pub node: Node,
    pub summary: TaintSummary,
    /// Whether it holds typed text. For a file, this is the `authored` evidence.
    pub is_typed: bool,
    /// For a process, whether it has read a labelled file since its last exec. Channels pass this on.
    /// For a file, whether anything has been written to it.
    pub has_read: bool,
    /// Whether content can reach it from where the session cannot follow.
    pub has_unobserved_input: bool,
    pub seal: Option<Seal>,
    pub rejects_seals: bool,
    /// The open edges that start or end here.
    pub edges: Vec<Edge>,

    /// The `Source` nodes of directories that an interactive shell has listed: see [`super::listings`].
    pub listings: Box<[Node]>,
    pub is_interactive_shell: bool,
    /// The number of the last journalled flow into it, or into the process that it was forked from.
    pub last_input: u32,

    /// For a process, its parent's vertex.
    pub parent: VertexId,
    pub execs: u32,
    /// For a channel, the programs that wrote to it before they had read a labelled file.
    authors: Writers<ProcessImage>,
    /// For a channel or a file, all processes that wrote to it.
    pub writers: Writers<VertexId>,
    /// The highest id that was in use at the last of those writes.
    pub newest_at_write: VertexId,
    /// For a file, the latest mtime that the session's own writes can explain.
    pub written_until: Time,
}

impl TaintVertex {
    /// An empty vertex for `node` that keeps what outlasts a file's versions: its seal, edges and writers.
    pub fn renewed(self, kind: VertexKind, node: Node) -> TaintVertex {
        let TaintVertex { seal, rejects_seals, edges, writers, newest_at_write, .. } = self;
        TaintVertex { kind, node, seal, rejects_seals, edges, writers, newest_at_write, ..TaintVertex::default() }
    }

    /// Notes that the vertex has gained content of its own, so that the next flow out of it is journalled.
    pub fn gain_content(&mut self) {
        self.summary.increment(self.node);
    }

    /// Joins `seal` into this vertex's seal. Returns whether that raised it.
    pub fn receive_seal(&mut self, seal: &Seal) -> bool {
        let is_higher = self.seal.as_ref().is_none_or(|held| !held.isl.dominates(&seal.isl));
        if is_higher {
            let isl = self.seal.as_ref().map_or(seal.isl.clone(), |held| held.isl.join(&seal.isl));
            self.seal = Some(Seal { isl, ..seal.clone() });
        }
        is_higher
    }

    /// Whether this process is the author of what it writes along `edge`: it has read no labelled file.
    fn is_author(&self, edge: Edge) -> bool {
        !self.has_read && edge.propagation == Propagation::All
    }

    /// Whether a flow from `from` puts the first typed text into this file.
    pub fn becomes_authored_by(&self, from: &TaintVertex, edge: Edge) -> bool {
        let is_typed = match from.kind {
            VertexKind::Process => from.is_typed || from.is_author(edge),
            VertexKind::Channel => from.is_typed,
            _ => false,
        };
        is_typed && self.kind == VertexKind::File && !self.is_typed
    }

    /// Applies the rules for "typed" and "has read a labelled file". Returns whether the result must be passed on.
    pub fn receive_flags(&mut self, from: &TaintVertex, edge: Edge, newest: VertexId) -> bool {
        use VertexKind::{Channel, File, Memory, Process, Source};
        let before = (self.is_typed, self.has_read, self.authors);
        if from.kind == Process {
            self.writers.insert(edge.from);
            self.newest_at_write = newest;
        }
        let writer = (edge.from, from.execs);
        match (from.kind, self.kind) {
            (Process, File) | (Source, _) => self.has_read = true,
            (Process, Process) => self.is_typed |= from.is_typed,
            (Process, Channel) if from.is_author(edge) => {
                self.is_typed |= from.is_typed;
                self.authors.insert(writer);
            }
            (Process | Channel | Memory, Process | Channel | Memory) => {
                // A program learns nothing from its own self-pipe. After exec it is another program, and does.
                self.is_typed |= from.is_typed || from.authors.has_other_than((edge.to, self.execs));
                self.has_read |= from.has_read;
            }
            // Reading a new file to which nothing has been written is not reading a labelled file.
            (File, Process) => self.has_read |= from.has_read,
            _ => {}
        }
        before != (self.is_typed, self.has_read, self.authors)
    }
}
