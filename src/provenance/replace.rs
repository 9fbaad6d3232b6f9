//! Recognises an edit by rename. `sed -i` and most editors write a new file and rename it over the one that they
//! read. The result must count as `edited`, as if the old file had been written in place.

use std::collections::BinaryHeap;

use super::event::Evidence;
use super::graph::{ChainKind, ObjectId, ProvenanceGraph, SessionId, StateCause, StateId};

/// The budget of all searches together: this many states, plus `VISITS_PER_STATE` for each state of the graph. It
/// keeps replay linear against a program that renames many files. Past it, every rename counts as an edit, which
/// can only raise a 2ISL.
const FREE_VISITS: usize = 4 << 20;
const VISITS_PER_STATE: usize = 32;

#[derive(Default)]
pub struct ReplacementSearch {
    visits: usize,
}

impl ReplacementSearch {
    /// Session `by` renamed `moved` over another object.
    pub fn renamed(&mut self, graph: &mut ProvenanceGraph, moved: ObjectId, over: ObjectId, by: SessionId) {
        let Some(version) = graph[moved].latest else { return };
        let (made, evidence) = (graph.head(version), graph[version].evidence());
        if evidence == Some(Evidence::Copy) || !self.reaches(graph, made, over) {
            return;
        }
        // The edit is at the label of the session that renames, which need not be the one that wrote.
        if evidence.is_some() && graph[graph[version].chain].session != by {
            graph[version].chain =
                graph.begin(by, ChainKind::Version(version), StateCause::Flow(made), graph[made].command);
        }
        let (chain, command) = (graph[version].chain, graph[made].command);
        if let Some(old) = graph[over].latest {
            graph.extend(chain, StateCause::Flow(graph.head(old)), command);
        }
        graph.extend(chain, StateCause::Typed, command);
        graph[version].replaces = true;
    }

    /// Whether `object` flowed into the state `from`. The latest states are searched first, since a program that
    /// edits many files has just read this one.
    fn reaches(&mut self, graph: &ProvenanceGraph, from: StateId, object: ObjectId) -> bool {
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
