//! The facade of taint tracking. It holds the parts under one lock, and calls them in the right order.
//!
//! This file has the lock, the journal and the lives of processes. [`transfer`] has reads and writes,
//! [`objects`] has the syscalls on names, xattrs and sockets, and [`versions`] has the steps on file versions,
//! around which the lock is released. [`opens`] has what takes the place of reads and writes with `--provenance opens`,
//! and [`forget`] lets go of what is no longer used.

mod copy_up;
mod forget;
mod hosts;
mod objects;
mod opens;
mod transfer;
mod versions;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::channels::{ChannelKey, Channels};
use super::copies::Originals;
use super::files::{Files, MappedFiles, TrackedFile};
use super::gc::Collector;
use super::graph::{TaintGraph, VertexId, VertexKind};
use super::indirect::IndirectSources;
use super::journal::JournalQueue;
use super::open_fds::OpenFds;
use super::processes::Processes;
use super::refusals::{self, SessionRefusals};
use super::schedule::{BATCH_DELAY, EDIT_DELAY, HashSchedule};
use super::seals::OpenedOfOthers;
use super::session::{SessionFacts, Tracking, is_session_created};
use super::sockets::Sockets;
use super::tree_channels::TreeChannels;
use crate::journal::Journal;
use crate::policy::Refusal;
use crate::provenance::{Event, Id, SourceKind, shells};
use crate::supervisor::resolve::inherited::InheritedFds;
use crate::supervisor::resolve::{Object, Resolver};
use crate::supervisor::task::failure::{Checked, RefusedAccess};
use crate::supervisor::task::{Task, Tasks};
use crate::sys;
use crate::text::Text;
use crate::tree::Tree;
pub use transfer::{Endpoint, Span};

pub struct Recorder {
    pub tracking: Tracking,
    /// The session's id in the journal.
    pub id: Id,
    /// The `SO_NETNS_COOKIE` of the session's own network namespace.
    pub own_network: u64,
    session: SessionFacts,
    /// Lock order: this lock first, then the tree's.
    state: Mutex<TaintState>,
    originals: Originals,
    /// Wakes the background thread.
    wakeup: Condvar,
    /// A copy of [`JournalQueue::blocks_syscalls`], so that the fast path takes no lock.
    blocks_syscalls: AtomicBool,
}

#[derive(Default)]
struct TaintTables {
    graph: TaintGraph,
    processes: Processes,
    open_fds: OpenFds,
    channels: Channels,
    sockets: Sockets,
    tree_channels: TreeChannels,
    files: Files,
    mapped: MappedFiles,
    indirect: IndirectSources,
    opened_of_others: OpenedOfOthers,
    schedule: HashSchedule,
    gc: Collector,
    refusals: SessionRefusals,
}

struct TaintState {
    parts: TaintTables,
    journal: JournalQueue,
    /// How many threads are in [`StateGuard::unlocked`]. They may have vertices to which no edge is open yet.
    unlocked_steps: usize,
}

/// The lock on the taint state. Releasing it moves the graph's new events to the journal queue.
struct StateGuard<'a> {
    state: MutexGuard<'a, TaintState>,
    recorder: &'a Recorder,
}

impl Deref for StateGuard<'_> {
    type Target = TaintTables;

    fn deref(&self) -> &TaintTables {
        &self.state.parts
    }
}

impl DerefMut for StateGuard<'_> {
    fn deref_mut(&mut self) -> &mut TaintTables {
        &mut self.state.parts
    }
}

impl Drop for StateGuard<'_> {
    fn drop(&mut self) {
        let blocks_syscalls = self.journal().blocks_syscalls();
        if blocks_syscalls != self.recorder.blocks_syscalls.load(SeqCst) {
            self.recorder.blocks_syscalls.store(blocks_syscalls, SeqCst);
        }
        if self.schedule.take_wakeup() {
            self.recorder.wakeup.notify_one();
        }
    }
}

impl StateGuard<'_> {
    /// The journal queue, with every event so far in it.
    fn journal(&mut self) -> &mut JournalQueue {
        let TaintState { parts, journal, .. } = &mut *self.state;
        let events = parts.graph.drain_events();
        if events.len() > 0 {
            events.for_each(|event| journal.push(event));
            parts.schedule.request(false);
        }
        journal
    }

    /// Writes the journal when no syscall waits for it. The queue keeps a failure, and ends the session.
    fn flush_in_background(&mut self) {
        if self.journal().flush().is_err() {
            tracing::debug!("the journal has failed");
        }
    }

    /// Runs a step that is slow or can block, such as hashing or an open that waits for a lease, without the lock.
    fn unlocked<T>(&mut self, step: impl FnOnce() -> T) -> T {
        self.state.unlocked_steps += 1;
        let result = MutexGuard::unlocked(&mut self.state, step);
        self.state.unlocked_steps -= 1;
        result
    }
}

impl TaintTables {
    fn channel(&mut self, key: ChannelKey) -> VertexId {
        key.ends_with().into_iter().for_each(|file_id| self.gc.watch(file_id));
        if self.gc.is_due() {
            // One process can make any number of connections with no event for the journal.
            self.schedule.request(false);
        }
        self.channels.vertex(&mut self.graph, key)
    }

    /// The state of a file, and the graph that its methods need.
    fn file(&mut self, object: &Object) -> (&mut TrackedFile, &mut TaintGraph) {
        if object.stat.links() == 0 {
            self.gc.watch(object.stat.file_id());
        }
        (self.files.entry(&mut self.graph, object), &mut self.graph)
    }

    /// Marks as unobserved the mapped files and tree channels that others have written. Call it before a result is final,
    /// and before a mapping ends. After an error the labels are still safe, but a mapped file's seal is not known.
    fn detect_other_writers(&mut self, session: &SessionFacts) -> sys::Result<()> {
        self.tree_channels.detect_other_writers(&mut self.graph, &mut self.channels);
        self.mapped.detect_other_writers(session, &mut self.graph, &self.files)
    }

    /// Ends the mappings of a process that has called exec or exited.
    fn unmap_all(&mut self, session: &SessionFacts, process: VertexId) {
        // A seal matters only to later writes, and each of those checks the mappings again.
        let _ = self.detect_other_writers(session);
        let unmapped = self.processes.unmap_all(&mut self.graph, process);
        self.release(session, unmapped);
    }
}

impl Recorder {
    pub fn new(
        tree: &'static Tree,
        resolver: &'static Resolver,
        inherited: &'static InheritedFds,
        journal: Journal,
        tracking: Tracking,
        own_network: super::SessionNetwork,
        variables: super::LabelledVariables,
    ) -> Recorder {
        let cookie = own_network.cookie;
        let id = journal.id();
        let session = SessionFacts {
            tree,
            resolver,
            inherited,
            tracking,
            id,
            own_network,
            variables,
            readers: Default::default(),
        };
        let state = Mutex::new(TaintState {
            parts: TaintTables::default(),
            journal: JournalQueue::new(journal),
            unlocked_steps: 0,
        });
        let (originals, wakeup, blocks_syscalls) = Default::default();
        Recorder { tracking, id, own_network: cookie, session, state, originals, wakeup, blocks_syscalls }
    }

    /// The names of the variables that the session started without.
    pub fn withheld_variables(&self) -> impl Iterator<Item = &Text> {
        self.session.variables.withheld()
    }

    fn lock(&self) -> StateGuard<'_> {
        StateGuard { state: self.state.lock(), recorder: self }
    }

    /// Runs `step` under the lock, and then writes its events, so that the caller may go on to move the content.
    fn journalled<T>(&self, step: impl FnOnce(&mut StateGuard<'_>) -> Checked<T>) -> Checked<T> {
        let result = step(&mut self.lock())?;
        self.write_ahead()?;
        Ok(result)
    }

    /// Writes the events that must be on record before a syscall is answered. It fails for good once the journal has.
    pub fn write_ahead(&self) -> sys::Result<()> {
        if self.blocks_syscalls.load(SeqCst) { self.lock().journal().flush() } else { Ok(()) }
    }

    /// Runs `work` with the journal written and no lock held that another session could be waiting for.
    pub fn while_unlocked(&self, work: impl FnOnce()) {
        let mut state = self.lock();
        state.flush_in_background();
        self.session.tree.while_unlocked(work);
    }

    /// The background thread. It sleeps for as long as nothing happens.
    pub fn run_background(&self, tasks: &Tasks) -> ! {
        loop {
            let mut guard = self.lock();
            self.wakeup.wait_while(&mut guard.state, |state| !state.parts.schedule.is_requested());
            self.wakeup.wait_while_for(&mut guard.state, |state| !state.parts.schedule.is_urgent(), BATCH_DELAY);
            guard.schedule.clear_request();
            self.finish_due(guard, EDIT_DELAY);
            self.lock().flush_in_background();
            self.prune(tasks);
        }
    }

    /// Finishes every file that has no writer, and writes the journal.
    pub fn catch_up(&self) {
        self.finish_all();
        self.lock().flush_in_background();
    }

    /// The lock is held from the retry until the files are picked. Otherwise the background thread could
    /// take one in between, and still be hashing it when this returns.
    fn finish_all(&self) {
        let mut guard = self.lock();
        let TaintTables { files, schedule, .. } = &mut *guard;
        files.retry_unfinished(schedule);
        self.finish_due(guard, Duration::ZERO);
    }

    /// Writes the session's last record, after its last process has exited. Returns the number of refusals.
    pub fn close(&self, status: u8) -> anyhow::Result<u64> {
        self.finish_all();
        let mut state = self.lock();
        // No process is left that could pass a seal on.
        let _ = state.detect_other_writers(&self.session);
        let TaintTables { tree_channels, graph, channels, .. } = &mut *state;
        tree_channels.leave(&self.session, graph, channels, |_| true);
        let refusals = state.refusals.count();
        let cause = state.refusals.cause().filter(|_| status != 0).map(Box::new);
        state.graph.record(Event::End { status, refusals, cause });
        let closed = state.journal().close();
        // The lock stays held, so that the exit of the supervisor cannot catch another thread in a journal write.
        std::mem::forget(state);
        closed.map(|()| refusals)
    }

    pub fn refused(&self, task: &Task, syscall: &str, refused: RefusedAccess) {
        self.add_refusal(task, refusals::describe(&self.session, task, syscall, refused));
    }

    /// Records a call that the syscall table refuses, for this `reason`.
    pub fn refused_by_table(&self, task: &Task, syscall: &str, rule: crate::policy::Rule, reason: &str) {
        let refused = RefusedAccess { rule, path: Default::default(), label: None };
        let refusal = refusals::describe(&self.session, task, syscall, refused);
        self.add_refusal(task, Refusal { reason: Some(reason.to_owned()), ..refusal });
    }

    fn add_refusal(&self, task: &Task, refusal: Refusal) {
        tracing::info!("refused {} of {}: {:?}", refusal.call, refusal.path, refusal.rule);
        let mut state = self.lock();
        if state.refusals.add(task.process.vertex, &refusal) {
            state.graph.record(Event::Refusal(refusal));
            // Written at once, so that `mls why` in another terminal finds it. A session records only so many.
            state.flush_in_background();
        }
    }

    /// The latest refusals, oldest first, and the one that most likely stopped a program.
    pub fn recent_refusals(&self) -> (Vec<Refusal>, Option<Refusal>) {
        let refusals = &self.lock().refusals;
        (refusals.recent(), refusals.cause())
    }

    /// A number that changes whenever a process takes in something new, and that a fork keeps. It is 0 at first.
    pub fn last_input(&self, task: &Task) -> u32 {
        self.lock().graph.last_input(task.process.vertex)
    }

    pub fn first_process(&self) -> VertexId {
        self.lock().graph.add(VertexKind::Process)
    }

    /// Call when a thread makes a syscall or exits, either of which shows that its previous syscall has returned.
    pub fn syscall_returned(&self, task: &Task) {
        if task.has_open_edges.load(SeqCst) {
            let TaintTables { processes, graph, .. } = &mut *self.lock();
            processes.end_syscall(graph, task);
        }
    }

    /// Call when a thread has exited, or has taken another id in an exec.
    pub fn thread_ended(&self, task: &Task) {
        self.syscall_returned(task);
        self.lock().open_fds.forget_thread(task.process.vertex, task.id);
    }

    /// Returns the child's vertex. `flags` are those of `clone`.
    pub fn forked(&self, parent: &Task, flags: i32) -> VertexId {
        let TaintTables { processes, open_fds, graph, .. } = &mut *self.lock();
        processes.end_syscall(graph, parent);
        // Where every fd counts as used, a shared fd table joins two processes as shared memory does.
        let shared = libc::CLONE_VM | if self.tracking == Tracking::Opens { libc::CLONE_FILES } else { 0 };
        let child = processes.fork(graph, parent.process.vertex, flags & shared != 0);
        open_fds.fork(graph, parent.process.vertex, child);
        child
    }

    /// Call after an exec, before the new program runs. `programs` are the file that was named and its interpreters.
    pub fn executed(&self, task: &Task, tasks: &Tasks, programs: &[Object], arguments: Vec<Text>) -> Checked<()> {
        let process = task.process.vertex;
        let arguments: Vec<_> =
            arguments.into_iter().map(|argument| self.session.variables.redact_given(argument)).collect();
        let program = programs.first().map_or_else(Text::default, |it| self.session.journal_path(&it.path()));
        *task.process.program.lock() = program.clone();
        let is_interactive_shell = shells::is_shell(program.bytes())
            && shells::reads_commands(arguments.iter().skip(1).map(Text::bytes))
            && task.descriptor(0).is_ok_and(rustix::termios::isatty);
        let inherited = if self.tracking == Tracking::Opens { self.open_objects(task)? } else { Vec::new() };
        self.journalled(|state| {
            self.receive_mapped_seals(state, task)?;
            state.unmap_all(&self.session, process);
            let TaintTables { open_fds, graph, .. } = &mut **state;
            let closed = open_fds.close_all(graph, process);
            state.graph.exec(process);
            state.refusals.executed(process);
            state.graph.set_interactive_shell(process, is_interactive_shell);
            state.graph.record(Event::Exec { node: process, program, arguments });
            self.hold_listed(state, task, tasks, &inherited)?;
            state.release(&self.session, closed);
            programs.iter().try_for_each(|program| {
                let reading = if is_session_created(program) { SourceKind::Program } else { SourceKind::Label };
                self.read_memfd(state, process, program, super::graph::Propagation::SealsOnly)?;
                self.read_indirectly(state, process, program, reading)
            })
        })
    }

    pub fn exited(&self, process: VertexId, has_failed: bool) {
        let state = &mut *self.lock();
        state.refusals.exited(process, has_failed);
        state.unmap_all(&self.session, process);
        let closed = state.open_fds.close_all(&mut state.graph, process);
        state.release(&self.session, closed);
        state.graph.remove(process);
        // It may have been the last writer of any file.
        state.files.retry_unfinished(&mut state.schedule);
    }
}
