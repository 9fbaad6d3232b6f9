//! The events that sessions and officers write to the journal. Their serialised names are a stored format.
//!
//! A session numbers its *nodes*: processes, channels such as pipes, and versions of files. A node
//! starts empty at its first mention, and content moves between nodes in the order of the events.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::label::Label;
use crate::policy::{Refusal, Seal, Sharing};
use crate::text::Text;

/// A number that is stored as a fixed count of hexadecimal digits.
macro_rules! hexadecimal {
    ($(#[$doc:meta])* $name:ident, $integer:ty) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub $integer);

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(out, "{:01$x}", self.0, 2 * size_of::<$integer>())
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                <$integer>::from_str_radix(text, 16).map($name)
            }
        }

        crate::text::serde_as_string!($name);
    };
}

hexadecimal!(
    /// A random identifier: of an object, a session, or a run of an officer's command.
    Id, u64
);
hexadecimal!(
    /// A fingerprint of an inode's number and birth time. It survives a rename, but not a restore.
    Inode, u64
);

/// The BLAKE3 hash of a file's bytes, xattrs or layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest(pub blake3::Hash);

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl FromStr for Digest {
    type Err = blake3::HexError;

    fn from_str(text: &str) -> Result<Digest, blake3::HexError> {
        text.parse().map(Digest)
    }
}

crate::text::serde_as_string!(Digest);

/// Hashes of all that a reader can get back from a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub data: Digest,
    /// Its xattrs that count as content, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attributes: Option<Digest>,
    /// Its holes, extents, inode flags and bytes past the end, unless they are ordinary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Digest>,
}

impl Content {
    /// Whether this holds nothing that `original` does not. A copy may leave out the xattrs and the layout.
    pub fn is_copy_of(&self, original: &Content) -> bool {
        self.data == original.data
            && (self.attributes.is_none() || self.attributes == original.attributes)
            && (self.layout.is_none() || self.layout == original.layout)
    }

    /// Whether a file with this content is still the version that was `recorded`. Its layout may have
    /// become ordinary with no write, as when writeback clears the bytes past the end.
    pub fn is_unchanged_from(&self, recorded: &Content) -> bool {
        self.attributes == recorded.attributes && self.is_copy_of(recorded)
    }
}

/// What sessions record. Revision 0 took an upload for typed text, and left out the listings of the user's own
/// directories.
pub const RECORDER_REVISION: u32 = 1;

/// A node's number within its session.
pub type Node = u64;

/// The id and owner that the creating session stored in an object's xattrs, so that they survive renames and
/// restores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub id: Id,
    pub owner: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File,
    Directory,
    Link,
    /// A FIFO or a socket.
    Channel,
}

/// An object as an event names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectRef {
    /// Relative to the tree; `~/…` in the per-label home; absolute anywhere else.
    pub path: Text,
    #[serde(flatten)]
    pub key: ObjectKey,
}

/// Identifies an object independently of its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ObjectKey {
    /// A session created it: the id of its [`Origin`].
    Id(Id),
    /// No session created it, so it has no id. None is added, since reading a file must not write to it.
    Inode(Inode),
}

/// Why a file's 2ISL is what it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Evidence {
    Copy,
    Edited,
    Authored,
    Derived,
}

/// How an [`Event::Source`] was read, which decides the taint that the reader gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SourceKind {
    /// A file with an owner: the taint of its recorded version with this content. If the journal has no such
    /// version, the file counts as Public at its label.
    Version(Content),
    /// Public at its label: an object with no owner, another user's directory that was listed, or a file that could
    /// not be hashed, as while another session writes it.
    Label,
    /// A program that was run. It counts at its label, and is Private or Public as its latest version is.
    Program,
    /// The target of a symbolic link, or the xattrs of a directory, that has an owner. These are not hashed, so the
    /// taint is that of every process that ever wrote them.
    Text,
    /// The names in a directory of the user's own. They carry no taint, and only `odef`'s second look follows them.
    Names,
    /// As `Names`, for any directory that an interactive shell listed.
    ShellNames,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// A journal's first line.
    Journal {
        version: u32,
    },
    /// A torn last line of this length was cut off.
    Repair {
        bytes: u64,
    },

    /// `mls repair` left out this many lines here. Any number of records may be missing.
    Gap {
        lines: u64,
    },
    /// At a repair, an object that had existed during a gap was gone.
    Missing {
        object: ObjectRef,
    },
    /// At a repair, such an object was at a lower label than the journal expected.
    LowerFound {
        object: ObjectRef,
        label: Label,
    },
    /// An officer repaired the journal. The damaged one is at `kept`, relative to `.mls`.
    Repaired {
        officer: Text,
        kept: Text,
    },
    /// An officer archived the journal. The whole one is at `kept`, and its last line has `hash`.
    Archived {
        officer: Text,
        kept: Text,
        hash: String,
        /// The sessions that have no `End`, and were last heard of before the machine started.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        ended: Vec<Id>,
    },

    /// A session began.
    Start {
        uid: u32,
        user: Text,
        label: Label,
        command: Vec<Text>,
        network: bool,
        provenance: bool,
        /// See [`RECORDER_REVISION`].
        #[serde(default)]
        revision: u32,
    },
    /// The session ended. `refusals` counts them all, also those past the limit of what is recorded.
    End {
        status: u8,
        refusals: u64,
        /// If the session failed, the refusal that most likely made it fail.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cause: Option<Box<Refusal>>,
    },
    /// A new process starts with all that its parent holds.
    Fork {
        node: Node,
        parent: Node,
    },
    /// A process runs a program, and keeps what it holds.
    Exec {
        node: Node,
        program: Text,
        arguments: Vec<Text>,
    },
    /// `node` stands for an object that is being read, and `label` is the object's label now, joined with its seal's.
    Source {
        node: Node,
        object: ObjectRef,
        label: Label,
        reading: SourceKind,
    },
    /// All that `from` holds now reaches `to`.
    Flow {
        from: Node,
        to: Node,
    },
    /// From here on `node` holds what the user typed or authored: Private, at the session's label.
    #[serde(rename = "words")]
    Typed {
        node: Node,
    },
    /// `node` receives data by a way that the session does not observe, such as from another session. It is Public
    /// at the session's label from its first event on, since this may be noticed late.
    #[serde(rename = "foreign")]
    Unobserved {
        node: Node,
    },
    /// `node` is a host that the session is about to reach: Public at the session's label.
    Network {
        node: Node,
        /// `HOST:PORT`. None stands for any host, as for a socket that accepts connections on the machine's network.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        host: Option<Text>,
    },
    /// `node` is the standard input of a session in a site tree, and no terminal: Public at the session's label.
    Upload {
        node: Node,
    },
    /// Process `by` created an object at the session's label, and `node` stands for its content.
    /// A file is unfinished until `Finish` names that node.
    Create {
        node: Node,
        by: Node,
        object: ObjectRef,
        kind: Kind,
    },
    /// `node` stands for a new, unfinished version of an object. Whatever it keeps of the last
    /// one arrives by `Flow`. Process `by` began it.
    Write {
        node: Node,
        by: Node,
        object: ObjectRef,
    },
    /// No process can write this version any more. With `copy` evidence it holds what the `Source` node `of` holds,
    /// and nothing else. Any other version holds all that flowed into its node.
    Finish {
        node: Node,
        content: Content,
        evidence: Evidence,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        of: Option<Node>,
    },
    /// Process `by` moved an object to `to`, in place of `over`.
    Rename {
        by: Node,
        object: ObjectRef,
        to: Text,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        over: Option<ObjectKey>,
    },
    /// Process `by` gave an object one more name.
    Link {
        by: Node,
        object: ObjectRef,
        to: Text,
    },
    /// Process `by` removed one name of an object.
    Remove {
        by: Node,
        object: ObjectRef,
    },
    /// The session opened an object that another user owns.
    Opened {
        object: ObjectRef,
    },
    Refusal(Refusal),

    /// An officer changed a label, or a directory's sharing, by hand.
    Relabel {
        officer: Text,
        object: ObjectRef,
        from: Option<Label>,
        to: Label,
        sharing: Option<Sharing>,
        reason: Option<Text>,
        /// The hash of the bytes that the officer judged, if this lowers an owned file that has no seal.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        content: Option<Content>,
    },
    /// A command found an object at a higher label than the journal expected: it was raised with `setfattr`.
    RaiseFound {
        object: ObjectRef,
        label: Label,
    },
    /// An officer released a seal.
    Release {
        officer: Text,
        object: ObjectRef,
        seal: Seal,
        reason: Text,
        /// The hash of the bytes that the officer judged.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        content: Option<Content>,
    },
    /// An officer set a user's clearance.
    Clearance {
        officer: Text,
        uid: u32,
        user: Text,
        from: Option<Label>,
        to: Option<Label>,
    },
    /// A run of `odef` began. Its steps follow, and are on the disk before any is taken.
    Plan {
        officer: Text,
        uid: u32,
        clearance: Label,
        proof_only: bool,
        #[serde(default)]
        by_sources: bool,
        #[serde(default)]
        no_private: bool,
    },
    Step(Step),
    /// The run is over. It took each of its steps, except those for the objects in `Skip` records.
    Applied {
        run: Id,
    },
    Skip {
        run: Id,
        object: ObjectRef,
    },
    /// An officer began to take a run back.
    Undo {
        officer: Text,
        run: Id,
    },
    Undone {
        run: Id,
    },

    /// The session asked for files of its user's to be lowered to `to`.
    Request {
        number: u32,
        to: Label,
        reason: Text,
        files: Vec<RequestedFile>,
    },
    Approval {
        officer: Text,
        number: u32,
    },
    Rejection {
        officer: Text,
        number: u32,
        reason: Text,
    },
    /// A reviewer's command found that a requested file had changed.
    Void {
        officer: Text,
        number: u32,
        reason: Text,
    },
    /// A request has had its last approval, and the `Relabel` records before this one have lowered its files.
    Grant {
        officer: Text,
        number: u32,
    },
    /// A command found the policy changed. `digest` is the hash of its text now, and the lists have its settings.
    Policy {
        digest: Digest,
        removed: Vec<Text>,
        added: Vec<Text>,
    },
}

/// A file as it was when its owner asked for it to be lowered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestedFile {
    pub object: ObjectRef,
    pub label: Label,
    pub size: u64,
    pub content: Content,
}

/// The rule by which `odef` lowers an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DowngradeRule {
    Isl,
    Dr,
    Private,
    Contents,
    Sources,
}

impl DowngradeRule {
    /// Whether what it lowers may hold more than its new label, and so is sealed.
    pub fn seals(self) -> bool {
        matches!(self, DowngradeRule::Private | DowngradeRule::Sources)
    }
}

/// One name of an object that a run of `odef` means to lower.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub object: ObjectRef,
    pub from: Label,
    pub to: Label,
    #[serde(rename = "ground")]
    pub rule: DowngradeRule,
    /// The sharing xattr that a directory had before, for `odef --undo`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sharing: Option<Sharing>,
    /// The label of the home that the object is moved out of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home: Option<Label>,
}

/// An event as the journal holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Milliseconds since 1970, UTC.
    pub time: i64,
    /// The session, or the run of an officer's command.
    pub by: Id,
    pub event: Event,
}
