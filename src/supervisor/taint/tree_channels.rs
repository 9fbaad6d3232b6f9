//! FIFOs and datagram sockets in the tree. Other sessions can write to them, and their syscalls are not seen here.
//!
//! So each session that uses one holds a shared `flock` on a file in `.mls/run`, and appends a byte to it
//! on joining. If the lock was already held, or the file grows later, another session is using the
//! channel, and all that is read from it is unobserved.

use std::collections::hash_map::Entry;
use std::fs::File;
use std::io::Write;

use rustc_hash::FxHashMap;
use rustix::fs::FileType;

use super::channels::{ChannelKey, Channels};
use super::graph::TaintGraph;
use super::session::SessionFacts;
use crate::supervisor::resolve::Object;
use crate::sys;
use crate::sys::stat::FileId;

const PREFIX: &str = "channel-";

struct Membership {
    lock_file: File,
    /// The lock file's length just after this session joined.
    length: u64,
    is_read: bool,
    is_written: bool,
}

#[derive(Default)]
pub struct TreeChannels(FxHashMap<FileId, Membership>);

/// Whether an object is a FIFO in the tree or the home, other than one that the caller handed in.
pub fn is_tree_fifo(session: &SessionFacts, object: &Object) -> bool {
    object.stat.kind() == FileType::Fifo && object.zone().is_persistent() && !session.is_inherited(object)
}

impl TreeChannels {
    /// Announces to other sessions that this one uses a FIFO or socket file. `writes` is whether it may write to it.
    pub fn join(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        channels: &mut Channels,
        file_id: FileId,
        writes: bool,
    ) -> sys::Result<()> {
        let membership = match self.0.entry(file_id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacancy) => {
                let _lock = session.tree.lock()?;
                let mut lock_file = session.tree.open_run_file(&format!("{PREFIX}{}", file_id.inode))?;
                let is_first = lock_file.try_lock().is_ok();
                let joined = (if is_first { lock_file.set_len(0) } else { Ok(()) })
                    .and_then(|()| lock_file.lock_shared())
                    .and_then(|()| lock_file.write_all(b"."));
                let length = joined.and_then(|()| lock_file.metadata()).map_err(|error| sys::errno(&error))?.len();
                let vertex = channels.vertex(graph, ChannelKey::InTree(file_id));
                if !is_first {
                    graph.mark_unobserved_input(vertex);
                }
                vacancy.insert(Membership { lock_file, length, is_read: false, is_written: false })
            }
        };
        membership.is_written |= writes;
        Ok(())
    }

    pub fn note_read(&mut self, file_id: FileId) {
        self.0.entry(file_id).and_modify(|membership| membership.is_read = true);
    }

    /// Marks as unobserved each channel that the session has read and that someone else may have written.
    pub fn detect_other_writers(&self, graph: &mut TaintGraph, channels: &mut Channels) {
        for (file_id, membership) in self.0.iter().filter(|(_, membership)| membership.is_read) {
            let vertex = channels.vertex(graph, ChannelKey::InTree(*file_id));
            let is_alone = membership.lock_file.metadata().is_ok_and(|file| file.len() == membership.length);
            // If a read has returned and the session never wrote, the writer was outside any session.
            if !is_alone || !membership.is_written && !graph.is_in_use(vertex) {
                graph.mark_unobserved_input(vertex);
            }
        }
    }

    /// Forgets the channels that `is_gone` picks, and removes the lock files that no session holds any more.
    pub fn leave(
        &mut self,
        session: &SessionFacts,
        graph: &mut TaintGraph,
        channels: &mut Channels,
        is_gone: impl Fn(&FileId) -> bool,
    ) {
        let before = self.0.len();
        for (file_id, _) in self.0.extract_if(|file_id, _| is_gone(file_id)) {
            channels.remove(graph, &ChannelKey::InTree(file_id));
        }
        if self.0.len() < before {
            // A lock file that stays does no harm, and the next session to leave a channel removes it.
            let _ = session.tree.lock().and_then(|lock| lock.remove_unlocked_run_files(PREFIX));
        }
    }
}
