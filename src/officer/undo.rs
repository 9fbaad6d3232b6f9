//! Undoing a run of `odef`.

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::inventory::Inventory;
use super::survey::Cursor;
use super::{Progress, homes};
use crate::label::Label;
use crate::policy::Sharing;
use crate::provenance::{DowngradeRun, Event, RunPhase, Step};
use crate::sys;
use crate::text::Text;
use crate::tree::OfficerLock;
use crate::tree::Tree;
use crate::tree::xattrs::Xattrs;

pub struct UndoResult<'a> {
    /// The survey entries that the run lowered, each with whether it was restored. One is not if its label has been
    /// changed since.
    pub entries: Vec<(usize, &'a Step, bool)>,
    pub errors: Vec<anyhow::Error>,
}

/// Restores the labels that `run` changed. After an error the undo is not recorded as complete, and the next `odef`
/// resumes it.
pub fn undo<'a>(
    (tree, _): (&Tree, &OfficerLock),
    inventory: &Inventory,
    run: &'a DowngradeRun,
    officer: Text,
    progress: &dyn Progress,
) -> Result<UndoResult<'a>> {
    let (survey, mut journal) = (&inventory.survey, tree.journal()?);
    if run.phase != RunPhase::Undoing {
        journal.record(Event::Undo { officer, run: run.id });
        journal.commit()?;
    }
    // A file with several names has a step for each.
    let mut steps: FxHashMap<_, Vec<_>> = FxHashMap::default();
    run.steps.iter().rev().for_each(|step| steps.entry(step.object.key).or_default().push(step));
    progress.stage("restoring", run.steps.len());
    let (mut cursor, mut entries, mut errors) = (Cursor::new(tree), Vec::new(), Vec::new());
    let mut is_restored = vec![false; survey.entries.len()];
    for (index, entry) in survey.entries.iter().enumerate() {
        let Some(names) = steps.get_mut(&entry.info.key) else { continue };
        let Some(step) = (if names.len() > 1 { names.pop() } else { names.first().copied() }) else { continue };
        match raise(&mut cursor, inventory, index, (&step.from, &step.to, step.sharing))
            .with_context(|| format!("cannot restore {}", survey.name(tree, index)))
        {
            Ok(is_raised) => {
                is_restored[index] = is_raised;
                entries.push((index, step, is_raised));
            }
            Err(error) => errors.push(error),
        }
        progress.advance();
    }
    let is_complete = errors.is_empty();
    for &(index, step, _) in entries.iter().filter(|&&(index, ..)| is_restored[index]) {
        let goes_with_its_directory = survey.entries[index].parent.is_some_and(|parent| is_restored[parent]);
        if let (Some(now), Some(before)) = (survey.home(index), &step.home)
            && now.label != *before
            && !goes_with_its_directory
        {
            let names: Vec<_> = step.object.path.as_path().iter().skip(1).map(Text::of).collect();
            errors.extend(homes::move_to_home(&mut cursor, survey, index, before, &Vec::from_iter(&names)).err());
            homes::remove_empty_parents(&mut cursor, survey, index);
        }
    }
    // Sync before `Undone` is recorded. A power cut could otherwise leave a file low while the journal says that it
    // was restored.
    rustix::fs::syncfs(&tree.root).context("cannot write the labels to the disk")?;
    if is_complete {
        journal.record(Event::Undone { run: run.id });
    }
    journal.commit()?;
    // An interrupted run never came to some of its steps. They were gone through all the same, since a step sets the
    // seal before the label.
    entries
        .retain(|&(index, step, _)| run.is_complete || survey.entries[index].info.label.as_ref() != Some(&step.from));
    errors.extend(tree.change_notices(run.request.uid, |notices| notices.retain(|notice| notice.run != run.id)).err());
    Ok(UndoResult { entries, errors })
}

/// Takes back a step that lowered an entry `from` one label `to` another. Returns false if it has a third by now.
pub(super) fn raise(
    cursor: &mut Cursor<'_>,
    inventory: &Inventory,
    index: usize,
    (from, to, sharing): (&Label, &Label, Option<Sharing>),
) -> sys::Result<bool> {
    let tree = cursor.tree;
    let lock = tree.lock()?;
    let found = cursor.open(&inventory.survey, index)?;
    let old = &found.info.xattrs;
    if old.label.as_ref().is_none_or(|label| label != to && label != from) {
        return Ok(false);
    }
    // A seal whose 2ISL the restored label dominates keeps nobody out, so it is removed. A higher one, from an
    // earlier run, is kept.
    let seal = old.seal.clone().filter(|seal| !from.dominates(&seal.isl));
    let new = Xattrs { label: Some(from.clone()), seal, sharing, ..old.clone() };
    found.set_xattrs(&lock, &new).map(|()| true)
}
