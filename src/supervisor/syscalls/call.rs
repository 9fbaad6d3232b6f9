//! One call of a program's: its arguments, the objects that they name, and its reply.

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{OFlags, ResolveFlags};
use syscalls::Sysno;

use crate::policy::{Rule, Subject};
use crate::supervisor::resolve::{Last, Lookup, Object, PathWalk, Resolver, StatResult};
use crate::supervisor::runtime::Session;
use crate::supervisor::runtime::tracer::ExitCheck;
use crate::supervisor::taint::{End, Recorder, Span};
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::{Checked, Failure, require};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};

pub struct Call {
    pub name: Sysno,
    pub arguments: [u64; 6],
    pub task: Arc<Task>,
    pub session: &'static Session,
    /// Whether it reads or writes something other than a file.
    pub is_streaming: Cell<bool>,
    /// The first link into the user's real home that a lookup has followed.
    borrowed: RefCell<Option<Object>>,
}

pub enum Reply {
    Value(i64),
    Descriptor {
        fd: Arc<OwnedFd>,
        close_on_exec: bool,
    },
    /// The kernel does the call. Never for one whose pointers name what it acts on.
    Proceed,
    /// The kernel does the call, and the tracer sees to this before the program runs again.
    Then(ExitCheck),
}

pub const DONE: Checked<Reply> = Ok(Reply::Value(0));

/// How a call names an object.
#[derive(Clone, Copy)]
pub enum Name {
    /// A path's address, the descriptor that it is relative to, and `AT_*` flags.
    Path { directory: i32, address: u64, flags: i32 },
    /// An open descriptor, for the calls that refuse `O_PATH` ones.
    Descriptor(i32),
}

impl Call {
    pub fn new(session: &'static Session, task: Arc<Task>, name: Sysno, arguments: [u64; 6]) -> Call {
        Call { name, arguments, task, session, is_streaming: Cell::default(), borrowed: RefCell::default() }
    }

    /// Runs the call's handler. A refusal goes into the journal, and comes back as `EACCES`.
    pub fn answer(&self) -> sys::Result<Reply> {
        let handler = super::handler(self.name).ok_or(Errno::NOSYS)?;
        self.recorder().call_ended(&self.task);
        self.recorder().require_journal()?;
        loop {
            match handler(self) {
                Ok(reply) => return self.recorder().write_ahead().map(|()| reply),
                Err(Failure::Kernel(error)) => return Err(error),
                Err(Failure::Refused(denial)) => {
                    // It tried to change the real home. Give it a copy of its own, and try again.
                    if !self.adopt_borrowed(|_| denial.rule == Rule::System) {
                        self.recorder().refused(&self.task, self.name.name(), *denial);
                        return Err(Errno::ACCESS);
                    }
                }
            }
        }
    }

    /// Whether a lookup has followed a link into the user's real home.
    pub fn has_borrowed(&self) -> bool {
        self.borrowed.borrow().is_some()
    }

    /// Adopts the first such link, if it is wanted. Returns whether the lookup should be made again.
    pub fn adopt_borrowed(&self, is_wanted: impl FnOnce(&Object) -> bool) -> bool {
        self.borrowed
            .take()
            .is_some_and(|link| is_wanted(&link) && crate::supervisor::syscalls::home::adopt(self, &link).is_ok())
    }

    pub fn resolver(&self) -> &'static Resolver {
        self.session.resolver
    }

    pub fn recorder(&self) -> &'static Recorder {
        &self.session.recorder
    }

    pub fn subject(&self) -> &'static Subject {
        &self.resolver().subject
    }

    pub fn word(&self, index: usize) -> u64 {
        self.arguments[index]
    }

    /// An argument of type `int`: the kernel ignores its upper half.
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }

    /// The path in an argument, relative to the current directory.
    pub fn named(&self, index: usize, flags: i32) -> Name {
        Name::Path { directory: libc::AT_FDCWD, address: self.word(index), flags }
    }

    /// The directory's descriptor in an argument, and the path in the next.
    pub fn named_at(&self, index: usize, flags: i32) -> Name {
        Name::Path { directory: self.int(index), address: self.word(index + 1), flags }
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

    /// A structure that newer kernels may extend: what we do not know of it must be zero.
    pub fn extensible<const COUNT: usize>(&self, address: u64, size: u64) -> Checked<[u64; COUNT]> {
        require(size >= 8 * COUNT as u64, Errno::INVAL)?;
        require(size <= sys::arch::page_size() as u64, Errno::TOOBIG)?;
        let words = self.words(address)?;
        let rest = self.bytes(address + 8 * COUNT as u64, size as usize - 8 * COUNT)?;
        require(rest.iter().all(|&byte| byte == 0), Errno::TOOBIG).map(|()| words)
    }

    pub fn walk(&self, how: ResolveFlags) -> PathWalk<'_> {
        let Session { resolver, tasks, home, .. } = self.session;
        PathWalk {
            resolver,
            tasks,
            home,
            caller: &self.task,
            how,
            creates: false,
            reads: None,
            borrowed: &self.borrowed,
        }
    }

    /// The object behind a descriptor or `AT_FDCWD`, whatever its label.
    pub fn held(&self, number: i32) -> Checked<Object> {
        if number == libc::AT_FDCWD {
            Ok(self.resolver().current_directory(&self.task)?)
        } else {
            self.descriptor(number)
        }
    }

    pub fn descriptor(&self, number: i32) -> Checked<Object> {
        Ok(self.resolver().locate(self.task.descriptor(number)?)?)
    }

    pub fn find(&self, directory: i32, path: &[u8], follow: bool) -> Checked<Lookup> {
        self.walk(ResolveFlags::empty()).find(|| self.held(directory), path, follow)
    }

    pub fn find_stat(&self, directory: i32, path: &[u8], follow: bool) -> Checked<StatResult> {
        self.walk(ResolveFlags::empty()).find_stat(|| self.held(directory), path, follow)
    }

    /// The path that a call names. None if it means the descriptor itself.
    fn path_unless_empty(&self, address: u64, flags: i32) -> Checked<Option<Vec<u8>>> {
        let may_be_empty = flags & libc::AT_EMPTY_PATH != 0;
        let path = if may_be_empty && address == 0 { Vec::new() } else { self.path(address)? };
        Ok(Some(path).filter(|path| !path.is_empty() || !may_be_empty))
    }

    fn admit(&self, held: Object) -> Checked<Object> {
        if self.session.inherited.is_callers_choice(&held) { Ok(held) } else { self.resolver().check_visible(held) }
    }

    /// The object that a call names. The session dominates it.
    pub fn object(&self, name: Name) -> Checked<Object> {
        match name {
            Name::Descriptor(number) => {
                let fd = self.task.descriptor(number)?;
                require(!rustix::fs::fcntl_getfl(&fd)?.contains(OFlags::PATH), Errno::BADF)?;
                self.admit(self.resolver().locate(fd)?)
            }
            Name::Path { directory, address, flags } => match self.path_unless_empty(address, flags)? {
                Some(path) => self.find(directory, &path, flags & libc::AT_SYMLINK_NOFOLLOW == 0)?.existing(),
                None => self.admit(self.held(directory)?),
            },
        }
    }

    /// As [`Call::object`], when only the metadata is wanted.
    pub fn stat(&self, name: Name) -> Checked<Stat> {
        let Name::Path { directory, address, flags } = name else { return Ok(self.object(name)?.stat) };
        match self.path_unless_empty(address, flags)? {
            Some(path) => match self.find_stat(directory, &path, flags & libc::AT_SYMLINK_NOFOLLOW == 0)? {
                StatResult::File(stat) | StatResult::Object(Object { stat, .. }) => Ok(stat),
            },
            None => Ok(self.admit(self.held(directory)?)?.stat),
        }
    }

    /// The directory and the last name of the path that a call names.
    pub fn last(&self, name: Name) -> Checked<Last> {
        let Name::Path { directory, address, .. } = name else { return Err(Errno::INVAL.into()) };
        self.walk(ResolveFlags::empty()).find_parent(|| self.held(directory), &self.path(address)?)
    }

    pub fn transfer(&self, from: Option<End<'_>>, to: Option<End<'_>>, span: Span) -> Checked<()> {
        self.recorder().transfer(&self.task, &self.session.tasks, from, to, span)
    }

    /// Runs a step that may wait for long. Other calls go on meanwhile, and a signal to the caller ends it.
    pub fn blocking<T>(&self, step: impl FnMut() -> sys::Result<T>) -> sys::Result<T> {
        self.task.stop_serving();
        let result = crate::supervisor::runtime::notify_loop::step_aside(self.session, || {
            self.session.waits.interruptibly(&self.task, step)
        });
        self.task.serve().and(result)
    }

    /// Runs a step that creates something, with the caller's umask. Each of our threads has its own.
    pub fn masked<T>(&self, step: impl FnOnce() -> T) -> T {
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

/// Whether a descriptor would rather fail than wait.
pub fn is_nonblocking(fd: impl AsFd) -> bool {
    rustix::fs::fcntl_getfl(fd).is_ok_and(|flags| flags.contains(OFlags::NONBLOCK))
}
