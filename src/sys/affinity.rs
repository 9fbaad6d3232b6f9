//! Keeping two threads on one CPU while they take turns. The kernel would wake each on an idle CPU,
//! which takes longer than all else in handing over a descriptor.

use std::sync::LazyLock;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::Result;

static OURS: LazyLock<Option<CpuSet>> = LazyLock::new(|| sched_getaffinity(None).ok());

/// Ties this thread and another to the present CPU. Returns the other's own CPUs, unless that was refused.
/// Undo it before the other runs any code of its own.
pub fn bring_here(thread: i32) -> Option<CpuSet> {
    let (thread, cpu) = (Pid::from_raw(thread), sched_getcpu());
    let theirs =
        OURS.and(sched_getaffinity(thread).ok()).filter(|theirs| cpu < CpuSet::MAX_CPU && theirs.is_set(cpu))?;
    let mut here = CpuSet::new();
    here.set(cpu);
    sched_setaffinity(thread, &here).ok()?;
    // If this fails, the handover is only slower.
    let _ = sched_setaffinity(None, &here);
    Some(theirs)
}

pub fn release_self() {
    let _ = OURS.map(|ours| sched_setaffinity(None, &ours));
}

pub fn restore(thread: i32, cpus: &CpuSet) -> Result<()> {
    sched_setaffinity(Pid::from_raw(thread), cpus)
}
