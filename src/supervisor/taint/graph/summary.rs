//! Deduplication of flows: whether a flow carries anything that its receiver does not have yet.
//!
//! This works like a version vector. A node increments its counter when it gains content of its own,
//! and a summary lists the (node, counter) pairs that a vertex has received. Full lists would be
//! quadratic under `cp -r`, so a long one is compacted into a single pair. An error here can only
//! make an old flow look new, which costs a journal line and loses nothing. So the tables that
//! would only grow are emptied when they are full.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::provenance::Node;

/// A summary with more entries than this is compacted.
const LONGEST: usize = 16;
/// This many compactions are remembered, and as many again for each open edge.
const MAX_COMPACTIONS: usize = 2048;
const MAX_COMPACTED_ENTRIES: usize = 14 << 10;

/// Stands for all that a node held when its counter had this value.
type Snapshot = (Node, u32);

/// For each snapshot that was made by compaction, the snapshots that it replaced.
#[derive(Default)]
pub struct Compactions {
    replaced: FxHashMap<Snapshot, Box<[Snapshot]>>,
    /// The table's size when it was last kept.
    kept: usize,
}

impl Compactions {
    /// Empties the table if it is full. Call it only while no taint is moving.
    ///
    /// A forgotten compaction looks new to every vertex, and passing it on makes more compactions. Shared mappings
    /// form cycles of open edges, in which that would feed itself for ever. So the limit grows with the open edges.
    pub fn prune(&mut self, count_open_edges: impl FnOnce() -> usize) {
        if self.replaced.len() >= self.kept + MAX_COMPACTIONS {
            if self.replaced.len() >= MAX_COMPACTIONS * (1 + count_open_edges()) {
                self.replaced.clear();
            }
            self.kept = self.replaced.len();
        }
    }
}

#[derive(Default)]
pub struct TaintSummary {
    counter: u32,
    entries: Vec<Snapshot>,
    /// For the nodes that compacted entries stand for, the highest counter that the vertex is known to have received.
    seen: FxHashMap<Node, u32>,
}

impl TaintSummary {
    fn has(&self, (node, counter): Snapshot) -> bool {
        self.entries.iter().any(|entry| entry.0 == node && entry.1 >= counter)
            || self.seen.get(&node).is_some_and(|seen| *seen >= counter)
    }

    fn mark_seen(&mut self, snapshots: impl IntoIterator<Item = Snapshot>) {
        if self.seen.len() >= MAX_COMPACTED_ENTRIES {
            self.seen.clear();
        }
        for (node, counter) in snapshots {
            self.seen.entry(node).and_modify(|seen| *seen = counter.max(*seen)).or_insert(counter);
        }
    }

    /// Notes that `own`, the node of this summary, has gained content that no other node has.
    pub fn increment(&mut self, own: Node) {
        self.counter += 1;
        self.add((own, self.counter));
    }

    fn add(&mut self, entry: Snapshot) {
        if !self.has(entry) {
            self.entries.retain(|other| other.0 != entry.0);
            self.entries.push(entry);
        }
    }

    /// Adds all that `other` holds. Returns whether any of it was new.
    pub fn merge(&mut self, own: Node, other: &TaintSummary, compactions: &mut Compactions) -> bool {
        let Some(new) = self.first_new_in(other, compactions) else { return false };
        other.entries.iter().for_each(|entry| self.add(*entry));
        // `new` may be nested inside a compacted entry. Unless it is marked as seen, two vertices in a
        // cycle could find it new in each other for ever.
        self.add(new);
        if self.entries.len() > LONGEST {
            let replaced = std::mem::take(&mut self.entries);
            self.mark_seen(replaced.iter().copied());
            self.increment(own);
            compactions.replaced.insert((own, self.counter), replaced.into());
        }
        true
    }

    /// Searches `other`, and what its compacted entries stand for, for a snapshot that this summary lacks.
    fn first_new_in(&mut self, other: &TaintSummary, compactions: &Compactions) -> Option<Snapshot> {
        let mut pending: Vec<Snapshot> = other.entries.iter().copied().filter(|entry| !self.has(*entry)).collect();
        let mut expanded = FxHashSet::default();
        while let Some(entry) = pending.pop() {
            match compactions.replaced.get(&entry) {
                None => return Some(entry),
                Some(parts) if expanded.insert(entry) => pending.extend(parts.iter().filter(|part| !self.has(**part))),
                Some(_) => {}
            }
        }
        // Nothing in the expanded entries was new. Mark them as seen, so that they are not searched again.
        self.mark_seen(expanded);
        None
    }
}
