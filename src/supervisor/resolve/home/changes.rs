//! Getting the stored home ready for a change, so that a handler can then treat it as any other directory.
//!
//! Each step leaves what the session sees as it was, so a crash or a failure between two steps loses nothing. All are
//! made under the tree's lock.

use std::os::fd::AsFd;

use rustix::fs::Mode;

use super::{Search, names, unless_missing};
use crate::policy::Rule;
use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file, passthrough};
use crate::tree::xattrs::Xattrs;
use crate::tree::{TreeLock, stored_home};

/// Whether a directory is a Git working tree, or a bare repository.
fn is_repository(directory: &Object) -> sys::Result<bool> {
    let has = |name: &[u8]| unless_missing(Stat::entry(directory.as_fd(), name)).map(|stat| stat.is_some());
    Ok(has(b".git")? || has(b"HEAD")? && has(b"objects")? && has(b"refs")?)
}

impl Object {
    /// Whether Unix permissions would let the user write this real object, were it not on a read-only mount.
    pub fn has_write_permission(&self) -> sys::Result<()> {
        passthrough::access(self.as_fd(), libc::W_OK)
            .or_else(|error| if error == Errno::ROFS { Ok(()) } else { Err(error) })
    }
}

impl Resolver {
    /// Checks that the real object at `path` may be copied up. The session must be able to read it, so the copy, which
    /// has the session's label, is never lower.
    ///
    /// A Git repository stays read-only, or a commit would seem to succeed and be missing outside. Those in dot entries
    /// are the caches of tools.
    pub fn check_copy_up(&self, real: &Object, path: &[u8]) -> Checked<()> {
        real.readable(&self.subject)?;
        if real.effective.place.rules.is_readonly {
            return Err(real.refusal(Rule::ReadOnly));
        }
        let mut here = self.home_root(false)?;
        for name in names(path).take_while(|name| !name.starts_with(b".")) {
            here = self.union_entry(&here, name, Search::Overridden)?;
            let Some(directory) = here.layers.as_ref().and_then(|layers| layers.real.as_ref()) else { break };
            if is_repository(directory)? {
                return Err(real.refusal(Rule::System));
            }
        }
        Ok(())
    }

    /// The directory in which a change to `directory` or its entries is made. One of the real home is copied up, without
    /// its entries. Any other is returned as it is.
    pub fn copy_up_directory(&self, lock: &TreeLock<'_>, directory: Object) -> Checked<Object> {
        let Some(layers) = directory.layers.as_ref().filter(|_| directory.zone() == Zone::System) else {
            return Ok(directory);
        };
        let real = layers.real.as_ref().ok_or(Errno::NOENT)?;
        self.check_copy_up(real, &layers.path)?;
        // The copy is the user's. That must not open a directory to them that they could not change outside.
        if real.stat.uid() != self.subject.uid {
            real.has_write_permission()?;
        }
        let current = self.with_stubs(lock, &layers.path)?;
        if current.zone() == Zone::System {
            let stored = current.stored_layer()?;
            stored.writable(&self.subject)?;
            stored_home::copy_metadata(real.as_fd(), &real.stat, file::open_for_reading(stored.as_fd())?.as_fd())?;
            // The label comes last, since it is what makes this metadata count.
            let labelled = Xattrs { label: Some(self.subject.label.clone()), ..stored.xattrs.clone() };
            lock.write_xattrs(stored.location(), &stored.xattrs, &labelled)?;
        }
        Ok(self.in_home(&layers.path)?)
    }

    /// For an entry that is to be removed or replaced, the stored object that the kernel will act on. For a real one
    /// other than a directory that is its stub. `parent` has been copied up.
    pub fn stored_object(&self, lock: &TreeLock<'_>, parent: &Object, name: &[u8], object: Object) -> Checked<Object> {
        let Some(layers) = parent.layers.as_ref().filter(|_| object.effective.is_real_home) else { return Ok(object) };
        object.readable(&self.subject)?;
        // The kernel would apply the sticky bit to the stub and to the directory's copy, which are both the user's.
        let is_others = |object: &Object| object.stat.uid() != self.subject.uid;
        let is_sticky = Mode::from_raw_mode(parent.stat.permissions()).contains(Mode::SVTX);
        require(!(is_sticky && is_others(&object) && layers.real.as_ref().is_some_and(is_others)), Errno::PERM)?;
        let current = self.entry_with_stub(lock, parent, name)?;
        if object.stat.is_directory() && !is_others(&object) {
            return self.copy_up_directory(lock, current);
        }
        Ok(self.stored_entry(layers, name, Search::Overridden)?.ok_or(Errno::NOENT)?)
    }

    /// Gives a name a whiteout, if the real home has it. The stored directory of that name must hold all that the session
    /// sees in it, since it loses its real layer.
    pub fn hide_real_entry(&self, lock: &TreeLock<'_>, parent: &Object, name: &[u8]) -> sys::Result<()> {
        let Some(layers) = &parent.layers else { return Ok(()) };
        let Some(real) = self.real_entry(parent, name)? else { return Ok(()) };
        stored_home::add_whiteout(parent.stored_layer()?.as_fd(), name)?;
        match self.stored_entry(layers, name, Search::Overridden)? {
            Some(stored) if stored.stat.is_directory() && real.stat.is_directory() => {
                self.note_copy(&real, &stored);
                self.remove_stubs_in(lock, &stored, &layers.path_of(name))
            }
            _ => Ok(()),
        }
    }

    /// Call before the kernel removes or replaces the directory `name`. Afterwards its stored layer is empty only if the
    /// session sees it as empty, so the kernel gives the right answer. Real entries that the session does not dominate
    /// do not count: the real home keeps them anyway.
    pub fn prepare_rmdir(&self, lock: &TreeLock<'_>, parent: &Object, name: &[u8]) -> sys::Result<()> {
        // Without write permission the kernel refuses, and the directory must keep its real layer.
        if parent.layers.is_none() || passthrough::access(parent.as_fd(), libc::W_OK).is_err() {
            return Ok(());
        }
        let directory = self.union_entry(parent, name, Search::Overridden)?;
        let layers = directory.layers()?;
        let entries = self.union_entries(layers)?;
        if entries.iter().any(|entry| entry.stored.is_some()) {
            return Ok(());
        }
        match entries.iter().zip(self.are_listed_in_union(layers, &entries)?).find(|(_, is_listed)| *is_listed) {
            Some((entry, _)) => self.entry_with_stub(lock, &directory, &entry.name).map(drop),
            None => {
                self.hide_real_entry(lock, parent, name)?;
                self.remove_stubs_in(lock, directory.stored_layer()?, &layers.path)
            }
        }
    }
}
