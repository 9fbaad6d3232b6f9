//! The runs of `odef`: what each meant to do, and how far it got.

use rustc_hash::FxHashSet;

use super::event::{Event, Id, ObjectKey, Record, Step};
use super::graph::{ProvenanceGraph, StateId};
use crate::label::Label;

/// What an officer asked of `odef`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DowngradeRequest {
    pub uid: u32,
    pub clearance: Label,
    pub proof_only: bool,
    pub by_sources: bool,
    pub no_private: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunPhase {
    Applying,
    Applied,
    Undoing,
}

pub struct DowngradeRun {
    pub id: Id,
    pub time: i64,
    pub request: DowngradeRequest,
    pub steps: Vec<Step>,
    pub phase: RunPhase,
    /// Whether it came to its end, so that each of `steps` was taken.
    pub is_complete: bool,
    /// The first state that came after its plan.
    pub(super) since: StateId,
    skipped: FxHashSet<ObjectKey>,
}

/// The runs that changed something, or still may, and have not been taken back. The latest is last.
#[derive(Default)]
pub struct DowngradeRuns(Vec<DowngradeRun>);

impl DowngradeRuns {
    pub fn last(&self) -> Option<&DowngradeRun> {
        self.0.last()
    }

    /// Records may be missing here, such as the end of the last run, and its undo.
    pub(super) fn mark_gap(&mut self) {
        if let Some(last) = self.0.last_mut().filter(|last| last.phase == RunPhase::Applying) {
            last.phase = RunPhase::Applied;
        }
    }

    pub(super) fn add(&mut self, graph: &mut ProvenanceGraph, Record { time, by, event }: Record) {
        if let Event::Plan { uid, clearance, proof_only, by_sources, no_private, .. } = event {
            let request = DowngradeRequest { uid, clearance, proof_only, by_sources, no_private };
            let since = StateId::at(graph.states.len());
            let (steps, skipped) = Default::default();
            return self.0.push(DowngradeRun {
                id: by,
                time,
                request,
                steps,
                phase: RunPhase::Applying,
                is_complete: false,
                since,
                skipped,
            });
        }
        // The officer's lock serialises runs, and each first completes an interrupted one. So only the last run can
        // get more events.
        let Some(last) = self.0.last_mut() else { return };
        match event {
            Event::Step(step) if by == last.id => last.steps.push(step),
            Event::Skip { run, object } if run == last.id => drop(last.skipped.insert(object.key)),
            Event::Applied { run } if run == last.id => {
                (last.phase, last.is_complete) = (RunPhase::Applied, true);
                last.steps.retain(|step| !last.skipped.contains(&step.object.key));
                last.steps.iter().for_each(|step| expect(graph, step, &step.from, &step.to));
                self.0.pop_if(|last| last.steps.is_empty());
            }
            Event::Undo { run, .. } if run == last.id => {
                last.phase = RunPhase::Undoing;
                last.steps.iter().for_each(|step| expect(graph, step, &step.to, &step.from));
            }
            Event::Undone { run } if run == last.id => drop(self.0.pop()),
            _ => {}
        }
    }
}

/// Changes the label that the journal expects of a step's object. A label on the disk above the expected one counts
/// as a raise. So this is called after a run has lowered the labels, and before an undo raises them: an interrupted
/// run then never looks like a raise.
fn expect(graph: &mut ProvenanceGraph, step: &Step, old: &Label, new: &Label) {
    if let Some(object) = graph.objects.with_key(step.object.key)
        && graph[object].label.as_ref() == Some(old)
    {
        graph[object].label = Some(new.clone());
    }
}
