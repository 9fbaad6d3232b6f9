//! Forgetting pipes, sockets and removed files that nobody holds any more. `close` is not observed,
//! so now and then we look at every descriptor.

use rustc_hash::FxHashSet;

use super::channels::Key;
use super::files::Phase;
use super::{Books, Recorder};
use crate::supervisor::resolve::Object;
use crate::supervisor::task::Tasks;
use crate::sys::stat::{FileId, Stat};

/// A sweep is due when this many have come since the last, and as many as that one left.
const BATCH: usize = 1024;

impl Books {
    pub(super) fn forget_file(&mut self, file_id: FileId) {
        if let Some(file) = self.files.remove(&file_id).filter(|file| !self.graph.is_connected(file.slot)) {
            self.graph.remove(file.slot);
        }
    }

    pub(super) fn reread(&mut self, file_id: FileId) {
        if let Some(file) = self.files.get_mut(&file_id).filter(|file| matches!(file.phase, Phase::Read(..))) {
            file.phase = Phase::Idle;
        }
    }

    pub(super) fn lost_name(&mut self, object: &Object) {
        let file_id = object.stat.file_id();
        if object.stat.is_directory() || Stat::of(object).is_ok_and(|stat| stat.links() == 0) {
            self.forget_influence(file_id);
            self.channels.may_vanish(file_id);
            self.files.get_mut(&file_id).into_iter().for_each(|file| file.is_removed = true);
        }
    }

    /// Whether forgetting it could lose anything, also if no descriptor of it was found.
    fn must_keep(&mut self, file_id: FileId) -> bool {
        let slots =
            [self.channels.slots.get(&Key::Inode(file_id)).copied(), self.files.get(&file_id).map(|file| file.slot)];
        self.channels.passed.contains(&file_id)
            || self.unfinished.contains(&file_id)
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
                let stats =
                    task.descriptors().and_then(|fds| fds.map(|fd| Stat::of(fd?)).collect::<Result<Vec<_>, _>>());
                let Ok(stats) = stats else { return };
                for stat in stats {
                    held.insert(stat.file_id());
                    processes.insert(task.process.id);
                }
            }
        }
        let mut books = self.books();
        let mut kept = 0;
        for (file_id, was_missed) in std::mem::take(&mut books.channels.transient) {
            // A descriptor can move while we look, so it takes two sweeps.
            let is_missed = !held.contains(&file_id) && !books.must_keep(file_id);
            if is_missed && was_missed {
                [Key::Inode(file_id), Key::Written(file_id), Key::Returned(file_id)]
                    .iter()
                    .for_each(|key| books.drop_channel(key));
                books.forget_file(file_id);
                books.channels.sockets.remove(&file_id);
                books.channels.bound.remove(&file_id);
                books.meetings.remove(&file_id);
            } else {
                kept += usize::from(!is_missed);
                books.channels.transient.insert(file_id, is_missed);
            }
        }
        books.channels.sweep_at = books.channels.transient.len() + kept;
    }
}
