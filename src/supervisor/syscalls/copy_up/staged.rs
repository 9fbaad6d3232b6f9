//! Making the copy of one object of the real home, where no session can find it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RenameFlags};

use super::CopyUpCause;
use crate::policy::Rule;
use crate::supervisor::resolve::{Call, Object};
use crate::supervisor::syscalls::create::staging_name;
use crate::supervisor::task::failure::Checked;
use crate::sys::privilege::with_dac_override;
use crate::sys::{self, Errno, file};
use crate::tree::stored_home::{copy_metadata, keeping_times};

/// A copy that no session can find yet.
pub struct StagedCopy<'a> {
    directory: BorrowedFd<'a>,
    pub fd: OwnedFd,
    /// None for an `O_TMPFILE`, of which a crash leaves nothing behind.
    name: Option<Vec<u8>>,
}

impl<'a> StagedCopy<'a> {
    /// Copies `real` into the directory `stored`, with its metadata and without our xattrs.
    pub fn new(call: &Call, stored: &'a Object, real: &Object, change: CopyUpCause) -> Checked<StagedCopy<'a>> {
        let (directory, kind, private) = (stored.as_fd(), real.stat.kind(), Mode::RUSR | Mode::WUSR);
        let flags = OFlags::WRONLY | OFlags::CLOEXEC;
        let unnamed = || rustix::fs::openat(directory, c".", flags | OFlags::TMPFILE, private);
        let copy = match real.stat.is_file().then(|| with_dac_override(unnamed)) {
            None | Some(Err(Errno::OPNOTSUPP)) => {
                let (name, _lock) = (staging_name(), call.tree().lock()?);
                match kind {
                    FileType::Symlink => {
                        let target = file::read_link(real)?;
                        keeping_times(directory, || rustix::fs::symlinkat(&target[..], directory, &name[..]))?;
                    }
                    FileType::RegularFile | FileType::Fifo | FileType::Socket => {
                        keeping_times(directory, || rustix::fs::mknodat(directory, &name[..], kind, private, 0))?;
                    }
                    _ => return Err(real.refusal(Rule::Device)),
                }
                let fd = with_dac_override(|| file::open_path(directory, &name))?;
                let fd = if real.stat.is_file() { file::reopen(fd, flags)? } else { fd };
                StagedCopy { directory, fd, name: Some(name) }
            }
            Some(fd) => StagedCopy { directory, fd: fd?, name: None },
        };
        if real.stat.is_file() && change != CopyUpCause::Truncation {
            // The owner could give themselves permission to read it. Anyone else must have it.
            let is_users = real.stat.uid() == call.subject().uid;
            call.blocking(|| {
                let reader =
                    if is_users { file::open_for_reading(real.as_fd()) } else { file::reopen(real, OFlags::RDONLY) };
                let writer = rustix::io::fcntl_dupfd_cloexec(&copy.fd, 0)?;
                copy_bytes(reader?.into(), writer.into()).map_err(|error| sys::errno(&error))
            })?;
        }
        match kind {
            FileType::Symlink => {
                rustix::fs::utimensat(CWD, file::proc_fd_path(&copy.fd), &real.stat.timestamps(), AtFlags::empty())?;
            }
            _ => copy_metadata(real.as_fd(), &real.stat, copy.fd.as_fd())?,
        }
        Ok(copy)
    }

    pub fn give_name(&self, name: &[u8]) -> sys::Result<()> {
        let StagedCopy { directory, fd, .. } = self;
        keeping_times(*directory, || match &self.name {
            Some(staged) => rustix::fs::renameat_with(directory, &staged[..], directory, name, RenameFlags::NOREPLACE),
            None => rustix::fs::linkat(CWD, file::proc_fd_path(fd), directory, name, AtFlags::SYMLINK_FOLLOW),
        })
    }
}

impl Drop for StagedCopy<'_> {
    fn drop(&mut self) {
        // Mostly the name has gone already. If it stays, it is hidden, and goes with its directory.
        if let Some(name) = &self.name {
            let _ = rustix::fs::unlinkat(self.directory, &name[..], AtFlags::empty());
        }
    }
}

/// Copies a file's bytes and leaves its holes. They are synced, or a power cut could leave an empty copy over the original.
fn copy_bytes(mut from: File, mut to: File) -> std::io::Result<()> {
    let (size, mut end) = (from.metadata()?.len(), 0);
    while end < size {
        let start = match rustix::fs::seek(&from, rustix::fs::SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            start => start?,
        };
        end = rustix::fs::seek(&from, rustix::fs::SeekFrom::Hole(start))?;
        from.seek(SeekFrom::Start(start)).and(to.seek(SeekFrom::Start(start)))?;
        std::io::copy(&mut Read::take(&from, end - start), &mut to)?;
    }
    to.set_len(size).and_then(|()| to.sync_data())
}
