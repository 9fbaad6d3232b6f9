//! `copy` evidence: a file is byte for byte one that the session read.

use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::Recorder;
use crate::provenance::{Content, Node};
use crate::sys::file;
use crate::sys::stat::{FileId, Stat};
use crate::tree::content::content_of;

/// After the file that its writer read last, a file is compared with this many others of its size.
const MOST_COMPARED: usize = 256;

struct Original {
    /// Its `Source` node.
    node: Node,
    file_id: FileId,
    path: Box<[u8]>,
    /// A file with no owner is hashed only when something of its size is written.
    content: OnceLock<Option<Box<Content>>>,
}

/// The labelled files that the session has read, by size, in the order of their nodes.
#[derive(Default)]
pub(super) struct Originals(FxHashMap<u64, Vec<Arc<Original>>>);

impl Originals {
    pub fn add(&mut self, node: Node, stat: &Stat, path: Vec<u8>, content: Option<Content>) {
        if stat.size() > 0 {
            let content = content.map_or_else(OnceLock::new, |content| OnceLock::from(Some(Box::new(content))));
            let original = Original { node, file_id: stat.file_id(), path: path.into(), content };
            self.0.entry(stat.size()).or_default().push(Arc::new(original));
        }
    }
}

impl Recorder {
    pub(super) fn original_of(&self, content: &Content, size: u64, likely: Option<Node>) -> Option<Node> {
        let holds_it = |original: &Arc<Original>| {
            original.content.get_or_init(|| self.hash(original, size).map(Box::new)).as_ref().is_some_and(|held| {
                held.data == content.data && (content.attributes.is_none() || held.attributes == content.attributes)
            })
        };
        let first = self.books().originals.0.get(&size).map(|all| {
            all.binary_search_by_key(&likely, |original| Some(original.node)).ok().map(|at| all[at].clone())
        })?;
        let latest =
            || Some(self.books().originals.0.get(&size)?.iter().rev().take(MOST_COMPARED).cloned().collect::<Vec<_>>());
        first.filter(holds_it).or_else(|| latest()?.into_iter().find(holds_it)).map(|original| original.node)
    }

    /// Whatever such a file holds by now is at its label, so it need not be what was read.
    fn hash(&self, original: &Original, size: u64) -> Option<Content> {
        let handle = self.resolver.handle_at(&original.path).ok()?;
        Stat::of(&handle).ok().filter(|stat| stat.file_id() == original.file_id && stat.size() == size)?;
        content_of(file::open_for_reading(handle.as_fd()).ok()?.as_fd(), size).ok()
    }
}
