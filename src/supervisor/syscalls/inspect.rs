//! The calls that only look at an object. The lookup has already refused what the session does not dominate.

use std::os::fd::AsFd;

use rustix::fs::ResolveFlags;
use zerocopy::IntoBytes;

use super::{copy_up, permit};
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{Object, ProcEntry, StatResult};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ExitCheck, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, Failure, require};
use crate::sys::{Errno, arch, passthrough};

/// `stat`, `lstat` and `newfstatat`. `out` is the address of the tracee's `struct stat`.
pub fn stat(call: &Call, name: ObjectArg, out: u64) -> Checked<Reply> {
    call.task.write(out, arch::encode_stat(&call.stat(name)?).as_bytes())?;
    DONE
}

pub fn fstat(call: &Call) -> Checked<Reply> {
    require(call.int(0) >= 0, Errno::BADF)?;
    stat(call, ObjectArg::Path { directory: call.int(0), address: 0, flags: libc::AT_EMPTY_PATH }, call.word(1))
}

pub fn statx(call: &Call, name: ObjectArg) -> Checked<Reply> {
    let object = call.object(name)?;
    let mut statx = passthrough::statx(object.as_fd(), call.int(2) & libc::AT_STATX_SYNC_TYPE, call.int(3) as u32)?;
    call.resolver().shown_stat(object.stat, object.layers.as_deref()).encode_identity(&mut statx);
    call.task.write(call.word(4), &statx)?;
    DONE
}

pub fn statfs(call: &Call) -> Checked<Reply> {
    let object = call.object(call.named(0, 0))?;
    // What is written in the home takes room in the stored one, and is not refused as on the real one's read-only mount.
    let object = if object.effective.is_real_home { call.resolver().in_home(b"")? } else { object };
    call.task.write(call.word(1), &passthrough::statfs(object.as_fd())?)?;
    DONE
}

/// `access` and `faccessat`. The answer includes the label check, so that it predicts what `open` would do.
pub fn access(call: &Call, name: ObjectArg, mode: i32) -> Checked<Reply> {
    require(mode & !7 == 0, Errno::INVAL)?;
    let object = call.object(name)?;
    let is_left_to_copy_up = mode & libc::W_OK != 0 && copy_up::check(call, &object)?;
    let mode = if is_left_to_copy_up { mode & !libc::W_OK } else { mode };
    if mode & (libc::R_OK | libc::W_OK) != 0 {
        permit::open(call, &object, mode & libc::R_OK != 0, mode & libc::W_OK != 0)?;
    }
    passthrough::access(object.as_fd(), mode)?;
    DONE
}

/// `readlink` and `readlinkat`. `first` is the index of the path among the arguments.
pub fn readlink(call: &Call, recorder: &Recorder, directory: i32, first: usize) -> Checked<Reply> {
    let room = call.int(first + 2);
    require(room > 0, Errno::INVAL)?;
    let path = call.path(call.word(first))?;
    let link = match &path[..] {
        [] => call.resolver().check_visible(call.fd_or_cwd(directory)?)?,
        path => match call.find_stat(directory, path, false)? {
            StatResult::Object(object) => object,
            StatResult::File(_) => return Err(Errno::INVAL.into()),
        },
    };
    require(link.stat.is_link(), if path.is_empty() { Errno::NOENT } else { Errno::INVAL })?;
    link.readable(call.subject())?;
    let walk = call.walk(ResolveFlags::empty());
    let mut target = walk.target(&link)?;
    if let Some(entry) = ProcEntry::of(&link, call.tasks)? {
        // A magic link in `/proc` reveals an open object's current path, and its label may have been raised since.
        entry.readable(&link, &call.task)?;
        if let Err(refusal @ Failure::Refused(_)) = walk.magic_link_target(&link) {
            return Err(refusal);
        }
        target = call.resolver().home.usual_path(&target).unwrap_or(target);
    }
    target.truncate(room as usize);
    recorder.reading_metadata(&call.task, call.tasks, &link)?;
    call.task.write(call.word(first + 1), &target)?;
    Ok(Reply::Value(target.len() as i64))
}

/// `chdir`. Only the kernel can do it, and it reads the path again (TOCTOU), so the tracer checks the result.
pub fn chdir(call: &Call) -> Checked<Reply> {
    let (directory, is_astray) = call.find_for_kernel(libc::AT_FDCWD, &call.path(call.word(0))?, true)?;
    enter(call, &directory, is_astray)
}

/// `fchdir`. The fd can be swapped as a path can.
pub fn fchdir(call: &Call) -> Checked<Reply> {
    let directory = call.descriptor(call.int(0))?;
    let is_astray = directory.effective.is_real_home;
    enter(call, &call.resolver().in_view(directory)?, is_astray)
}

/// In the home, the current directory must be the stored one: `getcwd` then gives the usual path, and the kernel finds
/// a program that the session has put there. `is_astray` says that the call as it is would lead into the real one.
fn enter(call: &Call, directory: &Object, is_astray: bool) -> Checked<Reply> {
    let resolver = call.resolver();
    require(directory.stat.is_directory(), Errno::NOTDIR)?;
    resolver.may_enter(directory)?;
    let path =
        if is_astray { resolver.stored_layer(directory)?.and_then(|it| resolver.path_for_kernel(&it)) } else { None };
    call.task.cwd.begin_chdir();
    Ok(Reply::CheckAtExit(ExitCheck::Chdir { path }))
}
