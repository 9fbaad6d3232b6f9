//! Permissions, owners, times and inode flags. The kernel changes these through a read-only descriptor too.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, CWD, Gid, Mode, Timespec, Timestamps, Uid};

use super::copy_up::CopyUpCause;
use super::{copy_up, permit};
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::devices::Device;
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::Errno;
use crate::sys::file::{or_by_path, proc_fd_path};
use crate::sys::passthrough::{IntIoctl, ioctl};

pub fn chmod(call: &Call, recorder: &Recorder, name: ObjectArg, mode: i32) -> Checked<Reply> {
    let (object, mode) = (call.object(name)?, Mode::from_raw_mode(mode as u32));
    require(!object.stat.is_link(), Errno::OPNOTSUPP)?;
    let object = copy_up::object(call, recorder, object, CopyUpCause::Metadata)?;
    let object = permit::change(call, &object)?;
    or_by_path(rustix::fs::fchmod(object, mode), || rustix::fs::chmod(proc_fd_path(&object), mode))?;
    DONE
}

/// The `chown` family. `first` is the index of the uid among the arguments.
pub fn chown(call: &Call, recorder: &Recorder, name: ObjectArg, first: usize) -> Checked<Reply> {
    let [uid, gid] = [first, first + 1].map(|index| Some(call.int(index) as u32).filter(|&id| id != u32::MAX));
    let object = copy_up::object(call, recorder, call.object(name)?, CopyUpCause::Metadata)?;
    // We hold the group that opens a site tree, but it is not the user's to give to a file.
    require(gid.is_none() || gid != call.tree().site_group, Errno::PERM)?;
    rustix::fs::chownat(
        permit::change(call, &object)?,
        c"",
        uid.map(Uid::from_raw),
        gid.map(Gid::from_raw),
        AtFlags::EMPTY_PATH,
    )?;
    DONE
}

/// The unit of the two timestamps: `utimbuf`, `timeval` or `timespec`.
#[derive(Clone, Copy)]
pub enum TimeUnit {
    Seconds,
    Microseconds,
    Nanoseconds,
}

/// The `utime` family. `address` points to the atime and mtime, or is null for the current time.
pub fn times(call: &Call, recorder: &Recorder, name: ObjectArg, address: u64, unit: TimeUnit) -> Checked<Reply> {
    let now = libc::UTIME_NOW as u64;
    let [accessed, accessed_part, modified, modified_part] = match unit {
        _ if address == 0 => [0, now, 0, now],
        TimeUnit::Seconds => call.words(address).map(|[accessed, modified]| [accessed, 0, modified, 0])?,
        TimeUnit::Microseconds => {
            let [accessed, accessed_part, modified, modified_part] = call.words(address)?;
            require(accessed_part.max(modified_part) < 1_000_000, Errno::INVAL)?;
            [accessed, accessed_part * 1000, modified, modified_part * 1000]
        }
        TimeUnit::Nanoseconds => call.words(address)?,
    };
    if [accessed_part, modified_part] == [libc::UTIME_OMIT as u64; 2] {
        return DONE;
    }
    let name = match name {
        ObjectArg::Path { directory, address: 0, flags } if directory != libc::AT_FDCWD => {
            require(flags == 0, Errno::INVAL).map(|()| ObjectArg::Descriptor(directory))?
        }
        name => name,
    };
    let time = |seconds, part| Timespec { tv_sec: seconds as i64, tv_nsec: part as i64 };
    let times =
        Timestamps { last_access: time(accessed, accessed_part), last_modification: time(modified, modified_part) };
    let object = call.object(name)?;
    // Anyone may `touch /dev/null`. Its times are the host's, so they stay.
    if Device::of(&object) == Some(Device::Harmless) && [accessed_part, modified_part] == [now; 2] {
        return DONE;
    }
    let object = copy_up::object(call, recorder, object, CopyUpCause::Metadata)?;
    let object = permit::change(call, &object)?;
    recorder.setting_times(&object);
    or_by_path(rustix::fs::futimens(object, &times), || {
        rustix::fs::utimensat(CWD, proc_fd_path(&object), &times, AtFlags::empty())
    })?;
    DONE
}

/// `ioctl(FS_IOC_SETFLAGS)`, as `chattr` uses it.
pub fn set_inode_flags(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    let fd = call.task.descriptor(call.int(0))?;
    let mut flags = [0; 4];
    call.task.read(call.word(2), &mut flags)?;
    let (flags, object) =
        (i32::from_ne_bytes(flags), call.resolver().locate(rustix::io::fcntl_dupfd_cloexec(&fd, 0)?)?);
    permit::change(call, &object)?;
    // Inode flags are content, as xattrs are. Archivers set those that a file has already, which writes nothing.
    if rustix::fs::ioctl_getflags(&fd)?.bits() != flags as u32 {
        let apply = || ioctl(fd.as_fd(), IntIoctl::SetInodeFlags, flags).map(drop);
        recorder.set_xattr(&call.task, &object, apply)?;
    }
    DONE
}
