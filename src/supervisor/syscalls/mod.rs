//! The syscall table, the seccomp filter that is compiled from it, and a handler file for each family of syscalls.

mod copy_up;
mod create;
mod credentials;
mod dispatch;
pub mod exec;
pub mod filter;
mod inotify;
pub mod inotify_filter;
mod inspect;
mod list;
mod metadata;
mod names;
mod open;
mod peers;
mod permit;
mod process;
mod query;
pub mod replays;
mod requests;
mod send;
mod side_channels;
mod socket;
pub mod table;
pub mod transfer;
mod xattrs;

use crate::supervisor::resolve::Call;
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::affinity::Affinity;
use crate::supervisor::task::call::Reply;
use crate::supervisor::task::failure::Failure;
use crate::sys::{self, Errno};
use exec::ExpectedExecs;
use inotify_filter::Watchers;
pub use process::NO_CORE;
use replays::Replays;

/// What handlers may need beside their [`Call`]. Only [`dispatch`] sees all of it: it passes each handler its share.
pub struct HandlerParts {
    pub recorder: &'static Recorder,
    pub watchers: &'static Watchers,
    pub affinity: &'static Affinity,
    pub execs: &'static ExpectedExecs,
    pub replays: &'static Replays,
    pub network: &'static crate::supervisor::net::Network,
    /// The user's supplementary groups.
    pub groups: &'static [u32],
    pub pids: Option<&'static crate::tree::pids::PidSlot>,
}

/// Runs a syscall's handler. If it succeeds, the flows and changes that it recorded are in the journal before the
/// program gets the reply. A refusal is journalled with its rule, and the program gets `EACCES`.
pub fn answer(call: &Call, parts: &HandlerParts) -> sys::Result<Reply> {
    let (handler, recorder) = (dispatch::handler(call.name).ok_or(Errno::NOSYS)?, parts.recorder);
    recorder.syscall_returned(&call.task);
    recorder.write_ahead()?;
    match handler(call, parts).and_then(|reply| transfer::count_new_fd(call, recorder, reply)) {
        Ok(reply) => recorder.write_ahead().map(|()| reply),
        Err(Failure::Kernel(error)) => Err(error),
        Err(Failure::Refused(refused)) => {
            recorder.refused(&call.task, call.name.name(), *refused);
            Err(Errno::ACCESS)
        }
    }
}
