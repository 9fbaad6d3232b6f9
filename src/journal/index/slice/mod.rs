//! Chooses the lines that can bear on the answer to a question.
//!
//! A slice is closed: with each line it has those that the builder needs to give that line the meaning that it has in
//! the whole journal. More lines do no harm, so where the exact rule would need the graph, a wider one is used.
//! [`nodes`] has the rules for processes and versions, and [`objects`] those for objects and their names.

mod nodes;
mod objects;

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::Result;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Index;
use super::topics::{Concern, Role, Topic};
use crate::provenance::{Event, Id, Node, ObjectKey, ObjectRef, Record};
use crate::text::Text;
use nodes::NodeFacts;

/// A slice is given up for a full replay once it has read this many lines, and an eighth of the journal's: lines that
/// are looked up one by one cost several times as much.
const ALWAYS_CHEAP: u64 = 20_000;

/// What must come out as in a full replay. Each includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// The ODI of the objects, and what the process holds.
    #[default]
    Odi,
    /// What the objects were made from, by which commands, and the ODI of all that.
    Sources,
    /// What was made from them.
    Products,
    /// All that `odef` asks, and of every object that the slice has a version of, since the slice will be a journal.
    /// It does not include the products.
    Evidence,
}

#[derive(Default)]
pub struct Question {
    pub purpose: Purpose,
    /// Objects on the disk, under their present names.
    pub objects: Vec<ObjectRef>,
    /// The last name of an object that is gone.
    pub last_name: Option<Text>,
    pub process: Option<(Id, Node)>,
    /// The offsets of lines to include with all that they rest on.
    pub lines: Vec<u64>,
}

pub struct Slice {
    pub offsets: BTreeSet<u64>,
    /// The objects whose labels on the disk can bear on the answer.
    pub objects: Vec<ObjectKey>,
}

/// A node of a session.
type SessionNode = (Id, Node);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Need {
    /// The start and end of a session, or the course of a run.
    Actor(Id),
    /// An object's label, raises, owner and path.
    Object(ObjectKey),
    /// An object, with what it holds now.
    Answer(ObjectKey),
    /// The content of each of its versions.
    Versions(ObjectKey),
    /// An object, with all that any of its versions reached.
    Products(ObjectKey),
    /// The content of the version that an object had when the line at this offset replaced it.
    Replaced(ObjectKey, u64),
    /// The commands that a node runs or was written by.
    Commands(SessionNode),
    /// What a node held before this offset.
    Content(SessionNode, u64),
    /// All that a node reached after this offset.
    Reached(SessionNode, u64),
}

struct Slicer<'a> {
    index: &'a Index<'a>,
    purpose: Purpose,
    offsets: BTreeSet<u64>,
    lines_read: u64,
    has_gaps: bool,
    waiting: Vec<Need>,
    queued: FxHashSet<Need>,
    nodes: FxHashMap<SessionNode, NodeFacts>,
    /// For each actor in the slice, whether it is a session that recorded provenance.
    has_provenance: FxHashMap<Id, bool>,
    /// For each key whose object is in the slice, the keys that may stand for the same object.
    aliases: FxHashMap<ObjectKey, Rc<[ObjectKey]>>,
    /// The results of [`Slicer::ownerless_at`].
    ownerless: FxHashMap<Text, Vec<ObjectKey>>,
    /// The objects with a `Create` line, and whether each is a file.
    created: FxHashMap<ObjectKey, bool>,
    /// The objects of which some content is in the slice.
    read: FxHashSet<ObjectKey>,
    /// For each object not yet in `read`, the offsets at which one with a version in the slice was renamed over it.
    replaced: FxHashMap<ObjectKey, Vec<u64>>,
    /// For each object with no version in the slice yet, what it was renamed over, and at which offsets.
    replacing: FxHashMap<ObjectKey, Vec<(ObjectKey, u64)>>,
}

#[derive(Debug)]
struct TooLarge;

impl std::fmt::Display for TooLarge {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("the slice is much of the journal")
    }
}

impl Index<'_> {
    /// `None` if a full replay is quicker, which is never so for [`Purpose::Evidence`].
    pub fn slice(&self, question: &Question) -> Result<Option<Slice>> {
        let (offsets, waiting, queued, nodes, has_provenance) = Default::default();
        let (aliases, ownerless, created, read, replaced, replacing, has_gaps) = Default::default();
        let (index, purpose, lines_read) = (self, question.purpose, 0);
        let mut slicer = Slicer {
            index,
            purpose,
            offsets,
            lines_read,
            waiting,
            queued,
            nodes,
            has_provenance,
            aliases,
            ownerless,
            created,
            read,
            replaced,
            replacing,
            has_gaps,
        };
        match slicer.run(question) {
            Err(error) if error.is::<TooLarge>() => Ok(None),
            done => {
                done.map(|()| Some(Slice { offsets: slicer.offsets, objects: slicer.aliases.into_keys().collect() }))
            }
        }
    }
}

impl Slicer<'_> {
    fn run(&mut self, question: &Question) -> Result<()> {
        let global = self.include_all(Topic::Everything, Role::Facts)?;
        self.has_gaps = global.iter().any(|(_, record)| matches!(record.event, Event::Gap { .. }));
        let mut keys = question.last_name.as_ref().map_or(Ok(Vec::new()), |name| self.last_named(name))?;
        for ObjectRef { path, key } in &question.objects {
            keys.push(*key);
            // An editor or a restore gives a file a new inode.
            if matches!(key, ObjectKey::Inode(_)) && self.purpose != Purpose::Odi {
                keys.extend(self.ownerless_at(path)?);
            }
        }
        let need = if self.purpose == Purpose::Products { Need::Products } else { Need::Answer };
        keys.into_iter().for_each(|key| self.need(need(key)));
        question.process.inspect(|&process| self.need(Need::Content(process, u64::MAX)));
        question.lines.iter().try_for_each(|&offset| self.include(offset).map(drop))?;
        while let Some(need) = self.waiting.pop() {
            match need {
                Need::Actor(id) => self.actor(id).map(drop),
                Need::Object(key) => self.object(key).map(drop),
                Need::Answer(key) => self.answer(key),
                Need::Versions(key) => self.versions(key),
                Need::Products(key) => self.products(key),
                Need::Replaced(key, offset) => self.version_before(key, offset),
                Need::Commands(node) => self.commands(node),
                Need::Content(node, before) => self.content(node, before),
                Need::Reached(node, after) => self.reached(node, after),
            }?;
        }
        Ok(())
    }

    fn need(&mut self, need: Need) {
        if self.queued.insert(need) {
            self.waiting.push(need);
        }
    }

    /// Adds a line, and what any line of its kind needs.
    fn include(&mut self, offset: u64) -> Result<Record> {
        self.lines_read += 1;
        if self.purpose != Purpose::Evidence && self.lines_read > ALWAYS_CHEAP.max(self.index.end.lines / 8) {
            anyhow::bail!(TooLarge);
        }
        let record = self.index.record(offset)?;
        if !self.offsets.insert(offset) {
            return Ok(record);
        }
        self.need(Need::Actor(record.by));
        let concern = Concern::of(&record);
        match (&concern, &record.event) {
            (Concern::Use { object, .. }, _) => self.need(Need::Object(object.key)),
            (_, Event::Skip { run, .. }) => self.need(Need::Actor(*run)),
            _ => {}
        }
        if self.purpose == Purpose::Evidence {
            // A version without its inflows would pass for one that holds nothing. So no node is left incomplete.
            if let Concern::Node { node, .. } | Concern::Use { node, .. } | Concern::Flow { to: node, .. } = concern {
                self.need(Need::Content((record.by, node), offset + 1));
            }
            // The second look asks what had reached the process that chose a name.
            if let Event::Create { by, .. } | Event::Rename { by, .. } | Event::Link { by, .. } = record.event {
                self.need(Need::Content((record.by, by), offset));
            }
        }
        Ok(record)
    }

    /// Includes a topic's lines in one role, and returns them, the latest first.
    fn include_all(&mut self, topic: Topic<'_>, role: Role) -> Result<Vec<(u64, Record)>> {
        let offsets = self.index.store.all(topic, role)?;
        offsets.into_iter().map(|offset| Ok((offset, self.include(offset)?))).collect()
    }

    /// Includes a session or a run. Returns whether it is a session that recorded provenance.
    fn actor(&mut self, id: Id) -> Result<bool> {
        if let Some(&known) = self.has_provenance.get(&id) {
            return Ok(known);
        }
        let lines = self.include_all(Topic::Actor(id), Role::Facts)?;
        let has_provenance = lines.iter().any(|(_, line)| matches!(line.event, Event::Start { provenance: true, .. }));
        self.has_provenance.insert(id, has_provenance);
        Ok(has_provenance)
    }
}
