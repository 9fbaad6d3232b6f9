//! What each line of the journal is listed under.
//!
//! [`Concern::of`] must agree with what [`crate::provenance::GraphBuilder`] does with an event. If that changes for
//! lines that are already indexed, raise the index's version.

use anyhow::Result;

use super::store::{Key, Store};
use crate::label::Label;
use crate::policy::Refusal;
use crate::provenance::{Event, Id, Node, ObjectKey, ObjectRef, Record, SourceKind, Step};

#[derive(Clone, Copy)]
pub enum Topic<'a> {
    /// A session, or a run of `odef`.
    Actor(Id),
    Node(Id, Node),
    Object(ObjectKey),
    Path(&'a [u8]),
    /// The refusals of a path and of all under it. Every refusal is under the empty path.
    Refused(&'a [u8]),
    /// The ends of sessions that failed. Those that name a refusal as their cause are its facts.
    Failures,
    /// The lines that every slice needs.
    Everything,
}

/// How a line concerns a topic.
#[derive(Clone, Copy)]
pub enum Role {
    /// Whoever needs the topic needs this line.
    Facts,
    /// Content reaches a node, a version of an object begins, or an object with an id gets or loses a path.
    Into,
    /// Content leaves a node, or an object is read or written.
    Uses,
    /// Something is renamed from or to a path.
    Moves,
}

impl Topic<'_> {
    pub fn key(self) -> Key {
        let hashed = |tag, bytes| {
            let hash = u128::from_le_bytes(*blake3::hash(bytes).as_bytes().first_chunk().expect("a hash has 32 bytes"));
            (tag, (hash >> 64) as u64, hash as u64)
        };
        match self {
            Topic::Actor(id) => (0, id.0, 0),
            Topic::Node(session, node) => (0, session.0, node.saturating_add(1)),
            Topic::Object(ObjectKey::Id(id)) => (1, id.0, 0),
            Topic::Object(ObjectKey::Inode(inode)) => (2, inode.0, 0),
            Topic::Path(path) => hashed(3, path),
            Topic::Refused(path) => hashed(4, path),
            Topic::Failures => (5, 0, 0),
            Topic::Everything => (6, 0, 0),
        }
    }
}

/// The part of the provenance graph that an event changes.
pub enum Concern<'a> {
    /// A session or a run as a whole.
    Actor(Id),
    /// What a node is, for all of its life. It may start with what `from` holds.
    Node {
        node: Node,
        from: Option<Node>,
    },
    /// What a node holds from here on.
    Flow {
        to: Node,
        from: Option<Node>,
    },
    /// A node that stands for a read or a version of an object.
    Use {
        node: Node,
        object: &'a ObjectRef,
    },
    Object(&'a ObjectRef),
    Everything,
    /// None of it. Archiving leaves such a line behind.
    Refusal(&'a Refusal),
    /// None of what an index is asked. Archiving keeps such a line.
    Standalone,
    /// None of it, and the line is of no use in another journal.
    Framing,
}

impl Concern<'_> {
    pub fn of(record: &Record) -> Concern<'_> {
        match &record.event {
            Event::Start { .. } | Event::End { .. } | Event::Plan { .. } => Concern::Actor(record.by),
            Event::Applied { run } | Event::Undo { run, .. } | Event::Undone { run } => Concern::Actor(*run),
            &Event::Fork { node, parent } => Concern::Node { node, from: Some(parent) },
            &Event::Finish { node, of, .. } => Concern::Node { node, from: of },
            &(Event::Exec { node, .. }
            | Event::Unobserved { node }
            | Event::Network { node, .. }
            | Event::Upload { node }) => Concern::Node { node, from: None },
            &Event::Flow { from, to } => Concern::Flow { to, from: Some(from) },
            &Event::Typed { node } => Concern::Flow { to: node, from: None },
            Event::Source { node, object, .. }
            | Event::Create { node, object, .. }
            | Event::Write { node, object, .. } => Concern::Use { node: *node, object },
            Event::Rename { object, .. }
            | Event::Link { object, .. }
            | Event::Remove { object, .. }
            | Event::Opened { object }
            | Event::Relabel { object, .. }
            | Event::RaiseFound { object, .. }
            | Event::LowerFound { object, .. }
            | Event::Missing { object }
            | Event::Release { object, .. }
            | Event::Step(Step { object, .. })
            | Event::Skip { object, .. } => Concern::Object(object),
            Event::Gap { .. } | Event::Archived { .. } => Concern::Everything,
            Event::Refusal(refusal) => Concern::Refusal(refusal),
            Event::Clearance { .. }
            | Event::Repaired { .. }
            | Event::Policy { .. }
            | Event::Request { .. }
            | Event::Approval { .. }
            | Event::Rejection { .. }
            | Event::Void { .. }
            | Event::Grant { .. } => Concern::Standalone,
            Event::Journal { .. } | Event::Repair { .. } => Concern::Framing,
        }
    }
}

/// The directories above a path, the topmost first.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memchr_iter(b'/', path).filter(|&slash| slash > 0).map(|slash| &path[..slash])
}

fn digest(parts: &[&[u8]]) -> u64 {
    Topic::Path(&parts.join(&0)).key().1
}

fn label_digest(label: &Label) -> u64 {
    digest(&[label.to_string().as_bytes()])
}

/// Lists one line.
pub struct Indexer<'a> {
    pub store: &'a mut Store,
    pub offset: u64,
}

impl Indexer<'_> {
    fn add(&mut self, topic: Topic<'_>, role: Role) -> Result<()> {
        self.store.add(topic, role, self.offset)
    }

    pub fn index(&mut self, record: &Record) -> Result<()> {
        let by = record.by;
        // A session's memo is its user and label while it runs. The builder ignores the nodes of any other.
        let session = <[u64; 2]>::try_from(&self.store.memo(Topic::Actor(by))?[..]).ok();
        match Concern::of(record) {
            Concern::Node { node, from } if session.is_some() => return self.node(by, node, Role::Facts, from),
            Concern::Flow { to, from } if session.is_some() => return self.node(by, to, Role::Into, from),
            Concern::Node { .. } | Concern::Flow { .. } | Concern::Framing => return Ok(()),
            Concern::Use { node, object } => return self.used(record, session, node, object),
            Concern::Actor(id) => self.add(Topic::Actor(id), Role::Facts)?,
            Concern::Object(object) => self.object(object.key, object.path.bytes())?,
            Concern::Everything => self.add(Topic::Everything, Role::Facts)?,
            Concern::Refusal(refusal) => self.refusal(refusal)?,
            Concern::Standalone => {}
        }
        match &record.event {
            Event::Start { uid, label, .. } => {
                *self.store.memo(Topic::Actor(by))? = vec![u64::from(*uid), label_digest(label)];
            }
            Event::End { cause, status, .. } => {
                if *status != 0 {
                    self.add(Topic::Failures, Role::Uses)?;
                }
                self.store.memo(Topic::Actor(by))?.clear();
                if let Some(cause) = cause {
                    self.refusal(cause)?;
                    self.add(Topic::Failures, Role::Facts)?;
                }
            }
            Event::Archived { ended, .. } => {
                ended.iter().try_for_each(|&id| self.store.memo(Topic::Actor(id)).map(Vec::clear))?;
            }
            Event::Rename { object, to, over, .. } => {
                [object.key].iter().chain(over).try_for_each(|&key| self.object(key, to.bytes()))?;
                [&object.path, to].iter().try_for_each(|path| self.add(Topic::Path(path.bytes()), Role::Moves))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn node(&mut self, session: Id, node: Node, role: Role, from: Option<Node>) -> Result<()> {
        from.map_or(Ok(()), |from| self.add(Topic::Node(session, from), Role::Uses))?;
        self.add(Topic::Node(session, node), role)
    }

    fn refusal(&mut self, refusal: &Refusal) -> Result<()> {
        let path = refusal.path.bytes();
        ancestors(path).chain([path, b""]).try_for_each(|path| self.add(Topic::Refused(path), Role::Facts))
    }

    /// The line changes what is known of an object. One without an id is also known by its path.
    fn object(&mut self, key: ObjectKey, path: &[u8]) -> Result<()> {
        self.add(Topic::Object(key), Role::Facts)?;
        self.store.memo(Topic::Object(key))?.clear();
        if matches!(key, ObjectKey::Id(_)) {
            return self.add(Topic::Path(path), Role::Into);
        }
        self.store.memo(Topic::Path(path))?.clear();
        self.add(Topic::Path(path), Role::Facts)
    }

    /// A read or a write also tells of an object's path, its label and who has opened it. But a file may be read a
    /// million times, and the same use again tells nothing new. So an object's memo is the path and label of its
    /// latest uses, then a user, a kind of use and a time for each that is among its facts.
    fn used(&mut self, record: &Record, session: Option<[u64; 2]>, node: Node, object: &ObjectRef) -> Result<()> {
        let (key, path) = (object.key, object.path.bytes());
        let Some([uid, session_label]) = session else { return self.object(key, path) };
        self.add(Topic::Node(record.by, node), Role::Facts)?;
        self.add(Topic::Object(key), Role::Uses)?;
        let (kind, label) = match &record.event {
            Event::Source { reading: SourceKind::Names | SourceKind::ShellNames, label, .. } => {
                (0, label_digest(label))
            }
            Event::Source { label, .. } => (1, label_digest(label)),
            event => {
                self.add(Topic::Object(key), Role::Into)?;
                if matches!(event, Event::Create { .. }) {
                    return self.object(key, path);
                }
                (2, session_label)
            }
        };
        let (_, number, _) = Topic::Object(key).key();
        let context = digest(&[&number.to_le_bytes(), &label.to_le_bytes(), path]);
        let has_id = matches!(key, ObjectKey::Id(_));
        let mut memo = std::mem::take(self.store.memo(Topic::Object(key))?);
        if memo.first() != Some(&context) || !has_id && *self.store.memo(Topic::Path(path))? != [context] {
            memo = vec![context];
        }
        let (who, time) = (uid << 2 | kind, record.time as u64);
        if !memo[1..].chunks(2).any(|earlier| earlier[0] == who && earlier[1] <= time) {
            memo.extend([who, time]);
            self.object(key, path)?;
            if !has_id {
                *self.store.memo(Topic::Path(path))? = vec![context];
            }
        }
        *self.store.memo(Topic::Object(key))? = memo;
        Ok(())
    }
}
