//! From a call to its handler. The old forms of a call are its newest form with defaults filled in.

pub mod call;
pub mod create;
pub mod exec;
pub mod filter;
pub mod home;
mod inspect;
mod list;
mod metadata;
mod names;
mod open;
mod permit;
mod process;
mod query;
mod send;
mod side_channels;
mod socket;
pub mod table;
pub mod transfer;
mod watch;
pub mod watchers;
mod xattrs;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW as NOFOLLOW};
use syscalls::Sysno::{self, *};

use crate::supervisor::runtime::tracer::ExitCheck;
use crate::supervisor::syscalls::call::Name::Descriptor;
use crate::supervisor::syscalls::call::{Call, Reply};
use crate::supervisor::task::failure::Checked;
use metadata::Clock;

/// The flags that most `*at` calls know.
const AT: i32 = NOFOLLOW | AT_EMPTY_PATH;
const STAT: i32 = AT | libc::AT_NO_AUTOMOUNT | libc::AT_STATX_SYNC_TYPE;

pub type Handler = fn(&Call) -> Checked<Reply>;

#[rustfmt::skip]
pub fn handler(name: Sysno) -> Option<Handler> {
    Some(match name {
        Sysno::open   => |c| open::open(c, AT_FDCWD, c.word(0), c.int(1), c.int(2)),
        openat        => |c| open::open(c, c.int(0), c.word(1), c.int(2), c.int(3)),
        creat         => |c| open::open(c, AT_FDCWD, c.word(0), libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC, c.int(1)),
        openat2       => open::openat2,
        truncate      => open::truncate,

        mkdir         => |c| create::directory(c, c.named(0, 0), c.int(1)),
        mkdirat       => |c| create::directory(c, c.named_at(0, 0), c.int(2)),
        mknod         => |c| create::node(c, c.named(0, 0), c.int(1)),
        mknodat       => |c| create::node(c, c.named_at(0, 0), c.int(2)),
        symlink       => |c| create::link(c, c.word(0), c.named(1, 0)),
        symlinkat     => |c| create::link(c, c.word(0), c.named_at(1, 0)),

        link          => |c| names::link(c, c.named(0, NOFOLLOW), c.named(1, 0)),
        linkat        => names::linkat,
        rename        => |c| names::rename(c, c.named(0, 0), c.named(1, 0), 0),
        renameat      => |c| names::rename(c, c.named_at(0, 0), c.named_at(2, 0), 0),
        renameat2     => |c| names::rename(c, c.named_at(0, 0), c.named_at(2, 0), c.int(4)),
        unlink        => |c| names::remove(c, c.named(0, 0), 0),
        rmdir         => |c| names::remove(c, c.named(0, 0), libc::AT_REMOVEDIR),
        unlinkat      => |c| names::remove(c, c.named_at(0, 0), c.flags(2, libc::AT_REMOVEDIR)?),

        stat          => |c| inspect::stat(c, c.named(0, 0), c.word(1)),
        lstat         => |c| inspect::stat(c, c.named(0, NOFOLLOW), c.word(1)),
        fstat         => inspect::fstat,
        newfstatat    => |c| inspect::stat(c, c.named_at(0, c.flags(3, STAT)?), c.word(2)),
        statx         => |c| inspect::statx(c, c.named_at(0, c.flags(2, STAT)?)),
        statfs        => inspect::statfs,
        access        => |c| inspect::access(c, c.named(0, 0), c.int(1)),
        faccessat     => |c| inspect::access(c, c.named_at(0, 0), c.int(2)),
        faccessat2    => |c| inspect::access(c, c.named_at(0, c.flags(3, AT | libc::AT_EACCESS)?), c.int(2)),
        readlink      => |c| inspect::readlink(c, AT_FDCWD, 0),
        readlinkat    => |c| inspect::readlink(c, c.int(0), 1),
        chdir         => inspect::chdir,
        fchdir        => inspect::fchdir,
        getdents | getdents64 => list::entries,

        chmod         => |c| metadata::chmod(c, c.named(0, 0), c.int(1)),
        fchmod        => |c| metadata::chmod(c, Descriptor(c.int(0)), c.int(1)),
        fchmodat      => |c| metadata::chmod(c, c.named_at(0, 0), c.int(2)),
        fchmodat2     => |c| metadata::chmod(c, c.named_at(0, c.flags(3, AT)?), c.int(2)),
        chown         => |c| metadata::chown(c, c.named(0, 0), 1),
        lchown        => |c| metadata::chown(c, c.named(0, NOFOLLOW), 1),
        fchown        => |c| metadata::chown(c, Descriptor(c.int(0)), 1),
        fchownat      => |c| metadata::chown(c, c.named_at(0, c.flags(4, AT)?), 2),
        utime         => |c| metadata::times(c, c.named(0, 0), c.word(1), Clock::Seconds),
        utimes        => |c| metadata::times(c, c.named(0, 0), c.word(1), Clock::Microseconds),
        futimesat     => |c| metadata::times(c, c.named_at(0, 0), c.word(2), Clock::Microseconds),
        utimensat     => |c| metadata::times(c, c.named_at(0, c.flags(3, AT)?), c.word(2), Clock::Nanoseconds),

        getxattr      => |c| xattrs::get(c, c.named(0, 0), c.word(1), (c.word(2), c.word(3))),
        lgetxattr     => |c| xattrs::get(c, c.named(0, NOFOLLOW), c.word(1), (c.word(2), c.word(3))),
        fgetxattr     => |c| xattrs::get(c, Descriptor(c.int(0)), c.word(1), (c.word(2), c.word(3))),
        getxattrat    => |c| xattrs::get_at(c, c.named_at(0, c.flags(2, AT)?)),
        listxattr     => |c| xattrs::list(c, c.named(0, 0), (c.word(1), c.word(2))),
        llistxattr    => |c| xattrs::list(c, c.named(0, NOFOLLOW), (c.word(1), c.word(2))),
        flistxattr    => |c| xattrs::list(c, Descriptor(c.int(0)), (c.word(1), c.word(2))),
        listxattrat   => |c| xattrs::list(c, c.named_at(0, c.flags(2, AT)?), (c.word(3), c.word(4))),
        setxattr      => |c| xattrs::set(c, c.named(0, 0), c.word(1), (c.word(2), c.word(3)), c.int(4)),
        lsetxattr     => |c| xattrs::set(c, c.named(0, NOFOLLOW), c.word(1), (c.word(2), c.word(3)), c.int(4)),
        fsetxattr     => |c| xattrs::set(c, Descriptor(c.int(0)), c.word(1), (c.word(2), c.word(3)), c.int(4)),
        setxattrat    => |c| xattrs::set_at(c, c.named_at(0, c.flags(2, AT)?)),
        removexattr   => |c| xattrs::remove(c, c.named(0, 0), c.word(1)),
        lremovexattr  => |c| xattrs::remove(c, c.named(0, NOFOLLOW), c.word(1)),
        fremovexattr  => |c| xattrs::remove(c, Descriptor(c.int(0)), c.word(1)),
        removexattrat => |c| xattrs::remove(c, c.named_at(0, c.flags(2, AT)?), c.word(3)),

        inotify_init      => |c| watch::init(c, 0),
        inotify_init1     => |c| watch::init(c, c.flags(0, libc::IN_NONBLOCK | libc::IN_CLOEXEC)?),
        inotify_add_watch => watch::add,
        inotify_rm_watch  => watch::remove,

        read | readv | pread64 | preadv | preadv2 | mq_timedreceive | lseek
        | write | writev | pwrite64 | pwritev | pwritev2 | mq_timedsend
        | sendfile | splice | tee | copy_file_range => transfer::between_descriptors,
        ftruncate     => transfer::ftruncate,
        fallocate     => transfer::fallocate,
        vmsplice      => transfer::vmsplice,
        mmap          => transfer::mmap,
        eventfd       => |c| transfer::counter(c, 0),
        eventfd2      => |c| transfer::counter(c, c.int(1)),
        shmat | msgsnd | msgrcv | semop | semtimedop => transfer::ipc,

        recvmsg       => |c| side_channels::receive(c, c.int(2)),
        recvfrom | recvmmsg => |c| side_channels::receive(c, c.int(3)),
        shmctl | msgctl => |c| side_channels::ipc_control(c, c.int(1)),
        semctl        => |c| side_channels::ipc_control(c, c.int(2)),
        mq_notify     => side_channels::mq_notify,
        rt_sigqueueinfo | rt_tgsigqueueinfo => side_channels::queue_signal,

        Sysno::socket => socket::socket,
        socketpair    => |c| Ok(Reply::Then(ExitCheck::Pair(c.word(3)))),
        bind          => socket::bind,
        connect       => socket::connect,
        sendto        => |c| if c.word(4) == 0 { transfer::between_descriptors(c) } else { send::sendto(c) },
        sendmsg       => send::sendmsg,
        sendmmsg      => send::sendmmsg,

        execve        => |c| exec::check(c, AT_FDCWD, 0, 0),
        execveat      => |c| exec::check(c, c.int(0), 1, c.int(4)),
        umask         => process::umask,
        kill          => process::kill_own_group,
        setrlimit     => |c| process::limit_core(c, c.word(1), 0),
        prlimit64     => |c| match (c.int(1) as u32, c.word(2)) {
            (libc::RLIMIT_CORE, 1..) => process::limit_core(c, c.word(2), c.word(3)),
            _                        => side_channels::prlimit(c),
        },
        prctl         => process::dumpable,
        getgroups     => process::groups,
        sched_getaffinity | sched_setaffinity => process::affinity,
        fcntl         => process::set_status_flags,
        ioctl         => |c| match c.word(1) as u32 as u64 {
            libc::FICLONE         => transfer::between_descriptors(c),
            libc::FS_IOC_SETFLAGS => metadata::set_inode_flags(c),
            libc::TIOCSPGRP       => process::set_foreground(c),
            _                     => process::set_asynchronous(c),
        },
        _ => return None,
    })
}
