//! Other sessions, whose calls we do not see: noticing that one has fed a file, a FIFO or a socket of ours.

use std::collections::hash_map::Entry;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::graph::{Carry, Role, Slot};
use super::transfer::Ends;
use super::{Books, Recorder};
use crate::provenance::Event;
use crate::supervisor::resolve::Object;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;
use crate::sys::stat::{self, FileId, Stat, Time};
use crate::sys::{self, file};
use crate::tree::xattrs::{Location, Xattrs};

/// A file of the tree that is mapped: what another session writes into it arrives with no call of ours.
pub(super) struct Mapped {
    file_id: FileId,
    reader: OwnedFd,
    changed: Time,
}

/// A FIFO or a datagram socket in the tree. Each session that uses it holds a shared lock on a
/// file in `.mls/run`, and adds a byte to that file when it comes.
pub(super) struct Meeting {
    pub slot: Slot,
    file: std::fs::File,
    length: u64,
    pub is_read: bool,
    pub is_fed: bool,
}

impl Books {
    pub(super) fn write_ended(&mut self, slot: Slot) {
        self.graph.file(slot).into_iter().for_each(|file| file.written_until = file.written_until.max(stat::now()));
    }

    /// Makes a version foreign if it was modified when no call of ours was writing it. A process
    /// outside any session takes no turn, and shows only in that.
    pub(super) fn look_for_outside_writes(&mut self, stat: &Stat) {
        let Some(slot) = self.files.get(&stat.file_id()).map(|file| file.slot) else { return };
        let is_late = self.graph.file(slot).is_some_and(|file| stat.mtime() > file.written_until);
        if is_late && stat.mtime() <= stat::now() && !self.graph.has_inlet(slot) {
            self.graph.make_foreign(slot);
        }
    }

    pub(super) fn watch_mapped(&mut self, slot: Slot, object: &Object) -> sys::Result<()> {
        if let Entry::Vacant(vacancy) = self.mapped.entry(slot) {
            let (file_id, reader) = (object.stat.file_id(), file::open_for_reading(object.as_fd())?);
            vacancy.insert(Mapped { file_id, reader, changed: 0 });
        }
        Ok(())
    }
}

impl Recorder {
    /// Makes a file foreign if another session has written it, and sealed if that has sealed it.
    /// Returns whether it is still ours.
    pub(super) fn check_generation(&self, books: &mut Books, file_id: FileId, fd: BorrowedFd<'_>) -> bool {
        let xattrs = Stat::of(fd).and_then(|stat| self.tree.store.read(Location { fd, stat: &stat, entry: None }));
        let Some(file) = books.files.get(&file_id) else { return false };
        if let Some(seal) = xattrs.as_ref().ok().and_then(|xattrs| self.binding(xattrs)) {
            books.graph.holder(file.slot).seal = Some(seal);
            books.has_met_a_seal = true;
        }
        let is_ours = xattrs.is_ok_and(|xattrs| xattrs.generation == file.generation);
        if !is_ours {
            books.graph.make_foreign(file.slot);
        }
        is_ours
    }

    /// Call before a program sets a file's times, which must not be taken for a write from outside.
    pub fn setting_times(&self, object: &Object) {
        const AMPLE: Time = 1_000_000_000;
        let mut books = self.books();
        books.look_for_outside_writes(&object.stat);
        let slot = books.files.get(&object.stat.file_id()).map(|file| file.slot);
        slot.and_then(|slot| books.graph.file(slot))
            .into_iter()
            .for_each(|file| file.written_until = stat::now() + AMPLE);
    }

    /// Call before any result is final, and before a mapping ends.
    pub(super) fn look_for_other_writers(&self, books: &mut Books) {
        let mut mapped = std::mem::take(&mut books.mapped);
        for file in mapped.values_mut() {
            let stat = Stat::of(&file.reader);
            if !stat.is_ok_and(|stat| stat.ctime() == file.changed) {
                file.changed = stat.ok().filter(Stat::has_stable_ctime).map_or(0, |stat| stat.ctime());
                self.check_generation(books, file.file_id, file.reader.as_fd());
            }
        }
        books.mapped = mapped;
        for meeting in books.meetings.values().filter(|meeting| meeting.is_read) {
            let has_had_visitor = !meeting.file.metadata().is_ok_and(|file| file.len() == meeting.length);
            // What was read and never written here came from outside any session.
            if has_had_visitor || !meeting.is_fed && !books.graph.is_connected(meeting.slot) {
                books.graph.make_foreign(meeting.slot);
            }
        }
    }

    /// The sealed files that a process has mapped. Another session may have sealed one since.
    pub(super) fn sealed_mappings(&self, task: &Task) -> Ends {
        let mut books = self.books();
        if books.mapped.is_empty() || !self.tree.has_seals() {
            return Vec::new();
        }
        self.look_for_other_writers(&mut books);
        let mapped: Vec<_> = books
            .processes
            .get(&task.process.slot)
            .iter()
            .flat_map(|state| &state.mappings)
            .map(|edge| edge.from)
            .collect();
        mapped
            .into_iter()
            .filter(|slot| books.mapped.contains_key(slot) && books.graph.holder(*slot).seal.is_some())
            .map(|slot| (slot, Carry::Late))
            .collect()
    }

    /// Joins those who use a FIFO or a datagram socket in the tree.
    pub(super) fn meet<'a>(&self, books: &'a mut Books, object: &Object) -> sys::Result<&'a mut Meeting> {
        let file_id = object.stat.file_id();
        let vacancy = match books.meetings.entry(file_id) {
            Entry::Occupied(meeting) => return Ok(meeting.into_mut()),
            Entry::Vacant(vacancy) => vacancy,
        };
        let _lock = self.tree.lock()?;
        let mut file = self.tree.meeting_file(&format!("channel-{}", file_id.inode))?;
        let is_first = file.try_lock().is_ok();
        let joined = (if is_first { file.set_len(0) } else { Ok(()) })
            .and_then(|()| file.lock_shared())
            .and_then(|()| file.write_all(b"."));
        let length = joined.and_then(|()| file.metadata()).map_err(|error| sys::errno(&error))?.len();
        let slot = books.graph.add(Role::Channel);
        books.graph.holder(slot).is_barred = true;
        books.graph.make_traceable(slot);
        if !is_first {
            books.graph.make_foreign(slot);
        }
        Ok(vacancy.insert(Meeting { slot, file, length, is_read: false, is_fed: false }))
    }

    /// An object that another user's session opens is Public from then on, and can take no seal.
    pub(super) fn note_stranger(&self, object: &Object) -> Checked<()> {
        let is_nobodys = object.xattrs.origin.is_none() && object.stat.uid() == 0;
        if !self.is_another_users(object) || is_nobodys || !self.books().visited.insert(object.stat.file_id()) {
            return Ok(());
        }
        let mut books = self.books();
        books.record(Event::Opened { object: self.named(object) });
        books.flush();
        if object.stat.is_file() && !object.xattrs.opened {
            let noted = self.mark_opened(object);
            if noted.is_err() {
                books.visited.remove(&object.stat.file_id());
            }
            return noted;
        }
        Ok(())
    }

    fn mark_opened(&self, object: &Object) -> Checked<()> {
        let lock = self.tree.lock()?;
        let xattrs = self.tree.store.read(object.location())?;
        // Its owner may have sealed it since we looked.
        Object { xattrs: xattrs.clone(), ..object.clone() }.readable(&self.resolver.subject)?;
        match lock.write_xattrs(object.location(), &xattrs, &Xattrs { opened: true, ..xattrs.clone() }) {
            // In a personal tree there is no other user's session to keep it from.
            Err(_) if self.tree.site_group.is_none() => Ok(()),
            written => Ok(written?),
        }
    }
}
