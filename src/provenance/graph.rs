//! The history of a tree, as a graph.
//!
//! Each node of a session is a chain of *states*, one for each time that something reached it. A
//! state points only at earlier states, so one pass in order visits causes before their effects,
//! and the graph is as large as the journal however many sources a file has.

use std::ops::{Index, IndexMut};

use super::event::{Content, Evidence};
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

        impl Index<$id> for Graph {
            type Output = $row;

            fn index(&self, id: $id) -> &$row {
                &self.$($field).+[id.index()]
            }
        }

        impl IndexMut<$id> for Graph {
            fn index_mut(&mut self, id: $id) -> &mut $row {
                &mut self.$($field).+[id.index()]
            }
        }
    };
}

table!(SessionId, Session, sessions);
table!(CommandId, Command, commands);
table!(ObjectId, super::objects::Known, objects.rows);
table!(VersionId, Version, versions);
table!(ChainId, Chain, chains);
table!(StateId, State, states);

#[derive(Default)]
pub struct Graph {
    pub sessions: Vec<Session>,
    pub commands: Vec<Command>,
    pub objects: Objects,
    pub(super) versions: Vec<Version>,
    pub(super) chains: Vec<Chain>,
    pub(super) states: Vec<State>,
}

pub struct Session {
    pub uid: u32,
    pub user: Text,
    pub label: Label,
    pub provenance: bool,
    /// When it ended, if the journal says so.
    pub ended: Option<i64>,
}

/// One run of a program, with the processes that it forked until they ran another.
pub struct Command {
    pub session: SessionId,
    pub time: i64,
    pub line: Text,
}

pub struct Version {
    pub object: ObjectId,
    pub chain: ChainId,
    /// The process that began it.
    pub by: ChainId,
    pub previous: Option<VersionId>,
    pub finish: Option<(Content, Evidence)>,
    /// Whether it was renamed over a file that it was made from.
    pub replaces: bool,
}

impl Version {
    pub fn evidence(&self) -> Option<Evidence> {
        let (_, recorded) = self.finish?;
        Some(if self.replaces && recorded != Evidence::Copy { Evidence::Edited } else { recorded })
    }
}

/// A session's node.
pub struct Chain {
    pub session: SessionId,
    pub role: Role,
    pub head: StateId,
    pub is_foreign: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Channel,
    Process,
    Network,
    Source(ObjectId),
    Version(VersionId),
}

pub struct State {
    pub chain: ChainId,
    pub before: Option<StateId>,
    /// What a process is running. For anything else, the command that last wrote to it.
    pub command: Option<CommandId>,
    pub cause: Cause,
}

pub enum Cause {
    /// The chain began, or its process ran a program.
    Start,
    Flow(StateId),
    Words,
    /// It holds what this state holds, and nothing that came before.
    Copy(StateId),
    /// An object was read at `label`. Without `from`, nothing more is known of what it held.
    Read {
        label: Label,
        time: i64,
        from: Option<StateId>,
        is_program: bool,
    },
    /// It was declared to hold nothing above `label`, in the record with this number.
    Cap {
        label: Label,
        record: u64,
    },
}

impl State {
    /// The states whose content this one holds: its own past, and what came from elsewhere.
    pub fn parents(&self) -> impl Iterator<Item = StateId> + use<> {
        let past = self.before.filter(|_| !matches!(self.cause, Cause::Copy(_)));
        past.into_iter().chain(self.input())
    }

    pub fn input(&self) -> Option<StateId> {
        match self.cause {
            Cause::Flow(from) | Cause::Copy(from) => Some(from),
            Cause::Read { from, .. } => from,
            Cause::Start | Cause::Words | Cause::Cap { .. } => None,
        }
    }
}

impl Graph {
    pub(super) fn state_ids(&self) -> impl Iterator<Item = StateId> + use<> {
        (0..self.states.len()).map(StateId::at)
    }

    /// The object that a state is a reading or a version of.
    pub(super) fn object_of(&self, state: StateId) -> Option<ObjectId> {
        match self[self[state].chain].role {
            Role::Source(object) => Some(object),
            Role::Version(version) => Some(self[version].object),
            Role::Channel | Role::Process | Role::Network => None,
        }
    }

    /// An object's versions, the latest first.
    pub(super) fn versions_of(&self, object: ObjectId) -> impl Iterator<Item = VersionId> {
        std::iter::successors(self[object].latest, |&version| self[version].previous)
    }

    pub(super) fn head(&self, version: VersionId) -> StateId {
        self[self[version].chain].head
    }

    /// Adds a state to a chain. It keeps the chain's command unless it is given one.
    pub(super) fn extend(&mut self, chain: ChainId, cause: Cause, command: Option<CommandId>) {
        let before = self[chain].head;
        self[chain].head = StateId::at(self.states.len());
        self.states.push(State { chain, before: Some(before), command: command.or(self[before].command), cause });
    }

    pub(super) fn begin(
        &mut self,
        session: SessionId,
        role: Role,
        cause: Cause,
        command: Option<CommandId>,
    ) -> ChainId {
        let chain = ChainId::at(self.chains.len());
        self.chains.push(Chain { session, role, head: StateId::at(self.states.len()), is_foreign: false });
        self.states.push(State { chain, before: None, command, cause });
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
