//! Indirect sources: programs that are run, directory listings, link targets and the xattrs of directories.
//!
//! They can raise a result, but do not count as having read a labelled file.

use std::mem::{Discriminant, discriminant};

use rustc_hash::FxHashMap;

use super::graph::{TaintGraph, VertexId, VertexKind};
use super::session::{SessionFacts, content_label};
use crate::label::Label;
use crate::policy::Seal;
use crate::provenance::{Event, SourceKind};
use crate::supervisor::resolve::Object;
use crate::sys::stat::FileId;

/// The cache is emptied at this size. An object that is read again then gets another `Source` event.
const CAPACITY: usize = 7 << 10;

#[derive(Default)]
pub struct IndirectSources {
    /// The vertices that can serve every reader, each with the label that its object had.
    cache: FxHashMap<(FileId, Discriminant<SourceKind>), (Label, VertexId)>,
    /// The seals of symbolic links in private space, which has no xattrs to hold them.
    link_seals: FxHashMap<FileId, Seal>,
}

/// Whether what is read stays the same for as long as the object's label does. A link's target never changes.
fn is_cacheable(object: &Object, reading: SourceKind) -> bool {
    matches!(reading, SourceKind::Label | SourceKind::Names | SourceKind::ShellNames) || object.stat.is_link()
}

impl IndirectSources {
    /// Calls `read` with a vertex that stands for `reading` of a labelled object.
    pub fn with_vertex<T>(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        object: &Object,
        reading: SourceKind,
        read: impl FnOnce(&mut TaintGraph, VertexId) -> T,
    ) -> T {
        let (label, file_id, is_cacheable) =
            (content_label(object), object.stat.file_id(), is_cacheable(object, reading));
        let key = (file_id, discriminant(&reading));
        let cached = self.cache.get(&key).filter(|(known, _)| is_cacheable && *known == label).map(|(_, id)| *id);
        let id = cached.unwrap_or_else(|| {
            let node = graph.add(VertexKind::Indirect);
            graph.record(Event::Source { node, object: session.journal_object(object), label: label.clone(), reading });
            node
        });
        graph.set_seal(id, session.seal_to_propagate(object.seal()).or_else(|| self.link_seals.get(&file_id).cloned()));
        let result = read(graph, id);
        if !is_cacheable {
            graph.remove(id);
        } else if cached.is_none() {
            if self.cache.len() >= CAPACITY {
                self.cache.drain().for_each(|(_, (_, old))| graph.remove(old));
            }
            self.cache.insert(key, (label, id)).into_iter().for_each(|(_, old)| graph.remove(old));
        }
        result
    }

    pub fn seal_private_link(&mut self, link: FileId, seal: Seal) {
        self.link_seals.insert(link, seal);
    }

    /// Call when an object has no name and no fd left.
    pub fn forget_link_seal(&mut self, file_id: FileId) {
        self.link_seals.remove(&file_id);
    }

    pub fn forget(&mut self, graph: &mut TaintGraph, file_id: FileId) {
        for reading in [SourceKind::Label, SourceKind::Text, SourceKind::Names, SourceKind::ShellNames] {
            self.cache.remove(&(file_id, discriminant(&reading))).into_iter().for_each(|(_, id)| graph.remove(id));
        }
    }
}
