//! What each state of the graph holds, given the labels that its sources have now.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::event::{Content, Evidence, Key, Origin};
use super::graph::{Cause, Graph, ObjectId, Role, StateId};
use super::objects::Raise;
use crate::label::Label;

/// What the disk says now of the objects that the journal knows.
pub struct Sightings(Vec<OnDisk>);

#[derive(Clone, Default)]
struct OnDisk {
    /// The join of its labels under all of its names.
    label: Option<Label>,
    /// The file, if it has a label of its own.
    labelled: Option<Key>,
    opened: bool,
}

impl Sightings {
    pub fn new(graph: &Graph) -> Sightings {
        Sightings(vec![OnDisk::default(); graph.objects.count()])
    }

    /// Adds one name of an object. `labelled` is the file's key, if `label` is its own and not inherited.
    pub fn add(&mut self, object: ObjectId, label: &Label, labelled: Option<Key>, opened: bool) {
        let found = &mut self.0[object.index()];
        found.label = Some(found.label.as_ref().map_or(label.clone(), |other| other.join(label)));
        found.labelled = found.labelled.or(labelled);
        found.opened |= opened;
    }
}

/// Why the journal cannot vouch for an object. It is then Public at its label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Doubt {
    /// The journal has no record of its making, or of its attributes.
    Unrecorded,
    Unfinished,
    /// Its content is not what was recorded last.
    Changed,
}

/// What a file holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub isl: Label,
    pub is_private: bool,
    pub evidence: Evidence,
    /// Whether it rests on `derived` evidence: its own, or that of what it is a copy of.
    pub is_derived: bool,
}

/// Where content enters the graph, or becomes more than it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    File(ObjectId),
    Raised(ObjectId),
    /// Another user opened this object.
    Opened(ObjectId),
    Words,
    Network,
    Unfollowed,
}

#[derive(Clone, Default)]
pub(super) struct Held {
    pub isl: Label,
    pub is_public: bool,
    is_derived: bool,
    /// The part of `isl` that comes from raises, and the number of the latest one's record.
    raised: Label,
    raised_in: u64,
}

impl Held {
    fn absorb(&mut self, other: &Held, is_public: bool) {
        self.isl = self.isl.join(&other.isl);
        self.is_public |= is_public;
        self.raised = self.raised.join(&other.raised);
        self.raised_in = self.raised_in.max(other.raised_in);
    }
}

#[derive(Default)]
pub struct Assessment {
    pub graph: Graph,
    raises: Vec<Option<Raise>>,
    pub(super) held: Vec<Held>,
}

impl Assessment {
    pub fn new(mut graph: Graph, sightings: Sightings) -> Assessment {
        let mut raises = Vec::with_capacity(graph.objects.count());
        for (known, OnDisk { label, labelled, opened }) in graph.objects.rows.iter_mut().zip(sightings.0) {
            raises.push(known.raise_given(label.as_ref(), labelled));
            // The session that opened it died before it could say when.
            known.opened = known.opened.or(opened.then_some(i64::MIN));
        }
        let mut assessment = Assessment { held: Vec::with_capacity(graph.states.len()), graph, raises };
        for state in assessment.graph.state_ids() {
            assessment.held.push(assessment.evaluate(state));
        }
        assessment
    }

    fn evaluate(&self, id: StateId) -> Held {
        let state = &self.graph[id];
        let mut held = Held::default();
        for parent in state.parents() {
            let from = &self.held[parent.index()];
            let is_flow = matches!(state.cause, Cause::Flow(input) if input == parent);
            held.absorb(from, from.is_public && !(is_flow && from.isl.is_lowest()));
            held.is_derived |= from.is_derived;
        }
        if let Cause::Cap { label, record } = &state.cause {
            if held.raised_in < *record {
                held.raised = Label::default();
            }
            held.isl = held.isl.meet(label).join(&held.raised);
        }
        self.inputs(id, |input, label| {
            held.isl = held.isl.join(label);
            held.is_public |= self.is_public(id, input);
        });
        if let Some(raise) = self.raise_at(id) {
            held.raised = held.raised.join(&raise.label);
            held.raised_in = held.raised_in.max(raise.record);
        }
        if let Role::Version(version) = self.graph[state.chain].role {
            match self.graph[version].evidence() {
                Some(Evidence::Copy) => {}
                Some(Evidence::Authored | Evidence::Edited) => held.is_derived = false,
                Some(Evidence::Derived) | None => held.is_derived = true,
            }
        }
        held
    }

    fn raise_at(&self, state: StateId) -> Option<&Raise> {
        self.raises[self.graph.object_of(state)?.index()].as_ref()
    }

    /// What a state holds that its parents do not, each with its label.
    pub(super) fn inputs(&self, id: StateId, mut each: impl FnMut(Input, &Label)) {
        let (state, object) = (&self.graph[id], self.graph.object_of(id));
        let chain = &self.graph[state.chain];
        let session = &self.graph[chain.session].label;
        match (&state.cause, object) {
            (Cause::Words, _) => each(Input::Words, session),
            (Cause::Read { label, from: None, .. }, Some(object)) => each(Input::File(object), label),
            (Cause::Read { label, time, from: Some(from), is_program }, Some(object)) => {
                // A label above the writer's comes from a seal or a raise, which the version may not show.
                let writer = &self.graph[self.graph[self.graph[*from].chain].session].label;
                if *is_program || !writer.dominates(label) {
                    each(Input::File(object), label);
                }
                if self.graph[object].opened.is_some_and(|opened| opened <= *time) {
                    each(Input::Opened(object), &self.held[from.index()].isl);
                }
            }
            _ => {}
        }
        if let (Some(raise), Some(object)) = (self.raise_at(id), object) {
            each(Input::Raised(object), &raise.label);
        }
        if chain.role == Role::Network {
            each(Input::Network, session);
        } else if chain.is_foreign && !matches!(state.cause, Cause::Copy(_) | Cause::Cap { .. }) {
            each(Input::Unfollowed, session);
        }
    }

    pub(super) fn is_public(&self, state: StateId, input: Input) -> bool {
        match input {
            Input::Words => false,
            // A program whose version is known is Private or Public as that is.
            Input::File(_) => self.graph[state].input().is_none(),
            Input::Raised(_) | Input::Opened(_) | Input::Network | Input::Unfollowed => true,
        }
    }

    /// The object that the journal saw a session of this owner create.
    pub fn recorded(&self, origin: Origin) -> Result<ObjectId, Doubt> {
        let object = self.graph.objects.with_key(Key::Id(origin.id));
        object.filter(|&object| self.graph[object].owner == Some(origin.owner)).ok_or(Doubt::Unrecorded)
    }

    pub fn was_raised(&self, object: ObjectId) -> bool {
        self.raises[object.index()].is_some()
    }

    pub fn was_opened(&self, object: ObjectId) -> bool {
        self.graph[object].opened.is_some()
    }

    /// What a file holds if its content is as recorded last, and that content.
    pub fn file(&self, object: ObjectId) -> Result<(Holding, Content), Doubt> {
        let version = self.graph[object].latest.ok_or(Doubt::Unrecorded)?;
        let ((content, _), evidence) =
            self.graph[version].finish.zip(self.graph[version].evidence()).ok_or(Doubt::Unfinished)?;
        let Held { isl, is_public, is_derived, .. } = self.held[self.graph.head(version).index()].clone();
        Ok((Holding { isl, is_private: !is_public && !self.was_opened(object), evidence, is_derived }, content))
    }

    /// The label of what a process holds, and the objects that brought any label into it, with theirs.
    pub fn taken_in(&self, process: StateId) -> (&Label, FxHashMap<ObjectId, Label>) {
        let (mut waiting, mut seen) = (vec![process], FxHashSet::default());
        let mut objects = FxHashMap::<_, Label>::default();
        while let Some(state) = waiting.pop() {
            let isl = &self.held[state.index()].isl;
            match self.graph.object_of(state) {
                _ if isl.is_lowest() => {}
                Some(object) => _ = objects.entry(object).and_modify(|all| *all = all.join(isl)).or_insert(isl.clone()),
                None => waiting.extend(self.graph[state].parents().filter(|&parent| seen.insert(parent))),
            }
        }
        (&self.held[process.index()].isl, objects)
    }

    /// The label of all that sessions have put into a directory's attributes.
    pub fn attributes(&self, directory: ObjectId) -> Result<Label, Doubt> {
        let written = self.graph.versions_of(directory).filter(|&version| self.graph[version].previous.is_some());
        let labels = written.map(|version| self.held[self.graph.head(version).index()].isl.clone());
        labels.reduce(|all, one| all.join(&one)).ok_or(Doubt::Unrecorded)
    }
}
