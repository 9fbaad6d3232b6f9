//! Reading, beginning and finishing the versions of regular files.
//!
//! Hashing a file is slow, and opening one can wait for a lease. Both are done without the lock, and
//! what was decided before is checked again afterwards.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use super::transfer::{Vertices, only};
use super::{Recorder, Span, StateGuard, TaintTables};
use crate::policy::Rule;
use crate::provenance::{self, Content, Event, Node};
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::taint::channels::ChannelKey;
use crate::supervisor::taint::files::{Retained, WrittenVersion, has_no_writers};
use crate::supervisor::taint::graph::{Edge, Propagation, VertexId, VertexKind};
use crate::supervisor::taint::session::{is_in_writable_zone, is_session_created};
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;
use crate::sys::stat::{FileId, Stat, Time};
use crate::sys::{self, file};
use crate::tree::content::{PastTheEnd, content_of, content_with, is_blank};

/// For how many nanoseconds after it is announced a change of a file's times counts as the session's own.
const UTIME_MARGIN: Time = 1_000_000_000;

/// The supervisor's own fd of a file that outlasts the session.
pub(super) fn open_reader(object: &Object) -> sys::Result<Option<Arc<OwnedFd>>> {
    object.zone().is_persistent().then(|| file::open_for_reading(object.as_fd()).map(Arc::new)).transpose()
}

/// Whether a file of length 0 is known to hold no xattr or other content either.
fn holds_nothing_else(object: &Object) -> bool {
    is_blank(object.as_fd()) == Ok(true)
}

/// The hash of a file that nobody else is writing. Without it, the reader gets the file at its label.
fn hash_unless_written(object: &Object, is_only_writer: bool) -> Option<Content> {
    let reader = file::open_for_reading(object.as_fd()).ok()?;
    (is_only_writer || has_no_writers(&reader)).then(|| content_of(reader.as_fd(), object.stat.size()).ok())?
}

impl TaintTables {
    /// Counts a write to the version that is being written.
    fn note_write(&mut self, task: &Task, object: &Object, edits: bool) {
        let Some(file) = self.files.get_mut(object.stat.file_id()) else { return };
        let vertex = file.vertex();
        let Some(version) = file.written_mut() else { return };
        version.note_write(self.processes.last_read(task.process.vertex), edits);
        if version.reader().is_some() {
            self.schedule.request(false);
        }
        self.graph.note_write(vertex, 0);
        if edits {
            self.graph.mark_authored(vertex);
        }
    }
}

impl Recorder {
    /// The vertex of a file, with the seal that is on disk.
    pub(super) fn file_with_seal(&self, state: &mut TaintTables, object: &Object) -> sys::Result<VertexId> {
        let (file, graph) = state.file(object);
        file.load_seal(&self.session, graph, object)
    }

    pub(super) fn file_sources(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        object: &Object,
        span: Span,
    ) -> Checked<Vertices> {
        if object.effective.label.is_none() {
            // System files are no sources. A file whose directory cannot be found might be anything.
            let is_unknown = object.zone() == Zone::Unlocated && !self.session.is_inherited(object);
            return Ok(state.vertices(is_unknown.then_some(ChannelKey::Unknown)));
        }
        if self.session.is_shell_history(object) {
            let file = (self.file_with_seal(state, object)?, Propagation::SealsOnly);
            return Ok(vec![(state.channel(ChannelKey::TypedInput), Propagation::All), file]);
        }
        let vertex = self.current_version(state, object)?;
        let TaintTables { processes, graph, mapped, files, .. } = &mut **state;
        processes.note_read(task.process.vertex, graph.node(vertex));
        if span == Span::Mapping && object.zone().is_persistent() {
            mapped.add(&self.session, graph, files, (vertex, object))?;
        }
        Ok(only(vertex))
    }

    /// The vertex of a file, with a node that stands for what the file holds now.
    pub(super) fn current_version(&self, state: &mut StateGuard<'_>, object: &Object) -> sys::Result<VertexId> {
        let (file, graph) = state.file(object);
        let vertex = file.load_seal(&self.session, graph, object)?;
        if file.is_current(&self.session, graph, object)? {
            return Ok(vertex);
        }
        let has_evidence = self.session.tracking.records_provenance();
        let (mut content, is_only_writer) = (file.cached_hash(object), file.is_only_writer(object.xattrs.generation));
        if content.is_none() && has_evidence && is_session_created(object) {
            content = state.unlocked(|| hash_unless_written(object, is_only_writer));
        }
        // Those who have the file mapped may have seen versions that the new node does not stand for.
        let TaintTables { mapped, graph, files, .. } = &mut **state;
        mapped.check(&self.session, graph, files, vertex)?;
        let (path, (file, graph)) = (object.path(), state.file(object));
        if let Some(node) = file.record_read(&self.session, graph, object, &path, content).filter(|_| has_evidence) {
            self.originals.add(node, &object.stat, path, content);
        }
        Ok(file.vertex())
    }

    pub(super) fn file_sinks(&self, state: &mut StateGuard<'_>, task: &Task, object: &Object) -> Checked<Vertices> {
        if is_in_writable_zone(object) {
            let retained = if object.stat.size() > 0 { Retained::Edited } else { Retained::Unedited };
            return self.version_to_write(state, task, object, retained).map(only);
        }
        let is_unlabelled_inherited = self.session.is_inherited(object) && object.effective.label.is_none();
        Ok(state.vertices((!is_unlabelled_inherited).then_some(ChannelKey::Outside)))
    }

    /// Call just before an existing file is opened for writing. After that, a lease cannot show other writers.
    pub fn before_writable_open(&self, object: &Object) {
        self.finish_before_use(object, 0);
        let needs_check = object.xattrs.origin.is_some() && self.lock().files.written(object).is_none();
        let is_only_writer = !needs_check || file::open_for_reading(object.as_fd()).is_ok_and(|it| has_no_writers(&it));
        self.lock().file(object).0.note_writable_open(object.xattrs.generation, is_only_writer);
    }

    /// Refuses to truncate a file that the process may not write because of its seal. Otherwise a shell's
    /// `>` would destroy the file's content for a write that is then refused.
    pub fn check_truncation(&self, task: &Task, object: &Object) -> Checked<()> {
        let mut state = self.lock();
        let file = self.file_with_seal(&mut state, object)?;
        let is_refused = state.graph.rejects_seals(file) && state.graph.seal(task.process.vertex).is_some();
        if is_refused { Err(object.refusal(Rule::SealedContent)) } else { Ok(()) }
    }

    /// Call when a file has been truncated to length 0. It starts afresh, unless xattrs or the like remain.
    pub fn truncated(&self, task: &Task, object: &Object) -> Checked<()> {
        if !object.stat.is_file() || !is_in_writable_zone(object) {
            return Ok(());
        }
        match holds_nothing_else(object) {
            true => self.begin_version(&mut self.lock(), task, object, Retained::Nothing),
            false => self.version_to_write(&mut self.lock(), task, object, Retained::Unedited),
        }
        .map(drop)
    }

    /// Call before a program sets a file's times, so that the new mtime is not taken for a write from outside.
    pub fn setting_times(&self, object: &Object) {
        let TaintTables { files, graph, .. } = &mut *self.lock();
        if let Some(file) = files.get(object.stat.file_id()) {
            file.check_mtime(graph, &object.stat);
            graph.note_write(file.vertex(), UTIME_MARGIN);
        }
    }

    /// Records a change to a file's xattr as a write, and then calls `change` to make it.
    pub(super) fn change_file_xattr(
        &self,
        task: &Task,
        object: &Object,
        change: impl FnOnce() -> sys::Result<()>,
    ) -> Checked<()> {
        if self.lock().files.written(object).is_none() {
            self.before_writable_open(object);
        }
        let recorded = self.journalled(|state| {
            state.file(object).0.begin_xattr_change();
            let file = self.version_to_write(state, task, object, Retained::Unedited)?;
            self.propagate_taint(state, task, &[], &only(file), Span::Call, Some(object))
        });
        let changed = recorded.and_then(|()| Ok(change()?));
        let mut state = self.lock();
        state.file(object).0.end_xattr_change();
        state.note_write(task, object, false);
        changed
    }

    /// The vertex of the version that a write goes to, which is begun if there is none.
    fn version_to_write(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        object: &Object,
        retained: Retained,
    ) -> Checked<VertexId> {
        if state.files.written(object).is_none() {
            let is_empty = object.stat.size() == 0 && state.unlocked(|| holds_nothing_else(object));
            return self.begin_version(state, task, object, if is_empty { Retained::Nothing } else { retained });
        }
        let vertex = self.file_with_seal(state, object)?;
        let is_mapped = state.mapped.contains(vertex);
        let (file, graph) = state.file(object);
        file.check_mtime(graph, &object.stat);
        let was_reopened = file.take_writable_open();
        if was_reopened {
            file.bump_generation(&self.session, graph, object, is_mapped)?;
        }
        state.note_write(task, object, was_reopened && retained == Retained::Edited);
        Ok(vertex)
    }

    /// Begins a new version of a file that already existed.
    fn begin_version(
        &self,
        state: &mut StateGuard<'_>,
        task: &Task,
        object: &Object,
        retained: Retained,
    ) -> Checked<VertexId> {
        if retained != Retained::Nothing {
            self.current_version(state, object)?;
        }
        let (reader, object_ref) = state.unlocked(|| (open_reader(object), self.session.journal_object(object)));
        let (reader, by, vertex) = (reader?, task.process.vertex, self.file_with_seal(state, object)?);
        let is_mapped = state.mapped.contains(vertex);
        let (file, graph) = state.file(object);
        let old_generation = file.bump_generation(&self.session, graph, object, is_mapped)?;
        let is_only_writer = match file.written() {
            Some(_) => !graph.has_unobserved_input(vertex),
            None => object.zone().is_session_local() || file.is_only_writer(old_generation),
        };
        file.take_writable_open();
        // If there is a version and the file is not being emptied, another thread has just begun it.
        if file.written().is_none() || retained == Retained::Nothing {
            let (old, node) = (graph.node(vertex), graph.renew(vertex, VertexKind::File));
            graph.record(Event::Write { node, by, object: object_ref.clone() });
            if retained != Retained::Nothing {
                graph.record(Event::Flow { from: old, to: node });
            }
            self.start_version(state, task, object, object_ref, reader);
            if !is_only_writer || !is_session_created(object) {
                state.graph.mark_unobserved_input(vertex);
            }
            state.graph.reconnect(vertex);
        }
        state.note_write(task, object, retained == Retained::Edited);
        Ok(vertex)
    }

    /// Begins the first version of a new file. `acl_source` is its directory, if it has inherited an ACL.
    pub(super) fn created_file(&self, task: &Task, object: &Object, acl_source: Option<&Object>) -> Checked<()> {
        let (reader, object_ref) = (open_reader(object)?, self.session.journal_object(object));
        let mut guard = self.lock();
        let state = &mut *guard;
        if state.files.written(object).is_none() {
            self.begin_first_version(state, task, object, object_ref, reader);
            state.files.set_past_the_end(object, PastTheEnd::AssumeZeros);
        }
        let vertex = state.file(object).0.vertex();
        self.inherit_acl(state, vertex, acl_source)?;
        let backpressure = state.schedule.note_created();
        if backpressure.retries {
            state.files.retry_unfinished(&mut state.schedule);
        }
        if backpressure.hashes_inline {
            self.finish_due(guard, Duration::ZERO);
        }
        Ok(())
    }

    pub(super) fn begin_first_version(
        &self,
        state: &mut TaintTables,
        task: &Task,
        object: &Object,
        object_ref: provenance::ObjectRef,
        reader: Option<Arc<OwnedFd>>,
    ) {
        // If there is a version already, another process has opened and written the file since it was created.
        if state.files.written(object).is_none() {
            state.files.forget(&mut state.graph, object.stat.file_id());
            let (file, graph) = state.file(object);
            let (node, kind) = (graph.renew(file.vertex(), VertexKind::File), provenance::Kind::File);
            graph.record(Event::Create { node, by: task.process.vertex, object: object_ref.clone(), kind });
            self.start_version(state, task, object, object_ref, reader);
        }
    }

    fn start_version(
        &self,
        state: &mut TaintTables,
        task: &Task,
        object: &Object,
        object_ref: provenance::ObjectRef,
        reader: Option<Arc<OwnedFd>>,
    ) {
        let version = WrittenVersion::new(object, object_ref, task.process.vertex, reader);
        let vertex = state.files.start_version(&mut state.graph, object, version);
        if !self.session.tracking.records_provenance() {
            state.graph.mark_unobserved_input(vertex);
        }
    }

    /// Finishes the files that are due and have no writer.
    pub(super) fn finish_due(&self, mut guard: StateGuard<'_>, edit_delay: Duration) {
        let TaintTables { files, schedule, .. } = &mut *guard;
        schedule.begin_round();
        let due = files.due(schedule, edit_delay);
        drop(guard);
        due.iter().for_each(|(file_id, reader)| self.finish(*file_id, reader));
    }

    /// Finishes a file that is about to be used, so that a copy is known as one by then. An edited file
    /// is left for later if it is larger than `largest_edited`.
    pub(super) fn finish_before_use(&self, object: &Object, largest_edited: u64) {
        let is_due =
            |it: &&WrittenVersion| it.is_hashed_at_once() || it.is_hashed() && object.stat.size() <= largest_edited;
        let Some(reader) = self.lock().files.written(object).filter(is_due).map(|it| it.reader().cloned()) else {
            return;
        };
        if let Some(reader) = reader.or_else(|| file::open_for_reading(object.as_fd()).ok().map(Arc::new)) {
            self.finish(object.stat.file_id(), &reader);
        }
    }

    /// Hashes a file's version and journals its evidence, if it has no writer. After any failure the
    /// version stays unfinished in the journal, so the file keeps its label.
    fn finish(&self, file_id: FileId, reader: &OwnedFd) {
        let mut guard = self.lock();
        let TaintTables { files, graph, .. } = &mut *guard;
        let Some(file) = files.get_mut(file_id) else { return };
        let (before, needs_hash) = (file.write_count(graph), file.needs_hash());
        let Some(version) = file.written_mut().filter(|_| before.is_some()) else { return };
        version.note_checked();
        let (likely, past_the_end) = (version.likely_original(), version.past_the_end);
        drop(guard);

        let Some(Ok(stat)) = has_no_writers(reader).then(|| Stat::of(reader)) else { return };
        let content = needs_hash.then(|| content_with(reader.as_fd(), stat.size(), past_the_end).ok()).flatten();
        // A file that cannot be searched for the variables' values stays unfinished.
        let held = content.and_then(|_| self.session.variables.found_in(reader.as_fd(), stat.size()).ok());
        let (content, held) = (content.filter(|_| held.is_some()), held.unwrap_or_default());
        // A copy would count as its original alone.
        let original = content
            .filter(|_| held.is_empty())
            .and_then(|it| self.originals.find(self.session.resolver, &it, stat.size(), likely));

        let state = &mut *self.lock();
        if state.files.get(file_id).and_then(|file| file.write_count(&state.graph)) == before {
            let vertex = state.files.get(file_id).map(|file| file.vertex());
            let is_recorded = held.iter().all(|it| vertex.is_some_and(|file| it.flow_into(&mut state.graph, file)));
            self.conclude(state, reader, &stat, content.filter(|_| is_recorded), original);
        }
    }

    /// Ends a version that has no writer, and that has not changed since it was hashed.
    fn conclude(
        &self,
        state: &mut TaintTables,
        reader: &OwnedFd,
        stat: &Stat,
        content: Option<Content>,
        original: Option<Node>,
    ) {
        let is_checked = state.detect_other_writers(&self.session).is_ok();
        let is_persistent = state.files.take_unfinished(stat.file_id());
        let TaintTables { files, graph, processes, open_fds, channels, .. } = state;
        let Some(file) = files.get_mut(stat.file_id()) else { return };
        file.check_mtime(graph, stat);
        let is_own = !is_persistent || file.check_generation(&self.session, graph, reader.as_fd()) == Ok(true);
        let (vertex, content) = (file.vertex(), content.filter(|_| is_own && is_checked));
        let Some(version) = file.end_version(is_persistent.then(|| stat.ctime()), content) else { return };
        processes.unmap_writers(graph, vertex);
        open_fds.forget_writers(stat.file_id());
        let Some(content) = content else { return };
        // Where writes are not observed, the file may hold anything that the session has opened.
        let all_opened = channels.get(&ChannelKey::AllOpened).map(|from| Edge::all(from, vertex));
        if graph.flow(all_opened.as_slice()).is_ok() {
            version.finish(graph, vertex, stat.size(), content, original);
        }
    }
}
