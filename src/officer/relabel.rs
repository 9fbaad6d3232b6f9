//! `mls label` and `mls release`. All changes are checked, then journalled, then made, so that none is ever missing
//! from the journal.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::{FxHashMap, FxHashSet};

use super::inventory::Inventory;
use super::locate::ResolvedPath;
use super::object::OpenObject;
use super::survey::{Cursor, Survey};
use crate::label::Label;
use crate::policy::Sharing;
use crate::provenance::{Content, Event, Kind, ObjectId};
use crate::sys::{self, Errno};
use crate::text::Text;
use crate::tree::OfficerLock;
use crate::tree::xattrs::Xattrs;
use crate::tree::{Tree, content};

/// A new label for one entry of a survey.
pub struct Change {
    pub index: usize,
    pub to: Label,
    sharing: Option<Sharing>,
    /// Whether it only rises with its directory, and gets no label of its own.
    is_inherited: bool,
}

pub struct Relabelling<'a> {
    pub tree: &'a Tree,
    pub _officer_lock: &'a OfficerLock,
    pub officer: Text,
    pub reason: Option<Text>,
}

impl Relabelling<'_> {
    /// Surveys the objects named on the command line, and lists the changes that give them the label `to`.
    pub fn named(
        &self,
        objects: Vec<ResolvedPath>,
        to: &Label,
        sharing: Option<Sharing>,
        is_recursive: bool,
    ) -> Result<(Survey, Vec<Change>)> {
        let (mut survey, mut changes) = (Survey::default(), Vec::new());
        for object in objects {
            let (name, info) = (self.tree.name_of(&object.path), &object.object.info);
            ensure!(!object.is_state(self.tree), "{name} is a part of a tree's own state, which takes no label");
            ensure!(
                sharing.is_none() || is_recursive || info.kind == Kind::Directory,
                "{name} is no directory, so it is neither shared nor strict"
            );
            let rises = info.label.as_ref().is_none_or(|old| old != to && to.dominates(old));
            // The label that a directory has already may come from `setfattr`, which leaves hard links as they were.
            let covers_links = rises || info.label.as_ref() == Some(to) && !to.is_lowest();
            let first = survey.add(self.tree, object, if is_recursive || covers_links { usize::MAX } else { 0 });
            let mut follows = Vec::new();
            for (index, entry) in survey.entries.iter().enumerate().skip(first) {
                let is_named = is_recursive || index == first;
                let inherits = entry.info.xattrs.label.is_none() && entry.parent.is_some_and(|up| follows[up - first]);
                // Another tree is closed to this one's sessions, whatever its label.
                follows.push(is_named && !(entry.is_opaque && index != first) || !is_named && inherits);
                let sharing = sharing.filter(|_| is_named && entry.info.kind == Kind::Directory);
                // A hard link in a lower directory would be a way around the raised one.
                if let Some(label) = entry.info.label.as_ref().filter(|_| !is_named && entry.info.has_other_links)
                    && !entry.info.xattrs.label.as_ref().is_some_and(|own| own.dominates(to))
                {
                    changes.push(Change { index, to: label.join(to), sharing: None, is_inherited: false });
                } else if follows[index - first] && is_named {
                    changes.push(Change { index, to: to.clone(), sharing, is_inherited: false });
                } else if follows[index - first] && rises {
                    // A rule or a remembered name may hold it higher than its directory.
                    let to = entry.info.label.as_ref().map_or_else(|| to.clone(), |label| label.join(to));
                    changes.push(Change { index, to, sharing, is_inherited: true });
                }
            }
        }
        Ok((survey, changes))
    }

    /// For `--with-derived`: the changes that raise to `to` all that was made from the `named` objects. The set has
    /// every object that ever held any of their content, also those that are gone.
    pub fn derived(&self, inventory: &Inventory, named: &[ObjectId], to: &Label) -> (Vec<Change>, FxHashSet<ObjectId>) {
        let lineage = inventory.graph().products(named);
        let made = lineage.iter().filter(|entry| entry.parent.is_some() && entry.is_current);
        let made: FxHashSet<_> = made.map(|entry| entry.object).collect();
        let (mut cursor, mut changes) = (Cursor::new(self.tree), Vec::new());
        for (index, entry) in inventory.survey.entries.iter().enumerate() {
            let Some(label) = entry.info.label.as_ref().filter(|label| !label.dominates(to)) else { continue };
            // A directory can hold derived content only in its xattrs.
            let mut is_empty = || {
                let attributes =
                    cursor.open(&inventory.survey, index).and_then(|found| content::attributes_of(found.fd.as_fd()));
                attributes == Ok(None)
            };
            if inventory.object_at(index).is_some_and(|object| made.contains(&object))
                && !(entry.info.kind == Kind::Directory && is_empty())
            {
                changes.push(Change { index, to: label.join(to), sharing: None, is_inherited: false });
            }
        }
        (changes, lineage.iter().map(|entry| entry.object).collect())
    }

    pub fn make(&self, survey: &Survey, changes: &[Change]) -> Result<()> {
        let (tree, mut cursor) = (self.tree, Cursor::new(self.tree));
        let failure = |index| format!("cannot label {}", survey.name(tree, index));
        let mut journal = tree.journal()?;
        for &Change { index, ref to, sharing, .. } in changes {
            let (object, from) = (survey.object(tree, index), survey.entries[index].info.label.clone());
            match &from {
                _ if self.reason.is_some() => {}
                Some(from) => ensure!(
                    to.dominates(from),
                    "{} is at {from}, and {to} would lower it: say why with --reason",
                    object.path
                ),
                None => {
                    let broken =
                        cursor.open(survey, index).and_then(|found| tree.store.broken_xattrs(found.location()));
                    let is_sealed = broken.with_context(|| failure(index))?.contains(&"seal");
                    ensure!(
                        !is_sealed,
                        "the seal of {} does not parse, and would be removed: say why with --reason",
                        object.path
                    );
                }
            }
            let (officer, reason) = (self.officer.clone(), self.reason.clone());
            let is_released =
                from.as_ref().is_some_and(|from| !to.dominates(from)) && survey.entries[index].info.seal().is_none();
            let content = is_released.then(|| judged_content(&cursor.open(survey, index).ok()?)).flatten();
            journal.record(Event::Relabel { officer, object, from, to: to.clone(), sharing, reason, content });
        }
        journal.commit()?;
        let is_directory = |change: &&Change| survey.entries[change.index].info.kind == Kind::Directory;
        let planned: FxHashMap<_, _> = changes.iter().filter(is_directory).map(|it| (it.index, &it.to)).collect();
        // From the leaves up, so that an entry has its own label before its directory is lowered.
        for change in changes.iter().rev().filter(|change| !change.is_inherited) {
            let above = survey.entries[change.index].parent.and_then(|parent| planned.get(&parent).copied());
            match change.make(&mut cursor, survey, above) {
                Err(Errno::NOTSUP) => bail!("{}: its file system keeps no extended attributes", failure(change.index)),
                made => made.with_context(|| failure(change.index))?,
            }
        }
        Ok(())
    }
}

impl Change {
    /// `above` is the label that the object's directory is about to get, if it gets one.
    fn make(&self, cursor: &mut Cursor<'_>, survey: &Survey, above: Option<&Label>) -> sys::Result<()> {
        let label = Some(self.to.clone());
        let lock = cursor.tree.lock()?;
        let mut found = cursor.open(survey, self.index)?;
        if found.info.label.is_none() {
            lock.repair_xattrs(found.location(), &Xattrs { label: label.clone(), ..Xattrs::default() })?;
            found = found.with_xattrs(cursor.tree);
        }
        // So that `mls label -R` remembers one name, and not each that is under it.
        found.above.label = above.cloned().or(found.above.label);
        let old = found.info.persisted(&found.info.xattrs);
        found.set_xattrs(&lock, &Xattrs { label, sharing: self.sharing.or(old.sharing), ..old.clone() })
    }
}

/// The hash of an owned file that an officer lowers or releases. Without it, what was made from the file stays high.
fn judged_content(found: &OpenObject) -> Option<Content> {
    (found.info.kind == Kind::File && found.info.owner().is_some()).then(|| found.content().ok()).flatten()
}

/// Removes the seals of these objects, which must all have one.
pub fn release(
    (tree, _): (&Tree, &OfficerLock),
    objects: Vec<ResolvedPath>,
    officer: &Text,
    reason: &Text,
) -> Result<()> {
    let (mut survey, mut journal) = (Survey::default(), tree.journal()?);
    for object in objects {
        let (seal, content) = (object.object.info.seal().cloned(), judged_content(&object.object));
        let index = survey.add(tree, object, 0);
        let object = survey.object(tree, index);
        let seal = seal.with_context(|| format!("{} is not sealed: `mls sealed` lists what is", object.path))?;
        journal.record(Event::Release { officer: officer.clone(), object, seal, reason: reason.clone(), content });
    }
    journal.commit()?;
    for index in 0..survey.entries.len() {
        let unseal = || {
            let lock = tree.lock()?;
            let found = Cursor::new(tree).open(&survey, index)?;
            found.set_xattrs(&lock, &Xattrs { seal: None, ..found.info.persisted(&found.info.xattrs) })
        };
        unseal().with_context(|| format!("cannot release {}", survey.name(tree, index)))?;
    }
    Ok(())
}
