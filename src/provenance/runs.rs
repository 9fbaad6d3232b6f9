//! The runs of `odef`: what each meant to do, and how far it got.

use rustc_hash::FxHashSet;

use super::event::{Event, Id, Key, Record, Step};
use super::graph::{Graph, StateId};
use crate::label::Label;

/// What an officer asked of `odef`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub uid: u32,
    pub clearance: Label,
    pub proof_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Applying,
    Applied,
    Undoing,
}

pub struct Run {
    pub id: Id,
    pub time: i64,
    pub request: Request,
    pub steps: Vec<Step>,
    pub phase: Phase,
    /// The first state that came after its plan.
    pub(super) since: StateId,
    skipped: FxHashSet<Key>,
}

/// The runs that changed something, or still may, and have not been taken back. The latest is last.
#[derive(Default)]
pub struct Runs(Vec<Run>);

impl Runs {
    pub fn last(&self) -> Option<&Run> {
        self.0.last()
    }

    pub(super) fn add(&mut self, graph: &mut Graph, Record { time, by, event }: Record) {
        if let Event::Plan { uid, clearance, proof_only, .. } = event {
            let (request, since) = (Request { uid, clearance, proof_only }, StateId::at(graph.states.len()));
            let (steps, skipped) = Default::default();
            return self.0.push(Run { id: by, time, request, steps, phase: Phase::Applying, since, skipped });
        }
        // Officers take turns, and each first ends what the last one left, so only the last run moves.
        let Some(last) = self.0.last_mut() else { return };
        match event {
            Event::Step(step) if by == last.id => last.steps.push(step),
            Event::Skip { run, object } if run == last.id => drop(last.skipped.insert(object.key)),
            Event::Applied { run } if run == last.id => {
                last.phase = Phase::Applied;
                last.steps.retain(|step| !last.skipped.contains(&step.object.key));
                last.steps.iter().for_each(|step| expect(graph, step, &step.from, &step.to));
                self.0.pop_if(|last| last.steps.is_empty());
            }
            Event::Undo { run, .. } if run == last.id => {
                last.phase = Phase::Undoing;
                last.steps.iter().for_each(|step| expect(graph, step, &step.to, &step.from));
            }
            Event::Undone { run } if run == last.id => drop(self.0.pop()),
            _ => {}
        }
    }
}

/// The journal expects a lower label only after the disk has it, and a higher one before. So an
/// interrupted run never looks like a raise by hand.
fn expect(graph: &mut Graph, step: &Step, old: &Label, new: &Label) {
    if let Some(object) = graph.objects.with_key(step.object.key)
        && graph[object].label.as_ref() == Some(old)
    {
        graph[object].label = Some(new.clone());
    }
}
