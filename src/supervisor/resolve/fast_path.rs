//! Fast paths for the commonest calls: `getdents`, `stat`, and a read-only `open`.
//!
//! They read an entry's label by name (`getxattrat`) and save an `O_PATH` open. That invites a TOCTOU
//! race: a program could swap a low and a high file under the name between the `statx` and the read
//! of the label. But every rename updates the directory's ctime. So a result counts only if that ctime
//! is the same before and after, and otherwise the full lookup decides.

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{FileType, OFlags};

use super::object::ObjectFd;
use super::{Object, Resolver};
use crate::supervisor::task::failure::Checked;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::is_reserved;
use crate::tree::xattrs::{Location, Xattrs};

impl Object {
    /// True if the directory's ctime is old enough to act as a version number: any later create, rename
    /// or unlink in it must give it a different one.
    fn is_versioned_by_ctime(&self) -> bool {
        self.directory().is_ok_and(|directory| directory.is_cached_at(&self.stat))
    }

    fn is_unchanged(&self) -> bool {
        Stat::of(self).is_ok_and(|now| now.ctime() == self.stat.ctime())
    }
}

impl Resolver {
    /// Whether the session may see an entry, by the label read under its name. `None` if that cannot
    /// be told so, errors included: the full lookup then decides.
    fn has_visible_label(&self, parent: &Object, name: &[u8], kind: FileType) -> Option<bool> {
        if is_reserved(name) || !matches!(kind, FileType::RegularFile | FileType::Directory) {
            return None;
        }
        Some(self.is_visible(
            parent,
            name,
            kind == FileType::Directory,
            self.store().label_of_entry(parent.as_fd(), name).ok()?,
        ))
    }

    fn is_visible(&self, parent: &Object, name: &[u8], is_directory: bool, xattrs: Xattrs) -> bool {
        parent.effective.of_entry(Some(name), is_directory, &Ok(xattrs)).readable_by(&self.subject).is_ok()
    }

    /// As [`Resolver::stat_fast_path`], without the check for a race. The flag is true if there can
    /// have been none, because the label came from the cache, which goes by inode and ctime.
    fn stat_if_visible(&self, parent: &Object, name: &[u8]) -> Option<sys::Result<(Stat, bool)>> {
        let directory = parent.directory().ok()?;
        let is_fast =
            directory.has_reliable_ctime(&parent.stat) && directory.cached_lookup(&parent.stat, name).is_none();
        if !is_fast || parent.is_union() || is_reserved(name) || parent.effective.enterable_by(&self.subject).is_err() {
            return None;
        }
        let stat = match Stat::entry(parent.as_fd(), name) {
            Ok(stat) if stat.is_file() && directory.has_reliable_ctime(&stat) => stat,
            Err(Errno::NOENT) => return Some(Err(Errno::NOENT)),
            _ => return None,
        };
        match self.cached_xattrs(&stat) {
            Some(xattrs) => self.is_visible(parent, name, false, xattrs).then_some(Ok((stat, true))),
            None => self.has_visible_label(parent, name, stat.kind())?.then_some(Ok((stat, false))),
        }
    }

    /// The metadata of a regular file that the session may see, or `ENOENT`. `None` if it takes a full lookup to tell.
    pub fn stat_fast_path(&self, parent: &Object, name: &[u8]) -> Option<sys::Result<Stat>> {
        match parent.is_versioned_by_ctime().then(|| self.stat_if_visible(parent, name))?? {
            Ok((stat, is_race_free)) => (is_race_free || parent.is_unchanged()).then_some(Ok(stat)),
            Err(error) => Some(Err(error)),
        }
    }

    /// As [`Resolver::child`], but opens a regular file with `flags` at once. The check by name only
    /// avoids the side effects of opening a higher file, such as breaking a lease. Access is decided on
    /// the fd's own xattrs, so a race cannot win it.
    pub fn open_fast_path(&self, parent: &Object, name: &[u8], flags: OFlags) -> Option<Checked<Object>> {
        let seen = match self.stat_if_visible(parent, name)? {
            Ok((seen, _)) => seen,
            Err(error) => return Some(Err(error.into())),
        };
        let fd = file::open_entry(parent, name, flags).ok()?;
        let stat = Stat::of(&fd).ok().filter(|stat| stat.is_file() && stat.file_id() == seen.file_id())?;
        let entry = (parent.directory().ok()?.clone(), name.into());
        let object = self.leaf(&parent.effective, ObjectFd::Opened(Arc::new(fd)), stat, Some(entry));
        Some(self.check_visible(object))
    }

    /// [`Resolver::is_listed`] for each entry. They must have been read after `parent` was looked up.
    pub fn are_listed(&self, parent: &Object, entries: &[(&[u8], FileType)]) -> sys::Result<Vec<bool>> {
        let is_fast = parent.is_versioned_by_ctime() && !self.devices.contains_key(&parent.stat.device());
        let quick = |(name, kind): &(&[u8], FileType)| {
            if is_fast && !matches!(*name, b"." | b"..") { self.has_visible_label(parent, name, *kind) } else { None }
        };
        let verdicts: Vec<_> = entries.iter().map(quick).collect();
        let are_valid = is_fast && parent.is_unchanged();
        let decide = |((name, _), verdict): (&(&[u8], FileType), Option<bool>)| match verdict
            .filter(|_| are_valid)
            .map_or_else(|| self.is_listed(parent, name), Ok)
        {
            Err(Errno::NOENT) => Ok(false),
            verdict => verdict,
        };
        entries.iter().zip(verdicts).map(decide).collect()
    }

    /// Whether a listing of `parent` shows this entry. It is `ENOENT` if the entry has gone.
    pub fn is_listed(&self, parent: &Object, name: &[u8]) -> sys::Result<bool> {
        if is_reserved(name) {
            return Ok(false);
        }
        if name == b"." || name == b".." || self.devices.contains_key(&parent.stat.device()) {
            return Ok(true);
        }
        if parent.layers.is_some() {
            return Ok(self.entry_in_view(parent, name)?.effective.readable_by(&self.subject).is_ok());
        }
        // A directory can be readable and not searchable. An entry whose label is then out of reach is hidden.
        let fd = match sys::privilege::with_dac_override(|| file::open_path(parent, name)) {
            Err(Errno::ACCESS) => return Ok(false),
            fd => fd?,
        };
        let stat = Stat::of(&fd)?;
        let location = Location { fd: fd.as_fd(), stat: &stat, entry: Some((parent.as_fd(), name)) };
        let xattrs = if stat.is_directory() {
            self.store().read(location)
        } else {
            self.xattrs_of(parent.zone(), location, Some(parent.directory()?))
        };
        Ok(parent.effective.of_entry(Some(name), stat.is_directory(), &xattrs).readable_by(&self.subject).is_ok())
    }
}
