//! What `statx` says about an object.

use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, FileType, StatxFlags, Timespec, Timestamps, major, makedev, minor};
use rustix::time::{ClockId, clock_gettime};

use super::Result;

/// Nanoseconds since 1970.
pub type Time = i128;

/// Tells one inode from all others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
    /// The birth time's low bits, where the file system keeps one: inode numbers are reused.
    pub birth: u64,
}

/// The fields that we use. A whole `statx` is twice as large, and this is copied at each step of a lookup.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    file_id: FileId,
    mount: u64,
    size: u64,
    blocks: u64,
    /// Of the atime, mtime and ctime.
    seconds: [i64; 3],
    nanoseconds: [u32; 3],
    rdev: (u32, u32),
    mode: u32,
    uid: u32,
    gid: u32,
    links: u32,
    block_size: u32,
}

fn time(seconds: i64, nanoseconds: impl Into<Time>) -> Time {
    Time::from(seconds) * 1_000_000_000 + nanoseconds.into()
}

/// The real-time clock. Inodes are stamped from a coarse copy that lags it, so no ctime is yet later than this.
pub fn now() -> Time {
    let now = clock_gettime(ClockId::Realtime);
    time(now.tv_sec, now.tv_nsec)
}

impl Stat {
    pub fn of(fd: impl AsFd) -> Result<Stat> {
        Stat::at(fd.as_fd(), c"", AtFlags::EMPTY_PATH)
    }

    /// Of a directory entry, without following a symbolic link.
    pub fn entry(directory: BorrowedFd<'_>, name: &[u8]) -> Result<Stat> {
        Stat::at(directory, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT)
    }

    pub fn at(directory: BorrowedFd<'_>, path: impl rustix::path::Arg, flags: AtFlags) -> Result<Stat> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let it = rustix::fs::statx(directory, path, flags, wanted)?;
        let (device, birth) =
            (makedev(it.stx_dev_major, it.stx_dev_minor), time(it.stx_btime.tv_sec, it.stx_btime.tv_nsec));
        let times = [it.stx_atime, it.stx_mtime, it.stx_ctime];
        Ok(Stat {
            file_id: FileId { device, inode: it.stx_ino, birth: birth as u64 },
            mount: it.stx_mnt_id,
            size: it.stx_size,
            blocks: it.stx_blocks,
            seconds: times.map(|at| at.tv_sec),
            nanoseconds: times.map(|at| at.tv_nsec),
            rdev: (it.stx_rdev_major, it.stx_rdev_minor),
            mode: it.stx_mode.into(),
            uid: it.stx_uid,
            gid: it.stx_gid,
            links: it.stx_nlink,
            block_size: it.stx_blksize,
        })
    }

    /// The atime, mtime and ctime, each as seconds and nanoseconds.
    pub(super) fn timespecs(&self) -> [[i64; 2]; 3] {
        [0, 1, 2].map(|which| [self.seconds[which], self.nanoseconds[which].into()])
    }

    /// The atime and mtime, as `utimensat` takes them.
    pub fn timestamps(&self) -> Timestamps {
        let [last_access, last_modification, _] =
            self.timespecs().map(|[tv_sec, tv_nsec]| Timespec { tv_sec, tv_nsec });
        Timestamps { last_access, last_modification }
    }

    /// The same metadata under other device and inode numbers, and with another link count.
    pub fn with_identity(self, file_id: FileId, links: u32) -> Stat {
        Stat { file_id, links, ..self }
    }

    /// Writes what [`Stat::with_identity`] sets into a `struct statx`.
    pub fn encode_identity(&self, statx: &mut [u8; size_of::<libc::statx>()]) {
        let mut put = |offset: usize, bytes: &[u8]| statx[offset..][..bytes.len()].copy_from_slice(bytes);
        put(offset_of!(libc::statx, stx_nlink), &self.links.to_ne_bytes());
        put(offset_of!(libc::statx, stx_ino), &self.file_id.inode.to_ne_bytes());
        put(offset_of!(libc::statx, stx_dev_major), &major(self.device()).to_ne_bytes());
        put(offset_of!(libc::statx, stx_dev_minor), &minor(self.device()).to_ne_bytes());
    }

    pub(super) fn mode(&self) -> u32 {
        self.mode
    }

    pub(super) fn blocks(&self) -> u64 {
        self.blocks
    }

    pub(super) fn block_size(&self) -> u32 {
        self.block_size
    }

    pub fn file_id(&self) -> FileId {
        self.file_id
    }

    pub fn device(&self) -> u64 {
        self.file_id.device
    }

    /// Which device a device file stands for: its major and minor numbers.
    pub fn rdev(&self) -> (u32, u32) {
        self.rdev
    }

    pub fn mount(&self) -> u64 {
        self.mount
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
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
        self.mode & 0o7777
    }

    pub fn uid(&self) -> u32 {
        self.uid
    }

    pub fn gid(&self) -> u32 {
        self.gid
    }

    pub fn links(&self) -> u32 {
        self.links
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// When the inode last changed: its content, entries, xattrs, mode or name.
    pub fn ctime(&self) -> Time {
        time(self.seconds[2], self.nanoseconds[2])
    }

    pub fn mtime(&self) -> Time {
        time(self.seconds[1], self.nanoseconds[1])
    }

    /// True if the ctime is old enough to act as a version number: any later change must give a different one.
    /// The kernel stamps inodes from a coarse clock, so two changes within a tick can share a ctime.
    /// Ask before reading the data that is to be cached.
    pub fn has_stable_ctime(&self) -> bool {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        // Some file systems keep whole seconds only.
        let grain = if self.nanoseconds[2] == 0 { 2_000_000_000 } else { 0 };
        self.ctime() + grain + 10_000_000 < time(now.tv_sec, now.tv_nsec)
    }
}
