//! A file that is renamed over one that it was made from is that file, `edited`. So saves `sed -i`.

use std::collections::BinaryHeap;

use super::event::Evidence;
use super::graph::{Cause, Graph, ObjectId, Role, SessionId, StateId};

/// All searches together may visit this many states, and so many more for each state of the graph.
/// Past that the answer is "made from it", which can only raise a result, and replay stays linear.
const FREE_VISITS: usize = 4 << 20;
const VISITS_PER_STATE: usize = 32;

#[derive(Default)]
pub struct Replacements {
    visits: usize,
}

impl Replacements {
    /// Session `by` renamed `moved` over another object.
    pub fn renamed(&mut self, graph: &mut Graph, moved: ObjectId, over: ObjectId, by: SessionId) {
        let Some(version) = graph[moved].latest else { return };
        let (made, evidence) = (graph.head(version), graph[version].evidence());
        if evidence == Some(Evidence::Copy) || !self.reaches(graph, made, over) {
            return;
        }
        // The edit is at the label of the session that renames, which need not be the one that wrote.
        if evidence.is_some() && graph[graph[version].chain].session != by {
            graph[version].chain = graph.begin(by, Role::Version(version), Cause::Flow(made), graph[made].command);
        }
        let (chain, command) = (graph[version].chain, graph[made].command);
        if let Some(old) = graph[over].latest {
            graph.extend(chain, Cause::Flow(graph.head(old)), command);
        }
        graph.extend(chain, Cause::Words, command);
        graph[version].replaces = true;
    }

    /// Searches the latest states first: a program that edits many files has just read this one.
    fn reaches(&mut self, graph: &Graph, from: StateId, object: ObjectId) -> bool {
        let Some(first) = graph[object].first_read else { return false };
        let allowed = FREE_VISITS + VISITS_PER_STATE * graph.states.len();
        let (mut queue, mut last) = (BinaryHeap::from([from]), None);
        while let Some(state) = queue.pop().filter(|&state| state >= first) {
            if last.replace(state) == Some(state) {
                continue;
            }
            self.visits += 1;
            if graph.object_of(state) == Some(object) || self.visits > allowed {
                return true;
            }
            queue.extend(graph[state].parents());
        }
        false
    }
}
