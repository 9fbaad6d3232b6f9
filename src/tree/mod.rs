//! Trees on disk: finding and making them, the xattrs of their objects, and the state in `.mls/`.

pub mod added;
pub mod clearance;
pub mod content;
mod find;
mod init;
mod journal;
mod journal_index;
mod names;
pub mod notices;
mod object_label;
pub mod pids;
mod place;
mod policy_changes;
pub mod requests;
pub mod running;
mod sidecar;
mod site;
pub mod stored_home;
pub mod xattrs;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use anyhow::{Context, Result};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags};

use crate::label::Label;
use crate::policy::{Policy, Sharing};
use crate::sys::privilege::{privileged, with_dac_override};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
pub use journal_index::Asker;
pub use names::{Remembered, companions_of, originals_of};
pub use object_label::{LabelSource, ObjectLabel};
use xattrs::{Location, XattrStore, Xattrs};

/// The directory that makes its parent a tree.
pub const STATE: &str = ".mls";
/// The prefix of a new object's temporary name. No session can look such a name up, so the object
/// is out of reach until it has been labelled and renamed.
pub const STAGING: &str = ".mls-new-";
/// A session's other name for its home, and the only one if the real home's path cannot be used.
pub const HOME_IN_SESSION: &str = "/dev/mls/home";
/// The directories that each session has to itself.
pub const SCRATCH: [&str; 3] = ["/tmp", "/var/tmp", "/dev/shm"];

const JOURNAL: &str = "journal.json";
const POLICY: &str = "policy.toml";
/// Holds the version of the layout of `.mls/`, and the tree's kind.
const FORMAT: &str = "format";
/// Exists once anything in the tree has been sealed.
const HAS_SEALS: &str = "has-seals";

/// The kernel's limit on the symbolic links in one lookup (`MAXSYMLINKS`).
pub const MAX_SYMLINKS: usize = 40;

/// Whether a directory has a `.mls`. An error counts as yes, since another tree is closed to sessions
/// and left alone by the officer. `EACCES` does not: nothing can be reached through a directory that
/// cannot be searched even with `CAP_DAC_OVERRIDE`.
pub fn is_tree_root(directory: impl AsFd) -> bool {
    !matches!(with_dac_override(|| Stat::entry(directory.as_fd(), STATE.as_bytes())), Err(Errno::NOENT | Errno::ACCESS))
}

/// Whether a name is `.mls` or a staging name. Letter case is ignored, as some file systems ignore it.
pub fn is_reserved(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(STATE.as_bytes())
        || name.get(..STAGING.len()).is_some_and(|start| start.eq_ignore_ascii_case(STAGING.as_bytes()))
}

pub struct Tree {
    /// Absolute, and without links.
    pub path: PathBuf,
    /// The root directory, open for reading.
    pub root: OwnedFd,
    pub policy: Policy,
    pub store: XattrStore,
    /// In a site tree, the group that only sessions are given.
    pub site_group: Option<u32>,
    /// Each directory that a session has ever added, unless it has gone, or become a link or a part of a tree.
    pub added: Vec<PathBuf>,
    state: OwnedFd,
    lock: Mutex<File>,
    /// Lock order: the tree's lock first, then this.
    anchors: Mutex<place::anchors::Anchors>,
    /// Whether the journal described this policy once the tree had been opened.
    is_policy_journalled: bool,
}

/// Proof that this thread holds the tree's lock. While it lives, no other session or officer removes a
/// name or changes one of our xattrs. Every such change is a method of this type.
pub struct TreeLock<'a> {
    file: MutexGuard<'a, File>,
    pub tree: &'a Tree,
}

impl Drop for TreeLock<'_> {
    fn drop(&mut self) {
        // Unlocking an open file cannot fail.
        let _ = self.file.unlock();
    }
}

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Opens `.mls` or a directory in it, and creates it if it is missing. No symbolic link is followed.
fn open_state_directory(parent: impl AsFd, name: &str) -> sys::Result<OwnedFd> {
    match rustix::fs::openat(&parent, name, DIRECTORY, Mode::empty()) {
        Err(Errno::NOENT) => match rustix::fs::mkdirat(&parent, name, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => rustix::fs::openat(&parent, name, DIRECTORY, Mode::empty()),
            Err(error) => Err(error),
        },
        opened => opened,
    }
}

/// Opens a file in `.mls`, with mode 0600 if it is created. No symbolic link is followed.
fn open_state_file(parent: impl AsFd, name: &str, flags: OFlags) -> sys::Result<File> {
    rustix::fs::openat(parent, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)
        .map(File::from)
}

/// Reads a file in `.mls`: at most `limit` + 1 bytes, so that the caller can tell that it is too long.
fn read_state_file(parent: impl AsFd, name: &str, limit: usize) -> io::Result<Vec<u8>> {
    // Without `O_NONBLOCK`, a FIFO under that name would block the open for ever.
    let file = open_state_file(parent, name, OFlags::RDONLY | OFlags::NONBLOCK)?;
    let mut bytes = Vec::with_capacity(4096);
    file.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Replaces a file in `.mls` atomically: write, `fdatasync`, `rename`.
fn replace_state_file(parent: impl AsFd, name: &str, bytes: &[u8]) -> io::Result<()> {
    let next = format!("{name}.{:x}", sys::random());
    let mut file = open_state_file(&parent, &next, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
    // Root may act in another user's personal tree, and must not lock its owner out.
    let owner = Stat::of(&parent)?.uid();
    let owner = Some(owner).filter(|&owner| owner != rustix::process::geteuid().as_raw());
    let owned = owner.map_or(Ok(()), |owner| std::os::unix::fs::fchown(&file, Some(owner), None));
    let written = owned.and_then(|()| file.write_all(bytes)).and_then(|()| file.sync_data());
    written.and_then(|()| Ok(rustix::fs::renameat(&parent, &next, &parent, name)?)).inspect_err(|_| {
        // Nothing reads a temporary file that is left behind.
        let _ = rustix::fs::unlinkat(&parent, &next, AtFlags::empty());
    })
}

/// Writes and syncs a temporary file in `directory`. `statfs` would miss quotas and read-only mounts.
pub fn check_free_space(directory: impl AsFd) -> io::Result<()> {
    let name = format!("{STAGING}{:x}", sys::random());
    let mut file = open_state_file(&directory, &name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
    rustix::fs::unlinkat(&directory, &name, AtFlags::empty())?;
    // Random bytes, which a file system cannot compress away.
    let bytes: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(64 << 10).collect();
    file.write_all(&bytes).and_then(|()| file.sync_data())
}

impl Tree {
    pub fn lock(&self) -> sys::Result<TreeLock<'_>> {
        let file = self.lock.lock();
        rustix::io::retry_on_intr(|| rustix::fs::flock(&*file, FlockOperation::LockExclusive))?;
        Ok(TreeLock { file, tree: self })
    }

    /// Runs `work` while no thread of this process holds the lock, or can take it.
    pub fn while_unlocked(&self, work: impl FnOnce()) {
        let _ours = self.lock.lock();
        work();
    }

    /// Fails if the file system that holds the journal has no room for more records.
    pub fn check_free_space(&self) -> io::Result<()> {
        check_free_space(&self.state)
    }

    /// Whether anything in the tree has ever been sealed. An error counts as yes.
    pub fn has_seals(&self) -> bool {
        privileged(|| Stat::entry(self.state.as_fd(), HAS_SEALS.as_bytes())).err() != Some(Errno::NOENT)
    }

    /// Makes [`Tree::has_seals`] true. Call it before setting a seal: until then sessions skip their seal checks.
    pub fn note_seals(&self) -> sys::Result<()> {
        open_state_file(&self.state, HAS_SEALS, OFlags::WRONLY | OFlags::CREATE).map(drop)
    }

    /// A file in `.mls/run`, by which running sessions learn of each other. It is made if need be.
    pub fn open_run_file(&self, name: &str) -> sys::Result<File> {
        privileged(|| {
            open_state_file(
                open_state_directory(&self.state, "run")?,
                name,
                OFlags::RDWR | OFlags::CREATE | OFlags::APPEND,
            )
        })
    }

    /// A user's home at a label, `.mls/home/UID/LABEL`, made if need be. It carries that label.
    pub fn home(&self, uid: u32, gid: u32, label: &Label) -> sys::Result<OwnedFd> {
        let mut name = label.to_string();
        if name.len() > 200 {
            name = blake3::hash(name.as_bytes()).to_string();
        }
        let home = open_state_directory(
            open_state_directory(open_state_directory(&self.state, "home")?, &uid.to_string())?,
            &name,
        )?;
        let stat = Stat::of(&home)?;
        let location = Location { fd: home.as_fd(), stat: &stat, entry: None };
        let old = self.store.read(location)?;
        if old.label.is_none() {
            if stat.uid() != uid {
                std::os::unix::fs::fchown(&home, Some(uid), Some(gid)).map_err(|error| sys::errno(&error))?;
            }
            self.lock()?.write_xattrs(
                location,
                &old,
                &Xattrs { label: Some(label.clone()), sharing: Some(Sharing::Shared), ..old.clone() },
            )?;
        }
        Ok(home)
    }
}

/// While this lives, no other officer's command changes a label.
pub struct OfficerLock {
    _locked: File,
}

impl Tree {
    pub fn lock_for_officer(&self) -> Result<OfficerLock> {
        let file = File::from(open_state_directory(&self.state, ".").context("cannot open .mls")?);
        file.lock().context("cannot wait for another officer's command")?;
        Ok(OfficerLock { _locked: file })
    }
}
