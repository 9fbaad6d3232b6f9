//! Sending to an address, or with control data. Both are in the program's memory, so we copy the
//! message once and send it ourselves.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use super::credentials::Sender;
use super::socket::{Address, socket_argument};
use crate::supervisor::net::Network;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::Object;
use crate::supervisor::taint::Recorder;
use crate::supervisor::taint::{Endpoint, Span};
use crate::supervisor::task::call::{Reply, is_nonblocking};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::abi::cmsg::{self, ControlMessage};
use crate::sys::abi::msghdr::{self, IoVec, MMSGHDR_SIZE, MSG_LEN_OFFSET, MsgHdr, UIO_MAXIOV};
use crate::sys::abi::sockaddr;
use crate::sys::stat::Stat;
use crate::sys::{Errno, socket};

/// A stream is sent in pieces of this size.
const PIECE: usize = 256 << 10;
/// The kernel refuses a datagram of this size.
const MAX_DATAGRAM: usize = 8 << 20;
/// The default of `net.core.optmem_max`, which limits control data.
const OPTMEM_MAX: u64 = 128 << 10;

struct Message {
    address: Option<Address>,
    parts: Vec<IoVec>,
    control: Vec<u8>,
}

impl Message {
    fn read(call: &Call, recorder: &Recorder, network: &Network, socket: &Object, header: u64) -> Checked<Message> {
        let header: MsgHdr = call.task.read_struct(header)?;
        require(header.msg_iovlen <= UIO_MAXIOV, Errno::MSGSIZE)?;
        require(header.msg_controllen <= OPTMEM_MAX, Errno::NOBUFS)?;
        let name_length = if header.msg_name == 0 { 0 } else { header.msg_namelen.min(sockaddr::LONGEST as i32) };
        let parts = msghdr::iovecs(&call.bytes(header.msg_iov, size_of::<IoVec>() * header.msg_iovlen as usize)?)?;
        Ok(Message {
            address: (name_length != 0)
                .then(|| Address::read(call, recorder, network, socket, header.msg_name, name_length))
                .transpose()?,
            parts,
            control: call.bytes(header.msg_control, header.msg_controllen as usize)?,
        })
    }

    /// The piece of its data that starts at `offset`.
    fn piece(&self, call: &Call, mut offset: usize, size: usize) -> Checked<Vec<u8>> {
        let mut piece = Vec::new();
        for &IoVec { iov_base: address, iov_len: length } in &self.parts {
            let skipped = offset.min(length);
            offset -= skipped;
            piece.extend(call.bytes(address.wrapping_add(skipped as u64), (length - skipped).min(size - piece.len()))?);
        }
        Ok(piece)
    }
}

/// Rewrites `SCM_RIGHTS` to hold our copies of the tracee's fds. Returns them: they must stay open until the send.
fn translate_control(call: &Call, control: &mut [u8]) -> Checked<Vec<OwnedFd>> {
    let mut passed = Vec::new();
    for message in cmsg::parse(control) {
        let ControlMessage::Rights(numbers) = message? else { continue };
        for number in numbers {
            require(passed.len() < cmsg::MAX_FDS, Errno::INVAL)?;
            let copy = call.task.descriptor(number.get())?;
            number.set(copy.as_raw_fd());
            passed.push(copy);
        }
    }
    Ok(passed)
}

/// Records the flow and sends one message, on our copy of the socket. Returns the number of bytes sent.
fn send(
    call: &Call,
    recorder: &Recorder,
    network: &Network,
    socket: &Object,
    mut message: Message,
    flags: i32,
) -> Checked<usize> {
    message.address.iter().try_for_each(|address| address.check_host(call, recorder, network, socket, flags))?;
    let (fd, family) = (socket.as_fd(), socket::family(socket.as_fd())?);
    let passed = translate_control(call, &mut message.control)?;
    let sender = Sender::choose(call, family, &mut message.control)?;
    let (file, mut address) =
        message.address.as_ref().map_or(Ok((None, Vec::new())), |address| address.destination(call))?;
    if family == libc::AF_NETLINK {
        // With an address, netlink checks only the sender's capabilities, and we have `CAP_NET_ADMIN` in the session's
        // network namespace. Without one it also checks those of the socket's opener.
        address.clear();
    }
    // A Unix socket of any other kind sends to its peer, whatever address it is given.
    let is_stream = socket::kind(fd)? == libc::SOCK_STREAM;
    let is_addressable = family != libc::AF_UNIX || socket::kind(fd)? == libc::SOCK_DGRAM;
    let destination =
        message.address.as_ref().filter(|_| is_addressable).map(|address| (&address.given[..], file.as_ref()));
    for passed in &passed {
        recorder.sending_fd(socket, destination, Stat::of(passed)?.file_id())?;
    }
    let end = destination.map_or(Endpoint::Object(socket), |(given, file)| Endpoint::Addressed(socket, given, file));
    let mut control = [&sender.credentials[..], &message.control].concat();
    let total = message.parts.iter().fold(0_usize, |sum, part| sum.saturating_add(part.iov_len)).min(i32::MAX as usize);
    let can_wait = flags & libc::MSG_DONTWAIT == 0 && !is_nonblocking(fd);
    let (mut sent, mut waits) = (0, flags & libc::MSG_FASTOPEN != 0 && can_wait);
    loop {
        let piece = message.piece(call, sent, (total - sent).min(if is_stream { PIECE } else { MAX_DATAGRAM }))?;
        recorder.transfer(&call.task, call.tasks, None, Some(end), Span::Call)?;
        let attempt = |flags| sender.send(fd, &address, &piece, &control, flags);
        match if waits { call.blocking(|| attempt(flags)) } else { attempt(flags | libc::MSG_DONTWAIT) } {
            Ok(length) if sent + length == total || length < piece.len() && (waits || !can_wait) => {
                return Ok(sent + length);
            }
            Ok(length) => (sent, control) = (sent + length, sender.credentials.clone()),
            Err(Errno::AGAIN) if can_wait && !waits => waits = true,
            Err(_) if sent > 0 => return Ok(sent),
            Err(error) => {
                if error == Errno::PIPE && flags & libc::MSG_NOSIGNAL == 0 && is_stream {
                    call.task.signal(libc::SIGPIPE);
                }
                return Err(message.address.map_or(error.into(), |address| address.explain(call, error)));
            }
        }
    }
}

pub fn sendto(call: &Call, recorder: &Recorder, network: &Network) -> Checked<Reply> {
    let socket = socket_argument(call)?;
    let address = (call.int(5) != 0)
        .then(|| Address::read(call, recorder, network, &socket, call.word(4), call.int(5)))
        .transpose()?;
    let data = IoVec { iov_base: call.word(1), iov_len: call.word(2) as usize };
    let message = Message { address, parts: vec![data], control: Vec::new() };
    send(call, recorder, network, &socket, message, call.int(3)).map(|sent| Reply::Value(sent as i64))
}

pub fn sendmsg(call: &Call, recorder: &Recorder, network: &Network) -> Checked<Reply> {
    let socket = socket_argument(call)?;
    send(call, recorder, network, &socket, Message::read(call, recorder, network, &socket, call.word(1))?, call.int(2))
        .map(|sent| Reply::Value(sent as i64))
}

pub fn sendmmsg(call: &Call, recorder: &Recorder, network: &Network) -> Checked<Reply> {
    let (socket, count) = (socket_argument(call)?, u64::from(call.int(2) as u32).min(UIO_MAXIOV));
    for index in 0..count {
        let header = call.word(1).wrapping_add(index * MMSGHDR_SIZE);
        match Message::read(call, recorder, network, &socket, header)
            .and_then(|message| send(call, recorder, network, &socket, message, call.int(3)))
        {
            Ok(sent) => call.task.write(header.wrapping_add(MSG_LEN_OFFSET), &(sent as u32).to_ne_bytes())?,
            Err(failure) if index == 0 => return Err(failure),
            Err(_) => return Ok(Reply::Value(index as i64)),
        }
    }
    Ok(Reply::Value(count as i64))
}
