//! Runs a session: starts the command in a world of its own, and answers its calls until it ends.
//!
//! A call goes from the `table` through the `filter` to `receivers`, which hands it to its handler
//! in `calls`. That finds the object with `resolve`, acts on it, and tells `record`.

mod call;
mod calls;
mod devices;
mod failure;
mod filter;
mod handed;
mod home;
mod launch;
mod launch_request;
mod placement;
mod receivers;
mod record;
pub mod requirements;
mod resolve;
mod table;
mod tasks;
mod tracer;
mod waits;
mod watchers;

use anyhow::{Context, Result};

use crate::tree::Tree;
pub use launch_request::{Account, Launch, Outcome};

/// The parts of a running session. They live as long as the process, and a handler gets at them through its `Call`.
struct Session {
    tree: &'static Tree,
    resolver: &'static resolve::Resolver,
    handed: &'static handed::Handed,
    recorder: record::Recorder,
    tasks: tasks::Tasks,
    home: home::Home,
    watchers: watchers::Watchers,
    waits: waits::Waits,
    receivers: receivers::Receivers,
    placement: placement::Placement,
    has_network: bool,
    groups: Vec<u32>,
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
    let (session, first_birth) = launch::start(request)?;
    std::thread::Builder::new().spawn(move || session.recorder.run_finisher()).context("cannot start a thread")?;
    receivers::start(session).context("cannot start a thread")?;
    let end = tracer::follow(session, first_birth).context("lost hold of the session's processes")?;
    terminal.restore(end.was_killed);
    let refusals =
        session.recorder.close(end.status).context("the files that this session wrote will keep their labels")?;
    Ok(Outcome { status: end.status, refusals })
}
