//! Reads, writes and mappings. Each is recorded as a flow and then left to the kernel: access was checked when the fd
//! was opened. The label is checked again, since the officer may have changed it.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{FallocateFlags, FileType, OFlags};
use syscalls::Sysno;

use super::inotify_filter::Watchers;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::Object;
use crate::supervisor::resolve::devices::{self, Device};
use crate::supervisor::taint::Recorder;
use crate::supervisor::taint::{Endpoint, Ipc, Span};
use crate::supervisor::task::call::{DONE, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::Errno;

/// The descriptor that an observed call reads, and the one that it writes.
pub fn descriptors(name: Sysno, arguments: &[u64; 6]) -> (Option<i32>, Option<i32>) {
    use Sysno::*;
    let fd = |index: usize| Some(arguments[index] as i32);
    match name {
        read | readv | pread64 | preadv | preadv2 | recvfrom | recvmsg | recvmmsg | mq_timedreceive => (fd(0), None),
        write | writev | pwrite64 | pwritev | pwritev2 | sendto | mq_timedsend => (None, fd(0)),
        lseek => (fd(0), None),
        sendfile => (fd(1), fd(0)),
        tee => (fd(0), fd(1)),
        splice | copy_file_range => (fd(0), fd(2)),
        ioctl => (fd(2), fd(0)),
        _ => (None, None),
    }
}

/// The object behind an fd that is about to be read, if the session may read it.
fn source(call: &Call, number: i32) -> Checked<Object> {
    let object = call.descriptor(number)?;
    if !call.inherited.is_unlabelled_inherited(&object) {
        object.readable(call.subject())?;
    }
    Ok(object)
}

/// Whether a write can succeed. An `O_PATH` copy hides the real access mode, so it counts as writable: see
/// [`crate::supervisor::task::Task::descriptor`].
fn is_open_for_writing(object: &Object) -> Checked<bool> {
    let flags = rustix::fs::fcntl_getfl(object)?;
    Ok(!object.stat.is_directory() && (flags & OFlags::ACCMODE != OFlags::RDONLY || flags.contains(OFlags::PATH)))
}

/// Checks an object that is about to be written. None if the fd is not open for writing, which the kernel refuses.
fn sink(call: &Call, object: Object) -> Checked<Option<Object>> {
    if (object.stat.is_file() || object.zone().is_persistent()) && !is_open_for_writing(&object)? {
        return Ok(None);
    }
    if object.zone().is_persistent() {
        object.writable(call.subject())?;
    }
    Ok(Some(object))
}

/// The `read` and `write` families, `sendfile`, `splice` and the like. A read of an inotify socket is emulated.
pub fn between_descriptors(call: &Call, recorder: &Recorder, watchers: &'static Watchers) -> Checked<Reply> {
    let (from, to) = descriptors(call.name, &call.arguments);
    let from = from.map(|number| source(call, number)).transpose()?;
    let to = to.map(|number| sink(call, call.descriptor(number)?)).transpose()?.flatten();
    if let Some(socket) = from.as_ref().filter(|from| call.name == Sysno::read && from.stat.kind() == FileType::Socket)
        && let Some(watcher) = watchers.get(&socket.stat)
    {
        let events = watcher.take(socket, call.word(2) as usize)?;
        call.task.write(call.word(1), &events)?;
        return Ok(if events.is_empty() { Reply::Proceed } else { Reply::Value(events.len() as i64) });
    }
    call.is_streaming.set(from.iter().chain(&to).any(|end| !end.stat.is_file()));
    recorder.transfer(
        &call.task,
        call.tasks,
        from.as_ref().map(Endpoint::Object),
        to.as_ref().map(Endpoint::Object),
        Span::Call,
    )?;
    Ok(Reply::Proceed)
}

/// Tells the recorder of the fd that a reply hands over, which `--provenance opens` counts as used.
pub fn count_new_fd(call: &Call, recorder: &Recorder, reply: Reply) -> Checked<Reply> {
    if let Reply::Descriptor { fd, .. } = &reply {
        recorder.handing_over(&call.task, call.tasks, fd.as_fd())?;
    }
    Ok(reply)
}

/// The syscalls by which the kernel makes a pipe, socket or memfd. `reply` lets it.
pub fn create_channel(call: &Call, recorder: &Recorder, reply: Reply) -> Checked<Reply> {
    recorder.creating_channel(&call.task, call.tasks, call.name == Sysno::memfd_create).map(|()| reply)
}

/// Truncates a file to 0. That resets its provenance, so the supervisor does it, and knows that it succeeded.
pub fn empty(call: &Call, recorder: &Recorder, object: &Object, writer: BorrowedFd<'_>) -> Checked<()> {
    recorder.check_truncation(&call.task, object)?;
    rustix::fs::ftruncate(writer, 0)?;
    recorder.truncated(&call.task, object)
}

/// Empties a file, or records that it is about to be given another length.
pub fn resize(call: &Call, recorder: &Recorder, object: &Object, writer: BorrowedFd<'_>, length: u64) -> Checked<()> {
    require(!call.inherited.is_append_only(object), Errno::PERM)?;
    if length == 0 {
        empty(call, recorder, object, writer)
    } else {
        recorder.transfer(&call.task, call.tasks, None, Some(Endpoint::Object(object)), Span::Call)
    }
}

/// Applies the program's `RLIMIT_FSIZE` to a file that the supervisor is about to extend to `length`.
pub fn check_size_limit(call: &Call, object: &Object, length: u64) -> Checked<()> {
    if length > object.stat.size() && length > call.task.soft_limit(libc::RLIMIT_FSIZE)? {
        call.task.signal(libc::SIGXFSZ);
        return Err(Errno::FBIG.into());
    }
    Ok(())
}

/// Whether the kernel may do a syscall that can destroy a file's content. Not if the session has an append-only
/// file: another thread could `dup2` that over the fd that we checked (TOCTOU). Then we act on our own copy.
fn may_continue(call: &Call) -> bool {
    !call.inherited.has_append_only()
}

pub fn ftruncate(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let length = call.word(1);
    require(length as i64 >= 0, Errno::INVAL)?;
    let object = sink(call, call.descriptor(call.int(0))?)?.filter(|object| object.stat.is_file());
    let Some(object) = object else {
        return if may_continue(call) { Ok(Reply::Proceed) } else { Err(Errno::INVAL.into()) };
    };
    resize(call, recorder, &object, object.as_fd(), length)?;
    if length > 0 {
        if may_continue(call) {
            return Ok(Reply::Proceed);
        }
        check_size_limit(call, &object, length)?;
        rustix::fs::ftruncate(&object, length)?;
    }
    DONE
}

pub fn fallocate(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let (mode, offset, length) = (FallocateFlags::from_bits_retain(call.int(1) as u32), call.word(2), call.word(3));
    let Some(object) = sink(call, call.descriptor(call.int(0))?)? else {
        return if may_continue(call) { Ok(Reply::Proceed) } else { Err(Errno::BADF.into()) };
    };
    let only_allocates = (mode - FallocateFlags::KEEP_SIZE).is_empty();
    require(only_allocates || !call.inherited.is_append_only(&object), Errno::PERM)?;
    recorder.transfer(&call.task, call.tasks, None, Some(Endpoint::Object(&object)), Span::Call)?;
    if only_allocates || may_continue(call) {
        return Ok(Reply::Proceed);
    }
    if !mode.contains(FallocateFlags::KEEP_SIZE) {
        check_size_limit(call, &object, offset.saturating_add(length))?;
    }
    rustix::fs::fallocate(&object, mode, offset, length)?;
    DONE
}

pub fn vmsplice(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let pipe = source(call, call.int(0))?;
    match is_open_for_writing(&pipe)? {
        // The pipe refers to the process's pages, and sees what is put there later.
        true => recorder.transfer(
            &call.task,
            call.tasks,
            None,
            sink(call, pipe)?.as_ref().map(Endpoint::Object),
            Span::Mapping,
        )?,
        false => recorder.transfer(&call.task, call.tasks, Some(Endpoint::Object(&pipe)), None, Span::Call)?,
    }
    Ok(Reply::Proceed)
}

/// `mmap`. A mapping is a lasting flow, since later accesses make no syscall. `/dev/zero` is anonymous memory.
pub fn mmap(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let (is_shared, is_anonymous) = (call.int(3) & libc::MAP_SHARED != 0, call.int(3) & libc::MAP_ANONYMOUS != 0);
    let file = (!is_anonymous).then(|| source(call, call.int(4))).transpose()?;
    match file.filter(|file| Device::of(file).is_none() || file.stat.rdev() != devices::ZERO) {
        None if is_shared => {
            recorder.transfer(&call.task, call.tasks, Some(Endpoint::Memory), Some(Endpoint::Memory), Span::Mapping)?
        }
        None => {}
        Some(file) => {
            // Whatever its protection is now, `mprotect` can make it writable.
            let written = if is_shared { sink(call, file.clone())? } else { None };
            recorder.transfer(
                &call.task,
                call.tasks,
                Some(Endpoint::Object(&file)),
                written.as_ref().map(Endpoint::Object),
                Span::Mapping,
            )?;
        }
    }
    Ok(Reply::Proceed)
}

/// `eventfd`. The supervisor creates it, so that the recorder can follow it as a channel.
pub fn create_eventfd(call: &Call, recorder: &Recorder, flags: i32) -> Checked<Reply> {
    let fd = eventfd(call.int(0) as u32, EventfdFlags::from_bits_retain(flags as u32) | EventfdFlags::CLOEXEC)?;
    recorder.new_eventfd(fd.as_fd())?;
    Ok(Reply::descriptor(fd, flags))
}

/// System V shared memory, message queues and semaphores, each a channel named by its id.
pub fn ipc(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let end = |object: fn(i32) -> Ipc| Some(Endpoint::Ipc(object(call.int(0))));
    match call.name {
        Sysno::shmat => recorder.transfer(
            &call.task,
            call.tasks,
            end(Ipc::Memory),
            end(Ipc::Memory).filter(|_| call.int(2) & libc::SHM_RDONLY == 0),
            Span::Mapping,
        ),
        Sysno::msgsnd => recorder.transfer(&call.task, call.tasks, None, end(Ipc::Queue), Span::Call),
        Sysno::msgrcv => recorder.transfer(&call.task, call.tasks, end(Ipc::Queue), None, Span::Call),
        _ => recorder.transfer(&call.task, call.tasks, end(Ipc::Semaphores), end(Ipc::Semaphores), Span::Call),
    }?;
    Ok(Reply::Proceed)
}
