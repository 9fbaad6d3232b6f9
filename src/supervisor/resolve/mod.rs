//! Finding objects, by path or by descriptor, and learning where they stand.

mod cwd;
pub mod devices;
mod directory;
mod fast_path;
pub mod inherited;
mod locate;
mod object;
mod proc;
mod walk;

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::policy::{Rule, Subject};
use crate::supervisor::task::failure::{Checked, Failure};
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno, file};
use crate::tree::xattrs::{Location, XattrStore, Xattrs};
use crate::tree::{STATE, Tree, is_reserved};
pub use cwd::Current;
use directory::{Directories, Directory};
pub use locate::Nameless;
pub use object::{EffectiveLabel, Object, Writable, Zone};
use object::{Entry, Handle};
pub use proc::ProcEntry;
pub use walk::{Found, Last, StatResult, Walk};

/// No tree is this deep. A directory that is moved while we climb could make it seem so.
const DEEPEST: usize = 1 << 16;

pub struct Resolver {
    pub subject: Subject,
    tree: &'static Tree,
    /// Directories that inherit nothing from above: the tree, the home, and the session's own mounts.
    anchors: FxHashMap<FileId, EffectiveLabel>,
    /// The tree's ancestors. A session passes through them whatever they are.
    on_the_way: Vec<FileId>,
    /// The zones that are whole file systems, by device.
    devices: FxHashMap<u64, Zone>,
    pub nameless: Nameless,
    directories: Directories,
    opened: Mutex<locate::Opened>,
}

impl Resolver {
    /// `anchors` are handles on directories, each with its zone.
    pub fn new(
        tree: &'static Tree,
        subject: Subject,
        root: OwnedFd,
        anchors: &[(OwnedFd, Zone)],
    ) -> sys::Result<Resolver> {
        let directories = Directories::new(root)?;
        let mut resolver = Resolver {
            subject,
            tree,
            anchors: FxHashMap::default(),
            on_the_way: Vec::new(),
            devices: FxHashMap::default(),
            nameless: Nameless::learn()?,
            directories,
            opened: Mutex::default(),
        };
        // No lookup passes this name, but a descriptor of it could be handed in.
        let state = sys::privilege::privileged(|| Stat::entry(tree.root.as_fd(), STATE.as_bytes()))?;
        resolver.anchors.insert(state.file_id(), EffectiveLabel::closed(Rule::State));
        for (handle, zone) in anchors {
            let stat = Stat::of(handle)?;
            let effective = match zone {
                // Mounted into the session's /tmp, it still stands as it does on the host.
                Zone::System => resolver.locate(rustix::io::fcntl_dupfd_cloexec(handle, 0)?)?.effective,
                Zone::Tree => EffectiveLabel::new(*zone, Some(Default::default())),
                Zone::Proc => EffectiveLabel::new(*zone, None),
                _ => EffectiveLabel::new(*zone, Some(resolver.subject.label.clone())),
            };
            if zone.is_private() || *zone == Zone::Proc {
                resolver.devices.insert(stat.device(), *zone);
            }
            resolver.anchors.entry(stat.file_id()).or_insert(effective);
        }
        for ancestor in tree.path.ancestors().skip(1) {
            let stat =
                sys::privilege::privileged(|| Stat::at(rustix::fs::CWD, ancestor, rustix::fs::AtFlags::empty()))?;
            resolver.on_the_way.push(stat.file_id());
        }
        Ok(resolver)
    }

    pub fn store(&self) -> &XattrStore {
        &self.tree.store
    }

    /// The store, unless the object is on a file system of the session's own, which has no marks.
    fn store_for(&self, stat: &Stat) -> Option<&XattrStore> {
        (!self.devices.contains_key(&stat.device())).then_some(self.store())
    }

    /// What an entry on `device` inherits from its directory.
    fn inherited(&self, above: &EffectiveLabel, device: u64) -> EffectiveLabel {
        let is_mounted_in =
            (above.zone.is_private() || above.zone == Zone::Proc) && !self.devices.contains_key(&device);
        if is_mounted_in { EffectiveLabel::new(Zone::System, None) } else { above.clone() }
    }

    /// `above` is how its parent stands, and `stat` was taken just now.
    fn directory_in(&self, above: &EffectiveLabel, directory: Arc<Directory>, stat: Stat) -> Object {
        let facts = directory.facts(&stat, self.store_for(&stat));
        let anchor = self.anchors.get(&stat.file_id());
        let mut effective = match anchor {
            Some(anchor) => anchor.of_entry(&facts.xattrs),
            None => self.inherited(above, stat.device()).of_entry(&facts.xattrs),
        };
        effective.is_other_tree = facts.is_tree && !anchor.is_some_and(|it| it.zone == Zone::Tree);
        if directory.file_system == libc::PROC_SUPER_MAGIC as u32 && !self.devices.contains_key(&stat.device()) {
            // Any other /proc shows the host's processes, and would take us for the caller.
            effective.closed = Some(Rule::Process);
        }
        Object {
            handle: Handle::Directory(directory),
            stat,
            xattrs: facts.xattrs.unwrap_or_default(),
            effective,
            entry: None,
            is_settled: false,
        }
    }

    /// A directory that was not reached from its parent: climbs until it knows all that it inherits.
    fn directory(&self, directory: Arc<Directory>, stat: Stat) -> sys::Result<Object> {
        let mut below = Vec::new();
        let mut top = (directory, stat);
        while !self.anchors.contains_key(&top.1.file_id()) && !Arc::ptr_eq(&top.0, &self.directories.root) {
            let parent = self.directories.parent_of(&top.0, &top.1)?;
            if (parent.1.mount(), parent.1.file_id()) == (top.1.mount(), top.1.file_id()) {
                break;
            }
            below.push(std::mem::replace(&mut top, parent));
            if below.len() > DEEPEST {
                return Err(Errno::LOOP);
            }
        }
        let top = self.directory_in(&EffectiveLabel::new(Zone::System, None), top.0, top.1);
        Ok(below
            .into_iter()
            .rfold(top, |above, (directory, stat)| self.directory_in(&above.effective, directory, stat)))
    }

    pub fn root(&self) -> sys::Result<Object> {
        self.directory(self.directories.root.clone(), Stat::of(&self.directories.root)?)
    }

    fn parent(&self, directory: &Object) -> sys::Result<Object> {
        let handle = directory.directory()?;
        if Arc::ptr_eq(handle, &self.directories.root) {
            return Ok(directory.clone());
        }
        self.directories.parent_of(handle, &directory.stat).and_then(|(parent, stat)| self.directory(parent, stat))
    }

    /// The directory as it stands now.
    pub fn again(&self, directory: &Object) -> sys::Result<Object> {
        self.directory(directory.directory()?.clone(), Stat::of(directory)?)
    }

    /// The marks of anything but a directory.
    fn xattrs_of(&self, zone: Zone, location: Location<'_>) -> sys::Result<Xattrs> {
        // The sidecar knows only the tree and its homes.
        let can_have = zone.is_persistent() || location.stat.is_file() || self.tree.site_group.is_some();
        self.store_for(location.stat).filter(|_| can_have).map_or(Ok(Xattrs::default()), |store| store.read(location))
    }

    /// An entry of a directory, whatever its label. `name` is neither `.` nor `..`.
    fn entry(&self, parent: &Object, name: &[u8]) -> sys::Result<Object> {
        let directory = parent.directory()?;
        if let Some((child, stat)) = self.directories.already_open(directory, &parent.stat, name)? {
            return Ok(self.directory_in(&parent.effective, child, stat));
        }
        let handle = file::open_path(directory, name)?;
        let stat = Stat::of(&handle)?;
        if stat.is_directory() {
            let child = self.directories.adopt(handle, &stat)?;
            directory.remember(&parent.stat, name, &child);
            return Ok(self.directory_in(&parent.effective, child, stat));
        }
        let leaf =
            self.leaf(&parent.effective, Handle::Other(Arc::new(handle)), stat, Some((directory.clone(), name.into())));
        // It was removed as we looked, and its marks have gone with it.
        if leaf.effective.closed == Some(Rule::BrokenLabel) && Stat::of(&leaf)?.links() == 0 {
            return Err(Errno::NOENT);
        }
        Ok(leaf)
    }

    /// Anything but a directory, in a directory that stands as `above`.
    fn leaf(&self, above: &EffectiveLabel, handle: Handle, stat: Stat, entry: Option<Entry>) -> Object {
        let above = self.inherited(above, stat.device());
        let is_settled = stat.has_stable_ctime();
        let unchanged = entry
            .as_ref()
            .filter(|(directory, _)| directory.keeps_time_of(&stat))
            .and_then(|_| self.cached_xattrs(&stat));
        let xattrs = unchanged.map_or_else(
            || {
                let entry = entry.as_ref().map(|(directory, name)| (directory.as_fd(), &**name));
                self.xattrs_of(above.zone, Location { fd: handle.as_fd(), stat: &stat, entry })
            },
            Ok,
        );
        Object {
            effective: above.of_entry(&xattrs),
            xattrs: xattrs.unwrap_or_default(),
            handle,
            stat,
            entry,
            is_settled,
        }
    }

    /// An entry that the session may see, in a directory that it may search. Nothing else gets out of a lookup.
    pub fn child(&self, parent: &Object, name: &[u8]) -> Checked<Object> {
        let leads_to_tree = |object: &Object| {
            let file_id = object.stat.file_id();
            self.on_the_way.contains(&file_id) || self.anchors.get(&file_id).is_some_and(|it| it.zone == Zone::Tree)
        };
        if let Err(rule) = parent.effective.enterable_by(&self.subject) {
            let passage = self.entry(parent, name).ok().filter(leads_to_tree).ok_or_else(|| parent.refusal(rule))?;
            return self.admit(passage);
        }
        if is_reserved(name) {
            return Err(Failure::refused(Rule::State, parent.path_of(name), None));
        }
        self.admit(self.entry(parent, name)?)
    }

    /// Lets through what the session may see, and the directories on the way to the tree.
    pub fn admit(&self, object: Object) -> Checked<Object> {
        if object.effective.readable_by(&self.subject).is_err() && !self.on_the_way.contains(&object.stat.file_id()) {
            object.visible(&self.subject)?;
        }
        Ok(object)
    }

    /// Whether a directory may be a process's current one.
    pub fn may_enter(&self, directory: &Object) -> Checked<()> {
        if self.on_the_way.contains(&directory.stat.file_id()) { Ok(()) } else { directory.readable(&self.subject) }
    }

    /// The directory in which an object was found, and its name there.
    pub fn directory_with(&self, object: &Object) -> sys::Result<(Object, Vec<u8>)> {
        let (directory, name) = object.entry.as_ref().ok_or(Errno::NOENT)?;
        Ok((self.directory(directory.clone(), Stat::of(directory)?)?, name.to_vec()))
    }

    /// An object that we have just made in `parent`, and marked.
    pub fn fresh(&self, parent: &Object, name: Option<&[u8]>, fd: OwnedFd, stat: Stat, xattrs: Xattrs) -> Object {
        let entry = parent.directory().ok().cloned().zip(name.map(Into::into));
        let effective = parent.effective.of_entry(&Ok(xattrs.clone()));
        let object = Object { handle: Handle::Opened(Arc::new(fd)), stat, xattrs, effective, entry, is_settled: false };
        self.note_opened(&object);
        object
    }

    /// Call when an object has been removed or replaced.
    pub fn forget(&self, object: &Object) {
        self.directories.forget(&object.stat);
    }
}
