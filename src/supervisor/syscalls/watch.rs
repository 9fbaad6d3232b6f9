//! The inotify calls.

use std::sync::Arc;

use crate::supervisor::syscalls::call::{Call, DONE, Reply};
use crate::supervisor::syscalls::watchers::Watcher;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::Errno;
use crate::sys::stat::Stat;

pub fn init(call: &Call, flags: i32) -> Checked<Reply> {
    Ok(Reply::descriptor(call.session.watchers.create(call.resolver(), flags & libc::IN_NONBLOCK != 0)?, flags))
}

fn watcher(call: &Call) -> Checked<Arc<Watcher>> {
    Ok(call.session.watchers.get(&Stat::of(call.task.descriptor(call.int(0))?)?).ok_or(Errno::INVAL)?)
}

pub fn add(call: &Call) -> Checked<Reply> {
    let mask = call.int(2) as u32;
    require(mask != 0, Errno::INVAL)?;
    let watcher = watcher(call)?;
    let object =
        call.object(call.named(1, if mask & libc::IN_DONT_FOLLOW == 0 { 0 } else { libc::AT_SYMLINK_NOFOLLOW }))?;
    object.readable(call.subject())?;
    if object.stat.is_directory() {
        call.recorder().listed(&call.task, &object)?;
    }
    Ok(Reply::Value(watcher.add(&object, mask)?.into()))
}

pub fn remove(call: &Call) -> Checked<Reply> {
    watcher(call)?.remove(call.int(1))?;
    DONE
}
