//! Stubs, by which the kernel finds what is only in the real home.
//!
//! The kernel does `execve`, `chdir` and `O_PATH` opens itself, and sees only the stored home. So before such a call,
//! each real directory on its way gets an empty stored one, and each other real object a symbolic link that leads to the
//! same place. The session never sees a stub. One grants nothing, since the tracer checks what the kernel has reached.

use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, Mode};

use super::{Layers, Search, names, unless_missing};
use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::stored_home::{self, keeping_times};
use crate::tree::{TreeLock, is_reserved};

/// What a path walk finds out about the kernel's own lookup of the same path.
#[derive(Default)]
pub struct KernelLookup {
    /// The paths in the home that need a stub, in order.
    unstored: RefCell<Vec<Vec<u8>>>,
    /// Whether the kernel would go through the real home, where no stub can help it.
    is_astray: Cell<bool>,
}

impl KernelLookup {
    /// Notes a directory that the walk has reached.
    pub fn passes(&self, directory: &Object) {
        self.is_astray.set(self.is_astray.get() || directory.layers().is_ok_and(|layers| layers.is_real_for_kernel));
    }

    /// Notes a name that the walk has looked up.
    pub fn finds(&self, resolver: &Resolver, parent: &Object, name: &[u8], found: &Object) {
        let Ok(layers) = parent.layers() else { return };
        let path = layers.path_of(name);
        let is_stored = match &layers.stored {
            _ if !found.effective.is_real_home || found.stored_layer().is_ok() => true,
            Some(stored) if !found.stat.is_directory() => resolver.has_link_stub(stored, name, found, &path),
            _ => false,
        };
        if !is_stored {
            self.unstored.borrow_mut().push(path);
        }
    }

    pub fn is_astray(&self) -> bool {
        self.is_astray.get()
    }

    pub fn needs_stubs(&self) -> bool {
        !self.unstored.borrow().is_empty()
    }

    pub fn make_stubs(&self, resolver: &Resolver) -> sys::Result<()> {
        let Some(lock) = self.needs_stubs().then(|| resolver.tree.lock()).transpose()? else { return Ok(()) };
        self.unstored.take().iter().try_for_each(|path| resolver.with_stubs(&lock, path).map(drop))
    }
}

/// Whether a stored object has no label of its own. All that a session makes has one.
pub(super) fn is_unlabelled(stored: &Object) -> bool {
    stored.xattrs.label.is_none() && stored.effective.closed.is_none()
}

fn stub_target(real: &Object, path: &[u8]) -> sys::Result<Vec<u8>> {
    let target = real.stat.is_link().then(|| file::read_link(real)).transpose()?;
    Ok(stored_home::stub_target(path, target.as_deref()))
}

impl Resolver {
    /// An error counts as no, and the stub is then made again.
    fn has_link_stub(&self, stored: &Object, name: &[u8], real: &Object, path: &[u8]) -> bool {
        let target = rustix::fs::readlinkat(stored, name, Vec::new());
        target.is_ok_and(|target| stub_target(real, path).is_ok_and(|wanted| wanted == target.as_bytes()))
    }

    fn is_link_stub(&self, stored: &Object, path: &[u8]) -> sys::Result<bool> {
        let is_stub = |target: Vec<u8>| stored_home::is_stub_target(&target, &self.home.path, path);
        Ok(stored.stat.is_link() && is_unlabelled(stored) && is_stub(file::read_link(stored)?))
    }

    /// Whether the stored object at `path` is a stub. A directory is one if it has no label and holds only stubs.
    pub(super) fn is_stub(&self, stored: &Object, path: &[u8]) -> sys::Result<bool> {
        if !self.is_stub_directory(stored) {
            return self.is_link_stub(stored, path);
        }
        let mut waiting = vec![(stored.clone(), path.to_vec())];
        while let Some((directory, path)) = waiting.pop() {
            let entries = file::entries(file::open_for_reading(directory.as_fd())?)?;
            for (name, ..) in entries.iter().filter(|(name, ..)| !is_reserved(name)) {
                let Some(entry) = unless_missing(with_dac_override(|| self.entry(&directory, name)))? else { continue };
                let path = [&path[..], name].join(&b'/');
                if self.is_stub_directory(&entry) {
                    waiting.push((entry, path));
                } else if !self.is_link_stub(&entry, &path)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    fn is_stub_directory(&self, stored: &Object) -> bool {
        stored.stat.is_directory() && is_unlabelled(stored) && stored.stat.mount() == self.home.stored.1.mount()
    }

    /// As [`Resolver::in_home`], and gives each real object on the way a stub.
    pub fn with_stubs(&self, lock: &TreeLock<'_>, path: &[u8]) -> sys::Result<Object> {
        names(path).try_fold(self.home_root(false)?, |here, name| self.entry_with_stub(lock, &here, name))
    }

    /// The stored layer of a directory in the home, which is made as a stub if need be. None for any other object.
    pub fn stored_layer(&self, directory: &Object) -> sys::Result<Option<Object>> {
        match directory.layers.as_deref() {
            Some(Layers { stored: None, real: Some(_), path, .. }) => {
                self.with_stubs(&self.tree.lock()?, path)?.stored_layer().cloned().map(Some)
            }
            layers => Ok(layers.and_then(|layers| layers.stored.clone())),
        }
    }

    /// An entry of a directory that has a stored layer. If the entry is only real, it gets a stub.
    pub(super) fn entry_with_stub(&self, lock: &TreeLock<'_>, parent: &Object, name: &[u8]) -> sys::Result<Object> {
        let (found, path) = (self.union_entry(parent, name, Search::Overridden)?, parent.layers()?.path_of(name));
        let stored = parent.stored_layer()?;
        if found.zone() != Zone::System || found.stored_layer().is_ok() {
            return Ok(found);
        }
        if !found.stat.is_directory() && self.has_link_stub(stored, name, &found, &path) {
            return Ok(found);
        }
        let target = (!found.stat.is_directory()).then(|| stub_target(&found, &path)).transpose()?;
        self.remove_stub(lock, parent, name)?;
        keeping_times(stored.as_fd(), || match &target {
            Some(target) => rustix::fs::symlinkat(&target[..], stored, name),
            None => rustix::fs::mkdirat(stored, name, Mode::RWXU),
        })?;
        self.union_entry(parent, name, Search::Overridden)
    }

    /// Frees a name in a directory's stored layer, if a stub has it.
    pub fn remove_stub(&self, lock: &TreeLock<'_>, parent: &Object, name: &[u8]) -> sys::Result<()> {
        let Some(layers) = &parent.layers else { return Ok(()) };
        let path = layers.path_of(name);
        let Some(stub) = self.stored_entry(layers, name, Search::Overridden)? else { return Ok(()) };
        if !self.is_stub(&stub, &path)? {
            return Ok(());
        }
        let flags = if stub.stat.is_directory() { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        if stub.stat.is_directory() {
            self.remove_stubs_in(lock, &stub, &path)?;
        }
        let stored = parent.stored_layer()?;
        keeping_times(stored.as_fd(), || rustix::fs::unlinkat(stored, name, flags))
    }

    /// Removes the stubs and whiteouts from a stored directory that has no real layer any more.
    pub(super) fn remove_stubs_in(&self, _lock: &TreeLock<'_>, stored: &Object, path: &[u8]) -> sys::Result<()> {
        let remove = |from: &Object, name: &[u8], flags| {
            match keeping_times(from.as_fd(), || rustix::fs::unlinkat(from, name, flags)) {
                // It holds something that is no stub, and stays.
                Err(Errno::NOTEMPTY) => Ok(()),
                removed => removed,
            }
        };
        let (mut waiting, mut emptied) = (vec![(stored.clone(), path.to_vec())], Vec::new());
        while let Some((directory, path)) = waiting.pop() {
            for (name, ..) in file::entries(file::open_for_reading(directory.as_fd())?)? {
                let entry = with_dac_override(|| self.entry(&directory, &name))?;
                let path = [&path[..], &name].join(&b'/');
                if self.is_stub_directory(&entry) {
                    emptied.push((directory.clone(), name));
                    waiting.push((entry, path));
                } else if is_reserved(&name) && !entry.stat.is_directory() || self.is_link_stub(&entry, &path)? {
                    remove(&directory, &name, AtFlags::empty())?;
                }
            }
        }
        emptied.iter().rev().try_for_each(|(directory, name)| remove(directory, name, AtFlags::REMOVEDIR))
    }

    /// An absolute path by which the kernel reaches this very inode, if there is one.
    pub fn path_for_kernel(&self, object: &Object) -> Option<Vec<u8>> {
        let path = file::path_of_fd(object).ok()?;
        let reached = Stat::entry(self.directories.root.as_fd(), path.strip_prefix(b"/")?).ok()?;
        (reached.file_id() == object.stat.file_id()).then_some(path)
    }
}
