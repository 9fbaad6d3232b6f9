//! Where a session's home is mounted, and what lies beneath it.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use super::mounts::BindSource;
use crate::sys::Errno;
use crate::text::Text;
use crate::tree::{HOME_IN_SESSION, SCRATCH, Tree};

pub struct HomeMounts {
    /// Where the stored home is mounted: at the real home's path, or else at [`HOME_IN_SESSION`].
    pub path: PathBuf,
    /// The session's `$HOME`, which may lead there through symbolic links.
    pub variable: PathBuf,
    /// The per-label home in `.mls/home`.
    pub stored: BindSource,
    pub real: Option<BindSource>,
}

fn is_in_scratch(path: &Path) -> bool {
    SCRATCH.iter().any(|top| path.starts_with(top) && path != Path::new(top))
}

impl HomeMounts {
    /// `given` is the path of the real home, and `real` what it leads to, if anything. `writable` are the tree and the
    /// directories that count as a part of it. A home in one of those is no more than a directory there.
    pub fn plan(stored: &OwnedFd, given: Option<&Path>, real: Option<BindSource>, writable: &[&Path]) -> Result<Self> {
        let can_cover = |path: &Path| {
            let is_special = ["/dev", "/proc"].iter().any(|top| path.starts_with(top)) && !is_in_scratch(path);
            !is_special
                && !SCRATCH.iter().any(|top| Path::new(top).starts_with(path))
                && !writable.iter().any(|top| path.starts_with(top))
        };
        // Only in the session's own scratch space can a mount point be made for a missing home.
        let can_make = |path: &&Path| is_in_scratch(path) && !path.components().any(|it| it == Component::ParentDir);
        let found = real.as_ref().map(|real| real.path.clone());
        let path = found.or_else(|| given.filter(can_make).map(|path| path.components().collect()));
        let stored = BindSource::of(stored)?;
        let Some(path) = path.filter(|path| can_cover(path)) else {
            return Ok(HomeMounts {
                path: HOME_IN_SESSION.into(),
                variable: HOME_IN_SESSION.into(),
                stored,
                real: None,
            });
        };
        // A symbolic link in the host's scratch space is not there in the session.
        let variable = given.filter(|given| *given == path || !is_in_scratch(given)).unwrap_or(&path).to_owned();
        Ok(HomeMounts { path, variable, stored, real })
    }

    /// Gives the stored home a directory for each of `paths` that lies in the home, to mount on or to start in.
    pub fn make_directories(&self, tree: &Tree, paths: &[&Path]) -> Result<()> {
        for (path, rest) in paths.iter().filter_map(|path| Some((path, path.strip_prefix(&self.path).ok()?))) {
            match tree.lock()?.make_stub_directories(self.stored.as_fd(), &self.path, rest) {
                Err(Errno::NOTDIR) => Err(anyhow!(
                    "a session has put a file in its place, or above it: move that out of {}",
                    Text::of(&self.stored.path)
                )),
                made => Ok(made?),
            }
            .with_context(|| format!("cannot bring {} into the session's home", Text::of(path)))?;
        }
        Ok(())
    }
}
