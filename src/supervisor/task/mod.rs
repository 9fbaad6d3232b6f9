//! The session's processes and threads, and our ways into them. Ids are the host's unless they say otherwise.

pub mod affinity;
pub mod blocked;
pub mod call;
mod cwd;
pub mod failure;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::provenance::Node;
use crate::sys::arch::page_size;
use crate::sys::{self, Errno, memory};
use crate::text::Text;
use cwd::CwdCache;

pub struct Process {
    pub id: i32,
    /// What it holds, in the recorder's graph.
    pub slot: Node,
    pub umask: AtomicU32,
    /// Whether it has asked not to be dumpable.
    pub is_hidden: AtomicBool,
    /// Whether another thread or process may change its descriptors while it is in a call.
    pub shares_descriptors: AtomicBool,
    pub program: Mutex<Text>,
}

impl Process {
    /// Process 1. It is a copy of us, so it is closed to the others.
    pub fn first(id: i32, slot: Node, umask: u32) -> Process {
        let (is_hidden, shares_descriptors) = (true.into(), false.into());
        Process {
            id,
            slot,
            umask: umask.into(),
            is_hidden,
            shares_descriptors,
            program: Mutex::new(Text::new("mls-run")),
        }
    }

    pub fn child(&self, id: i32, slot: Node) -> Process {
        let (is_hidden, program) = (self.is_hidden.load(SeqCst).into(), self.program.lock().clone().into());
        Process {
            id,
            slot,
            umask: self.umask.load(SeqCst).into(),
            is_hidden,
            shares_descriptors: false.into(),
            program,
        }
    }
}

pub struct Task {
    pub id: i32,
    pub process: Arc<Process>,
    pub cwd: Arc<CwdCache>,
    /// Whether we ended its last call because a signal had come.
    pub was_interrupted: AtomicBool,
    /// Whether the recorder holds the flows of its last call open.
    pub is_flowing: AtomicBool,
    /// Whether it has ever been tied to a CPU.
    pub was_pinned: AtomicBool,
    /// Whether we are doing a call for it, and are not waiting in that call.
    is_served: AtomicBool,
    /// The tracer clears this before it lets the id go, so we never touch a stranger's memory.
    is_alive: RwLock<bool>,
    pidfd: OnceLock<OwnedFd>,
    directory: OnceLock<OwnedFd>,
    inner_ids: OnceLock<(u32, u32)>,
}

fn cached(cell: &OnceLock<OwnedFd>, open: impl FnOnce() -> sys::Result<OwnedFd>) -> sys::Result<BorrowedFd<'_>> {
    if let Some(fd) = cell.get() {
        return Ok(fd.as_fd());
    }
    let fd = open()?;
    Ok(cell.get_or_init(|| fd).as_fd())
}

/// Whether an error from `/proc/ID` says that the thread, or the fd that was asked for, no longer exists.
fn is_gone(error: Errno) -> bool {
    matches!(error, Errno::NOENT | Errno::SRCH)
}

impl Task {
    pub fn new(id: i32, process: Arc<Process>, cwd: Arc<CwdCache>) -> Task {
        Task {
            id,
            process,
            cwd,
            was_interrupted: AtomicBool::default(),
            is_flowing: AtomicBool::default(),
            was_pinned: AtomicBool::default(),
            is_served: AtomicBool::default(),
            is_alive: RwLock::new(true),
            pidfd: OnceLock::new(),
            directory: OnceLock::new(),
            inner_ids: OnceLock::new(),
        }
    }

    /// Runs `work`, during which this thread's ids cannot be given to another.
    pub fn while_alive<T>(&self, work: impl FnOnce() -> sys::Result<T>) -> sys::Result<T> {
        let is_alive = self.is_alive.read();
        if *is_alive { work() } else { Err(Errno::SRCH) }
    }

    /// Call before acting for it. Until [`Task::stop_serving`], nobody learns of its death: what a
    /// killed program was doing must not happen after its parent has seen it end.
    pub fn serve(&self) -> sys::Result<()> {
        self.while_alive(|| {
            self.is_served.store(true, SeqCst);
            Ok(())
        })
    }

    pub fn stop_serving(&self) {
        self.is_served.store(false, SeqCst);
    }

    pub fn is_alive(&self) -> bool {
        *self.is_alive.read()
    }

    pub fn read(&self, address: u64, into: &mut [u8]) -> sys::Result<()> {
        self.while_alive(|| memory::read(self.id, address, into))
    }

    pub fn read_struct<T: zerocopy::FromBytes>(&self, address: u64) -> sys::Result<T> {
        let mut bytes = vec![0; size_of::<T>()];
        self.read(address, &mut bytes)?;
        T::read_from_bytes(&bytes).map_err(|_| Errno::FAULT)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> sys::Result<()> {
        self.while_alive(|| memory::write(self.id, address, bytes))
    }

    /// A C string of fewer than `limit` bytes, without its end.
    pub fn read_string(&self, mut address: u64, limit: usize, too_long: Errno) -> sys::Result<Vec<u8>> {
        let mut string = Vec::new();
        while string.len() < limit {
            // The next page may not be mapped, and most strings are short.
            let start = string.len();
            let length = (page_size() - address as usize % page_size()).min(limit - start).min(256 + 8 * start);
            string.resize(start + length, 0);
            self.read(address, &mut string[start..])?;
            if let Some(end) = string[start..].iter().position(|&byte| byte == 0) {
                string.truncate(start + end);
                return Ok(string);
            }
            address += length as u64;
        }
        Err(too_long)
    }

    /// Our own copy of one of its descriptors. Before Linux 6.9, once the main thread has ended, it is only a handle.
    pub fn descriptor(&self, number: i32) -> sys::Result<OwnedFd> {
        if number < 0 {
            return Err(Errno::BADF);
        }
        let open = |id, flags| pidfd_open(Pid::from_raw(id).ok_or(Errno::SRCH)?, PidfdFlags::from_bits_retain(flags));
        let pidfd = cached(&self.pidfd, || {
            // Before Linux 6.9 only a main thread has a pidfd. The table makes all threads share descriptors.
            self.while_alive(|| match sys::newer_features().then(|| open(self.id, libc::PIDFD_THREAD)) {
                Some(Ok(pidfd)) => Ok(pidfd),
                _ => open(self.process.id, 0),
            })
        })?;
        match pidfd_getfd(pidfd, number, PidfdGetfdFlags::empty()) {
            Err(Errno::BADF | Errno::SRCH) if self.id != self.process.id => {
                self.linked(&format!("fd/{number}")).map_err(|error| if is_gone(error) { Errno::BADF } else { error })
            }
            copy => copy,
        }
    }

    /// Copies of all its fds, one at a time. A thread that has ended has none. An fd that cannot be
    /// copied, as on `EMFILE`, is an error: a caller must not conclude that the thread does not hold it.
    pub fn descriptors(&self) -> sys::Result<impl Iterator<Item = sys::Result<OwnedFd>>> {
        let size: i32 = match self.status() {
            Err(error) if is_gone(error) => 0,
            status => status?.field("FDSize").and_then(|size| size.parse().ok()).ok_or(Errno::IO)?,
        };
        Ok((0..size).map(|number| self.descriptor(number)).filter(|fd| !matches!(fd, Err(Errno::BADF | Errno::SRCH))))
    }

    /// Its directory in the host's `/proc`.
    pub fn directory(&self) -> sys::Result<BorrowedFd<'_>> {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        cached(&self.directory, || {
            self.while_alive(|| rustix::fs::open(format!("/proc/{}", self.id), flags, Mode::empty()))
        })
    }

    /// A handle on what one of its links in `/proc` stands for, such as `cwd` or `exe`.
    pub fn linked(&self, name: &str) -> sys::Result<OwnedFd> {
        rustix::fs::openat(self.directory()?, name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
    }

    /// One of its files in `/proc`.
    pub fn report(&self, name: &str) -> sys::Result<Vec<u8>> {
        let file = rustix::fs::openat(self.directory()?, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
        let mut text = Vec::new();
        loop {
            text.reserve(4096);
            if rustix::io::read(&file, rustix::buffer::spare_capacity(&mut text))? == 0 {
                return Ok(text);
            }
        }
    }

    pub fn status(&self) -> sys::Result<Status> {
        Ok(Status(String::from_utf8_lossy(&self.report("status")?).into_owned()))
    }

    /// Its process's id and its own, as the session sees them.
    pub fn inner_ids(&self) -> sys::Result<(u32, u32)> {
        if let Some(ids) = self.inner_ids.get() {
            return Ok(*ids);
        }
        let status = self.status()?;
        let ids = status.inner_id("NStgid").zip(status.inner_id("NSpid")).ok_or(Errno::SRCH)?;
        Ok(*self.inner_ids.get_or_init(|| ids))
    }

    pub fn soft_limit(&self, resource: libc::__rlimit_resource_t) -> sys::Result<u64> {
        self.while_alive(|| sys::raw::soft_limit(self.id, resource)).or_else(|_| {
            // The call is closed to us where our real id is not the user's. The file has a line per resource.
            let limits = String::from_utf8_lossy(&self.report("limits")?).into_owned();
            let soft = limits.lines().nth(1 + resource as usize).and_then(|line| line.get(26..)?.split(' ').next());
            soft.map(|soft| soft.parse().unwrap_or(u64::MAX)).ok_or(Errno::IO)
        })
    }

    pub fn signal(&self, number: i32) {
        let _ = self.while_alive(|| {
            sys::signal::send_to_thread(self.process.id, self.id, number);
            Ok(())
        });
    }

    pub fn umask(&self) -> Mode {
        Mode::from_raw_mode(self.process.umask.load(SeqCst))
    }
}

/// The text of `/proc/ID/status`.
pub struct Status(String);

impl Status {
    pub fn field(&self, name: &str) -> Option<&str> {
        // The first line is the name that the program gave itself.
        self.0.split('\n').skip(1).find_map(|line| line.strip_prefix(name)?.strip_prefix(":\t"))
    }

    /// From a field that lists an id for each pid namespace, the session's. It is 0 for a group
    /// or a login session that was made outside.
    pub fn inner_id(&self, name: &str) -> Option<u32> {
        self.field(name)?.rsplit('\t').next()?.parse().ok()
    }

    pub fn has_signal_waiting(&self) -> bool {
        let set = |name| self.field(name).and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0);
        (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") != 0
    }
}

/// Every living thread. Only the tracer adds and removes.
#[derive(Default)]
pub struct Tasks(RwLock<FxHashMap<i32, Arc<Task>>>);

impl Tasks {
    pub fn get(&self, id: i32) -> Option<Arc<Task>> {
        self.0.read().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Task>> {
        self.0.read().values().cloned().collect()
    }

    /// The thread that has this id in the session.
    pub fn by_inner_id(&self, id: u32) -> Option<Arc<Task>> {
        self.0.read().values().find(|task| task.inner_ids().is_ok_and(|(_, thread)| thread == id)).cloned()
    }

    pub fn insert(&self, task: Task) -> Arc<Task> {
        let task = Arc::new(task);
        self.0.write().insert(task.id, task.clone());
        task
    }

    /// Waits for the end of what we are doing for it.
    pub fn remove(&self, id: i32) -> Option<Arc<Task>> {
        let task = self.0.write().remove(&id)?;
        *task.is_alive.write() = false;
        while task.is_served.load(SeqCst) {
            std::thread::sleep(Duration::from_micros(50));
        }
        Some(task)
    }
}
