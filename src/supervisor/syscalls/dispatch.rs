//! From a syscall's name to its handler, and to the parts of the session that this handler needs.
//!
//! An old form of a syscall is its newest form with the defaults filled in. `c` is the call, and `p` the parts.

use std::sync::LazyLock;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW as NOFOLLOW};
use syscalls::{Sysno, SysnoMap};

use super::metadata::TimeUnit;
use super::{
    HandlerParts, create, credentials, exec, inotify, inspect, list, metadata, names, open, peers, process, send,
    side_channels, socket, transfer, xattrs,
};
use crate::supervisor::resolve::Call;
use crate::supervisor::task::call::ObjectArg::Descriptor;
use crate::supervisor::task::call::{ExitCheck, Reply};
use crate::supervisor::task::failure::Checked;

/// The flags that most `*at` calls know.
const AT: i32 = NOFOLLOW | AT_EMPTY_PATH;
const STAT: i32 = AT | libc::AT_NO_AUTOMOUNT | libc::AT_STATX_SYNC_TYPE;

type Handler = fn(&Call, &HandlerParts) -> Checked<Reply>;

/// The handler of a syscall that the table sends to the supervisor.
pub fn handler(syscall: Sysno) -> Option<Handler> {
    static HANDLERS: LazyLock<SysnoMap<Handler>> =
        LazyLock::new(|| Sysno::iter().filter_map(|syscall| Some((syscall, by_name(syscall.name())?))).collect());
    HANDLERS.get(syscall).copied()
}

/// By name, because processors differ in which syscalls they have.
#[rustfmt::skip]
fn by_name(name: &str) -> Option<Handler> {
    Some(match name {
        "open"   => |c, p| open::open(c, p.recorder, p.affinity, p.network, (AT_FDCWD, c.word(0)), c.int(1), c.int(2)),
        "openat"        => |c, p| open::open(c, p.recorder, p.affinity, p.network, (c.int(0), c.word(1)), c.int(2), c.int(3)),
        "creat"         => |c, p| open::open(c, p.recorder, p.affinity, p.network, (AT_FDCWD, c.word(0)), libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC, c.int(1)),
        "openat2"       => |c, p| open::openat2(c, p.recorder, p.affinity, p.network),
        "truncate"      => |c, p| open::truncate(c, p.recorder, p.affinity),

        "mkdir"         => |c, p| create::directory(c, p.recorder, c.named(0, 0), c.int(1)),
        "mkdirat"       => |c, p| create::directory(c, p.recorder, c.named_at(0, 0), c.int(2)),
        "mknod"         => |c, p| create::node(c, p.recorder, c.named(0, 0), c.int(1)),
        "mknodat"       => |c, p| create::node(c, p.recorder, c.named_at(0, 0), c.int(2)),
        "symlink"       => |c, p| create::link(c, p.recorder, c.word(0), c.named(1, 0)),
        "symlinkat"     => |c, p| create::link(c, p.recorder, c.word(0), c.named_at(1, 0)),

        "link"          => |c, p| names::link(c, p.recorder, c.named(0, NOFOLLOW), c.named(1, 0)),
        "linkat"        => |c, p| names::linkat(c, p.recorder),
        "rename"        => |c, p| names::rename(c, p.recorder, p.watchers, c.named(0, 0), c.named(1, 0), 0),
        "renameat"      => |c, p| names::rename(c, p.recorder, p.watchers, c.named_at(0, 0), c.named_at(2, 0), 0),
        "renameat2"     => |c, p| names::rename(c, p.recorder, p.watchers, c.named_at(0, 0), c.named_at(2, 0), c.int(4)),
        "unlink"        => |c, p| names::remove(c, p.recorder, p.watchers, c.named(0, 0), 0),
        "rmdir"         => |c, p| names::remove(c, p.recorder, p.watchers, c.named(0, 0), libc::AT_REMOVEDIR),
        "unlinkat"      => |c, p| names::remove(c, p.recorder, p.watchers, c.named_at(0, 0), c.flags(2, libc::AT_REMOVEDIR)?),

        "stat"          => |c, _| inspect::stat(c, c.named(0, 0), c.word(1)),
        "lstat"         => |c, _| inspect::stat(c, c.named(0, NOFOLLOW), c.word(1)),
        "fstat"         => |c, _| inspect::fstat(c),
        "newfstatat" | "fstatat" => |c, _| inspect::stat(c, c.named_at(0, c.flags(3, STAT)?), c.word(2)),
        "statx"         => |c, _| inspect::statx(c, c.named_at(0, c.flags(2, STAT)?)),
        "statfs"        => |c, _| inspect::statfs(c),
        "access"        => |c, _| inspect::access(c, c.named(0, 0), c.int(1)),
        "faccessat"     => |c, _| inspect::access(c, c.named_at(0, 0), c.int(2)),
        "faccessat2"    => |c, _| inspect::access(c, c.named_at(0, c.flags(3, AT | libc::AT_EACCESS)?), c.int(2)),
        "readlink"      => |c, p| inspect::readlink(c, p.recorder, AT_FDCWD, 0),
        "readlinkat"    => |c, p| inspect::readlink(c, p.recorder, c.int(0), 1),
        "chdir"         => |c, _| inspect::chdir(c),
        "fchdir"        => |c, _| inspect::fchdir(c),
        "getdents" | "getdents64" => |c, p| list::entries(c, p.recorder),

        "chmod"         => |c, p| metadata::chmod(c, p.recorder, c.named(0, 0), c.int(1)),
        "fchmod"        => |c, p| metadata::chmod(c, p.recorder, Descriptor(c.int(0)), c.int(1)),
        "fchmodat"      => |c, p| metadata::chmod(c, p.recorder, c.named_at(0, 0), c.int(2)),
        "fchmodat2"     => |c, p| metadata::chmod(c, p.recorder, c.named_at(0, c.flags(3, AT)?), c.int(2)),
        "chown"         => |c, p| metadata::chown(c, p.recorder, c.named(0, 0), 1),
        "lchown"        => |c, p| metadata::chown(c, p.recorder, c.named(0, NOFOLLOW), 1),
        "fchown"        => |c, p| metadata::chown(c, p.recorder, Descriptor(c.int(0)), 1),
        "fchownat"      => |c, p| metadata::chown(c, p.recorder, c.named_at(0, c.flags(4, AT)?), 2),
        "utime"         => |c, p| metadata::times(c, p.recorder, c.named(0, 0), c.word(1), TimeUnit::Seconds),
        "utimes"        => |c, p| metadata::times(c, p.recorder, c.named(0, 0), c.word(1), TimeUnit::Microseconds),
        "futimesat"     => |c, p| metadata::times(c, p.recorder, c.named_at(0, 0), c.word(2), TimeUnit::Microseconds),
        "utimensat"     => |c, p| metadata::times(c, p.recorder, c.named_at(0, c.flags(3, AT)?), c.word(2), TimeUnit::Nanoseconds),

        "getxattr"      => |c, p| xattrs::get(c, p.recorder, p.replays, c.named(0, 0), c.word(1), (c.word(2), c.word(3))),
        "lgetxattr"     => |c, p| xattrs::get(c, p.recorder, p.replays, c.named(0, NOFOLLOW), c.word(1), (c.word(2), c.word(3))),
        "fgetxattr"     => |c, p| xattrs::get(c, p.recorder, p.replays, Descriptor(c.int(0)), c.word(1), (c.word(2), c.word(3))),
        "getxattrat"    => |c, p| xattrs::get_at(c, p.recorder, p.replays, c.named_at(0, c.flags(2, AT)?)),
        "listxattr"     => |c, p| xattrs::list(c, p.recorder, c.named(0, 0), (c.word(1), c.word(2))),
        "llistxattr"    => |c, p| xattrs::list(c, p.recorder, c.named(0, NOFOLLOW), (c.word(1), c.word(2))),
        "flistxattr"    => |c, p| xattrs::list(c, p.recorder, Descriptor(c.int(0)), (c.word(1), c.word(2))),
        "listxattrat"   => |c, p| xattrs::list(c, p.recorder, c.named_at(0, c.flags(2, AT)?), (c.word(3), c.word(4))),
        "setxattr"      => |c, p| xattrs::set(c, p.recorder, c.named(0, 0), c.word(1), (c.word(2), c.word(3)), c.int(4)),
        "lsetxattr"     => |c, p| xattrs::set(c, p.recorder, c.named(0, NOFOLLOW), c.word(1), (c.word(2), c.word(3)), c.int(4)),
        "fsetxattr"     => |c, p| xattrs::set(c, p.recorder, Descriptor(c.int(0)), c.word(1), (c.word(2), c.word(3)), c.int(4)),
        "setxattrat"    => |c, p| xattrs::set_at(c, p.recorder, c.named_at(0, c.flags(2, AT)?)),
        "removexattr"   => |c, p| xattrs::remove(c, p.recorder, c.named(0, 0), c.word(1)),
        "lremovexattr"  => |c, p| xattrs::remove(c, p.recorder, c.named(0, NOFOLLOW), c.word(1)),
        "fremovexattr"  => |c, p| xattrs::remove(c, p.recorder, Descriptor(c.int(0)), c.word(1)),
        "removexattrat" => |c, p| xattrs::remove(c, p.recorder, c.named_at(0, c.flags(2, AT)?), c.word(3)),

        "inotify_init"      => |c, p| inotify::init(c, p.watchers, 0),
        "inotify_init1"     => |c, p| inotify::init(c, p.watchers, c.flags(0, libc::IN_NONBLOCK | libc::IN_CLOEXEC)?),
        "inotify_add_watch" => |c, p| inotify::add(c, p.recorder, p.watchers),
        "inotify_rm_watch"  => |c, p| inotify::remove(c, p.watchers),

        "read" | "readv" | "pread64" | "preadv" | "preadv2" | "mq_timedreceive" | "lseek"
        | "write" | "writev" | "pwrite64" | "pwritev" | "pwritev2" | "mq_timedsend"
        | "sendfile" | "splice" | "tee" | "copy_file_range" => |c, p| transfer::between_descriptors(c, p.recorder, p.watchers),
        "ftruncate"     => |c, p| transfer::ftruncate(c, p.recorder),
        "fallocate"     => |c, p| transfer::fallocate(c, p.recorder),
        "vmsplice"      => |c, p| transfer::vmsplice(c, p.recorder),
        "mmap"          => |c, p| transfer::mmap(c, p.recorder),
        "pipe" | "pipe2" | "memfd_create" => |c, p| transfer::create_channel(c, p.recorder, Reply::Proceed),
        "eventfd"       => |c, p| transfer::create_eventfd(c, p.recorder, 0),
        "eventfd2"      => |c, p| transfer::create_eventfd(c, p.recorder, c.int(1)),
        "shmat" | "msgsnd" | "msgrcv" | "semop" | "semtimedop" => |c, p| transfer::ipc(c, p.recorder),

        "recvmsg"       => |c, p| side_channels::receive(c, p.recorder, p.watchers, c.int(2)),
        "recvfrom" | "recvmmsg" => |c, p| side_channels::receive(c, p.recorder, p.watchers, c.int(3)),
        "shmctl" | "msgctl" => |c, p| side_channels::ipc_control(c, p.recorder, c.int(1)),
        "semctl"        => |c, p| side_channels::ipc_control(c, p.recorder, c.int(2)),
        "mq_notify"     => |c, p| side_channels::mq_notify(c, p.recorder),
        "rt_sigqueueinfo" | "rt_tgsigqueueinfo" => |c, p| side_channels::queue_signal(c, p.recorder),

        "socket" => |c, p| socket::socket(c, p.recorder, p.network),
        "getpeername"   => |c, p| socket::peer_address(c, p.network),
        "socketpair"    => |c, p| transfer::create_channel(c, p.recorder, Reply::CheckAtExit(ExitCheck::SocketPair(c.word(3)))),
        "bind"          => |c, p| socket::bind(c, p.recorder, p.network),
        "connect"       => |c, p| socket::connect(c, p.recorder, p.network),
        "sendto"        => |c, p| if c.word(4) == 0 { transfer::between_descriptors(c, p.recorder, p.watchers) } else { send::sendto(c, p.recorder, p.network) },
        "getsockopt"    => |c, _| peers::credentials(c),
        "setsockopt"    => |_, _| credentials::ask_for_senders(),
        "sendmsg"       => |c, p| send::sendmsg(c, p.recorder, p.network),
        "sendmmsg"      => |c, p| send::sendmmsg(c, p.recorder, p.network),

        "execve"        => |c, p| exec::check(c, p.recorder, p.affinity, p.execs, AT_FDCWD, 0, 0),
        "execveat"      => |c, p| exec::check(c, p.recorder, p.affinity, p.execs, c.int(0), 1, c.int(4)),
        "setuid"        => |c, _| credentials::set_uids(c, 1),
        "setreuid"      => |c, _| credentials::set_uids(c, 2),
        "setresuid"     => |c, _| credentials::set_uids(c, 3),
        "setgid"        => |c, _| credentials::set_gids(c, 1),
        "setregid"      => |c, _| credentials::set_gids(c, 2),
        "setresgid"     => |c, _| credentials::set_gids(c, 3),
        // The notify loop has noted their arguments, which is all that is wanted.
        "epoll_pwait" | "epoll_pwait2" | "rt_sigtimedwait" => |_, _| Ok(Reply::Proceed),
        "umask"         => |c, _| process::umask(c),
        "kill"          => |c, p| if c.int(0) == 0 { process::kill_own_group(c) } else { process::test_pid(c, p.pids) },
        "setrlimit"     => |c, _| process::limit_core(c, c.word(1), 0),
        "prlimit64"     => |c, p| match (c.int(1) as u32, c.word(2)) {
            (libc::RLIMIT_CORE, 1..) => process::limit_core(c, c.word(2), c.word(3)),
            _                        => side_channels::prlimit(c, p.recorder),
        },
        "prctl"         => |c, _| process::dumpable(c),
        "getgroups"     => |c, p| process::groups(c, p.groups),
        "sched_getaffinity" | "sched_setaffinity" => |_, p| process::affinity(p.affinity),
        "fcntl"         => |c, _| process::set_status_flags(c),
        "ioctl"         => |c, p| match c.word(1) as u32 as u64 {
            libc::FICLONE         => transfer::between_descriptors(c, p.recorder, p.watchers),
            libc::FS_IOC_SETFLAGS => metadata::set_inode_flags(c, p.recorder),
            libc::TIOCSPGRP       => process::set_foreground(c, p.recorder),
            _                     => process::set_asynchronous(c),
        },
        _ => return None,
    })
}
