//! What a stored home (`.mls/home/UID/LABEL`) holds besides the session's own objects. It lies over the user's real home.
//!
//! - A *whiteout* hides the real entry of a name. It has a reserved name of its own, so the name stays free.
//! - A *stub* lets the kernel find a real object. It is a directory or a symbolic link without a label.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Gid, Mode, Uid, XattrFlags};

use super::content::counts_as_content;
use super::{STAGING, TreeLock};
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file, xattr};

/// Where a session has the real home mounted.
pub const REAL_HOME_IN_SESSION: &str = "/dev/mls/real";

/// How a stub's target starts, after a slash if it is absolute. It changes nothing in a lookup.
const STUB_MARK: &[u8] = b"././././././";

/// The whiteout for `name`. A hash, since a name can be too long to take a prefix. The 1 is the format's version.
pub fn whiteout_name(name: &[u8]) -> Vec<u8> {
    format!("{STAGING}whiteout-1-{}", &blake3::hash(name).to_hex()[..32]).into_bytes()
}

pub fn has_whiteout(directory: BorrowedFd<'_>, name: &[u8]) -> sys::Result<bool> {
    match with_dac_override(|| Stat::entry(directory, &whiteout_name(name))) {
        Err(Errno::NOENT) => Ok(false),
        found => found.map(|_| true),
    }
}

/// A whiteout is a symbolic link to the name that it hides, so that `ls -l` tells what was removed.
pub fn add_whiteout(directory: BorrowedFd<'_>, name: &[u8]) -> sys::Result<()> {
    keeping_times(directory, || rustix::fs::symlinkat(name, directory, whiteout_name(name)))
}

/// The target of the stub for the real object at `path`. If that is a symbolic link, the stub has its `target`, so that
/// the kernel goes on in the stored home.
pub fn stub_target(path: &[u8], target: Option<&[u8]>) -> Vec<u8> {
    let real = [REAL_HOME_IN_SESSION.as_bytes(), path].concat();
    let target = target.unwrap_or(&real);
    let (root, rest) = target.split_at(usize::from(target.starts_with(b"/")));
    [root, STUB_MARK, rest].concat()
}

/// Whether an unlabelled link at `path` in the home is a stub. Release 0.1.0 linked each real entry by its own path.
pub fn is_stub_target(target: &[u8], real_home: &[u8], path: &[u8]) -> bool {
    target.strip_prefix(b"/").unwrap_or(target).starts_with(STUB_MARK) || target.strip_prefix(real_home) == Some(path)
}

/// Changes a stored directory's entries in a way that the session is not to notice: whatever the directory's mode,
/// and without a new mtime.
pub fn keeping_times(directory: BorrowedFd<'_>, change: impl FnMut() -> sys::Result<()>) -> sys::Result<()> {
    let before = Stat::of(directory)?;
    with_dac_override(change)?;
    rustix::fs::utimensat(CWD, file::proc_fd_path(&directory), &before.timestamps(), AtFlags::empty())
}

/// Gives a copy its original's xattrs, group, mode and times. `copy` is open, and is not a symbolic link.
pub fn copy_metadata(original: BorrowedFd<'_>, stat: &Stat, copy: BorrowedFd<'_>) -> sys::Result<()> {
    let list = |fd| xattr::list(fd).or_else(|error| if error == Errno::NOTSUP { Ok(Vec::new()) } else { Err(error) });
    let (path, is_users) = (file::proc_fd_path(&copy), stat.uid() == rustix::process::geteuid().as_raw());
    // The copy may have inherited an ACL from its directory.
    for name in xattr::names(&list(copy)?).filter(|name| name.to_bytes().starts_with(b"system.posix_acl_")) {
        xattr::remove(copy, name)?;
    }
    let all = list(original)?;
    let mut names: Vec<_> = xattr::names(&all).filter(|name| counts_as_content(name.to_bytes())).collect();
    // An ACL comes last, since it can take away the permission to set the others.
    names.sort_by_key(|name| name.to_bytes().starts_with(b"system."));
    for name in names {
        // The owner could give themselves permission to read it.
        let get = || xattr::get(original, name);
        match xattr::set(copy, name, &if is_users { with_dac_override(get) } else { get() }?, XattrFlags::empty()) {
            // The tree's file system may not know one that the home's does.
            Ok(()) | Err(Errno::NOTSUP) => {}
            Err(error) => return Err(error),
        }
    }
    // The user need not be in the original's group. Set-ID bits are only kept with the ids that they were meant for.
    let has_group = rustix::fs::chown(&path, None, Some(Gid::from_raw(stat.gid()))).is_ok();
    let mode = stat.permissions() & if is_users && has_group { 0o7777 } else { 0o1777 };
    rustix::fs::chmod(&path, Mode::from_raw_mode(mode))?;
    rustix::fs::utimensat(CWD, &path, &stat.timestamps(), AtFlags::empty())
}

impl TreeLock<'_> {
    /// Makes sure that `path`, which is relative, is a directory in a stored home, as a mount point must be. What is
    /// missing becomes a stub. A session may have put anything there, so no link is followed: the error is `ENOTDIR`.
    pub fn make_stub_directories(&self, home: BorrowedFd<'_>, real_home: &Path, path: &Path) -> sys::Result<()> {
        let owner = Stat::of(home)?;
        let (mut directory, mut so_far) = (file::reopen(home, rustix::fs::OFlags::PATH)?, Vec::new());
        for name in path.iter().map(OsStrExt::as_bytes) {
            so_far.extend([b"/", name].concat());
            let is_stub = |target: std::ffi::CString| {
                is_stub_target(target.as_bytes(), real_home.as_os_str().as_bytes(), &so_far)
            };
            if with_dac_override(|| rustix::fs::readlinkat(&directory, name, Vec::new())).is_ok_and(is_stub) {
                keeping_times(directory.as_fd(), || rustix::fs::unlinkat(&directory, name, AtFlags::empty()))?;
            }
            match keeping_times(directory.as_fd(), || rustix::fs::mkdirat(&directory, name, Mode::RWXU)) {
                Ok(()) if owner.uid() != rustix::process::geteuid().as_raw() => {
                    let (uid, gid) = (Uid::from_raw(owner.uid()), Gid::from_raw(owner.gid()));
                    rustix::fs::chownat(&directory, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW)?;
                }
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error),
            }
            directory = with_dac_override(|| file::open_path(&directory, name))?;
            if !Stat::of(&directory)?.is_directory() {
                return Err(Errno::NOTDIR);
            }
        }
        Ok(())
    }
}
