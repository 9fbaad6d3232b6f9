//! The main thread. It does what notifications cannot: it sees every birth, exec and death, checks
//! the calls that only the kernel can do, and passes our own signals on to the command.

mod exit_check;
mod restart;
mod terminal;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Session, notify_loop};
use crate::supervisor::syscalls::exec;
use crate::supervisor::task::Task;
use crate::supervisor::task::blocked;
use crate::supervisor::task::failure::{Checked, Failure};
use crate::sys::trace::{self, Stop, StopKind, WaitStatus, Zombie};
use crate::sys::{self, signal};
pub use exit_check::{ExitCheck, MARK};
pub use terminal::Terminal;

/// A new thread whose parent has not told of it by then was orphaned at birth.
const ORPHANED: Duration = Duration::from_secs(5);

/// How the command ended.
pub struct End {
    pub status: u8,
    pub was_killed: bool,
}

struct Tracer {
    session: &'static Session,
    init: i32,
    command: i32,
    /// New threads that stopped before their parents told us of them.
    early: FxHashMap<i32, (Stop, Instant)>,
    /// Those that ended before.
    stillborn: FxHashSet<i32>,
    exit_checks: FxHashMap<i32, exit_check::Pending>,
    /// The signal that has stopped the command, until we have stopped by it too.
    suspension: Option<i32>,
    end: Option<End>,
}

/// Runs the session until its command ends, and then kills what is left of it.
pub(super) fn follow(session: &'static Session, first_birth: Stop) -> sys::Result<End> {
    let (init, command) = (first_birth.thread, first_birth.event_thread_id()?);
    let (early, stillborn, exit_checks) = Default::default();
    let mut tracer = Tracer { session, init, command, early, stillborn, exit_checks, suspension: None, end: None };
    tracer.stopped(first_birth);
    let mut next_look = Instant::now();
    loop {
        let mut is_busy = true;
        // Signals get their turn also when reports never stop.
        for _ in 0..64 {
            is_busy = tracer.take_report(false)?;
            if let Some(end) = tracer.end.take() {
                return tracer.end_session().map(|()| end);
            }
            if !is_busy {
                break;
            }
        }
        let has_chores = session.receivers.is_active()
            || session.affinity.is_pinned()
            || !session.waits.is_empty()
            || !tracer.early.is_empty()
            || tracer.suspension.is_some();
        let now = Instant::now();
        if !has_chores {
            next_look = now + blocked::PERIOD;
        } else if now >= next_look {
            tracer.look_around(is_busy);
            // With many blocked calls a look takes long, and must leave time for the rest.
            next_look = now + blocked::PERIOD.max(10 * now.elapsed());
        }
        let patience = if is_busy { Some(Duration::ZERO) } else { has_chores.then(|| next_look - now) };
        signal::receive(patience).into_iter().for_each(|received| tracer.pass_on(&received));
    }
}

impl Tracer {
    fn take_report(&mut self, patient: bool) -> sys::Result<bool> {
        match trace::wait(patient)? {
            Some(WaitStatus::Stopped(stop)) => self.stopped(stop),
            Some(WaitStatus::Exited(zombie)) => self.ended(&zombie),
            None => return Ok(false),
        }
        Ok(true)
    }

    fn end_session(&mut self) -> sys::Result<()> {
        if self.session.tasks.get(self.init).is_some() {
            signal::send(self.init, libc::SIGKILL);
        }
        // Process 1 holds nothing, so we need not wait while the kernel takes its namespaces apart.
        while self.session.tasks.all().iter().any(|task| task.id != self.init) {
            self.take_report(true)?;
        }
        Ok(())
    }

    fn look_around(&mut self, is_busy: bool) {
        notify_loop::look_for_stall(self.session);
        self.session.affinity.review();
        self.session.waits.cancel(|task| task.status().is_ok_and(|status| status.has_signal_waiting()));
        self.early.extract_if(|_, (_, since)| since.elapsed() > ORPHANED).for_each(|(_, (stop, _))| stop.kill());
        // The others that the terminal stopped have had their moment, so our caller's shell may now see us stop.
        if let Some(number) = self.suspension.take_if(|_| !is_busy) {
            self.session.recorder.at_rest(|| _ = signal::stop_by(number));
        }
    }

    fn pass_on(&self, received: &signal::SignalInfo) {
        let is_for_command = match received.sender {
            Some(sender) => sender != std::process::id() as i32,
            // What is typed at the terminal goes to its whole foreground group, so the command has had it.
            None => [libc::SIGHUP, libc::SIGCONT, libc::SIGALRM].contains(&received.number),
        };
        if received.number == libc::SIGPWR {
            // The officer has lowered the user's clearance.
            signal::send(self.init, libc::SIGKILL);
        } else if is_for_command {
            signal::send(self.command, received.number);
        }
    }

    fn stopped(&mut self, stop: Stop) {
        let Some(task) = self.session.tasks.get(stop.thread) else {
            self.early.insert(stop.thread, (stop, Instant::now()));
            return;
        };
        self.session.affinity.take_turn(&task);
        match stop.kind {
            StopKind::Fork => self.born(stop, &task),
            StopKind::Exec => self.executed(stop, task),
            StopKind::Seccomp => self.called(stop, task),
            StopKind::SyscallExit => self.returned(stop, &task),
            StopKind::SignalDelivery(_) if task.id == self.init => stop.resume(),
            StopKind::SignalDelivery(number) => {
                restart::hide_our_part(&stop, &task, number, self.session.recorder.depth);
                stop.deliver(number);
            }
            StopKind::GroupStop(number) => {
                self.session.waits.cancel(|other| other.process.id == task.process.id);
                // After SIGSTOP another process of the session may be about to continue it, and needs us for that.
                let is_alone =
                    self.session.tasks.all().iter().all(|other| [self.init, self.command].contains(&other.process.id));
                if task.id == self.command && (number != libc::SIGSTOP || is_alone) {
                    self.suspension = Some(number);
                }
                stop.listen();
            }
            StopKind::EventStop => {
                self.suspension.take_if(|_| task.id == self.command);
                stop.resume();
            }
        }
    }

    fn born(&mut self, stop: Stop, parent: &Task) {
        // If these fail the parent has been killed, and the child is an orphan.
        let (Ok(id), Ok(registers)) = (stop.event_thread_id(), stop.registers()) else { return stop.kill() };
        if self.stillborn.remove(&id) {
            return stop.resume();
        }
        let flags = registers.clone_flags();
        let process = match flags & libc::CLONE_THREAD {
            0 => Arc::new(parent.process.child(id, self.session.recorder.forked(parent, flags & libc::CLONE_VM != 0))),
            _ => parent.process.clone(),
        };
        if flags & libc::CLONE_FILES != 0 {
            [&parent.process, &process].iter().for_each(|process| process.shares_descriptors.store(true, SeqCst));
        }
        if parent.id == self.init {
            process.is_hidden.store(false, SeqCst);
        }
        let current = if flags & libc::CLONE_FS != 0 { parent.current.clone() } else { Arc::default() };
        let child = self.session.tasks.insert(Task::new(id, process, current));
        self.session.affinity.born(parent, &child);
        stop.resume();
        if let Some((child, _)) = self.early.remove(&id) {
            self.stopped(child);
        }
    }

    fn executed(&mut self, stop: Stop, mut task: Arc<Task>) {
        let Ok(former) = stop.event_thread_id() else { return stop.kill() };
        let Some(caller) = self.session.tasks.get(former) else { return stop.kill() };
        let expected = caller.exec.lock().take();
        if former != stop.thread {
            // The thread that called exec has taken the main thread's id.
            [former, stop.thread].into_iter().for_each(|id| _ = self.forget(id));
            task = self.session.tasks.insert(Task::new(stop.thread, task.process.clone(), caller.current.clone()));
        }
        task.process.is_hidden.store(false, SeqCst);
        task.process.shares_descriptors.store(false, SeqCst);
        let verdict = exec::verify(self.session, &task, expected);
        self.resume_if(verdict, stop, &task, "execve");
    }

    /// The kernel has done a call by itself, and it is too late to refuse it: the program goes on or is killed.
    fn resume_if(&self, verdict: Checked<()>, stop: Stop, task: &Task, call: &str) {
        match verdict {
            Ok(()) => return stop.resume(),
            Err(Failure::Refused(denial)) => {
                // Other processes may share what it has got hold of, so the whole session ends.
                signal::send(self.init, libc::SIGKILL);
                self.session.recorder.refused(task, call, *denial);
            }
            Err(Failure::Kernel(error)) => {
                tracing::info!("killed {}, whose {call} could not be verified: {error}", task.id)
            }
        }
        stop.kill();
    }

    fn forget(&mut self, thread: i32) -> Option<Arc<Task>> {
        self.exit_checks.remove(&thread);
        let task = self.session.tasks.remove(thread)?;
        self.session.affinity.ended(thread);
        self.session.recorder.call_ended(&task);
        self.session.waits.cancel(|_| false);
        Some(task)
    }

    fn ended(&mut self, zombie: &Zombie) {
        let Some(task) = self.forget(zombie.thread) else {
            self.early.remove(&zombie.thread);
            self.stillborn.insert(zombie.thread);
            return;
        };
        // A main thread is reported after all the others.
        if task.id == task.process.id {
            self.session.recorder.exited(task.process.slot);
            self.session.recorder.sweep_if_due(&self.session.tasks);
        }
        if [self.command, self.init].contains(&task.id) {
            self.end.get_or_insert(End { status: zombie.status, was_killed: zombie.was_killed });
        }
    }
}
