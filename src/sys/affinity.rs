//! CPU affinity. See sched_setaffinity(2).

use std::sync::LazyLock;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::Result;

/// The tid that means the calling thread.
pub const THIS_THREAD: i32 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CpuMask(CpuSet);

impl CpuMask {
    pub fn of(thread: i32) -> Result<CpuMask> {
        sched_getaffinity(Pid::from_raw(thread)).map(CpuMask)
    }

    /// The mask that this process was started with. The first call reads it, so make that before any
    /// thread is pinned. None if it cannot be read, and then no thread is pinned: that only costs speed.
    pub fn initial() -> Option<CpuMask> {
        static INITIAL: LazyLock<Option<CpuMask>> = LazyLock::new(|| CpuMask::of(THIS_THREAD).ok());
        *INITIAL
    }

    /// A mask of just the CPU that the calling thread is running on, if this mask includes it.
    pub fn only_current_cpu(&self) -> Option<CpuMask> {
        let (cpu, mut here) = (sched_getcpu(), CpuSet::new());
        (cpu < CpuSet::MAX_CPU && self.0.is_set(cpu)).then(|| {
            here.set(cpu);
            CpuMask(here)
        })
    }

    pub fn count(&self) -> usize {
        self.0.count() as usize
    }

    pub fn set_for(&self, thread: i32) -> Result<()> {
        sched_setaffinity(Pid::from_raw(thread), &self.0)
    }
}
