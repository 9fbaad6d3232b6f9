//! Builds the graph from the journal's records, one at a time.

use rustc_hash::FxHashMap;

use super::event::{Content, Event, Evidence, Id, Key, Kind, Node, Object, Reading, Record};
use super::graph::{Cause, ChainId, Command, CommandId, Graph, ObjectId, Role, Session, SessionId, StateId};
use super::graph::{Version, VersionId, command_line};
use super::replace::Replacements;
use super::runs::Runs;
use crate::label::Label;

#[derive(Default)]
pub struct Ledger {
    graph: Graph,
    runs: Runs,
    running: FxHashMap<Id, Running>,
    replacements: Replacements,
    records: u64,
}

struct Running {
    session: SessionId,
    chains: FxHashMap<Node, ChainId>,
}

impl Ledger {
    pub fn add(&mut self, Record { time, by, event }: Record) {
        self.records += 1;
        let (graph, record) = (&mut self.graph, self.records);
        match event {
            Event::Start { uid, user, label, provenance, .. } => {
                let session = SessionId::at(graph.sessions.len());
                graph.sessions.push(Session { uid, user, label, provenance, ended: None });
                self.running.insert(by, Running { session, chains: FxHashMap::default() });
            }
            Event::End { .. } => {
                if let Some(running) = self.running.remove(&by) {
                    graph[running.session].ended = Some(time);
                }
            }
            Event::Relabel { object, from, to, .. } => {
                let (key, object) = (object.key, graph.objects.named(object));
                graph[object].relabel(key, from.as_ref(), &to, record);
                if from.is_some_and(|from| !to.dominates(&from)) {
                    cap(graph, object, record);
                }
            }
            Event::RaiseFound { object, label } => {
                let (key, object) = (object.key, graph.objects.named(object));
                graph[object].found_at(key, &label, record);
            }
            Event::Release { object, .. } => {
                let object = graph.objects.named(object);
                cap(graph, object, record);
            }
            event => match self.running.get_mut(&by) {
                Some(running) => Turn { graph, running, time, record }.take(event, &mut self.replacements),
                None => self.runs.add(graph, Record { time, by, event }),
            },
        }
    }

    pub fn close(self) -> (Graph, Runs) {
        (self.graph, self.runs)
    }

    /// What a node of a running session holds now.
    pub fn state_of(&self, session: Id, node: Node) -> Option<StateId> {
        Some(self.graph[*self.running.get(&session)?.chains.get(&node)?].head)
    }
}

/// An officer vouches that the object holds nothing above its label.
fn cap(graph: &mut Graph, object: ObjectId, record: u64) {
    if let (Some(version), Some(label)) = (graph[object].latest, graph[object].label.clone()) {
        graph.extend(graph[version].chain, Cause::Cap { label, record }, None);
    }
}

/// One event of a running session, on its way into the graph.
struct Turn<'a> {
    graph: &'a mut Graph,
    running: &'a mut Running,
    time: i64,
    record: u64,
}

impl Turn<'_> {
    fn take(mut self, event: Event, replacements: &mut Replacements) {
        match event {
            Event::Fork { node, parent } => {
                let parent = self.head(parent);
                self.add(node, Some(Role::Process), Cause::Flow(parent), self.graph[parent].command);
            }
            Event::Exec { node, program, arguments } => {
                let line = if arguments.is_empty() { program } else { command_line(&arguments) };
                let command = CommandId::at(self.graph.commands.len());
                self.graph.commands.push(Command { session: self.running.session, time: self.time, line });
                self.add(node, Some(Role::Process), Cause::Start, Some(command));
            }
            Event::Source { node, object, label, reading } => self.read(node, object, label, reading),
            Event::Flow { from, to } => {
                let (from, to) = (self.head(from), self.chain(to));
                if let Some(object) = self.graph.object_of(from) {
                    self.graph[object].first_read.get_or_insert(from);
                }
                let command = self.graph[from].command.filter(|_| self.graph[to].role != Role::Process);
                self.graph.extend(to, Cause::Flow(from), command);
            }
            Event::Words { node } => {
                let chain = self.chain(node);
                self.graph.extend(chain, Cause::Words, self.speaker(chain));
            }
            Event::Foreign { node } => {
                let chain = self.chain(node);
                self.graph[chain].is_foreign = true;
            }
            Event::Network { node } => drop(self.add(node, Some(Role::Network), Cause::Start, None)),
            Event::Create { node, by, object, kind } => {
                let object = self.graph.objects.named(object);
                let Session { uid, label, .. } = &self.graph[self.running.session];
                let (uid, label) = (*uid, label.clone());
                self.graph[object].owner = Some(uid);
                self.graph[object].label.get_or_insert(label);
                self.write(node, by, object, kind);
            }
            Event::Write { node, by, object } => {
                let (key, object) = (object.key, self.touch(object));
                self.note_label_of_changed(object, key);
                self.write(node, by, object, Kind::File);
            }
            Event::Finish { node, content, evidence, of } => self.finish(node, content, evidence, of),
            Event::Rename { object, to, over, .. } => {
                let (key, object) = (object.key, self.graph.objects.named(object));
                self.note_label_of_changed(object, key);
                let replaced = over.and_then(|key| Some((key, self.graph.objects.find(key, &to)?)));
                if let Some((key, over)) = replaced.filter(|&(_, over)| over != object) {
                    self.note_label_of_changed(over, key);
                    self.graph.objects.unplace(over);
                    replacements.renamed(self.graph, object, over, self.running.session);
                }
                self.graph.objects.rename(object, to);
            }
            Event::Remove { object, .. } => {
                let (key, object) = (object.key, self.graph.objects.named(object));
                self.note_label_of_changed(object, key);
                self.graph.objects.unplace(object);
            }
            Event::Opened { object } => {
                let object = self.graph.objects.named(object);
                self.graph[object].open(self.time);
            }
            _ => {}
        }
    }

    /// A session writes, renames and removes only at its own label. So each such event tells the
    /// object's label, and a raise by `setfattr` is still known once the object is gone.
    fn note_label_of_changed(&mut self, object: ObjectId, key: Key) {
        let label = self.graph[self.running.session].label.clone();
        self.graph[object].found_at(key, &label, self.record);
    }

    /// Adds a state to a node, which begins with it if it is new.
    fn add(&mut self, node: Node, role: Option<Role>, cause: Cause, command: Option<CommandId>) -> ChainId {
        let Some(&chain) = self.running.chains.get(&node) else {
            let chain = self.graph.begin(self.running.session, role.unwrap_or(Role::Channel), cause, command);
            self.running.chains.insert(node, chain);
            return chain;
        };
        self.graph[chain].role = role.unwrap_or(self.graph[chain].role);
        self.graph.extend(chain, cause, command);
        chain
    }

    fn chain(&mut self, node: Node) -> ChainId {
        self.running.chains.get(&node).copied().unwrap_or_else(|| self.add(node, None, Cause::Start, None))
    }

    fn head(&mut self, node: Node) -> StateId {
        let chain = self.chain(node);
        self.graph[chain].head
    }

    /// The object that this session reads or writes, which is Public from now on if it is another user's.
    fn touch(&mut self, object: Object) -> ObjectId {
        let object = self.graph.objects.named(object);
        if self.graph[object].owner.is_some_and(|owner| owner != self.graph[self.running.session].uid) {
            self.graph[object].open(self.time);
        }
        object
    }

    /// The states whose content a reading finds. There is one with no state if the journal has none.
    fn found(&self, object: ObjectId, reading: Reading) -> Vec<Option<StateId>> {
        let graph = &*self.graph;
        let content = |version: VersionId| graph[version].finish.map(|(content, _)| content);
        let mut versions = graph.versions_of(object);
        let found: Vec<_> = match reading {
            _ if graph[object].owner.is_none() => Vec::new(),
            Reading::Version(read) => {
                let is_it = |&version: &VersionId| content(version).is_some_and(|it| read.is_unchanged_from(&it));
                versions.find(is_it).into_iter().collect()
            }
            Reading::Program => versions.take(1).filter(|&version| content(version).is_some()).collect(),
            Reading::Text => versions.collect(),
            Reading::Label => Vec::new(),
        };
        if found.is_empty() { vec![None] } else { found.into_iter().map(|version| Some(graph.head(version))).collect() }
    }

    fn read(&mut self, node: Node, object: Object, label: Label, reading: Reading) {
        let (key, object) = (object.key, self.touch(object));
        let next = StateId::at(self.graph.states.len());
        let known = &mut self.graph[object];
        known.first_read.get_or_insert(next);
        if known.owner.is_none() {
            known.found_at(key, &label, self.record);
            known.label = Some(known.label.as_ref().map_or(label.clone(), |lowest| lowest.meet(&label)));
        }
        for from in self.found(object, reading) {
            let (time, is_program) = (self.time, reading == Reading::Program);
            let cause = Cause::Read { label: label.clone(), time, from, is_program };
            self.add(node, Some(Role::Source(object)), cause, None);
        }
        if reading == Reading::Text {
            // A link's target goes down with the link, as a file's name does with the file.
            self.add(node, None, Cause::Cap { label, record: self.record }, None);
        }
    }

    fn write(&mut self, node: Node, by: Node, object: ObjectId, kind: Kind) {
        let (by, version) = (self.chain(by), VersionId::at(self.graph.versions.len()));
        let chain = self.add(node, Some(Role::Version(version)), Cause::Start, self.graph[self.graph[by].head].command);
        let previous = self.graph[object].latest.replace(version);
        self.graph.versions.push(Version { object, chain, by, previous, finish: None, replaces: false });
        self.graph[chain].is_foreign |= kind != Kind::Directory && !self.graph[self.running.session].provenance;
    }

    /// The command whose words a file takes in. No flow is recorded from a process that holds nothing,
    /// so without one it is what the process that opened the file runs by now, as in `echo a >f`.
    fn speaker(&self, file: ChainId) -> Option<CommandId> {
        let graph = &*self.graph;
        let Role::Version(version) = graph[file].role else { return None };
        let writer = graph[graph[file].head].input().and_then(|from| graph[from].command);
        writer.or(graph[graph[graph[version].by].head].command)
    }

    fn finish(&mut self, node: Node, content: Content, evidence: Evidence, of: Option<Node>) {
        let chain = self.chain(node);
        let Role::Version(version) = self.graph[chain].role else { return };
        self.graph[version].finish = Some((content, evidence));
        if evidence == Evidence::Copy {
            let source = of.and_then(|of| self.running.chains.get(&of));
            match source.filter(|_| self.graph[self.running.session].provenance) {
                Some(&source) => self.graph.extend(chain, Cause::Copy(self.graph[source].head), None),
                None => self.graph[chain].is_foreign = true,
            }
        }
    }
}
