//! The labels of symbolic links, FIFOs and sockets in a directory that is added to a tree.
//!
//! Such a label is in the tree's sidecar, which the sessions of other trees do not have. To them the object would seem
//! unlabelled, and a link's target would be theirs to read. So its directory gets an xattr `user.mls.since.LABEL`,
//! which holds the ctime of the first such object at that label. An entry that is not in a tree's own sidecar, and
//! has changed since, has that label there. Creating, linking and renaming all set the ctime, and none sets it back.

use std::ffi::{CStr, CString, OsStr};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::XattrFlags;

use super::{BROKEN, Location, XattrStore};
use crate::label::Label;
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::{Stat, Time};
use crate::sys::{self, Errno, file, xattr};

const PREFIX: &str = "user.mls.since.";

fn since(directory: BorrowedFd<'_>, name: &CStr) -> sys::Result<Time> {
    serde_json::from_slice(&with_dac_override(|| xattr::get(directory, name))?).map_err(|_| BROKEN)
}

impl XattrStore {
    /// Call before the sidecar gives an object this label. `added` are the tree's added directories.
    pub(super) fn announce(&self, added: &[PathBuf], location: Location<'_>, label: &Label) -> sys::Result<()> {
        let Some((directory, _)) = location.entry.filter(|_| *label != Label::default()) else { return Ok(()) };
        // A path that is too long to be told may be in one of them.
        let is_under = |top: &PathBuf| {
            file::path_of_fd(directory).map_or(true, |path| Path::new(OsStr::from_bytes(&path)).starts_with(top))
        };
        if !added.iter().any(is_under) {
            return Ok(());
        }
        let name = CString::new(format!("{PREFIX}{label}")).map_err(|_| BROKEN)?;
        match since(directory, &name) {
            Ok(since) if since <= location.stat.ctime() => return Ok(()),
            Ok(_) | Err(Errno::NODATA) => {}
            Err(error) => return Err(error),
        }
        let value = serde_json::to_vec(&location.stat.ctime()).map_err(|_| BROKEN)?;
        let directory = Location { fd: directory, stat: &Stat::of(directory)?, entry: None };
        self.with_write_permission(directory, || xattr::set(directory.fd, &name, &value, XattrFlags::empty()))
    }
}

/// The label that another tree may have given an object, if any.
pub(super) fn announced(location: Location<'_>) -> sys::Result<Option<Label>> {
    let Some((directory, _)) = location.entry else { return Ok(None) };
    let mut all: Option<Label> = None;
    for name in xattr::names(&xattr::list(directory)?) {
        let Some(label) = name.to_str().ok().and_then(|name| name.strip_prefix(PREFIX)) else { continue };
        if since(directory, name)? <= location.stat.ctime() {
            all = Some(all.unwrap_or_default().join(&label.parse().map_err(|_| BROKEN)?));
        }
    }
    Ok(all)
}
