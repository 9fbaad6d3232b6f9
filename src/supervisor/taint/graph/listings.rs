//! The directories that an interactive shell lists, for completion or for a pattern.
//!
//! If they tainted the shell as they do another program, one TAB in a high directory would raise every later
//! command. So they travel as typed text does: over fork and through pipes, but not over exec, since a command line
//! is trusted. Only when they reach a file, as in `echo secret/* >names`, is a flow from the directory journalled.

use super::{TaintGraph, TaintVertex, VertexId, VertexKind};
use crate::provenance::Event;

/// Each fork copies the list, so it is kept short. Any further directory taints the shell for good.
const MAX_LISTINGS: usize = 1024;

impl TaintGraph {
    pub fn set_interactive_shell(&mut self, process: VertexId, is_interactive_shell: bool) {
        self.vertex(process).is_interactive_shell = is_interactive_shell;
    }

    /// Whether a process is an interactive shell, or was forked from one and has not called exec.
    pub fn is_interactive_shell(&self, process: VertexId) -> bool {
        self.satisfies(process, |vertex| vertex.is_interactive_shell)
    }

    /// Gives a process the source `listing` until its next exec. Returns false if it has no room for more.
    pub fn hold_until_exec(&mut self, process: VertexId, listing: VertexId) -> bool {
        let (node, held) = (self.node(listing), &mut self.vertex(process).listings);
        match held.binary_search(&node) {
            Ok(_) => {}
            Err(_) if held.len() >= MAX_LISTINGS => return false,
            Err(at) => {
                *held = [&held[..at], &[node], &held[at..]].concat().into();
                self.propagate_from(process);
            }
        }
        true
    }
}

impl TaintVertex {
    /// Takes over the listings that `from` holds. Returns whether any was new.
    pub(super) fn receive_listings(&mut self, from: &TaintVertex, events: &mut Vec<Event>) -> bool {
        // A file's listings are journalled as its content, which its readers get for good.
        if from.listings.is_empty() || from.kind == VertexKind::File {
            return false;
        }
        let mut new: Vec<_> =
            from.listings.iter().copied().filter(|it| self.listings.binary_search(it).is_err()).collect();
        if new.is_empty() {
            return false;
        }
        if self.kind == VertexKind::File {
            events.extend(new.iter().map(|&from| Event::Flow { from, to: self.node }));
            self.gain_content();
        }
        new.extend(&self.listings);
        new.sort_unstable();
        self.listings = new.into();
        true
    }
}
