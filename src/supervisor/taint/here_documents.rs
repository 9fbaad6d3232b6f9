//! Recognising a here-document or here-string, which counts as typed however the shell delivers it.
//!
//! A shell puts a short one into a pipe and closes the write end. It puts a long one into a temporary
//! file, opens that read-only and unlinks it. Then it reads the text itself, or starts the program that does.
//! The writer is not a separate process, and may have read labelled files, so the rule for pipes misses it.
//!
//! A self-pipe or a jobserver's pipe keeps its write end open, and a program's own spill file is open
//! for reading and writing, so neither is taken for a here-document. A false match only raises a result.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, OFlags};

use super::graph::{TaintGraph, VertexId};
use crate::supervisor::resolve::{Object, Zone};
use crate::sys;

/// Whether `reader` reads a here-document from `object`, whose vertex is `source`.
pub fn is_here_document(graph: &TaintGraph, object: &Object, source: VertexId, reader: VertexId) -> sys::Result<bool> {
    match (object.stat.kind(), object.zone() == Zone::Anonymous) {
        (FileType::Fifo, true) if graph.was_prefilled_for(source, reader) => {
            // The read end of a pipe reports POLLHUP once no write end is open.
            let mut polled = [PollFd::new(object, PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut polled, Some(&Timespec::default())))?;
            Ok(polled[0].revents().contains(PollFlags::HUP))
        }
        (FileType::RegularFile, false) if object.stat.links() == 0 && graph.was_prefilled_for(source, reader) => {
            Ok(rustix::fs::fcntl_getfl(object)? & OFlags::ACCMODE == OFlags::RDONLY)
        }
        _ => Ok(false),
    }
}
