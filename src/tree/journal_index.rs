//! Asking the journal through its index, `.mls/journal.index`.

use anyhow::{Result, ensure};

use super::Tree;
use crate::journal::{Damage, Index, SESSION_QUOTA};

const INDEX: &str = "journal.index";

/// For whom the journal is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    Officer,
    /// A program in a session, which must not be able to have the whole journal read for it again and again.
    Session,
}

impl Tree {
    /// About how much of the journal the next query would have to index.
    pub fn unindexed_bytes(&self) -> Result<u64> {
        let indexed = Index::indexed_bytes(&self.journal_directory()?.open(INDEX)?).unwrap_or(0);
        let length = self.journal_file()?.metadata()?.len();
        Ok(length.checked_sub(indexed).unwrap_or(length))
    }

    /// Runs `query` on the index, once that is up to date. `None` if the journal must be replayed instead.
    pub fn query_index<T>(&self, asker: Asker, query: impl FnMut(&Index<'_>) -> Result<T>) -> Result<Option<T>> {
        let directory = self.journal_directory()?;
        if directory.finds_damage(if asker == Asker::Officer { u64::MAX } else { SESSION_QUOTA }) {
            ensure!(asker == Asker::Officer, "the journal is damaged");
            // The replay names the line.
            return Ok(None);
        }
        match self.read_journal(|journal| Index::query(journal, &directory.open(INDEX)?, query)) {
            Err(error) if !error.is::<Damage>() => {
                tracing::debug!("cannot use the journal's index: {error:#}");
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}
