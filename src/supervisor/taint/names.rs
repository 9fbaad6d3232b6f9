//! Objects as they are created, opened, renamed and removed.

use rustix::fs::{FileType, OFlags};

use super::graph::{Carry, Edge, Role};
use super::{Depth, End, Recorder, Span};
use crate::policy::Rule;
use crate::provenance::{Event, Kind, Reading};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::task::failure::Checked;
use crate::supervisor::task::{Task, Tasks};

impl Recorder {
    /// A new object's only xattrs are the ACLs that the kernel has copied from its directory's default ACL.
    fn inherit_acl(&self, directory: &Object, object: &Object, slot: super::Slot) -> Checked<()> {
        if object.stat.is_link() || !super::versions::has_attributes(object) {
            return Ok(());
        }
        self.influence_on(slot, directory, if Self::is_owned(directory) { Reading::Text } else { Reading::Label })
    }

    pub fn created(&self, task: &Task, directory: &Object, object: &Object) -> Checked<()> {
        let kind = match object.stat.kind() {
            FileType::RegularFile => {
                self.created_file(task, object)?;
                let slot = self.books().file(object).slot;
                return self.inherit_acl(directory, object, slot);
            }
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Link,
            _ => Kind::Channel,
        };
        let node = self.books().graph.add(Role::File);
        self.inherit_acl(directory, object, node)?;
        let (named, by, mut books) = (self.named(object), task.process.slot, self.books());

        // An inode's number may have been another's a moment ago.
        books.forget_influence(object.stat.file_id());
        books.meetings.retain(|file_id, _| file_id.inode != object.stat.file_id().inode);
        if kind == Kind::Link {
            // Its target came from a command line, or from what the process had read.
            self.flow(&mut books, &[Edge { from: by, to: node, carry: Carry::Relay }], Some(object))?;
            if let Some(seal) = books.graph.holder(node).seal.clone().filter(|_| object.zone().is_private()) {
                books.sealed_links.insert(object.stat.file_id(), seal);
            }
        }
        // Last, so that no crash leaves a link on record without what went into it.
        books.record(Event::Create { node, by, object: named, kind });
        books.graph.remove(node);
        Ok(())
    }

    fn created_file(&self, task: &Task, object: &Object) -> Checked<()> {
        let (reader, named, by) = (self.reader_of(object)?, self.named(object), task.process.slot);
        let mut books = self.books();
        // If it has a version, another process has been quicker to write it than we were to get here.
        if books.version(object).is_none() {
            books.forget_file(object.stat.file_id());
            let slot = books.file(object).slot;
            let node = books.graph.renew(slot, Role::File);
            books.record(Event::Create { node, by, object: named.clone(), kind: Kind::File });
            self.start_version(&mut books, object, named, by, reader);
        }
        drop(books);
        self.relieve_finisher();
        Ok(())
    }

    /// Call when a program is about to get a descriptor of an object.
    pub fn opening(&self, task: &Task, tasks: &Tasks, object: &Object, flags: OFlags) -> Checked<()> {
        let (reads, writes) = (flags & OFlags::ACCMODE != OFlags::WRONLY, flags & OFlags::ACCMODE != OFlags::RDONLY);
        if object.zone() == Zone::Proc {
            // What a process shows there may be gone by the time it is read.
            return self.transfer(task, tasks, Some(End::Object(object)), None, Span::Call);
        }
        if object.effective.label.is_none() {
            return Ok(());
        }
        self.prepare_to_use(object, !writes)?;
        if object.stat.kind() == FileType::Fifo && object.zone().is_persistent() {
            self.meet(&mut self.books(), object)?.is_fed |= writes;
        }
        if self.depth == Depth::Opens && object.stat.is_file() {
            let mut sinks = if writes { self.file_sink(task, object)? } else { Vec::new() };
            let sources = if reads { self.file_source(task, object, Span::Call)? } else { Vec::new() };
            sinks.push((self.books().everything, Carry::All));
            return self.connect(task, &sources, &sinks, Span::Call, Some(object));
        }
        self.guard_against_swaps(task, tasks, Some((object, flags)))
    }

    /// What opening and running have in common.
    pub fn prepare_to_use(&self, object: &Object, only_reads: bool) -> Checked<()> {
        self.note_stranger(object)?;
        if self.binding(&object.xattrs).is_some() {
            if self.depth == Depth::Opens {
                // The seal was set after this session began, and we see none of its writes.
                return Err(object.refusal(Rule::SealedContent));
            }
            self.books().has_met_a_seal = true;
        }
        if only_reads && object.stat.is_file() && Self::is_owned(object) {
            self.finish_now(object, 1 << 20);
        }
        Ok(())
    }

    /// `from` and `to` are paths in the session. `over` is what was at `to`, and is no more.
    pub fn renamed(&self, task: &Task, object: &Object, from: &[u8], to: &[u8], over: Option<&Object>) {
        let (named, to, key) = (self.named_at(object, from), self.journal_path(to), over.map(|over| self.key(over)));
        let mut books = self.books();
        books.record(Event::Rename { by: task.process.slot, object: named, to, over: key });
        if let Some(over) = over {
            // The rename may make it `edited`, so it must be named anew when it is next read.
            books.reread(object.stat.file_id());
            books.lost_name(over);
        }
    }

    pub fn linked(&self, task: &Task, object: &Object, to: &[u8]) {
        let event = Event::Link { by: task.process.slot, object: self.named(object), to: self.journal_path(to) };
        self.books().record(event);
    }

    pub fn removed(&self, task: &Task, object: &Object, path: &[u8]) {
        let mut books = self.books();
        books.record(Event::Remove { by: task.process.slot, object: self.named_at(object, path) });
        books.lost_name(object);
    }
}
