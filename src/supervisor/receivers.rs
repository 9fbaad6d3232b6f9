//! The threads that wait for calls. One that has to block steps aside, and another takes its place.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use nix::sched::{CloneFlags, unshare};
use syscalls::Sysno;

use super::Session;
use super::call::{Call, Reply};
use crate::sys::seccomp::{Listener, Notification};
use crate::sys::{self, Errno};

/// How many threads are ready for a call. One is still handing a descriptor over when the next call comes.
const READY: usize = 2;
/// How many calls may block at once. One more fails with `ENOMEM`.
const MOST_BLOCKED: usize = 1024;

pub struct Receivers {
    listener: Listener,
    ready: AtomicUsize,
    blocked: AtomicUsize,
}

impl Receivers {
    pub fn new(listener: Listener) -> Receivers {
        Receivers { listener, ready: AtomicUsize::new(0), blocked: AtomicUsize::new(0) }
    }
}

/// Starts threads until enough are ready.
pub(super) fn start(session: &'static Session) -> std::io::Result<()> {
    let ready = &session.receivers.ready;
    while ready.fetch_update(SeqCst, SeqCst, |count| (count < READY).then_some(count + 1)).is_ok() {
        std::thread::Builder::new().spawn(move || receive(session)).inspect_err(|_| _ = ready.fetch_sub(1, SeqCst))?;
    }
    Ok(())
}

pub(super) fn step_aside<T>(session: &'static Session, wait: impl FnOnce() -> sys::Result<T>) -> sys::Result<T> {
    let Receivers { ready, blocked, .. } = &session.receivers;
    ready.fetch_sub(1, SeqCst);
    let has_room = blocked.fetch_add(1, SeqCst) < MOST_BLOCKED && start(session).is_ok();
    let result = if has_room { wait() } else { Err(Errno::NOMEM) };
    blocked.fetch_sub(1, SeqCst);
    ready.fetch_add(1, SeqCst);
    result
}

fn receive(session: &'static Session) {
    let Receivers { listener, ready, .. } = &session.receivers;
    unshare(CloneFlags::CLONE_FS).expect("a thread can have a umask of its own");
    loop {
        match listener.receive() {
            Ok(notification) => answer(session, notification),
            Err(_) if listener.is_deserted() => return,
            Err(_) => continue,
        }
        if ready.fetch_update(SeqCst, SeqCst, |count| (count > READY).then(|| count - 1)).is_ok() {
            return;
        }
    }
}

fn answer(session: &'static Session, notification: Notification<'_>) {
    let (Some(task), Some(name)) = (session.tasks.get(notification.thread), Sysno::new(notification.number as usize))
    else {
        return notification.fail(Errno::NOSYS);
    };
    task.was_interrupted.store(false, SeqCst);
    let reply = Call::new(session, task, name, notification.arguments).answer();
    tracing::trace!(thread = notification.thread, error = ?reply.as_ref().err(), "{name}");
    match reply {
        Ok(Reply::Value(value)) => notification.succeed(value),
        Ok(Reply::Proceed) => notification.proceed(),
        Ok(Reply::Descriptor { fd, close_on_exec }) => {
            let _until_closed = session.recorder.handover.read();
            notification.hand_over(std::os::fd::AsFd::as_fd(&fd), close_on_exec);
            drop(fd);
        }
        // Only the tracer can see to a sequel. The program has marked an `openat2` by itself.
        Ok(Reply::Then(_)) => notification.fail(Errno::INVAL),
        Err(error) => notification.fail(error),
    }
}
