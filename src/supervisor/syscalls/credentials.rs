//! A program's ids: its attempts to change them, and those that the receiver of its messages is told.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::net::sockopt::{Timeout, socket_timeout};

use crate::supervisor::resolve::Call;
use crate::supervisor::task::call::Reply;
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::abi::cmsg::{self, ControlMessage};
use crate::sys::{self, Errno, sender, socket};

/// Whether any socket of the session has asked who sends to it. The kernel does not say which socket a message will
/// reach, so from then on every message names its sender.
static HAS_RECEIVER_ASKED: AtomicBool = AtomicBool::new(false);

/// How long to wait before another attempt, where `poll` cannot tell when a receiver has room.
const RETRY: Timespec = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };

/// `setuid`, `setreuid` and `setresuid`, whose first `count` arguments are ids.
pub fn set_uids(call: &Call, count: usize) -> Checked<Reply> {
    keep_id(call, count, call.subject().uid)
}

/// `setgid`, `setregid` and `setresgid`. The supervisor's effective gid is the session's.
pub fn set_gids(call: &Call, count: usize) -> Checked<Reply> {
    keep_id(call, count, rustix::process::getegid().as_raw())
}

/// A process's real, effective and saved ids are all `own`, and it has no capability to take another. The kernel
/// would refuse too, but with `EINVAL` if the user namespace does not map the id.
fn keep_id(call: &Call, count: usize, own: u32) -> Checked<Reply> {
    require((0..count).all(|index| [own as i32, -1].contains(&call.int(index))), Errno::PERM).map(|()| Reply::Proceed)
}

/// `setsockopt` with `SO_PASSCRED` or `SO_PASSPIDFD`.
pub fn ask_for_senders() -> Checked<Reply> {
    HAS_RECEIVER_ASKED.store(true, SeqCst);
    Ok(Reply::Proceed)
}

/// Who makes the `sendmsg` of a program's message.
pub struct Sender {
    /// The session's user and pid namespaces, if the message must carry the program's pid. If not, this thread sends
    /// it, which is much quicker.
    namespaces: Option<[OwnedFd; 2]>,
    /// The `SCM_CREDENTIALS` to put before the program's own control messages, or nothing.
    pub credentials: Vec<u8>,
}

impl Sender {
    /// Chooses the sender of a message with this control data, and checks any credentials that it claims.
    pub fn choose(call: &Call, family: i32, control: &mut [u8]) -> Checked<Sender> {
        let (uid, gid) = (call.subject().uid, rustix::process::getegid().as_raw());
        let mut needs_pid = HAS_RECEIVER_ASKED.load(SeqCst);
        for message in cmsg::parse(control) {
            if let ControlMessage::Credentials(claimed) = message? {
                require(claimed.pid == call.task.ns_ids()?.0 && claimed.uid == uid && claimed.gid == gid, Errno::PERM)?;
                needs_pid = true;
                if family != libc::AF_UNIX {
                    claimed.pid.set(std::process::id());
                }
            }
        }
        if family == libc::AF_UNIX && needs_pid {
            let open = |name| {
                rustix::fs::openat(call.task.directory()?, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())
            };
            let credentials = cmsg::credentials(call.task.ns_ids()?.0, uid, gid);
            return Ok(Sender { namespaces: Some([open("ns/user")?, open("ns/pid")?]), credentials });
        }
        // Where root started us, the kernel would tell a receiver outside that root had sent the message.
        let is_root = family == libc::AF_UNIX && rustix::process::getuid().is_root();
        let credentials = if is_root { cmsg::credentials(std::process::id(), uid, gid) } else { Vec::new() };
        Ok(Sender { namespaces: None, credentials })
    }

    /// As [`socket::send`]. Without `MSG_DONTWAIT` it waits until all is sent, a signal comes or `SO_SNDTIMEO` passes.
    pub fn send(
        &self,
        socket: BorrowedFd<'_>,
        address: &[u8],
        data: &[u8],
        control: &[u8],
        flags: i32,
    ) -> sys::Result<usize> {
        let Some([users, pids]) = &self.namespaces else { return socket::send(socket, address, data, control, flags) };
        let attempt = |sent: usize| {
            let control = if sent == 0 { control } else { &self.credentials };
            sender::send_from([users.as_fd(), pids.as_fd()], socket, address, &data[sent..], control, flags)
        };
        if flags & libc::MSG_DONTWAIT != 0 {
            return attempt(0);
        }
        // No signal could interrupt the sending process, so the waiting is done here.
        let deadline = socket_timeout(socket, Timeout::Send)?.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut sent = 0;
        loop {
            match wait_for_room(socket, deadline).map(|()| attempt(sent)) {
                Ok(Ok(length)) if sent + length == data.len() => return Ok(data.len()),
                Ok(Ok(length)) => sent += length,
                // A datagram socket that is not connected is writable even if the receiver's queue is full.
                Ok(Err(Errno::AGAIN)) => match poll(&mut [], Some(&RETRY)) {
                    Err(error) if sent == 0 => return Err(error),
                    Err(_) => return Ok(sent),
                    Ok(_) => {}
                },
                Ok(Err(error)) | Err(error) => return if sent == 0 { Err(error) } else { Ok(sent) },
            }
        }
    }
}

/// Waits until a socket is writable. The error is `EAGAIN` once the deadline has passed.
fn wait_for_room(socket: BorrowedFd<'_>, deadline: Option<Instant>) -> sys::Result<()> {
    let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let timeout = left.map(Timespec::try_from).transpose().map_err(|_| Errno::INVAL)?;
    let ready = poll(&mut [PollFd::new(&socket, PollFlags::OUT)], timeout.as_ref())?;
    if ready == 0 || left == Some(Duration::ZERO) { Err(Errno::AGAIN) } else { Ok(()) }
}
