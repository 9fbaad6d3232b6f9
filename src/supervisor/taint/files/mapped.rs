//! The mapped files of the tree and the home. What another session writes to one reaches this session's
//! processes with no syscall, so each is checked for other writers before a result depends on it.
//! With `--provenance opens`, a file that is open for reading counts as mapped.

use std::collections::hash_map::Entry;
use std::os::fd::{AsFd, OwnedFd};

use rustc_hash::FxHashMap;

use super::Files;
use crate::supervisor::resolve::Object;
use crate::supervisor::taint::graph::{TaintGraph, VertexId};
use crate::supervisor::taint::session::{SessionFacts, Tracking};
use crate::sys::stat::{FileId, Stat, Time};
use crate::sys::{self, file};

struct MappedFile {
    file_id: FileId,
    reader: OwnedFd,
    /// The ctime at the last check, if it was old enough that any later change must alter it.
    checked_ctime: Option<Time>,
    /// With `--provenance opens`, an owned file's mtime at the last check. Only that shows a writer outside any session.
    mtime: Option<Time>,
}

impl MappedFile {
    /// Checks the generation and the seal, if the ctime has changed. A file that cannot be checked gets
    /// unobserved input, and the error says that its seal is not known.
    fn check(&mut self, session: &SessionFacts, graph: &mut TaintGraph, files: &Files) -> sys::Result<()> {
        let stat = Stat::of(&self.reader);
        let is_unchanged = stat.is_ok_and(|stat| Some(stat.ctime()) == self.checked_ctime);
        let Some(file) = files.get(self.file_id).filter(|_| !is_unchanged) else { return Ok(()) };
        let stable_ctime = stat.ok().filter(Stat::has_stable_ctime).map(|stat| stat.ctime());
        file.check_generation(session, graph, self.reader.as_fd())?;
        if let Some(mtime) = &mut self.mtime
            && std::mem::replace(mtime, stat?.mtime()) != *mtime
            && file.written().is_none()
        {
            graph.mark_unobserved_input(file.vertex());
        }
        self.checked_ctime = stable_ctime;
        Ok(())
    }
}

#[derive(Default)]
pub struct MappedFiles(FxHashMap<VertexId, MappedFile>);

impl MappedFiles {
    /// Adds a file that has been read as `vertex`.
    pub fn add(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        files: &Files,
        (vertex, object): (VertexId, &Object),
    ) -> sys::Result<()> {
        let Entry::Vacant(vacancy) = self.0.entry(vertex) else { return Ok(()) };
        let (file_id, reader) = (object.stat.file_id(), file::open_for_reading(object.as_fd())?);
        let mut mapped = MappedFile { file_id, reader, checked_ctime: None, mtime: None };
        if session.tracking == Tracking::Opens {
            session.readers.add(&session.tree.lock()?, file_id)?;
            mapped.checked_ctime = object.has_stable_ctime.then(|| object.stat.ctime());
            mapped.mtime = object.xattrs.origin.map(|_| object.stat.mtime());
            // TOCTOU: it may have been sealed since the lookup.
            mapped.check(session, graph, files)?;
        }
        vacancy.insert(mapped);
        Ok(())
    }

    /// As [`MappedFiles::detect_other_writers`], for one file.
    pub fn check(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        files: &Files,
        vertex: VertexId,
    ) -> sys::Result<()> {
        self.0.get_mut(&vertex).map_or(Ok(()), |mapped| mapped.check(session, graph, files))
    }

    /// Checks a file for the last time, once no process has it mapped.
    pub fn remove(&mut self, session: &SessionFacts, graph: &mut TaintGraph, files: &Files, vertex: VertexId) {
        if let Some(mut mapped) = self.0.remove(&vertex) {
            // After an error the file has unobserved input, and its seal no longer matters.
            let _ = mapped.check(session, graph, files);
            session.readers.remove(mapped.file_id);
        }
    }

    pub fn contains(&self, vertex: VertexId) -> bool {
        self.0.contains_key(&vertex)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Checks every file, also after an error.
    pub fn detect_other_writers(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        files: &Files,
    ) -> sys::Result<()> {
        let mut outcome = Ok(());
        for mapped in self.0.values_mut() {
            outcome = outcome.and(mapped.check(session, graph, files));
        }
        outcome
    }
}
