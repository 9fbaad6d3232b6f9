//! The calls that only look at an object. The lookup has already refused what the session does not dominate.

use std::os::fd::AsFd;

use rustix::fs::ResolveFlags;
use zerocopy::IntoBytes;

use super::permit;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{ProcEntry, StatResult};
use crate::supervisor::syscalls::home;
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
    call.task.write(
        call.word(4),
        &passthrough::statx(object.as_fd(), call.int(2) & libc::AT_STATX_SYNC_TYPE, call.int(3) as u32)?,
    )?;
    DONE
}

pub fn statfs(call: &Call) -> Checked<Reply> {
    call.task.write(call.word(1), &passthrough::statfs(call.object(call.named(0, 0))?.as_fd())?)?;
    DONE
}

/// `access` and `faccessat`. The answer includes the label check, so that it predicts what `open` would do.
pub fn access(call: &Call, name: ObjectArg, mode: i32) -> Checked<Reply> {
    require(mode & !7 == 0, Errno::INVAL)?;
    let object = call.object(name)?;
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
    }
    target.truncate(room as usize);
    recorder.reading_metadata(&call.task, call.tasks, &link)?;
    call.task.write(call.word(first + 1), &target)?;
    Ok(Reply::Value(target.len() as i64))
}

/// `chdir`. Only the kernel can do it, and it reads the path again (TOCTOU), so the tracer checks the result.
pub fn chdir(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let mut directory = call.object(call.named(0, 0))?;
    while home::is_adopted_on_entry(call, recorder, &directory, usize::MAX) {
        directory = call.object(call.named(0, 0))?;
    }
    require(directory.stat.is_directory(), Errno::NOTDIR)?;
    call.resolver().may_enter(&directory)?;
    call.task.cwd.begin_chdir();
    Ok(Reply::Then(ExitCheck::Chdir))
}

/// `fchdir`. The supervisor does not see it return, so the thread's cwd is never cached again.
pub fn fchdir(call: &Call) -> Checked<Reply> {
    call.task.cwd.begin_chdir();
    Ok(Reply::Proceed)
}
