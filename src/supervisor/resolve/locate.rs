//! From an fd to its object. An unlabelled file has its directory's label, and an fd does not say which
//! directory that is. So the directory is cached when the file is opened, or else found by /proc/self/fd.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;
use rustix::fs::{FileType, OFlags};

use super::directory::Directory;
use super::object::ObjectFd;
use super::{EffectiveLabel, Object, Resolver, Zone};
use crate::policy::Rule;
use crate::supervisor::task::Task;
use crate::sys::stat::{FileId, Stat, Time};
use crate::sys::{self, Errno, file};
use crate::tree::is_reserved;
use crate::tree::xattrs::Xattrs;

/// The size of each of the cache's two generations. A file that has been evicted is found again by its path.
const CAPACITY: usize = 8192;

/// The device numbers of the kernel's internal file systems, whose inodes are in no directory.
pub struct AnonymousDevices {
    pub pipes: u64,
    pub memory: u64,
    /// `anon_inodefs`: eventfd, timerfd, epoll and the like.
    pub events: u64,
}

impl AnonymousDevices {
    pub(super) fn probe() -> sys::Result<AnonymousDevices> {
        let device = |fd: OwnedFd| Stat::of(fd).map(|stat| stat.device());
        Ok(AnonymousDevices {
            pipes: device(rustix::pipe::pipe()?.0)?,
            memory: device(rustix::fs::memfd_create("", rustix::fs::MemfdFlags::CLOEXEC)?)?,
            events: device(rustix::event::eventfd(0, rustix::event::EventfdFlags::CLOEXEC)?)?,
        })
    }

    fn holds(&self, fd: BorrowedFd<'_>, stat: &Stat) -> bool {
        const SOCKETS: i64 = 0x534f_434b;
        [self.pipes, self.memory, self.events].contains(&stat.device())
            || stat.kind() == FileType::Unknown
            || stat.kind() == FileType::Socket && rustix::fs::fstatfs(fd).is_ok_and(|system| system.f_type == SOCKETS)
    }
}

#[derive(Clone)]
struct OpenedFile {
    /// The file's ctime when `xattrs` were read. `None` if it was too recent to act as a version number.
    ctime: Option<Time>,
    xattrs: Xattrs,
    effective: EffectiveLabel,
    directory: Weak<Directory>,
    /// Its name there, if it has no label of its own. A rename changes its ctime.
    name: Option<Arc<[u8]>>,
    /// The revision of the policy's rules under which `effective` was found.
    revision: usize,
}

/// The files that were opened lately, in two generations. When the newer is full, the older is dropped.
#[derive(Default)]
pub struct OpenFileCache([FxHashMap<FileId, OpenedFile>; 2]);

impl OpenFileCache {
    fn find(&self, stat: &Stat) -> Option<&OpenedFile> {
        self.0.iter().find_map(|files| files.get(&stat.file_id()))
    }
}

impl Resolver {
    /// Caches an object's xattrs and directory. Call it when the session gets an fd of the object.
    pub fn note_opened(&self, object: &Object) {
        if object.stat.is_directory() || object.effective.closed.is_some() || self.store_for(&object.stat).is_none() {
            return;
        }
        let cached = OpenedFile {
            ctime: object.has_stable_ctime.then(|| object.stat.ctime()),
            xattrs: object.xattrs.clone(),
            effective: object.effective.clone(),
            directory: object.entry.as_ref().map_or_else(Weak::new, |(directory, _)| Arc::downgrade(directory)),
            name: object.entry.as_ref().filter(|_| object.xattrs.label.is_none()).map(|(_, name)| name[..].into()),
            revision: self.revision.load(Relaxed),
        };
        let [recent, older] = &mut self.opened.lock().0;
        if recent.len() >= CAPACITY {
            std::mem::swap(recent, older);
            recent.clear();
        }
        recent.insert(object.stat.file_id(), cached);
    }

    /// The xattrs that a file had when it was opened, if its ctime shows that they have not changed.
    pub(super) fn cached_xattrs(&self, stat: &Stat) -> Option<Xattrs> {
        let opened = self.opened.lock();
        let cached = opened.find(stat).filter(|cached| stat.is_file() && cached.ctime == Some(stat.ctime()))?;
        Some(cached.xattrs.clone())
    }

    /// The object behind a descriptor, whatever its label.
    pub fn locate(&self, fd: OwnedFd) -> sys::Result<Object> {
        let stat = Stat::of(&fd)?;
        if !stat.is_directory() {
            return self.locate_leaf(Arc::new(fd), stat, self.directories.root.as_fd());
        }
        self.locate_directory(fd.as_fd(), stat)
    }

    /// As [`Resolver::locate`], for reopening through /proc. `locate` trusts the cached label of a system
    /// file, which is enough for an fd that is already open. A new access must see a directory's new label.
    pub fn locate_uncached(&self, fd: OwnedFd) -> sys::Result<Object> {
        let file_id = Stat::of(&fd)?.file_id();
        self.opened
            .lock()
            .0
            .iter_mut()
            .filter_map(|files| files.get_mut(&file_id))
            .for_each(|cached| cached.ctime = None);
        self.locate(fd)
    }

    /// A thread's current directory, whatever its label.
    pub fn current_directory(&self, task: &Task) -> sys::Result<Object> {
        if let Some(directory) = task.cwd.get().and_then(|cached| self.directories.get(&cached)) {
            return Stat::of(&directory).and_then(|stat| self.directory(directory, stat));
        }
        let stat = task.cwd.refresh(|| Stat::at(task.directory()?, c"cwd", rustix::fs::AtFlags::empty()))?;
        match self.directories.get(&stat) {
            Some(directory) => self.directory(directory, stat),
            None => self.locate(task.open_proc_link("cwd")?),
        }
    }

    pub fn locate_directory(&self, fd: BorrowedFd<'_>, stat: Stat) -> sys::Result<Object> {
        let directory = match self.directories.get(&stat) {
            Some(directory) => directory,
            None => self.directories.insert(file::reopen(fd, OFlags::PATH)?, &stat)?,
        };
        self.directory(directory, stat)
    }

    /// As [`Resolver::locate`], for a descriptor that was opened on the host.
    pub fn locate_inherited(&self, fd: OwnedFd) -> sys::Result<Object> {
        let stat = Stat::of(&fd)?;
        if stat.is_directory() {
            return self.locate_directory(fd.as_fd(), stat);
        }
        self.locate_leaf(Arc::new(fd), stat, file::open_path(rustix::fs::CWD, b"/")?.as_fd())
    }

    fn locate_leaf(&self, fd: Arc<OwnedFd>, stat: Stat, root: BorrowedFd<'_>) -> sys::Result<Object> {
        let plain = |effective, xattrs, has_stable_ctime| Object {
            fd: ObjectFd::Other(fd.clone()),
            stat,
            xattrs,
            effective,
            entry: None,
            layers: None,
            has_stable_ctime,
        };
        let zone = self.devices.get(&stat.device()).copied().or(self.is_stand_in(&stat).then_some(Zone::System));
        if let Some(zone) = zone.or_else(|| self.anonymous_devices.holds(fd.as_fd(), &stat).then_some(Zone::Anonymous))
        {
            let label = zone.is_session_local().then(|| self.subject.label.clone());
            return Ok(plain(EffectiveLabel::new(zone, label), Xattrs::default(), false));
        }
        let cached = self.opened.lock().find(&stat).cloned();
        let has_same_rules = cached.as_ref().is_some_and(|cached| cached.revision == self.revision.load(Relaxed));
        if let Some(OpenedFile { ctime, xattrs, effective, directory, name, .. }) = &cached {
            let is_unchanged =
                has_same_rules && *ctime == Some(stat.ctime()) || stat.kind() == FileType::CharacterDevice;
            // An unlinked FIFO or socket has lost its sidecar record, so only the cache has its label.
            let is_unlinked_special = !stat.is_file() && stat.links() == 0;
            if is_unlinked_special
                || is_unchanged && (stat.is_file() && xattrs.label.is_some() || effective.zone == Zone::System)
            {
                return Ok(plain(effective.clone(), xattrs.clone(), true));
            }
            // Its directory's label may have changed, and that leaves the file's own ctime alone.
            if let Some(directory) = directory.upgrade().filter(|_| is_unchanged && stat.is_file()) {
                let above = self.directory(directory.clone(), Stat::of(&directory)?)?;
                return Ok(plain(
                    above.effective.of_entry(name.as_deref(), false, &Ok(xattrs.clone())),
                    xattrs.clone(),
                    true,
                ));
            }
        }
        // The kernel guards `/proc/PID/maps`, `exe` and the like by the opener's right to trace PID. A site tree's
        // supervisor has CAP_SYS_PTRACE, so it must never reopen or `readlink` such an fd that the caller passed in.
        if self.tree.site_group.is_some() && rustix::fs::fstatfs(&fd)?.f_type == libc::PROC_SUPER_MAGIC {
            let closed = EffectiveLabel { zone: Zone::Unlocated, ..EffectiveLabel::closed(Rule::Process) };
            return Ok(plain(closed, Xattrs::default(), false));
        }
        let remembered = cached.map(|cached| cached.effective);
        let by_own_xattrs = self.leaf(
            remembered.as_ref().unwrap_or(&EffectiveLabel::new(Zone::Unlocated, None)),
            ObjectFd::Other(fd.clone()),
            stat,
            None,
        );
        if has_same_rules && by_own_xattrs.xattrs.label.is_some() {
            return Ok(by_own_xattrs);
        }
        let (parent, name) = match self.directory_of(fd.as_fd(), &stat, root) {
            // The path does not lead to the file: it was unlinked or moved, or lies too deep or out of reach.
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG | Errno::ACCESS) => {
                return Ok(by_own_xattrs);
            }
            // Any other error, such as `EMFILE`, must not make a file in a high directory pass for unlabelled.
            found => found?,
        };
        let object = self.leaf(&parent.effective, ObjectFd::Other(fd), stat, Some((parent.directory()?.clone(), name)));
        self.note_opened(&object);
        Ok(object)
    }

    /// An open file's directory and name, from the path in /proc/self/fd. That path is only a hint, since
    /// a rename can race with it, so the entry is checked to be the same inode.
    fn directory_of(&self, fd: BorrowedFd<'_>, stat: &Stat, root: BorrowedFd<'_>) -> sys::Result<(Object, Box<[u8]>)> {
        let path = file::path_of_fd(fd)?;
        let (above, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').ok_or(Errno::NOENT)? + 1);
        let fd = sys::privilege::with_dac_override(|| {
            let fd = file::open_in_root(root, above)?;
            if Stat::entry(fd.as_fd(), name)?.file_id() == stat.file_id() { Ok(fd) } else { Err(Errno::NOENT) }
        })?;
        let mut parent = self.locate(fd)?;
        if path.split(|&byte| byte == b'/').any(is_reserved) {
            parent.effective = EffectiveLabel::closed(Rule::State);
        }
        Ok((parent, name.into()))
    }

    /// An `O_PATH` fd for an absolute path in the session, following no link. It makes no access check.
    pub fn open_path(&self, path: &[u8]) -> sys::Result<OwnedFd> {
        file::open_in_root(&self.directories.root, path)
    }
}
