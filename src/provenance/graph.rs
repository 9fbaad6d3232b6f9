//! The history of a tree, as a graph.
//!
//! Each node of a session is a chain of *states*, one for each time that something reached it. A
//! state points only at earlier states, so one pass in order visits causes before their effects,
//! and the graph is as large as the journal however many sources a file has.

use std::ops::{Index, IndexMut};

use super::event::{Content, Evidence, Kind};
use super::objects::Objects;
use crate::label::Label;
use crate::text::Text;

/// Declares the index into one of the graph's tables.
macro_rules! table {
    ($id:ident, $row:ty, $($field:ident).+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $id(u32);

        impl $id {
            pub(super) fn at(index: usize) -> $id {
                $id(index as u32)
            }

            pub fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl Index<$id> for ProvenanceGraph {
            type Output = $row;

            fn index(&self, id: $id) -> &$row {
                &self.$($field).+[id.index()]
            }
        }

        impl IndexMut<$id> for ProvenanceGraph {
            fn index_mut(&mut self, id: $id) -> &mut $row {
                &mut self.$($field).+[id.index()]
            }
        }
    };
}

table!(SessionId, RecordedSession, sessions);
table!(CommandId, RecordedCommand, commands);
table!(ObjectId, super::objects::ObjectHistory, objects.rows);
table!(VersionId, RecordedVersion, versions);
table!(ChainId, Chain, chains);
table!(StateId, NodeState, states);

#[derive(Default)]
pub struct ProvenanceGraph {
    pub sessions: Vec<RecordedSession>,
    pub commands: Vec<RecordedCommand>,
    pub objects: Objects,
    /// Each name that a session gave an object, with the state of the process that chose it.
    pub namings: Vec<(ObjectId, StateId)>,
    /// The `HOST:PORT` of each network chain that has one.
    pub(super) hosts: rustc_hash::FxHashMap<ChainId, Text>,
    pub(super) versions: Vec<RecordedVersion>,
    pub(super) chains: Vec<Chain>,
    pub(super) states: Vec<NodeState>,
    /// Whether the journal was repaired, and may lack records.
    pub has_gap: bool,
    /// How many versions and objects there were at the last gap in a repaired journal.
    pub(super) versions_before_gap: usize,
    pub(super) objects_before_gap: usize,
    /// For each request for release, the first version that was begun after it, and the number of its record.
    pub(super) requests: rustc_hash::FxHashMap<u32, (VersionId, u64)>,
}

pub struct RecordedSession {
    pub uid: u32,
    pub user: Text,
    pub label: Label,
    pub provenance: bool,
    /// Whether it was recorded before [`super::RECORDER_REVISION`] 1.
    pub is_first_revision: bool,
    /// Whether it ran across a gap in a repaired journal.
    pub is_damaged: bool,
    /// When it ended, if the journal says so.
    pub ended: Option<i64>,
}

/// One run of a program, with the processes that it forked until they ran another.
pub struct RecordedCommand {
    pub session: SessionId,
    pub time: i64,
    pub line: Text,
}

/// One version of a file, from the first write until no writer is left.
pub struct RecordedVersion {
    pub object: ObjectId,
    pub kind: Kind,
    pub chain: ChainId,
    /// The process that began it.
    pub by: ChainId,
    pub previous: Option<VersionId>,
    pub finish: Option<(Content, Evidence)>,
    /// Whether it was renamed over a file that it was made from.
    pub replaces: bool,
    /// The upper bound that an officer set on these very bytes, by releasing or lowering the file.
    pub released: Option<StateId>,
}

impl RecordedVersion {
    pub fn evidence(&self) -> Option<Evidence> {
        let (_, recorded) = self.finish?;
        Some(if self.replaces && recorded != Evidence::Copy { Evidence::Edited } else { recorded })
    }
}

/// The states of one of a session's nodes: a process, a channel, a source or a version.
pub struct Chain {
    pub session: SessionId,
    pub kind: ChainKind,
    pub head: StateId,
    /// Whether it received data that the session could not follow, and so is Public at the session's label.
    pub has_unobserved_input: bool,
}

/// What a chain stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChainKind {
    Channel,
    Process,
    Network,
    Upload,
    /// The names in a directory, which carry no taint.
    Listing {
        directory: ObjectId,
        by_shell: bool,
    },
    Source(ObjectId),
    Version(VersionId),
}

/// What a node holds after one event.
pub struct NodeState {
    pub chain: ChainId,
    pub before: Option<StateId>,
    /// What a process is running. For anything else, the command that last wrote to it.
    pub command: Option<CommandId>,
    pub cause: StateCause,
}

/// The event that led to a state.
pub enum StateCause {
    /// The chain began, or its process ran a program.
    Start,
    Flow(StateId),
    /// The user typed or authored something.
    Typed,
    /// It holds what this state holds, and nothing that came before.
    Copy(StateId),
    /// An object was read while it had `label`. `from` is the recorded version that was read, if there is one.
    Read {
        label: Label,
        time: i64,
        from: Option<StateId>,
        is_program: bool,
    },
    /// The record with this number bounds the 2ISL by `label`, as when an officer lowers a file by hand.
    UpperBound {
        label: Label,
        record: u64,
    },
}

impl NodeState {
    /// The states whose content this one holds: the one before it in its chain, and its input. A copy holds only
    /// its input.
    pub fn parents(&self) -> impl Iterator<Item = StateId> + use<> {
        let past = self.before.filter(|_| !matches!(self.cause, StateCause::Copy(_)));
        past.into_iter().chain(self.input())
    }

    pub fn input(&self) -> Option<StateId> {
        match self.cause {
            StateCause::Flow(from) | StateCause::Copy(from) => Some(from),
            StateCause::Read { from, .. } => from,
            StateCause::Start | StateCause::Typed | StateCause::UpperBound { .. } => None,
        }
    }
}

impl ProvenanceGraph {
    pub(super) fn state_ids(&self) -> impl Iterator<Item = StateId> + use<> {
        (0..self.states.len()).map(StateId::at)
    }

    /// The object that a state reads, or is a version of.
    pub(super) fn object_of(&self, state: StateId) -> Option<ObjectId> {
        match self[self[state].chain].kind {
            ChainKind::Source(object) => Some(object),
            ChainKind::Version(version) => Some(self[version].object),
            _ => None,
        }
    }

    /// The command that a process begins to run in this state, if it does.
    pub(super) fn exec_at(&self, id: StateId) -> Option<CommandId> {
        let state = &self[id];
        state
            .command
            .filter(|_| matches!(state.cause, StateCause::Start) && self[state.chain].kind == ChainKind::Process)
    }

    /// The session of another user that first opened an object, and when it did.
    pub fn first_opened(&self, object: ObjectId) -> Option<(&RecordedSession, i64)> {
        Some((&self[self[object].opener?], self[object].opened.filter(|&time| time > i64::MIN)?))
    }

    /// Whether a session created the object as a regular file.
    pub fn is_file(&self, object: ObjectId) -> bool {
        self[object].owner.is_some() && self.versions_of(object).all(|version| self[version].kind == Kind::File)
    }

    /// An object's versions, the latest first.
    pub(super) fn versions_of(&self, object: ObjectId) -> impl Iterator<Item = VersionId> {
        std::iter::successors(self[object].latest, |&version| self[version].previous)
    }

    pub(super) fn head(&self, version: VersionId) -> StateId {
        self[self[version].chain].head
    }

    /// Adds a state to a chain. It keeps the chain's command unless it is given one.
    pub(super) fn extend(&mut self, chain: ChainId, cause: StateCause, command: Option<CommandId>) {
        let before = self[chain].head;
        self[chain].head = StateId::at(self.states.len());
        self.states.push(NodeState { chain, before: Some(before), command: command.or(self[before].command), cause });
    }

    pub(super) fn begin(
        &mut self,
        session: SessionId,
        kind: ChainKind,
        cause: StateCause,
        command: Option<CommandId>,
    ) -> ChainId {
        let chain = ChainId::at(self.chains.len());
        self.chains.push(Chain { session, kind, head: StateId::at(self.states.len()), has_unobserved_input: false });
        self.states.push(NodeState { chain, before: None, command, cause });
        chain
    }
}

/// Arguments as one line, quoted where a shell would need it.
pub fn command_line(arguments: &[Text]) -> Text {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"%+,-./:=@_".contains(byte) || !byte.is_ascii();
    let quoted = arguments.iter().map(Text::bytes).map(|word| {
        if !word.is_empty() && word.iter().all(is_plain) {
            return word.to_vec();
        }
        [b"'", &word.split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&b"'\\''"[..])[..], b"'"].concat()
    });
    Text::new(quoted.collect::<Vec<_>>().join(&b' '))
}
