//! Our marks on an object: its label, and what goes with it. They are extended attributes, except
//! where a personal tree cannot have those (see [`super::sidecar`]).

mod repair;

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs::{Mode, XattrFlags};

use super::TreeLock;
use super::sidecar::Sidecar;
use crate::label::Label;
use crate::policy::{Seal, Sharing};
use crate::provenance::{Id, Inode, Key, Origin};
use crate::sys::privilege::{privileged, with_dac_override};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file, xattr};

/// The answer for marks that do not parse. Such an object is closed to every session.
pub const BROKEN: Errno = Errno::BADMSG;

/// The last parts of our attributes' names. The label is first, so that it is written first.
const FIELDS: [&str; 6] = ["label", "id", "seal", "sharing", "opened", "place"];

/// Marks as they are stored: a value for each field that is present.
pub(super) type Fields = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattrs {
    /// Without one, the object has its directory's.
    pub label: Option<Label>,
    pub origin: Option<Origin>,
    /// Changes whenever a session opens an owned file for writing, so that others can tell.
    pub generation: u32,
    pub seal: Option<Seal>,
    /// Of a directory. Without it, the directory is as its parent is.
    pub sharing: Option<Sharing>,
    /// Whether a session of a user other than its owner has opened it.
    pub opened: bool,
    /// Of a directory: the name under which the sidecar files its entries.
    pub place: Option<Id>,
}

impl Xattrs {
    /// How the journal tells this object from others.
    pub fn key(&self, stat: &Stat) -> Key {
        let file_id = stat.file_id();
        self.origin
            .map_or(Key::Inode(Inode(file_id.inode.rotate_left(32) ^ file_id.birth)), |origin| Key::Id(origin.id))
    }

    fn fields(&self) -> [Option<String>; FIELDS.len()] {
        let sharing = |sharing| if sharing == Sharing::Shared { "shared" } else { "strict" };
        [
            self.label.as_ref().map(Label::to_string),
            // Label and id together fit into an ext4 inode. A longer value would cost a block per file.
            self.origin.map(|Origin { id, owner }| format!("{id} {owner} {:x}", self.generation)),
            self.seal.as_ref().map(Seal::to_string),
            self.sharing.map(|value| sharing(value).to_owned()),
            self.opened.then(|| "yes".to_owned()),
            self.place.map(|id| id.to_string()),
        ]
    }

    fn take(&mut self, field: &str, value: &[u8]) -> Option<()> {
        let value = str::from_utf8(value).ok()?.trim_matches(|edge: char| edge.is_ascii_whitespace() || edge == '\0');
        match (field, value) {
            ("label", _) => self.label = Some(value.parse().ok()?),
            ("id", _) => {
                let mut words = value.split(' ');
                self.origin = Some(Origin { id: words.next()?.parse().ok()?, owner: words.next()?.parse().ok()? });
                self.generation = u32::from_str_radix(words.next()?, 16).ok()?;
            }
            ("seal", _) => self.seal = Some(value.parse().ok()?),
            ("sharing", "shared") => self.sharing = Some(Sharing::Shared),
            ("sharing", "strict") => self.sharing = Some(Sharing::Strict),
            ("opened", _) => self.opened = true,
            ("place", _) => self.place = Some(value.parse().ok()?),
            _ => return None,
        }
        Some(())
    }
}

/// An object, and where it was found.
#[derive(Clone, Copy)]
pub struct Location<'a> {
    /// Any descriptor of it.
    pub fd: BorrowedFd<'a>,
    pub stat: &'a Stat,
    /// Its directory and its name there, if they are known.
    pub entry: Option<(BorrowedFd<'a>, &'a [u8])>,
}

/// Reads and writes the marks of one tree's kind.
pub struct XattrStore {
    names: [CString; FIELDS.len()],
    /// A site tree needs none: `trusted.*` attributes go on anything.
    sidecar: Option<Sidecar>,
}

/// Whether an attribute's name is one of ours, in a tree of either kind.
pub fn is_ours(name: &[u8]) -> bool {
    name.starts_with(b"user.mls.") || name.starts_with(b"trusted.mls.")
}

impl XattrStore {
    /// `sidecar` is the directory `.mls/marks`.
    pub(super) fn personal(sidecar: OwnedFd) -> XattrStore {
        XattrStore::new("user", Some(Sidecar::new(sidecar)))
    }

    pub(super) fn site() -> XattrStore {
        XattrStore::new("trusted", None)
    }

    fn new(namespace: &str, sidecar: Option<Sidecar>) -> XattrStore {
        XattrStore {
            names: FIELDS.map(|field| CString::new(format!("{namespace}.mls.{field}")).unwrap_or_default()),
            sidecar,
        }
    }

    /// The name of the attribute that holds a label.
    pub fn label_xattr(&self) -> &CStr {
        &self.names[0]
    }

    fn sidecar_for(&self, stat: &Stat) -> Option<&Sidecar> {
        self.sidecar.as_ref().filter(|_| !stat.is_file() && !stat.is_directory())
    }

    /// `trusted.*` attributes seem absent to anyone without the capability.
    fn entitled<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.sidecar.is_none() { privileged(work) } else { work() }
    }

    /// The marks of the object itself. An error, [`BROKEN`] among them, closes it.
    pub fn read(&self, location: Location<'_>) -> sys::Result<Xattrs> {
        let Some(sidecar) = self.sidecar_for(location.stat) else {
            return self.read_attributes(location.fd);
        };
        let mut xattrs = Xattrs::default();
        for (field, value) in sidecar.read(location, || self.place_of(location))? {
            xattrs.take(&field, value.as_bytes()).ok_or(BROKEN)?;
        }
        Ok(xattrs)
    }

    /// Just the label of a file or directory, by its name: one call, where [`XattrStore::read`] takes several.
    pub fn label_of_entry(&self, directory: BorrowedFd<'_>, name: &[u8]) -> sys::Result<Xattrs> {
        let mut xattrs = Xattrs::default();
        match self.entitled(|| xattr::get_of_entry(directory, name, self.label_xattr())) {
            Err(Errno::NODATA | Errno::NOTSUP) => {}
            value => xattrs.take(FIELDS[0], &value?).ok_or(BROKEN)?,
        }
        Ok(xattrs)
    }

    fn read_attributes(&self, fd: BorrowedFd<'_>) -> sys::Result<Xattrs> {
        self.entitled(|| {
            // A list needs no permission, and most objects have nothing in it.
            let list = match xattr::list(fd) {
                Err(Errno::NOTSUP) => Vec::new(),
                list => list?,
            };
            let mut xattrs = Xattrs::default();
            for name in xattr::names(&list) {
                let Some(index) = self.names.iter().position(|ours| **ours == *name) else { continue };
                match with_dac_override(|| xattr::get(fd, name)) {
                    Err(Errno::NODATA) => {}
                    value => xattrs.take(FIELDS[index], &value?).ok_or(BROKEN)?,
                }
            }
            Ok(xattrs)
        })
    }

    fn place_of(&self, location: Location<'_>) -> sys::Result<Option<Id>> {
        location.entry.map_or(Ok(None), |(directory, _)| Ok(self.read_attributes(directory)?.place))
    }

    /// Changes an object's marks from `old`, as [`XattrStore::read`] gave them, to `new`. A seal is set
    /// before the label changes and removed after, so a crash leaves the object the more closed.
    pub(super) fn write(&self, location: Location<'_>, old: &Xattrs, new: &Xattrs) -> sys::Result<()> {
        if let Some(sidecar) = self.sidecar_for(location.stat) {
            let present =
                FIELDS.into_iter().zip(new.fields()).filter_map(|(field, value)| Some((field.to_owned(), value?)));
            return sidecar.write(location, self.assign_place(location)?, &present.collect());
        }
        let mut changes: Vec<_> = (self.names.iter().zip(old.fields()).zip(new.fields()))
            .filter_map(|((name, old), new)| (old != new).then_some((name, new)))
            .collect();
        changes.sort_by_key(|(name, value)| !(value.is_some() && name.to_bytes().ends_with(b".seal")));
        changes.into_iter().try_for_each(|(name, value)| {
            self.with_write_permission(location, || match &value {
                Some(value) => xattr::set(location.fd, name, value.as_bytes(), XattrFlags::empty()),
                None => xattr::remove(location.fd, name),
            })
        })
    }

    /// Setting a `user.*` attribute needs write permission, which an owner can lend themselves.
    fn with_write_permission(&self, location: Location<'_>, change: impl Fn() -> sys::Result<()>) -> sys::Result<()> {
        match self.entitled(&change) {
            Err(Errno::ACCESS | Errno::PERM) if rustix::process::getuid().is_root() => privileged(change),
            Err(Errno::ACCESS) => {
                let permissions = Stat::of(location.fd)?.permissions();
                let allow =
                    |permissions| rustix::fs::chmod(file::proc_fd_path(&location.fd), Mode::from_raw_mode(permissions));
                allow(permissions | 0o200).map_err(|_| Errno::ACCESS)?;
                let changed = change();
                allow(permissions).and(changed)
            }
            changed => changed,
        }
    }

    fn assign_place(&self, location: Location<'_>) -> sys::Result<Option<Id>> {
        let Some((fd, _)) = location.entry else { return Ok(None) };
        if let Some(place) = self.place_of(location)? {
            return Ok(Some(place));
        }
        let new = Xattrs { place: Some(Id(sys::random())), ..Xattrs::default() };
        self.write(Location { fd, stat: &Stat::of(fd)?, entry: None }, &Xattrs::default(), &new)?;
        Ok(new.place)
    }
}

impl TreeLock<'_> {
    /// Changes an object's xattrs from `old`, as [`XattrStore::read`] gave them under this lock, to `new`.
    pub fn write_xattrs(&self, location: Location<'_>, old: &Xattrs, new: &Xattrs) -> sys::Result<()> {
        self.tree.store.write(location, old, new)
    }

    /// Call before an object gets a new name, with `location.entry` saying which.
    pub fn add_name(&self, location: Location<'_>, xattrs: &Xattrs) -> sys::Result<()> {
        self.write_xattrs(location, xattrs, xattrs)
    }

    /// Call after an object has lost the name in `location.entry`. `is_gone` if that was its last.
    pub fn remove_name(&self, location: Location<'_>, is_gone: bool) {
        let store = &self.tree.store;
        if let Some(sidecar) = store.sidecar_for(location.stat) {
            sidecar.remove(location, store.place_of(location).unwrap_or(None), is_gone);
        }
    }
}
