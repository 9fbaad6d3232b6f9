//! What `statx` says about an object.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, FileType, Statx, StatxFlags, StatxTimestamp};
use rustix::time::{ClockId, clock_gettime};

use super::Result;

/// Nanoseconds since 1970.
pub type Time = i128;

/// Tells one inode from all others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
    /// The birth time's low bits, where the file system keeps one: inode numbers are reused.
    pub birth: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Stat(pub Statx);

fn time(stamp: StatxTimestamp) -> Time {
    Time::from(stamp.tv_sec) * 1_000_000_000 + Time::from(stamp.tv_nsec)
}

/// No inode has yet been stamped with a later time than this.
pub fn now() -> Time {
    let now = clock_gettime(ClockId::Realtime);
    Time::from(now.tv_sec) * 1_000_000_000 + Time::from(now.tv_nsec)
}

impl Stat {
    pub fn of(fd: impl AsFd) -> Result<Stat> {
        Stat::at(fd.as_fd(), c"", AtFlags::EMPTY_PATH)
    }

    /// Of a directory's entry itself, also if it is a link.
    pub fn entry(directory: BorrowedFd<'_>, name: &[u8]) -> Result<Stat> {
        Stat::at(directory, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT)
    }

    pub fn at(directory: BorrowedFd<'_>, path: impl rustix::path::Arg, flags: AtFlags) -> Result<Stat> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        rustix::fs::statx(directory, path, flags, wanted).map(Stat)
    }

    pub fn identity(&self) -> Identity {
        Identity { device: self.device(), inode: self.0.stx_ino, birth: time(self.0.stx_btime) as u64 }
    }

    pub fn device(&self) -> u64 {
        rustix::fs::makedev(self.0.stx_dev_major, self.0.stx_dev_minor)
    }

    /// Which device a device file stands for: its major and minor numbers.
    pub fn stands_for(&self) -> (u32, u32) {
        (self.0.stx_rdev_major, self.0.stx_rdev_minor)
    }

    pub fn mount(&self) -> u64 {
        self.0.stx_mnt_id
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn is_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    pub fn is_link(&self) -> bool {
        self.kind() == FileType::Symlink
    }

    pub fn permissions(&self) -> u32 {
        u32::from(self.0.stx_mode) & 0o7777
    }

    pub fn uid(&self) -> u32 {
        self.0.stx_uid
    }

    pub fn links(&self) -> u32 {
        self.0.stx_nlink
    }

    pub fn size(&self) -> u64 {
        self.0.stx_size
    }

    /// When the inode last changed: its content, entries, attributes, permissions or name.
    pub fn changed(&self) -> Time {
        time(self.0.stx_ctime)
    }

    pub fn modified(&self) -> Time {
        time(self.0.stx_mtime)
    }

    /// Whether any later change is sure to move [`Stat::changed`]. The kernel stamps inodes from a
    /// coarse clock, so two changes within a tick can share a time. Ask before reading what to cache.
    pub fn has_settled(&self) -> bool {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        // Some file systems keep whole seconds only.
        let grain = if self.0.stx_ctime.tv_nsec == 0 { 2_000_000_000 } else { 0 };
        self.changed() + grain + 10_000_000 < Time::from(now.tv_sec) * 1_000_000_000 + Time::from(now.tv_nsec)
    }
}
