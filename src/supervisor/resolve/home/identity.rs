//! One object of the home can be two inodes: the real one, and its copy in the stored home.
//!
//! Programs rely on an object staying itself. `rm -r` and `shutil.rmtree` compare a directory's inode number before and
//! after they change it, and vim a file's. And an fd of a real directory must lead to what has been stored there since.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Layers, Search, below, names};
use crate::supervisor::resolve::directory::Directory;
use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno, file};
use crate::tree::stored_home::REAL_HOME_IN_SESSION;

/// For how many real directories that were renamed or removed the copy stays open.
const MAX_MOVED: usize = 64;

/// What this session has copied up.
#[derive(Default)]
pub struct Copies {
    /// For each copy, its original.
    original_of: FxHashMap<FileId, FileId>,
    originals: FxHashSet<FileId>,
    /// Real directories whose path no longer leads to their copy, the latest last.
    moved: VecDeque<(FileId, Arc<Directory>)>,
}

impl Resolver {
    /// Call when `copy` has taken the place of a real object.
    pub fn note_copy(&self, original: &Object, copy: &Object) {
        let (mut copies, file_id) = (self.home.copies.lock(), original.stat.file_id());
        copies.originals.insert(file_id);
        // The original's other hard links keep its inode number, and do not change with the copy.
        if original.stat.is_directory() || original.stat.links() == 1 {
            copies.original_of.insert(copy.stat.file_id(), file_id);
        }
        if let Ok(directory) = copy.directory() {
            if copies.moved.len() == MAX_MOVED {
                copies.moved.pop_front();
            }
            copies.moved.push_back((file_id, directory.clone()));
        }
    }

    /// A `stat` as the program gets it: a copy has its original's device and inode numbers. A directory with two
    /// layers has a link count of 1, by which `find` knows that it does not count the subdirectories.
    pub fn shown_stat(&self, stat: Stat, layers: Option<&Layers>) -> Stat {
        if let Some(Layers { stored: Some(_), real: Some(real), .. }) = layers {
            return stat.with_identity(real.stat.file_id(), 1);
        }
        let is_stored = stat.mount() == self.home.stored.1.mount();
        let original = is_stored.then(|| self.home.copies.lock().original_of.get(&stat.file_id()).copied()).flatten();
        original.map_or(stat, |original| stat.with_identity(original, stat.links()))
    }

    /// The [`Layers::path`] of an object of the real home. None for any other, and for one that lies too deep to have a
    /// path. It is only a hint, since a rename outside the session can race with it.
    pub fn path_in_real_home(&self, object: &Object) -> sys::Result<Option<Vec<u8>>> {
        if object.effective.is_real_home { path_below(REAL_HOME_IN_SESSION.as_bytes(), object) } else { Ok(None) }
    }

    /// What the session sees of an object that was reached by an fd or by `..`, and so in one layer alone.
    pub fn in_view(&self, object: Object) -> sys::Result<Object> {
        match (object.stat.is_directory(), object.effective.is_real_home) {
            (true, true) => self.real_directory_in_view(object),
            (false, true) => self.real_leaf_in_view(object),
            (true, false) if object.zone() == Zone::Home && object.stat.mount() == self.home.stored.1.mount() => {
                self.stored_directory_in_view(object, false)
            }
            _ => Ok(object),
        }
    }

    fn real_leaf_in_view(&self, real: Object) -> sys::Result<Object> {
        let is_copied = self.home.copies.lock().originals.contains(&real.stat.file_id());
        let Some(path) = is_copied.then(|| self.path_in_real_home(&real)).transpose()?.flatten() else {
            return Ok(real);
        };
        let is_its_copy = |copy: &Object| self.shown_stat(copy.stat, None).file_id() == real.stat.file_id();
        Ok(unless_gone(self.in_home(&path))?.filter(is_its_copy).unwrap_or(real))
    }

    fn real_directory_in_view(&self, real: Object) -> sys::Result<Object> {
        let (Some(path), file_id) = (self.path_in_real_home(&real)?, real.stat.file_id()) else { return Ok(real) };
        let moved = self.home.copies.lock().moved.iter().rfind(|(id, _)| *id == file_id).map(|(_, copy)| copy.clone());
        if let Some(copy) = moved {
            return self.stored_directory_in_view(self.directory(copy.clone(), Stat::of(&copy)?)?, true);
        }
        let is_it = |layers: &Layers| layers.real.as_ref().is_some_and(|it| it.stat.file_id() == file_id);
        let found = unless_gone(self.in_home(&path))?.filter(|found| found.layers().is_ok_and(is_it));
        let Some(found) = found else {
            return Ok(real.with_layers(Layers { path, stored: None, real: None, is_real_for_kernel: true }));
        };
        let layers = Layers { is_real_for_kernel: true, ..found.layers()?.clone() };
        Ok(found.with_layers(layers))
    }

    /// A directory with a real layer cannot be renamed. So if its path does not lead back to it, it has none.
    fn stored_directory_in_view(&self, stored: Object, is_real_for_kernel: bool) -> sys::Result<Object> {
        let path = path_below(&self.home.path, &stored)?;
        let mut here = path.is_some().then(|| self.home_root(is_real_for_kernel)).transpose()?;
        let path = path.unwrap_or_default();
        for name in names(&path) {
            let Some(parent) = here.take().filter(|it| it.layers().is_ok_and(|it| it.real.is_some())) else { break };
            here = unless_gone(self.union_entry(&parent, name, Search::Overridden))?;
        }
        let is_it = |found: &Object| found.stored_layer().is_ok_and(|it| it.stat.file_id() == stored.stat.file_id());
        Ok(here.filter(is_it).unwrap_or_else(|| {
            stored.clone().with_layers(Layers { path, stored: Some(stored), real: None, is_real_for_kernel })
        }))
    }
}

/// The rest of an object's path, if that lies under `top` and is short enough for the kernel to give.
fn path_below(top: &[u8], object: &Object) -> sys::Result<Option<Vec<u8>>> {
    match file::path_of_fd(object) {
        Err(Errno::NAMETOOLONG) => Ok(None),
        path => Ok(below(top, &path?).map(<[u8]>::to_vec)),
    }
}

/// None if the path leads nowhere now. The kernel's " (deleted)" can make a name too long.
fn unless_gone(found: sys::Result<Object>) -> sys::Result<Option<Object>> {
    match found {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => Ok(None),
        found => found.map(Some),
    }
}
