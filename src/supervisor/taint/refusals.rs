//! Refusals: for the journal, which a flood must not fill, and for `mls why` inside the session.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::Recorder;
use crate::policy::Refusal;
use crate::provenance::Event;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Denial;
use crate::text::Text;

/// A session journals this many different refusals. Its last record counts them all.
const MOST_RECORDED: usize = 1000;
const MOST_RECENT: usize = 20;
/// Of a longer path, the end is kept.
const LONGEST_PATH: usize = 400;

#[derive(Default)]
pub(super) struct Refusals {
    pub count: u64,
    recorded: FxHashSet<Refusal>,
    recent: VecDeque<Refusal>,
}

fn shortened(path: &Text) -> Text {
    match path.bytes().len().checked_sub(LONGEST_PATH) {
        Some(excess) => Text::new(["…".as_bytes(), &path.bytes()[excess..]].concat()),
        None => path.clone(),
    }
}

impl Recorder {
    pub fn refused(&self, task: &Task, call: &str, denial: Denial) {
        let refusal = Refusal {
            program: shortened(&task.process.program.lock()),
            call: call.to_owned(),
            path: shortened(&self.journal_path(denial.path.bytes())),
            rule: denial.rule,
            label: denial.label,
        };
        tracing::info!("refused {call} of {}: {:?}", refusal.path, refusal.rule);
        let mut books = self.books();
        let refusals = &mut books.refusals;
        refusals.count += 1;
        refusals.recent.retain(|recent| *recent != refusal);
        refusals.recent.push_back(refusal.clone());
        if refusals.recent.len() > MOST_RECENT {
            refusals.recent.pop_front();
        }
        if refusals.recorded.len() < MOST_RECORDED && refusals.recorded.insert(refusal.clone()) {
            books.record(Event::Refusal(refusal));
        }
    }

    /// The latest refusals, oldest first.
    pub fn recent_refusals(&self) -> Vec<Refusal> {
        self.books().refusals.recent.iter().cloned().collect()
    }
}
