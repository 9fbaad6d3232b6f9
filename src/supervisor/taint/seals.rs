//! Seals are enforced as content moves, so unlike the rest of the ODI they are kept up to date on disk.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;

use rustix::fs::OFlags;

use super::files::Phase;
use super::graph::{Barred, Carry, Edge, Slot};
use super::transfer::Ends;
use super::{Books, End, Recorder, Span};
use crate::label::Label;
use crate::policy::{Rule, Seal};
use crate::supervisor::resolve::Object;
use crate::supervisor::task::failure::{Checked, Failure};
use crate::supervisor::task::{Task, Tasks};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
use crate::tree::xattrs::{Location, Xattrs};

impl Books {
    /// Where content leaves the session. Only a seal cares.
    pub(super) fn way_out(&self) -> Ends {
        vec![(self.outside, Carry::Late)]
    }
}

impl Recorder {
    /// The seal that this session must carry along. One that dominates a seal needs none.
    pub(super) fn binding(&self, xattrs: &Xattrs) -> Option<Seal> {
        xattrs.seal.clone().filter(|seal| !self.resolver.subject.label.dominates(&seal.isl))
    }

    /// The most that an object can hold. A sealed one may hold more than its label says.
    pub(super) fn label_of_content(object: &Object) -> Label {
        let label = object.effective.label.clone().unwrap_or_default();
        object.xattrs.seal.iter().fold(label, |label, seal| label.join(&seal.isl))
    }

    /// The seal of what a process holds.
    pub fn seal_of(&self, task: &Task) -> Checked<Option<Seal>> {
        self.take_in_mapped_seals(task)?;
        Ok(self.books().graph.holder(task.process.slot).seal.clone())
    }

    /// Call before content leaves a process by any way but a descriptor.
    pub(super) fn take_in_mapped_seals(&self, task: &Task) -> Checked<()> {
        self.connect(task, &self.sealed_mappings(task), &Vec::new(), Span::Call, None)
    }

    /// The slot of a file, with the seal that is on disk.
    pub(super) fn slot_of(&self, books: &mut Books, object: &Object) -> Slot {
        let slot = books.file(object).slot;
        if object.zone().is_private() {
            return slot;
        }
        let holder = books.graph.holder(slot);
        let seal = self.binding(&object.xattrs);
        // It was released, or `object` is older than a seal of ours.
        if holder.seal != seal
            && let Ok(xattrs) = self.tree.store.read(object.location())
        {
            holder.seal = self.binding(&xattrs);
        }
        holder.is_barred |= self.is_another_users(object) || object.xattrs.opened && object.xattrs.seal.is_none();
        books.has_met_a_seal |= seal.is_some();
        slot
    }

    /// Moves content, and puts on disk the seals that it takes along, before any of it follows.
    pub(super) fn flow(&self, books: &mut Books, edges: &[Edge], blamed: Option<&Object>) -> Checked<()> {
        books.graph.flow(edges).and_then(|()| self.store_seals(books)).map_err(|Barred(_)| match blamed {
            Some(object) => object.refusal(Rule::SealedContent),
            None => Failure::refused(Rule::SealedContent, "", None),
        })
    }

    /// A process that may not write a file for its seal's sake may not empty it either: the shell's
    /// `>` would lose what it held, for a write that is then refused.
    pub fn may_empty(&self, task: &Task, object: &Object) -> Checked<()> {
        let mut books = self.books();
        let slot = self.slot_of(&mut books, object);
        let is_stopped = books.graph.holder(slot).is_barred && books.graph.holder(task.process.slot).seal.is_some();
        if is_stopped { Err(object.refusal(Rule::SealedContent)) } else { Ok(()) }
    }

    /// Call before a process gets a socket of the host's network, which another thread could swap in under a write.
    pub fn may_go_out(&self, task: &Task) -> Checked<()> {
        let is_risky = task.process.shares_descriptors.load(SeqCst) && self.seal_of(task)?.is_some();
        if is_risky { Err(Failure::refused(Rule::SealedContent, "the host's network", None)) } else { Ok(()) }
    }

    fn store_seals(&self, books: &mut Books) -> Result<(), Barred> {
        let mut outcome = Ok(());
        for slot in std::mem::take(&mut books.graph.newly_sealed) {
            let file =
                books.unfinished.iter().filter_map(|file_id| books.files.get(file_id)).find(|file| file.slot == slot);
            let holder = books.graph.holder(slot);
            if let (Some(Phase::Written(version)), Some(seal)) = (file.map(|file| &file.phase), &holder.seal)
                && version.reader.as_ref().is_some_and(|reader| self.store_seal(reader, seal).is_err())
            {
                (holder.seal, holder.is_barred) = (None, true);
                outcome = Err(Barred(slot));
            }
        }
        outcome
    }

    fn store_seal(&self, file: &OwnedFd, seal: &Seal) -> sys::Result<()> {
        let lock = self.tree.lock()?;
        let location = Location { fd: file.as_fd(), stat: &Stat::of(file)?, entry: None };
        let old = self.tree.store.read(location)?;
        if old.opened && old.seal.is_none() {
            // Another user may hold it open or mapped, and would read on past the seal.
            return Err(Errno::ACCESS);
        }
        let isl = old.seal.as_ref().map_or(seal.isl.clone(), |old| old.isl.join(&seal.isl));
        lock.write_xattrs(location, &old, &Xattrs { seal: Some(Seal { isl, owner: seal.owner }), ..old.clone() })
    }

    /// Another thread can swap any descriptor in after our check. So once the session has met a
    /// seal, all that a process with threads holds, or is about to, counts as used by that seal.
    pub(super) fn guard_against_swaps(
        &self,
        task: &Task,
        tasks: &Tasks,
        new: Option<(&Object, OFlags)>,
    ) -> Checked<()> {
        if !task.process.shares_descriptors.load(SeqCst) || !self.books().has_met_a_seal {
            return Ok(());
        }
        let mut held: Vec<_> = new.into_iter().map(|(object, flags)| (object.clone(), flags)).collect();
        for fd in task.descriptors()? {
            let fd = fd?;
            let flags = rustix::fs::fcntl_getfl(&fd)?;
            if !flags.contains(OFlags::PATH) {
                held.push((self.resolver.locate(fd)?, flags));
            }
        }
        let late = |ends: Ends| ends.into_iter().map(|(slot, _)| (slot, Carry::Late)).collect::<Ends>();
        let open_but_not =
            |mode| held.iter().filter(move |(_, flags)| *flags & OFlags::ACCMODE != mode).map(|(object, _)| object);
        for object in open_but_not(OFlags::WRONLY).filter(|object| object.effective.label.is_some()) {
            let sources = match object.stat.is_file() && object.zone().is_persistent() {
                true => vec![(self.slot_of(&mut self.books(), object), Carry::Late)],
                false => late(self.sources(task, tasks, End::Object(object), Span::Call)?),
            };
            self.connect(task, &sources, &Vec::new(), Span::Call, Some(object))?;
        }
        if self.seal_of(task)?.is_some() {
            for object in open_but_not(OFlags::RDONLY) {
                self.connect(
                    task,
                    &Vec::new(),
                    &late(self.sinks(task, End::Object(object))?),
                    Span::Call,
                    Some(object),
                )?;
            }
        }
        Ok(())
    }
}
