//! From a descriptor to the object behind it. An unlabelled file has its directory's label, which
//! a descriptor does not tell, so we remember where each file was opened.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags};

use super::directory::Directory;
use super::object::Handle;
use super::{EffectiveLabel, Object, Resolver, Zone};
use crate::policy::Rule;
use crate::sys::stat::{FileId, Stat, Time};
use crate::sys::{self, Errno, file};
use crate::tree::is_reserved;
use crate::tree::xattrs::Xattrs;

/// How many opened files are remembered, at the least. One that is not is found again by its path.
const REMEMBERED: usize = 8192;

/// The kernel's own file systems, by device. Nothing on them has a name.
pub struct Nameless {
    pub pipes: u64,
    pub memory: u64,
    /// Counters, timers, epoll and the like.
    pub events: u64,
}

impl Nameless {
    pub(super) fn learn() -> sys::Result<Nameless> {
        let device = |fd: OwnedFd| Stat::of(fd).map(|stat| stat.device());
        Ok(Nameless {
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
struct Sighting {
    /// The change time at which `xattrs` held, if a later change is sure to move it.
    changed: Option<Time>,
    xattrs: Xattrs,
    effective: EffectiveLabel,
    directory: Weak<Directory>,
}

/// The files opened lately, and those before them.
#[derive(Default)]
pub struct Opened([FxHashMap<FileId, Sighting>; 2]);

impl Opened {
    fn find(&self, stat: &Stat) -> Option<&Sighting> {
        self.0.iter().find_map(|files| files.get(&stat.file_id()))
    }
}

impl Resolver {
    /// Call when the session gets a descriptor of an object.
    pub fn note_opened(&self, object: &Object) {
        if object.stat.is_directory() || object.effective.closed.is_some() || self.store_for(&object.stat).is_none() {
            return;
        }
        let sighting = Sighting {
            changed: object.is_settled.then(|| object.stat.ctime()),
            xattrs: object.xattrs.clone(),
            effective: object.effective.clone(),
            directory: object.entry.as_ref().map_or_else(Weak::new, |(directory, _)| Arc::downgrade(directory)),
        };
        let [recent, older] = &mut self.opened.lock().0;
        if recent.len() >= REMEMBERED {
            std::mem::swap(recent, older);
            recent.clear();
        }
        recent.insert(object.stat.file_id(), sighting);
    }

    /// The marks that a file had when it was opened, if its change time says that it has them still.
    pub(super) fn cached_xattrs(&self, stat: &Stat) -> Option<Xattrs> {
        let opened = self.opened.lock();
        let sighting = opened.find(stat).filter(|sighting| stat.is_file() && sighting.changed == Some(stat.ctime()))?;
        Some(sighting.xattrs.clone())
    }

    /// The object behind a descriptor, whatever its label.
    pub fn locate(&self, fd: OwnedFd) -> sys::Result<Object> {
        let stat = Stat::of(&fd)?;
        if !stat.is_directory() {
            return self.locate_leaf(Arc::new(fd), stat, self.directories.root.as_fd());
        }
        self.locate_directory(fd.as_fd(), stat)
    }

    /// As [`Resolver::locate`], for a new access. A read of a system file does not ask its directories again, and this does.
    pub fn locate_afresh(&self, fd: OwnedFd) -> sys::Result<Object> {
        let file_id = Stat::of(&fd)?.file_id();
        self.opened
            .lock()
            .0
            .iter_mut()
            .filter_map(|files| files.get_mut(&file_id))
            .for_each(|sighting| sighting.changed = None);
        self.locate(fd)
    }

    pub fn locate_directory(&self, fd: BorrowedFd<'_>, stat: Stat) -> sys::Result<Object> {
        let directory = match self.directories.get(&stat) {
            Some(directory) => directory,
            None => self.directories.adopt(file::reopen(fd, OFlags::PATH)?, &stat)?,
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
        let plain = |effective, xattrs, is_settled| Object {
            handle: Handle::Other(fd.clone()),
            stat,
            xattrs,
            effective,
            entry: None,
            is_settled,
        };
        let zone = self.devices.get(&stat.device()).copied();
        if let Some(zone) = zone.or_else(|| self.nameless.holds(fd.as_fd(), &stat).then_some(Zone::Anonymous)) {
            let label = zone.is_private().then(|| self.subject.label.clone());
            return Ok(plain(EffectiveLabel::new(zone, label), Xattrs::default(), false));
        }
        let sighting = self.opened.lock().find(&stat).cloned();
        if let Some(Sighting { changed, xattrs, effective, directory }) = &sighting {
            let is_unchanged = *changed == Some(stat.ctime()) || stat.kind() == FileType::CharacterDevice;
            // A FIFO that has been removed has lost its marks with its name.
            let is_all_we_know = !stat.is_file() && stat.links() == 0;
            if is_all_we_know
                || is_unchanged && (stat.is_file() && xattrs.label.is_some() || effective.zone == Zone::System)
            {
                return Ok(plain(effective.clone(), xattrs.clone(), true));
            }
            // Its directory's label may have changed, and that moves only the directory's time.
            if let Some(directory) = directory.upgrade().filter(|_| is_unchanged && stat.is_file()) {
                let above = self.directory(directory.clone(), Stat::of(&directory)?)?;
                return Ok(plain(above.effective.of_entry(&Ok(xattrs.clone())), xattrs.clone(), true));
            }
        }
        // The kernel guards `/proc/PID/maps`, `exe` and the like by the opener's right to trace PID. A site tree's
        // supervisor has CAP_SYS_PTRACE, so it must never reopen or `readlink` such an fd that the caller passed in.
        if self.tree.site_group.is_some() && rustix::fs::fstatfs(&fd)?.f_type == libc::PROC_SUPER_MAGIC {
            let closed = EffectiveLabel { zone: Zone::Unlocated, ..EffectiveLabel::closed(Rule::Process) };
            return Ok(plain(closed, Xattrs::default(), false));
        }
        let remembered = sighting.map(|sighting| sighting.effective);
        let by_own_xattrs = self.leaf(
            remembered.as_ref().unwrap_or(&EffectiveLabel::new(Zone::Unlocated, None)),
            Handle::Other(fd.clone()),
            stat,
            None,
        );
        if remembered.is_some() && by_own_xattrs.xattrs.label.is_some() {
            return Ok(by_own_xattrs);
        }
        let Ok((parent, name)) = self.directory_of(fd.as_fd(), &stat, root) else { return Ok(by_own_xattrs) };
        let object = self.leaf(&parent.effective, Handle::Other(fd), stat, Some((parent.directory()?.clone(), name)));
        self.note_opened(&object);
        Ok(object)
    }

    /// The directory in which the kernel says that an open file is, if it really is there.
    fn directory_of(&self, fd: BorrowedFd<'_>, stat: &Stat, root: BorrowedFd<'_>) -> sys::Result<(Object, Box<[u8]>)> {
        let path = file::path_of_fd(fd)?;
        let (above, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').ok_or(Errno::NOENT)? + 1);
        let (flags, how) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS);
        let handle = sys::privilege::with_dac_override(|| {
            let handle = rustix::fs::openat2(root, above, flags, Mode::empty(), how)?;
            if Stat::entry(handle.as_fd(), name)?.file_id() == stat.file_id() { Ok(handle) } else { Err(Errno::NOENT) }
        })?;
        let mut parent = self.locate(handle)?;
        if path.split(|&byte| byte == b'/').any(is_reserved) {
            parent.effective = EffectiveLabel::closed(Rule::State);
        }
        Ok((parent, name.into()))
    }

    /// A handle on what is at an absolute path without links, for our own use.
    pub fn handle_at(&self, path: &[u8]) -> sys::Result<OwnedFd> {
        let how = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
        rustix::fs::openat2(&self.directories.root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), how)
    }
}
