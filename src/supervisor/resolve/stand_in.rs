//! Files that the supervisor writes for a program to read in place of a system file.

use std::io::Write;
use std::os::fd::OwnedFd;

use rustix::fs::{MemfdFlags, OFlags, SealFlags};

use super::Resolver;
use crate::sys::stat::Stat;
use crate::sys::{self, file};

/// How many are remembered. An older one that is still open counts as any memfd: Public at the session's label.
const MAX_STAND_INS: usize = 4096;

impl Resolver {
    /// A read-only fd of a file that holds `text`. It is a system file, and so no source: nothing can change it.
    pub fn stand_in(&self, text: &str) -> sys::Result<OwnedFd> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let mut memory = std::fs::File::from(rustix::fs::memfd_create("mls-run", flags)?);
        memory.write_all(text.as_bytes()).map_err(|error| sys::errno(&error))?;
        rustix::fs::fcntl_add_seals(&memory, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK)?;
        rustix::fs::fchmod(&memory, 0o444.into())?;
        let (file_id, mut stand_ins) = (Stat::of(&memory)?.file_id(), self.stand_ins.lock());
        if stand_ins.len() >= MAX_STAND_INS {
            stand_ins.drain(..MAX_STAND_INS / 2);
        }
        stand_ins.insert(file_id);
        file::reopen(&memory, OFlags::RDONLY)
    }

    pub(super) fn is_stand_in(&self, stat: &Stat) -> bool {
        stat.device() == self.anonymous_devices.memory && self.stand_ins.lock().contains(&stat.file_id())
    }
}
