//! Owns the parts of a running session, and wires them: launch, the seccomp notify loop and the tracer.

pub mod launch;
pub mod notify_loop;
mod request;
pub mod requirements;
pub mod tracer;

use anyhow::{Context, Result};

use super::syscalls::{home, watchers};
use super::task::{affinity, blocked};
use super::{resolve, taint, task};
use crate::tree::Tree;
pub use request::{Account, Launch, Outcome};

/// The parts of a running session. They live as long as the process, and a handler gets at them through its `Call`.
pub struct Session {
    pub tree: &'static Tree,
    pub resolver: &'static resolve::Resolver,
    pub inherited: &'static resolve::inherited::InheritedFds,
    pub recorder: taint::Recorder,
    pub tasks: task::Tasks,
    pub home: home::Home,
    pub watchers: watchers::Watchers,
    pub waits: blocked::BlockedCalls,
    pub receivers: notify_loop::Receivers,
    pub affinity: affinity::Affinity,
    pub has_network: bool,
    pub groups: Vec<u32>,
}

/// Call it with no other thread running, and exit soon after: its threads are not stopped.
pub fn run(request: Launch) -> Result<Outcome> {
    // A thread that panics must take the session with it, not leave its books half kept.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(125);
    }));
    let terminal = tracer::Terminal::remember();
    let (session, first_birth, _registration) = launch::start(request)?;
    std::thread::Builder::new().spawn(move || session.recorder.run_finisher()).context("cannot start a thread")?;
    notify_loop::start(session).context("cannot start a thread")?;
    let end = tracer::follow(session, first_birth).context("lost hold of the session's processes")?;
    terminal.restore(end.was_killed);
    let refusals =
        session.recorder.close(end.status).context("the files that this session wrote will keep their labels")?;
    Ok(Outcome { status: end.status, refusals })
}
