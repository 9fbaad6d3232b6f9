//! What a gap in a repaired journal does to the evidence around it.
//!
//! A gap may have held any number of records of any kind, so each kind of loss has its answer:
//!
//! | The lost record | Why nothing is lowered on its account |
//! |---|---|
//! | Any of a session that ran across the gap | All that the session wrote, before or after, has no evidence, and counts as Public at its label where it is read. An earlier file is included because `Unobserved` may come late |
//! | A write of a file | The file no longer has the hash that is on record |
//! | A write of a program or of a directory's xattrs, which readers do not hash | Versions from before the gap no longer account for them: see [`ProvenanceGraph::may_have_lost_writes`] |
//! | A raise, or an open by another user | It shows on the disk. If the object is gone, `Missing` makes what was read from it Public at the reader's label |
//! | A read of a high file | The second look counts every high file in the tree as read |
//! | The end of a run of `odef` | The run counts as over, so no later `odef` finishes it unasked |

use super::event::ObjectRef;
use super::graph::{ObjectId, ProvenanceGraph, VersionId};

impl ProvenanceGraph {
    /// Whether the object may have been written, since `version` began, with no record of it.
    pub(super) fn may_have_lost_writes(&self, version: VersionId) -> bool {
        version.index() < self.versions_before_gap || self[self[version].object].has_unknown_writer
    }

    /// Whether a directory's xattrs may hold more than its versions do.
    pub(super) fn may_have_lost_xattrs(&self, directory: ObjectId) -> bool {
        self.versions_of(directory).any(|version| self.may_have_lost_writes(version))
    }

    /// The objects that existed during a gap, and are not yet known to be missing.
    pub fn exposed_to_gaps(&self) -> impl Iterator<Item = (ObjectId, ObjectRef)> {
        let is_exposed = |&object: &ObjectId| self[object].has_met_gap && !self[object].is_missing;
        let exposed = self.objects.ids().filter(is_exposed);
        exposed.map(|object| (object, ObjectRef { path: self[object].path.clone(), key: self[object].key }))
    }

    /// Records may be missing here.
    pub(super) fn mark_gap(&mut self) {
        (self.has_gap, self.versions_before_gap) = (true, self.versions.len());
        // Those before `objects_before_gap` have been through this once, which keeps many gaps linear.
        for history in &mut self.objects.rows[self.objects_before_gap..] {
            history.has_met_gap = !history.is_removed();
        }
        self.objects_before_gap = self.objects.count();
    }
}
