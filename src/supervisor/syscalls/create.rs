//! Creating objects, each with the session's label from its first instant.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RenameFlags};

use crate::provenance::{Id, Origin};
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{Last, Object};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, file};
use crate::tree::STAGING;
use crate::tree::xattrs::{Location, Xattrs};

pub fn staging_name() -> Vec<u8> {
    format!("{STAGING}{:x}", sys::random()).into_bytes()
}

fn new_xattrs(call: &Call, directory: &Object) -> Xattrs {
    if !directory.zone().is_persistent() {
        return Xattrs::default();
    }
    let origin = Origin { id: Id(sys::random()), owner: call.subject().uid };
    Xattrs { label: Some(call.subject().label.clone()), origin: Some(origin), ..Xattrs::default() }
}

/// Checks that a name is free and that the session may add it. Returns its directory as it stands now.
pub fn vacancy(call: &Call, last: &Last) -> Checked<Object> {
    require(last.is_real_name(), Errno::EXIST)?;
    let directory = call.resolver().refresh(&last.directory)?;
    match call.resolver().child(&directory, &last.name) {
        Ok(_) => Err(Errno::EXIST.into()),
        Err(failure) if failure.is(Errno::NOENT) => directory.entries_changeable(call.subject()).map(|()| directory),
        Err(failure) => Err(failure),
    }
}

/// `make` creates the object under the name that it is given, and returns a descriptor if it has one.
pub fn create(
    call: &Call,
    recorder: &Recorder,
    last: &Last,
    make: impl FnOnce(BorrowedFd<'_>, &[u8]) -> sys::Result<Option<OwnedFd>>,
) -> Checked<Object> {
    let seal = recorder.seal_of(&call.task)?;
    let lock = last.directory.zone().is_persistent().then(|| call.tree().lock()).transpose()?;
    let directory = vacancy(call, last)?;
    let (fd, name) = (directory.as_fd(), &last.name[..]);
    // Until it has its label it has its directory's. If that is lower, nobody may see it meanwhile.
    let staged = (directory.effective.label.as_ref() != Some(&call.subject().label)).then(staging_name);
    let first_name = staged.as_deref().unwrap_or(name);
    let made = call.with_umask(|| make(fd, first_name));
    // Only a staging name is sure to be ours if that failed half-way.
    let made = if staged.is_some() { made } else { Ok(made?) };
    let labelled = made.and_then(|made| made.map_or_else(|| file::open_path(fd, first_name), Ok)).and_then(|handle| {
        let (stat, mut xattrs) = (Stat::of(&handle)?, new_xattrs(call, &directory));
        if let Some(lock) = &lock {
            // A link's target is all the content that it will ever have.
            xattrs.seal = seal.filter(|_| stat.is_link());
            lock.write_xattrs(
                Location { fd: handle.as_fd(), stat: &stat, entry: Some((fd, name)) },
                &Xattrs::default(),
                &xattrs,
            )?;
        }
        if staged.is_some() {
            rustix::fs::renameat_with(fd, first_name, fd, name, RenameFlags::NOREPLACE)?;
        }
        Ok(call.resolver().created(&directory, Some(name), handle, stat, xattrs))
    });
    let object = labelled.inspect_err(|_| {
        let _ = rustix::fs::unlinkat(fd, first_name, AtFlags::empty())
            .or_else(|_| rustix::fs::unlinkat(fd, first_name, AtFlags::REMOVEDIR));
    })?;
    drop(lock);
    recorder.created(&call.task, &directory, &object)?;
    Ok(object)
}

/// `O_TMPFILE`.
pub fn unnamed(call: &Call, recorder: &Recorder, directory: &Object, flags: OFlags, mode: Mode) -> Checked<Object> {
    require(directory.stat.is_directory(), Errno::NOTDIR)?;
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
pub fn last_without_slash(call: &Call, name: ObjectArg) -> Checked<Last> {
    let last = call.last(name)?;
    if last.has_slash {
        vacancy(call, &last)?;
        return Err(Errno::NOENT.into());
    }
    Ok(last)
}

pub fn directory(call: &Call, recorder: &Recorder, name: ObjectArg, mode: i32) -> Checked<Reply> {
    let mode = Mode::from_raw_mode(mode as u32);
    create(call, recorder, &call.last(name)?, |directory, name| {
        rustix::fs::mkdirat(directory, name, mode).map(|()| None)
    })
    .and(DONE)
}

pub fn node(call: &Call, recorder: &Recorder, name: ObjectArg, mode: i32) -> Checked<Reply> {
    let kind =
        if mode as u32 & libc::S_IFMT == 0 { FileType::RegularFile } else { FileType::from_raw_mode(mode as u32) };
    require(kind != FileType::Directory, Errno::PERM)?;
    require(!matches!(kind, FileType::Symlink | FileType::Unknown), Errno::INVAL)?;
    let make = |directory: BorrowedFd<'_>, name: &[u8]| match kind {
        FileType::CharacterDevice | FileType::BlockDevice => {
            sys::raw::access(directory, libc::W_OK).and(Err(Errno::PERM))
        }
        _ => rustix::fs::mknodat(directory, name, kind, Mode::from_raw_mode(mode as u32), 0).map(|()| None),
    };
    create(call, recorder, &last_without_slash(call, name)?, make).and(DONE)
}

pub fn link(call: &Call, recorder: &Recorder, target: u64, name: ObjectArg) -> Checked<Reply> {
    let target = call.path(target)?;
    require(!target.is_empty(), Errno::NOENT)?;
    let make =
        |directory: BorrowedFd<'_>, name: &[u8]| rustix::fs::symlinkat(&target[..], directory, name).map(|()| None);
    create(call, recorder, &last_without_slash(call, name)?, make).and(DONE)
}
