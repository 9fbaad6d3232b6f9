//! Taking back a run of `odef`.

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::inventory::Inventory;
use super::survey::Cursor;
use super::{Progress, rehome};
use crate::provenance::{Event, Phase, Run, Step};
use crate::sys;
use crate::text::Text;
use crate::tree::OfficerLock;
use crate::tree::Tree;
use crate::tree::xattrs::Xattrs;

pub struct Restored<'a> {
    /// The entries that the run lowered, each with whether it is back: not if its label has changed since.
    pub entries: Vec<(usize, &'a Step, bool)>,
    pub faults: Vec<anyhow::Error>,
}

/// After a fault the undo is not over, and the next `odef` goes on with it.
pub fn undo<'a>(
    (tree, _): (&Tree, &OfficerLock),
    inventory: &Inventory,
    run: &'a Run,
    officer: Text,
    progress: &dyn Progress,
) -> Result<Restored<'a>> {
    let (survey, mut journal) = (&inventory.survey, tree.journal()?);
    if run.phase != Phase::Undoing {
        journal.record(Event::Undo { officer, run: run.id });
        journal.commit()?;
    }
    // A file with several names has a step for each.
    let mut steps: FxHashMap<_, Vec<_>> = FxHashMap::default();
    run.steps.iter().rev().for_each(|step| steps.entry(step.object.key).or_default().push(step));
    progress.stage("restoring", run.steps.len());
    let (mut cursor, mut entries, mut faults) = (Cursor::new(tree), Vec::new(), Vec::new());
    let mut is_back = vec![false; survey.entries.len()];
    for (index, entry) in survey.entries.iter().enumerate() {
        let Some(names) = steps.get_mut(&entry.info.key) else { continue };
        let Some(step) = (if names.len() > 1 { names.pop() } else { names.first().copied() }) else { continue };
        match raise(&mut cursor, inventory, index, step)
            .with_context(|| format!("cannot restore {}", survey.name(tree, index)))
        {
            Ok(is_raised) => {
                is_back[index] = is_raised;
                entries.push((index, step, is_raised));
            }
            Err(fault) => faults.push(fault),
        }
        progress.advance();
    }
    let is_over = faults.is_empty();
    for &(index, step, _) in entries.iter().filter(|&&(index, ..)| is_back[index]) {
        let goes_with_its_directory = survey.entries[index].parent.is_some_and(|parent| is_back[parent]);
        if let (Some(now), Some(before)) = (survey.home(index), &step.home)
            && now.label != *before
            && !goes_with_its_directory
        {
            let names: Vec<_> = step.object.path.as_path().iter().skip(1).map(Text::of).collect();
            faults.extend(rehome::carry(&mut cursor, survey, index, before, &Vec::from_iter(&names)).err());
            rehome::tidy(&mut cursor, survey, index);
        }
    }
    // A raise that a power cut took back would leave the file low, with the journal saying otherwise.
    rustix::fs::syncfs(&tree.root).context("cannot write the labels to the disk")?;
    if is_over {
        journal.record(Event::Undone { run: run.id });
    }
    journal.commit()?;
    Ok(Restored { entries, faults })
}

fn raise(cursor: &mut Cursor<'_>, inventory: &Inventory, index: usize, step: &Step) -> sys::Result<bool> {
    let tree = cursor.tree;
    let lock = tree.lock()?;
    let found = cursor.open(&inventory.survey, index)?;
    let old = &found.info.xattrs;
    if old.label.as_ref().is_none_or(|label| *label != step.to && *label != step.from) {
        return Ok(false);
    }
    // A seal that the label covers again keeps nobody out. One from an earlier run still does.
    let seal = old.seal.clone().filter(|seal| !step.from.dominates(&seal.isl));
    let new = Xattrs { label: Some(step.from.clone()), seal, sharing: step.sharing, ..old.clone() };
    found.set_xattrs(&lock, &new).map(|()| true)
}
