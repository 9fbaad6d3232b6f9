//! Carrying out a plan. It is journalled first, and each step checks its object again under the lock.

use anyhow::{Context, Result};
use rustc_hash::{FxHashMap, FxHashSet};

use super::facts::{attributes, examine_only, unwritable};
use super::inventory::Inventory;
use super::object::OpenObject;
use super::odi::holding;
use super::survey::Cursor;
use super::{Progress, rehome};
use crate::downgrade::{self, Facts, Item, Outcome, Plan, Why};
use crate::journal::Journal;
use crate::label::Label;
use crate::policy::{Seal, Sharing};
use crate::provenance::{Doubt, Event, Ground, Id, Key, Kind, Object, Request, Run, Step};
use crate::text::Text;
use crate::tree::OfficerLock;
use crate::tree::xattrs::Xattrs;
use crate::tree::{Tree, TreeLock};

/// The journal is written in batches of about this many bytes, so that a long plan is not held twice.
const BATCH: usize = 1 << 20;

/// What came of a plan. An object that could not be lowered after all stays, with the reason.
pub struct Applied {
    pub items: Vec<Item>,
    pub plan: Plan,
    /// Objects that were lowered, and could not be moved to their new home.
    pub faults: Vec<anyhow::Error>,
}

pub fn apply(
    (tree, _): (&Tree, &OfficerLock),
    inventory: &Inventory,
    items: Vec<Item>,
    request: &Request,
    officer: Text,
    progress: &dyn Progress,
) -> Result<Applied> {
    let plan = downgrade::plan(&items, request);
    if plan.order.is_empty() {
        return Ok(Applied { items, plan, faults: Vec::new() });
    }
    let (survey, mut journal) = (&inventory.survey, tree.journal()?);
    let Request { uid, clearance, proof_only } = request.clone();
    journal.record(Event::Plan { officer, uid, clearance, proof_only });
    for &index in &plan.order {
        if let (Some(from), Some(Outcome::Lowered { to, ground, .. })) = (&items[index].label, &plan.outcomes[index]) {
            let (object, sharing) = (survey.object(tree, index), survey.entries[index].info.xattrs.sharing);
            let home = survey.home(index).map(|home| home.label.clone());
            journal.record(Event::Step(Step {
                object,
                from: from.clone(),
                to: to.clone(),
                ground: *ground,
                sharing,
                home,
            }));
        }
        if journal.pending_bytes() > BATCH {
            journal.flush()?;
        }
    }
    journal.commit()?;
    let planned = plan.order.clone();
    let applied = carry_out(tree, inventory, items, plan, request, progress)?;
    let lowered = lowered_keys(inventory, &applied.plan);
    let skipped = planned.into_iter().filter(|&index| !lowered.contains(&survey.entries[index].info.key));
    close(journal.id(), &mut journal, skipped.map(|index| survey.object(tree, index)))?;
    Ok(applied)
}

/// Takes the steps that an interrupted run left, as far as they are still right.
pub fn finish(
    (tree, _): (&Tree, &OfficerLock),
    inventory: &Inventory,
    run: &Run,
    progress: &dyn Progress,
) -> Result<Applied> {
    let steps: FxHashMap<_, _> = run.steps.iter().map(|step| (step.object.key, step)).collect();
    let (mut left, mut done) = (Vec::new(), Vec::new());
    for (index, entry) in inventory.survey.entries.iter().enumerate().filter(|(_, entry)| !entry.is_dotfile) {
        match (steps.get(&entry.info.key), &entry.info.label) {
            (Some(step), Some(label)) if *label == step.from => left.push(index),
            (Some(step), Some(label)) if *label == step.to => done.push((index, step)),
            _ => {}
        }
    }
    let mut items = examine_only(tree, inventory, left, progress);
    for (index, step) in done {
        items[index].label = Some(step.from.clone());
        items[index].facts = Some(Box::new(Facts::Done(step.ground)));
    }
    let plan = downgrade::plan(&items, &run.request);
    let applied = carry_out(tree, inventory, items, plan, &run.request, progress)?;
    let lowered = lowered_keys(inventory, &applied.plan);
    let skipped = run.steps.iter().map(|step| &step.object).filter(|object| !lowered.contains(&object.key));
    close(run.id, &mut tree.journal()?, skipped.cloned())?;
    Ok(applied)
}

fn lowered_keys(inventory: &Inventory, plan: &Plan) -> FxHashSet<Key> {
    plan.order.iter().map(|&index| inventory.survey.entries[index].info.key).collect()
}

fn close(run: Id, journal: &mut Journal, skipped: impl Iterator<Item = Object>) -> Result<()> {
    skipped.for_each(|object| journal.record(Event::Skip { run, object }));
    journal.record(Event::Applied { run });
    journal.commit()
}

fn carry_out(
    tree: &Tree,
    inventory: &Inventory,
    mut items: Vec<Item>,
    mut plan: Plan,
    request: &Request,
    progress: &dyn Progress,
) -> Result<Applied> {
    let is_private = |outcome: &Outcome| matches!(outcome, Outcome::Lowered { ground: Ground::Private, .. });
    if plan.outcomes.iter().flatten().any(is_private) {
        tree.note_seals().context("cannot write in .mls")?;
    }
    progress.stage("lowering", plan.order.len());
    let (mut cursor, mut is_done) = (Cursor::new(tree), vec![false; items.len()]);
    loop {
        let mut has_failed = false;
        for &index in &plan.order {
            let Some(Outcome::Lowered { to, ground, share }) = &plan.outcomes[index] else { continue };
            // Links and directories rest on what came before them, so after a failure they are planned again.
            if has_failed && !matches!(items[index].facts.as_deref(), Some(Facts::File(_))) {
                break;
            }
            if std::mem::replace(&mut is_done[index], true) {
                continue;
            }
            if let Err(why) = lower(&mut cursor, inventory, index, (to, *ground, *share)) {
                items[index].facts = Some(Box::new(Facts::Stuck(why)));
                has_failed = true;
            }
            progress.advance();
        }
        if !has_failed {
            break;
        }
        plan = downgrade::plan(&items, request);
    }
    let faults = rehome::lowered(&mut cursor, &inventory.survey, &plan);
    // The labels are not synced. One that a power cut takes back counts as raised by hand, which is safe.
    Ok(Applied { items, plan, faults })
}

fn lower(
    cursor: &mut Cursor<'_>,
    inventory: &Inventory,
    index: usize,
    outcome: (&Label, Ground, bool),
) -> Result<(), Why> {
    let (tree, surveyed, (to, ground, share)) = (cursor.tree, &inventory.survey.entries[index].info, outcome);
    let lock = tree.lock()?;
    let found = cursor.open(&inventory.survey, index)?;
    let old = &found.info.xattrs;
    let mut new =
        Xattrs { label: Some(to.clone()), sharing: share.then_some(Sharing::Shared).or(old.sharing), ..old.clone() };
    if old.label == new.label {
        // It was lowered under another name, or by the run that was interrupted.
        return Ok(found.set_xattrs(&lock, &new)?);
    }
    // A directory gets a place when a link in it is marked, which this run may have done.
    if *old != (Xattrs { directory_id: old.directory_id, ..surveyed.xattrs.clone() }) {
        return Err(Why::Failed("a session opened it while odef ran".into()));
    }
    let origin = old.origin.ok_or(Doubt::Unrecorded)?;
    match found.info.kind {
        Kind::File => unwritable(&found, |proof| {
            let isl = holding(&inventory.assessment, &found, origin)?.isl;
            if ground == Ground::Private {
                let isl = old.seal.as_ref().map_or(isl.clone(), |seal| seal.isl.join(&isl));
                new.seal = Some(Seal { owner: origin.owner, isl });
            }
            set_xattrs_while(&lock, &found, &new, || proof.still_holds())
        }),
        Kind::Directory => match attributes(inventory, &found, inventory.assessment.recorded(origin)?)? {
            held if to.dominates(&held) => Ok(found.set_xattrs(&lock, &new)?),
            held => Err(Why::Attributes(held)),
        },
        Kind::Link | Kind::Channel => Ok(found.set_xattrs(&lock, &new)?),
    }
}

/// Marks a file, unless a writer turns up. One that does is kept waiting, so there is time to go back.
fn set_xattrs_while(
    lock: &TreeLock<'_>,
    file: &OpenObject,
    new: &Xattrs,
    has_no_writer: impl Fn() -> bool,
) -> Result<(), Why> {
    if !has_no_writer() {
        return Err(Why::Writable);
    }
    file.set_xattrs(lock, new)?;
    if has_no_writer() {
        return Ok(());
    }
    let restored = lock.write_xattrs(file.location(), new, &file.info.xattrs);
    Err(restored.map_or_else(Why::from, |()| Why::Writable))
}
