//! The regular files that the session has used.
//!
//! `close` is not observed. A version that is being written stays *unfinished* until a read lease
//! shows that the file has no writer. Then it is hashed, and its evidence is journalled.

mod mapped;
mod readers;
mod tracked;
mod version;

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::graph::{TaintGraph, VertexId, VertexKind};
use super::schedule::HashSchedule;
use crate::supervisor::resolve::Object;
use crate::sys::file::ReadLease;
use crate::sys::stat::FileId;
use crate::tree::content::PastTheEnd;
pub use mapped::MappedFiles;
pub use readers::UnobservedReaders;
pub use tracked::{Retained, TrackedFile};
pub use version::WrittenVersion;

/// How many files may gather before the idle ones are forgotten.
const MAX_IDLE: usize = 14 << 10;

/// Whether no process, in any session or outside, has a file open or mapped for writing. An error counts as a writer.
pub fn has_no_writers(reader: &OwnedFd) -> bool {
    ReadLease::take(reader.as_fd()).is_ok()
}

#[derive(Default)]
pub struct Files {
    by_id: FxHashMap<FileId, Box<TrackedFile>>,
    /// The files in the tree or the home that have an unfinished version.
    unfinished: IndexSet<FileId, FxBuildHasher>,
    /// How many files were left by the last [`Files::forget_idle_if_due`].
    kept: usize,
}

impl Files {
    /// The state of a file, which is added at its first use.
    pub fn entry(&mut self, graph: &mut TaintGraph, object: &Object) -> &mut TrackedFile {
        let add = || Box::new(TrackedFile::new(graph.add(VertexKind::Channel), object.xattrs.generation));
        self.by_id.entry(object.stat.file_id()).or_insert_with(add)
    }

    pub fn get(&self, file_id: FileId) -> Option<&TrackedFile> {
        self.by_id.get(&file_id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, file_id: FileId) -> Option<&mut TrackedFile> {
        self.by_id.get_mut(&file_id).map(Box::as_mut)
    }

    /// The version of a file that is being written, if there is one.
    pub fn written(&self, object: &Object) -> Option<&WrittenVersion> {
        self.get(object.stat.file_id())?.written()
    }

    pub fn forget(&mut self, graph: &mut TaintGraph, file_id: FileId) {
        if let Some(file) = self.by_id.remove(&file_id).filter(|file| !graph.is_in_use(file.vertex())) {
            graph.remove(file.vertex());
        }
    }

    /// Forgets the files that nothing uses, if there are many. The next read of one costs a `Source` event and a hash.
    pub fn forget_idle_if_due(&mut self, graph: &mut TaintGraph) {
        if self.by_id.len() >= MAX_IDLE + 2 * self.kept {
            let is_idle = |_: &FileId, file: &mut Box<TrackedFile>| file.is_on_record() && graph.is_idle(file.vertex());
            let idle: Vec<_> = self.by_id.extract_if(is_idle).map(|(_, file)| file.vertex()).collect();
            idle.into_iter().for_each(|vertex| graph.remove(vertex));
            self.kept = self.by_id.len();
        }
    }

    /// Starts a version of a file, after the event that announces its node. Returns the file's vertex.
    pub fn start_version(&mut self, graph: &mut TaintGraph, object: &Object, version: WrittenVersion) -> VertexId {
        if version.reader().is_some() {
            self.unfinished.insert(object.stat.file_id());
        }
        let file = self.entry(graph, object);
        file.start_version(graph, version);
        file.vertex()
    }

    /// Sets how the version that is being written will be hashed.
    pub fn set_past_the_end(&mut self, object: &Object, past_the_end: PastTheEnd) {
        if let Some(version) = self.get_mut(object.stat.file_id()).and_then(TrackedFile::written_mut) {
            version.past_the_end = past_the_end;
        }
    }

    pub fn is_unfinished(&self, file_id: FileId) -> bool {
        self.unfinished.contains(&file_id)
    }

    /// Takes a file off the list of unfinished ones. Returns whether it was on it.
    pub fn take_unfinished(&mut self, file_id: FileId) -> bool {
        self.unfinished.swap_remove(&file_id)
    }

    /// The supervisor's fd of the unfinished file that has this vertex.
    pub fn unfinished_fd(&self, vertex: VertexId) -> Option<&Arc<OwnedFd>> {
        self.unfinished.iter().filter_map(|id| self.get(*id)).find(|file| file.vertex() == vertex)?.written()?.reader()
    }

    /// Has every unfinished file checked for writers again, as after the exit of a process.
    pub fn retry_unfinished(&mut self, schedule: &mut HashSchedule) {
        for file_id in &self.unfinished {
            if let Some(version) = self.by_id.get_mut(file_id).and_then(|file| file.written_mut()) {
                version.retry();
                schedule.request(version.is_hashed_at_once());
            }
        }
    }

    /// The unfinished files that are due to be checked. Edited ones wait for `edit_delay` after their last write.
    pub fn due(&self, schedule: &mut HashSchedule, edit_delay: Duration) -> Vec<(FileId, Arc<OwnedFd>)> {
        let reader_if_due = |file_id: &FileId| {
            let version = self.get(*file_id)?.written()?;
            if !version.time_left(edit_delay)?.is_zero() {
                schedule.request(false);
                return None;
            }
            Some((*file_id, version.reader()?.clone()))
        };
        self.unfinished.iter().filter_map(reader_if_due).collect()
    }
}
