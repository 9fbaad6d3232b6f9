//! Pid files that hold across sessions.
//!
//! A server guards its data with a file that holds its pid, and takes the file for stale if `kill(pid, 0)` fails or
//! the pid is its own. With a pid namespace for each session, both would happen while the first server runs. So the
//! sessions of one user at one label start their pids far apart, and each can ask whether a pid is in use in another.
//! Only they can write the same files, and nothing is shared with any other session.
//!
//! Each takes a slot of a file in `.mls/run`, by a lock on it, and writes there how to find its process 1.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::OFlags;
use zerocopy::IntoBytes;

use super::{Tree, open_state_directory, open_state_file};
use crate::policy::Subject;
use crate::sys::byte_lock;
use crate::sys::privilege::privileged;

/// The inode number of the supervisor's pid namespace, and the pid that process 1 has there.
type Record = [u64; 2];

pub struct PidSlot {
    file: File,
    index: u32,
    namespace: u64,
}

fn offset(index: u32) -> u64 {
    u64::from(index) * size_of::<Record>() as u64
}

impl Tree {
    /// Takes the first free slot, until the result is dropped.
    pub fn take_pid_slot(&self, subject: &Subject) -> io::Result<PidSlot> {
        let name = format!("pids1-{}-{:.32}", subject.uid, blake3::hash(subject.label.to_string().as_bytes()).to_hex());
        let flags = OFlags::RDWR | OFlags::CREATE;
        let file = privileged(|| open_state_file(open_state_directory(&self.state, "run")?, &name, flags))?;
        let mut index = 0;
        // Of two sessions that lock a slot at once, at least one sees the other's lock and moves on.
        loop {
            byte_lock::lock_shared(file.as_fd(), offset(index))?;
            if !byte_lock::is_locked(file.as_fd(), offset(index))? {
                break;
            }
            byte_lock::unlock(file.as_fd(), offset(index))?;
            index += 1;
        }
        file.write_all_at(Record::default().as_bytes(), offset(index))?;
        Ok(PidSlot { file, index, namespace: std::fs::metadata("/proc/self/ns/pid")?.ino() })
    }
}

impl PidSlot {
    /// Call in process 1, while it has its capabilities. Slot 0 counts from 2 as usual, slot 1 from half of
    /// `pid_max`, the next two from a quarter and three quarters, and so on.
    pub fn set_first_pid(&self) -> io::Result<()> {
        if self.index == 0 {
            return Ok(());
        }
        let limit: u64 =
            std::fs::read_to_string("/proc/sys/kernel/pid_max")?.trim().parse().map_err(io::Error::other)?;
        let last = (limit * u64::from(self.index.reverse_bits())) >> u32::BITS;
        std::fs::write("/proc/sys/kernel/ns_last_pid", last.to_string())
    }

    /// Lets the other sessions find this one's processes. `init` is the host's pid of process 1.
    pub fn publish(&self, init: i32) -> io::Result<()> {
        let record: Record = [self.namespace, init as u64];
        self.file.write_all_at(record.as_bytes(), offset(self.index))
    }

    /// Whether another session has a process that it knows by this pid.
    pub fn is_used_elsewhere(&self, pid: i32) -> io::Result<bool> {
        for index in 0..(self.file.metadata()?.len() / offset(1)) as u32 {
            let mut record = Record::default();
            self.file.read_exact_at(record.as_mut_bytes(), offset(index))?;
            let [namespace, init] = record;
            let is_running = namespace == self.namespace && byte_lock::is_locked(self.file.as_fd(), offset(index))?;
            // The lookup also fails if that session is just ending.
            if is_running && std::fs::exists(format!("/proc/{init}/root/proc/{pid}")).is_ok_and(|exists| exists) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
