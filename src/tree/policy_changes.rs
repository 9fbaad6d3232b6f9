//! Journals each change to the policy. People edit the file by hand, so a change is seen when the tree is next opened.

use std::io::ErrorKind;

use anyhow::{Context, Result};
use rustix::fs::OFlags;

use super::{POLICY, Tree, open_state_file, read_state_file, replace_state_file};
use crate::policy::{DEFAULT_TEXT, LARGEST_FILE, changed_settings};
use crate::provenance::{Digest, Event};

/// A copy of the policy as the journal last described it.
const JOURNALLED: &str = "policy.journalled";

impl Tree {
    /// The policy's text as the journal last described it, if it has.
    fn journalled_policy(&self) -> Result<Option<Vec<u8>>> {
        // The copy is in UTF-8, which can take half as much again as the UTF-16 of the original.
        match read_state_file(&self.state, JOURNALLED, 2 * LARGEST_FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => text.map(Some).with_context(|| format!("cannot read {JOURNALLED}")),
        }
    }

    /// Journals how the policy differs from the one that was journalled last, or at first from the default.
    pub(super) fn journal_policy_change(&self) -> Result<()> {
        let text = &self.policy.text;
        if self.journalled_policy()?.as_deref() == Some(text.as_bytes()) {
            return Ok(());
        }
        // Commands that start together take turns, so that only one journals the change. The tree's lock
        // will not do, since callers may hold it.
        let turn = open_state_file(&self.state, POLICY, OFlags::RDONLY)?;
        turn.lock()?;
        let old = self.journalled_policy()?;
        let (removed, added) =
            changed_settings(&old.as_deref().map_or(DEFAULT_TEXT.into(), String::from_utf8_lossy), text);
        let has_changed = old.map_or(!removed.is_empty() || !added.is_empty(), |old| old != text.as_bytes());
        if has_changed {
            let mut journal = self.open_journal()?;
            journal.record(Event::Policy { digest: Digest(blake3::hash(text.as_bytes())), removed, added });
            journal.commit()?;
        }
        Ok(replace_state_file(&self.state, JOURNALLED, text.as_bytes())?)
    }
}
