//! Closing a version's record once nobody can write it: its hash, and its evidence.
//!
//! `close` is not observed. A lease tells whether a file still has a writer, and a thread of its
//! own asks soon after each write and at once when a process ends.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::files::{Phase, has_no_writers};
use super::graph::{Carry, Edge, Role};
use super::{Books, Depth, Recorder};
use crate::provenance::{Content, Event, Evidence, Node};
use crate::supervisor::resolve::Object;
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, file};
use crate::tree::content::content_of;

/// How long events gather before they are written.
const PAUSE: Duration = Duration::from_millis(25);
/// How long an edited file rests before it is hashed. A log that grows by a line at a time is hashed once.
const REST: Duration = Duration::from_secs(1);
/// Each unfinished file costs a descriptor. If the finisher falls behind by this many, whoever creates one helps.
const MOST_UNFINISHED: usize = 256;

#[derive(Default)]
pub(super) struct Schedule {
    is_asked: bool,
    is_urgent: bool,
    /// The files created since the last round.
    created: usize,
    /// Whether the last write of the journal failed.
    pub is_stuck: bool,
}

impl Schedule {
    /// Returns whether the finisher has to be woken.
    pub fn ask(&mut self, urgently: bool) -> bool {
        let is_news = !self.is_asked || urgently && !self.is_urgent;
        (self.is_asked, self.is_urgent) = (true, self.is_urgent || urgently);
        is_news
    }
}

impl Books {
    /// A process has ended, and may have been the last writer of any file. Returns whether to wake the finisher.
    pub(super) fn retry_unfinished(&mut self) -> bool {
        let mut is_urgent = false;
        for file_id in &self.unfinished {
            if let Some(Phase::Written(version)) = self.files.get_mut(file_id).map(|file| &mut file.phase) {
                version.touched.get_or_insert_with(Instant::now);
                is_urgent |= version.is_recorded && !version.is_edited;
            }
        }
        !self.unfinished.is_empty() && self.schedule.ask(is_urgent)
    }
}

impl Recorder {
    /// The finisher's thread. It sleeps for as long as nothing happens.
    pub fn run_finisher(&self) -> ! {
        loop {
            let mut books = self.books.lock();
            self.finisher.wait_while(&mut books, |books| !books.schedule.is_asked);
            self.finisher.wait_while_for(&mut books, |books| !books.schedule.is_urgent, PAUSE);
            (books.schedule.is_asked, books.schedule.is_urgent) = (false, false);
            drop(books);
            self.finish_due(REST);
            self.books().flush();
        }
    }

    /// Finishes all that can be, and writes the journal.
    pub fn settle(&self) {
        self.books().retry_unfinished();
        self.finish_due(Duration::ZERO);
        self.books().flush();
    }

    /// Call when the last program has ended.
    pub fn close(&self, status: u8) -> anyhow::Result<u64> {
        self.books().retry_unfinished();
        self.finish_due(Duration::ZERO);
        let mut books = self.books();
        self.look_for_other_writers(&mut books);
        let refusals = books.refusals.count;
        books.record(Event::End { status, refusals });
        books.queue_events();
        let flushed = books.journal.flush();
        // The process is about to exit, and no other thread may be caught in the middle of a write.
        std::mem::forget(books);
        flushed.map(|()| refusals)
    }

    pub(super) fn relieve_finisher(&self) {
        let mut books = self.books();
        let most = MOST_UNFINISHED.min(sys::descriptor_limit() / 8).max(4);
        books.schedule.created += 1;
        let created = books.schedule.created;
        // Those that were still open at the last look have most likely been closed since.
        let must_wake =
            if created.is_multiple_of(most / 4) { books.retry_unfinished() } else { books.schedule.ask(false) };
        if must_wake {
            self.finisher.notify_one();
        }
        drop(books);
        if created > most {
            self.finish_due(Duration::ZERO);
        }
    }

    fn finish_due(&self, rest: Duration) {
        let mut due = Vec::new();
        let mut open = self.books();
        let books = &mut *open;
        books.schedule.created = 0;
        for file_id in &books.unfinished {
            let Some(Phase::Written(version)) = books.files.get(file_id).map(|file| &file.phase) else { continue };
            match (version.touched, &version.reader) {
                (Some(at), _) if version.is_edited && at.elapsed() < rest => drop(books.schedule.ask(false)),
                (Some(_), Some(reader)) => due.push((*file_id, reader.clone())),
                _ => {}
            }
        }
        drop(open);
        due.iter().for_each(|(file_id, reader)| self.finish(*file_id, reader));
    }

    /// Finishes a file that is about to be used, so that a copy is known as one by then. An edited file is
    /// left to rest unless it is small.
    pub(super) fn finish_now(&self, object: &Object, largest_edited: u64) {
        let reader = match self.books().version(object) {
            Some(version) if version.is_recorded && (!version.is_edited || object.stat.size() <= largest_edited) => {
                version.reader.clone()
            }
            _ => return,
        };
        if let Some(reader) = reader.or_else(|| file::open_for_reading(object.as_fd()).ok().map(Arc::new)) {
            self.finish(object.stat.file_id(), &reader);
        }
    }

    /// A version's node and count of writes, which tell whether it is still as it was.
    fn progress(books: &Books, file_id: FileId) -> Option<(Node, u64)> {
        let file = books.files.get(&file_id)?;
        let Phase::Written(version) = &file.phase else { return None };
        (file.holds == 0).then(|| (books.graph.node(file.slot), version.writes))
    }

    fn finish(&self, file_id: FileId, reader: &OwnedFd) {
        let mut books = self.books();
        let Some(progress) = Self::progress(&books, file_id) else { return };
        let Some(file) = books.files.get_mut(&file_id) else { return };
        let Phase::Written(version) = &mut file.phase else { return };
        version.touched = None;
        let (is_wanted, likely) = (version.is_recorded && !file.is_removed, version.likely_original);
        drop(books);
        let Some(stat) = has_no_writers(reader).then(|| Stat::of(reader).ok()).flatten() else { return };
        let content = is_wanted.then(|| content_of(reader.as_fd(), stat.size()).ok()).flatten();
        let original = content.and_then(|content| self.original_of(&content, stat.size(), likely));
        let mut books = self.books();
        if Self::progress(&books, file_id) == Some(progress) {
            self.look_for_other_writers(&mut books);
            books.look_for_outside_writes(&stat);
            let is_ours =
                !books.unfinished.contains(&file_id) || self.check_generation(&mut books, file_id, reader.as_fd());
            self.conclude(&mut books, &stat, content.filter(|_| is_ours), original);
        }
    }

    /// Ends a version that has no writer. Without `content`, its record stays unfinished.
    fn conclude(&self, books: &mut Books, stat: &Stat, content: Option<Content>, of: Option<Node>) {
        let is_persistent = books.unfinished.swap_remove(&stat.file_id());
        let Some(file) = books.files.get_mut(&stat.file_id()) else { return };
        let Phase::Written(mut version) = std::mem::replace(&mut file.phase, Phase::Idle) else { return };
        let slot = file.slot;
        file.content =
            content.map(|content| (if is_persistent { (stat.ctime(), file.generation) } else { (0, 0) }, content));
        if file.is_removed {
            // Whoever still has it open reads what its node holds.
            (version.reader, version.is_recorded) = (None, false);
            file.phase = Phase::Written(version);
            return;
        }
        books.unmap_writers(slot);
        let Some(content) = content else { return };
        if self.depth == Depth::Opens {
            let _ = books.graph.flow(&[Edge { from: books.everything, to: slot, carry: Carry::All }]);
        }
        let holder = books.graph.holder(slot);
        let is_empty = stat.size() == 0 && content.attributes.is_none() && !holder.is_foreign;
        let evidence = match of {
            Some(_) => Evidence::Copy,
            None if is_empty => Evidence::Derived,
            None if version.is_edited => Evidence::Edited,
            None if holder.typed => Evidence::Authored,
            None => Evidence::Derived,
        };
        if is_empty && version.writes > 0 {
            // A call that moved no byte has left nothing in it.
            let node = books.graph.renew(slot, Role::File);
            books.record(Event::Write { node, by: version.by, object: version.object });
        }
        books.record(Event::Finish { node: books.graph.node(slot), content, evidence, of });
    }
}
