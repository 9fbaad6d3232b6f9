//! Limits how much of its time the supervisor spends replaying the journal for queries from inside the session.
//!
//! A query replays only the lines that the index finds for it. But a program can give a file a lineage as long as it
//! likes and ask in a loop, of a process that in a site tree is root's and outside the user's limits. So one replay
//! runs at a time, and within a budget.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::thread::{NanosleepRelativeResult, Timespec, nanosleep};

use crate::label::Label;
use crate::officer::PartialAssessment;
use crate::provenance::{Assessment, Node, ObjectKey};
use crate::sys::privilege::privileged;
use crate::sys::{self, Errno};
use crate::tree::{Asker, Tree};

/// Replays may take this long in all before any has to wait.
const BURST: Duration = Duration::from_secs(2);
/// Beyond that they get one part in this many of the time.
const SHARE: u32 = 10;
/// A process's last replay serves its next query too, if that comes within this time: a listing asks about many files.
const REUSED_FOR: Duration = Duration::from_secs(1);

/// Indexing fewer new bytes than this is quick, and counts as a part of the query.
const LONG_BACKLOG: u64 = 1 << 20;

#[derive(Default)]
pub struct Replays(Mutex<ReplayState>);

#[derive(Default)]
struct ReplayState {
    budget: Budget,
    /// The journal's length at the last [`Replays::update_index`].
    indexed: u64,
    /// The process that asked last, when it did, and the replay that it got.
    last: Option<(Node, Instant, PartialAssessment)>,
    /// What the last process that asked for a prompt held, and the number of its last input.
    prompt: (u32, Label),
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Default)]
struct Budget(Option<Instant>);

impl Budget {
    fn delay(&self, now: Instant) -> Duration {
        self.0.map_or(Duration::ZERO, |full| full.saturating_duration_since(now).saturating_sub(SHARE * BURST))
    }

    fn spend(&mut self, start: Instant, took: Duration) {
        self.0 = Some(self.0.map_or(start, |full| full.max(start)) + SHARE * took);
    }

    /// Waits until the budget allows `replay`, and runs it. A signal for the program ends the wait with `EINTR`.
    fn run<T>(&mut self, replay: impl FnOnce() -> T) -> sys::Result<T> {
        match nanosleep(&Timespec::try_from(self.delay(Instant::now())).map_err(|_| Errno::INVAL)?) {
            NanosleepRelativeResult::Ok => {}
            NanosleepRelativeResult::Interrupted(_) => return Err(Errno::INTR),
            NanosleepRelativeResult::Err(error) => return Err(error),
        }
        let (start, result) = (Instant::now(), replay());
        self.spend(start, start.elapsed());
        Ok(result)
    }
}

impl Replays {
    /// Brings the index up to date if the journal has grown much. That costs no budget if it succeeds: each line is
    /// indexed only once, and the asker would otherwise wait ten times as long for the history of others.
    pub fn update_index(&self, tree: &Tree) -> sys::Result<()> {
        let mut state = self.0.lock();
        // If the journal cannot be opened, the replay says so.
        let Ok(length) = tree.journal_file().and_then(|file| Ok(file.metadata()?.len())) else { return Ok(()) };
        if length.abs_diff(state.indexed) >= LONG_BACKLOG {
            let unspent = state.budget.0;
            if let Ok(Some(())) = state.budget.run(|| privileged(|| tree.query_index(Asker::Session, |_| Ok(()))))? {
                state.budget.0 = unspent;
            }
            state.indexed = length;
        }
        Ok(())
    }

    pub fn run<T>(&self, replay: impl FnOnce() -> T) -> sys::Result<T> {
        self.0.lock().budget.run(replay)
    }

    /// What a process holds whose last input has this number. Only a new input needs a replay. A prompt must not
    /// wait, so beyond the budget the answer is `None`.
    pub fn for_prompt(&self, last_input: u32, replay: impl FnOnce() -> Option<Label>) -> Option<Label> {
        let mut state = self.0.lock();
        if state.prompt.0 != last_input {
            state.budget.delay(Instant::now()).is_zero().then_some(())?;
            state.prompt = (last_input, state.budget.run(replay).ok()??);
        }
        Some(state.prompt.1.clone())
    }

    /// Answers a query of `process` from its last replay if that is recent and covers `keys`, and otherwise from a
    /// new one. `replay` is given the recent one.
    pub fn with_recent<T>(
        &self,
        process: Node,
        keys: &[ObjectKey],
        replay: impl FnOnce(Option<PartialAssessment>) -> PartialAssessment,
        answer: impl FnOnce(&Assessment) -> sys::Result<T>,
    ) -> sys::Result<T> {
        let mut state = self.0.lock();
        let recent = state.last.take().filter(|(last, at, _)| *last == process && at.elapsed() < REUSED_FOR);
        let replayed = match recent.map(|(.., replayed)| replayed) {
            Some(replayed) if replayed.covers(keys) => replayed,
            recent => state.budget.run(|| replay(recent))?,
        };
        let answered = answer(&replayed.assessment);
        state.last = Some((process, Instant::now(), replayed));
        answered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_of_queries_gets_a_tenth_of_the_time_after_its_burst() {
        let (mut budget, start, took) = (Budget::default(), Instant::now(), Duration::from_millis(500));
        let (mut now, mut delays) = (start, Vec::new());
        for _ in 0..1000 {
            delays.push(budget.delay(now));
            now += budget.delay(now);
            budget.spend(now, took);
            now += took;
        }
        assert_eq!(delays[..5], [Duration::ZERO; 5]);
        assert_eq!(delays[999], 9 * took);
        assert_eq!(budget.delay(now + Duration::from_secs(5)), Duration::ZERO);
    }
}
