//! Whether an entry can be seen, for the calls that do nothing with it: a listing, and `stat`.
//!
//! The quick way asks for an entry's label by its name, and opens nothing. It counts only if the
//! directory has not changed meanwhile, for then the name has meant one object all along.

use std::os::fd::AsFd;

use rustix::fs::FileType;

use super::object::Handle;
use super::{Object, Resolver, Zone};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::is_reserved;
use crate::tree::marks::Spot;

impl Object {
    /// Whether we would know if any of this directory's names changed.
    fn is_watchable(&self) -> bool {
        matches!(&self.handle, Handle::Directory(directory) if directory.is_known_as(&self.stat))
    }

    fn is_unchanged(&self) -> bool {
        Stat::of(self).is_ok_and(|now| now.changed() == self.stat.changed())
    }
}

impl Resolver {
    /// The quick way. None if it does not settle the matter.
    fn has_visible_label(&self, parent: &Object, name: &[u8], kind: FileType) -> Option<bool> {
        if is_reserved(name) || !matches!(kind, FileType::RegularFile | FileType::Directory) {
            return None;
        }
        let marks = self.store().label_of_entry(parent.as_fd(), name).ok()?;
        Some(parent.standing.of_entry(&Ok(marks)).readable_by(&self.subject).is_ok())
    }

    /// The metadata of a regular file that the session may see, or the news that there is no such
    /// entry. None if it takes a full lookup to tell.
    pub fn glance(&self, parent: &Object, name: &[u8]) -> Option<sys::Result<Stat>> {
        if !parent.is_watchable() || is_reserved(name) || parent.standing.enterable_by(&self.subject).is_err() {
            return None;
        }
        match Stat::entry(parent.as_fd(), name) {
            Err(Errno::NOENT) => Some(Err(Errno::NOENT)),
            Ok(stat) if stat.is_file() => {
                (self.has_visible_label(parent, name, stat.kind())? && parent.is_unchanged()).then_some(Ok(stat))
            }
            _ => None,
        }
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
        let handle = match sys::privilege::overriding(|| file::handle(parent, name)) {
            Err(Errno::ACCESS) => return Ok(parent.zone() == Zone::System),
            handle => handle?,
        };
        let stat = Stat::of(&handle)?;
        let spot = Spot { fd: handle.as_fd(), stat: &stat, entry: Some((parent.as_fd(), name)) };
        let marks = if stat.is_directory() { self.store().read(spot) } else { self.marks_of(parent.zone(), spot) };
        Ok(parent.standing.of_entry(&marks).readable_by(&self.subject).is_ok())
    }
}
