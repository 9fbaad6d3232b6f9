//! What each process, channel and file holds now. This is pure: moves in, journal events out.
//!
//! The graph knows no labels. It applies the rules about typed text and seals, and tells which moves
//! carry anything new, so that the journal grows with the files touched and not with the calls made.

use rustc_hash::{FxHashMap, FxHashSet};

use super::summary::{Folds, Summary};
use crate::policy::Seal;
use crate::provenance::{Event, Node};

/// A holder's lasting name. A file keeps its slot while its versions are one node after another.
pub type Slot = u64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    Process,
    /// A pipe, socket or terminal: what a process writes before it has read a labelled file is typed.
    #[default]
    Channel,
    /// Shared memory or a counter: it passes on what its writers hold, and adds nothing.
    Memory,
    /// A file that is being written.
    File,
    /// A labelled file that is being read.
    Source,
    /// What can raise a result, but does not count as having read a labelled file.
    Influence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carry {
    All,
    /// The writer only passes on what it is given, so it adds no words by having read nothing.
    Relay,
    /// Only seals move, unless the receiver starts afresh: a write that may not have landed yet.
    Late,
}

/// A way that stays open: a call that may still be running, or a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    pub from: Slot,
    pub to: Slot,
    pub carry: Carry,
}

/// Who wrote into a channel without having read a labelled file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Speakers {
    #[default]
    Nobody,
    /// That process learns nothing by reading its own words back.
    One(Slot),
    Several,
}

#[derive(Default)]
pub struct Holder {
    pub role: Role,
    pub node: Node,
    summary: Summary,
    /// Of a file: whether it holds the user's own words.
    pub typed: bool,
    has_read: bool,
    speakers: Speakers,
    pub is_foreign: bool,
    pub seal: Option<Seal>,
    /// Whether sealed content may not come here.
    pub is_barred: bool,
    /// Of a file: when our last write to it was over. The graph only keeps this.
    pub written_until: i128,
    edges: Vec<Edge>,
}

impl Holder {
    fn tick(&mut self) {
        self.summary.tick(self.node);
    }
}

/// Sealed content would reach this slot, and may not.
#[derive(Debug, PartialEq, Eq)]
pub struct Barred(pub Slot);

#[derive(Default)]
pub struct Graph {
    holders: FxHashMap<Slot, Box<Holder>>,
    folds: Folds,
    last_node: Node,
    /// For the journal, in order.
    pub events: Vec<Event>,
    /// The slots whose seal has changed, for whoever keeps them on disk.
    pub newly_sealed: Vec<Slot>,
}

impl Graph {
    pub fn add(&mut self, role: Role) -> Slot {
        let slot = self.last_node + 1;
        self.renew(slot, role);
        slot
    }

    /// A slot that has been removed is empty.
    pub fn holder(&mut self, slot: Slot) -> &mut Holder {
        self.holders.entry(slot).or_insert_with(|| Box::new(Holder { node: slot, ..Holder::default() }))
    }

    pub fn node(&self, slot: Slot) -> Node {
        self.holders.get(&slot).map_or(slot, |holder| holder.node)
    }

    /// Gives a slot a new, empty node. Its seal and its edges stay. Announce the node, then [`Graph::reconnect`].
    pub fn renew(&mut self, slot: Slot, role: Role) -> Node {
        self.last_node += 1;
        let node = self.last_node;
        let holder = self.holder(slot);
        let Holder { seal, is_barred, edges, .. } = std::mem::take(holder);
        *holder = Holder { role, node, seal, is_barred, edges, ..Holder::default() };
        if matches!(role, Role::File | Role::Source | Role::Influence) {
            holder.tick();
        }
        node
    }

    /// Applies a renewed slot's open edges to it again.
    pub fn reconnect(&mut self, slot: Slot) {
        for edge in self.holder(slot).edges.clone() {
            self.spread(if edge.to == slot && edge.carry == Carry::Late {
                Edge { carry: Carry::All, ..edge }
            } else {
                edge
            });
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        for edge in self.holders.remove(&slot).map_or(Vec::new(), |holder| holder.edges) {
            self.close(edge);
        }
    }

    /// A new process, with all that its parent holds and with its parent's `mappings`.
    pub fn fork(&mut self, parent: Slot, mappings: &[Edge]) -> (Slot, Vec<Edge>) {
        let slot = self.add(Role::Process);
        let parent_node = self.node(parent);
        if let [Some(from), Some(child)] = self.holders.get_disjoint_mut([&parent, &slot]) {
            child.summary.absorb(slot, &from.summary, &mut self.folds);
            (child.typed, child.has_read, child.seal) = (from.typed, from.has_read, from.seal.clone());
        }
        self.events.push(Event::Fork { node: slot, parent: parent_node });
        let own = |end| if end == parent { slot } else { end };
        let mappings: Vec<_> =
            mappings.iter().map(|edge| Edge { from: own(edge.from), to: own(edge.to), ..*edge }).collect();
        mappings.iter().for_each(|edge| self.keep_open(*edge));
        (slot, mappings)
    }

    /// What was typed ends at exec, and what is inherited over it can only raise a result.
    pub fn exec(&mut self, process: Slot) {
        let holder = self.holder(process);
        (holder.typed, holder.has_read) = (false, false);
    }

    /// Adds the user's own words to a file.
    pub fn add_words(&mut self, slot: Slot) {
        if self.take_words(slot) {
            self.spread_from(slot);
        }
    }

    fn take_words(&mut self, slot: Slot) -> bool {
        let holder = self.holder(slot);
        let (node, is_new) = (holder.node, !std::mem::replace(&mut holder.typed, true));
        if is_new {
            holder.tick();
            self.events.push(Event::Words { node });
        }
        is_new
    }

    /// Says that a slot is fed from where we cannot follow.
    pub fn make_foreign(&mut self, slot: Slot) {
        let holder = self.holder(slot);
        if !std::mem::replace(&mut holder.is_foreign, true) {
            holder.tick();
            let node = holder.node;
            self.events.push(Event::Foreign { node });
            self.spread_from(slot);
        }
    }

    /// Makes all that is read from a slot go on record, since it may later prove to be foreign.
    pub fn make_traceable(&mut self, slot: Slot) {
        self.holder(slot).tick();
    }

    /// Whether a process is in a call on it, or has it mapped.
    pub fn is_connected(&self, slot: Slot) -> bool {
        let is_process = |end| self.holders.get(&end).is_some_and(|holder| holder.role == Role::Process);
        self.holders
            .get(&slot)
            .is_some_and(|holder| holder.edges.iter().any(|edge| is_process(edge.from) || is_process(edge.to)))
    }

    pub fn has_inlet(&mut self, slot: Slot) -> bool {
        self.holder(slot).edges.iter().any(|edge| edge.to == slot)
    }

    pub fn file(&mut self, slot: Slot) -> Option<&mut Holder> {
        self.holders.get_mut(&slot).map(Box::as_mut).filter(|holder| holder.role == Role::File)
    }

    /// Closes every edge into a slot. Returns whether any was more than a late write.
    pub fn close_inlets(&mut self, slot: Slot) -> bool {
        let inlets: Vec<_> = self.holder(slot).edges.iter().filter(|edge| edge.to == slot).copied().collect();
        inlets.iter().for_each(|edge| self.close(*edge));
        inlets.iter().any(|edge| edge.carry != Carry::Late)
    }

    /// Keeps an edge open for as long as both its ends are there.
    pub fn keep_open_for_good(&mut self, edge: Edge) {
        if !self.holder(edge.from).edges.contains(&edge) {
            self.keep_open(edge);
        }
    }

    pub fn keep_open(&mut self, edge: Edge) {
        self.holder(edge.from).edges.push(edge);
        self.holder(edge.to).edges.push(edge);
    }

    pub fn close(&mut self, edge: Edge) {
        for end in [edge.from, edge.to] {
            if let Some(edges) = self.holders.get_mut(&end).map(|holder| &mut holder.edges)
                && let Some(at) = edges.iter().rposition(|open| *open == edge)
            {
                edges.swap_remove(at);
            }
        }
    }

    /// Moves content along `edges`, in order, and on along all that is open. If a seal would get
    /// where it may not, nothing moves.
    pub fn flow(&mut self, edges: &[Edge]) -> Result<(), Barred> {
        let is_sealed = |slot: &Slot| self.holders.get(slot).is_some_and(|holder| holder.seal.is_some());
        let mut pending: Vec<Slot> = edges.iter().filter(|edge| is_sealed(&edge.from)).map(|edge| edge.to).collect();
        let mut reached = FxHashSet::default();
        while let Some(slot) = pending.pop() {
            let holder = self.holder(slot);
            if holder.is_barred {
                return Err(Barred(slot));
            }
            if reached.insert(slot) {
                pending.extend(holder.edges.iter().chain(edges).filter(|edge| edge.from == slot).map(|edge| edge.to));
            }
        }
        edges.iter().for_each(|edge| self.spread(*edge));
        Ok(())
    }

    fn spread(&mut self, edge: Edge) {
        if self.pass(edge) {
            self.spread_from(edge.to);
        }
    }

    fn spread_from(&mut self, slot: Slot) {
        let mut changed = vec![slot];
        while let Some(slot) = changed.pop() {
            let outlets: Vec<Edge> = self.holder(slot).edges.iter().filter(|edge| edge.from == slot).copied().collect();
            changed.extend(outlets.into_iter().filter(|edge| self.pass(*edge)).map(|edge| edge.to));
        }
    }

    /// One move. Returns whether the receiver has changed.
    fn pass(&mut self, edge: Edge) -> bool {
        if edge.from == edge.to {
            return false;
        }
        let [Some(from), Some(to)] = self.holders.get_disjoint_mut([&edge.from, &edge.to]) else { return false };
        let before = (to.typed, to.has_read, to.speakers);
        let mut has_changed = false;
        if let Some(seal) = &from.seal
            && to.seal.as_ref().is_none_or(|held| !held.isl.dominates(&seal.isl))
        {
            let isl = to.seal.as_ref().map_or(seal.isl.clone(), |held| held.isl.join(&seal.isl));
            to.seal = Some(Seal { isl, ..seal.clone() });
            self.newly_sealed.push(edge.to);
            has_changed = true;
        }
        if edge.carry == Carry::Late {
            return has_changed;
        }
        let speaks = !from.has_read && edge.carry == Carry::All;
        let brings_words = (from.role, to.role) == (Role::Process, Role::File) && (from.typed || speaks) && !to.typed;
        // Whose words they are goes on record, also if that process holds nothing else.
        if to.summary.absorb(to.node, &from.summary, &mut self.folds) || brings_words {
            self.events.push(Event::Flow { from: from.node, to: to.node });
            has_changed = true;
        }

        match (from.role, to.role) {
            (Role::Process, Role::File) => to.has_read = true,
            (Role::Process, Role::Process) => to.typed |= from.typed,
            (Role::Process, Role::Channel) if speaks && to.speakers != Speakers::One(edge.from) => {
                to.typed |= from.typed;
                to.speakers =
                    if to.speakers == Speakers::Nobody { Speakers::One(edge.from) } else { Speakers::Several };
            }
            (Role::Process | Role::Channel | Role::Memory, Role::Process | Role::Channel | Role::Memory) => {
                to.typed |= from.typed || ![Speakers::Nobody, Speakers::One(edge.to)].contains(&from.speakers);
                to.has_read |= from.has_read;
            }
            // A file that nothing has been written to is no reading matter.
            (Role::File, Role::Process) => to.has_read |= from.has_read,
            (Role::Source, _) => to.has_read = true,
            _ => {}
        }
        has_changed |= before != (to.typed, to.has_read, to.speakers);
        has_changed | (brings_words && self.take_words(edge.to))
    }
}

#[cfg(test)]
mod tests;
