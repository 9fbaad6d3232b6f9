//! What can raise a result without being a file that is read: programs, listings, link targets and attributes.

use super::graph::{Carry, Edge, Role};
use super::{Books, End, Recorder, Span};
use crate::provenance::{Event, Reading};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::task::failure::Checked;
use crate::supervisor::task::{Task, Tasks};
use crate::sys;
use crate::sys::stat::FileId;

impl Books {
    pub(super) fn forget_influence(&mut self, file_id: FileId) {
        if let Some((_, slot)) = self.influences.remove(&file_id) {
            self.graph.remove(slot);
        }
    }
}

impl Recorder {
    fn influence(&self, task: &Task, object: &Object, reading: Reading) -> Checked<()> {
        self.influence_on(task.process.slot, object, reading)
    }

    pub(super) fn influence_on(&self, to: super::Slot, object: &Object, reading: Reading) -> Checked<()> {
        if object.effective.label.is_none() {
            return Ok(());
        }
        let (label, file_id) = (Self::label_of_content(object), object.stat.file_id());
        // A label and a link's target stay as they are, so one node serves every reader.
        let is_lasting = reading == Reading::Label || object.stat.is_link();
        let mut books = self.books();
        let known =
            books.influences.get(&file_id).filter(|(known, _)| is_lasting && *known == label).map(|(_, slot)| *slot);
        let slot = known.unwrap_or_else(|| {
            let node = books.graph.add(Role::Influence);
            books.record(Event::Source { node, object: self.named(object), label: label.clone(), reading });
            node
        });
        let seal = self.binding(&object.xattrs).or_else(|| books.sealed_links.get(&file_id).cloned());
        books.has_met_a_seal |= seal.is_some();
        books.graph.holder(slot).seal = seal;
        let mut edges = vec![Edge { from: slot, to, carry: Carry::All }];
        edges.extend(books.files.get(&file_id).map(|file| Edge { from: file.slot, carry: Carry::Late, ..edges[0] }));
        let moved = self.flow(&mut books, &edges, Some(object));
        if !is_lasting {
            books.graph.remove(slot);
        } else if known.is_none() {
            books.forget_influence(file_id);
            books.influences.insert(file_id, (label, slot));
        }
        moved
    }

    pub(super) fn ran(&self, task: &Task, program: &Object) -> Checked<()> {
        self.influence(task, program, if Self::is_owned(program) { Reading::Program } else { Reading::Label })
    }

    pub fn listed(&self, task: &Task, directory: &Object) -> Checked<()> {
        let is_own = directory.zone().is_private()
            || directory.zone() == Zone::Home
            || Self::is_owned(directory) && !self.is_another_users(directory);
        if is_own { Ok(()) } else { self.influence(task, directory, Reading::Label) }
    }

    /// A process has been told a link's target, or an attribute's name or value.
    pub fn told(&self, task: &Task, tasks: &Tasks, object: &Object) -> Checked<()> {
        match object.zone() {
            _ if object.stat.is_file() || object.zone() == Zone::Proc => {
                self.prepare_to_use(object, true)?;
                self.transfer(task, tasks, Some(End::Object(object)), None, Span::Call)
            }
            _ if Self::is_owned(object) => self.influence(task, object, Reading::Text),
            // We made it, as a way into the user's real home.
            Zone::Home if object.stat.is_link() => Ok(()),
            _ => self.influence(task, object, Reading::Label),
        }
    }

    /// Records that a process sets or removes an attribute, which `change` does.
    pub fn set_attribute(&self, task: &Task, object: &Object, change: impl FnOnce() -> sys::Result<()>) -> Checked<()> {
        self.take_in_mapped_seals(task)?;
        if object.stat.is_file() {
            return self.change_attribute(task, object, change);
        }
        let (named, by, mut books) = (self.named(object), task.process.slot, self.books());
        let node = books.graph.add(Role::File);
        // A directory takes no seal.
        books.graph.holder(node).is_barred = true;
        books.record(Event::Write { node, by, object: named });
        let moved = self.flow(&mut books, &[Edge { from: by, to: node, carry: Carry::All }], Some(object));
        books.graph.remove(node);
        // No hash vouches for a directory's attributes, so the record reaches the disk first.
        books.queue_events();
        if object.zone().is_persistent() {
            books.journal.commit().map_err(|_| sys::Errno::NOSPC)?;
        }
        moved.and_then(|()| Ok(change()?))
    }
}
