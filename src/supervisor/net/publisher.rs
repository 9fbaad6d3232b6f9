//! `--publish`: a port on the host's loopback that leads to the same port in the session.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indexmap::IndexSet;
use rustix::event::{PollFd, PollFlags};
use rustix::net::sockopt;

use super::connection::{Connection, reset_on_close};
use super::loopback::{LOOPBACKS, tcp_socket};
use super::published::{self, AdmissionRequest, SessionIdentity};
use super::relay::{Relay, Relayed};
use crate::sys::{self, Errno, sock_diag, socket};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 4096;
/// How many of the sockets that other supervisors have asked for are remembered.
const MAX_ADMITTED: usize = 8192;

pub struct Publisher {
    port: u16,
    listeners: Vec<TcpListener>,
    /// Where other supervisors ask: see [`published`].
    control: UnixListener,
    diag: OwnedFd,
}

fn listen(address: SocketAddr) -> sys::Result<TcpListener> {
    let socket = tcp_socket(address.ip())?;
    sockopt::set_socket_reuseaddr(&socket, true)?;
    rustix::net::bind(&socket, &address)?;
    rustix::net::listen(&socket, BACKLOG).map(|()| socket.into())
}

impl Publisher {
    pub fn new(port: u16) -> Result<Publisher> {
        Publisher::bind(port).with_context(|| format!("cannot publish port {port}"))
    }

    fn bind(port: u16) -> Result<Publisher> {
        const IN_USE: &str = "it is in use on the host's loopback: end what listens there, or choose another";
        let mut listeners = Vec::new();
        for address in LOOPBACKS {
            match listen((address, port).into()) {
                Err(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL) if address.is_ipv6() => {}
                Err(Errno::ADDRINUSE) => anyhow::bail!(IN_USE),
                listener => listeners.push(listener?),
            }
        }
        let control = socket::create(libc::AF_UNIX, libc::SOCK_STREAM | libc::SOCK_NONBLOCK, 0)?;
        rustix::net::bind(&control, &published::control_address(port)?).context(IN_USE)?;
        rustix::net::listen(&control, BACKLOG)?;
        let diag = sock_diag::open().context(super::NO_SOCK_DIAG)?;
        ensure!(sock_diag::is_listening(diag.as_fd(), (LOOPBACKS[0], port).into())?, super::NO_SOCK_DIAG);
        Ok(Publisher { port, listeners, control: control.into(), diag })
    }

    /// The port's thread. A client that is refused, or that finds no server, has its connection reset.
    pub fn serve(&self, own: &SessionIdentity, relay: &Relay) -> ! {
        let mut admitted = IndexSet::new();
        loop {
            let sockets = self.listeners.iter().map(AsFd::as_fd).chain([self.control.as_fd()]);
            let mut polled: Vec<_> = sockets.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            let mut is_idle = rustix::event::poll(&mut polled, None).is_ok();
            if let Ok((asker, _)) = self.control.accept() {
                is_idle = false;
                answer(&asker, own, &mut admitted).unwrap_or_else(|error| tracing::debug!("no admission: {error}"));
            }
            for (client, _) in self.listeners.iter().flat_map(TcpListener::accept) {
                is_idle = false;
                match self.connect(&client, &admitted, relay) {
                    Ok(session) => {
                        Connection::new(session, client.into(), None).map(Relayed::Open).map_or((), |it| relay.add(it))
                    }
                    Err(_) => reset_on_close(client),
                }
            }
            if is_idle {
                // `accept` has failed, as it does while we are out of fds.
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }

    /// Checks a client, and connects to the session's server for it.
    fn connect(&self, client: &TcpStream, admitted: &IndexSet<u64>, relay: &Relay) -> Result<OwnedFd> {
        let found = sock_diag::find(self.diag.as_fd(), client.peer_addr()?, client.local_addr()?)?;
        // If the client's socket is gone, the kernel finds whatever listens on its port.
        let found = found.filter(|found| !found.is_listening).context("the client is gone")?;
        let is_own_account = found.owner == Some(rustix::process::geteuid().as_raw());
        let is_in_no_session = found.has_recverr_rfc4884 == Some(false);
        ensure!(admitted.contains(&found.cookie) || is_own_account && is_in_no_session, "the client is refused");
        client.set_nonblocking(true)?;
        relay.require_room()?;
        Ok(relay.loopback.connect(self.port)?)
    }
}

/// Answers another supervisor, and admits its socket if its session is of this tree and label.
fn answer(asker: &UnixStream, own: &SessionIdentity, admitted: &mut IndexSet<u64>) -> Result<()> {
    ensure!(published::is_own_account(asker), "it is another account's");
    let AdmissionRequest { session, cookie } = published::read_message(asker)?;
    if admitted.len() >= MAX_ADMITTED {
        admitted.drain(..MAX_ADMITTED / 2);
    }
    admitted.extend(cookie.filter(|_| session == *own));
    Ok(published::write_message(asker, own)?)
}
