//! Which source keeps a file up, and which command brought it in.

use super::assessment::{Assessment, Input};
use super::graph::{CommandId, ObjectId, Role, StateId};
use crate::label::Label;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witness {
    pub input: Input,
    pub label: Label,
    pub command: Option<CommandId>,
}

/// For each state, the best witness to its label and the best to its being Public. One pass finds
/// them all, where a search for each file would be quadratic.
pub struct Blame<'a> {
    assessment: &'a Assessment,
    witnesses: Vec<Witness>,
    high: Vec<Option<u32>>,
    public: Vec<Option<u32>>,
}

impl<'a> Blame<'a> {
    /// Witnesses that `clearance` does not dominate are preferred.
    pub fn new(assessment: &'a Assessment, clearance: &Label) -> Blame<'a> {
        let mut blame = Blame { assessment, witnesses: Vec::new(), high: Vec::new(), public: Vec::new() };
        for state in assessment.graph.state_ids() {
            blame.visit(state, clearance);
        }
        blame
    }

    fn visit(&mut self, id: StateId, clearance: &Label) {
        let assessment = self.assessment;
        let (state, held) = (&assessment.graph[id], &assessment.held[id.index()]);
        let (mut high, mut public) = (None, None);
        let offer = |best: &mut Option<u32>, new: Option<u32>, witnesses: &[Witness]| {
            let rank = |witness: Option<u32>| {
                let Witness { input, label, .. } = &witnesses[witness? as usize];
                Some((!clearance.dominates(label), matches!(input, Input::File(_) | Input::Raised(_)), label.level()))
            };
            if rank(new) > rank(*best) {
                *best = new;
            }
        };
        for parent in state.parents() {
            let uncapped = |&witness: &u32| held.isl.dominates(&self.witnesses[witness as usize].label);
            offer(&mut high, self.high[parent.index()].filter(uncapped), &self.witnesses);
            offer(&mut public, self.public[parent.index()], &self.witnesses);
        }
        assessment.inputs(id, |input, label| {
            let new = Some(self.witnesses.len() as u32);
            self.witnesses.push(Witness { input, label: label.clone(), command: None });
            if !matches!(input, Input::Opened(_)) {
                offer(&mut high, new, &self.witnesses);
            }
            if assessment.is_public(id, input) {
                offer(&mut public, new, &self.witnesses);
            }
            if high != new && public != new {
                self.witnesses.pop();
            }
        });
        // A source is read once for a whole session, so each command that takes it in gets a witness of its own.
        if !matches!(assessment.graph[state.chain].role, Role::Source(_)) && state.command.is_some() {
            let is_same = high == public;
            high = self.brought_by(high, state.command);
            public = if is_same { high } else { self.brought_by(public, state.command) };
        }
        self.high.push(high);
        self.public.push(public.filter(|_| held.is_public));
    }

    fn brought_by(&mut self, witness: Option<u32>, command: Option<CommandId>) -> Option<u32> {
        let old = &self.witnesses[witness? as usize];
        if old.command.is_some() {
            return witness;
        }
        self.witnesses.push(Witness { command, ..old.clone() });
        Some(self.witnesses.len() as u32 - 1)
    }

    fn of(&self, table: &[Option<u32>], object: ObjectId) -> Option<&Witness> {
        let graph = &self.assessment.graph;
        Some(&self.witnesses[table[graph.head(graph[object].latest?).index()]? as usize])
    }

    /// What gives a file its 2ISL.
    pub fn high(&self, object: ObjectId) -> Option<&Witness> {
        self.of(&self.high, object)
    }

    /// What flowed into a file and made it Public.
    pub fn public(&self, object: ObjectId) -> Option<&Witness> {
        self.of(&self.public, object)
    }
}
