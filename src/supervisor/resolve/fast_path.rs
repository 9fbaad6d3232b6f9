//! Whether an entry can be seen, for the commonest calls: a listing, `stat`, and an `open` that only reads.
//!
//! The quick way asks for an entry's label by its name, and opens nothing. It counts only if the
//! directory has not changed meanwhile, for then the name has meant one object all along.

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{FileType, OFlags};

use super::object::Handle;
use super::{Object, Resolver, Zone};
use crate::supervisor::task::failure::Checked;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::is_reserved;
use crate::tree::xattrs::{Location, Xattrs};

impl Object {
    /// Whether we would know if any of this directory's names changed.
    fn is_watchable(&self) -> bool {
        self.directory().is_ok_and(|directory| directory.is_known_as(&self.stat))
    }

    fn is_unchanged(&self) -> bool {
        Stat::of(self).is_ok_and(|now| now.ctime() == self.stat.ctime())
    }
}

impl Resolver {
    /// The quick way. None if it does not settle the matter.
    fn has_visible_label(&self, parent: &Object, name: &[u8], kind: FileType) -> Option<bool> {
        if is_reserved(name) || !matches!(kind, FileType::RegularFile | FileType::Directory) {
            return None;
        }
        Some(self.is_visible(parent, self.store().label_of_entry(parent.as_fd(), name).ok()?))
    }

    fn is_visible(&self, parent: &Object, xattrs: Xattrs) -> bool {
        parent.effective.of_entry(&Ok(xattrs)).readable_by(&self.subject).is_ok()
    }

    /// As [`Resolver::stat_fast_path`], but the entry may have been replaced as we looked, unless the second part says not.
    fn peek(&self, parent: &Object, name: &[u8]) -> Option<sys::Result<(Stat, bool)>> {
        let directory = parent.directory().ok()?;
        let is_quick = directory.keeps_time_of(&parent.stat) && directory.neighbour(&parent.stat, name).is_none();
        if !is_quick || is_reserved(name) || parent.effective.enterable_by(&self.subject).is_err() {
            return None;
        }
        let stat = match Stat::entry(parent.as_fd(), name) {
            Ok(stat) if stat.is_file() && directory.keeps_time_of(&stat) => stat,
            Err(Errno::NOENT) => return Some(Err(Errno::NOENT)),
            _ => return None,
        };
        match self.cached_xattrs(&stat) {
            Some(xattrs) => self.is_visible(parent, xattrs).then_some(Ok((stat, true))),
            None => self.has_visible_label(parent, name, stat.kind())?.then_some(Ok((stat, false))),
        }
    }

    /// The metadata of a regular file that the session may see, or the news that there is no such
    /// entry. None if it takes a full lookup to tell.
    pub fn stat_fast_path(&self, parent: &Object, name: &[u8]) -> Option<sys::Result<Stat>> {
        match parent.is_watchable().then(|| self.peek(parent, name))?? {
            Ok((stat, is_sure)) => (is_sure || parent.is_unchanged()).then_some(Ok(stat)),
            Err(error) => Some(Err(error)),
        }
    }

    /// As [`Resolver::child`], for a regular file, which comes open for reading with `flags`. The look
    /// by name only keeps us from opening what we should not. The decision is made on the descriptor.
    pub fn open_fast_path(&self, parent: &Object, name: &[u8], flags: OFlags) -> Option<Checked<Object>> {
        let seen = match self.peek(parent, name)? {
            Ok((seen, _)) => seen,
            Err(error) => return Some(Err(error.into())),
        };
        let fd = file::open_entry(parent, name, flags).ok()?;
        let stat = Stat::of(&fd).ok().filter(|stat| stat.is_file() && stat.file_id() == seen.file_id())?;
        let entry = (parent.directory().ok()?.clone(), name.into());
        let object = self.leaf(&parent.effective, Handle::Opened(Arc::new(fd)), stat, Some(entry));
        Some(self.admit(object))
    }

    /// For each entry that has been listed since `parent` was found, whether a listing shows it.
    pub fn shown(&self, parent: &Object, entries: &[(&[u8], FileType)]) -> sys::Result<Vec<bool>> {
        let is_quick = parent.is_watchable() && !self.devices.contains_key(&parent.stat.device());
        let quick = |(name, kind): &(&[u8], FileType)| {
            if is_quick && !matches!(*name, b"." | b"..") { self.has_visible_label(parent, name, *kind) } else { None }
        };
        let verdicts: Vec<_> = entries.iter().map(quick).collect();
        let do_count = is_quick && parent.is_unchanged();
        let decide = |((name, _), verdict): (&(&[u8], FileType), Option<bool>)| match verdict
            .filter(|_| do_count)
            .map_or_else(|| self.shows(parent, name), Ok)
        {
            Err(Errno::NOENT) => Ok(false),
            verdict => verdict,
        };
        entries.iter().zip(verdicts).map(decide).collect()
    }

    /// Whether a listing of `parent` shows this entry. It is `ENOENT` if the entry has gone.
    pub fn shows(&self, parent: &Object, name: &[u8]) -> sys::Result<bool> {
        if is_reserved(name) {
            return Ok(false);
        }
        if name == b"." || name == b".." || self.devices.contains_key(&parent.stat.device()) {
            return Ok(true);
        }
        // A directory may be listed without being searched.
        let handle = match sys::privilege::with_dac_override(|| file::open_path(parent, name)) {
            Err(Errno::ACCESS) => return Ok(parent.zone() == Zone::System),
            handle => handle?,
        };
        let stat = Stat::of(&handle)?;
        let location = Location { fd: handle.as_fd(), stat: &stat, entry: Some((parent.as_fd(), name)) };
        let xattrs =
            if stat.is_directory() { self.store().read(location) } else { self.xattrs_of(parent.zone(), location) };
        Ok(parent.effective.of_entry(&xattrs).readable_by(&self.subject).is_ok())
    }
}
