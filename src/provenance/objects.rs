//! The objects that the journal names: their identities, last paths, labels and raises.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::event::{ObjectKey, ObjectRef};
use super::graph::{ObjectId, SessionId, StateId, VersionId};
use crate::label::Label;
use crate::text::Text;

/// What the journal has recorded of one object.
pub struct ObjectHistory {
    /// The last name that the journal has for it.
    pub path: Text,
    /// The last key that the journal has for it.
    pub key: ObjectKey,
    pub has_id: bool,
    /// How many names it has, as far as sessions have added and removed them.
    pub(super) names: u32,
    /// Whether it existed where a repaired journal has a gap.
    pub(super) has_met_gap: bool,
    /// Whether it was gone at a repair, so that a raise of it may have been lost.
    pub(super) is_missing: bool,
    /// Whether a session whose start is not on record has written it.
    pub(super) has_unknown_writer: bool,
    /// The user whose session created it.
    pub owner: Option<u32>,
    /// The label that the journal expects it to have. A higher one on the disk means a raise by `setfattr`.
    pub label: Option<Label>,
    pub(super) raise: Option<Raise>,
    /// When a session of another user first opened it.
    pub(super) opened: Option<i64>,
    pub(super) opener: Option<SessionId>,
    pub(super) latest: Option<VersionId>,
    /// The numbers of the last records in which a session renamed or linked it, and finished a version of it.
    pub(super) named_in: u64,
    pub(super) finished_in: u64,
    /// The first state that read it. No earlier state of another node can hold its content, so a search can stop
    /// here.
    pub(super) first_read: Option<StateId>,
}

/// The label that an officer raised an object to, and the number of the record that says so.
#[derive(Clone)]
pub struct Raise {
    pub label: Label,
    pub record: u64,
    /// The file that was raised. Files that replace each other under one name are one object here.
    key: Option<ObjectKey>,
}

#[derive(Default)]
pub struct Objects {
    pub(super) rows: Vec<ObjectHistory>,
    by_key: FxHashMap<ObjectKey, ObjectId>,
    /// The objects without an id, by path. A restore or an editor gives such a file a new inode, and then only the
    /// path identifies it.
    by_path: BTreeMap<Text, ObjectId>,
}

impl Objects {
    pub fn with_key(&self, key: ObjectKey) -> Option<ObjectId> {
        self.by_key.get(&key).copied()
    }

    /// The object with this key, or else, for a key that is only an inode, the one last seen at `path`.
    pub(super) fn find(&self, key: ObjectKey, path: &Text) -> Option<ObjectId> {
        self.with_key(key).or_else(|| self.last_at(path).filter(|_| matches!(key, ObjectKey::Inode(_))))
    }

    /// The object without an id that was last seen at `path`.
    pub fn last_at(&self, path: &Text) -> Option<ObjectId> {
        self.by_path.get(path).copied()
    }

    /// The paths outside the tree at which objects without an id were last seen.
    pub fn outside(&self) -> impl Iterator<Item = (&Text, ObjectId)> {
        self.by_path.range(Text::new("/")..Text::new("0")).map(|(path, &id)| (path, id))
    }

    /// The latest of the objects whose last name was `path`.
    pub fn last_named(&self, path: &Text) -> Option<ObjectId> {
        self.rows.iter().rposition(|history| history.path == *path).map(ObjectId::at)
    }

    pub fn ids(&self) -> impl Iterator<Item = ObjectId> + use<> {
        (0..self.rows.len()).map(ObjectId::at)
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// The object that an event names, which is added if it is new.
    pub(super) fn get_or_add(&mut self, ObjectRef { path, key }: ObjectRef) -> ObjectId {
        let has_id = matches!(key, ObjectKey::Id(_));
        let id = self.find(key, &path).unwrap_or_else(|| {
            let (path, id) = (Text::default(), ObjectId::at(self.rows.len()));
            let (owner, label, raise, opened, opener, latest, first_read) = Default::default();
            self.rows.push(ObjectHistory {
                path,
                key,
                has_id,
                names: 1,
                has_met_gap: false,
                is_missing: false,
                has_unknown_writer: false,
                owner,
                label,
                raise,
                opened,
                opener,
                latest,
                named_in: 0,
                finished_in: 0,
                first_read,
            });
            id
        });
        self.by_key.insert(key, id);
        self.rows[id.index()].key = key;
        self.set_path(id, path);
        id
    }

    fn set_path(&mut self, id: ObjectId, path: Text) {
        if self.rows[id.index()].path == path {
            return;
        }
        self.forget_path(id);
        // Every per-label home has its own `~/name`, so such a path does not identify an object.
        if !self.rows[id.index()].has_id && !path.bytes().starts_with(b"~/") {
            self.by_path.insert(path.clone(), id);
        }
        self.rows[id.index()].path = path;
    }

    /// Removes the object from the index by path: whatever is found there from now on is another object.
    pub(super) fn forget_path(&mut self, id: ObjectId) {
        let path = &self.rows[id.index()].path;
        if self.last_at(path) == Some(id) {
            self.by_path.remove(path);
        }
    }

    /// A session removed the name that the object was last seen under.
    pub(super) fn unlink(&mut self, id: ObjectId) {
        self.forget_path(id);
        self.rows[id.index()].names = self.rows[id.index()].names.saturating_sub(1);
    }

    /// Moves an object, and with a directory what is known to lie under it.
    pub(super) fn rename(&mut self, id: ObjectId, to: Text) {
        let from = self.rows[id.index()].path.bytes();
        // `0` is the byte after `/`.
        let under = Text::new([from, b"/"].concat())..Text::new([from, b"0"].concat());
        let moved = |(path, &id): (&Text, _)| (id, Text::new([to.bytes(), &path.bytes()[from.len()..]].concat()));
        for (id, path) in self.by_path.range(under).map(moved).collect::<Vec<_>>() {
            self.set_path(id, path);
        }
        self.set_path(id, to);
    }
}

impl ObjectHistory {
    /// Whether sessions have removed every name that the journal knows of.
    pub fn is_removed(&self) -> bool {
        self.names == 0
    }

    pub(super) fn open(&mut self, by: SessionId, time: i64) {
        if self.opened.is_none_or(|first| time < first) {
            (self.opened, self.opener) = (Some(time), Some(by));
        }
    }

    /// An officer changed the label of the file `key` by hand, in the record with this number.
    pub(super) fn relabel(&mut self, key: ObjectKey, from: Option<&Label>, to: &Label, record: u64) {
        // To lower a file that has taken the raised one's name, and with it the remembered label, says nothing
        // of the raised one.
        let kept = self.raise.as_ref().filter(|raise| raise.key != Some(key)).cloned();
        let rises_from = |old: &Label| !old.dominates(to);
        if from.is_none_or(rises_from) || self.label.as_ref().is_some_and(rises_from) {
            self.raise = Some(Raise { label: to.clone(), record, key: Some(key) });
        } else if let Some(raise) = &mut self.raise {
            raise.label = raise.label.meet(to);
        }
        if let (Some(raise), Some(kept)) = (&mut self.raise, kept) {
            (raise.label, raise.key) = (raise.label.join(&kept.label), kept.key);
        }
        self.label = Some(to.clone());
    }

    /// Whether `label` is above what the journal expects of the object, and above any raise that it has on record.
    pub fn is_unrecorded_raise(&self, label: &Label) -> bool {
        self.label.as_ref().is_some_and(|expected| !expected.dominates(label))
            && self.raise.as_ref().is_none_or(|raise| !raise.label.dominates(label))
    }

    /// The record with this number shows the file `key` at `label`.
    pub(super) fn found_at(&mut self, key: ObjectKey, label: &Label, record: u64) {
        if self.is_unrecorded_raise(label) {
            let label = self.raise.as_ref().map_or(label.clone(), |old| old.label.join(label));
            self.raise = Some(Raise { label, record, key: Some(key) });
        }
    }

    /// The raise that counts, given the object's label on the disk now. `labelled` is the file there,
    /// if that label is its own.
    ///
    /// Only a lower label on the very file that was raised takes a raise back. A file that replaced
    /// it, or its move out of a raised directory, is no decision of the officer's.
    pub(super) fn raise_given(&self, now: Option<&Label>, labelled: Option<ObjectKey>) -> Option<Raise> {
        let (Some(now), mut raise) = (now, self.raise.clone()) else { return self.raise.clone() };
        if let Some(raise) = raise.as_mut().filter(|raise| raise.key == labelled) {
            raise.label = raise.label.meet(now);
        }
        if self.label.as_ref().is_some_and(|expected| expected.dominates(now)) {
            return raise;
        }
        let label = raise.map_or(now.clone(), |raise| raise.label.join(now));
        Some(Raise { label, record: u64::MAX, key: labelled })
    }
}
