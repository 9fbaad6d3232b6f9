//! Regular files, and which version of one is being read.
//!
//! A session never reads the journal. It names the version of an owned file by its content, and
//! whoever replays the journal looks that up.

use std::os::fd::{AsFd, OwnedFd};

use super::graph::{Carry, Role, Slot};
use super::transfer::{Ends, only};
use super::versions::{Reopened, Version};
use super::{Books, Depth, Recorder, Span};
use crate::label::Label;
use crate::provenance::{Content, Event, Reading};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;
use crate::sys::file::{self, NoWriters};
use crate::sys::stat::Time;
use crate::tree::content::content_of;

/// An owned file's change time and turn. While they stay, so does its content.
pub(super) type Stamp = (Time, u32);

pub(super) struct File {
    pub slot: Slot,
    pub phase: Phase,
    /// Its content when it was last hashed.
    pub content: Option<(Stamp, Content)>,
    /// The last turn that we have accounted for. Another on disk means that another session wrote it.
    pub generation: u32,
    /// Set by an open for writing, until the first write after it.
    pub reopened: Option<Reopened>,
    /// Whether it has lost its last name.
    pub is_removed: bool,
    /// How many changes we are making to it right now, with no descriptor open for writing.
    pub holds: u32,
}

pub(super) enum Phase {
    /// Its slot's node does not stand for what it holds.
    Idle,
    /// Its slot's node is a `Source`, from when it was so stamped and labelled.
    Read(Stamp, Label),
    Written(Box<Version>),
}

fn stamp(object: &Object) -> Stamp {
    // What a file with no owner holds does not matter, and only this session changes its private ones.
    if object.xattrs.origin.is_some() { (object.stat.ctime(), object.xattrs.generation) } else { (0, 0) }
}

/// Whether no process, in any session or outside, has the file open or mapped for writing.
pub(super) fn has_no_writers(reader: &OwnedFd) -> bool {
    NoWriters::prove(reader.as_fd()).is_ok()
}

impl Books {
    pub(super) fn file(&mut self, object: &Object) -> &mut File {
        self.files.entry(object.stat.file_id()).or_insert_with(|| {
            if object.stat.links() == 0 {
                self.channels.may_vanish(object.stat.file_id());
            }
            let slot = self.graph.add(Role::Channel);
            Box::new(File {
                slot,
                phase: Phase::Idle,
                content: None,
                generation: object.xattrs.generation,
                reopened: None,
                is_removed: false,
                holds: 0,
            })
        })
    }
}

impl Recorder {
    fn is_history(&self, object: &Object) -> bool {
        object.zone() == Zone::Home && {
            let path = self.journal_path(&object.path());
            self.tree.policy.history.iter().any(|name| path.bytes().strip_prefix(b"~/") == Some(name.as_bytes()))
        }
    }

    pub(super) fn file_source(&self, task: &Task, object: &Object, span: Span) -> Checked<Ends> {
        if object.effective.label.is_none() {
            let is_unknown = object.zone() == Zone::Unlocated && self.inherited.access(&object.stat).is_none();
            return Ok(if is_unknown { only(self.books().unknown()) } else { Vec::new() });
        }
        if self.is_history(object) {
            let mut books = self.books();
            return Ok(vec![(books.keyboard, Carry::All), (self.slot_of(&mut books, object), Carry::Late)]);
        }
        let slot = self.current_version(object);
        let mut books = self.books();
        let node = books.graph.node(slot);
        books.processes.entry(task.process.slot).or_default().last_read = Some(node);
        if span == Span::Mapping && object.zone().is_persistent() {
            books.watch_mapped(slot, object)?;
        }
        Ok(only(slot))
    }

    /// The slot of a file, made to stand for what the file holds now.
    pub(super) fn current_version(&self, object: &Object) -> Slot {
        let (stamp, label) = (stamp(object), Self::label_of_content(object));
        let mut books = self.books();
        let slot = self.slot_of(&mut books, object);
        let file = books.file(object);
        let (was_vague, known, reopened) =
            (file.content.is_none(), file.content.filter(|(at, _)| *at == stamp), file.reopened);
        let was_read = match &file.phase {
            Phase::Read(stamped, labelled) if (stamped, labelled) == (&stamp, &label) => return slot,
            Phase::Read(_, labelled) => *labelled == label,
            // Nothing has been written to this memory file yet.
            Phase::Idle if object.zone() == Zone::Anonymous && object.stat.size() == 0 => return slot,
            Phase::Idle => false,
            Phase::Written(_) => {
                if file.generation != object.xattrs.generation {
                    self.check_generation(&mut books, object.stat.file_id(), object.as_fd());
                }
                return slot;
            }
        };
        drop(books);
        let content = known.map(|(_, content)| content).or_else(|| self.content_at_rest(object, reopened));
        if content.is_none() && was_read && was_vague {
            return slot;
        }
        let path = object.path();
        let mut books = self.books();
        if books.version(object).is_none() {
            let node = books.graph.renew(slot, Role::Source);
            let reading = content.map_or(Reading::Label, Reading::Version);
            books.record(Event::Source { node, object: self.named_at(object, &path), label: label.clone(), reading });
            books.graph.reconnect(slot);
            if self.depth == Depth::Provenance {
                books.originals.add(node, &object.stat, path, content);
            }
            let file = books.file(object);
            (file.phase, file.generation) = (Phase::Read(stamp, label), object.xattrs.generation);
            file.content = content.map(|content| (stamp, content));
        }
        slot
    }

    /// The content of an owned file, unless another session may be writing it.
    fn content_at_rest(&self, object: &Object, reopened: Option<Reopened>) -> Option<Content> {
        if !Self::is_owned(object) || self.depth != Depth::Provenance {
            return None;
        }
        let reader = file::open_for_reading(object.as_fd()).ok()?;
        // If the writer is one of ours that has not begun, we looked for others when it opened the file.
        let is_at_rest = reopened.is_some_and(|it| it.is_alone(object.xattrs.generation)) || has_no_writers(&reader);
        is_at_rest.then(|| content_of(reader.as_fd(), object.stat.size()).ok())?
    }
}
