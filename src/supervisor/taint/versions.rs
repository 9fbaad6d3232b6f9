//! The versions of files that are being written.
//!
//! Two sessions can write one file, and neither sees the other's calls. So each changes the file's
//! *turn* before it writes. A session that finds a turn that is not its own counts the version as foreign.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use super::files::{Phase, has_no_writers};
use super::graph::{Role, Slot};
use super::transfer::{Ends, only};
use super::{Books, Depth, Recorder, Span};
use crate::provenance::{self, Event, Node};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;
use crate::sys::{self, file};
use crate::tree::content::attributes_of;
use crate::tree::xattrs::Xattrs;

pub(super) struct Version {
    pub object: provenance::Object,
    /// The process that began it.
    pub by: Node,
    /// Our own descriptor, for reading. Only the files that outlast the session have one.
    pub reader: Option<Arc<OwnedFd>>,
    pub is_edited: bool,
    /// Whether it is hashed and recorded at its end. A file with no owner is only followed.
    pub is_recorded: bool,
    /// What its last writer had read last.
    pub likely_original: Option<Node>,
    /// When it was last written, unless it has been found still open since.
    pub touched: Option<Instant>,
    pub writes: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Reopened {
    generation: u32,
    had_other_writers: bool,
}

impl Reopened {
    pub fn is_alone(self, generation: u32) -> bool {
        self.generation == generation && !self.had_other_writers
    }
}

/// What a new version keeps of the last.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keeps {
    Nothing,
    /// Its data and attributes, one of which is not being changed.
    Rest,
    /// Its data, which is being changed: the version is `edited`.
    Data,
}

pub(super) fn has_attributes(object: &Object) -> bool {
    attributes_of(object.as_fd()) != Ok(None)
}

impl Books {
    pub(super) fn version(&mut self, object: &Object) -> Option<&mut Version> {
        match &mut self.files.get_mut(&object.stat.file_id())?.phase {
            Phase::Written(version) => Some(version),
            _ => None,
        }
    }
}

impl Recorder {
    /// Call just before an existing file is opened for writing.
    pub fn before_writable_open(&self, object: &Object) {
        self.finish_now(object, 0);
        let needs_look = object.xattrs.origin.is_some() && self.books().version(object).is_none();
        let had_other_writers =
            needs_look && !file::open_for_reading(object.as_fd()).is_ok_and(|it| has_no_writers(&it));
        self.books().file(object).reopened = Some(Reopened { generation: object.xattrs.generation, had_other_writers });
    }

    pub(super) fn file_sink(&self, task: &Task, object: &Object) -> Checked<Ends> {
        if object.zone().is_persistent() || object.zone().is_private() {
            return self.write(task, object, if object.stat.size() > 0 { Keeps::Data } else { Keeps::Rest }).map(only);
        }
        let is_callers_choice = self.inherited.access(&object.stat).is_some() && object.effective.label.is_none();
        Ok(if is_callers_choice { Vec::new() } else { self.books().way_out() })
    }

    /// Call when a file has been cut to nothing: what is written next starts afresh.
    pub fn emptied(&self, task: &Task, object: &Object) -> Checked<()> {
        if !object.stat.is_file() || !object.zone().is_persistent() && !object.zone().is_private() {
            return Ok(());
        }
        // Attributes are content too, and they stay.
        if has_attributes(object) {
            self.write(task, object, Keeps::Rest)
        } else {
            self.begin(task, object, Keeps::Nothing)
        }
        .map(drop)
    }

    /// Records that a process changes an attribute of a file, which `change` does.
    pub(super) fn change_attribute(
        &self,
        task: &Task,
        object: &Object,
        change: impl FnOnce() -> sys::Result<()>,
    ) -> Checked<()> {
        if self.books().version(object).is_none() {
            self.before_writable_open(object);
        }
        self.books().file(object).holds += 1;
        let changed = self.write(task, object, Keeps::Rest).and_then(|slot| {
            self.connect(task, &Vec::new(), &only(slot), Span::Call, Some(object))?;
            Ok(change()?)
        });
        let mut books = self.books();
        books.file(object).holds = books.file(object).holds.saturating_sub(1);
        self.touch(&mut books, task, object, false);
        changed
    }

    /// The slot of the version that a write goes to.
    fn write(&self, task: &Task, object: &Object, keeps: Keeps) -> Checked<Slot> {
        let mut books = self.books();
        if books.version(object).is_none() {
            drop(books);
            let is_bare = object.stat.size() == 0 && !has_attributes(object);
            return self.begin(task, object, if is_bare { Keeps::Nothing } else { keeps });
        }
        let slot = self.slot_of(&mut books, object);
        books.look_for_outside_writes(&object.stat);
        let was_reopened = books.file(object).reopened.take().is_some();
        if was_reopened {
            self.bump_generation(&mut books, object)?;
        }
        self.touch(&mut books, task, object, was_reopened && keeps == Keeps::Data);
        Ok(slot)
    }

    fn touch(&self, books: &mut Books, task: &Task, object: &Object, edits: bool) {
        let last_read = books.processes.get(&task.process.slot).and_then(|state| state.last_read);
        let Some(version) = books.version(object) else { return };
        version.writes += 1;
        version.likely_original = last_read;
        version.is_edited |= edits;
        version.touched = Some(Instant::now());
        if version.reader.is_some() && books.schedule.ask(false) {
            self.finisher.notify_one();
        }
        let slot = books.file(object).slot;
        books.write_ended(slot);
        if edits {
            books.graph.add_words(slot);
        }
    }

    /// Starts a new version of a file that was there before.
    fn begin(&self, task: &Task, object: &Object, keeps: Keeps) -> Checked<Slot> {
        if keeps != Keeps::Nothing {
            self.current_version(object);
        }
        let (reader, named, by) = (self.reader_of(object)?, self.named(object), task.process.slot);
        let mut books = self.books();
        let slot = self.slot_of(&mut books, object);
        let reopened = books.file(object).reopened.take();
        let generation = self.bump_generation(&mut books, object)?;
        let is_under_way = books.version(object).is_some();
        // If it is, and is not being emptied, another thread has just begun it.
        if !is_under_way || keeps == Keeps::Nothing {
            let is_alone = match is_under_way {
                true => !books.graph.holder(slot).is_foreign,
                false => object.zone().is_private() || reopened.is_some_and(|it| it.is_alone(generation)),
            };
            let (old, node) = (books.graph.node(slot), books.graph.renew(slot, Role::File));
            books.record(Event::Write { node, by, object: named.clone() });
            if keeps != Keeps::Nothing {
                books.record(Event::Flow { from: old, to: node });
            }
            self.start_version(&mut books, object, named, by, reader);
            if !is_alone || !Self::is_owned(object) {
                books.graph.make_foreign(slot);
            }
            books.graph.reconnect(slot);
        }
        self.touch(&mut books, task, object, keeps == Keeps::Data);
        Ok(slot)
    }

    pub(super) fn reader_of(&self, object: &Object) -> sys::Result<Option<Arc<OwnedFd>>> {
        object.zone().is_persistent().then(|| file::open_for_reading(object.as_fd()).map(Arc::new)).transpose()
    }

    /// Makes a file's slot, whose new node has been announced, a version that is being written.
    pub(super) fn start_version(
        &self,
        books: &mut Books,
        object: &Object,
        named: provenance::Object,
        by: Node,
        reader: Option<Arc<OwnedFd>>,
    ) {
        if reader.is_some() {
            books.unfinished.insert(object.stat.file_id());
        }
        let version = Version {
            object: named,
            by,
            reader,
            is_edited: false,
            // The lease that tells us of writers does not count the maker of a memory file.
            is_recorded: Self::is_owned(object) && object.zone() != Zone::Anonymous,
            likely_original: None,
            touched: Some(Instant::now()),
            writes: 0,
        };
        let file = books.file(object);
        (file.phase, file.content) = (Phase::Written(Box::new(version)), None);
        let slot = file.slot;
        books.write_ended(slot);
        if self.depth != Depth::Provenance {
            books.graph.make_foreign(slot);
        }
    }

    /// Marks an owned file as written by us. Returns the turn that it had.
    fn bump_generation(&self, books: &mut Books, object: &Object) -> sys::Result<u32> {
        if object.xattrs.origin.is_none() {
            return Ok(0);
        }
        let lock = self.tree.lock()?;
        let old = self.tree.store.read(object.location())?;
        let generation = sys::random() as u32;
        lock.write_xattrs(object.location(), &old, &Xattrs { generation, ..old.clone() })?;
        drop(lock);
        let file = books.file(object);
        let (slot, is_written) = (file.slot, matches!(file.phase, Phase::Written(_)));
        if std::mem::replace(&mut file.generation, generation) != old.generation
            && (is_written || books.mapped.contains_key(&slot))
        {
            books.graph.make_foreign(slot);
        }
        Ok(old.generation)
    }
}
