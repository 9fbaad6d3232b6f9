//! Filters inotify events. An event in a shared directory would reveal the name of a higher file. So the supervisor
//! holds the real inotify fd, and the tracee gets a socket that carries only the events about objects that the session
//! dominates.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::OFlags;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::supervisor::task::affinity;
use crate::sys::abi::inotify::event;
use crate::sys::affinity::THIS_THREAD;
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno, file};
use crate::tree::is_reserved;

/// The kernel's default limit on queued events.
const MAX_QUEUED_EVENTS: usize = 16384;
const ARRIVALS: u32 = libc::IN_CREATE | libc::IN_MOVED_TO;
const DEPARTURES: u32 = libc::IN_DELETE | libc::IN_MOVED_FROM;

/// Each watcher, by the socket that the program has.
#[derive(Default)]
pub struct Watchers(Mutex<FxHashMap<FileId, Arc<Watcher>>>);

pub struct Watcher {
    resolver: &'static Resolver,
    inotify: OwnedFd,
    socket: OwnedFd,
    /// An eventfd that wakes the watcher's thread when events are waiting for room in the socket.
    wakeup: OwnedFd,
    state: Mutex<WatcherState>,
}

#[derive(Default)]
struct WatcherState {
    watches: FxHashMap<i32, InotifyWatch>,
    queue: VecDeque<Vec<u8>>,
    /// The cookie of the last move from a staging name. Its other half is really a creation.
    staged: Option<u32>,
}

#[derive(Default)]
struct InotifyWatch {
    mask: u32,
    directory: Option<Object>,
    /// The names that the session could see. When one goes, its label can no longer be asked.
    names: FxHashSet<Vec<u8>>,
}

impl Watchers {
    /// Returns the program's end.
    pub fn create(&'static self, resolver: &'static Resolver, is_nonblocking: bool) -> sys::Result<OwnedFd> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        let (socket, theirs) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        rustix::io::ioctl_fionbio(&theirs, is_nonblocking)?;
        rustix::net::shutdown(&theirs, rustix::net::Shutdown::Write)?;
        let wakeup = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let watcher = Arc::new(Watcher { resolver, inotify, socket, wakeup, state: Mutex::default() });
        let file_id = Stat::of(&theirs)?.file_id();
        let mut all = self.0.lock();
        all.insert(file_id, watcher.clone());
        let run = move || {
            affinity::restore_own_affinity(THIS_THREAD);
            watcher.run();
            self.0.lock().remove(&file_id);
        };
        if std::thread::Builder::new().spawn(run).is_err() {
            all.remove(&file_id);
            return Err(Errno::NOMEM);
        }
        Ok(theirs)
    }

    pub fn get(&self, socket: &Stat) -> Option<Arc<Watcher>> {
        self.0.lock().get(&socket.file_id()).cloned()
    }

    /// Processes every pending event. Call it before a name is removed, while that name's label can still be read.
    /// After removing a directory, call it again with `removed`, to close our fd of it: the kernel sends
    /// `IN_DELETE_SELF` only when the last fd is closed.
    pub fn flush_events(&self, removed: Option<&Object>) {
        for watcher in self.0.lock().values() {
            let mut state = watcher.state.lock();
            watcher.forward_events(&mut state);
            for watch in state.watches.values_mut() {
                watch
                    .directory
                    .take_if(|it| removed.is_some_and(|removed| removed.stat.file_id() == it.stat.file_id()));
            }
        }
    }
}

impl Watcher {
    /// The watcher's thread. It forwards events until the tracee's end of the socket is closed.
    fn run(&self) {
        loop {
            let room = if self.state.lock().queue.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
            let mut polled = [
                PollFd::new(&self.socket, room),
                PollFd::new(&self.inotify, PollFlags::IN),
                PollFd::new(&self.wakeup, PollFlags::IN),
            ];
            if poll(&mut polled, None).is_ok() && polled[0].revents().contains(PollFlags::HUP) {
                return;
            }
            let mut state = self.state.lock();
            self.forward_events(&mut state);
            // Resets the eventfd. `EAGAIN` means that it was not set.
            let _ = rustix::io::read(&self.wakeup, &mut [0; 8]);
        }
    }

    /// Adds or changes a watch, and returns its watch descriptor.
    pub fn add(&self, object: &Object, mask: u32) -> sys::Result<i32> {
        let mut state = self.state.lock();
        // We need to see every name come and go, whatever the program asks for.
        let adds = if mask & libc::IN_MASK_CREATE == 0 { libc::IN_MASK_ADD } else { 0 };
        let names = if object.stat.is_directory() { ARRIVALS | DEPARTURES } else { 0 };
        let wanted = mask & !(libc::IN_DONT_FOLLOW | libc::IN_ONESHOT) | adds | names;
        let id = inotify::add_watch(&self.inotify, file::proc_fd_path(object), WatchFlags::from_bits_retain(wanted))?;
        let watch = state.watches.entry(id).or_default();
        watch.mask = if mask & libc::IN_MASK_ADD == 0 { mask } else { watch.mask | mask };
        if object.stat.is_directory() && watch.directory.replace(object.clone()).is_none() {
            // An entry that cannot be read or checked is left out, and so stays hidden.
            let directory = self.resolver.in_view(object.clone())?;
            let real = directory.layers.as_ref().and_then(|layers| layers.real.as_ref());
            for layer in [object].into_iter().chain(real) {
                let names = file::entries(file::reopen(layer, OFlags::RDONLY)?)?.into_iter().map(|(name, ..)| name);
                watch.names.extend(names.filter(|name| self.resolver.is_listed(&directory, name) == Ok(true)));
            }
        }
        Ok(id)
    }

    pub fn remove(&self, id: i32) -> sys::Result<()> {
        inotify::remove_watch(&self.inotify, id)
    }

    /// Takes as many whole events as fit, as a read of the kernel's queue would. `theirs` is the program's end.
    pub fn take(&self, theirs: impl AsFd, room: usize) -> sys::Result<Vec<u8>> {
        let (mut state, mut events, mut one) = (self.state.lock(), Vec::new(), [0; 512]);
        loop {
            self.forward_events(&mut state);
            let Ok((_, length @ 1..)) = rustix::net::recv(&theirs, &mut one, RecvFlags::PEEK | RecvFlags::DONTWAIT)
            else {
                return Ok(events);
            };
            if events.len() + length > room {
                return if events.is_empty() { Err(Errno::INVAL) } else { Ok(events) };
            }
            // If another reader has taken the event since the peek, there is nothing to add.
            let (length, _) = rustix::net::recv(&theirs, &mut one, RecvFlags::DONTWAIT).unwrap_or_default();
            events.extend_from_slice(&one[..length]);
        }
    }

    /// Moves events from the kernel's queue through the filter into the socket, as far as it has room.
    fn forward_events(&self, state: &mut WatcherState) {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(raw) = reader.next() {
            let name = raw.file_name().map_or(&[][..], |name| name.to_bytes());
            let Some(event) = self.filter_event(state, raw.wd(), raw.events().bits(), raw.cookie(), name) else {
                continue;
            };
            let event = if state.queue.len() < MAX_QUEUED_EVENTS {
                event
            } else {
                self::event(-1, libc::IN_Q_OVERFLOW, 0, b"")
            };
            if state.queue.back() != Some(&event) {
                state.queue.push_back(event);
            }
        }
        while let Some(event) = state.queue.front() {
            if rustix::net::send(&self.socket, event, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).is_err() {
                // This fails only if the counter is full, and then the thread wakes anyway.
                let _ = rustix::io::write(&self.wakeup, &1_u64.to_ne_bytes());
                return;
            }
            state.queue.pop_front();
        }
    }

    /// The event that the program gets for one of the kernel's, if any.
    fn filter_event(
        &self,
        state: &mut WatcherState,
        id: i32,
        mut mask: u32,
        mut cookie: u32,
        name: &[u8],
    ) -> Option<Vec<u8>> {
        if mask & (libc::IN_IGNORED | libc::IN_Q_OVERFLOW | libc::IN_UNMOUNT) != 0 {
            state.watches.remove(&id);
            return Some(event(id, mask, 0, b""));
        }
        if is_reserved(name) {
            state.staged = (mask & libc::IN_MOVED_FROM != 0).then_some(cookie).or(state.staged);
            return None;
        }
        if mask & libc::IN_MOVED_TO != 0 && state.staged == Some(cookie) {
            (mask, cookie) = (mask & !libc::IN_MOVED_TO | libc::IN_CREATE, 0);
        }
        let watch = state.watches.get_mut(&id)?;
        let is_in_home = watch.directory.as_ref().is_some_and(|directory| directory.zone() == Zone::Home);
        if is_in_home && mask & libc::IN_CREATE != 0 && watch.names.contains(name) {
            // A stub or a copy of what was there already.
            return None;
        }
        let is_shown = if name.is_empty() {
            true
        } else if mask & DEPARTURES != 0 {
            watch.names.remove(name)
        } else {
            // If the lookup fails, as when the name is already gone, the name stays as visible or hidden as it was.
            let directory = watch.directory.as_ref().and_then(|directory| self.resolver.refresh(directory).ok());
            match directory.map(|directory| self.resolver.is_listed(&directory, name)) {
                Some(Ok(true)) => _ = watch.names.insert(name.to_vec()),
                Some(Ok(false)) => _ = watch.names.remove(name),
                _ => {}
            }
            watch.names.contains(name)
        };
        if !is_shown || watch.mask & mask & libc::IN_ALL_EVENTS == 0 {
            return None;
        }
        if watch.mask & libc::IN_ONESHOT != 0 {
            watch.mask = 0;
            // This fails only if the kernel has dropped the watch already.
            let _ = self.remove(id);
        }
        Some(event(id, mask, cookie, name))
    }
}
