//! Births, execs and deaths.

use std::sync::atomic::Ordering::SeqCst;

use super::graph::{Carry, Edge, Role, Slot};
use super::{Books, Recorder};
use crate::provenance::{Event, Node};
use crate::supervisor::resolve::Object;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::Checked;
use crate::text::Text;

/// Of a longer command line, the journal keeps this many bytes and then an ellipsis.
const LONGEST_COMMAND: usize = 16 << 10;

#[derive(Default)]
pub(super) struct State {
    /// Open until it execs or ends. `munmap` is not observed.
    pub mappings: Vec<Edge>,
    /// The file that it read last: the likeliest original of what it writes.
    pub last_read: Option<Node>,
}

impl Books {
    pub(super) fn end_call(&mut self, task: &Task) {
        for edge in self.calls.remove(&task.id).unwrap_or_default() {
            self.graph.close(edge);
            self.write_ended(edge.to);
        }
        task.is_flowing.store(false, SeqCst);
    }

    pub(super) fn map(&mut self, process: Slot, edge: Edge) {
        let mappings = &mut self.processes.entry(process).or_default().mappings;
        if !mappings.contains(&edge) {
            mappings.push(edge);
            self.graph.keep_open(edge);
        }
    }

    /// Call when a file is known to have no writer, and so no mapping that could write.
    pub(super) fn unmap_writers(&mut self, file: Slot) {
        if self.graph.close_inlets(file) {
            self.processes.values_mut().for_each(|state| state.mappings.retain(|edge| edge.to != file));
        }
    }

    fn unmap_all(&mut self, process: Slot) {
        for edge in self.processes.remove(&process).unwrap_or_default().mappings {
            self.graph.close(edge);
            self.write_ended(edge.to);
            self.release_if_unmapped(if edge.from == process { edge.to } else { edge.from });
        }
    }
}

/// A command line as the journal keeps it.
pub fn shortened(arguments: &[Vec<u8>]) -> Vec<Text> {
    let mut room = LONGEST_COMMAND;
    let mut kept = Vec::new();
    for argument in arguments {
        if argument.len() >= room {
            kept.push(Text::new([&argument[..room], "…".as_bytes()].concat()));
            break;
        }
        room -= argument.len() + 1;
        kept.push(Text::new(argument));
    }
    kept
}

impl Recorder {
    pub fn first_process(&self) -> Slot {
        self.books().graph.add(Role::Process)
    }

    /// A thread that makes a call, forks or ends has come back from the call before.
    pub fn call_ended(&self, task: &Task) {
        if task.is_flowing.load(SeqCst) {
            self.books().end_call(task);
        }
    }

    pub fn forked(&self, parent: &Task, shares_memory: bool) -> Slot {
        let (mut books, parent_slot) = (self.books(), parent.process.slot);
        books.end_call(parent);
        let inherited = books.processes.get(&parent_slot).map_or(Vec::new(), |state| state.mappings.clone());
        let (child, mappings) = books.graph.fork(parent_slot, &inherited);
        books.processes.insert(child, State { mappings, last_read: None });
        if shares_memory {
            books.map(child, Edge { from: parent_slot, to: child, carry: Carry::All });
            books.map(child, Edge { from: child, to: parent_slot, carry: Carry::All });
        }
        child
    }

    /// `programs` are the file that was named, and its interpreters.
    pub fn executed(&self, task: &Task, programs: &[Object], arguments: Vec<Text>) -> Checked<()> {
        let slot = task.process.slot;
        let program = programs.first().map_or_else(Text::default, |program| self.journal_path(&program.path()));
        *task.process.program.lock() = program.clone();
        self.take_in_mapped_seals(task)?;
        let mut books = self.books();
        self.look_for_other_writers(&mut books);
        books.unmap_all(slot);
        books.graph.exec(slot);
        books.record(Event::Exec { node: slot, program, arguments });
        drop(books);
        programs.iter().try_for_each(|program| self.ran(task, program))
    }

    pub fn exited(&self, process: Slot) {
        let mut books = self.books();
        self.look_for_other_writers(&mut books);
        books.unmap_all(process);
        books.graph.remove(process);
        if books.retry_unfinished() {
            self.finisher.notify_one();
        }
    }
}
