//! Letting go of what is no longer used, so that the supervisor's memory does not grow with the session's work.

use rustc_hash::FxHashSet;

use super::{Recorder, TaintTables};
use crate::supervisor::taint::channels::ChannelKey;
use crate::supervisor::taint::files::TrackedFile;
use crate::supervisor::taint::gc::{self, HeldObjects};
use crate::supervisor::taint::graph::{Edge, VertexId};
use crate::supervisor::taint::session::SessionFacts;
use crate::supervisor::task::Tasks;
use crate::sys::stat::FileId;

impl TaintTables {
    /// Call with the vertices to which a process has closed its edges. What no other process uses is let go.
    pub(super) fn release(&mut self, session: &SessionFacts, mut vertices: Vec<VertexId>) {
        let TaintTables { graph, channels, mapped, files, .. } = self;
        while let Some(vertex) = vertices.pop() {
            // A file whose fd has been sent through a socket may be in use for as long as the anonymous channels are.
            let anonymous = channels.get(&ChannelKey::AllAnonymous);
            if Some(vertex) == anonymous && !graph.is_in_use(vertex) {
                let kept = channels.get(&ChannelKey::ClosedMemfds).map(|memfds| Edge::all(vertex, memfds));
                if graph.flow(kept.as_slice()).is_err() {
                    continue;
                }
                let sent: Vec<_> = graph.neighbours(vertex).collect();
                sent.iter().for_each(|file| graph.note_write(*file, 0));
                vertices.extend(sent);
                channels.remove(graph, &ChannelKey::AllAnonymous);
            } else if !graph.is_in_use(vertex) && !graph.neighbours(vertex).any(|other| Some(other) == anonymous) {
                mapped.remove(session, graph, files, vertex);
                channels.unmapped(graph, vertex);
            }
        }
    }

    /// Forgets the objects of which no fd is `held`, unless taint could still move through them. Returns them.
    fn collect_garbage(&mut self, session: &SessionFacts, held: &HeldObjects) -> FxHashSet<FileId> {
        let TaintTables { graph, channels, files, .. } = self;
        let is_needed = |id| graph.is_in_use(id) || graph.is_on_a_path(id) || graph.seal(id).is_some();
        let garbage = self.gc.sweep(held, |file_id| {
            let keys = [ChannelKey::Pipe(file_id), ChannelKey::AddressSpace(file_id), ChannelKey::Named(file_id)];
            let mut vertices =
                keys.iter().filter_map(|key| channels.get(key)).chain(files.get(file_id).map(TrackedFile::vertex));
            files.is_unfinished(file_id) || vertices.any(is_needed)
        });
        self.tree_channels.detect_other_writers(graph, channels);
        self.tree_channels.leave(session, graph, channels, |channel| garbage.contains(channel));
        for &file_id in &garbage {
            ChannelKey::ending_with(file_id).iter().for_each(|key| channels.remove(graph, key));
            channels.remove(graph, &ChannelKey::Named(file_id));
            files.forget(graph, file_id);
            self.sockets.forget(file_id);
            self.indirect.forget_link_seal(file_id);
        }
        garbage
    }
}

impl Recorder {
    /// Forgets what is idle or gone, if enough has gathered.
    pub(super) fn prune(&self, tasks: &Tasks) {
        let mut state = self.lock();
        if state.state.unlocked_steps == 0 {
            let TaintTables { files, graph, .. } = &mut *state;
            files.forget_idle_if_due(graph);
        }
        // Without a full list of fds nothing may be forgotten. The next round tries again.
        if state.gc.begin_sweep()
            && let Ok(held) = state.unlocked(|| gc::held_objects(tasks))
        {
            self.originals.forget(&state.collect_garbage(&self.session, &held));
        }
    }
}
