//! The files that sessions with `--provenance opens` have open for reading.
//!
//! Such a session learns of a seal only when it opens the file. If another session sealed the file later, what the
//! first reads from it would carry no seal. So the first holds a read lock on one byte of `.mls/run/readers`, at the
//! file's inode number, and the other refuses to write sealed content into a file whose byte is locked.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::OnceLock;

use crate::sys::stat::FileId;
use crate::sys::{self, byte_lock};
use crate::tree::{Tree, TreeLock};

/// The session's one open file description of the lock file, so that its own locks never conflict with it.
#[derive(Default)]
pub struct UnobservedReaders(OnceLock<File>);

impl UnobservedReaders {
    fn lock_file(&self, tree: &Tree) -> sys::Result<BorrowedFd<'_>> {
        if let Some(file) = self.0.get() {
            return Ok(file.as_fd());
        }
        let file = tree.open_run_file("readers")?;
        Ok(self.0.get_or_init(|| file).as_fd())
    }

    /// Keeps other sessions from sealing a file. Read its seal again afterwards.
    pub fn add(&self, lock: &TreeLock<'_>, file_id: FileId) -> sys::Result<()> {
        byte_lock::lock_shared(self.lock_file(lock.tree)?, file_id.inode)
    }

    pub fn remove(&self, file_id: FileId) {
        // A lock that stays only keeps a seal off the file until this session ends.
        let _ = self.0.get().map(|file| byte_lock::unlock(file.as_fd(), file_id.inode));
    }

    /// Whether another session reads a file unobserved. The answer holds for as long as `lock` does.
    pub fn has_other(&self, lock: &TreeLock<'_>, file_id: FileId) -> sys::Result<bool> {
        byte_lock::is_locked(self.lock_file(lock.tree)?, file_id.inode)
    }
}
