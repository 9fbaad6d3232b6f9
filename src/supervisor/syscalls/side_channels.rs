//! Syscalls that carry bytes between processes as a side effect: in a siginfo, a resource limit, an
//! IPC object's settings or a socket's error queue. Each is recorded as a flow, then left to the kernel.

use std::sync::Arc;

use syscalls::Sysno;

use super::inotify_filter::Watchers;
use crate::supervisor::resolve::Call;
use crate::supervisor::syscalls::transfer;
use crate::supervisor::taint::Recorder;
use crate::supervisor::taint::{Endpoint, Ipc, Span};
use crate::supervisor::task::Task;
use crate::supervisor::task::call::Reply;
use crate::supervisor::task::failure::Checked;
use crate::sys::Errno;

/// The thread that has this id in the session. An unknown id fails here and is not left to the
/// kernel, because a new process could take it before the kernel looks.
fn target(call: &Call, id: i32) -> Checked<Arc<Task>> {
    Ok(call.tasks.by_ns_tid(id as u32).ok_or(Errno::SRCH)?)
}

/// `rt_sigqueueinfo` and `rt_tgsigqueueinfo`, whose first argument is the receiving process.
pub fn queue_signal(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    recorder.transfer(
        &call.task,
        call.tasks,
        None,
        Some(Endpoint::Process(&target(call, call.int(0))?.process)),
        Span::Call,
    )?;
    Ok(Reply::Proceed)
}

/// `prlimit64` on a process that is named by its id.
pub fn prlimit(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    if call.int(0) != 0 {
        let other = target(call, call.int(0))?;
        let if_given = |pointer| (call.word(pointer) != 0).then_some(Endpoint::Process(&other.process));
        recorder.transfer(&call.task, call.tasks, if_given(3), if_given(2), Span::Call)?;
    }
    Ok(Reply::Proceed)
}

/// `shmctl`, `msgctl` and `semctl`, with their command.
pub fn ipc_control(call: &Call, recorder: &Recorder, command: i32) -> Checked<Reply> {
    let settings = Some(Endpoint::Ipc(Ipc::Settings));
    match command {
        libc::IPC_RMID => {}
        libc::IPC_SET => recorder.transfer(&call.task, call.tasks, None, settings, Span::Call)?,
        _ => recorder.transfer(&call.task, call.tasks, settings, None, Span::Call)?,
    }
    if call.name == Sysno::semctl { transfer::ipc(call, recorder) } else { Ok(Reply::Proceed) }
}

pub fn mq_notify(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    recorder.transfer(&call.task, call.tasks, None, Some(Endpoint::Ipc(Ipc::Notifications)), Span::Call)?;
    Ok(Reply::Proceed)
}

/// `recvfrom`, `recvmsg` and `recvmmsg`, with their flags. `MSG_ERRQUEUE` reads back packets that
/// were sent through the socket, perhaps by another process.
pub fn receive(call: &Call, recorder: &Recorder, watchers: &'static Watchers, flags: i32) -> Checked<Reply> {
    if flags & libc::MSG_ERRQUEUE != 0 {
        recorder.transfer(
            &call.task,
            call.tasks,
            Some(Endpoint::ErrorQueue(&call.descriptor(call.int(0))?)),
            None,
            Span::Call,
        )?;
    }
    transfer::between_descriptors(call, recorder, watchers)
}
