//! The `open` family, and `truncate`.
//!
//! The supervisor resolves the path to an fd, checks that object's label, reopens the same fd, and installs the result
//! in the tracee. The kernel never reads the tracee's path, so changing it after the check gains nothing.
//! `O_PATH` is the exception: see [`open()`].

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags};

use super::copy_up::{self, CopyUpCause};
use super::{create, permit};
use crate::policy::Rule;
use crate::supervisor::net::Network;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::devices::Device;
use crate::supervisor::resolve::home::KernelLookup;
use crate::supervisor::resolve::{LastComponent, Lookup, Object, PathWalk, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::affinity::Affinity;
use crate::supervisor::task::call::{DONE, ExitCheck, OPENAT2_TAG, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::{self, Errno, file, sticky};

const TMPFILE: OFlags = OFlags::from_bits_retain((libc::O_TMPFILE & !libc::O_DIRECTORY) as u32);
/// The flags that are about finding the object.
const LOOKUP: OFlags = OFlags::CREATE.union(OFlags::EXCL).union(OFlags::NOFOLLOW);

/// With any of these, an open does more than read a regular file, or less.
const NOT_FOR_READING: OFlags = OFlags::CREATE.union(OFlags::TRUNC).union(OFlags::DIRECTORY).union(OFlags::PATH);

/// The arguments of an open, copied from the tracee.
struct OpenRequest {
    directory: i32,
    path: Vec<u8>,
    flags: OFlags,
    mode: Mode,
    how: ResolveFlags,
}

impl OpenRequest {
    fn find(&self, call: &Call, kernel: Option<&KernelLookup>) -> Checked<Lookup> {
        let is_exclusive = self.flags.contains(OFlags::CREATE | OFlags::EXCL) && !self.flags.contains(OFlags::PATH);
        let follow = !self.flags.contains(OFlags::NOFOLLOW) && !is_exclusive;
        let creates = self.flags.contains(OFlags::CREATE) && !self.flags.contains(OFlags::PATH);
        let only_reads = !writes(self.flags) && !self.flags.intersects(NOT_FOR_READING);
        let reads = only_reads.then_some(self.flags - LOOKUP);
        let walk = PathWalk { creates, reads, kernel, ..call.walk(self.how) };
        walk.find(|| call.fd_or_cwd(self.directory), &self.path, follow)
    }

    /// For `O_PATH`: the object, and the path that the kernel must open if the program's own would not lead there.
    fn find_for_kernel(&self, call: &Call) -> Checked<(Object, Option<Vec<u8>>)> {
        let kernel = KernelLookup::default();
        let object = self.find(call, Some(&kernel))?.existing()?;
        // With `O_NOFOLLOW` the kernel would open a stub itself, so a path is the better way.
        let path = (kernel.needs_stubs()
            || kernel.is_astray()
            || object.effective.is_real_home && !object.stat.is_directory())
        .then(|| call.resolver().path_for_kernel(&object))
        .flatten();
        if path.is_none() {
            kernel.make_stubs(call.resolver())?;
        }
        Ok((object, path))
    }
}

/// `open`, `openat` and `creat`. `SECCOMP_IOCTL_NOTIF_ADDFD` refuses `O_PATH` fds, so the kernel does such an open, and
/// the tracer checks the fd that results.
pub fn open(
    call: &Call,
    recorder: &Recorder,
    affinity: &Affinity,
    network: &Network,
    (directory, path): (i32, u64),
    flags: i32,
    mode: i32,
) -> Checked<Reply> {
    let (flags, mode) = (
        OFlags::from_bits_retain(flags as u32 & u64::from(sys::arch::VALID_OPEN_FLAGS) as u32),
        Mode::from_raw_mode(mode as u32 & 0o7777),
    );
    let request = OpenRequest { directory, path: call.path(path)?, flags, mode, how: ResolveFlags::empty() };
    if flags.contains(OFlags::PATH) {
        return Ok(Reply::CheckAtExit(match request.find_for_kernel(call)? {
            (_, None) => ExitCheck::PathFd,
            (_, path) => ExitCheck::PathFdByOpenat { flags: flags.bits() as i32, path },
        }));
    }
    perform(call, recorder, affinity, network, &request)
}

/// `openat2`. Its flags are in memory, where the filter cannot see `O_PATH`, so it comes to the tracer first. Without
/// `O_PATH` the tracer tags it, and it comes here again through the seccomp listener.
pub fn openat2(call: &Call, recorder: &Recorder, affinity: &Affinity, network: &Network) -> Checked<Reply> {
    let [flags, mode, how] = call.extensible(call.word(2), call.word(3))?;
    require(flags & !u64::from(sys::arch::VALID_OPEN_FLAGS) == 0 && how & !0x3f == 0, Errno::INVAL)?;
    let (flags, how) = (OFlags::from_bits_retain(flags as u32), ResolveFlags::from_bits_retain(how));
    let creates = flags.intersects(OFlags::CREATE | TMPFILE);
    require(mode & !if creates { 0o7777 } else { 0 } == 0, Errno::INVAL)?;
    require(!how.contains(ResolveFlags::BENEATH | ResolveFlags::IN_ROOT), Errno::INVAL)?;
    require(!(how.contains(ResolveFlags::CACHED) && (creates || flags.contains(OFlags::TRUNC))), Errno::AGAIN)?;
    let is_o_path = flags.contains(OFlags::PATH);
    if !is_o_path && call.word(5) as u32 != OPENAT2_TAG as u32 {
        return Ok(Reply::CheckAtExit(ExitCheck::TaggedOpenat2));
    }
    let request = OpenRequest {
        directory: call.int(0),
        path: call.path(call.word(1))?,
        flags,
        mode: Mode::from_raw_mode(mode as u32),
        how,
    };
    if !is_o_path {
        return perform(call, recorder, affinity, network, &request);
    }
    require(
        (flags - (OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC)).is_empty(),
        Errno::INVAL,
    )?;
    let (object, path) = request.find_for_kernel(call)?;
    // The other `RESOLVE_*` flags can only fail a lookup, and ours has passed. `RESOLVE_IN_ROOT` changes where the path
    // leads, so the `openat` gets the resolved path.
    let path = how.contains(ResolveFlags::IN_ROOT).then(|| file::path_of_fd(&object)).transpose()?.or(path);
    Ok(Reply::CheckAtExit(ExitCheck::PathFdByOpenat { flags: flags.bits() as i32, path }))
}

/// Opens or creates the object, for any open without `O_PATH`.
fn perform(
    call: &Call,
    recorder: &Recorder,
    affinity: &Affinity,
    network: &Network,
    request: &OpenRequest,
) -> Checked<Reply> {
    let flags = request.flags;
    let creates = flags.contains(OFlags::CREATE);
    require(!(creates && flags.contains(OFlags::DIRECTORY)), Errno::INVAL)?;
    require(!flags.contains(TMPFILE) || flags.contains(OFlags::DIRECTORY) && writes(flags), Errno::INVAL)?;
    let only_reads = !writes(flags) && !flags.intersects(NOT_FOR_READING);
    let stand_in = |text: String| Ok(Reply::descriptor(call.resolver().stand_in(&text)?, flags.bits() as i32));
    if only_reads && let Some(text) = network.resolver_file(&request.path) {
        return stand_in(text);
    }
    loop {
        let made = match request.find(call, None)? {
            Lookup::Object(_) if flags.contains(OFlags::CREATE | OFlags::EXCL) => return Err(Errno::EXIST.into()),
            Lookup::Object(directory) if flags.contains(TMPFILE) => {
                create::unnamed(call, recorder, directory, flags, request.mode)
            }
            Lookup::Object(object) => {
                if only_reads && let Some(text) = network.socket_table(call, &object)? {
                    return stand_in(text);
                }
                let object = copy_up_for_writing(call, recorder, object, flags)?;
                return Ok(Reply::descriptor(
                    open_existing(call, recorder, affinity, &object, flags)?,
                    flags.bits() as i32,
                ));
            }
            Lookup::Missing(last) if creates && last.directory.zone() != Zone::Proc => {
                new_file(call, recorder, &last, request)
            }
            Lookup::Missing(_) => return Err(Errno::NOENT.into()),
        };
        // If another process has made it meanwhile, that one is opened.
        if made.as_ref().is_err_and(|failure| failure.is(Errno::EXIST))
            && !flags.contains(OFlags::EXCL)
            && call.task.is_alive()
        {
            continue;
        }
        let made = made?;
        recorder.opening(&call.task, call.tasks, &made, flags)?;
        return Ok(Reply::descriptor(made.opened().ok_or(Errno::IO)?, flags.bits() as i32));
    }
}

fn writes(flags: OFlags) -> bool {
    flags & OFlags::ACCMODE != OFlags::RDONLY
}

/// The file that an open with these flags writes, if it is one of the real home. Any other object is returned as it is.
fn copy_up_for_writing(call: &Call, recorder: &Recorder, object: Object, flags: OFlags) -> Checked<Object> {
    let changes = (writes(flags) || flags.contains(OFlags::TRUNC)) && !flags.contains(OFlags::DIRECTORY);
    if !changes || !object.effective.is_real_home || !object.stat.is_file() {
        return Ok(object);
    }
    require_free_descriptor(call)?;
    // The bytes are left out only if the open cannot fail after that, which would leave the file empty.
    let is_plain = flags & (OFlags::ACCMODE | OFlags::TRUNC | OFlags::DIRECT) == OFlags::WRONLY | OFlags::TRUNC;
    copy_up::object(call, recorder, object, if is_plain { CopyUpCause::Truncation } else { CopyUpCause::Content })
}

/// Fails with `EMFILE` if the tracee has no free fd, as the kernel does before it creates or truncates anything. An fd
/// that cannot be copied counts as free: this is no access check, and the kernel still applies the limit.
fn require_free_descriptor(call: &Call) -> Checked<()> {
    let limit = call.task.soft_limit(libc::RLIMIT_NOFILE)?.min(i32::MAX as u64) as i32;
    require((0..limit).rev().any(|number| call.task.descriptor(number).is_err()), Errno::MFILE)
}

fn new_file(call: &Call, recorder: &Recorder, last: &LastComponent, request: &OpenRequest) -> Checked<Object> {
    require_free_descriptor(call)?;
    let flags = request.flags | OFlags::EXCL | OFlags::CLOEXEC;
    create::create(call, recorder, last, |directory, name| {
        rustix::fs::openat(directory, name, flags, request.mode).map(Some)
    })
}

/// Checks an object that exists, opens it, records the open, and applies `O_TRUNC`.
fn open_existing(
    call: &Call,
    recorder: &Recorder,
    affinity: &Affinity,
    object: &Object,
    flags: OFlags,
) -> Checked<Arc<OwnedFd>> {
    // `mls-run … >>log` keeps what the log holds, also when a program writes to `/dev/stdout` with `>`.
    let is_append_only = call.inherited.is_append_only(object);
    let flags = if is_append_only { (flags - OFlags::TRUNC) | OFlags::APPEND } else { flags };
    // An fd that both reads and writes could be mapped, and written anywhere.
    require(!is_append_only || flags & OFlags::ACCMODE != OFlags::RDWR, Errno::PERM)?;
    let (kind, creates) = (object.stat.kind(), flags.contains(OFlags::CREATE));
    require(kind == FileType::Directory || !flags.contains(OFlags::DIRECTORY), Errno::NOTDIR)?;
    require(kind != FileType::Symlink, Errno::LOOP)?;
    require(kind != FileType::Directory || !(writes(flags) || creates || flags.contains(OFlags::TRUNC)), Errno::ISDIR)?;

    if let (true, Some((directory, _))) = (creates, &object.entry) {
        require(!sticky::forbids_creating(&sys::stat::Stat::of(directory)?, &object.stat), Errno::ACCESS)?;
    }
    let truncates = flags.contains(OFlags::TRUNC) && kind == FileType::RegularFile;
    permit::open(call, object, flags & OFlags::ACCMODE != OFlags::WRONLY, writes(flags) || truncates)?;
    if flags.contains(OFlags::TRUNC) && matches!(kind, FileType::Fifo | FileType::Socket) {
        sys::passthrough::access(object.as_fd(), libc::W_OK)?;
    }
    if object.zone() == Zone::Proc {
        // `/proc/PID/status` shows the CPU affinity, which must be the tracee's own.
        affinity.unpin();
    }
    let flags = flags - LOOKUP - OFlags::TRUNC;
    let tasks = call.tasks;
    permit::placement::remember_found(call, object)?;
    call.resolver().note_opened(object);
    if kind != FileType::RegularFile {
        recorder.opening(&call.task, tasks, object, flags)?;
        return open_special(call, recorder, object, flags).map(Arc::new);
    }
    let changes = (writes(flags) || truncates) && (object.zone().is_persistent() || object.zone().is_session_local());
    if changes {
        recorder.before_writable_open(object);
    }
    let fd = object.opened().map_or_else(|| open_regular(call, object, flags).map(Arc::new), Ok)?;
    if changes && object.zone().is_persistent() {
        // odef may have lowered the file since the check, and we would write down (TOCTOU). It skips files that are
        // open for writing, as this one now is, so reading the label once more is enough.
        let now = call.resolver().store().read(object.location())?;
        if now.label.as_ref().is_some_and(|label| *label != call.subject().label) {
            return Err(object.refusal(Rule::WriteElsewhere));
        }
    }
    recorder.opening(&call.task, tasks, object, flags)?;
    if truncates {
        require_free_descriptor(call)?;
        let writer = (!matches!(flags & OFlags::ACCMODE, OFlags::WRONLY | OFlags::RDWR))
            .then(|| open_regular(call, object, OFlags::WRONLY))
            .transpose()?;
        super::transfer::empty(call, recorder, object, writer.as_ref().unwrap_or(&*fd).as_fd())?;
    }
    Ok(fd)
}

/// Opens a regular file. That waits if someone holds a lease on it.
fn open_regular(call: &Call, object: &Object, flags: OFlags) -> sys::Result<OwnedFd> {
    let attempt = || file::reopen(object, flags | OFlags::NONBLOCK);
    match attempt() {
        Ok(fd) if !flags.contains(OFlags::NONBLOCK) => rustix::fs::fcntl_setfl(&fd, flags).map(|()| fd),
        Err(Errno::AGAIN) if !flags.contains(OFlags::NONBLOCK) => call.blocking(|| file::reopen(object, flags)),
        // The lease is most likely one of ours, held for a moment to look for writers.
        Err(Errno::AGAIN) => call.blocking(|| {
            let mut attempts = (0..50).map(|_| std::thread::sleep(Duration::from_millis(2))).map(|()| attempt());
            attempts.find(|opened| !matches!(opened, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
        }),
        opened => opened,
    }
}

/// Opens a directory, FIFO or device. A FIFO or terminal may block.
fn open_special(call: &Call, recorder: &Recorder, object: &Object, flags: OFlags) -> Checked<OwnedFd> {
    let open = || file::reopen(object, flags);
    Ok(match Device::of(object) {
        Some(Device::CallersTerminal) => controlling_terminal(call, object, flags)?,
        Some(Device::Master) => open().and_then(|master| recorder.new_pty(master.as_fd()).map(|()| master))?,
        Some(_) => open()?,
        None if object.stat.is_directory() || flags.contains(OFlags::NONBLOCK) => open()?,
        None => call.blocking(open)?,
    })
}

/// `/dev/tty` means the caller's controlling terminal, which need not be ours.
fn controlling_terminal(call: &Call, tty: &Object, flags: OFlags) -> Checked<OwnedFd> {
    let stat = String::from_utf8_lossy(&call.task.read_proc_file("stat")?).into_owned();
    let field = |index| stat.rsplit_once(") ")?.1.split(' ').nth(index)?.parse::<u64>().ok();
    let device = field(4).filter(|&device| device != 0).ok_or(Errno::NXIO)?;
    if call.task.status()?.ns_id("NSsid") == Some(0) {
        return Ok(call.blocking(|| file::reopen(tty, flags))?);
    }
    let own = call
        .resolver()
        .open_path(format!("/dev/pts/{}", rustix::fs::minor(device)).as_bytes())
        .map_err(|_| Errno::NXIO)?;
    Ok(file::reopen(own, flags)?)
}

/// `truncate`, as an open for writing and an `ftruncate`.
pub fn truncate(call: &Call, recorder: &Recorder, affinity: &Affinity) -> Checked<Reply> {
    let length = call.word(1);
    require(length as i64 >= 0, Errno::INVAL)?;
    let object = call.object(call.named(0, 0))?;
    require(!object.stat.is_directory(), Errno::ISDIR)?;
    require(object.stat.is_file(), Errno::INVAL)?;
    let object = copy_up::object(call, recorder, object, CopyUpCause::Content)?;
    let fd = open_existing(call, recorder, affinity, &object, OFlags::WRONLY)?;
    super::transfer::check_size_limit(call, &object, length)?;
    super::transfer::resize(call, recorder, &object, fd.as_fd(), length)?;
    if length > 0 {
        rustix::fs::ftruncate(&fd, length)?;
    }
    DONE
}
