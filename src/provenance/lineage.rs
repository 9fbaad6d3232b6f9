//! Where an object's content came from, where it went, and who read it.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{ChainKind, CommandId, ObjectId, ProvenanceGraph, StateCause, StateId, VersionId};
use super::runs::DowngradeRun;
use crate::text::Text;

/// One object in a lineage. Each is listed once, after the one through which it was first reached.
#[derive(Debug)]
pub struct LineageEntry {
    pub object: ObjectId,
    /// An index into the same list. Those that the walk started from have none.
    pub parent: Option<usize>,
    /// The commands between it and its parent, in the order in which the content went through them.
    pub commands: Vec<CommandId>,
    /// Whether the content is in what the object holds now, and not only in an earlier version.
    pub is_current: bool,
    /// The hosts from which content reached it with no object in between, each with the commands that it went through.
    pub hosts: Vec<(Text, Vec<CommandId>)>,
}

/// A place in the walk: a state, or every version of an object, for a read whose version is not known.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum WalkPosition {
    State(StateId),
    Object(ObjectId),
}

/// No more commands than this are named between two objects.
const LONGEST_PIPELINE: usize = 8;

impl ProvenanceGraph {
    fn before(&self, point: WalkPosition) -> Vec<WalkPosition> {
        match point {
            WalkPosition::Object(object) => {
                self.versions_of(object).map(|version| WalkPosition::State(self.head(version))).collect()
            }
            WalkPosition::State(state) => {
                let is_unversioned = matches!(self[state].cause, StateCause::Read { from: None, .. });
                let object = self.object_of(state).filter(|_| is_unversioned);
                self[state].parents().map(WalkPosition::State).chain(object.map(WalkPosition::Object)).collect()
            }
        }
    }

    /// Whether the object may still hold a version. Only a finished one is known to replace the last.
    fn is_current(&self, version: VersionId) -> bool {
        let latest = self[self[version].object].latest;
        latest.is_none_or(|latest| latest == version || self[latest].finish.is_none())
    }

    /// Whether a session has begun to write `object` since a request was made. True if the request is not on record.
    pub fn is_written_since_request(&self, object: ObjectId, number: u32) -> bool {
        self.requests.get(&number).is_none_or(|&(first, _)| self[object].latest.is_some_and(|latest| latest >= first))
    }

    /// Whether a session has renamed or linked `object` since a request was made. True if the request is not on record.
    pub fn is_named_since_request(&self, object: ObjectId, number: u32) -> bool {
        self.requests.get(&number).is_none_or(|&(_, record)| self[object].named_in > record)
    }

    /// Whether the latest version of `object` was finished before a request was made.
    pub fn was_finished_before_request(&self, object: ObjectId, number: u32) -> bool {
        self[object].latest.is_some_and(|latest| self[latest].finish.is_some())
            && self.requests.get(&number).is_some_and(|&(_, record)| self[object].finished_in < record)
    }

    /// What `object` was made from, nearest first. The flag says that the walk was cut short, after
    /// `most` objects or a hundred times as many states.
    pub fn sources(&self, object: ObjectId, most: usize) -> (Vec<LineageEntry>, bool) {
        let versions = self.versions_of(object).take_while(|&version| self.is_current(version));
        let start = versions.map(|version| WalkPosition::State(self.head(version)));
        let mut walk = LineageWalk::new(self, &[object], start);
        let is_truncated = walk.run(most, |point| self.before(point));
        walk.lineage.iter_mut().for_each(|entry| entry.commands.reverse());
        (walk.lineage, is_truncated)
    }

    /// All that was made from any version of these objects.
    pub fn products(&self, objects: &[ObjectId]) -> Vec<LineageEntry> {
        let points = self.state_ids().map(WalkPosition::State);
        let points = points.chain((0..self.objects.count()).map(ObjectId::at).map(WalkPosition::Object));
        let mut edges: Vec<_> = points.flat_map(|to| self.before(to).into_iter().map(move |from| (from, to))).collect();
        edges.sort_unstable();
        let after = |point: WalkPosition| {
            let first = edges.partition_point(|&(from, _)| from < point);
            edges[first..].iter().take_while(|&&(from, _)| from == point).map(|&(_, to)| to).collect()
        };
        let wanted: FxHashSet<_> = objects.iter().collect();
        let start = self.state_ids().filter(|&state| self.object_of(state).is_some_and(|its| wanted.contains(&its)));
        let mut walk =
            LineageWalk { is_forward: true, ..LineageWalk::new(self, objects, start.map(WalkPosition::State)) };
        walk.run(usize::MAX, after);
        // A file that turned out to be a copy of something else does not hold what flowed into it. Drop such
        // entries, unless they lead to one that is kept.
        let mut is_kept = vec![false; walk.lineage.len()];
        for (index, entry) in walk.lineage.iter_mut().enumerate().rev() {
            let is_reached = |&version: &VersionId| walk.seen.contains(&WalkPosition::State(self.head(version)));
            let mut reached = self.versions_of(entry.object).filter(is_reached).peekable();
            is_kept[index] |= entry.parent.is_none() || reached.peek().is_some();
            entry.is_current = entry.parent.is_none() || reached.any(|version| self.is_current(version));
            if let Some(parent) = entry.parent {
                is_kept[parent] |= is_kept[index];
            }
        }
        let (mut kept, mut moved_to) = (Vec::new(), Vec::new());
        for (entry, is_kept) in walk.lineage.into_iter().zip(is_kept) {
            moved_to.push(kept.len());
            kept.extend(is_kept.then(|| LineageEntry { parent: entry.parent.map(|parent| moved_to[parent]), ..entry }));
        }
        kept
    }

    /// The commands that read any of `objects`: ever, or since a run of `odef`.
    pub fn readers(
        &self,
        objects: &FxHashSet<ObjectId>,
        since: Option<&DowngradeRun>,
    ) -> BTreeSet<(CommandId, ObjectId)> {
        let reads = self.states.iter().skip(since.map_or(0, |run| run.since.index())).filter_map(|state| {
            let object = self.object_of(state.input()?).filter(|object| objects.contains(object))?;
            let is_read = self[state.chain].kind == ChainKind::Process || matches!(state.cause, StateCause::Copy(_));
            Some((state.command.filter(|_| is_read)?, object))
        });
        reads.collect()
    }

    /// The commands that wrote what an object holds now, the first first.
    pub fn writers(&self, object: ObjectId) -> Vec<CommandId> {
        let Some(version) = self[object].latest else { return Vec::new() };
        let states = std::iter::successors(Some(self.head(version)), |&state| self[state].before);
        // The first state names the command that opened the file, which is usually a shell, so it is skipped.
        let written = states.filter(|&state| self[state].before.is_some() || state == self.head(version));
        let mut commands: Vec<_> = written.filter_map(|state| self[state].command).collect();
        commands.sort_unstable();
        commands.dedup();
        commands
    }
}

/// A breadth-first walk over states, which notes each object that it enters.
struct LineageWalk<'a> {
    graph: &'a ProvenanceGraph,
    is_forward: bool,
    lineage: Vec<LineageEntry>,
    index_of: FxHashMap<ObjectId, usize>,
    seen: FxHashSet<WalkPosition>,
    /// Each with the index of the entry that it was reached from, and the commands passed since.
    queue: VecDeque<(WalkPosition, usize, Vec<CommandId>)>,
}

impl<'a> LineageWalk<'a> {
    fn new(
        graph: &'a ProvenanceGraph,
        objects: &[ObjectId],
        start: impl Iterator<Item = WalkPosition>,
    ) -> LineageWalk<'a> {
        let seen: FxHashSet<_> = start.collect();
        let queue = BTreeSet::from_iter(&seen).into_iter().map(|&point| (point, 0, Vec::new())).collect();
        let mut walk =
            LineageWalk { graph, is_forward: false, lineage: Vec::new(), index_of: FxHashMap::default(), seen, queue };
        for &object in objects {
            walk.enter(object, None, Vec::new());
        }
        walk
    }

    fn enter(&mut self, object: ObjectId, parent: Option<usize>, commands: Vec<CommandId>) -> usize {
        *self.index_of.entry(object).or_insert_with(|| {
            self.lineage.push(LineageEntry { object, parent, commands, is_current: true, hosts: Vec::new() });
            self.lineage.len() - 1
        })
    }

    /// Adds to `commands` the command of a process, or the one that made a file directly from another.
    fn pass(&self, id: StateId, commands: &mut Vec<CommandId>) {
        let (graph, state) = (self.graph, &self.graph[id]);
        let is_named = match graph[state.chain].kind {
            // A program is named where content enters or leaves it, not where it only ran another.
            ChainKind::Process => state.input().is_some() || commands.is_empty(),
            ChainKind::Version(_) => state.input().is_some_and(|input| graph.object_of(input).is_some()),
            _ => false,
        };
        if is_named && commands.len() < LONGEST_PIPELINE {
            commands.extend(state.command.filter(|command| !commands.contains(command)));
        }
    }

    fn run(&mut self, most: usize, next: impl Fn(WalkPosition) -> Vec<WalkPosition>) -> bool {
        while let Some((point, mut entry, mut commands)) = self.queue.pop_front() {
            if self.lineage.len() > most || self.seen.len() > most.saturating_mul(100) {
                self.lineage.truncate(most);
                return true;
            }
            if let WalkPosition::State(id) = point {
                // A state's command lies between its input and its object. So a forward walk meets the command
                // first, and a backward walk the object.
                if self.is_forward {
                    self.pass(id, &mut commands);
                }
                if let Some(object) = self.graph.object_of(id) {
                    entry = self.enter(object, Some(entry), std::mem::take(&mut commands));
                }
                if !self.is_forward {
                    self.pass(id, &mut commands);
                    let (host, hosts) = (self.graph.hosts.get(&self.graph[id].chain), &mut self.lineage[entry].hosts);
                    if let Some(host) = host.filter(|host| hosts.iter().all(|(known, _)| known != *host)) {
                        hosts.push((host.clone(), commands.iter().rev().copied().collect()));
                    }
                }
            }
            for point in next(point) {
                if self.seen.insert(point) {
                    self.queue.push_back((point, entry, commands.clone()));
                }
            }
        }
        false
    }
}
