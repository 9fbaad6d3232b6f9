//! How a session gets to a port that another has published.
//!
//! The kernel tells a publisher which account a client belongs to, but every session of a personal tree has the same
//! one. So each TCP socket that a supervisor connects on the host bears a mark, and a publisher takes a marked client
//! only if that client's supervisor has asked for it. A check by the client alone could be raced: a program can leave
//! its SYN to be sent again after the port has been published.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{SocketAddrUnix, sockopt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::label::Label;
use crate::sys::stat::Stat;
use crate::sys::{self, socket};
use crate::tree::Tree;

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_MESSAGE: u64 = 16 << 10;

/// The mark is `IP_RECVERR_RFC4884`. It does nothing on a TCP socket, sock_diag(7) shows it, and the syscall table
/// keeps a program from clearing it.
pub fn mark_as_sessions(socket: BorrowedFd<'_>) -> sys::Result<()> {
    socket::set_option(socket, libc::IPPROTO_IP, linux_raw_sys::net::IP_RECVERR_RFC4884 as i32, 1)
}

/// What two sessions must have in common for one to reach the other's port.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionIdentity {
    /// The device and inode of the tree's root.
    tree: (u64, u64),
    pub label: Label,
}

/// A supervisor's request to a publisher, which answers with its own [`SessionIdentity`].
#[derive(Serialize, Deserialize)]
pub struct AdmissionRequest {
    pub session: SessionIdentity,
    /// The `SO_COOKIE` of the socket that is about to connect, if there is one.
    pub cookie: Option<u64>,
}

/// What a port of the host's loopback is to a session.
#[derive(PartialEq, Eq)]
pub enum Publication {
    Unpublished,
    Open,
    /// With its label, if it is of this tree and its publisher has answered.
    Closed(Option<Label>),
}

/// The start of the abstract address at which a publisher of this account listens. The port follows it.
fn address_prefix() -> String {
    format!("mls-run/1/published/{}/", rustix::process::geteuid().as_raw())
}

pub fn control_address(port: u16) -> sys::Result<SocketAddrUnix> {
    SocketAddrUnix::new_abstract_name(format!("{}{port}", address_prefix()).as_bytes())
}

/// Anyone can bind or connect to an abstract address, so each side checks the other.
pub fn is_own_account(stream: &UnixStream) -> bool {
    socket::peer_uid(std::os::fd::AsFd::as_fd(stream)) == Ok(rustix::process::geteuid().as_raw())
}

pub fn write_message(mut stream: &UnixStream, message: &impl Serialize) -> std::io::Result<()> {
    stream.write_all(&serde_json::to_vec(message)?)?;
    stream.shutdown(Shutdown::Write)
}

pub fn read_message<T: DeserializeOwned>(stream: &UnixStream) -> std::io::Result<T> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut message = Vec::new();
    stream.take(MAX_MESSAGE).read_to_end(&mut message)?;
    Ok(serde_json::from_slice(&message)?)
}

impl SessionIdentity {
    pub fn new(tree: &Tree, label: &Label) -> sys::Result<SessionIdentity> {
        let root = Stat::of(&tree.root)?.file_id();
        Ok(SessionIdentity { tree: (root.device, root.inode), label: label.clone() })
    }

    /// Asks the publisher of a port, if there is one, and has it admit `client`. A publisher that cannot be found
    /// admits nothing, so that failure opens nothing.
    pub fn ask(&self, port: u16, client: Option<BorrowedFd<'_>>) -> sys::Result<Publication> {
        let stream = UnixStream::from(socket::create(libc::AF_UNIX, libc::SOCK_STREAM | libc::SOCK_NONBLOCK, 0)?);
        if rustix::net::connect(&stream, &control_address(port)?).is_err() || !is_own_account(&stream) {
            return Ok(Publication::Unpublished);
        }
        let request =
            AdmissionRequest { session: self.clone(), cookie: client.map(sockopt::socket_cookie).transpose()? };
        Ok(match write_message(&stream, &request).and_then(|()| read_message::<SessionIdentity>(&stream)) {
            Ok(publisher) if publisher == *self => Publication::Open,
            Ok(publisher) if publisher.tree == self.tree => Publication::Closed(Some(publisher.label)),
            _ => Publication::Closed(None),
        })
    }

    /// Whether a running session of this tree has published a port at this label.
    pub fn has_published_port(&self) -> bool {
        let (sockets, prefix) =
            (std::fs::read("/proc/net/unix").unwrap_or_default(), format!(" @{}", address_prefix()));
        let sockets = String::from_utf8_lossy(&sockets);
        let mut ports = sockets.lines().filter_map(|line| line.split_once(&prefix)?.1.parse().ok());
        ports.any(|port| self.ask(port, None) == Ok(Publication::Open))
    }
}
