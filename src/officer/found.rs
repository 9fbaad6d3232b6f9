//! One object, open, with its marks and what it inherits.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{Dir, FileType, Mode, OFlags};

use crate::label::Label;
use crate::policy::Sharing;
use crate::provenance::{Content, Key, Kind, Origin};
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno, file};
use crate::text::Text;
use crate::tree::xattrs::{Location, XattrStore, Xattrs};
use crate::tree::{STATE, TreeLock, content, is_reserved};

/// What is remembered of an object once it is closed.
#[derive(Clone, Debug)]
pub struct Seen {
    pub name: Text,
    pub kind: Kind,
    pub key: Key,
    /// Its own or its directory's. Nothing, if its marks cannot be read: it is then closed to every session.
    pub label: Option<Label>,
    pub sharing: Sharing,
    /// All absent, if they cannot be read.
    pub xattrs: Xattrs,
    pub(super) file_id: FileId,
}

impl Seen {
    pub fn owner(&self) -> Option<u32> {
        self.xattrs.origin.map(|Origin { owner, .. }| owner)
    }
}

#[derive(Clone)]
pub struct Found {
    pub seen: Seen,
    pub(super) fd: Arc<OwnedFd>,
    pub(super) stat: Stat,
    pub(super) directory: Option<Arc<OwnedFd>>,
    /// Whether `fd` is open for reading, and not a mere handle.
    is_readable: bool,
}

impl Found {
    /// A directory that inherits nothing: `/`, a tree's root or a home.
    pub(super) fn top(store: &XattrStore, fd: OwnedFd) -> sys::Result<Found> {
        Ok(Found::bare(Arc::new(fd), false, None, Text::default())?.with_xattrs(store))
    }

    /// An entry of this directory. `is_plain` says that it was a file or a directory a moment ago.
    pub(super) fn child(&self, store: &XattrStore, name: &Text, is_plain: bool) -> sys::Result<Found> {
        // Attributes are several times quicker to read through a real descriptor than through a handle.
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOATIME | OFlags::CLOEXEC;
        let opened = is_plain.then(|| rustix::fs::openat(&self.fd, name.bytes(), flags, Mode::empty()).ok()).flatten();
        let is_readable = opened.is_some();
        let fd = opened.map_or_else(|| with_dac_override(|| file::open_path(&self.fd, name.bytes())), Ok)?;
        Ok(Found::bare(Arc::new(fd), is_readable, Some(self), name.clone())?.with_xattrs(store))
    }

    /// Before its marks are read.
    pub(super) fn bare(fd: Arc<OwnedFd>, is_readable: bool, parent: Option<&Found>, name: Text) -> sys::Result<Found> {
        let stat = Stat::of(&fd)?;
        let kind = match stat.kind() {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Link,
            _ => Kind::Channel,
        };
        let (label, sharing) =
            parent.map_or((Some(Label::default()), Sharing::Strict), |up| (up.seen.label.clone(), up.seen.sharing));
        let xattrs = Xattrs::default();
        let seen = Seen { name, kind, key: xattrs.key(&stat), label, sharing, xattrs, file_id: stat.file_id() };
        Ok(Found { seen, fd, stat, directory: parent.map(|parent| parent.fd.clone()), is_readable })
    }

    /// Reads its marks as they are now. What it inherits is taken to be as it was.
    pub(super) fn with_xattrs(mut self, store: &XattrStore) -> Found {
        let (xattrs, seen) = (store.read(self.location()), &mut self.seen);
        seen.label = xattrs.as_ref().ok().and_then(|xattrs| xattrs.label.clone().or(seen.label.take()));
        seen.xattrs = xattrs.unwrap_or_default();
        seen.sharing = seen.xattrs.sharing.unwrap_or(seen.sharing);
        seen.key = seen.xattrs.key(&self.stat);
        self
    }

    /// The directory that holds this object, which must be `expected`.
    pub(super) fn up(&self, expected: Seen) -> sys::Result<Found> {
        let fd = match &self.directory {
            Some(directory) => directory.clone(),
            None => Arc::new(with_dac_override(|| file::open_path(&self.fd, b".."))?),
        };
        let stat = Stat::of(&fd)?;
        if stat.file_id() != expected.file_id {
            return Err(Errno::STALE);
        }
        Ok(Found { seen: expected, fd, stat, directory: None, is_readable: false })
    }

    pub(super) fn location(&self) -> Location<'_> {
        let entry = self.directory.as_ref().map(|directory| (directory.as_fd(), self.seen.name.bytes()));
        Location { fd: self.fd.as_fd(), stat: &self.stat, entry }
    }

    pub(super) fn reader(&self) -> sys::Result<Arc<OwnedFd>> {
        if self.is_readable { Ok(self.fd.clone()) } else { file::open_for_reading(self.fd.as_fd()).map(Arc::new) }
    }

    pub(super) fn content(&self) -> sys::Result<Content> {
        content::content_of(self.reader()?.as_fd(), self.stat.size())
    }

    /// Whether this directory is the root of a tree.
    pub(super) fn is_a_root(&self) -> bool {
        with_dac_override(|| Stat::entry(self.fd.as_fd(), STATE.as_bytes())).is_ok()
    }

    /// This directory's entries in order, less the reserved ones, each with `is_plain` for [`Found::child`].
    pub(super) fn names(&self) -> sys::Result<Vec<(Text, bool)>> {
        let mut names = Vec::new();
        for entry in Dir::new(file::open_for_reading(self.fd.as_fd())?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if name != b"." && name != b".." && !is_reserved(name) {
                names.push((Text::new(name), matches!(entry.file_type(), FileType::RegularFile | FileType::Directory)));
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// Changes its marks. What lies in a directory never falls or opens up with it: the label and
    /// the sharing that it inherits are written down first.
    pub(super) fn mark(&self, lock: &TreeLock<'_>, new: &Xattrs) -> sys::Result<()> {
        let store = &lock.tree.store;
        let falls = new.label.as_ref().zip(self.seen.label.as_ref()).is_some_and(|(new, old)| !new.dominates(old));
        let opens = new.sharing == Some(Sharing::Shared) && self.seen.sharing == Sharing::Strict;
        if self.seen.kind == Kind::Directory && (falls || opens) {
            for (name, is_plain) in self.names()? {
                let child = match self.child(store, &name, is_plain) {
                    Err(Errno::NOENT) => continue,
                    child => child?,
                };
                let (seen, mut pinned) = (&child.seen, child.seen.xattrs.clone());
                if seen.label.is_none() {
                    // Closed for good if its marks are broken, but not if they only could not be read.
                    store.broken_xattrs(child.location())?;
                    continue;
                }
                if falls {
                    pinned.label.clone_from(&seen.label);
                }
                if opens && seen.kind == Kind::Directory {
                    pinned.sharing = Some(seen.sharing);
                }
                if pinned != seen.xattrs {
                    lock.write_xattrs(child.location(), &seen.xattrs, &pinned)?;
                }
            }
        }
        lock.write_xattrs(self.location(), &self.seen.xattrs, new)
    }
}
