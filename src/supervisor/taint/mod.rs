//! The recorder: it turns what programs do into flows, and flows into the journal.

mod channels;
mod copies;
mod files;
mod finish;
mod graph;
mod influences;
mod names;
mod others;
mod processes;
mod refusals;
mod seals;
mod sockets;
mod summary;
mod sweep;
mod transfer;
mod versions;

use std::ops::{Deref, DerefMut};

use indexmap::IndexSet;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use crate::journal::Journal;
use crate::label::Label;
use crate::policy::Seal;
use crate::provenance::{self, Event, Id, Key};
use crate::supervisor::resolve::inherited::InheritedFds;
use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::sys::stat::FileId;
use crate::text::Text;
use crate::tree::{HOME_IN_SESSION, Tree};
pub use channels::Ipc;
pub use graph::Slot;
use graph::{Edge, Graph, Role};
pub use processes::shortened;
pub use transfer::{End, Span};

/// Whoever queues more than this writes the journal at once, without waiting for the finisher.
const LARGEST_BATCH: usize = 256 << 10;

/// How much a session records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Provenance,
    /// Reads and writes are observed only to follow seals. Every file written is Public at the session's label.
    Seals,
    /// Nor are they observed: opening a file counts as using it.
    Opens,
}

pub struct Recorder {
    tree: &'static Tree,
    resolver: &'static Resolver,
    inherited: &'static InheritedFds,
    pub depth: Depth,
    /// The session's id in the journal.
    pub id: Id,
    /// The network namespace that is the session's own.
    pub own_network: u64,
    books: Mutex<Books>,
    finisher: Condvar,
}

/// All that the recorder knows. Lock it before the tree, never after.
struct Books {
    journal: Journal,
    graph: Graph,
    /// The terminal, and all else that counts as typed.
    keyboard: Slot,
    /// All that comes from where we cannot follow, once there is any.
    unknown: Option<Slot>,
    network: Option<Slot>,
    /// Sealed content may not flow here.
    outside: Slot,
    /// With [`Depth::Opens`], all that the session has opened.
    everything: Slot,
    has_met_a_seal: bool,
    processes: FxHashMap<Slot, processes::State>,
    /// The edges of each thread's last call, which may still be running.
    calls: FxHashMap<i32, Vec<Edge>>,
    files: FxHashMap<FileId, Box<files::File>>,
    /// The files that have a version to finish.
    unfinished: IndexSet<FileId, FxBuildHasher>,
    originals: copies::Originals,
    /// The nodes that stand for a label or a link's target, with the label that the object had.
    influences: FxHashMap<FileId, (Label, Slot)>,
    /// The links in scratch space have no marks to hold their seals.
    sealed_links: FxHashMap<FileId, Seal>,
    mapped: FxHashMap<Slot, others::Mapped>,
    meetings: FxHashMap<FileId, others::Meeting>,
    /// Other users' objects that the session has opened.
    visited: FxHashSet<FileId>,
    channels: channels::Channels,
    refusals: refusals::Refusals,
    schedule: finish::Schedule,
}

/// The books, locked. Letting go moves the graph's events to the journal.
struct Open<'a>(MutexGuard<'a, Books>, &'a Condvar);

impl Deref for Open<'_> {
    type Target = Books;

    fn deref(&self) -> &Books {
        &self.0
    }
}

impl DerefMut for Open<'_> {
    fn deref_mut(&mut self) -> &mut Books {
        &mut self.0
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        if self.graph.events.is_empty() {
            return;
        }
        self.queue_events();
        if self.journal.pending_bytes() > LARGEST_BATCH && !self.schedule.is_stuck {
            self.flush();
        } else if self.schedule.ask(false) {
            self.1.notify_one();
        }
    }
}

impl Books {
    fn record(&mut self, event: Event) {
        self.graph.events.push(event);
    }

    fn queue_events(&mut self) {
        self.graph.events.drain(..).for_each(|event| self.journal.record(event));
    }

    /// What cannot be written stays queued. A file whose record never arrives keeps its label.
    fn flush(&mut self) {
        self.queue_events();
        let flushed = self.journal.flush();
        self.schedule.is_stuck = flushed.inspect_err(|error| tracing::warn!("{error:#}")).is_err();
    }
}

impl Recorder {
    pub fn new(
        tree: &'static Tree,
        resolver: &'static Resolver,
        inherited: &'static InheritedFds,
        journal: Journal,
        depth: Depth,
        own_network: u64,
    ) -> Recorder {
        let mut graph = Graph::default();
        let [keyboard, outside, everything] = [Role::Channel, Role::Channel, Role::Memory].map(|role| graph.add(role));
        graph.holder(keyboard).typed = true;
        graph.holder(outside).is_barred = true;
        let id = journal.id();
        let books = Books {
            journal,
            graph,
            keyboard,
            unknown: None,
            network: None,
            outside,
            everything,
            has_met_a_seal: false,
            processes: FxHashMap::default(),
            calls: FxHashMap::default(),
            files: FxHashMap::default(),
            unfinished: IndexSet::default(),
            originals: copies::Originals::default(),
            influences: FxHashMap::default(),
            sealed_links: FxHashMap::default(),
            mapped: FxHashMap::default(),
            meetings: FxHashMap::default(),
            visited: FxHashSet::default(),
            channels: channels::Channels::default(),
            refusals: refusals::Refusals::default(),
            schedule: finish::Schedule::default(),
        };
        let finisher = Condvar::new();
        Recorder { tree, resolver, inherited, depth, id, own_network, books: Mutex::new(books), finisher }
    }

    /// Fails if the last write of the journal did.
    pub fn require_journal(&self) -> crate::sys::Result<()> {
        if self.books().schedule.is_stuck { self.write_ahead() } else { Ok(()) }
    }

    /// Writes the queued events. Call before the syscall that queued them is answered.
    pub fn write_ahead(&self) -> crate::sys::Result<()> {
        let mut books = self.books();
        books.flush();
        if books.schedule.is_stuck { Err(crate::sys::Errno::NOSPC) } else { Ok(()) }
    }

    fn books(&self) -> Open<'_> {
        Open(self.books.lock(), &self.finisher)
    }

    /// Runs `work` while we are in the middle of nothing that another session could be waiting for.
    pub fn at_rest(&self, work: impl FnOnce()) {
        let mut books = self.books();
        books.flush();
        self.tree.while_unlocked(work);
    }

    /// A path of the session's, as the journal gives it.
    pub fn journal_path(&self, path: &[u8]) -> Text {
        let under = |top: &[u8]| path.strip_prefix(top).filter(|rest| rest.is_empty() || rest[0] == b'/');
        match (under(self.tree.path.as_os_str().as_encoded_bytes()), under(HOME_IN_SESSION.as_bytes())) {
            (Some([]), _) => Text::new("."),
            // So that it is not taken for the home.
            (Some(rest), _) if rest == b"/~" || rest.starts_with(b"/~/") => Text::new([b".", rest].concat()),
            (Some(rest), _) => Text::new(&rest[1..]),
            (_, Some(rest)) => Text::new([b"~", rest].concat()),
            _ => Text::new(path),
        }
    }

    fn key(&self, object: &Object) -> Key {
        // Nothing of the session's own world carries marks, and its inode numbers are not used twice.
        let FileId { device, inode, .. } = object.stat.file_id();
        let own = Key::Id(Id(self.id.0 ^ device.rotate_left(40) ^ inode));
        if object.zone().is_private() { own } else { object.xattrs.key(&object.stat) }
    }

    fn named(&self, object: &Object) -> provenance::Object {
        self.named_at(object, &object.path())
    }

    fn named_at(&self, object: &Object, path: &[u8]) -> provenance::Object {
        provenance::Object { path: self.journal_path(path), key: self.key(object) }
    }

    /// Whether a session made it, so that the journal knows what it holds.
    fn is_owned(object: &Object) -> bool {
        object.zone().is_private() || object.xattrs.origin.is_some() && object.zone() != Zone::System
    }

    /// The user whose object it is. One that no session made belongs to its Unix owner.
    fn is_another_users(&self, object: &Object) -> bool {
        let owner = object.xattrs.origin.map_or(object.stat.uid(), |origin| origin.owner);
        object.zone().is_persistent() && owner != self.resolver.subject.uid
    }
}
