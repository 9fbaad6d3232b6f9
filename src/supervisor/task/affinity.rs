//! On which CPU each thread runs. This is about speed alone, and decides nothing.
//!
//! A program and the supervisor take turns. The kernel would wake each on an idle CPU, and that
//! takes longer than all else in a call. So while one program at a time is calling, it is *tied* to
//! one CPU with our threads. Programs that run side by side are left to the scheduler.
//!
//! A program never sees the tie: it is undone before a call that would show or change its CPUs.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::supervisor::task::Task;
use crate::sys;
use crate::sys::affinity::{CpuMask, THIS_THREAD};

/// A program is tied after this many turns that no other has come between.
const PIN_AFTER: u32 = 32;

/// After this long the scheduler is asked again, since another CPU may have become the better one.
const LONGEST_PIN: Duration = Duration::from_millis(200);

thread_local!(static OWN_ID: i32 = rustix::thread::gettid().as_raw_nonzero().get());

pub struct Affinity(Mutex<CallerHistory>);

#[derive(Default)]
struct CallerHistory {
    /// The thread whose turn it is, after the ancestors that may be waiting for it.
    ancestry: Vec<i32>,
    consecutive: u32,
    pin: Option<CpuPin>,
}

struct CpuPin {
    cpu: CpuMask,
    /// Each with its own CPUs.
    tasks: Vec<(Arc<Task>, CpuMask)>,
    ours: Vec<i32>,
    since: Instant,
    /// The turns since the last review.
    history: u32,
}

/// What a call or a stop says about the session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pinning {
    /// It is not the turn of the thread that had the last, so that one may still be running here.
    OtherThread,
    Unpinned,
    Pinned,
}

/// Gives one of our threads the CPUs that we were started with. A new thread needs this: its parent may be tied.
pub fn restore_own_affinity(thread: i32) {
    let _ = CpuMask::initial().map(|ours| ours.set_for(thread));
}

/// Puts a thread that waits for us on this CPU. Returns that CPU, and the thread's own.
fn pin_to_this_cpu(task: &Task) -> Option<(CpuMask, CpuMask)> {
    let bring = || {
        let own = CpuMask::initial().and(CpuMask::of(task.id).ok())?;
        own.only_current_cpu().filter(|cpu| cpu.set_for(task.id).is_ok()).map(|cpu| (cpu, own))
    };
    task.while_alive(|| Ok(bring())).ok()?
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
    fn has(&self, task: &Task) -> Option<CpuMask> {
        self.tasks.iter().rfind(|(tied, _)| tied.id == task.id).map(|(_, own)| *own)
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

    /// Call when a thread has begun to wait for this one of ours, in a call or in a stop.
    pub fn note_syscall(&self, task: &Arc<Task>) -> Pinning {
        let history = &mut *self.0.lock();
        if history.ancestry.last() != Some(&task.id) {
            history.ancestry.clear();
            history.ancestry.push(task.id);
            (history.consecutive, history.pin) = (0, None);
            return Pinning::OtherThread;
        }
        history.consecutive = history.consecutive.saturating_add(1);
        if history.consecutive >= PIN_AFTER && history.pin.as_ref().is_none_or(|pin| pin.has(task).is_none()) {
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
                history: PIN_AFTER,
            });
            pin.add(task, own);
            // The tracer's thread.
            pin.add_ours(std::process::id() as i32);
        }
        let Some(pin) = &mut history.pin else { return Pinning::Unpinned };
        pin.history = pin.history.saturating_add(1);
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
            && let Some(own) = pin.has(parent)
        {
            let _ = pin.cpu.set_for(child.id);
            pin.add(child, own);
        } else if parent.was_pinned.load(SeqCst) {
            // It may have inherited a tie that has been undone since.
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

    /// The tracer calls this now and then. A program that has turned to computing gains nothing by a tie.
    pub fn expire(&self) {
        let history = &mut *self.0.lock();
        if history
            .pin
            .as_mut()
            .is_some_and(|pin| std::mem::take(&mut pin.history) < PIN_AFTER || pin.since.elapsed() > LONGEST_PIN)
        {
            *history = CallerHistory::default();
        }
    }

    /// Undoes the tie, and lets the scheduler place whoever calls next.
    pub fn unpin(&self) {
        *self.0.lock() = CallerHistory::default();
    }
}
