//! What makes a site tree: a root that only one group can enter, and an xattr that only root can set.
//!
//! The group is a number that no account has. Sessions are given it, and no login is.

use std::ffi::CStr;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::unistd::{Gid, Group};
use rustix::fs::{Mode, XattrFlags};

use super::STATE;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, xattr};
use crate::text::Text;

/// The xattr on `.mls` that makes it a site tree's. Its value is the gid.
const SITE_XATTR: &CStr = c"trusted.mls.site";
/// Open to the group as `/tmp` is to all, and closed to others.
const ROOT_MODE: u32 = 0o1770;
const STICKY: u32 = 0o1000;
/// Above the ids that are given to accounts and containers, and below those that read as negative.
const GROUPS: std::ops::Range<u32> = 0x7800_0000..0x7f00_0000;

/// The group of a site tree, from its state directory. Only root can read a `trusted.*` xattr.
pub(super) fn group_of(state: BorrowedFd<'_>) -> Result<Option<u32>> {
    let value = match xattr::get(state, SITE_XATTR) {
        Err(Errno::NODATA | Errno::NOTSUP) => return Ok(None),
        value => value.context("cannot read the mark of a site tree")?,
    };
    let group = str::from_utf8(&value).ok().and_then(|digits| digits.parse().ok());
    group
        .map(Some)
        .with_context(|| format!("{SITE_XATTR:?} on {STATE} is damaged: set it to the id of the root's group"))
}

/// Whether a directory that cannot be entered seems to be a site tree's root. This is for messages only.
pub(super) fn looks_closed(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.uid() == 0 && GROUPS.contains(&found.gid()))
}

/// Checks that `path` can become a site tree, and picks its group.
pub(super) fn prepare(path: &Path) -> Result<u32> {
    check_ancestors(path)?;
    ensure!(
        path.components().count() > 2 || path.read_dir()?.next().is_none(),
        "it would be closed to every login: name a directory for the purpose, such as /srv/mls"
    );
    loop {
        let group = GROUPS.start + (sys::random() % GROUPS.len() as u64) as u32;
        if group_name(group)?.is_none() {
            return Ok(group);
        }
    }
}

/// Closes the root to all but the group, and records the gid on `.mls`.
pub(super) fn restrict_to_group(root: BorrowedFd<'_>, state: BorrowedFd<'_>, group: u32) -> Result<()> {
    std::os::unix::fs::fchown(root, Some(0), Some(group)).context("cannot give it to root")?;
    match xattr::remove(root, c"system.posix_acl_access") {
        Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => {}
        Err(error) => return Err(error).context("cannot remove its access list"),
    }
    rustix::fs::fchmod(root, Mode::from_raw_mode(ROOT_MODE)).context("cannot close it to logins")?;
    xattr::set(state, SITE_XATTR, group.to_string().as_bytes(), XattrFlags::empty()).context("cannot mark it")
}

/// Checks that no user can enter the tree, replace it, or touch its state.
pub(super) fn check(path: &Path, root: BorrowedFd<'_>, state: BorrowedFd<'_>, group: u32) -> Result<()> {
    let shown = Text::of(path);
    let (root, state) = (Stat::of(root)?, Stat::of(state)?);
    let trusted = check_ancestors(path).and_then(|()| {
        ensure!(
            (root.uid(), root.gid()) == (0, group) && root.permissions() & (STICKY | 0o007) == STICKY,
            "its root is not closed to logins: run `chown 0:{group} {shown}; chmod {ROOT_MODE:o} {shown}`"
        );
        ensure!(
            state.uid() == 0 && state.permissions() & 0o077 == 0,
            "its state is not root's alone: run `chown -R 0 {shown}/{STATE}; chmod 700 {shown}/{STATE}`"
        );
        let name = group_name(group)?;
        ensure!(name.is_none(), "members of {} can enter it: give that group another id", name.unwrap_or_default());
        Ok(())
    });
    trusted.with_context(|| format!("the site tree {shown} cannot be trusted"))
}

/// A failed lookup is an error: the group may exist, and its members could then enter the tree.
fn group_name(group: u32) -> Result<Option<String>> {
    match Group::from_gid(Gid::from_raw(group)) {
        // getgrgid_r(3) allows both for "no such group".
        Err(nix::Error::ENOENT | nix::Error::ESRCH) => Ok(None),
        found => {
            let found = found.with_context(|| format!("cannot look up group {group}: see `getent group {group}`"))?;
            Ok(found.map(|group| group.name))
        }
    }
}

fn check_ancestors(path: &Path) -> Result<()> {
    path.ancestors().skip(1).try_for_each(|directory| {
        let found = directory.symlink_metadata()?;
        ensure!(
            found.uid() == 0 && (found.mode() & 0o022 == 0 || found.mode() & STICKY != 0),
            "a user could replace it, since {} is not root's alone to write: choose a place such as /srv/mls",
            Text::of(directory)
        );
        Ok(())
    })
}
