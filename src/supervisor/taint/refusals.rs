//! Refused syscalls: for the journal, which a flood of them must not fill, and for `mls why` inside the session.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::session::SessionFacts;
use crate::policy::Refusal;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::RefusedAccess;
use crate::text::Text;

/// A session journals this many different refusals. Its last record counts them all.
const MOST_RECORDED: usize = 1000;
const MOST_RECENT: usize = 20;
/// Of a longer path, only the end is kept.
const LONGEST_PATH: usize = 400;

#[derive(Default)]
pub struct SessionRefusals {
    count: u64,
    recorded: FxHashSet<Refusal>,
    recent: VecDeque<Refusal>,
}

fn shortened(path: &Text) -> Text {
    match path.bytes().len().checked_sub(LONGEST_PATH) {
        Some(excess) => Text::new(["…".as_bytes(), &path.bytes()[excess..]].concat()),
        None => path.clone(),
    }
}

pub fn describe(session: &SessionFacts, task: &Task, syscall: &str, refused: RefusedAccess) -> Refusal {
    Refusal {
        program: shortened(&task.process.program.lock()),
        call: syscall.to_owned(),
        path: shortened(&session.journal_path(refused.path.bytes())),
        rule: refused.rule,
        label: refused.label,
    }
}

impl SessionRefusals {
    /// Counts a refusal. Returns whether it is to be journalled.
    pub fn add(&mut self, refusal: &Refusal) -> bool {
        self.count += 1;
        self.recent.retain(|recent| recent != refusal);
        self.recent.push_back(refusal.clone());
        if self.recent.len() > MOST_RECENT {
            self.recent.pop_front();
        }
        self.recorded.len() < MOST_RECORDED && self.recorded.insert(refusal.clone())
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// The latest refusals, oldest first.
    pub fn recent(&self) -> Vec<Refusal> {
        self.recent.iter().cloned().collect()
    }
}
