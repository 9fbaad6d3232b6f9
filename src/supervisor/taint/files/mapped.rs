//! The mapped files of the tree and the home. What another session writes to one reaches this session's
//! processes with no syscall, so each is checked for other writers before a result depends on it.

use std::collections::hash_map::Entry;
use std::os::fd::{AsFd, OwnedFd};

use rustc_hash::FxHashMap;

use super::Files;
use crate::supervisor::resolve::Object;
use crate::supervisor::taint::graph::{TaintGraph, VertexId};
use crate::supervisor::taint::session::SessionFacts;
use crate::sys::stat::{FileId, Stat, Time};
use crate::sys::{self, file};

struct MappedFile {
    file_id: FileId,
    reader: OwnedFd,
    /// The ctime at the last check, if it was old enough that any later change must alter it.
    checked_ctime: Option<Time>,
}

#[derive(Default)]
pub struct MappedFiles(FxHashMap<VertexId, MappedFile>);

impl MappedFiles {
    pub fn add(&mut self, vertex: VertexId, object: &Object) -> sys::Result<()> {
        if let Entry::Vacant(vacancy) = self.0.entry(vertex) {
            let (file_id, reader) = (object.stat.file_id(), file::open_for_reading(object.as_fd())?);
            vacancy.insert(MappedFile { file_id, reader, checked_ctime: None });
        }
        Ok(())
    }

    pub fn remove(&mut self, vertex: VertexId) {
        self.0.remove(&vertex);
    }

    pub fn contains(&self, vertex: VertexId) -> bool {
        self.0.contains_key(&vertex)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Checks the generation and the seal of each file whose ctime has changed. A file that cannot be checked
    /// becomes unobserved, and the error says that its seal is not known.
    pub fn detect_other_writers(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        files: &Files,
    ) -> sys::Result<()> {
        let mut outcome = Ok(());
        for mapped in self.0.values_mut() {
            let stat = Stat::of(&mapped.reader);
            let is_unchanged = stat.is_ok_and(|stat| Some(stat.ctime()) == mapped.checked_ctime);
            if let Some(file) = files.get(mapped.file_id).filter(|_| !is_unchanged) {
                let stable_ctime = stat.ok().filter(Stat::has_stable_ctime).map(|stat| stat.ctime());
                match file.check_generation(session, graph, mapped.reader.as_fd()) {
                    Ok(_) => mapped.checked_ctime = stable_ctime,
                    Err(error) => outcome = Err(error),
                }
            }
        }
        outcome
    }
}
