//! The CPUs on which a thread may run.

use std::sync::LazyLock;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::Result;

/// Stands for the calling thread.
pub const THIS_THREAD: i32 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cpus(CpuSet);

impl Cpus {
    pub fn of(thread: i32) -> Result<Cpus> {
        sched_getaffinity(Pid::from_raw(thread)).map(Cpus)
    }

    /// Those that this process was started with. Ask once before any of its threads is given others.
    pub fn ours() -> Option<Cpus> {
        static OURS: LazyLock<Option<Cpus>> = LazyLock::new(|| Cpus::of(THIS_THREAD).ok());
        *OURS
    }

    /// Just the CPU on which this thread is, if that is one of these.
    pub fn narrowed_to_here(&self) -> Option<Cpus> {
        let (cpu, mut here) = (sched_getcpu(), CpuSet::new());
        (cpu < CpuSet::MAX_CPU && self.0.is_set(cpu)).then(|| {
            here.set(cpu);
            Cpus(here)
        })
    }

    pub fn count(&self) -> usize {
        self.0.count() as usize
    }

    pub fn give_to(&self, thread: i32) -> Result<()> {
        sched_setaffinity(Pid::from_raw(thread), &self.0)
    }
}
