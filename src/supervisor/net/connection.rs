//! One relayed connection: our socket in the session, our socket on the host, and the bytes between them.
//!
//! It has no buffer. Bytes are read with `MSG_PEEK`, and taken off the queue only as far as the other socket took them.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{RecvFlags, SendFlags, Shutdown, sockopt};

use super::server_check::{CheckOutcome, ServerCheck};
use crate::sys::{self, Errno, socket};

const SESSION: usize = 0;
const HOST: usize = 1;
/// A direction moves this many buffers before other connections have their turn.
const BUFFERS_PER_TURN: usize = 8;
/// An end that has gone without a word is noticed by keepalive probes, from this long after its last packet.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RelayStep {
    /// It waits for one of its sockets, or for its deadline.
    Waiting,
    /// It has more to move at once.
    Ready,
    Finished,
}

/// Whether a socket can be written, or has failed. If not, the kernel will report when it can.
pub fn is_writable(socket: impl AsFd) -> bool {
    rustix::event::poll(&mut [PollFd::new(&socket, PollFlags::OUT)], Some(&Timespec::default())) != Ok(0)
}

/// Has the closing of a socket reset its connection.
pub fn reset_on_close(socket: impl AsFd) {
    // Failing that, the peer sees an ordinary end.
    let _ = sockopt::set_socket_linger(socket, Some(Duration::ZERO));
}

struct ConnectionEnd {
    socket: OwnedFd,
    /// Whether nothing more is read from it.
    is_drained: bool,
    /// Whether it took less than it was last sent.
    is_full: bool,
    has_failed: bool,
}

pub struct Connection {
    ends: [ConnectionEnd; 2],
    check: Option<ServerCheck>,
    is_established: bool,
    /// How many bytes have left the session.
    pub sent: u64,
}

impl Connection {
    pub fn new(session: OwnedFd, host: OwnedFd, check: Option<ServerCheck>) -> sys::Result<Connection> {
        for socket in [&session, &host] {
            // The program has already chosen how to batch its writes.
            sockopt::set_tcp_nodelay(socket, true)?;
            // Otherwise an urgent byte could make the bytes that are taken differ from those that were checked.
            sockopt::set_socket_oobinline(socket, true)?;
            sockopt::set_tcp_keepidle(socket, KEEPALIVE_IDLE)?;
            sockopt::set_socket_keepalive(socket, true)?;
        }
        let end = |socket| ConnectionEnd { socket, is_drained: false, is_full: false, has_failed: false };
        Ok(Connection { ends: [session, host].map(end), check, is_established: false, sent: 0 })
    }

    pub fn sockets(&self) -> [BorrowedFd<'_>; 2] {
        self.ends.each_ref().map(|end| end.socket.as_fd())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.check.as_ref()?.deadline
    }

    /// Whether the session may still have bytes for the host.
    pub fn is_sending(&self) -> bool {
        !self.ends[SESSION].is_drained
    }

    /// Moves what can be moved without waiting.
    pub fn advance(&mut self, buffer: &mut [u8]) -> RelayStep {
        // A `shutdown` would abort a socket that is still connecting, as it is while a server's backlog is full.
        self.is_established = self.is_established || is_writable(&self.ends[SESSION].socket);
        if !self.is_established {
            return RelayStep::Waiting;
        }
        let steps = [SESSION, HOST].map(|from| self.pump(from, buffer));
        if steps.contains(&RelayStep::Finished) {
            self.sockets().into_iter().for_each(reset_on_close);
            return RelayStep::Finished;
        }
        for (failed, other) in [(SESSION, HOST), (HOST, SESSION)] {
            if self.ends[failed].has_failed && self.ends[failed].is_drained {
                // Pass the reset on, so that a stream that was cut short does not look whole. A reset drops what has
                // not been sent, so wait for that: with this option a socket is writable only once nothing is left.
                let other = self.ends[other].socket.as_fd();
                if socket::set_option(other, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, 1).is_ok()
                    && !is_writable(other)
                {
                    return RelayStep::Waiting;
                }
                reset_on_close(other);
                return RelayStep::Finished;
            }
        }
        match self.ends.iter().all(|end| end.is_drained) {
            true if self.ends.iter().all(|end| !end.has_failed) => RelayStep::Finished,
            _ if steps.contains(&RelayStep::Ready) => RelayStep::Ready,
            _ => RelayStep::Waiting,
        }
    }

    /// Moves bytes in one direction. `Finished` means that the connection is refused.
    fn pump(&mut self, from: usize, buffer: &mut [u8]) -> RelayStep {
        let [session, host] = &mut self.ends;
        let (source, sink) = if from == SESSION { (session, host) } else { (host, session) };
        if source.is_drained {
            source.has_failed |= sockopt::socket_error(&source.socket) != Ok(Ok(()));
            return RelayStep::Waiting;
        }
        for _ in 0..BUFFERS_PER_TURN {
            if sink.is_full && !is_writable(&sink.socket) {
                return RelayStep::Waiting;
            }
            let length = match rustix::net::recv(&source.socket, &mut *buffer, RecvFlags::PEEK) {
                Err(Errno::AGAIN) => return RelayStep::Waiting,
                Ok((length @ 1.., _)) => length,
                ended => {
                    (source.is_drained, source.has_failed) = (true, source.has_failed || ended.is_err());
                    sink.has_failed |=
                        !source.has_failed && rustix::net::shutdown(&sink.socket, Shutdown::Write).is_err();
                    return RelayStep::Ready;
                }
            };
            match self.check.as_mut().filter(|_| from == SESSION).map(|check| check.judge(&buffer[..length])) {
                Some(CheckOutcome::Pending) => return RelayStep::Waiting,
                Some(CheckOutcome::Refused) => return RelayStep::Finished,
                Some(CheckOutcome::Passed) => self.check = None,
                None => {}
            }
            let sent = match rustix::net::send(&sink.socket, &buffer[..length], SendFlags::NOSIGNAL) {
                Ok(sent) => sent,
                Err(Errno::AGAIN) => 0,
                Err(_) => {
                    // What the sink sent before it failed can still be read.
                    (sink.has_failed, source.is_drained) = (true, true);
                    return RelayStep::Ready;
                }
            };
            sink.is_full = sent < length;
            self.sent += if from == SESSION { sent as u64 } else { 0 };
            // On a TCP socket, `MSG_TRUNC` drops bytes without copying them.
            if sent > 0 && rustix::net::recv(&source.socket, &mut buffer[..sent], RecvFlags::TRUNC) != Ok((sent, sent))
            {
                return RelayStep::Finished;
            }
        }
        RelayStep::Ready
    }
}
