//! Sockets and their addresses. We bind and connect our own copy of the program's socket.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags, ResolveFlags};

use super::create::{create, staging_name};
use crate::policy::Rule;
use crate::supervisor::net::Network;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, Reply, is_nonblocking};
use crate::supervisor::task::failure::{Checked, Failure, require};
use crate::sys::abi::sockaddr;
use crate::sys::privilege::{in_helper_process, privileged};
use crate::sys::{self, Errno, file, socket};

/// `socket`. One that is to be in the host's network namespace is made by the supervisor.
pub fn socket(call: &Call, recorder: &Recorder, network: &Network) -> Checked<Reply> {
    if !network.uses_host_socket(call.int(0), call.int(1)) {
        return super::transfer::create_channel(call, recorder, Reply::Proceed);
    }
    recorder.check_host_socket(&call.task)?;
    // We are in the host's network. The session's Unix sockets, abstract ones too, stay in its own.
    Ok(Reply::descriptor(socket::create(call.int(0), call.int(1), call.int(2))?, call.int(1)))
}

/// Our copy of the socket in the first argument.
pub fn socket_argument(call: &Call) -> Checked<Object> {
    let socket = call.descriptor(call.int(0))?;
    require(socket.stat.kind() == FileType::Socket && socket.zone() == Zone::Anonymous, Errno::NOTSOCK).map(|()| socket)
}

/// An address that a socket may use.
pub struct Address {
    /// As the program gave it.
    pub given: Vec<u8>,
    pub family: i32,
    is_own_network: bool,
}

impl Address {
    /// Copies an address from the tracee, and checks that `socket` may be given a new address at all.
    pub fn read(
        call: &Call,
        recorder: &Recorder,
        network: &Network,
        socket: &Object,
        address: u64,
        length: i32,
    ) -> Checked<Address> {
        require((0..=sockaddr::LONGEST as i32).contains(&length), Errno::INVAL)?;
        let (family, is_own_network) =
            (socket::family(socket.as_fd())?, socket::netns_cookie(socket.as_fd())? == recorder.own_network);
        let address = Address { given: call.bytes(address, length as usize)?, family, is_own_network };
        // A socket that came from the caller, at the start or later by `SCM_RIGHTS`, is in another network namespace,
        // and the caller may still hold it. If we bound or connected it for the session, the caller would have a
        // way in, and could be passed fds. So it keeps the peer that it has, and reaches nothing new.
        if !is_own_network && !network.uses_host_socket(family, socket::kind(socket.as_fd())?) {
            let has_fixed_peer =
                socket::kind(socket.as_fd())? != libc::SOCK_DGRAM && socket::peer_address(socket.as_fd()).is_ok();
            return Err(if has_fixed_peer { Errno::ISCONN.into() } else { address.refusal(call) });
        }
        Ok(address)
    }

    /// Where the kernel would connect or send an Internet socket. An IPv4 socket sends to an `AF_UNSPEC` address, and
    /// an IPv6 one takes an `AF_INET` one. The kernel refuses any other mismatch, and an address that is too short.
    fn inet(&self, is_connecting: bool) -> Option<SocketAddr> {
        let family = match (self.family, sockaddr::family(&self.given)) {
            (libc::AF_INET, Some(libc::AF_UNSPEC)) if is_connecting => return None,
            (libc::AF_INET, Some(libc::AF_INET | libc::AF_UNSPEC)) | (libc::AF_INET6, Some(libc::AF_INET)) => {
                libc::AF_INET
            }
            (libc::AF_INET6, Some(libc::AF_INET6)) => libc::AF_INET6,
            _ => return None,
        };
        sockaddr::inet(family, &self.given)
    }

    /// Checks the host to which a message with these flags is addressed.
    pub fn check_host(
        &self,
        call: &Call,
        recorder: &Recorder,
        network: &Network,
        socket: &Object,
        flags: i32,
    ) -> Checked<()> {
        let is_stream = socket::kind(socket.as_fd())? == libc::SOCK_STREAM;
        // A stream connects to the address with `MSG_FASTOPEN`, and can after `TCP_FASTOPEN_CONNECT`. Otherwise the
        // kernel ignores it, but another thread could set that option after a check.
        match self.inet(is_stream) {
            None => Ok(()),
            Some(to) if !self.is_own_network => network.check_host_socket(call, recorder, socket, to),
            Some(to) if is_stream => network.check_fast_open(call, recorder, socket, to, flags),
            Some(to) => network.check_datagram(call, recorder, socket, to),
        }
    }

    /// `0.0.0.0` is checked as the loopback. But the kernel takes it for the sender's own address, which `bind` or
    /// `IP_PKTINFO` can make any of the machine's. So a socket of the host's is given `127.0.0.1` in its place.
    fn as_checked(&self) -> Vec<u8> {
        let is_any = |to: &SocketAddr| !self.is_own_network && to.ip().to_canonical() == Ipv4Addr::UNSPECIFIED;
        match self.inet(false).filter(|to| is_any(to) && to.port() != 0) {
            Some(to) if to.is_ipv6() => sockaddr::from_inet((Ipv4Addr::LOCALHOST.to_ipv6_mapped(), to.port()).into()),
            // The family stays, since `connect` takes `AF_UNSPEC` as no address at all.
            Some(_) => [&self.given[..4], &Ipv4Addr::LOCALHOST.octets(), &self.given[8..]].concat(),
            None => self.given.clone(),
        }
    }

    fn path(&self) -> Option<&[u8]> {
        sockaddr::unix_path(&self.given).filter(|_| self.family == libc::AF_UNIX)
    }

    fn refusal(&self, call: &Call) -> Failure {
        let shown = match sockaddr::inet(self.family, &self.given) {
            Some(address) => format!("{} port {}", address.ip(), address.port()),
            None => "the host's network".to_owned(),
        };
        let unlisted =
            call.tree().policy.hosts.unlisted.as_ref().filter(|_| call.tree().policy.hosts.listed.is_empty());
        Failure::refused(Rule::Network, shown, unlisted.map(|labels| labels.low.clone()))
    }

    /// For a Unix socket path, checks the socket file and returns it with an address under `/proc/self/fd`, so that a
    /// rename cannot redirect the syscall (TOCTOU). Any other address is returned as it was checked.
    pub fn destination(&self, call: &Call) -> Checked<(Option<Object>, Vec<u8>)> {
        let Some(path) = self.path() else { return Ok((None, self.as_checked())) };
        let file = call.find(libc::AT_FDCWD, path, true)?.existing()?;
        if file.zone() == Zone::System {
            return Err(file.refusal(Rule::Device));
        }
        let ours = sockaddr::from_path(file::proc_fd_path(&file.writable(call.subject())?).as_bytes());
        Ok((Some(file), ours))
    }

    /// Turns `ENETUNREACH` in the session's loopback-only network into a refusal, which `mls why` can explain.
    pub fn explain(&self, call: &Call, error: Errno) -> Failure {
        if error == Errno::NETUNREACH && self.is_own_network { self.refusal(call) } else { error.into() }
    }
}

pub fn connect(call: &Call, recorder: &'static Recorder, network: &Network) -> Checked<Reply> {
    let socket = socket_argument(call)?;
    let address = Address::read(call, recorder, network, &socket, call.word(1), call.int(2))?;
    if let Some(to) = address.inet(true) {
        if !address.is_own_network {
            network.check_host_socket(call, recorder, &socket, to)?;
        } else if socket::kind(socket.as_fd())? != libc::SOCK_STREAM {
            network.check_datagram(call, recorder, &socket, to)?;
        } else if let Some(relay) = network.relay_for(to)? {
            return network.connect(call, recorder, relay, &socket, to).and(DONE);
        }
    }
    // Only CAP_NET_ADMIN may connect a netlink socket to another or to a group. The supervisor, which
    // makes the call, has that capability in the session's network, so the kernel would not refuse.
    require(
        address.family != libc::AF_NETLINK || address.given.iter().skip(4).take(8).all(|&byte| byte == 0),
        Errno::PERM,
    )?;
    let (file, ours) = address.destination(call)?;
    if address.family == libc::AF_UNIX {
        recorder.connecting(&socket, file.as_ref())?;
        super::peers::note_client(call, &socket)?;
    }
    let connect = || socket::connect(socket.as_fd(), &ours);
    let can_wait = !is_nonblocking(&socket) && socket::kind(socket.as_fd())? != libc::SOCK_DGRAM;
    if can_wait { call.blocking(connect) } else { connect() }.map_err(|error| address.explain(call, error))?;
    DONE
}

/// `getpeername`. A relayed socket reports the address that it was given. No check depends on this.
pub fn peer_address(call: &Call, network: &Network) -> Checked<Reply> {
    let socket = network.reach.is_relayed().then(|| socket_argument(call)).transpose()?;
    let Some(peer) = socket.and_then(|socket| network.destination_of(socket.as_fd())) else {
        return Ok(Reply::Proceed);
    };
    let room = usize::try_from(call.task.read_struct::<i32>(call.word(2))?).or(Err(Errno::INVAL))?;
    let address = sockaddr::from_inet(peer);
    call.task.write(call.word(1), &address[..room.min(address.len())])?;
    call.task.write(call.word(2), &(address.len() as u32).to_ne_bytes())?;
    DONE
}

/// `bind`. A Unix socket path creates a file, which is checked and labelled as any other.
pub fn bind(call: &Call, recorder: &Recorder, network: &Network) -> Checked<Reply> {
    let socket = socket_argument(call)?;
    let address = Address::read(call, recorder, network, &socket, call.word(1), call.int(2))?;
    recorder.binding_address(address.family, &address.given, call.tasks);
    let Some(path) = address.path() else {
        // We own the session's network, so the kernel would let us have a low port there.
        let is_low =
            matches!((address.family, sockaddr::port(&address.given)), (libc::AF_INET | libc::AF_INET6, Some(1..1024)));
        require(!(is_low && address.is_own_network), Errno::ACCESS)?;
        socket::bind(socket.as_fd(), &address.given)?;
        return DONE;
    };
    let last = call.walk(ResolveFlags::empty()).find_parent(|| call.fd_or_cwd(libc::AT_FDCWD), path)?;
    require(!last.has_slash || !last.is_real_name(), Errno::NOENT)?;
    if last.directory.zone().is_persistent() {
        recorder.exposing_socket(&last.directory)?;
    }
    let made = create(call, recorder, &last, |directory, name| {
        bind_as(socket.as_fd(), &address.given, path, directory, name).map(|()| None)
    });
    let file = made.map_err(|failure| if failure.is(Errno::EXIST) { Errno::ADDRINUSE.into() } else { failure })?;
    recorder.bound(&socket, &address.given, &file).and(DONE)
}

/// Binds a socket so that its file is `name` in `directory`, and its address is still the program's own.
///
/// The kernel looks the address up by itself, and peers read it back. So we let it do that under a
/// root of our own making, which no session can touch, and then move the file into place.
fn bind_as(
    socket: BorrowedFd<'_>,
    address: &[u8],
    path: &[u8],
    directory: BorrowedFd<'_>,
    name: &[u8],
) -> sys::Result<()> {
    let (stage, umask) = (staging_name(), rustix::process::umask(Mode::empty()));
    rustix::fs::mkdirat(directory, &stage[..], Mode::RWXU)?;
    let bind_under = |root: OwnedFd| {
        in_helper_process(&mut || {
            rustix::process::fchdir(&root)?;
            privileged(|| rustix::process::chroot(c"."))?;
            let steps = (1..path.len()).filter(|&end| path[end] == b'/').map(|end| &path[..end]);
            // A step such as `..` exists already. Any other failure makes the bind fail.
            let made: Vec<_> = steps.filter(|step| rustix::fs::mkdir(*step, Mode::RWXU).is_ok()).collect();
            rustix::process::umask(umask);
            let bound = socket::bind(socket, address)
                .and_then(|()| rustix::fs::renameat_with(CWD, path, directory, name, RenameFlags::NOREPLACE));
            // The file is still here only if the rename failed, which `bound` reports.
            let _ = rustix::fs::unlink(path);
            made.into_iter().rev().try_for_each(rustix::fs::rmdir).and(bound)
        })
    };
    let bound = file::open_path(directory, &stage).and_then(bind_under);
    rustix::fs::unlinkat(directory, &stage[..], AtFlags::REMOVEDIR).and(bound)
}
