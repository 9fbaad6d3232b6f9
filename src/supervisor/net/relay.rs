//! The thread that moves the bytes of every relayed connection. Nothing in it blocks, and it decrypts nothing.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};

use super::connection::{Connection, RelayStep};
use super::dial::{Dialer, WaitingSocket};
use super::loopback::SessionLoopback;
use super::server_check::ServerCheck;
use crate::sys::{self, Errno};

/// The one buffer that all connections share.
const BUFFER_SIZE: usize = 256 << 10;
const MAX_CONNECTIONS: usize = 16_384;
/// The fds that connections leave to the rest of the supervisor.
const RESERVED_FDS: usize = 512;
/// How often deadlines are looked at, while there are any.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// After the session has ended, how long a host may take no bytes before the rest are dropped.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Relayed {
    Dialing(Dialer, WaitingSocket, Option<ServerCheck>),
    Open(Connection),
    Closed,
}

pub struct Relay {
    pub loopback: SessionLoopback,
    epoll: OwnedFd,
    /// Each by the number that its sockets' epoll events carry.
    connections: Mutex<FxHashMap<u64, Arc<Mutex<Relayed>>>>,
    next_number: AtomicU64,
}

impl Relay {
    pub fn new(loopback: SessionLoopback) -> sys::Result<Relay> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Relay { loopback, epoll, connections: Mutex::default(), next_number: 0.into() })
    }

    /// Fails with `ENOBUFS` if there are too many connections for one more.
    pub fn require_room(&self) -> sys::Result<()> {
        let limit = MAX_CONNECTIONS.min(sys::descriptor_limit().saturating_sub(RESERVED_FDS).max(64) / 2);
        if self.connections.lock().len() < limit { Ok(()) } else { Err(Errno::NOBUFS) }
    }

    /// Takes a connection over. If its host has already answered, it is complete when this returns.
    pub fn add(&self, relayed: Relayed) {
        let (number, shared) = (self.next_number.fetch_add(1, SeqCst), Arc::new(Mutex::new(relayed)));
        let mut relayed = shared.lock();
        self.connections.lock().insert(number, shared.clone());
        self.set_up(number, &mut relayed);
        if matches!(*relayed, Relayed::Closed) {
            self.connections.lock().remove(&number);
        }
    }

    fn watch(&self, number: u64, socket: BorrowedFd<'_>) -> sys::Result<()> {
        let events = EventFlags::IN | EventFlags::OUT | EventFlags::ET;
        match epoll::add(&self.epoll, socket, EventData::new_u64(number), events) {
            Err(Errno::EXIST) => Ok(()),
            added => added,
        }
    }

    /// Joins the program's socket to its host's once that has connected, and watches the sockets that there are.
    fn set_up(&self, number: u64, relayed: &mut Relayed) {
        let watched = |connection: Connection| {
            connection.sockets().into_iter().try_for_each(|socket| self.watch(number, socket))?;
            Ok(Relayed::Open(connection))
        };
        *relayed = match std::mem::replace(relayed, Relayed::Closed) {
            Relayed::Dialing(mut dialer, waiting, check) => {
                let joined = match dialer.is_connected() {
                    Ok(false) => match self.watch(number, std::os::fd::AsFd::as_fd(&dialer.socket)) {
                        Ok(()) => return *relayed = Relayed::Dialing(dialer, waiting, check),
                        Err(error) => Err(error),
                    },
                    connected => connected
                        .and_then(|_| self.loopback.complete(waiting.address))
                        .and_then(|session| Connection::new(session, dialer.socket, check)),
                };
                joined.and_then(watched).inspect_err(|&error| waiting.fail(&self.loopback, error))
            }
            Relayed::Open(connection) => watched(connection),
            Relayed::Closed => return,
        }
        .unwrap_or(Relayed::Closed);
    }

    /// Advances one connection. Also returns whether it has a deadline.
    fn advance(&self, number: u64, buffer: &mut [u8]) -> (RelayStep, bool) {
        let Some(shared) = self.connections.lock().get(&number).cloned() else { return (RelayStep::Finished, false) };
        let mut relayed = shared.lock();
        if matches!(*relayed, Relayed::Dialing(..)) {
            self.set_up(number, &mut relayed);
        }
        let (step, deadline) = match &mut *relayed {
            Relayed::Dialing(dialer, ..) => (RelayStep::Waiting, dialer.deadline),
            Relayed::Open(connection) => (connection.advance(buffer), connection.deadline()),
            Relayed::Closed => (RelayStep::Finished, None),
        };
        if step == RelayStep::Finished {
            *relayed = Relayed::Closed;
            self.connections.lock().remove(&number);
        }
        (step, deadline.is_some())
    }

    /// The relay's thread.
    pub fn run(&self) -> ! {
        let (mut buffer, mut events) = (vec![0; BUFFER_SIZE], Vec::with_capacity(256));
        let (mut ready, mut timed, mut last_tick) = (FxHashSet::default(), FxHashSet::default(), Instant::now());
        loop {
            let timeout =
                if ready.is_empty() { (!timed.is_empty()).then_some(TICK) } else { Some(Timespec::default()) };
            // It fails only when a stop of the supervisor interrupts it.
            let _ = epoll::wait(&self.epoll, rustix::buffer::spare_capacity(&mut events), timeout.as_ref());
            ready.extend(events.drain(..).map(|event| event.data.u64()));
            if last_tick.elapsed().as_nanos() >= TICK.tv_nsec as u128 {
                last_tick = Instant::now();
                ready.extend(timed.drain());
            }
            ready.retain(|&number| {
                let (step, has_deadline) = self.advance(number, &mut buffer);
                timed.extend(has_deadline.then_some(number));
                step == RelayStep::Ready
            });
        }
    }

    /// Call when the session's processes have ended. Waits until what they sent has been passed on, as the kernel
    /// would go on sending it for a socket of their own.
    pub fn drain(&self) {
        let (mut before, mut since) = (0, Instant::now());
        while since.elapsed() < DRAIN_TIMEOUT {
            let all: Vec<_> = self.connections.lock().values().cloned().collect();
            let sending = all.iter().filter_map(|relayed| match &*relayed.lock() {
                Relayed::Open(connection) if connection.is_sending() => Some(connection.sent),
                _ => None,
            });
            let Some(sent) = sending.reduce(u64::wrapping_add) else { return };
            if sent != before {
                (before, since) = (sent, Instant::now());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
