//! Refused syscalls: for the journal, which a flood of them must not fill, and for `mls why` inside the session.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::session::SessionFacts;
use crate::policy::{Refusal, Rule};
use crate::provenance::Node;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::RefusedAccess;
use crate::text::Text;

/// A session journals this many different refusals. Its last record counts them all.
const MAX_RECORDED: usize = 1000;
const MAX_RECENT: usize = 20;
/// Of a longer path, only the end is kept.
const LONGEST_PATH: usize = 400;

#[derive(Default)]
pub struct SessionRefusals {
    count: u64,
    recorded: FxHashSet<Refusal>,
    recent: VecDeque<RecentRefusal>,
}

struct RecentRefusal {
    refusal: Refusal,
    /// The process's node. A later process has a higher one.
    process: Node,
    /// It can explain the failure of a process whose node is below this: its own, or an older one such as its parent.
    explains_below: Node,
    /// Whether its process failed after it, or is still running and may be about to.
    is_suspect: bool,
}

fn truncate_path(path: &Text) -> Text {
    match path.bytes().len().checked_sub(LONGEST_PATH) {
        Some(excess) => Text::new(["…".as_bytes(), &path.bytes()[excess..]].concat()),
        None => path.clone(),
    }
}

pub fn describe(session: &SessionFacts, task: &Task, syscall: &str, refused: RefusedAccess) -> Refusal {
    Refusal {
        program: truncate_path(&task.process.program.lock()),
        call: syscall.to_owned(),
        path: truncate_path(&session.journal_path(refused.path.bytes())),
        rule: refused.rule,
        label: refused.label,
        reason: None,
    }
}

impl SessionRefusals {
    /// Counts a refusal. Returns whether it is to be journalled.
    pub fn add(&mut self, process: Node, refusal: &Refusal) -> bool {
        // Every run of Node.js asks for io_uring. That must not send its user to `mls why`.
        self.count += u64::from(refusal.rule != Rule::Unsupported);
        let earlier = self.recent.iter().position(|recent| recent.refusal == *refusal);
        earlier.and_then(|index| self.recent.remove(index));
        let (explains_below, is_suspect) = (process + 1, !refusal.is_probe());
        self.recent.push_back(RecentRefusal { refusal: refusal.clone(), process, explains_below, is_suspect });
        if self.recent.len() > MAX_RECENT {
            // A flood of probes must not push out what stopped a program.
            let older = self.recent.iter().take(MAX_RECENT).position(|recent| !recent.is_suspect);
            self.recent.remove(older.unwrap_or(0));
        }
        self.recorded.len() < MAX_RECORDED && self.recorded.insert(refusal.clone())
    }

    /// A shell runs its last command by exec alone. What was refused before cannot explain that program's failure.
    pub fn executed(&mut self, process: Node) {
        self.recent.iter_mut().for_each(|recent| recent.explains_below = recent.explains_below.min(process));
    }

    /// Clears a process that has succeeded. For one that has failed, its last refusal is the suspect. That is a probe
    /// only if nothing else was refused to it, nor to a failed process that was started after it, such as its child.
    pub fn exited(&mut self, process: Node, has_failed: bool) {
        let is_explained = self.recent.iter().any(|recent| recent.is_suspect && process < recent.explains_below);
        let mut own = self.recent.iter_mut().rev().filter(|recent| recent.process == process);
        if !has_failed {
            own.for_each(|recent| recent.is_suspect = false);
        } else if !is_explained && let Some(last) = own.find(|recent| recent.refusal.rule != Rule::Unsupported) {
            last.is_suspect = true;
        }
    }

    /// The refusal that most likely stopped a program.
    pub fn cause(&self) -> Option<Refusal> {
        self.recent.iter().rfind(|recent| recent.is_suspect).map(|recent| recent.refusal.clone())
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// The latest refusals, oldest first.
    pub fn recent(&self) -> Vec<Refusal> {
        self.recent.iter().map(|recent| recent.refusal.clone()).collect()
    }
}
