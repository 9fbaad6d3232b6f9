//! Propagates taint through the graph in one pass. It is done anew by each command, because a source that has been
//! raised since it was read counts at its new label.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::event::{Content, Evidence, ObjectKey, Origin};
use super::graph::{ChainKind, ObjectId, ProvenanceGraph, StateCause, StateId};
use super::objects::Raise;
use crate::label::Label;

/// The labels that the journal's objects have on the disk now, by [`ObjectId`].
pub struct DiskLabels(Vec<DiskLabel>);

#[derive(Clone, Default)]
struct DiskLabel {
    /// The join of its labels under all of its names.
    label: Option<Label>,
    /// The file, if it has a label of its own.
    labelled: Option<ObjectKey>,
    opened: bool,
}

impl DiskLabels {
    pub fn new(graph: &ProvenanceGraph) -> DiskLabels {
        DiskLabels(vec![DiskLabel::default(); graph.objects.count()])
    }

    /// Adds one name of an object. `labelled` is the file's key, if `label` is its own and not inherited.
    pub fn add(&mut self, object: ObjectId, label: &Label, labelled: Option<ObjectKey>, opened: bool) {
        let found = &mut self.0[object.index()];
        found.label = Some(found.label.as_ref().map_or(label.clone(), |other| other.join(label)));
        found.labelled = found.labelled.or(labelled);
        found.opened |= opened;
    }
}

/// Why an object with an owner has no evidence. It then counts as Public at its label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NoEvidence {
    /// The journal has no record of its creation, or of its xattrs.
    Unrecorded,
    Unfinished,
    /// Its content is not what was recorded last.
    Changed,
    /// The session that wrote it ran across a gap in a repaired journal.
    Damaged,
}

/// The ODI of a file with evidence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileOdi {
    pub isl: Label,
    /// The part of `isl` that is not its owner's own words: the join of its Public sources.
    pub public_isl: Label,
    /// Whether it holds an upload, data from the network, or other data whose origin was not observed.
    pub is_received: bool,
    /// Whether it holds text that counts as typed, from a session that did not tell uploads apart.
    pub may_hold_upload: bool,
    pub is_private: bool,
    pub evidence: Evidence,
    /// Whether it rests on `derived` evidence: its own, or that of what it is a copy of.
    pub is_derived: bool,
}

/// A source of taint: where content enters the graph, or where its label rises or it turns Public.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaintOrigin {
    File(ObjectId),
    Raised(ObjectId),
    /// Another user opened this object.
    Opened(ObjectId),
    Typed,
    Network,
    Upload,
    Unfollowed,
}

/// What one state holds.
#[derive(Clone, Default)]
pub(super) struct StateTaint {
    pub isl: Label,
    pub is_public: bool,
    public_isl: Label,
    is_received: bool,
    may_hold_upload: bool,
    is_derived: bool,
    /// The part of `isl` that comes from raises, and the number of the latest one's record. An upper bound removes
    /// only the raises that came before it: the officer who set it could not know of later ones.
    raised: Label,
    raised_in: u64,
}

impl StateTaint {
    fn absorb(&mut self, other: &StateTaint, is_public: bool) {
        self.isl = self.isl.join(&other.isl);
        self.is_public |= is_public;
        self.public_isl = self.public_isl.join(&other.public_isl);
        self.is_received |= other.is_received;
        self.may_hold_upload |= other.may_hold_upload;
        self.raised = self.raised.join(&other.raised);
        self.raised_in = self.raised_in.max(other.raised_in);
    }
}

#[derive(Default)]
pub struct Assessment {
    pub graph: ProvenanceGraph,
    raises: Vec<Option<Raise>>,
    pub(super) taint: Vec<StateTaint>,
}

impl Assessment {
    pub fn new(mut graph: ProvenanceGraph, disk_labels: DiskLabels) -> Assessment {
        let mut raises = Vec::with_capacity(graph.objects.count());
        for (history, DiskLabel { label, labelled, opened }) in graph.objects.rows.iter_mut().zip(disk_labels.0) {
            raises.push(history.raise_given(label.as_ref(), labelled));
            // If the xattr says that another user opened it and the journal does not, that session died before it
            // could write the record. The open then counts as older than every read.
            history.opened = history.opened.or(opened.then_some(i64::MIN));
        }
        let mut assessment = Assessment { taint: Vec::with_capacity(graph.states.len()), graph, raises };
        for state in assessment.graph.state_ids() {
            assessment.taint.push(assessment.evaluate(state));
        }
        assessment
    }

    fn evaluate(&self, id: StateId) -> StateTaint {
        let state = &self.graph[id];
        let mut taint = StateTaint::default();
        for parent in state.parents() {
            let from = &self.taint[parent.index()];
            let is_flow = matches!(state.cause, StateCause::Flow(input) if input == parent);
            taint.absorb(from, from.is_public && !(is_flow && from.isl.is_lowest()));
            taint.is_derived |= from.is_derived;
        }
        if let Some((label, record)) = self.upper_bound(id) {
            if taint.raised_in < record {
                taint.raised = Label::default();
            }
            taint.isl = taint.isl.meet(label).join(&taint.raised);
            taint.public_isl = taint.public_isl.meet(&taint.isl);
        }
        self.inputs(id, |input, label| {
            taint.isl = taint.isl.join(label);
            if self.is_public(id, input) {
                (taint.is_public, taint.public_isl) = (true, taint.public_isl.join(label));
            }
            taint.is_received |= matches!(input, TaintOrigin::Network | TaintOrigin::Upload | TaintOrigin::Unfollowed);
            taint.may_hold_upload |=
                input == TaintOrigin::Typed && self.graph[self.graph[state.chain].session].is_first_revision;
        });
        if let Some(raise) = self.raise_at(id) {
            taint.raised = taint.raised.join(&raise.label);
            taint.raised_in = taint.raised_in.max(raise.record);
        }
        if let ChainKind::Version(version) = self.graph[state.chain].kind {
            match self.graph[version].evidence() {
                Some(Evidence::Copy) => {}
                Some(Evidence::Authored | Evidence::Edited) => taint.is_derived = false,
                Some(Evidence::Derived) | None => taint.is_derived = true,
            }
        }
        taint
    }

    /// The bound on what a state holds, and the number of its record. A read is bounded if an officer has since
    /// released the version that it returned.
    fn upper_bound(&self, id: StateId) -> Option<(&Label, u64)> {
        let graph = &self.graph;
        match &graph[id].cause {
            StateCause::UpperBound { label, record } => Some((label, *record)),
            StateCause::Read { from: Some(from), .. } => match graph[graph[*from].chain].kind {
                ChainKind::Version(version) => self.upper_bound(graph[version].released.filter(|&bound| bound > id)?),
                _ => None,
            },
            _ => None,
        }
    }

    fn raise_at(&self, state: StateId) -> Option<&Raise> {
        self.raises[self.graph.object_of(state)?.index()].as_ref()
    }

    /// Calls `each` with the taint that a state adds to that of its parents.
    pub(super) fn inputs(&self, id: StateId, mut each: impl FnMut(TaintOrigin, &Label)) {
        let (state, object) = (&self.graph[id], self.graph.object_of(id));
        let chain = &self.graph[state.chain];
        let session = &self.graph[chain.session].label;
        match (&state.cause, object) {
            (StateCause::Typed, _) => each(TaintOrigin::Typed, session),
            (StateCause::Read { label, from: None, .. }, Some(object)) => each(TaintOrigin::File(object), label),
            (StateCause::Read { label, time, from: Some(from), is_program }, Some(object)) => {
                // The recorded version cannot account for a label above that of the session which wrote it. Such a
                // label comes from a seal or a raise, so it counts by itself.
                let writer = &self.graph[self.graph[self.graph[*from].chain].session];
                let bounded =
                    |label: &Label| self.upper_bound(id).map_or(label.clone(), |(bound, _)| label.meet(bound));
                if *is_program || !writer.label.dominates(label) {
                    each(TaintOrigin::File(object), &bounded(label));
                }
                // What another user wrote is never the reader's own words, whatever the clock said.
                if self.graph[object].opened.is_some_and(|at| at <= *time)
                    || writer.uid != self.graph[chain.session].uid
                {
                    each(TaintOrigin::Opened(object), &bounded(&self.taint[from.index()].isl));
                }
            }
            _ => {}
        }
        if let (Some(raise), Some(object)) = (self.raise_at(id), object) {
            each(TaintOrigin::Raised(object), &raise.label);
        }
        if self.graph[chain.session].is_damaged || object.is_some_and(|object| self.graph[object].is_missing) {
            if !matches!(state.cause, StateCause::UpperBound { .. }) {
                each(TaintOrigin::Unfollowed, session);
            }
        } else if chain.kind == ChainKind::Network {
            each(TaintOrigin::Network, session);
        } else if chain.kind == ChainKind::Upload {
            each(TaintOrigin::Upload, session);
        } else if chain.has_unobserved_input
            && !matches!(state.cause, StateCause::Copy(_) | StateCause::UpperBound { .. })
        {
            each(TaintOrigin::Unfollowed, session);
        }
    }

    pub(super) fn is_public(&self, state: StateId, input: TaintOrigin) -> bool {
        match input {
            TaintOrigin::Typed => false,
            // A program with a recorded version is Private or Public as that version is.
            TaintOrigin::File(_) => self.graph[state].input().is_none(),
            _ => true,
        }
    }

    /// The object that the journal saw a session of this owner create.
    pub fn recorded(&self, origin: Origin) -> Result<ObjectId, NoEvidence> {
        let object = self.graph.objects.with_key(ObjectKey::Id(origin.id));
        object.filter(|&object| self.graph[object].owner == Some(origin.owner)).ok_or(NoEvidence::Unrecorded)
    }

    pub fn was_raised(&self, object: ObjectId) -> bool {
        self.raises[object.index()].is_some()
    }

    pub fn was_opened(&self, object: ObjectId) -> bool {
        self.graph[object].opened.is_some()
    }

    /// The ODI of a file's latest version, and its hashes. The caller must check them against the file.
    pub fn file(&self, object: ObjectId) -> Result<(FileOdi, Content), NoEvidence> {
        let version = self.graph[object].latest.ok_or(NoEvidence::Unrecorded)?;
        if self.graph[self.graph[self.graph[version].chain].session].is_damaged {
            return Err(NoEvidence::Damaged);
        }
        let ((content, _), evidence) =
            self.graph[version].finish.zip(self.graph[version].evidence()).ok_or(NoEvidence::Unfinished)?;
        let StateTaint { isl, is_public, public_isl, is_received, may_hold_upload, is_derived, .. } =
            self.taint[self.graph.head(version).index()].clone();
        // Once another user has opened it, all of it is Public.
        let is_private = !is_public && !self.was_opened(object);
        let public_isl = if self.was_opened(object) { isl.clone() } else { public_isl };
        Ok((FileOdi { isl, public_isl, is_received, may_hold_upload, is_private, evidence, is_derived }, content))
    }

    /// The join of the Public sources that had reached a state.
    pub fn public_isl(&self, state: StateId) -> &Label {
        &self.taint[state.index()].public_isl
    }

    /// The 2ISL of what a process holds, and each object above label 0 that flowed into it, with that object's
    /// 2ISL.
    pub fn sources_of_process(&self, process: StateId) -> (&Label, FxHashMap<ObjectId, Label>) {
        let (mut waiting, mut seen) = (vec![process], FxHashSet::default());
        let mut objects = FxHashMap::<_, Label>::default();
        while let Some(state) = waiting.pop() {
            let isl = &self.taint[state.index()].isl;
            match self.graph.object_of(state) {
                _ if isl.is_lowest() => {}
                Some(object) => _ = objects.entry(object).and_modify(|all| *all = all.join(isl)).or_insert(isl.clone()),
                None => waiting.extend(self.graph[state].parents().filter(|&parent| seen.insert(parent))),
            }
        }
        (&self.taint[process.index()].isl, objects)
    }

    /// The join of all that sessions have written to the xattrs and inode flags of a directory or a link.
    pub fn attributes(&self, directory: ObjectId) -> Result<Label, NoEvidence> {
        if self.graph.may_have_lost_xattrs(directory) {
            return Err(NoEvidence::Damaged);
        }
        let written = self.graph.versions_of(directory).filter(|&version| self.graph[version].previous.is_some());
        let labels = written.map(|version| self.taint[self.graph.head(version).index()].isl.clone());
        labels.reduce(|all, one| all.join(&one)).ok_or(NoEvidence::Unrecorded)
    }
}
