//! Directories that sessions treat as a part of a personal tree (`mls-run --add-dir`).
//!
//! Only a session that is given one can write there. The tree keeps a list of them all the same, since what was made
//! there is in its journal, and its rules go on holding there.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::Mode;
use serde::{Deserialize, Serialize};

use super::find::nearest_root;
use super::{DIRECTORY, SCRATCH, STATE, Tree, is_reserved, read_state_file, replace_state_file};
use crate::sys::{Errno, xattr};
use crate::text::Text;

const LIST: &str = "added.json";
const VERSION: u32 = 1;
const LARGEST_LIST: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
struct AddedList {
    version: u32,
    directories: Vec<Text>,
}

/// The paths that are under no other, in order.
pub fn outermost(mut paths: Vec<PathBuf>) -> Vec<PathBuf> {
    paths.sort();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    paths
}

/// Whether a directory is a Git repository's own. A session could move `HEAD` aside, to get the next one out from
/// under the rules for `/.git`. So the name counts too, and so do the two entries that those rules keep in place.
pub fn is_git_directory(path: &Path) -> bool {
    let has = |names: [&str; 2]| names.iter().all(|name| path.join(name).symlink_metadata().is_ok());
    path.as_os_str().as_encoded_bytes().ends_with(b".git") || has(["HEAD", "objects"]) || has(["config", "hooks"])
}

impl Tree {
    /// Checks the directories that a session asks for, and puts them on the list. Returns their real paths, less
    /// those that are in the tree or in another of them. `home` is the user's real home.
    pub fn add_directories(&mut self, given: &[PathBuf], home: Option<&Path>) -> Result<Vec<PathBuf>> {
        if given.is_empty() {
            return Ok(Vec::new());
        }
        // This comes before any lookup, since through sudo an error would tell of paths that only root can see.
        ensure!(self.site_group.is_none(), "--add-dir is for personal trees: copy the directory into the site tree");
        let mut added = Vec::new();
        for path in given {
            added.extend(self.check_addable(path, home).with_context(|| format!("cannot add {}", Text::of(path)))?);
        }
        let lock = self.lock()?;
        let mut directories = self.read_added()?;
        if !added.iter().all(|path| directories.contains(&Text::of(path))) {
            directories.extend(added.iter().map(Text::of));
            directories.sort();
            directories.dedup();
            let list = serde_json::to_vec(&AddedList { version: VERSION, directories })?;
            replace_state_file(&self.state, LIST, &list).with_context(|| format!("cannot write {STATE}/{LIST}"))?;
        }
        drop(lock);
        self.load_added().map(|()| outermost(added))
    }

    fn check_addable(&self, given: &Path, home: Option<&Path>) -> Result<Option<PathBuf>> {
        let path = given.canonicalize()?;
        let directory = rustix::fs::open(&path, DIRECTORY, Mode::empty())?;
        ensure!(!path.iter().any(|name| is_reserved(name.as_encoded_bytes())), "no session can reach a tree's {STATE}");
        match nearest_root(&path)? {
            Some(root) if root == self.path => return Ok(None),
            Some(root) => bail!(
                "it is in another tree, {0}, which is closed to this one's sessions: work there with \
                 `mls-run --tree {0}`, or make one tree that holds both",
                Text::of(root)
            ),
            None => {}
        }
        // A home that cannot be found is not under this directory.
        let home = home.and_then(|home| home.canonicalize().ok());
        let mut kept = SCRATCH.into_iter().map(Path::new).chain(home.as_deref()).chain([&*self.path]);
        if let Some(kept) = kept.find(|kept| kept.starts_with(&path)) {
            bail!("it holds all of {}, which is too wide: add the directories in it that you need", Text::of(kept));
        }
        let is_kernels =
            ["/dev", "/proc", "/sys"].iter().any(|top| path.starts_with(top)) && !path.starts_with("/dev/shm");
        ensure!(
            !is_kernels && xattr::get(directory.as_fd(), self.store.label_xattr()) != Err(Errno::NOTSUP),
            "its file system cannot hold labels, which are extended attributes: use ext4, XFS or Btrfs"
        );
        Ok(Some(path))
    }

    /// Sets [`Tree::added`] from the list.
    pub(super) fn load_added(&mut self) -> Result<()> {
        self.added.clear();
        for path in self.read_added()?.iter().map(Text::as_path) {
            // What we cannot reach, no session of ours can.
            let is_there = path.canonicalize().is_ok_and(|real| real == path && real.is_dir());
            if is_there && !self.path.starts_with(path) && matches!(nearest_root(path), Ok(None)) {
                self.added.push(path.to_owned());
            }
        }
        Ok(())
    }

    fn read_added(&self) -> Result<Vec<Text>> {
        let read = || -> Result<Vec<Text>> {
            let bytes = match read_state_file(&self.state, LIST, LARGEST_LIST) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
                bytes => bytes?,
            };
            let AddedList { version, directories } = serde_json::from_slice(&bytes)?;
            ensure!(version == VERSION, "it has format {version}, and this release reads {VERSION}");
            Ok(directories)
        };
        if self.site_group.is_some() {
            return Ok(Vec::new());
        }
        read().with_context(|| {
            let list = Text::of(self.path.join(STATE).join(LIST));
            format!("cannot read {list}: restore it, or remove it and give each directory to --add-dir again")
        })
    }
}
