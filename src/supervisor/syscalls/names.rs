//! `link`, `rename` and `unlink`.
//!
//! The kernel does these by name, not by fd, so another session could put a different object under the name after our
//! check (TOCTOU). Every session changes names only under the tree's lock, and these handlers hold it from the check to
//! the syscall.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, CWD, RenameFlags};

use super::copy_up::{self, CopyUpCause};
use super::inotify_filter::Watchers;
use super::permit::placement;
use super::{create, permit};
use crate::policy::Sharing;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{LastComponent, Object, Writable, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{Errno, file, passthrough};
use crate::tree::TreeLock;
use crate::tree::xattrs::{Location, Xattrs};

/// A name whose entry the session may change.
struct LockedEntry {
    directory: Object,
    /// The name with its trailing slash, if any, so that the kernel gives its usual errors for that.
    name: Vec<u8>,
    object: Option<Object>,
}

impl LockedEntry {
    /// Looks the name up afresh. The caller must hold the tree's lock.
    fn find(call: &Call, last: &LastComponent) -> Checked<LockedEntry> {
        let directory = call.resolver().refresh(&last.directory)?;
        let object = match call.resolver().child(&directory, &last.name) {
            Err(failure) if failure.is(Errno::NOENT) => None,
            object => Some(object?),
        };
        Ok(LockedEntry { directory, name: [&last.name[..], if last.has_slash { b"/" } else { b"" }].concat(), object })
    }

    /// In the home, takes the stored directory and object in the place of real ones, for the kernel to act on.
    fn into_stored(self, call: &Call, lock: &TreeLock<'_>) -> Checked<LockedEntry> {
        let (resolver, name) = (call.resolver(), self.bare_name().to_vec());
        let directory = resolver.copy_up_directory(lock, self.directory)?;
        let object = match self.object {
            Some(object) => Some(resolver.stored_object(lock, &directory, &name, object)?),
            None => resolver.remove_stub(lock, &directory, &name).map(|()| None)?,
        };
        Ok(LockedEntry { directory, object, ..self })
    }

    /// Whether the real home has a part in the object.
    fn is_real(&self) -> bool {
        let has_real_layer = |object: &Object| object.layers.as_ref().is_some_and(|layers| layers.real.is_some());
        self.directory.layers.is_some()
            && self.object.as_ref().is_some_and(|object| object.effective.is_real_home || has_real_layer(object))
    }

    fn bare_name(&self) -> &[u8] {
        self.name.strip_suffix(b"/").unwrap_or(&self.name)
    }

    fn place(&self) -> (&Object, &[u8]) {
        (&self.directory, self.bare_name())
    }

    fn path(&self) -> Vec<u8> {
        self.directory.path_of(self.bare_name())
    }

    /// Checks that the session may change the directory's entries, and the object if there is one.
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

/// Before an object gets a name in `directory`, stores its inherited label and sharing in its own xattrs. Otherwise it
/// would inherit the new directory's, and a move could lower it.
fn persist_inherited(
    call: &Call,
    lock: &TreeLock<'_>,
    object: Writable<'_>,
    (directory, name): (&Object, &[u8]),
) -> Checked<Xattrs> {
    let (mut xattrs, is_directory) = (object.xattrs.clone(), object.stat.is_directory());
    placement::check(call, directory, name, object.stat.kind())?;
    let old = &object.effective;
    if is_directory && object.zone().is_persistent() {
        let kept = directory.effective.of_entry(Some(name), true, &Ok(old.persisted(&xattrs)));
        call.resolver().prepare_move(lock, &object, &kept, &directory.path_of(name))?;
    }
    if object.zone() != Zone::Tree {
        return Ok(xattrs);
    }
    let new = directory.effective.of_entry(Some(name), is_directory, &Ok(xattrs.clone()));
    if old.would_change_to(&new) {
        xattrs = permit::persist_label(lock, object)?;
    }
    // What moves to a name that the policy makes strict becomes so.
    if is_directory && old.sharing != new.sharing && (old.sharing == Sharing::Strict || !new.place.rules.is_strict) {
        let kept = Xattrs { sharing: Some(old.sharing), ..xattrs.clone() };
        lock.write_xattrs(object.location(), &xattrs, &kept)?;
    }
    placement::before_naming(lock, directory, name, &object)?;
    Ok(xattrs)
}

/// Symlinks, FIFOs and sockets take no `user.*` xattrs, so their labels are stored in `.mls/`, by inode and by name.
/// Stores both for this name.
fn index_name(lock: &TreeLock<'_>, object: &Object, xattrs: &Xattrs, directory: &Object, name: &[u8]) -> Checked<()> {
    if object.zone().is_persistent() && xattrs.label.is_some() {
        lock.add_name(Location { entry: Some((directory.as_fd(), name)), ..object.location() }, xattrs)?;
    }
    Ok(())
}

/// As [`index_name`], after the syscall. An error cannot undo that, and the label is already stored by inode.
fn index_new_name(lock: &TreeLock<'_>, object: &Object, xattrs: &Xattrs, directory: &Object, name: &[u8]) {
    if let Err(failure) = index_name(lock, object, xattrs, directory, name) {
        tracing::warn!("cannot store a label under its object's new name: {failure:?}");
    }
}

/// Drops a removed name from the labels in `.mls/`. If `fstat` fails, the entry by inode is kept.
fn unindex_name(lock: &TreeLock<'_>, object: &Object) {
    if object.zone().is_persistent() && object.xattrs.label.is_some() {
        lock.remove_name(object.location(), Stat::of(object).is_ok_and(|stat| stat.links() == 0));
    }
}

/// Closes our cached fds of a directory that has been removed or replaced. Call it without the tree's lock.
fn evict_directory(call: &Call, watchers: &'static Watchers, object: &Object) {
    if object.stat.is_directory() {
        call.resolver().forget(object);
        watchers.flush_events(Some(object));
    }
}

/// `unlink`, `unlinkat` and `rmdir`.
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
    watchers.flush_events(None);
    let lock = call.tree().lock()?;
    let entry = LockedEntry::find(call, &last)?;
    require(entry.object.is_some(), Errno::NOENT)?;
    let entry = entry.into_stored(call, &lock)?;
    let object = entry.object.as_ref().ok_or(Errno::NOENT)?;
    entry.check(call)?;
    match (object.stat.is_directory(), flags) {
        _ if entry.directory.layers.is_none() => {}
        (true, libc::AT_REMOVEDIR) => call.resolver().prepare_rmdir(&lock, &entry.directory, entry.bare_name())?,
        // The whiteout comes first, so it must be certain that the kernel agrees.
        (false, 0) if !last.has_slash => {
            passthrough::access(entry.directory.as_fd(), libc::W_OK)?;
            call.resolver().hide_real_entry(&lock, &entry.directory, entry.bare_name())?;
        }
        _ => {}
    }
    if object.stat.links() > 1 {
        index_name(&lock, object, &object.xattrs, &entry.directory, entry.bare_name())?;
    }
    rustix::fs::unlinkat(&entry.directory, &entry.name[..], AtFlags::from_bits_retain(flags as u32))?;
    unindex_name(&lock, object);
    placement::or_warn(placement::unnamed(call, &lock, &entry.directory, entry.bare_name(), object));
    drop(lock);
    evict_directory(call, watchers, object);
    recorder.removed(&call.task, object, &entry.path());
    DONE
}

/// The `rename` family. The session must be able to write both the object that moves and any that it replaces.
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
    // `RENAME_WHITEOUT` would leave behind a device node that has no label.
    require(!flags.contains(RenameFlags::WHITEOUT), Errno::PERM)?;
    let (from, to) = (call.last(from)?, call.last(to)?);
    let resolver = call.resolver();
    require(resolver.home.mount_of(&from.directory) == resolver.home.mount_of(&to.directory), Errno::XDEV)?;
    require(from.is_real_name(), Errno::BUSY)?;
    require(to.is_real_name(), if flags.contains(RenameFlags::NOREPLACE) { Errno::EXIST } else { Errno::BUSY })?;
    [&from].into_iter().chain(exchanges.then_some(&to)).try_for_each(|last| copy_up::whole(call, recorder, last))?;
    watchers.flush_events(None);
    let lock = call.tree().lock()?;
    let from = LockedEntry::find(call, &from)?;
    require(from.object.is_some(), Errno::NOENT)?;
    let to = LockedEntry::find(call, &to).map_err(|failure| failure.of_new_name())?;
    require(to.object.is_none() || !flags.contains(RenameFlags::NOREPLACE), Errno::EXIST)?;
    // The real home has got an entry of that name since the copy-up.
    require(!(from.is_real() || exchanges && to.is_real()), Errno::BUSY)?;
    let (from, to) = (from.into_stored(call, &lock)?, to.into_stored(call, &lock)?);
    let (moved, other) = (from.check(call)?.ok_or(Errno::NOENT)?, to.check(call)?);
    resolver.hide_real_entry(&lock, &from.directory, from.bare_name())?;
    match other {
        Some(_) if exchanges => resolver.hide_real_entry(&lock, &to.directory, to.bare_name())?,
        Some(other) if other.stat.is_directory() && moved.stat.is_directory() => {
            resolver.prepare_rmdir(&lock, &to.directory, to.bare_name())?;
        }
        _ => {}
    }
    let xattrs = persist_inherited(call, &lock, moved, to.place())?;
    let other_xattrs =
        other.filter(|_| exchanges).map(|other| persist_inherited(call, &lock, other, from.place())).transpose()?;
    let back = other.filter(|_| exchanges).map(|other| (other, to.place(), from.place()));
    let moves: Vec<_> = [(moved, from.place(), to.place())].into_iter().chain(back).collect();
    for (_, from, to) in moves.iter().filter(|(it, ..)| it.stat.is_directory() && it.zone() == Zone::Tree) {
        lock.copy_names((from.0.as_fd(), from.1), (to.0.as_fd(), to.1))?;
    }
    // A restore from backup changes inode numbers, so the label may be stored only under the old name.
    index_name(&lock, &moved, &xattrs, &from.directory, from.bare_name())?;
    if let Some(other) = &other {
        index_name(&lock, other, other_xattrs.as_ref().unwrap_or(&other.xattrs), &to.directory, to.bare_name())?;
    }
    let (from_path, to_path) = (from.path(), to.path());
    rustix::fs::renameat_with(&from.directory, &from.name[..], &to.directory, &to.name[..], flags)?;
    if other.is_some_and(|other| other.stat.file_id() == moved.stat.file_id()) {
        return DONE;
    }
    if !exchanges {
        placement::or_warn(placement::unnamed(call, &lock, &from.directory, from.bare_name(), &moved));
    }
    for (object, _, (directory, name)) in &moves {
        placement::or_warn(placement::named(call, &lock, directory, name, object));
    }
    other.iter().chain([&moved]).for_each(|object| unindex_name(&lock, object));
    index_new_name(&lock, &moved, &xattrs, &to.directory, to.bare_name());
    other
        .iter()
        .zip(&other_xattrs)
        .for_each(|(other, xattrs)| index_new_name(&lock, other, xattrs, &from.directory, from.bare_name()));
    drop(lock);
    match other {
        Some(other) if exchanges => recorder.renamed(&call.task, &other, &to_path, &from_path, None),
        Some(other) => evict_directory(call, watchers, &other),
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

/// `link` and `linkat`. It links the checked fd through `/proc/self/fd`, so the source cannot be swapped.
pub fn link(call: &Call, recorder: &Recorder, from: ObjectArg, to: ObjectArg) -> Checked<Reply> {
    let (object, last) = (call.object(from)?, create::last_without_slash(call, to)?);
    let is_copied = last.directory.layers.is_some() && !object.stat.is_directory();
    let object = if is_copied { copy_up::object(call, recorder, object, CopyUpCause::Metadata)? } else { object };
    let lock = call.tree().lock()?;
    let directory = create::require_free_name(call, Some(&lock), &last)?;
    require(call.resolver().home.mount_of(&object) == directory.stat.mount(), Errno::XDEV)?;
    if object.stat.is_directory() {
        passthrough::access(directory.as_fd(), libc::W_OK)?;
        return Err(Errno::PERM.into());
    }
    let writable = object.writable(call.subject())?;
    let xattrs = persist_inherited(call, &lock, writable, (&directory, &last.name))?;
    rustix::fs::linkat(CWD, file::proc_fd_path(&writable), &directory, &last.name[..], AtFlags::SYMLINK_FOLLOW)?;
    index_new_name(&lock, &object, &xattrs, &directory, &last.name);
    placement::or_warn(placement::named(call, &lock, &directory, &last.name, &object));
    drop(lock);
    recorder.linked(&call.task, &object, &directory.path_of(&last.name));
    DONE
}
