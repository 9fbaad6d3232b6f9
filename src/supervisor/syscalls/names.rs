//! Linking, renaming and removing. These act on names, not on descriptors, so they hold the tree's
//! lock from the check to the call: no other session can put another object under the name between.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, CWD, RenameFlags};

use super::inotify_filter::Watchers;
use super::{create, permit};
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{Last, Object, Writable, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{Errno, file, passthrough};
use crate::tree::TreeLock;
use crate::tree::xattrs::{Location, Xattrs};

/// A name whose entry the session may change.
struct Entry {
    directory: Object,
    /// With its slash, if it had one: the kernel knows best what that means.
    name: Vec<u8>,
    object: Option<Object>,
}

impl Entry {
    /// Hold the tree's lock.
    fn find(call: &Call, last: &Last) -> Checked<Entry> {
        let directory = call.resolver().refresh(&last.directory)?;
        let object = match call.resolver().child(&directory, &last.name) {
            Err(failure) if failure.is(Errno::NOENT) => None,
            object => Some(object?),
        };
        Ok(Entry { directory, name: [&last.name[..], if last.has_slash { b"/" } else { b"" }].concat(), object })
    }

    fn bare_name(&self) -> &[u8] {
        self.name.strip_suffix(b"/").unwrap_or(&self.name)
    }

    fn path(&self) -> Vec<u8> {
        self.directory.path_of(self.bare_name())
    }

    fn check(&self, call: &Call) -> Checked<Option<Writable<'_>>> {
        // The kernel would let us, from outside the namespace, remove what the session has mounted on.
        let is_mounted_on =
            self.object.as_ref().is_some_and(|object| object.stat.mount() != self.directory.stat.mount());
        let writable = self
            .object
            .as_ref()
            .filter(|_| !is_mounted_on)
            .map(|object| object.writable(call.subject()))
            .transpose()?;
        self.directory.entries_changeable(call.subject())?;
        require(!is_mounted_on, Errno::BUSY).map(|()| writable)
    }
}

/// Before an object gets a name in `directory`, writes down what it would otherwise inherit anew.
fn persist_inherited(lock: &TreeLock<'_>, object: Writable<'_>, directory: &Object) -> Checked<Xattrs> {
    let mut xattrs = object.xattrs.clone();
    if object.zone() != Zone::Tree {
        return Ok(xattrs);
    }
    if xattrs.label.is_none() && object.effective.label != directory.effective.label {
        xattrs = permit::persist_label(lock, object)?;
    }
    if object.stat.is_directory() && xattrs.sharing.is_none() && object.effective.sharing != directory.effective.sharing
    {
        let kept = Xattrs { sharing: Some(object.effective.sharing), ..xattrs.clone() };
        lock.write_xattrs(object.location(), &xattrs, &kept)?;
    }
    Ok(xattrs)
}

/// Files a link, FIFO or socket by inode, and under this name. If that fails, what was filed still holds.
fn note_name(lock: &TreeLock<'_>, object: &Object, xattrs: &Xattrs, directory: &Object, name: &[u8]) {
    if object.zone().is_persistent() && xattrs.label.is_some() {
        let _ = lock.add_name(Location { entry: Some((directory.as_fd(), name)), ..object.location() }, xattrs);
    }
}

fn note_loss(lock: &TreeLock<'_>, object: &Object) {
    if object.zone().is_persistent() && object.xattrs.label.is_some() {
        lock.remove_name(object.location(), Stat::of(object).is_ok_and(|stat| stat.links() == 0));
    }
}

/// Call without the tree's lock, when an object has been removed or replaced.
fn let_go(call: &Call, watchers: &'static Watchers, object: &Object) {
    if object.stat.is_directory() {
        call.resolver().forget(object);
        watchers.catch_up(Some(object));
    }
}

pub fn remove(
    call: &Call,
    recorder: &Recorder,
    watchers: &'static Watchers,
    name: ObjectArg,
    flags: i32,
) -> Checked<Reply> {
    let last = call.last(name)?;
    match (&last.name[..], flags) {
        (b"" | b"." | b"..", 0) => return Err(Errno::ISDIR.into()),
        (b"", _) => return Err(Errno::BUSY.into()),
        (b".", _) => return Err(Errno::INVAL.into()),
        (b"..", _) => return Err(Errno::NOTEMPTY.into()),
        _ => {}
    }
    watchers.catch_up(None);
    let lock = call.tree().lock()?;
    let entry = Entry::find(call, &last)?;
    let object = entry.object.as_ref().ok_or(Errno::NOENT)?;
    entry.check(call)?;
    if object.stat.links() > 1 {
        note_name(&lock, object, &object.xattrs, &entry.directory, entry.bare_name());
    }
    rustix::fs::unlinkat(&entry.directory, &entry.name[..], AtFlags::from_bits_retain(flags as u32))?;
    note_loss(&lock, object);
    drop(lock);
    let_go(call, watchers, object);
    recorder.removed(&call.task, object, &entry.path());
    DONE
}

pub fn rename(
    call: &Call,
    recorder: &Recorder,
    watchers: &'static Watchers,
    from: ObjectArg,
    to: ObjectArg,
    flags: i32,
) -> Checked<Reply> {
    let flags = RenameFlags::from_bits_retain(flags as u32);
    let exchanges = flags.contains(RenameFlags::EXCHANGE);
    require(flags.bits() < 8 && (!exchanges || flags == RenameFlags::EXCHANGE), Errno::INVAL)?;
    // It would leave behind a device that has no label.
    require(!flags.contains(RenameFlags::WHITEOUT), Errno::PERM)?;
    let (from, to) = (call.last(from)?, call.last(to)?);
    if from.directory.stat.mount() != to.directory.stat.mount() {
        // Through a borrowed link, a program's own home is on two mounts.
        [&from, &to]
            .into_iter()
            .filter(|_| call.home_link.borrow().is_some())
            .try_for_each(|last| last.directory.entries_changeable(call.subject()))?;
        return Err(Errno::XDEV.into());
    }
    require(from.is_real_name(), Errno::BUSY)?;
    require(to.is_real_name(), if flags.contains(RenameFlags::NOREPLACE) { Errno::EXIST } else { Errno::BUSY })?;
    watchers.catch_up(None);
    let lock = call.tree().lock()?;
    let from = Entry::find(call, &from)?;
    require(from.object.is_some(), Errno::NOENT)?;
    let to = Entry::find(call, &to)?;
    require(to.object.is_none() || !flags.contains(RenameFlags::NOREPLACE), Errno::EXIST)?;
    let (moved, other) = (from.check(call)?.ok_or(Errno::NOENT)?, to.check(call)?);
    let xattrs = persist_inherited(&lock, moved, &to.directory)?;
    let other_xattrs =
        other.filter(|_| exchanges).map(|other| persist_inherited(&lock, other, &from.directory)).transpose()?;
    // After a restore it is filed only under the name that it is about to lose.
    note_name(&lock, &moved, &xattrs, &from.directory, from.bare_name());
    other.iter().for_each(|other| {
        note_name(&lock, other, other_xattrs.as_ref().unwrap_or(&other.xattrs), &to.directory, to.bare_name())
    });
    let (from_path, to_path) = (from.path(), to.path());
    rustix::fs::renameat_with(&from.directory, &from.name[..], &to.directory, &to.name[..], flags)?;
    if other.is_some_and(|other| other.stat.file_id() == moved.stat.file_id()) {
        return DONE;
    }
    other.iter().chain([&moved]).for_each(|object| note_loss(&lock, object));
    note_name(&lock, &moved, &xattrs, &to.directory, to.bare_name());
    other
        .iter()
        .zip(&other_xattrs)
        .for_each(|(other, xattrs)| note_name(&lock, other, xattrs, &from.directory, from.bare_name()));
    drop(lock);
    match other {
        Some(other) if exchanges => recorder.renamed(&call.task, &other, &to_path, &from_path, None),
        Some(other) => let_go(call, watchers, &other),
        None => {}
    }
    recorder.renamed(&call.task, &moved, &from_path, &to_path, to.object.as_ref());
    DONE
}

pub fn linkat(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let flags = call.flags(4, libc::AT_SYMLINK_FOLLOW | libc::AT_EMPTY_PATH)?;
    let nofollow = if flags & libc::AT_SYMLINK_FOLLOW == 0 { libc::AT_SYMLINK_NOFOLLOW } else { 0 };
    link(call, recorder, call.named_at(0, flags | nofollow), call.named_at(2, 0))
}

pub fn link(call: &Call, recorder: &Recorder, from: ObjectArg, to: ObjectArg) -> Checked<Reply> {
    let (object, last) = (call.object(from)?, create::last_without_slash(call, to)?);
    let lock = call.tree().lock()?;
    let directory = create::vacancy(call, &last)?;
    require(object.stat.mount() == directory.stat.mount(), Errno::XDEV)?;
    if object.stat.is_directory() {
        passthrough::access(directory.as_fd(), libc::W_OK)?;
        return Err(Errno::PERM.into());
    }
    let writable = object.writable(call.subject())?;
    let xattrs = persist_inherited(&lock, writable, &directory)?;
    rustix::fs::linkat(CWD, file::proc_fd_path(&writable), &directory, &last.name[..], AtFlags::SYMLINK_FOLLOW)?;
    note_name(&lock, &object, &xattrs, &directory, &last.name);
    drop(lock);
    recorder.linked(&call.task, &object, &directory.path_of(&last.name));
    DONE
}
