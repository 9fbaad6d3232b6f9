//! A connection to a host that is still being made. The program's socket waits in `SYN_SENT` meanwhile, so that its
//! `connect` succeeds only if the host's does, and its own timeouts and fallbacks work.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::net::{Shutdown, sockopt};

use super::connection::{is_writable, reset_on_close};
use super::loopback::{SessionLoopback, start_connecting, tcp_socket};
use super::published::mark_as_sessions;
use crate::supervisor::task::Task;
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno};

/// How long an address has before the name's next one is tried. The last has as long as the kernel gives it.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);

/// A socket on the host, for a session's connection to an address like this one.
pub fn host_socket(address: SocketAddr) -> sys::Result<OwnedFd> {
    let socket = tcp_socket(address.ip())?;
    mark_as_sessions(socket.as_fd()).map(|()| socket)
}

/// Tries a host's addresses in turn.
pub struct Dialer {
    pub socket: OwnedFd,
    untried: VecDeque<SocketAddr>,
    pub deadline: Option<Instant>,
}

impl Dialer {
    pub fn start(mut untried: VecDeque<SocketAddr>) -> sys::Result<Dialer> {
        let mut failure = Errno::HOSTUNREACH;
        while let Some(address) = untried.pop_front() {
            match host_socket(address).and_then(|socket| start_connecting(&socket, address).map(|()| socket)) {
                Ok(socket) => {
                    let deadline = (!untried.is_empty()).then(|| Instant::now() + ATTEMPT_TIMEOUT);
                    return Ok(Dialer { socket, untried, deadline });
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// For a socket that is already connecting.
    pub fn of(socket: OwnedFd) -> Dialer {
        Dialer { socket, untried: VecDeque::new(), deadline: None }
    }

    /// Whether [`Dialer::socket`] is connected. It may be another socket afterwards.
    pub fn is_connected(&mut self) -> sys::Result<bool> {
        loop {
            let failure = match is_writable(&self.socket) {
                true => sockopt::socket_error(&self.socket)?.err(),
                false if self.deadline.is_none_or(|deadline| Instant::now() < deadline) => return Ok(false),
                false => Some(Errno::TIMEDOUT),
            };
            match failure {
                // After these two the host had accepted, and what it sent before it hung up can still be read.
                None | Some(Errno::CONNRESET | Errno::PIPE) => return Ok(true),
                Some(error) => *self = Dialer::start(std::mem::take(&mut self.untried)).or(Err(error))?,
            }
        }
    }
}

/// A program's socket that waits for its host. We keep no copy of it: one would keep it in the program's epoll sets
/// after the program had closed it.
pub struct WaitingSocket {
    pub address: SocketAddr,
    pub task: Arc<Task>,
    pub number: i32,
    pub file_id: FileId,
    /// Why the host could not be reached, for a blocking `connect` to return.
    pub failure: Arc<OnceLock<Errno>>,
}

impl WaitingSocket {
    /// Makes its `connect` fail with `ECONNRESET`. If the fd has moved, the connection is made and then reset.
    pub fn fail(&self, loopback: &SessionLoopback, error: Errno) {
        self.failure.get_or_init(|| error);
        let is_same = |fd: &OwnedFd| Stat::of(fd).is_ok_and(|stat| stat.file_id() == self.file_id);
        let copy = self.task.descriptor(self.number).ok().filter(is_same);
        if copy.is_none_or(|copy| rustix::net::shutdown(copy, Shutdown::Both).is_err()) {
            loopback.complete(self.address).into_iter().for_each(reset_on_close);
        }
    }
}
