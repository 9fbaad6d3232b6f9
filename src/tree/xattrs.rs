//! Our xattrs on an object: its label, owner, seal and sharing. Where a personal tree cannot have
//! xattrs, the same values are kept in [`super::sidecar`].

mod outside;
mod repair;

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs::{Mode, XattrFlags};

use super::TreeLock;
use super::sidecar::Sidecar;
use crate::label::Label;
use crate::policy::{Seal, Sharing};
use crate::provenance::{Id, Inode, ObjectKey, Origin};
use crate::sys::privilege::{privileged, with_dac_override};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file, xattr};

/// The error for xattrs that do not parse. Such an object is closed to every session.
pub const BROKEN: Errno = Errno::BADMSG;

/// The last parts of our xattrs' names. The label is first, so that it is written first.
const FIELDS: [&str; 6] = ["label", "id", "seal", "sharing", "opened", "place"];

/// Xattrs as the sidecar stores them: a value for each field that is present.
pub(super) type Fields = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattrs {
    /// Without one, the object has its directory's.
    pub label: Option<Label>,
    pub origin: Option<Origin>,
    /// Changes whenever a session opens an owned file for writing, so that other sessions notice.
    pub generation: u32,
    pub seal: Option<Seal>,
    /// Of a directory. Without it, the directory is as its parent is.
    pub sharing: Option<Sharing>,
    /// Whether a session of a user other than its owner has opened it.
    pub opened: bool,
    /// Of a directory: an id that survives a restore, by which the sidecar finds its entries' records.
    /// It is stored as `place`.
    pub directory_id: Option<Id>,
}

impl Xattrs {
    /// How the journal tells this object from others.
    pub fn key(&self, stat: &Stat) -> ObjectKey {
        let file_id = stat.file_id();
        self.origin.map_or(ObjectKey::Inode(Inode(file_id.inode.rotate_left(32) ^ file_id.birth)), |origin| {
            ObjectKey::Id(origin.id)
        })
    }

    pub fn fields(&self) -> [Option<String>; FIELDS.len()] {
        let sharing = |sharing| if sharing == Sharing::Shared { "shared" } else { "strict" };
        [
            self.label.as_ref().map(Label::to_string),
            // Label and id together fit into an ext4 inode. A longer value would cost a block per file.
            self.origin.map(|Origin { id, owner }| format!("{id} {owner} {:x}", self.generation)),
            self.seal.as_ref().map(Seal::to_string),
            self.sharing.map(|value| sharing(value).to_owned()),
            self.opened.then(|| "yes".to_owned()),
            self.directory_id.map(|id| id.to_string()),
        ]
    }

    pub fn parse_field(&mut self, field: &str, value: &[u8]) -> Option<()> {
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
            ("place", _) => self.directory_id = Some(value.parse().ok()?),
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

/// Reads and writes our xattrs: `user.mls.*` in a personal tree, `trusted.mls.*` in a site tree.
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

    /// Runs `work` with `CAP_SYS_ADMIN` in a site tree. Without it the kernel hides `trusted.*` xattrs
    /// and reports no error, so every object would seem unlabelled.
    fn with_capabilities<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.sidecar.is_none() { privileged(work) } else { work() }
    }

    /// The object's own xattrs. On any error, [`BROKEN`] among them, the caller must close the object.
    pub fn read(&self, location: Location<'_>) -> sys::Result<Xattrs> {
        let Some(sidecar) = self.sidecar_for(location.stat) else {
            return self.read_xattrs(location.fd);
        };
        let mut xattrs = Xattrs::default();
        let mut has_records = false;
        let directory_id = || self.directory_id_of(location).inspect(|id| has_records = id.is_some());
        for (field, value) in sidecar.read(location, directory_id)? {
            xattrs.parse_field(&field, value.as_bytes()).ok_or(BROKEN)?;
        }
        if has_records && xattrs.label.is_none() {
            xattrs.label = outside::announced(location)?;
        }
        Ok(xattrs)
    }

    /// Just the label of a file or directory, by its name: one call, where [`XattrStore::read`] takes several.
    pub fn label_of_entry(&self, directory: BorrowedFd<'_>, name: &[u8]) -> sys::Result<Xattrs> {
        let mut xattrs = Xattrs::default();
        match self.with_capabilities(|| xattr::get_of_entry(directory, name, self.label_xattr())) {
            Err(Errno::NODATA | Errno::NOTSUP) => {}
            value => xattrs.parse_field(FIELDS[0], &value?).ok_or(BROKEN)?,
        }
        Ok(xattrs)
    }

    fn read_xattrs(&self, fd: BorrowedFd<'_>) -> sys::Result<Xattrs> {
        self.with_capabilities(|| {
            // `listxattr` needs no read permission, and for most objects it is the only call.
            let list = match xattr::list(fd) {
                Err(Errno::NOTSUP) => Vec::new(),
                list => list?,
            };
            let mut xattrs = Xattrs::default();
            for name in xattr::names(&list) {
                let Some(index) = self.names.iter().position(|ours| **ours == *name) else { continue };
                match with_dac_override(|| xattr::get(fd, name)) {
                    Err(Errno::NODATA) => {}
                    value => xattrs.parse_field(FIELDS[index], &value?).ok_or(BROKEN)?,
                }
            }
            Ok(xattrs)
        })
    }

    fn directory_id_of(&self, location: Location<'_>) -> sys::Result<Option<Id>> {
        location.entry.map_or(Ok(None), |(directory, _)| Ok(self.read_xattrs(directory)?.directory_id))
    }

    /// Changes an object's xattrs from `old`, as [`XattrStore::read`] gave them, to `new`. A seal is set
    /// before the label changes and removed after, so a crash leaves the object the more closed.
    pub(super) fn write(&self, location: Location<'_>, old: &Xattrs, new: &Xattrs) -> sys::Result<()> {
        if let Some(sidecar) = self.sidecar_for(location.stat) {
            let present =
                FIELDS.into_iter().zip(new.fields()).filter_map(|(field, value)| Some((field.to_owned(), value?)));
            return sidecar.write(location, self.assign_directory_id(location)?, &present.collect());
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

    /// Setting a `user.*` xattr needs write permission, and Git creates its objects with mode 0444. Root
    /// uses its capabilities. An owner adds `S_IWUSR` for the duration of the change.
    fn with_write_permission(&self, location: Location<'_>, change: impl Fn() -> sys::Result<()>) -> sys::Result<()> {
        match self.with_capabilities(&change) {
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

    fn assign_directory_id(&self, location: Location<'_>) -> sys::Result<Option<Id>> {
        let Some((fd, _)) = location.entry else { return Ok(None) };
        if let Some(directory_id) = self.directory_id_of(location)? {
            return Ok(Some(directory_id));
        }
        let new = Xattrs { directory_id: Some(Id(sys::random())), ..Xattrs::default() };
        self.write(Location { fd, stat: &Stat::of(fd)?, entry: None }, &Xattrs::default(), &new)?;
        Ok(new.directory_id)
    }
}

impl TreeLock<'_> {
    /// Changes an object's xattrs from `old`, as [`XattrStore::read`] gave them under this lock, to `new`.
    pub fn write_xattrs(&self, location: Location<'_>, old: &Xattrs, new: &Xattrs) -> sys::Result<()> {
        let store = &self.tree.store;
        if let Some(label) = new.label.as_ref().filter(|_| store.sidecar_for(location.stat).is_some()) {
            store.announce(&self.tree.added, location, label)?;
        }
        store.write(location, old, new)
    }

    /// Stores a sidecar record under the name in `location.entry`. Call it before a link or rename to that name.
    pub fn add_name(&self, location: Location<'_>, xattrs: &Xattrs) -> sys::Result<()> {
        self.write_xattrs(location, xattrs, xattrs)
    }

    /// Removes the sidecar record for the name in `location.entry`, after an unlink or rename. If that was
    /// the last name (`is_gone`), the record by inode goes too.
    pub fn remove_name(&self, location: Location<'_>, is_gone: bool) {
        let store = &self.tree.store;
        if let Some(sidecar) = store.sidecar_for(location.stat) {
            sidecar.remove(location, store.directory_id_of(location).unwrap_or(None), is_gone);
        }
    }
}
