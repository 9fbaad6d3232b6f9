//! One syscall of a program's: its six arguments, copies of the memory that they point to, and its reply.
//!
//! Another thread can change that memory at any time (TOCTOU). So a handler copies each argument once, and
//! both decides and acts on the copy.

use std::cell::Cell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::OFlags;
use syscalls::Sysno;

use super::Task;
use super::failure::{Checked, require};
use crate::sys::{self, Errno};

/// The threads that answer syscalls.
pub trait ThreadPool: Sync {
    /// Runs `step` on this thread while another takes over its place in the pool. A signal for `task` interrupts it.
    fn block(&'static self, task: &Arc<Task>, step: &mut dyn FnMut() -> sys::Result<()>) -> sys::Result<()>;
}

/// A syscall whose thread is waiting for the supervisor.
pub struct RawCall {
    pub name: Sysno,
    pub arguments: [u64; 6],
    pub task: Arc<Task>,
    /// Whether it reads or writes a pipe, socket or device. This only decides on which CPU the thread is woken.
    pub is_streaming: Cell<bool>,
    pool: &'static dyn ThreadPool,
}

pub enum Reply {
    /// The supervisor has done the syscall, and this is its result.
    Value(i64),
    /// As `Value`, where the result is a new fd: the program gets a duplicate of this one.
    Descriptor { fd: Arc<OwnedFd>, close_on_exec: bool },
    /// The kernel does the syscall (`SECCOMP_USER_NOTIF_FLAG_CONTINUE`). It reads the program's memory again, so
    /// this is never the reply to a check of a path or address, unless the tracer verifies the outcome.
    Proceed,
    /// The kernel does the syscall, and the tracer stops the thread at its exit for this check.
    CheckAtExit(ExitCheck),
}

pub const DONE: Checked<Reply> = Ok(Reply::Value(0));

/// What the tracer must verify or learn when a syscall returns, before the program runs again.
pub enum ExitCheck {
    /// The result is an `O_PATH` fd, whose object the session must dominate.
    PathFd,
    /// As `PathFd`, for an `openat2`. Its flags are in memory, where another thread could clear `O_PATH`, so the
    /// tracer turns it into an `openat`, whose flags are in a register. With a `path`, that is opened instead.
    PathFdByOpenat { flags: i32, path: Option<Vec<u8>> },
    /// Nothing: an `openat2` without `O_PATH` gets [`OPENAT2_TAG`], so that the filter sends it to the listener.
    TaggedOpenat2,
    /// The current directory has changed, and the session must dominate the new one. With a `path`, the call becomes a
    /// `chdir` to that.
    Chdir { path: Option<Vec<u8>> },
    /// `socketpair` has written its two fds to this address.
    SocketPair(u64),
}

/// The value in an `openat2`'s unused sixth argument for which the table says `mediate`. It is no secret: a
/// program that sets it only skips the tracer, and is then refused `O_PATH`.
pub const OPENAT2_TAG: u64 = 0x6d6c_7321;

/// How a syscall's arguments name an object.
#[derive(Clone, Copy)]
pub enum ObjectArg {
    /// The address of a path, the directory fd that it is relative to, and `AT_*` flags.
    Path { directory: i32, address: u64, flags: i32 },
    /// An fd, for the syscalls such as `fchmod` that refuse an `O_PATH` one.
    Descriptor(i32),
}

impl RawCall {
    pub fn new(pool: &'static dyn ThreadPool, task: Arc<Task>, name: Sysno, arguments: [u64; 6]) -> RawCall {
        RawCall { name, arguments, task, is_streaming: Cell::default(), pool }
    }

    /// An argument of type `long`, or a pointer.
    pub fn word(&self, index: usize) -> u64 {
        self.arguments[index]
    }

    /// An argument of type `int`: the kernel ignores its upper half.
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }

    /// The path in an argument, relative to the current directory.
    pub fn named(&self, index: usize, flags: i32) -> ObjectArg {
        ObjectArg::Path { directory: libc::AT_FDCWD, address: self.word(index), flags }
    }

    /// The directory fd in an argument, and the path in the next.
    pub fn named_at(&self, index: usize, flags: i32) -> ObjectArg {
        ObjectArg::Path { directory: self.int(index), address: self.word(index + 1), flags }
    }

    /// The `AT_*` flags in an argument, if all are among `known`.
    pub fn flags(&self, index: usize, known: i32) -> Checked<i32> {
        require(self.int(index) & !known == 0, Errno::INVAL).map(|()| self.int(index))
    }

    pub fn path(&self, address: u64) -> Checked<Vec<u8>> {
        Ok(self.task.read_string(address, libc::PATH_MAX as usize, Errno::NAMETOOLONG)?)
    }

    pub fn bytes(&self, address: u64, length: usize) -> Checked<Vec<u8>> {
        let mut bytes = vec![0; length];
        if length > 0 {
            self.task.read(address, &mut bytes)?;
        }
        Ok(bytes)
    }

    pub fn words<const COUNT: usize>(&self, address: u64) -> Checked<[u64; COUNT]> {
        Ok(self.task.read_struct(address)?)
    }

    /// A struct that newer kernels may extend, such as `open_how`. As in the kernel, the unknown part must be zero.
    pub fn extensible<const COUNT: usize>(&self, address: u64, size: u64) -> Checked<[u64; COUNT]> {
        require(size >= 8 * COUNT as u64, Errno::INVAL)?;
        require(size <= sys::arch::page_size() as u64, Errno::TOOBIG)?;
        let words = self.words(address)?;
        let rest = self.bytes(address + 8 * COUNT as u64, size as usize - 8 * COUNT)?;
        require(rest.iter().all(|&byte| byte == 0), Errno::TOOBIG).map(|()| words)
    }

    /// Runs a step that may block, such as the open of a FIFO. Other syscalls are answered meanwhile.
    pub fn blocking<T>(&self, mut step: impl FnMut() -> sys::Result<T>) -> sys::Result<T> {
        let mut result = None;
        self.task.end_handling();
        let waited = self.pool.block(&self.task, &mut || step().map(|value| result = Some(value)));
        self.task.begin_handling().and(waited)?;
        result.ok_or(Errno::IO)
    }

    /// Runs a step that creates an object, with the program's umask. Each supervisor thread has a umask of its own.
    pub fn with_umask<T>(&self, step: impl FnOnce() -> T) -> T {
        let ours = rustix::process::umask(self.task.umask());
        let result = step();
        rustix::process::umask(ours);
        result
    }
}

impl Reply {
    pub fn descriptor(fd: impl Into<Arc<OwnedFd>>, flags: i32) -> Reply {
        Reply::Descriptor { fd: fd.into(), close_on_exec: flags & libc::O_CLOEXEC != 0 }
    }
}

/// Whether an fd has `O_NONBLOCK`. On an error it counts as blocking, which only costs a thread.
pub fn is_nonblocking(fd: impl AsFd) -> bool {
    rustix::fs::fcntl_getfl(fd).is_ok_and(|flags| flags.contains(OFlags::NONBLOCK))
}
