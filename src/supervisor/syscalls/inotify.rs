//! The inotify calls.

use std::sync::Arc;

use super::inotify_filter::Watchers;
use crate::supervisor::resolve::Call;
use crate::supervisor::syscalls::inotify_filter::Watcher;
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::Errno;
use crate::sys::stat::Stat;

/// `inotify_init` and `inotify_init1`. The tracee gets a socket that carries filtered events.
pub fn init(call: &Call, watchers: &'static Watchers, flags: i32) -> Checked<Reply> {
    Ok(Reply::descriptor(watchers.create(call.resolver(), flags & libc::IN_NONBLOCK != 0)?, flags))
}

/// The inotify instance behind the fd in the first argument.
fn watcher(call: &Call, watchers: &'static Watchers) -> Checked<Arc<Watcher>> {
    Ok(watchers.get(&Stat::of(call.task.descriptor(call.int(0))?)?).ok_or(Errno::INVAL)?)
}

/// `inotify_add_watch`. Events reveal names, so watching a directory is recorded as listing it.
pub fn add(call: &Call, recorder: &Recorder, watchers: &'static Watchers) -> Checked<Reply> {
    let mask = call.int(2) as u32;
    require(mask != 0, Errno::INVAL)?;
    let watcher = watcher(call, watchers)?;
    let object =
        call.object(call.named(1, if mask & libc::IN_DONT_FOLLOW == 0 { 0 } else { libc::AT_SYMLINK_NOFOLLOW }))?;
    object.readable(call.subject())?;
    if object.stat.is_directory() {
        let real = object.layers.as_ref().and_then(|layers| layers.real.as_ref());
        recorder.listed(&call.task, real.unwrap_or(&object))?;
    }
    // In the home, it is in the stored directory that the session's changes happen.
    let object = call.resolver().stored_layer(&object)?.unwrap_or(object);
    Ok(Reply::Value(watcher.add(&object, mask)?.into()))
}

/// `inotify_rm_watch`.
pub fn remove(call: &Call, watchers: &'static Watchers) -> Checked<Reply> {
    watcher(call, watchers)?.remove(call.int(1))?;
    DONE
}
