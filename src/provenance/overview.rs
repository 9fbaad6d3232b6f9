//! The graph for `mls export`: commands and data, and the flows between them, without the order of events.

use indexmap::IndexSet;

use super::event::Evidence;
use super::graph::{ChainId, ChainKind, CommandId, ObjectId, ProvenanceGraph, StateCause, StateId, VersionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Vertex {
    Command(CommandId),
    /// An object as a session found it, where no recorded version accounts for that.
    Object(ObjectId),
    Version(VersionId),
    /// A pipe, a socket, a terminal or shared memory.
    Channel(ChainId),
    Network,
}

#[derive(Default)]
pub struct ExportGraph {
    pub vertices: IndexSet<Vertex>,
    /// From and to, as indices into `vertices`.
    pub edges: IndexSet<(usize, usize)>,
}

impl ProvenanceGraph {
    pub fn overview(&self) -> ExportGraph {
        let mut overview = ExportGraph::default();
        let mut connect = |from, to| {
            if from != to {
                let edge = (overview.vertices.insert_full(from).0, overview.vertices.insert_full(to).0);
                overview.edges.insert(edge);
            }
        };
        for id in self.state_ids() {
            let (state, to) = (&self[id], self.vertex(id));
            let has_content = |&parent: &StateId| !matches!(self[self[parent].chain].kind, ChainKind::Listing { .. });
            state.parents().filter(has_content).for_each(|parent| connect(self.vertex(parent), to));
            // A file that nothing flowed into still has the command that made it.
            if let (Vertex::Version(version), Some(command)) = (to, state.command)
                && self.head(version) == id
            {
                connect(Vertex::Command(command), to);
            }
        }
        overview
    }

    fn vertex(&self, id: StateId) -> Vertex {
        let state = &self[id];
        match (self[state.chain].kind, &state.cause, state.command) {
            (ChainKind::Process, _, Some(command)) => Vertex::Command(command),
            (ChainKind::Process | ChainKind::Channel | ChainKind::Upload, ..) => Vertex::Channel(state.chain),
            (ChainKind::Network, ..) => Vertex::Network,
            (ChainKind::Version(version), ..) => Vertex::Version(version),
            (ChainKind::Source(_), StateCause::Read { from: Some(from), .. }, _) => self.vertex(*from),
            (ChainKind::Source(object) | ChainKind::Listing { directory: object, .. }, ..) => Vertex::Object(object),
        }
    }

    /// The object that a vertex is, and the evidence for it if it is a finished version.
    pub fn object_of_vertex(&self, vertex: Vertex) -> Option<(ObjectId, Option<Evidence>)> {
        match vertex {
            Vertex::Object(object) => Some((object, None)),
            Vertex::Version(version) => Some((self[version].object, self[version].evidence())),
            Vertex::Command(_) | Vertex::Channel(_) | Vertex::Network => None,
        }
    }
}
