//! `copy` evidence: a written file is byte for byte one that the session read.

use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::provenance::{Content, Node};
use crate::supervisor::resolve::Resolver;
use crate::sys::file;
use crate::sys::stat::{FileId, Stat};
use crate::tree::content::{PastTheEnd, content_with};

/// After the file that its writer read last, a written file is compared with this many others of its size.
const MAX_COMPARED: usize = 256;

/// The files that were read are kept in two generations of this size. When the newer is full, the older is dropped.
const GENERATION: usize = 32 << 10;

/// A labelled file that the session has read.
struct Original {
    /// The node of its `Source` event.
    node: Node,
    file_id: FileId,
    path: Box<[u8]>,
    /// A file with no owner is hashed only once a file of its size has been written. None if that failed.
    content: OnceLock<Option<Box<Content>>>,
}

impl Original {
    /// A file with no owner counts at its label whatever it holds, so it does not matter if it has changed
    /// since it was read. A failure only means that there is no `copy` evidence.
    fn hash(&self, resolver: &Resolver, size: u64) -> Option<Box<Content>> {
        let fd = resolver.open_path(&self.path).ok()?;
        Stat::of(&fd).ok().filter(|stat| stat.file_id() == self.file_id && stat.size() == size)?;
        content_with(file::open_for_reading(fd.as_fd()).ok()?.as_fd(), size, PastTheEnd::AssumeZeros).ok().map(Box::new)
    }
}

/// The labelled files that the session has read lately. It has a lock of its own, which is never held while a
/// file is hashed.
#[derive(Default)]
pub struct Originals(Mutex<OriginalsBySize>);

#[derive(Default)]
struct OriginalsBySize {
    /// Each list is in the order of its nodes.
    lists: FxHashMap<u64, Vec<Arc<Original>>>,
    /// The node with which the newer generation began, and how many files it has.
    newer: (Node, usize),
}

impl OriginalsBySize {
    fn retain(&mut self, keep: impl Fn(&Original) -> bool) {
        self.lists.retain(|_, list| {
            list.retain(|original| keep(original));
            !list.is_empty()
        });
    }
}

impl Originals {
    /// Drops files that were deleted long enough ago for their copies to be finished.
    pub fn forget(&self, deleted: &FxHashSet<FileId>) {
        self.0.lock().retain(|original| !deleted.contains(&original.file_id));
    }

    pub fn add(&self, node: Node, stat: &Stat, path: Vec<u8>, content: Option<Content>) {
        if stat.size() > 0 {
            let content = content.map_or_else(OnceLock::new, |content| OnceLock::from(Some(Box::new(content))));
            let original = Original { node, file_id: stat.file_id(), path: path.into(), content };
            let mut all = self.0.lock();
            if let (first, GENERATION..) = all.newer {
                all.retain(|original| original.node >= first);
                all.newer = (node, 0);
            }
            all.newer.1 += 1;
            all.lists.entry(stat.size()).or_default().push(Arc::new(original));
        }
    }

    /// The node of a file of which `content` is a copy. `likely` is tried first.
    pub fn find(&self, resolver: &Resolver, content: &Content, size: u64, likely: Option<Node>) -> Option<Node> {
        let matches = |original: &Arc<Original>| {
            let held = original.content.get_or_init(|| original.hash(resolver, size));
            held.as_ref().is_some_and(|held| content.is_copy_of(held))
        };
        let first = self.0.lock().lists.get(&size).map(|all| {
            all.binary_search_by_key(&likely, |original| Some(original.node)).ok().map(|at| all[at].clone())
        })?;
        let latest =
            || Some(self.0.lock().lists.get(&size)?.iter().rev().take(MAX_COMPARED).cloned().collect::<Vec<_>>());
        first.filter(matches).or_else(|| latest()?.into_iter().find(matches)).map(|original| original.node)
    }
}
