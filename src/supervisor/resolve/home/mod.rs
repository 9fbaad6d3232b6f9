//! The session's home: a union of two layers, the user's real home and the stored home of this label on top.
//!
//! The stored home (`.mls/home/UID/LABEL`) is mounted at the real home's path, and the real one read-only at
//! [`REAL_HOME_IN_SESSION`]. Each layer's objects are looked up and labelled as any others are: those of the real home
//! are a part of the system, so no handler can write one. The union only chooses between them, name by name:
//!
//! | In the stored home | In the real home | The session sees |
//! |---|---|---|
//! | a whiteout | anything | what is stored, if anything |
//! | anything | an object that it does not dominate | a refusal |
//! | a directory, or nothing | a directory | one directory with the entries of both |
//! | a stub, or nothing | anything | the real object |
//! | any other object | anything | the stored object |
//!
//! [`crate::tree::stored_home`] has the format of whiteouts and stubs. overlayfs would not do: two sessions cannot mount
//! it on one upper directory, and the real home may not change beneath it.

mod changes;
mod identity;
mod listing;
mod stubs;

use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::Mutex;

use super::directory::{Directory, DirectoryCache};
use super::{EffectiveLabel, Object, Resolver, Zone};
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::stored_home::{self, REAL_HOME_IN_SESSION};
pub use stubs::KernelLookup;

pub struct Home {
    /// Where the stored home is mounted. If there is a real home, this is also its path on the host.
    pub path: Vec<u8>,
    stored: (Arc<Directory>, Stat),
    real: Option<(Arc<Directory>, Stat)>,
    copies: Mutex<identity::Copies>,
    listings: Mutex<listing::Listings>,
}

/// The two layers of a directory in the home. A real directory that the session has removed has neither.
#[derive(Clone)]
pub struct Layers {
    /// From the home's root, with a slash before each name. Empty for the root.
    pub path: Vec<u8>,
    pub stored: Option<Object>,
    pub real: Option<Object>,
    /// Whether the program reached it by an fd or a path that, for the kernel, leads into the real home.
    is_real_for_kernel: bool,
}

/// Whether a lookup in the stored home needs search permission, as a program's does.
#[derive(Clone, Copy, PartialEq)]
enum Search {
    Checked,
    /// For finding the other layer of what the program has already reached. The real home is never searched so,
    /// since in a site tree that would lend root's access to the user.
    Overridden,
}

impl Home {
    /// `directories` has the session's root, under which the layers are mounted.
    pub(super) fn open(directories: &DirectoryCache, path: Vec<u8>) -> sys::Result<Home> {
        let open = |path: &[u8]| {
            let fd = sys::privilege::privileged(|| file::open_in_root(&directories.root, path))?;
            let stat = Stat::of(&fd)?;
            Ok((directories.insert(fd, &stat)?, stat))
        };
        let (stored, real) = (open(&path)?, unless_missing(open(REAL_HOME_IN_SESSION.as_bytes()))?);
        Ok(Home { path, stored, real, copies: Mutex::default(), listings: Mutex::default() })
    }

    pub(super) fn real_root(&self) -> Option<&Stat> {
        self.real.as_ref().map(|(_, stat)| stat)
    }

    /// The directory whose rules in the policy apply to a directory: the stored home has those of the real one.
    pub(super) fn ruled_as<'a>(&'a self, directory: &'a Stat) -> &'a Stat {
        self.real_root().filter(|_| directory.file_id() == self.stored.1.file_id()).unwrap_or(directory)
    }

    /// A path under [`REAL_HOME_IN_SESSION`] as the program knows it, which is also how the host does.
    pub fn usual_path(&self, path: &[u8]) -> Option<Vec<u8>> {
        below(REAL_HOME_IN_SESSION.as_bytes(), path).map(|rest| [&self.path, rest].concat())
    }

    /// The mount of an object as the program should see it: the two layers count as one.
    pub fn mount_of(&self, object: &Object) -> u64 {
        let is_real = self.real_root().is_some_and(|root| root.mount() == object.stat.mount());
        if is_real || object.layers.is_some() { self.stored.1.mount() } else { object.stat.mount() }
    }
}

impl Layers {
    pub fn path_of(&self, name: &[u8]) -> Vec<u8> {
        [&self.path, name].join(&b'/')
    }
}

impl Object {
    /// Whether it is a directory in the home whose entries are not simply those of its own fd.
    pub(super) fn is_union(&self) -> bool {
        self.layers.as_ref().is_some_and(|layers| layers.stored.is_some() == layers.real.is_some())
    }

    fn layers(&self) -> sys::Result<&Layers> {
        self.layers.as_deref().ok_or(Errno::NOTDIR)
    }

    fn stored_layer(&self) -> sys::Result<&Object> {
        self.layers()?.stored.as_ref().ok_or(Errno::NOENT)
    }

    fn with_layers(self, layers: Layers) -> Object {
        Object { layers: Some(Arc::new(layers)), ..self }
    }
}

fn unless_missing<T>(found: sys::Result<T>) -> sys::Result<Option<T>> {
    match found {
        Err(Errno::NOENT) => Ok(None),
        found => found.map(Some),
    }
}

/// The rest of `path`, if it is `top` or lies under it.
fn below<'a>(top: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    path.strip_prefix(top).filter(|rest| rest.is_empty() || rest[0] == b'/')
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').skip(1)
}

impl Resolver {
    /// The home's root. A real home that the session may not enter is an empty one.
    fn home_root(&self, is_real_for_kernel: bool) -> sys::Result<Object> {
        let layer = |(directory, _): &(Arc<Directory>, Stat)| {
            let outside = EffectiveLabel::new(Zone::System, None);
            Stat::of(directory).map(|stat| self.directory_in(&outside, None, directory.clone(), stat))
        };
        let (stored, real) = (layer(&self.home.stored)?, self.home.real.as_ref().map(layer).transpose()?);
        let real = real.filter(|real| real.effective.enterable_by(&self.subject).is_ok());
        Ok(stored.clone().with_layers(Layers { path: Vec::new(), stored: Some(stored), real, is_real_for_kernel }))
    }

    /// An entry of any directory as the session sees it, whatever its label.
    pub(super) fn entry_in_view(&self, parent: &Object, name: &[u8]) -> sys::Result<Object> {
        if parent.layers.is_some() {
            return self.union_entry(parent, name, Search::Checked);
        }
        let entry = self.entry(parent, name)?;
        let is_entry = |root: &Stat| (root.mount(), root.file_id()) == (entry.stat.mount(), entry.stat.file_id());
        let is_real_root = self.home.real_root().is_some_and(is_entry);
        if is_real_root || is_entry(&self.home.stored.1) { self.home_root(is_real_root) } else { Ok(entry) }
    }

    /// Applies the table at the top of this file.
    fn union_entry(&self, parent: &Object, name: &[u8], search: Search) -> sys::Result<Object> {
        let (layers, is_directory) = (parent.layers()?, |object: &Object| object.stat.is_directory());
        // The stored entry is read before the whiteout, which a removal makes first. So the real one never shows
        // through in between.
        let mut stored = match self.stored_entry(layers, name, search)? {
            Some(mounted) if mounted.stat.mount() != self.home.stored.1.mount() => return Ok(mounted),
            stored => stored,
        };
        let (real, path) = (self.real_entry(parent, name)?, layers.path_of(name));
        let merges = real.as_ref().is_some_and(is_directory) && stored.as_ref().is_none_or(is_directory);
        if !merges && stored.as_ref().map_or(Ok(false), |stored| self.is_stub(stored, &path))? {
            stored = None;
        }
        let is_hidden = |real: &Object| real.effective.enterable_by(&self.subject).is_err();
        let (shown, stored, real) = match (stored, real) {
            (None, None) => return Err(Errno::NOENT),
            // A directory's metadata is the real one's until it has been copied up, which gives it a label.
            (Some(stored), Some(real)) if merges && (is_hidden(&real) || stubs::is_unlabelled(&stored)) => {
                (real.clone(), Some(stored), Some(real))
            }
            // What is stored may be a copy from before the officer raised the real object.
            (Some(stored), real) if !real.as_ref().is_some_and(is_hidden) => {
                (stored.clone(), Some(stored), real.filter(|_| merges))
            }
            (_, real) => (real.clone().ok_or(Errno::NOENT)?, None, real),
        };
        let layers = Layers { path, stored, real, is_real_for_kernel: layers.is_real_for_kernel };
        Ok(if is_directory(&shown) { shown.with_layers(layers) } else { shown })
    }

    /// An entry of the stored layer, be it a stub.
    fn stored_entry(&self, layers: &Layers, name: &[u8], search: Search) -> sys::Result<Option<Object>> {
        let Some(directory) = &layers.stored else { return Ok(None) };
        let find = || self.entry(directory, name);
        unless_missing(if search == Search::Overridden { with_dac_override(find) } else { find() })
    }

    /// An entry of the real layer, unless it has a whiteout.
    fn real_entry(&self, parent: &Object, name: &[u8]) -> sys::Result<Option<Object>> {
        let Layers { real: Some(directory), stored, .. } = parent.layers()? else { return Ok(None) };
        let real = match self.entry(directory, name) {
            // The mode that counts is that of the copy, and what is stored in the copy stays in reach.
            Err(Errno::ACCESS) if parent.zone() == Zone::Home => None,
            real => unless_missing(real)?,
        };
        match stored {
            Some(stored) if real.is_some() && stored_home::has_whiteout(stored.as_fd(), name)? => Ok(None),
            _ => Ok(real),
        }
    }

    /// What the session sees at a [`Layers::path`], whatever its label. It follows no symbolic link.
    pub fn in_home(&self, path: &[u8]) -> sys::Result<Object> {
        names(path).try_fold(self.home_root(false)?, |here, name| self.union_entry(&here, name, Search::Overridden))
    }
}
