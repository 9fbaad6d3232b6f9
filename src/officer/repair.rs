//! `mls repair`: replaces a damaged journal with a sound one that has all of its sound lines.
//!
//! [`crate::provenance`] says what a gap does to the evidence around it. What a lost record said of a label is read
//! from the disk here, while it still can be.

use std::ops::RangeInclusive;

use anyhow::Result;

use super::inventory::{Inventory, replay_file};
use super::locate::ResolvedPath;
use super::survey::Survey;
use crate::journal::{self, Damage, Salvage};
use crate::provenance::{Event, Kind, NoEvidence, ObjectId, ObjectRef};
use crate::text::Text;
use crate::tree::{OfficerLock, SCRATCH, Tree};

pub struct RepairResult {
    /// Where the damaged journal is, relative to `.mls`.
    pub kept: Text,
    /// The numbers of its lines that were left out.
    pub dropped: Vec<RangeInclusive<u64>>,
    /// The files that have no evidence now, and so keep their labels.
    pub without_evidence: Vec<Text>,
    /// The sources that are gone, and may have been raised.
    pub missing: usize,
}

/// `None` if the journal is whole.
pub fn repair((tree, lock): (&Tree, &OfficerLock), officer: Text) -> Result<Option<RepairResult>> {
    match journal::replay(&tree.journal_file()?, drop) {
        Ok(_) => return Ok(None),
        Err(error) => _ = error.downcast::<Damage>()?,
    }
    let (mut next, mut salvage) = (tree.next_journal(lock, "damaged")?, Salvage::default());
    salvage.copy(&next.old, journal::settled(&next.old)?.len(), &mut next.writer)?;
    next.writer.sync()?;
    let (inventory, raises) = Inventory::unrecorded(tree, replay_file(&next.file)?, Survey::whole(tree)?)?;
    let found = labels_on_disk(tree, &inventory);
    let missing = found.iter().filter(|event| matches!(event, Event::Missing { .. })).count();
    raises.into_iter().chain(found).try_for_each(|event| next.writer.record(event))?;
    let kept = next.kept();
    next.install(|old, length, new| {
        salvage.copy(old, length, new)?;
        new.record(Event::Repaired { officer, kept: kept.clone() })
    })?;
    let is_lost = |&index: &usize| {
        let info = &inventory.survey.entries[index].info;
        let file = |origin| inventory.assessment.file(inventory.assessment.recorded(origin)?);
        info.kind == Kind::File
            && matches!(info.xattrs.origin.map(file), Some(Err(NoEvidence::Damaged | NoEvidence::Unrecorded)))
    };
    let lost = (0..inventory.survey.entries.len()).filter(is_lost);
    let without_evidence = lost.map(|index| inventory.survey.name(tree, index)).collect();
    Ok(Some(RepairResult { kept, dropped: salvage.dropped, without_evidence, missing }))
}

/// The events for the objects whose label a lost record may have changed. One that is higher than the journal expects
/// shows as a raise without them. One that is lower would hide a later raise, and one that is gone cannot tell.
fn labels_on_disk(tree: &Tree, inventory: &Inventory) -> Vec<Event> {
    let graph = inventory.graph();
    let event = |(object, named): (ObjectId, ObjectRef)| {
        let (history, path) = (&graph[object], named.path.as_path());
        if inventory.entry_of(object).is_some() {
            let (label, expected) = inventory.label(object).zip(history.label.as_ref())?;
            let object = ObjectRef { path: inventory.name(tree, object), ..named };
            return (!label.dominates(expected)).then(|| Event::LowerFound { object, label: label.clone() });
        }
        // A session's temporary file was out of every officer's reach. A removal shows the label, but in a site tree
        // not whether another user had opened the object.
        let is_accounted_for = history.has_id && SCRATCH.iter().any(|scratch| path.starts_with(scratch))
            || history.is_removed() && tree.site_group.is_none()
            || path.is_absolute() && ResolvedPath::at(tree, path).is_ok();
        (!is_accounted_for).then_some(Event::Missing { object: named })
    };
    graph.exposed_to_gaps().filter_map(event).collect()
}
