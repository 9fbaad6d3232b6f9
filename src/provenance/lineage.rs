//! Where an object's content came from, where it went, and who read it.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{Cause, CommandId, Graph, ObjectId, Role, StateId, VersionId};
use super::runs::Run;

/// An object on the way. Each is listed once, after the one through which it was reached first.
#[derive(Debug)]
pub struct Hop {
    pub object: ObjectId,
    /// An index into the same list. Those that the walk started from have none.
    pub parent: Option<usize>,
    /// The commands between it and its parent, in the order in which the content went through them.
    pub commands: Vec<CommandId>,
    /// Whether the content is in what the object holds now, and not only in an earlier version.
    pub is_current: bool,
}

/// A state, or all that an object ever held: what a read finds when it names no version.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Point {
    State(StateId),
    Object(ObjectId),
}

/// No more commands than this are named between two objects.
const LONGEST_PIPELINE: usize = 8;

impl Graph {
    fn before(&self, point: Point) -> Vec<Point> {
        match point {
            Point::Object(object) => self.versions_of(object).map(|version| Point::State(self.head(version))).collect(),
            Point::State(state) => {
                let is_loose = matches!(self[state].cause, Cause::Read { from: None, .. });
                let object = self.object_of(state).filter(|_| is_loose);
                self[state].parents().map(Point::State).chain(object.map(Point::Object)).collect()
            }
        }
    }

    /// Whether the object may still hold a version. Only a finished one is known to replace the last.
    fn is_current(&self, version: VersionId) -> bool {
        let latest = self[self[version].object].latest;
        latest.is_none_or(|latest| latest == version || self[latest].finish.is_none())
    }

    /// What `object` was made from, nearest first. The flag says that the walk was cut short, after
    /// `most` objects or a hundred times as many states.
    pub fn sources(&self, object: ObjectId, most: usize) -> (Vec<Hop>, bool) {
        let versions = self.versions_of(object).take_while(|&version| self.is_current(version));
        let start = versions.map(|version| Point::State(self.head(version)));
        let mut walk = Walk::new(self, &[object], start);
        let is_cut = walk.run(most, |point| self.before(point));
        walk.hops.iter_mut().for_each(|hop| hop.commands.reverse());
        (walk.hops, is_cut)
    }

    /// All that was made from any version of these objects.
    pub fn products(&self, objects: &[ObjectId]) -> Vec<Hop> {
        let points = self.state_ids().map(Point::State);
        let points = points.chain((0..self.objects.count()).map(ObjectId::at).map(Point::Object));
        let mut edges: Vec<_> = points.flat_map(|to| self.before(to).into_iter().map(move |from| (from, to))).collect();
        edges.sort_unstable();
        let after = |point: Point| {
            let first = edges.partition_point(|&(from, _)| from < point);
            edges[first..].iter().take_while(|&&(from, _)| from == point).map(|&(_, to)| to).collect()
        };
        let wanted: FxHashSet<_> = objects.iter().collect();
        let start = self.state_ids().filter(|&state| self.object_of(state).is_some_and(|its| wanted.contains(&its)));
        let mut walk = Walk { is_forward: true, ..Walk::new(self, objects, start.map(Point::State)) };
        walk.run(usize::MAX, after);
        // What reached a file that then proved to be a copy of something else is not in it.
        let mut is_kept = vec![false; walk.hops.len()];
        for (index, hop) in walk.hops.iter_mut().enumerate().rev() {
            let is_reached = |&version: &VersionId| walk.seen.contains(&Point::State(self.head(version)));
            let mut reached = self.versions_of(hop.object).filter(is_reached).peekable();
            is_kept[index] |= hop.parent.is_none() || reached.peek().is_some();
            hop.is_current = hop.parent.is_none() || reached.any(|version| self.is_current(version));
            if let Some(parent) = hop.parent {
                is_kept[parent] |= is_kept[index];
            }
        }
        let (mut kept, mut moved_to) = (Vec::new(), Vec::new());
        for (hop, is_kept) in walk.hops.into_iter().zip(is_kept) {
            moved_to.push(kept.len());
            kept.extend(is_kept.then(|| Hop { parent: hop.parent.map(|parent| moved_to[parent]), ..hop }));
        }
        kept
    }

    /// The commands that read any of `objects`: ever, or since a run of `odef`.
    pub fn readers(&self, objects: &FxHashSet<ObjectId>, since: Option<&Run>) -> BTreeSet<(CommandId, ObjectId)> {
        let reads = self.states.iter().skip(since.map_or(0, |run| run.since.index())).filter_map(|state| {
            let object = self.object_of(state.input()?).filter(|object| objects.contains(object))?;
            let is_read = self[state.chain].role == Role::Process || matches!(state.cause, Cause::Copy(_));
            Some((state.command.filter(|_| is_read)?, object))
        });
        reads.collect()
    }

    /// The commands that wrote what an object holds now, the first first.
    pub fn writers(&self, object: ObjectId) -> Vec<CommandId> {
        let Some(version) = self[object].latest else { return Vec::new() };
        let states = std::iter::successors(Some(self.head(version)), |&state| self[state].before);
        // The first state has whoever opened the file, which is mostly a shell.
        let written = states.filter(|&state| self[state].before.is_some() || state == self.head(version));
        let mut commands: Vec<_> = written.filter_map(|state| self[state].command).collect();
        commands.sort_unstable();
        commands.dedup();
        commands
    }
}

/// A breadth-first walk over states, which notes each object that it enters.
struct Walk<'a> {
    graph: &'a Graph,
    is_forward: bool,
    hops: Vec<Hop>,
    hop_of: FxHashMap<ObjectId, usize>,
    seen: FxHashSet<Point>,
    /// Each with the hop that it was reached from, and the commands passed since.
    queue: VecDeque<(Point, usize, Vec<CommandId>)>,
}

impl<'a> Walk<'a> {
    fn new(graph: &'a Graph, objects: &[ObjectId], start: impl Iterator<Item = Point>) -> Walk<'a> {
        let seen: FxHashSet<_> = start.collect();
        let queue = BTreeSet::from_iter(&seen).into_iter().map(|&point| (point, 0, Vec::new())).collect();
        let mut walk = Walk { graph, is_forward: false, hops: Vec::new(), hop_of: FxHashMap::default(), seen, queue };
        for &object in objects {
            walk.enter(object, None, Vec::new());
        }
        walk
    }

    fn enter(&mut self, object: ObjectId, parent: Option<usize>, commands: Vec<CommandId>) -> usize {
        *self.hop_of.entry(object).or_insert_with(|| {
            self.hops.push(Hop { object, parent, commands, is_current: true });
            self.hops.len() - 1
        })
    }

    /// Notes the command of a process, or the one that made a file straight from another.
    fn pass(&self, id: StateId, commands: &mut Vec<CommandId>) {
        let (graph, state) = (self.graph, &self.graph[id]);
        let is_named = match graph[state.chain].role {
            // A program is named where content enters or leaves it, not where it only ran another.
            Role::Process => state.input().is_some() || commands.is_empty(),
            Role::Version(_) => state.input().is_some_and(|input| graph.object_of(input).is_some()),
            Role::Channel | Role::Network | Role::Source(_) => false,
        };
        if is_named && commands.len() < LONGEST_PIPELINE {
            commands.extend(state.command.filter(|command| !commands.contains(command)));
        }
    }

    fn run(&mut self, most: usize, next: impl Fn(Point) -> Vec<Point>) -> bool {
        while let Some((point, mut hop, mut commands)) = self.queue.pop_front() {
            if self.hops.len() > most || self.seen.len() > most.saturating_mul(100) {
                self.hops.truncate(most);
                return true;
            }
            if let Point::State(id) = point {
                // A state's command brought its input in. Going back, that lies beyond the state's object.
                if self.is_forward {
                    self.pass(id, &mut commands);
                }
                if let Some(object) = self.graph.object_of(id) {
                    hop = self.enter(object, Some(hop), std::mem::take(&mut commands));
                }
                if !self.is_forward {
                    self.pass(id, &mut commands);
                }
            }
            for point in next(point) {
                if self.seen.insert(point) {
                    self.queue.push_back((point, hop, commands.clone()));
                }
            }
        }
        false
    }
}
