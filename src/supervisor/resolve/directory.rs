//! Directories, kept open with what we know of them.
//!
//! All that is cached here moves a directory's change time when it changes: its marks, its
//! permissions, its entries and its parent. So one `statx` at each use tells exactly whether it
//! still holds, and a label that the officer sets counts at once, by whatever tool they set it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::OFlags;

use crate::sys::privilege::with_dac_override;
use crate::sys::stat::{FileId, Stat, Time};
use crate::sys::{self, Errno};
use crate::tree::STATE;
use crate::tree::xattrs::{Location, XattrStore, Xattrs};

/// How many directories stay open. When there are more, all are let go.
const CAPACITY: usize = 4096;

/// The file systems on which every change moves the change time: ext4, XFS, Btrfs, tmpfs, F2FS, overlay and ZFS.
const KEEP_TIME: [u32; 7] = [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0xf2f5_2010, 0x794c_7630, 0x2fc1_2fc1];

pub struct Directory {
    fd: OwnedFd,
    /// The magic number of its file system.
    pub file_system: u32,
    mount: u64,
    known: Mutex<Option<Known>>,
    /// Attributes are read much faster through this. It is opened once the directory is seen to be changing.
    reader: OnceLock<Option<OwnedFd>>,
}

struct Known {
    changed: Time,
    facts: Facts,
    /// Its subdirectories that have been looked up, and `..`.
    neighbours: FxHashMap<Box<[u8]>, Weak<Directory>>,
}

#[derive(Clone)]
pub struct Facts {
    pub xattrs: sys::Result<Xattrs>,
    /// Whether it has a `.mls`.
    pub is_tree: bool,
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Directory {
    fn new(fd: OwnedFd, stat: &Stat) -> sys::Result<Arc<Directory>> {
        let file_system = rustix::fs::fstatfs(&fd)?.f_type as u32;
        Ok(Arc::new(Directory {
            fd,
            file_system,
            mount: stat.mount(),
            known: Mutex::default(),
            reader: OnceLock::new(),
        }))
    }

    /// Whether every change moves the change time of this directory or entry of it.
    pub fn keeps_time_of(&self, stat: &Stat) -> bool {
        stat.mount() == self.mount && KEEP_TIME.contains(&self.file_system)
    }

    /// `stat` is of this directory, and was taken just now. `store` is none where there are no marks.
    pub fn facts(&self, stat: &Stat, store: Option<&XattrStore>) -> Facts {
        if let Some(known) = self.known.lock().as_ref().filter(|known| known.changed == stat.ctime()) {
            return known.facts.clone();
        }
        let can_keep = stat.has_stable_ctime() && self.keeps_time_of(stat);
        let reader = || self.reader.get_or_init(|| sys::file::reopen(&self.fd, OFlags::RDONLY).ok()).as_ref();
        let facts = match store {
            None => Facts { xattrs: Ok(Xattrs::default()), is_tree: false },
            Some(store) => Facts {
                xattrs: store.read(Location {
                    fd: (!can_keep).then(reader).flatten().unwrap_or(&self.fd).as_fd(),
                    stat,
                    entry: None,
                }),
                // Where we may not search, nothing can be reached either.
                is_tree: !matches!(Stat::entry(self.as_fd(), STATE.as_bytes()), Err(Errno::NOENT | Errno::ACCESS)),
            },
        };
        let known = || Known { changed: stat.ctime(), facts: facts.clone(), neighbours: FxHashMap::default() };
        *self.known.lock() = (can_keep && facts.xattrs.is_ok()).then(known);
        facts
    }

    /// Whether any change since `stat` was taken is sure to show in its change time.
    pub fn is_known_as(&self, stat: &Stat) -> bool {
        self.known.lock().as_ref().is_some_and(|known| known.changed == stat.ctime())
    }

    /// The directory that `name` led to, when this one was as `stat` says.
    pub fn neighbour(&self, stat: &Stat, name: &[u8]) -> Option<Arc<Directory>> {
        self.known.lock().as_ref().filter(|known| known.changed == stat.ctime())?.neighbours.get(name)?.upgrade()
    }

    /// `stat` is of this directory, and was taken before `name` was looked up.
    pub fn remember(&self, stat: &Stat, name: &[u8], neighbour: &Arc<Directory>) {
        if let Some(known) = self.known.lock().as_mut().filter(|known| known.changed == stat.ctime()) {
            if known.neighbours.len() >= CAPACITY {
                known.neighbours.clear();
            }
            known.neighbours.insert(name.into(), Arc::downgrade(neighbour));
        }
    }
}

/// The open directories, by mount and inode.
pub struct Directories {
    /// The session's `/`, which is never let go.
    pub root: Arc<Directory>,
    open: Mutex<FxHashMap<(u64, FileId), Arc<Directory>>>,
}

impl Directories {
    pub fn new(root: OwnedFd) -> sys::Result<Directories> {
        let stat = Stat::of(&root)?;
        let root = Directory::new(root, &stat)?;
        Ok(Directories {
            open: Mutex::new([((stat.mount(), stat.file_id()), root.clone())].into_iter().collect()),
            root,
        })
    }

    pub fn get(&self, stat: &Stat) -> Option<Arc<Directory>> {
        self.open.lock().get(&(stat.mount(), stat.file_id())).cloned()
    }

    /// `handle` is `O_PATH`, so that keeping it holds no lock and no offset of a program's.
    pub fn adopt(&self, handle: OwnedFd, stat: &Stat) -> sys::Result<Arc<Directory>> {
        if let Some(directory) = self.get(stat) {
            return Ok(directory);
        }
        let directory = Directory::new(handle, stat)?;
        let mut all = self.open.lock();
        if all.len() >= CAPACITY.min(sys::descriptor_limit() / 6) {
            all.retain(|_, directory| Arc::ptr_eq(directory, &self.root));
        }
        all.insert((stat.mount(), stat.file_id()), directory.clone());
        Ok(directory)
    }

    /// The open directory that `name` leads to, as it is now. `stat` is of `directory`.
    pub fn already_open(
        &self,
        directory: &Directory,
        stat: &Stat,
        name: &[u8],
    ) -> sys::Result<Option<(Arc<Directory>, Stat)>> {
        if let Some(neighbour) = directory.neighbour(stat, name) {
            return Stat::of(&neighbour).map(|stat| Some((neighbour, stat)));
        }
        if directory.is_known_as(stat) {
            return Ok(None);
        }
        // A directory that is changing remembers nothing, but most of its neighbours are still open.
        let stat = Stat::entry(directory.as_fd(), name)?;
        Ok(self.get(&stat).map(|neighbour| (neighbour, stat)))
    }

    /// The parent, also of a directory that the user may not search.
    pub fn parent_of(&self, directory: &Directory, stat: &Stat) -> sys::Result<(Arc<Directory>, Stat)> {
        if let Ok(Some(parent)) = self.already_open(directory, stat, b"..") {
            return Ok(parent);
        }
        let handle = with_dac_override(|| sys::file::open_path(directory, b".."))?;
        let parent_stat = Stat::of(&handle)?;
        let parent = self.adopt(handle, &parent_stat)?;
        directory.remember(stat, b"..", &parent);
        Ok((parent, parent_stat))
    }

    /// Lets go of a directory that was removed: watchers hear of that only when nobody holds it.
    pub fn forget(&self, stat: &Stat) {
        self.open.lock().remove(&(stat.mount(), stat.file_id()));
    }
}
