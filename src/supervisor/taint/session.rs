//! The facts about a session that taint tracking needs and that never change, so they need no lock.

use super::files::UnobservedReaders;
use crate::label::Label;
use crate::policy::Seal;
use crate::provenance::{self, Id, ObjectKey};
use crate::supervisor::resolve::inherited::InheritedFds;
use crate::supervisor::resolve::{Object, Resolver, Zone};
use crate::sys::stat::FileId;
use crate::text::Text;
use crate::tree::Tree;

/// How closely a session's flows are tracked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracking {
    /// Every read and write is observed, and each written file gets its evidence.
    Exact,
    /// Reads and writes are not observed. A process counts as using each fd that it has, and files get their evidence.
    Opens,
    /// Reads and writes are observed only to propagate seals. Every written file is Public at the session's label.
    Seals,
    /// Reads and writes are not observed, and no sealed file can be opened. Written files are as with `Seals`.
    Off,
}

impl Tracking {
    pub fn records_provenance(self) -> bool {
        matches!(self, Tracking::Exact | Tracking::Opens)
    }
}

pub struct SessionFacts {
    pub tree: &'static Tree,
    pub resolver: &'static Resolver,
    pub inherited: &'static InheritedFds,
    pub tracking: Tracking,
    /// The session's id in the journal.
    pub id: Id,
    pub own_network: super::SessionNetwork,
    pub readers: UnobservedReaders,
    pub variables: super::LabelledVariables,
}

impl SessionFacts {
    /// Converts a path as the session sees it to the journal's form: relative to the tree, `~/…` in the stored home, or
    /// absolute, as for the real home.
    pub fn journal_path(&self, path: &[u8]) -> Text {
        let under = |top: &[u8]| path.strip_prefix(top).filter(|rest| rest.is_empty() || rest[0] == b'/');
        match (under(self.tree.path.as_os_str().as_encoded_bytes()), under(&self.resolver.home.path)) {
            (Some([]), _) => Text::new("."),
            // An entry of the tree that is named `~` becomes `./~`, so that it is not taken for the home.
            (Some(rest), _) if rest == b"/~" || rest.starts_with(b"/~/") => Text::new([b".", rest].concat()),
            (Some(rest), _) => Text::new(&rest[1..]),
            _ if self.resolver.added.iter().any(|top| under(top).is_some()) => Text::new(path),
            (_, Some(rest)) => Text::new([b"~", rest].concat()),
            _ => self.resolver.home.usual_path(path).map_or_else(|| Text::new(path), Text::new),
        }
    }

    /// The identity of an object in the journal, whatever its name.
    pub fn journal_key(&self, object: &Object) -> ObjectKey {
        if !object.zone().is_session_local() {
            return object.xattrs.key(&object.stat);
        }
        // Private objects have no xattr to hold an id. Their file systems never reuse an inode number, so that will do.
        let FileId { device, inode, .. } = object.stat.file_id();
        ObjectKey::Id(Id(self.id.0 ^ device.rotate_left(40) ^ inode))
    }

    pub fn journal_object(&self, object: &Object) -> provenance::ObjectRef {
        self.journal_object_at(object, &object.path())
    }

    pub fn journal_object_at(&self, object: &Object, path: &[u8]) -> provenance::ObjectRef {
        provenance::ObjectRef { path: self.journal_path(path), key: self.journal_key(object) }
    }

    /// Whether an object belongs to another user. One that no session created belongs to its Unix owner.
    pub fn is_another_users(&self, object: &Object) -> bool {
        let owner = object.xattrs.origin.map_or(object.stat.uid(), |origin| origin.owner);
        object.zone().is_persistent() && owner != self.resolver.subject.uid
    }

    /// Whether the caller handed in an fd of this object.
    pub fn is_inherited(&self, object: &Object) -> bool {
        self.inherited.access(&object.stat).is_some()
    }

    /// Whether an object is a part of [`super::channels::ChannelKey::AllAnonymous`]. All eventfds share one inode, so
    /// none can be told to be the caller's.
    pub fn is_in_all_anonymous(&self, object: &Object) -> bool {
        self.tracking == Tracking::Opens
            && matches!(object.zone(), Zone::Anonymous | Zone::Terminals)
            && !object.stat.is_directory()
            && (!self.is_inherited(object) || object.stat.device() == self.resolver.anonymous_devices.events)
    }

    /// Whether a file is one of the policy's shell history files, or Vim's. Their content counts as typed.
    pub fn is_shell_history(&self, object: &Object) -> bool {
        object.zone() == Zone::Home && {
            let path = self.journal_path(&object.path());
            self.tree.policy.history.iter().any(|name| path.bytes().strip_prefix(b"~/") == Some(name.as_bytes()))
                || path.bytes() == super::viminfo::PATH && super::viminfo::holds_only_history(object)
        }
    }

    /// An object's seal, if this session must propagate it. A session that dominates the seal's 2ISL
    /// need not, because all that it writes has a label that is high enough.
    pub fn seal_to_propagate(&self, seal: Option<&Seal>) -> Option<Seal> {
        seal.cloned().filter(|seal| !self.resolver.subject.label.dominates(&seal.isl))
    }
}

/// Whether a session created an object, so that the journal knows what it holds.
pub fn is_session_created(object: &Object) -> bool {
    object.zone().is_session_local() || object.xattrs.origin.is_some() && object.zone() != Zone::System
}

/// Whether an object is in the tree, the home or the session's private space: the places that a session can write.
pub fn is_in_writable_zone(object: &Object) -> bool {
    object.zone().is_persistent() || object.zone().is_session_local()
}

/// The upper bound on what an object holds: its label, joined with its seal's 2ISL.
pub fn content_label(object: &Object) -> Label {
    let label = object.effective.label.clone().unwrap_or_default();
    object.seal().into_iter().fold(label, |label, seal| label.join(&seal.isl))
}
