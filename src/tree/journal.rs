//! The journal's files in `.mls/`: opening them, and putting a new journal in the place of the old.

use std::fs::{File, Permissions};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, OFlags};

use super::{JOURNAL, OfficerLock, STATE, Tree, open_state_directory, open_state_file};
use crate::journal::{self, Damage, Journal, Rewriter, Watch};
use crate::provenance::Id;
use crate::sys::privilege::privileged;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
use crate::text::Text;

const STAMP: &str = "journal.stamp";
/// A new journal until it is complete.
const NEXT: &str = "journal.next";

/// `.mls`, for opening the journal after the [`Tree`] has been given away.
pub struct JournalDirectory {
    state: OwnedFd,
    path: PathBuf,
}

impl JournalDirectory {
    /// Opens a file, which is made if need be. It belongs to the owner of `.mls`, whoever makes it: that may be root
    /// in a personal tree, or a supervisor that has a user's ids in a site tree.
    pub(super) fn open(&self, name: &str) -> Result<File> {
        let open = || match open_state_file(&self.state, name, OFlags::RDWR) {
            Err(Errno::NOENT) => {
                let (file, state) =
                    (open_state_file(&self.state, name, OFlags::RDWR | OFlags::CREATE)?, Stat::of(&self.state)?);
                if file.metadata()?.uid() != state.uid() {
                    std::os::unix::fs::fchown(&file, Some(state.uid()), Some(state.gid()))?;
                }
                Ok::<_, std::io::Error>(file)
            }
            opened => Ok(opened?),
        };
        privileged(open).with_context(|| format!("cannot open {}", Text::of(self.path.join(name))))
    }

    fn watch(&self) -> Result<Watch> {
        Ok(Watch { journal: self.open(JOURNAL)?, stamp: self.open(STAMP)? })
    }

    /// Whether the journal is known to be damaged, after a look at no more than `quota` bytes and its last lines.
    /// A look that fails finds nothing: whoever uses the journal next reports the error.
    pub fn finds_damage(&self, quota: u64) -> bool {
        let found = self.watch().and_then(|watch| watch.finds_damage(quota));
        found.inspect_err(|error| tracing::debug!("cannot look for damage: {error:#}")).unwrap_or(false)
    }
}

impl Tree {
    pub fn journal_directory(&self) -> Result<JournalDirectory> {
        Ok(JournalDirectory { state: self.state.try_clone().context("cannot open .mls")?, path: self.path.join(STATE) })
    }

    /// The journal, open for a new session or a new run of an officer's command.
    pub fn journal(&self) -> Result<Journal> {
        if !self.is_policy_journalled {
            self.journal_policy_change().context("cannot record that the policy has changed")?;
        }
        self.open_journal()
    }

    pub(super) fn open_journal(&self) -> Result<Journal> {
        let directory = self.journal_directory()?;
        Journal::new(move || directory.open(JOURNAL), Id(sys::random()))
    }

    /// The journal's file, for [`crate::journal::replay`].
    pub fn journal_file(&self) -> Result<File> {
        self.journal_directory()?.open(JOURNAL)
    }

    /// Runs `read`, which reads the whole journal. If that finds damage, later sessions warn of it.
    pub fn read_journal<T>(&self, read: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        read(&self.journal_file()?).inspect_err(|error| {
            if let Some(damage) = error.downcast_ref::<Damage>() {
                self.note_damage(Some(damage.offset));
            }
        })
    }

    fn note_damage(&self, offset: Option<u64>) {
        if let Err(error) = self.journal_directory().and_then(|directory| directory.watch()?.note(offset)) {
            tracing::debug!("cannot stamp the journal: {error:#}");
        }
    }

    /// Starts a journal to replace the present one, which will be kept in the directory `.mls/KEPT_IN`.
    pub fn next_journal(&self, _: &OfficerLock, kept_in: &'static str) -> Result<NextJournal<'_>> {
        let directory = self.journal_directory()?;
        let (old, file) = (directory.open(JOURNAL)?, directory.open(NEXT)?);
        file.set_len(0).context("cannot empty .mls/journal.next")?;
        let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ");
        let writer = Rewriter::new(file.try_clone()?, Id(sys::random()));
        Ok(NextJournal { tree: self, old, file, writer, kept_in, kept_as: format!("journal-{time}.json") })
    }
}

/// The present journal, and the one that is being written to replace it.
pub struct NextJournal<'a> {
    tree: &'a Tree,
    pub old: File,
    pub file: File,
    pub writer: Rewriter,
    kept_in: &'static str,
    kept_as: String,
}

impl NextJournal<'_> {
    /// Where the old journal will be, relative to `.mls`.
    pub fn kept(&self) -> Text {
        Text::new(format!("{}/{}", self.kept_in, self.kept_as))
    }

    /// Stops the writers, lets `finish` copy what they have added, and swaps the journals. `finish` is given the old
    /// one's final length, and must not lock it. A crash leaves one journal or the other under the name, whole.
    pub fn install(mut self, finish: impl FnOnce(&File, u64, &mut Rewriter) -> Result<()>) -> Result<()> {
        let state = self.tree.state.as_fd();
        let kept_in = open_state_directory(state, self.kept_in).context("cannot make a directory in .mls")?;
        // Most of the new journal goes to the disk before any session has to wait.
        self.writer.sync()?;
        self.old.lock().context("cannot lock the journal")?;
        let old = self.old.metadata()?;
        ensure!(old.nlink() > 0, "another program replaced the journal meanwhile: run this again");
        finish(&self.old, old.len(), &mut self.writer)?;
        self.writer.sync()?;
        let swap = || {
            self.old.set_permissions(Permissions::from_mode(journal::MODE_WHILE_REPLACED))?;
            self.old.sync_all()?;
            rustix::fs::linkat(state, JOURNAL, &kept_in, &self.kept_as, AtFlags::empty())?;
            rustix::fs::fsync(&kept_in)?;
            rustix::fs::renameat(state, NEXT, state, JOURNAL)?;
            rustix::fs::fsync(state)?;
            self.old.set_permissions(Permissions::from_mode(0o400))?;
            self.old.unlock()
        };
        swap().context("cannot put the new journal in place")?;
        self.tree.note_damage(None);
        Ok(())
    }
}

impl Drop for NextJournal<'_> {
    fn drop(&mut self) {
        // After a failure this gives the space back. A file that stays is emptied by the next attempt.
        let _ = rustix::fs::unlinkat(&self.tree.state, NEXT, AtFlags::empty());
    }
}
