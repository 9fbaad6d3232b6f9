//! Process 1 of a session. Once it has built the world it is as confined as any other, and only collects orphans.

use std::ffi::OsString;
use std::io::{ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::io::DupFlags;

use super::confine;
use super::world::World;
use crate::supervisor::Account;
use crate::supervisor::syscalls::filter;
use crate::supervisor::taint::Depth;
use crate::sys::signal::Mask;
use crate::sys::{self, launch, socket};
use crate::text::Text;

pub struct Plan<'a> {
    pub world: &'a World,
    pub account: &'a Account,
    pub command: &'a [OsString],
    pub environment: &'a [(OsString, OsString)],
    pub depth: Depth,
    pub mask: &'a Mask,
}

/// It waits for `go`, and writes to `report` either its network's number or why it failed. The
/// filter's listener takes the place of `go`, where the supervisor fetches it.
pub fn run(plan: &Plan<'_>, mut go: PipeReader, mut report: PipeWriter) -> u8 {
    let filter = filter::compile(plan.depth != Depth::Opens);
    let prepared = go.read_exact(&mut [0; 2]).map_err(Into::into).and_then(|()| prepare(plan));
    let said = prepared.as_ref().map_or_else(|error| format!("{error:#}"), u64::to_string);
    if report.write_all(said.as_bytes()).is_err() || prepared.is_err() {
        return 125;
    }
    let mut place = OwnedFd::from(go);
    match sys::seccomp::install(&filter) {
        // From here on, nothing may be called that the supervisor must answer: it is not yet listening.
        Ok(listener) if rustix::io::dup3(&listener, &mut place, DupFlags::CLOEXEC).is_ok() => drop(report),
        failed => {
            let _ = write!(report, " cannot install the seccomp filter: {:?}", failed.err());
            return 125;
        }
    }
    match launch::spawn(0, &[], || run_command(plan)) {
        Ok(_) => launch::reap_orphans(),
        Err(_) => 125,
    }
}

fn prepare(plan: &Plan<'_>) -> Result<u64> {
    plan.world.build()?;
    let probe = socket::create(libc::AF_UNIX, libc::SOCK_DGRAM, 0)?;
    launch::raise_loopback(probe.as_fd()).context("cannot bring up the session's loopback")?;
    confine::forbid_core_dumps()?;
    confine::drop_privileges(plan.account).context("cannot give up the session's capabilities")?;
    confine::apply_landlock().context("cannot turn on Landlock")?;
    Ok(socket::network(probe.as_fd())?)
}

fn run_command(plan: &Plan<'_>) -> u8 {
    let Some((program, arguments)) = plan.command.split_first() else { return 125 };
    if plan.mask.restore().is_err() {
        return 125;
    }
    let error = Command::new(program).args(arguments).env_clear().envs(plan.environment.iter().cloned()).exec();
    let _ = writeln!(std::io::stderr(), "mls-run: cannot run {}: {error}", Text::of(program));
    if error.kind() == ErrorKind::NotFound { 127 } else { 126 }
}
