//! Explains why a file stays: the source that gives it its 2ISL or makes it Public, and the command that read that.

use super::assessment::{Assessment, TaintOrigin};
use super::graph::{ChainKind, CommandId, ObjectId, StateId};
use crate::label::Label;

/// A source of taint, with its label and the first command that read it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlamedSource {
    pub input: TaintOrigin,
    pub label: Label,
    pub command: Option<CommandId>,
    /// If it passed an exec: the command that held it, usually a shell, and the one which that started.
    pub inherited: Option<(CommandId, CommandId)>,
}

/// For each state, the source that best explains its 2ISL, and the one that best explains why it is Public. One
/// pass finds them all, where a search for each file would be quadratic.
pub struct Blame<'a> {
    assessment: &'a Assessment,
    sources: Vec<BlamedSource>,
    high: Vec<Option<u32>>,
    public: Vec<Option<u32>>,
}

impl<'a> Blame<'a> {
    /// Sources that `clearance` does not dominate are preferred.
    pub fn new(assessment: &'a Assessment, clearance: &Label) -> Blame<'a> {
        let mut blame = Blame { assessment, sources: Vec::new(), high: Vec::new(), public: Vec::new() };
        for state in assessment.graph.state_ids() {
            blame.visit(state, clearance);
        }
        blame
    }

    fn visit(&mut self, id: StateId, clearance: &Label) {
        let assessment = self.assessment;
        let (state, taint) = (&assessment.graph[id], &assessment.taint[id.index()]);
        let (mut high, mut public) = (None, None);
        let offer = |best: &mut Option<u32>, new: Option<u32>, sources: &[BlamedSource]| {
            let rank = |source: Option<u32>| {
                let BlamedSource { input, label, inherited, .. } = &sources[source? as usize];
                Some((
                    !clearance.dominates(label),
                    matches!(input, TaintOrigin::File(_) | TaintOrigin::Raised(_)),
                    label.level(),
                    inherited.is_none(),
                ))
            };
            if rank(new) > rank(*best) {
                *best = new;
            }
        };
        for parent in state.parents() {
            let within_bound = |&source: &u32| taint.isl.dominates(&self.sources[source as usize].label);
            offer(&mut high, self.high[parent.index()].filter(within_bound), &self.sources);
            offer(&mut public, self.public[parent.index()], &self.sources);
        }
        assessment.inputs(id, |input, label| {
            let new = Some(self.sources.len() as u32);
            self.sources.push(BlamedSource { input, label: label.clone(), command: None, inherited: None });
            if !matches!(input, TaintOrigin::Opened(_)) {
                offer(&mut high, new, &self.sources);
            }
            if assessment.is_public(id, input) {
                offer(&mut public, new, &self.sources);
            }
            if high != new && public != new {
                self.sources.pop();
            }
        });
        // A session records a source once, however many commands read it. So each of them gets its own entry.
        if !matches!(assessment.graph[state.chain].kind, ChainKind::Source(_)) && state.command.is_some() {
            let is_same = high == public;
            let exec =
                state.before.and_then(|before| assessment.graph[before].command).zip(assessment.graph.exec_at(id));
            high = self.brought_by(high, state.command, exec);
            public = if is_same { high } else { self.brought_by(public, state.command, exec) };
        }
        self.high.push(high);
        self.public.push(public.filter(|_| taint.is_public));
    }

    fn brought_by(
        &mut self,
        source: Option<u32>,
        command: Option<CommandId>,
        exec: Option<(CommandId, CommandId)>,
    ) -> Option<u32> {
        let old = &self.sources[source? as usize];
        let (command, inherited) = (old.command.or(command), old.inherited.or(exec));
        if (command, inherited) == (old.command, old.inherited) {
            return source;
        }
        self.sources.push(BlamedSource { command, inherited, ..old.clone() });
        Some(self.sources.len() as u32 - 1)
    }

    fn of(&self, table: &[Option<u32>], object: ObjectId) -> Option<&BlamedSource> {
        let graph = &self.assessment.graph;
        Some(&self.sources[table[graph.head(graph[object].latest?).index()]? as usize])
    }

    /// What gives a file its 2ISL.
    pub fn high(&self, object: ObjectId) -> Option<&BlamedSource> {
        self.of(&self.high, object)
    }

    /// What flowed into a file and made it Public.
    pub fn public(&self, object: ObjectId) -> Option<&BlamedSource> {
        self.of(&self.public, object)
    }
}
