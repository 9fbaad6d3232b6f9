//! `SO_PEERCRED` of an accepted Unix socket. The kernel names whoever called `connect`. That is the supervisor, whose
//! pid reads as 0 in a session, so it remembers for whom it connected. No check depends on this.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};

use parking_lot::Mutex;
use rustix::process::{Pid, PidfdFlags, getegid, pidfd_open};
use zerocopy::IntoBytes;

use crate::supervisor::resolve::{Call, Object};
use crate::supervisor::task::call::{DONE, Reply};
use crate::supervisor::task::failure::Checked;
use crate::sys::privilege::in_network_of;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, sock_diag, socket};

/// A server asks soon after it accepts, so only this many of the latest clients are kept.
const MAX_CLIENTS: usize = 4096;

/// The inode number of each Unix socket that has connected, with its process's pid in the session.
static CLIENTS: Mutex<VecDeque<(u64, u32)>> = Mutex::new(VecDeque::new());

/// Call before connecting a Unix socket.
pub fn note_client(call: &Call, socket: &Object) -> sys::Result<()> {
    let (pid, mut clients) = (call.task.ns_ids()?.0, CLIENTS.lock());
    clients.truncate(MAX_CLIENTS - 1);
    clients.push_front((socket.stat.file_id().inode, pid));
    Ok(())
}

/// `getsockopt` with `SO_PEERCRED`. If the client is not found, as when it has closed its end, the kernel answers.
pub fn credentials(call: &Call) -> Checked<Reply> {
    let socket = call.task.descriptor(call.int(0))?;
    let is_by_us = socket::peer_pid(socket.as_fd()) == Ok(std::process::id() as i32);
    let Some(Ok(pid)) = is_by_us.then(|| client_of(call, socket.as_fd())) else { return Ok(Reply::Proceed) };
    let ucred = [pid, call.subject().uid, getegid().as_raw()];
    let room = usize::try_from(call.task.read_struct::<i32>(call.word(4))?).or(Err(Errno::INVAL))?;
    let told = &ucred.as_bytes()[..room.min(size_of_val(&ucred))];
    call.task.write(call.word(3), told)?;
    call.task.write(call.word(4), &(told.len() as u32).to_ne_bytes())?;
    DONE
}

fn client_of(call: &Call, accepted: BorrowedFd<'_>) -> sys::Result<u32> {
    let process = Pid::from_raw(call.task.process.id).ok_or(Errno::SRCH)?;
    let process = call.task.while_alive(|| pidfd_open(process, PidfdFlags::empty()))?;
    let diag = in_network_of(process.as_fd(), &mut sock_diag::open)?;
    let peer = sock_diag::unix_peer(diag.as_fd(), Stat::of(accepted)?.file_id().inode as u32)?;
    CLIENTS.lock().iter().find(|(inode, _)| *inode == u64::from(peer)).map(|(_, pid)| *pid).ok_or(Errno::NOENT)
}
