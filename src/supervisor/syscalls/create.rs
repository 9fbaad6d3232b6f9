//! Creating objects, each of which has the session's label before any session can look it up.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RenameFlags};

use super::copy_up::{self, CopyUpCause};
use super::permit::placement;
use crate::provenance::{Id, Origin};
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{LastComponent, Object};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::xattrs::{Location, Xattrs};
use crate::tree::{STAGING, TreeLock};

/// A random temporary name. Its prefix is reserved, so no session can look it up or list it.
pub fn staging_name() -> Vec<u8> {
    format!("{STAGING}{:x}", sys::random()).into_bytes()
}

/// The label, id and owner of a new object in `directory`. Objects in a session's tmpfs need none.
pub fn new_xattrs(call: &Call, directory: &Object) -> Xattrs {
    if !directory.zone().is_persistent() {
        return Xattrs::default();
    }
    let origin = Origin { id: Id(sys::random()), owner: call.subject().uid };
    Xattrs { label: Some(call.subject().label.clone()), origin: Some(origin), ..Xattrs::default() }
}

/// The tree's lock, if a change in `directory` outlasts the session.
fn lock_for<'a>(call: &Call<'a>, directory: &Object) -> sys::Result<Option<TreeLock<'a>>> {
    (directory.zone().is_persistent() || directory.layers.is_some()).then(|| call.tree().lock()).transpose()
}

/// Checks that a name is free and that the session may add it. Returns its directory as it stands now, which in the home
/// is the stored one. That takes the lock.
pub fn require_free_name(call: &Call, lock: Option<&TreeLock<'_>>, last: &LastComponent) -> Checked<Object> {
    require(last.is_real_name(), Errno::EXIST)?;
    let mut directory = call.resolver().refresh(&last.directory)?;
    match call.resolver().child(&directory, &last.name) {
        Ok(_) => return Err(Errno::EXIST.into()),
        Err(failure) if failure.is(Errno::NOENT) => {}
        Err(failure) => return Err(failure.of_new_name()),
    }
    if let Some(lock) = lock {
        directory = call.resolver().copy_up_directory(lock, directory)?;
        call.resolver().remove_stub(lock, &directory, &last.name)?;
    }
    directory.entries_changeable(call.subject()).map(|()| directory)
}

/// Creates an object at `last`, labels it and records it. `make` does the syscall with the directory and name that it
/// is given, and returns the new fd if there is one.
pub fn create(
    call: &Call,
    recorder: &Recorder,
    last: &LastComponent,
    make: impl FnOnce(BorrowedFd<'_>, &[u8]) -> sys::Result<Option<OwnedFd>>,
) -> Checked<Object> {
    create_as(FileType::RegularFile, call, recorder, last, make)
}

/// As [`create`]. The rules tell directories and symbolic links from all else, so those must give their `kind`.
fn create_as(
    kind: FileType,
    call: &Call,
    recorder: &Recorder,
    last: &LastComponent,
    make: impl FnOnce(BorrowedFd<'_>, &[u8]) -> sys::Result<Option<OwnedFd>>,
) -> Checked<Object> {
    let seal = recorder.seal_of(&call.task)?;
    let lock = lock_for(call, &last.directory)?;
    let directory = require_free_name(call, lock.as_ref(), last)?;
    let (fd, name) = (directory.as_fd(), &last.name[..]);
    placement::check(call, &directory, name, kind)?;
    // Until its xattr is set, a new object inherits its directory's label, and a lower session could open it and keep
    // the fd. So in a lower directory it is made under a staging name, and renamed once labelled.
    // So is a directory in the home, which would pass for a stub until then, and be left out of inotify's events.
    let above = &directory.effective;
    let is_lower = above.label.as_ref() != Some(&call.subject().label) || above.rests_on_rule();
    let staged = (is_lower || kind == FileType::Directory && directory.layers.is_some()).then(staging_name);
    let first_name = staged.as_deref().unwrap_or(name);
    let made = call.with_umask(|| make(fd, first_name));
    // If `make` failed, clean up only a staging name: the real name may be another process's file.
    let made = if staged.is_some() { made } else { Ok(made?) };
    let labelled = made.and_then(|made| made.map_or_else(|| file::open_path(fd, first_name), Ok)).and_then(|new_fd| {
        let (stat, mut xattrs) = (Stat::of(&new_fd)?, new_xattrs(call, &directory));
        if let Some(lock) = &lock {
            // A link's target is all the content that it will ever have.
            xattrs.seal = seal.filter(|_| stat.is_link());
            lock.write_xattrs(
                Location { fd: new_fd.as_fd(), stat: &stat, entry: Some((fd, name)) },
                &Xattrs::default(),
                &xattrs,
            )?;
        }
        if staged.is_some() {
            rustix::fs::renameat_with(fd, first_name, fd, name, RenameFlags::NOREPLACE)?;
        }
        Ok(call.resolver().created(&directory, Some(name), new_fd, stat, xattrs))
    });
    // The first error is the one to report. If the cleanup fails too, what is left is hidden or at our label.
    let remove = |name: &[u8]| {
        let _ = rustix::fs::unlinkat(fd, name, AtFlags::empty())
            .or_else(|_| rustix::fs::unlinkat(fd, name, AtFlags::REMOVEDIR));
    };
    let object = labelled.inspect_err(|_| remove(first_name))?;
    if let Some(lock) = &lock {
        placement::named(call, lock, &directory, name, &object).inspect_err(|_| remove(name))?;
    }
    drop(lock);
    recorder.created(&call.task, &directory, &object)?;
    Ok(object)
}

/// `open(O_TMPFILE)`. The file is labelled at once, since `linkat` can give it a name later.
pub fn unnamed(call: &Call, recorder: &Recorder, directory: Object, flags: OFlags, mode: Mode) -> Checked<Object> {
    require(directory.stat.is_directory(), Errno::NOTDIR)?;
    let directory = &copy_up::object(call, recorder, directory, CopyUpCause::Content)?;
    directory.entries_changeable(call.subject())?;
    let fd = call.with_umask(|| rustix::fs::openat(directory, c".", flags | OFlags::CLOEXEC, mode))?;
    let (stat, xattrs) = (Stat::of(&fd)?, new_xattrs(call, directory));
    if directory.zone().is_persistent() {
        let location = Location { fd: fd.as_fd(), stat: &stat, entry: None };
        call.tree().lock()?.write_xattrs(location, &Xattrs::default(), &xattrs)?;
    }
    let object = call.resolver().created(directory, None, fd, stat, xattrs);
    recorder.created(&call.task, directory, &object)?;
    Ok(object)
}

/// The last name of a path at which something other than a directory is to be made.
pub fn last_without_slash(call: &Call, name: ObjectArg) -> Checked<LastComponent> {
    let last = call.last(name)?;
    if last.has_slash {
        require_free_name(call, lock_for(call, &last.directory)?.as_ref(), &last)?;
        return Err(Errno::NOENT.into());
    }
    Ok(last)
}

/// `mkdir` and `mkdirat`.
pub fn directory(call: &Call, recorder: &Recorder, name: ObjectArg, mode: i32) -> Checked<Reply> {
    let mode = Mode::from_raw_mode(mode as u32);
    create_as(FileType::Directory, call, recorder, &call.last(name)?, |directory, name| {
        rustix::fs::mkdirat(directory, name, mode).map(|()| None)
    })
    .and(DONE)
}

/// `mknod` and `mknodat`. Device nodes are refused, as they are without `CAP_MKNOD`.
pub fn node(call: &Call, recorder: &Recorder, name: ObjectArg, mode: i32) -> Checked<Reply> {
    let kind =
        if mode as u32 & libc::S_IFMT == 0 { FileType::RegularFile } else { FileType::from_raw_mode(mode as u32) };
    require(kind != FileType::Directory, Errno::PERM)?;
    require(!matches!(kind, FileType::Symlink | FileType::Unknown), Errno::INVAL)?;
    let make = |directory: BorrowedFd<'_>, name: &[u8]| match kind {
        FileType::CharacterDevice | FileType::BlockDevice => {
            sys::passthrough::access(directory, libc::W_OK).and(Err(Errno::PERM))
        }
        _ => rustix::fs::mknodat(directory, name, kind, Mode::from_raw_mode(mode as u32), 0).map(|()| None),
    };
    create(call, recorder, &last_without_slash(call, name)?, make).and(DONE)
}

/// `symlink` and `symlinkat`. The target is only text here: it is checked when the link is followed.
pub fn link(call: &Call, recorder: &Recorder, target: u64, name: ObjectArg) -> Checked<Reply> {
    let target = call.path(target)?;
    require(!target.is_empty(), Errno::NOENT)?;
    let make =
        |directory: BorrowedFd<'_>, name: &[u8]| rustix::fs::symlinkat(&target[..], directory, name).map(|()| None);
    create_as(FileType::Symlink, call, recorder, &last_without_slash(call, name)?, make).and(DONE)
}
