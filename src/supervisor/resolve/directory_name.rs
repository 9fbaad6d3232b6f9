//! The name of a directory that was reached by an fd, by `..` or as a current directory. Rules and remembered
//! names go by name, and the kernel gives a directory's parent but not its name there.

use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{Dir, FileType};

use super::Object;
use super::directory::Directory;
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};

impl Object {
    /// The name that `child` has in this directory. `None` if it has been removed, and so holds nothing.
    /// The error is `ESTALE` if it has been moved since its parent was found.
    ///
    /// Each way to learn the name can race with a rename, so a name counts only once it has led back to `child`.
    pub(super) fn name_of(&self, child: &Arc<Directory>, stat: &Stat) -> sys::Result<Option<Arc<[u8]>>> {
        let (parent, known) = (self.directory()?, child.name.lock().clone());
        // A rename changes the ctime of the directory that moves, as well as its parent's.
        if let Some((name, Some(ctime))) = &known
            && *ctime == stat.ctime()
        {
            return Ok(Some(name.clone()));
        }
        let is_stable = child.is_cached_at(stat);
        let leads_to_child = |name: &[u8]| {
            parent.cached_lookup(&self.stat, name).is_some_and(|found| Arc::ptr_eq(&found, child))
                || with_dac_override(|| Stat::entry(self.as_fd(), name)).is_ok_and(|it| it.file_id() == stat.file_id())
        };
        let from_proc = || Some(Arc::from(file::path_of_fd(child).ok()?.rsplit(|&byte| byte == b'/').next()?));
        let hinted = known.map(|(name, _)| name).filter(|name| leads_to_child(name));
        let name = match hinted.or_else(|| from_proc().filter(|name| leads_to_child(name))) {
            Some(name) => name,
            None if Stat::of(child)?.links() == 0 => return Ok(None),
            // Its path may be too long for /proc.
            None => self.subdirectory_for_which(leads_to_child)?,
        };
        *child.name.lock() = Some((name.clone(), is_stable.then(|| stat.ctime())));
        Ok(Some(name))
    }

    fn subdirectory_for_which(&self, is_wanted: impl Fn(&[u8]) -> bool) -> sys::Result<Arc<[u8]>> {
        for entry in Dir::new(file::open_for_reading(self.as_fd())?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let is_directory = matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
            if is_directory && name != b"." && name != b".." && is_wanted(name) {
                return Ok(name.into());
            }
        }
        Err(Errno::STALE)
    }
}
