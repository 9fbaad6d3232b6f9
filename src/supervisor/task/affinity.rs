//! CPU affinity. This is only for speed, and no access decision depends on it.
//!
//! A tracee and the supervisor run alternately. The kernel would wake each on an idle CPU, which costs more than the
//! rest of a syscall. So while only one tracee makes syscalls, it is pinned to one CPU with the supervisor's threads.
//! Tracees that run in parallel are left to the scheduler.
//!
//! A tracee never sees the pin: it is removed before any syscall that would show or change its affinity. Errors from
//! `sched_setaffinity` are ignored throughout, since they only cost time.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::supervisor::task::Task;
use crate::sys;
use crate::sys::affinity::{CpuMask, THIS_THREAD};

/// A thread is pinned after this many consecutive syscalls, with none from another thread.
const PIN_AFTER: u32 = 32;

/// After this long the scheduler is asked again, since another CPU may have become the better one.
const MAX_PIN_TIME: Duration = Duration::from_millis(200);

thread_local!(static OWN_ID: i32 = rustix::thread::gettid().as_raw_nonzero().get());

pub struct Affinity(Mutex<CallerHistory>);

#[derive(Default)]
struct CallerHistory {
    /// The thread that made the last syscall, preceded by the ancestors that may be waiting for it.
    ancestry: Vec<i32>,
    consecutive: u32,
    pin: Option<CpuPin>,
}

struct CpuPin {
    cpu: CpuMask,
    /// The pinned tracees, each with the affinity to restore.
    tasks: Vec<(Arc<Task>, CpuMask)>,
    ours: Vec<i32>,
    since: Instant,
    /// The number of syscalls since the last [`Affinity::expire`].
    syscalls: u32,
}

/// Whether the thread that made a syscall is pinned, which decides where it is woken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pinning {
    /// Another thread made the previous syscall, and may still be running on this CPU.
    OtherThread,
    Unpinned,
    Pinned,
}

/// Gives a supervisor thread the affinity that the process started with. A new thread may have inherited a pin.
pub fn restore_own_affinity(thread: i32) {
    let _ = CpuMask::initial().map(|ours| ours.set_for(thread));
}

/// Pins a waiting tracee to the current CPU. Returns that CPU's mask, and the tracee's previous affinity.
fn pin_to_this_cpu(task: &Task) -> Option<(CpuMask, CpuMask)> {
    let pin = || {
        let own = CpuMask::initial().and(CpuMask::of(task.id).ok())?;
        own.only_current_cpu().filter(|cpu| cpu.set_for(task.id).is_ok()).map(|cpu| (cpu, own))
    };
    task.while_alive(|| Ok(pin())).ok()?
}

/// Runs `work`, in which we and a thread that waits for us wake each other, with both on this CPU.
pub fn on_one_cpu<T>(task: &Task, work: impl FnOnce() -> sys::Result<T>) -> sys::Result<T> {
    let Some((cpu, own)) = pin_to_this_cpu(task) else { return work() };
    // If this fails, the work is only slower.
    let _ = cpu.set_for(THIS_THREAD);
    let result = work();
    restore_own_affinity(THIS_THREAD);
    task.while_alive(|| own.set_for(task.id)).and(result)
}

impl CpuPin {
    /// The affinity to restore for `task`, if it is pinned.
    fn saved_affinity(&self, task: &Task) -> Option<CpuMask> {
        self.tasks.iter().rfind(|(pinned, _)| pinned.id == task.id).map(|(_, own)| *own)
    }

    fn add(&mut self, task: &Arc<Task>, own: CpuMask) {
        task.was_pinned.store(true, SeqCst);
        self.tasks.push((task.clone(), own));
    }

    fn add_ours(&mut self, thread: i32) {
        if !self.ours.contains(&thread) && self.cpu.set_for(thread).is_ok() {
            self.ours.push(thread);
        }
    }
}

impl Drop for CpuPin {
    fn drop(&mut self) {
        self.ours.iter().copied().for_each(restore_own_affinity);
        for (task, own) in &self.tasks {
            // If someone outside has given it other CPUs meanwhile, it keeps them.
            let _ = task.while_alive(|| if CpuMask::of(task.id)? == self.cpu { own.set_for(task.id) } else { Ok(()) });
        }
    }
}

impl Affinity {
    pub fn new() -> Affinity {
        CpuMask::initial();
        Affinity(Mutex::default())
    }

    /// Counts a seccomp notification or ptrace stop of `task`, and pins it once it has made enough in a row.
    pub fn note_syscall(&self, task: &Arc<Task>) -> Pinning {
        let history = &mut *self.0.lock();
        if history.ancestry.last() != Some(&task.id) {
            history.ancestry.clear();
            history.ancestry.push(task.id);
            (history.consecutive, history.pin) = (0, None);
            return Pinning::OtherThread;
        }
        history.consecutive = history.consecutive.saturating_add(1);
        if history.consecutive >= PIN_AFTER && history.pin.as_ref().is_none_or(|pin| pin.saved_affinity(task).is_none())
        {
            history.pin = None;
            let Some((cpu, own)) = pin_to_this_cpu(task) else {
                history.consecutive = 0;
                return Pinning::Unpinned;
            };
            let pin = history.pin.insert(CpuPin {
                cpu,
                tasks: Vec::new(),
                ours: Vec::new(),
                since: Instant::now(),
                syscalls: PIN_AFTER,
            });
            pin.add(task, own);
            // The tracer's thread.
            pin.add_ours(std::process::id() as i32);
        }
        let Some(pin) = &mut history.pin else { return Pinning::Unpinned };
        pin.syscalls = pin.syscalls.saturating_add(1);
        pin.add_ours(OWN_ID.with(|id| *id));
        Pinning::Pinned
    }

    /// Call while the parent is stopped and before the child has run. A parent most often waits for
    /// a new process, and never for a new thread.
    pub fn forked(&self, parent: &Task, child: &Arc<Task>) {
        let history = &mut *self.0.lock();
        if Arc::ptr_eq(&parent.process, &child.process) || history.ancestry.last() != Some(&parent.id) {
            *history = CallerHistory::default();
        }
        history.ancestry.push(child.id);
        if let Some(pin) = &mut history.pin
            && let Some(own) = pin.saved_affinity(parent)
        {
            let _ = pin.cpu.set_for(child.id);
            pin.add(child, own);
        } else if parent.was_pinned.load(SeqCst) {
            // The child may have inherited a pin that has been removed since.
            let _ = CpuMask::of(parent.id).and_then(|own| own.set_for(child.id));
        }
    }

    pub fn ended(&self, thread: i32) {
        let history = &mut *self.0.lock();
        history.ancestry.retain(|other| *other != thread);
        history.pin.iter_mut().for_each(|pin| pin.tasks.retain(|(task, _)| task.id != thread));
    }

    pub fn is_pinned(&self) -> bool {
        self.0.lock().pin.is_some()
    }

    /// Removes a pin that is old, or whose tracee now makes few syscalls. The tracer calls this on a timer.
    pub fn expire(&self) {
        let history = &mut *self.0.lock();
        if history
            .pin
            .as_mut()
            .is_some_and(|pin| std::mem::take(&mut pin.syscalls) < PIN_AFTER || pin.since.elapsed() > MAX_PIN_TIME)
        {
            *history = CallerHistory::default();
        }
    }

    /// Restores every thread's affinity.
    pub fn unpin(&self) {
        *self.0.lock() = CallerHistory::default();
    }
}
