//! Builds the graph from the journal's records, one at a time.

use rustc_hash::FxHashMap;

use super::event::{Content, Event, Evidence, Id, Kind, Node, ObjectKey, ObjectRef, Record, SourceKind};
use super::graph::{
    ChainId, ChainKind, CommandId, ObjectId, ProvenanceGraph, RecordedCommand, RecordedSession, SessionId, StateCause,
    StateId,
};
use super::graph::{RecordedVersion, VersionId, command_line};
use super::replace::ReplacementSearch;
use super::runs::DowngradeRuns;
use crate::label::Label;

/// Replays records in the journal's order.
#[derive(Default)]
pub struct GraphBuilder {
    graph: ProvenanceGraph,
    runs: DowngradeRuns,
    running: FxHashMap<Id, SessionChains>,
    replacements: ReplacementSearch,
    records: u64,
}

/// A session whose `End` has not been replayed yet, with the chain of each of its nodes.
struct SessionChains {
    session: SessionId,
    chains: FxHashMap<Node, ChainId>,
}

impl GraphBuilder {
    pub fn add(&mut self, Record { time, by, event }: Record) {
        self.records += 1;
        let (graph, record) = (&mut self.graph, self.records);
        match event {
            Event::Start { uid, user, label, provenance, revision, .. } => {
                let is_first_revision = revision == 0;
                let session = SessionId::at(graph.sessions.len());
                graph.sessions.push(RecordedSession {
                    uid,
                    user,
                    label,
                    provenance,
                    is_first_revision,
                    is_damaged: false,
                    ended: None,
                });
                self.running.insert(by, SessionChains { session, chains: FxHashMap::default() });
            }
            Event::End { .. } => {
                if let Some(running) = self.running.remove(&by) {
                    graph[running.session].ended = Some(time);
                }
            }
            Event::Relabel { object, from, to, content, .. } => {
                let (key, object) = (object.key, graph.objects.get_or_add(object));
                graph[object].relabel(key, from.as_ref(), &to, record);
                if from.is_some_and(|from| !to.dominates(&from)) {
                    bound_by_label(graph, object, content, record);
                }
            }
            Event::Request { number, .. } => {
                graph.requests.insert(number, (VersionId::at(graph.versions.len()), record));
            }
            Event::RaiseFound { object, label } => {
                let (key, object) = (object.key, graph.objects.get_or_add(object));
                graph[object].found_at(key, &label, record);
            }
            Event::Release { object, content, .. } => {
                let object = graph.objects.get_or_add(object);
                bound_by_label(graph, object, content, record);
            }
            Event::Gap { .. } => {
                self.running.values().for_each(|running| graph[running.session].is_damaged = true);
                graph.mark_gap();
                self.runs.mark_gap();
            }
            Event::Missing { object } => {
                let object = graph.objects.get_or_add(object);
                graph[object].is_missing = true;
                graph.objects.forget_path(object);
            }
            Event::LowerFound { object, label } => {
                let object = graph.objects.get_or_add(object);
                graph[object].label = graph[object].label.as_ref().map(|expected| expected.meet(&label));
            }
            Event::Archived { ended, .. } => ended.iter().for_each(|session| drop(self.running.remove(session))),
            Event::Write { object, .. } if !self.running.contains_key(&by) => {
                let object = graph.objects.get_or_add(object);
                graph[object].has_unknown_writer = true;
            }
            event => match self.running.get_mut(&by) {
                Some(running) => SessionReplay { graph, running, time, record }.take(event, &mut self.replacements),
                None => self.runs.add(graph, Record { time, by, event }),
            },
        }
    }

    pub fn graph(&self) -> &ProvenanceGraph {
        &self.graph
    }

    pub fn close(self) -> (ProvenanceGraph, DowngradeRuns) {
        (self.graph, self.runs)
    }

    /// What a node of a running session holds now.
    pub fn state_of(&self, session: Id, node: Node) -> Option<StateId> {
        Some(self.graph[*self.running.get(&session)?.chains.get(&node)?].head)
    }
}

/// Bounds the 2ISL of an object's latest version by its label. An officer who lowers or releases a file by hand has
/// judged that it holds nothing higher.
///
/// The bound also holds for earlier reads, but only of versions with the `judged` content. An officer who cuts a
/// secret out of a file and then releases it says nothing of what was made from the file before.
fn bound_by_label(graph: &mut ProvenanceGraph, object: ObjectId, judged: Option<Content>, record: u64) {
    let (Some(latest), Some(label)) = (graph[object].latest, graph[object].label.clone()) else { return };
    let is_judged = |(judged, (content, _)): (Content, (Content, _))| content.is_copy_of(&judged);
    if graph.may_have_lost_writes(latest) && !judged.zip(graph[latest].finish).is_some_and(is_judged) {
        return;
    }
    graph.extend(graph[latest].chain, StateCause::UpperBound { label, record }, None);
    for version in graph.versions_of(object).collect::<Vec<_>>() {
        if judged.zip(graph[version].finish).is_some_and(is_judged) {
            graph[version].released = Some(graph.head(latest));
        }
    }
}

/// Adds one event of a running session to the graph.
struct SessionReplay<'a> {
    graph: &'a mut ProvenanceGraph,
    running: &'a mut SessionChains,
    time: i64,
    record: u64,
}

impl SessionReplay<'_> {
    fn take(mut self, event: Event, replacements: &mut ReplacementSearch) {
        match event {
            Event::Fork { node, parent } => {
                let parent = self.head(parent);
                self.add(node, Some(ChainKind::Process), StateCause::Flow(parent), self.graph[parent].command);
            }
            Event::Exec { node, program, arguments } => {
                let line = if arguments.is_empty() { program } else { command_line(&arguments) };
                let command = CommandId::at(self.graph.commands.len());
                self.graph.commands.push(RecordedCommand { session: self.running.session, time: self.time, line });
                self.add(node, Some(ChainKind::Process), StateCause::Start, Some(command));
            }
            Event::Source { node, object, label, reading } => self.read(node, object, label, reading),
            Event::Flow { from, to } => {
                let (from, to) = (self.head(from), self.chain(to));
                self.note_read(from);
                let command = self.graph[from].command.filter(|_| self.graph[to].kind != ChainKind::Process);
                self.graph.extend(to, StateCause::Flow(from), command);
            }
            Event::Typed { node } => {
                let chain = self.chain(node);
                self.graph.extend(chain, StateCause::Typed, self.author(chain));
            }
            Event::Unobserved { node } => {
                let chain = self.chain(node);
                self.graph[chain].has_unobserved_input = true;
            }
            Event::Network { node, host } => {
                let chain = self.add(node, Some(ChainKind::Network), StateCause::Start, None);
                self.graph.hosts.extend(host.map(|host| (chain, host)));
            }
            Event::Upload { node } => drop(self.add(node, Some(ChainKind::Upload), StateCause::Start, None)),
            Event::Link { by, object, .. } => {
                if let Some(object) = self.graph.objects.with_key(object.key) {
                    self.graph[object].names = self.graph[object].names.saturating_add(1);
                    self.graph[object].named_in = self.record;
                    self.named(object, by);
                }
            }
            Event::Create { node, by, object, kind } => {
                let object = self.graph.objects.get_or_add(object);
                self.named(object, by);
                let RecordedSession { uid, label, .. } = &self.graph[self.running.session];
                let (uid, label) = (*uid, label.clone());
                self.graph[object].owner = Some(uid);
                self.graph[object].label.get_or_insert(label);
                self.write(node, by, object, kind);
            }
            Event::Write { node, by, object } => {
                let (key, object) = (object.key, self.accessed(object));
                self.note_label_of_changed(object, key);
                self.write(node, by, object, Kind::File);
            }
            Event::Finish { node, content, evidence, of } => self.finish(node, content, evidence, of),
            Event::Rename { by, object, to, over } => {
                // A move that keeps the name does not choose it.
                let is_new_name = object.path.as_path().file_name() != to.as_path().file_name();
                let (key, object) = (object.key, self.graph.objects.get_or_add(object));
                self.graph[object].named_in = self.record;
                if is_new_name {
                    self.named(object, by);
                }
                self.note_label_of_changed(object, key);
                let replaced = over.and_then(|key| Some((key, self.graph.objects.find(key, &to)?)));
                if let Some((key, over)) = replaced.filter(|&(_, over)| over != object) {
                    self.note_label_of_changed(over, key);
                    self.graph.objects.unlink(over);
                    replacements.renamed(self.graph, object, over, self.running.session);
                }
                self.graph.objects.rename(object, to);
            }
            Event::Remove { object, .. } => {
                let (key, object) = (object.key, self.graph.objects.get_or_add(object));
                self.note_label_of_changed(object, key);
                self.graph.objects.unlink(object);
            }
            Event::Opened { object } => {
                let object = self.graph.objects.get_or_add(object);
                self.graph[object].open(self.running.session, self.time);
            }
            _ => {}
        }
    }

    /// Content leaves a state. That of a version may be older than a read of it by another session.
    fn note_read(&mut self, from: StateId) {
        if let Some(object) = self.graph.object_of(from) {
            self.graph[object].first_read = Some(self.graph[object].first_read.map_or(from, |first| first.min(from)));
        }
    }

    fn named(&mut self, object: ObjectId, by: Node) {
        let state = self.head(by);
        self.graph.namings.push((object, state));
    }

    /// A session writes, renames and removes only at its own label. So each such event tells the
    /// object's label, and a raise by `setfattr` is still known once the object is gone.
    fn note_label_of_changed(&mut self, object: ObjectId, key: ObjectKey) {
        let label = self.graph[self.running.session].label.clone();
        self.graph[object].found_at(key, &label, self.record);
    }

    /// Appends a state to a node's chain, and starts the chain if this is the node's first mention.
    fn add(&mut self, node: Node, kind: Option<ChainKind>, cause: StateCause, command: Option<CommandId>) -> ChainId {
        let Some(&chain) = self.running.chains.get(&node) else {
            let chain = self.graph.begin(self.running.session, kind.unwrap_or(ChainKind::Channel), cause, command);
            self.running.chains.insert(node, chain);
            return chain;
        };
        self.graph[chain].kind = kind.unwrap_or(self.graph[chain].kind);
        self.graph.extend(chain, cause, command);
        chain
    }

    fn chain(&mut self, node: Node) -> ChainId {
        self.running.chains.get(&node).copied().unwrap_or_else(|| self.add(node, None, StateCause::Start, None))
    }

    fn head(&mut self, node: Node) -> StateId {
        let chain = self.chain(node);
        self.graph[chain].head
    }

    /// Looks up an object that this session reads or writes. If another user owns it, it is Public from now on.
    fn accessed(&mut self, object: ObjectRef) -> ObjectId {
        let object = self.graph.objects.get_or_add(object);
        if self.graph[object].owner.is_some_and(|owner| owner != self.graph[self.running.session].uid) {
            self.graph[object].open(self.running.session, self.time);
        }
        object
    }

    /// The states of the recorded versions that a read returned. If the journal has none, the result is a single
    /// `None`, and the object counts as Public at its label.
    fn found(&self, object: ObjectId, reading: SourceKind) -> Vec<Option<StateId>> {
        let graph = &*self.graph;
        let content = |version: VersionId| graph[version].finish.map(|(content, _)| content);
        let mut versions = graph.versions_of(object);
        let found: Vec<_> = match reading {
            _ if graph[object].owner.is_none() => Vec::new(),
            SourceKind::Version(read) => {
                let is_it = |&version: &VersionId| content(version).is_some_and(|it| read.is_unchanged_from(&it));
                versions.find(is_it).into_iter().collect()
            }
            SourceKind::Program => versions.take(1).filter(|&version| content(version).is_some()).collect(),
            SourceKind::Text => versions.collect(),
            SourceKind::Label | SourceKind::Names | SourceKind::ShellNames => Vec::new(),
        };
        // Only a hash can vouch for what a lost record may have changed. A link's text never changes.
        let is_open = |&version: &VersionId| graph[version].kind != Kind::Link && graph.may_have_lost_writes(version);
        let is_unknown = found.is_empty() || !matches!(reading, SourceKind::Version(_)) && found.iter().any(is_open);
        found.into_iter().map(|version| Some(graph.head(version))).chain(is_unknown.then_some(None)).collect()
    }

    fn read(&mut self, node: Node, object: ObjectRef, label: Label, reading: SourceKind) {
        let (key, object) = (object.key, self.accessed(object));
        if matches!(reading, SourceKind::Names | SourceKind::ShellNames) {
            let kind = ChainKind::Listing { directory: object, by_shell: reading == SourceKind::ShellNames };
            self.add(node, Some(kind), StateCause::Start, None);
            return;
        }
        let next = StateId::at(self.graph.states.len());
        let history = &mut self.graph[object];
        history.first_read.get_or_insert(next);
        if history.owner.is_none() {
            history.found_at(key, &label, self.record);
            history.label = Some(history.label.as_ref().map_or(label.clone(), |lowest| lowest.meet(&label)));
        }
        for from in self.found(object, reading) {
            let (time, is_program) = (self.time, reading == SourceKind::Program);
            let cause = StateCause::Read { label: label.clone(), time, from, is_program };
            self.add(node, Some(ChainKind::Source(object)), cause, None);
        }
        if reading == SourceKind::Text {
            // The text of a link is lowered with the link, as a file's name is with the file. So it counts as no
            // higher than the link's label, whatever its writer had read.
            self.add(node, None, StateCause::UpperBound { label, record: self.record }, None);
        }
    }

    fn write(&mut self, node: Node, by: Node, object: ObjectId, kind: Kind) {
        let (by, version) = (self.chain(by), VersionId::at(self.graph.versions.len()));
        let chain = self.add(
            node,
            Some(ChainKind::Version(version)),
            StateCause::Start,
            self.graph[self.graph[by].head].command,
        );
        let previous = self.graph[object].latest.replace(version);
        let (finish, replaces, released) = Default::default();
        self.graph.versions.push(RecordedVersion { object, kind, chain, by, previous, finish, replaces, released });
        self.graph[chain].has_unobserved_input |=
            kind != Kind::Directory && !self.graph[self.running.session].provenance;
    }

    /// The command to name as the author of typed text in a file. No flow is recorded from an untainted process. So
    /// if there is none, it is the command that the process which opened the file runs now, as in `echo a >f`.
    fn author(&self, file: ChainId) -> Option<CommandId> {
        let graph = &*self.graph;
        let ChainKind::Version(version) = graph[file].kind else { return None };
        let writer = graph[graph[file].head].input().and_then(|from| graph[from].command);
        writer.or(graph[graph[graph[version].by].head].command)
    }

    fn finish(&mut self, node: Node, content: Content, evidence: Evidence, of: Option<Node>) {
        let chain = self.chain(node);
        let ChainKind::Version(version) = self.graph[chain].kind else { return };
        self.graph[version].finish = Some((content, evidence));
        let object = self.graph[version].object;
        self.graph[object].finished_in = self.record;
        if evidence == Evidence::Copy {
            let source = of.and_then(|of| self.running.chains.get(&of));
            match source.filter(|_| self.graph[self.running.session].provenance) {
                Some(&source) => {
                    self.note_read(self.graph[source].head);
                    self.graph.extend(chain, StateCause::Copy(self.graph[source].head), None);
                }
                None => self.graph[chain].has_unobserved_input = true,
            }
        }
    }
}
