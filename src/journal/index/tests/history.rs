//! Random histories, of the events that sessions and officers could record. Names and labels are few, so that they
//! collide, and work outside sessions goes on between the events.

use fastrand::Rng;

use crate::label::Label;
use crate::label::tests::label;
use crate::provenance::{
    Content, Digest, DowngradeRule, Event, Evidence, Id, Inode, Kind, Node, ObjectKey, ObjectRef, Record, SourceKind,
    Step,
};
use crate::text::Text;

const DIRECTORIES: [&str; 4] = ["a", "b", "a/b", "c"];

#[derive(Clone)]
pub struct DiskFile {
    pub object: ObjectRef,
    pub label: Label,
    content: Content,
}

struct Session {
    id: Id,
    processes: Vec<Node>,
    /// Channels, sources and versions.
    others: Vec<Node>,
    sources: Vec<Node>,
    unfinished: Vec<(Node, ObjectKey)>,
}

pub struct RandomHistory {
    pub records: Vec<Record>,
    pub files: Vec<DiskFile>,
    random: Rng,
    sessions: Vec<Session>,
    runs: Vec<Id>,
    last_number: u64,
}

impl RandomHistory {
    pub fn new(seed: u64) -> RandomHistory {
        let (records, files, sessions, runs) = Default::default();
        RandomHistory { records, files, random: Rng::with_seed(seed), sessions, runs, last_number: 0 }
    }

    pub fn running_processes(&self) -> impl Iterator<Item = (Id, Node)> {
        self.sessions.iter().filter_map(|session| Some((session.id, *session.processes.get(1)?)))
    }

    /// The files that sessions created, also those that are gone.
    pub fn owned_files(&self) -> impl Iterator<Item = ObjectKey> {
        self.records.iter().filter_map(|record| match &record.event {
            Event::Create { object, kind: Kind::File, .. } => Some(object.key),
            _ => None,
        })
    }

    fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn label(&mut self) -> Label {
        label(self.random.choice(["0", "1", "2:c1", "3", "3", "3"]).unwrap())
    }

    fn content(&mut self) -> Content {
        Content { data: Digest(blake3::hash(&[self.random.u8(..4)])), attributes: None, layout: None }
    }

    fn path(&mut self) -> Text {
        Text::new(format!("{}/{}", self.random.choice(DIRECTORIES).unwrap(), self.random.u8(..4)))
    }

    fn record(&mut self, by: Id, event: Event) {
        // The batches of different sessions are not quite in order of time.
        self.records.push(Record { time: self.records.len() as i64 + self.random.i64(0..5), by, event });
    }

    fn add_file(&mut self, path: Text, key: ObjectKey) -> ObjectRef {
        self.files.retain(|file| file.object.path != path);
        let (object, label, content) = (ObjectRef { path, key }, self.label(), self.content());
        self.files.push(DiskFile { object: object.clone(), label, content });
        object
    }

    pub fn step(&mut self) {
        match self.random.u8(..100) {
            _ if self.files.len() < 3 => self.outside(),
            choice if self.sessions.is_empty() || choice < 3 && self.sessions.len() < 3 => self.start(),
            3..8 => self.outside(),
            8..13 => self.as_officer(),
            _ => {
                let mut session = self.sessions.swap_remove(self.random.usize(..self.sessions.len()));
                match self.random.u8(..100) {
                    0 => {}
                    1..4 => self.record(session.id, Event::End { status: 0, refusals: 0, cause: None }),
                    _ => {
                        self.in_session(&mut session);
                        self.sessions.push(session);
                    }
                }
            }
        }
    }

    fn start(&mut self) {
        let (id, uid, label) = (Id(self.number()), self.random.u32(..5) / 4, self.label());
        let start = serde_json::json!({"start": {
            "uid": uid, "user": "user", "label": label, "command": [], "network": false, "provenance": self.random.u8(..10) > 0,
        }});
        // A repair can leave a session without its start.
        if self.random.u8(..30) > 0 {
            self.record(id, serde_json::from_value(start).unwrap());
        }
        self.sessions.push(Session { id, processes: vec![0], others: vec![], sources: vec![], unfinished: vec![] });
    }

    /// What an editor, `mv` or `setfattr` does with no record.
    fn outside(&mut self) {
        let (path, key, label, content) =
            (self.path(), ObjectKey::Inode(Inode(self.number())), self.label(), self.content());
        let is_free = self.files.iter().all(|file| file.object.path != path);
        match (self.random.u8(..6), self.random.choice(&mut self.files)) {
            (0, Some(file)) => file.label = label,
            (1, Some(file)) => file.content = content,
            (2, Some(file)) if is_free => file.object.path = path,
            _ => drop(self.add_file(path, key)),
        }
    }

    fn as_officer(&mut self) {
        let (by, index, to, officer) =
            (Id(self.number()), self.random.usize(..self.files.len()), self.label(), Text::default());
        let DiskFile { object, label: from, content } = self.files[index].clone();
        match self.random.u8(..20) {
            0 => self.record(by, Event::Gap { lines: 1 }),
            1 => self.record(by, Event::Missing { object }),
            2 => self.record(by, Event::LowerFound { object, label: from }),
            3 | 4 => self.record(by, Event::RaiseFound { object, label: from }),
            5 | 6 => {
                if let Some(run) = self.runs.pop() {
                    self.record(by, Event::Undo { officer, run });
                    self.record(by, Event::Undone { run });
                }
            }
            7..12 if matches!(object.key, ObjectKey::Id(_)) => {
                let plan = serde_json::json!({"plan": {"officer": "", "uid": 0, "clearance": to, "proof_only": false}});
                self.record(by, serde_json::from_value(plan).unwrap());
                self.files[index].label = from.meet(&to);
                let (to, rule) = (from.meet(&to), DowngradeRule::Isl);
                self.record(by, Event::Step(Step { object, from, to, rule, sharing: None, home: None }));
                self.record(by, Event::Applied { run: by });
                self.runs.push(by);
            }
            choice => {
                self.files[index].label = to.clone();
                let content = (choice % 2 == 0).then_some(content);
                self.record(
                    by,
                    Event::Relabel { officer, object, from: Some(from), to, sharing: None, reason: None, content },
                );
            }
        }
    }

    fn in_session(&mut self, session: &mut Session) {
        let (id, node, by) = (session.id, self.number(), *self.random.choice(&session.processes).unwrap());
        let index = self.random.usize(..self.files.len());
        let DiskFile { object, label, content } = self.files[index].clone();
        let other = self.random.choice(&session.others).copied();
        match (self.random.u8(..100), other) {
            (0..10, _) => {
                self.record(id, Event::Fork { node, parent: by });
                self.record(id, Event::Exec { node, program: Text::new(format!("program{node}")), arguments: vec![] });
                session.processes.push(node);
            }
            (10..36, _) => {
                let reading = match self.random.u8(..10) {
                    0 => SourceKind::Program,
                    1 => SourceKind::Text,
                    2 => SourceKind::Names,
                    choice if choice == 3 || matches!(object.key, ObjectKey::Inode(_)) => SourceKind::Label,
                    _ => SourceKind::Version(content),
                };
                self.record(id, Event::Source { node, object, label, reading });
                self.record(id, Event::Flow { from: node, to: by });
                session.sources.push(node);
            }
            (choice @ 36..56, _) => {
                let (path, kind) = (self.path(), if choice == 36 { Kind::Directory } else { Kind::File });
                let object = if choice < 47 { self.add_file(path, ObjectKey::Id(Id(node))) } else { object };
                session.unfinished.push((node, object.key));
                session.others.push(node);
                self.record(
                    id,
                    if choice < 47 {
                        Event::Create { node, by, object, kind }
                    } else {
                        Event::Write { node, by, object }
                    },
                );
                self.record(id, Event::Flow { from: by, to: node });
            }
            (56..76, _) => self.finish(session),
            (76..80, Some(from)) => self.record(id, Event::Flow { from, to: by }),
            (80..82, _) => {
                self.record(id, Event::Flow { from: by, to: node });
                session.others.push(node);
            }
            (82..86, _) => {
                if let Some(&(to, _)) = self.random.choice(&session.unfinished) {
                    self.record(id, other.map_or(Event::Typed { node: to }, |from| Event::Flow { from, to }));
                }
            }
            (86, Some(node)) => self.record(id, Event::Unobserved { node }),
            (87, _) => self.record(id, Event::Typed { node: by }),
            (88, _) => self.record(id, Event::Opened { object }),
            (89..91, _) => {
                self.files.swap_remove(index);
                self.record(id, Event::Remove { by, object });
            }
            (91..93, _) => self.move_directory(id, by),
            _ => {
                let to = self.path();
                let over = self.files.iter().find(|file| file.object.path == to).map(|file| file.object.key);
                if over != Some(object.key) {
                    self.files[index].object.path = to.clone();
                    self.files.retain(|file| Some(file.object.key) != over);
                    self.record(id, Event::Rename { by, object, to, over });
                }
            }
        }
    }

    fn finish(&mut self, session: &mut Session) {
        let Some((node, key)) = session.unfinished.pop() else { return };
        let (content, of) =
            (self.content(), self.random.choice(&session.sources).copied().filter(|_| self.random.bool()));
        let evidence = self.random.choice([Evidence::Derived, Evidence::Derived, Evidence::Authored]).unwrap();
        self.files.iter_mut().filter(|file| file.object.key == key).for_each(|file| file.content = content);
        self.record(session.id, Event::Finish { node, content, evidence: of.map_or(evidence, |_| Evidence::Copy), of });
    }

    fn move_directory(&mut self, session: Id, by: Node) {
        let [from, to] = [(); 2].map(|()| self.random.choice(DIRECTORIES).unwrap());
        if to.starts_with(from) || from.starts_with(to) {
            return;
        }
        self.files.retain(|file| !file.object.path.as_path().starts_with(to));
        for file in &mut self.files {
            if let Ok(rest) = file.object.path.as_path().strip_prefix(from) {
                file.object.path = Text::of(std::path::Path::new(to).join(rest));
            }
        }
        let object = ObjectRef { path: Text::new(from), key: ObjectKey::Id(Id(self.number())) };
        self.record(session, Event::Rename { by, object, to: Text::new(to), over: None });
    }
}
