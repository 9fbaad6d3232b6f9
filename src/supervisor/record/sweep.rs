//! Forgetting pipes, sockets and removed files that nobody holds any more. `close` is not observed,
//! so now and then we look at every descriptor.

use rustc_hash::FxHashSet;

use super::channels::Key;
use super::files::Phase;
use super::{Books, Recorder};
use crate::supervisor::resolve::Object;
use crate::supervisor::tasks::Tasks;
use crate::sys::stat::{Identity, Stat};

/// A sweep is due when this many have come since the last, and as many as that one left.
const BATCH: usize = 1024;

impl Books {
    pub(super) fn forget_file(&mut self, identity: Identity) {
        if let Some(file) = self.files.remove(&identity).filter(|file| !self.graph.is_connected(file.slot)) {
            self.graph.remove(file.slot);
        }
    }

    pub(super) fn reread(&mut self, identity: Identity) {
        if let Some(file) = self.files.get_mut(&identity).filter(|file| matches!(file.phase, Phase::Read(..))) {
            file.phase = Phase::Idle;
        }
    }

    pub(super) fn lost_name(&mut self, object: &Object) {
        let identity = object.stat.identity();
        if object.stat.is_directory() || Stat::of(object).is_ok_and(|stat| stat.links() == 0) {
            self.forget_influence(identity);
            self.channels.may_vanish(identity);
            self.files.get_mut(&identity).into_iter().for_each(|file| file.is_removed = true);
        }
    }

    /// Whether forgetting it could lose anything, also if no descriptor of it was found.
    fn must_keep(&mut self, identity: Identity) -> bool {
        let slots =
            [self.channels.slots.get(&Key::Inode(identity)).copied(), self.files.get(&identity).map(|file| file.slot)];
        self.channels.passed.contains(&identity)
            || self.unfinished.contains(&identity)
            || slots
                .into_iter()
                .flatten()
                .any(|slot| self.graph.is_connected(slot) || self.graph.holder(slot).seal.is_some())
    }
}

impl Recorder {
    pub fn sweep_if_due(&self, tasks: &Tasks) {
        let books = self.books();
        if books.channels.transient.len() < books.channels.sweep_at + BATCH {
            return;
        }
        drop(books);
        let (mut held, mut processes) = (FxHashSet::default(), FxHashSet::default());
        for task in tasks.all() {
            // A main thread that has ended shows no descriptors, and then another is asked.
            if !processes.contains(&task.process.id) {
                for stat in task.descriptors().into_iter().flatten().filter_map(|fd| Stat::of(fd).ok()) {
                    held.insert(stat.identity());
                    processes.insert(task.process.id);
                }
            }
        }
        let mut books = self.books();
        let mut kept = 0;
        for (identity, was_missed) in std::mem::take(&mut books.channels.transient) {
            // A descriptor can move while we look, so it takes two sweeps.
            let is_missed = !held.contains(&identity) && !books.must_keep(identity);
            if is_missed && was_missed {
                [Key::Inode(identity), Key::Written(identity)].iter().for_each(|key| books.drop_channel(key));
                books.forget_file(identity);
                books.channels.sockets.remove(&identity);
                books.channels.bound.remove(&identity);
                books.meetings.remove(&identity);
            } else {
                kept += usize::from(!is_missed);
                books.channels.transient.insert(identity, is_missed);
            }
        }
        books.channels.sweep_at = books.channels.transient.len() + kept;
    }
}
