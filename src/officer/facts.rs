//! Gathers, for the planner, the facts about each object that a request concerns.

use std::os::fd::AsFd;

use rustc_hash::FxHashMap;

use super::Progress;
use super::inventory::Inventory;
use super::locate::ResolvedPath;
use super::object::{ObjectInfo, OpenObject};
use super::odi::holding;
use super::survey::Cursor;
use crate::downgrade::{Facts, Item, Waypoint, Why};
use crate::label::Label;
use crate::provenance::{Doubt, Kind, ObjectId, Request};
use crate::sys::Errno;
use crate::sys::file::NoWriters;
use crate::sys::stat::FileId;
use crate::tree::{Tree, content};

impl From<Errno> for Why {
    fn from(error: Errno) -> Why {
        match error {
            Errno::STALE | Errno::NOENT => Why::Failed("it was moved or replaced while odef ran".into()),
            error => Why::Failed(format!("it cannot be examined or relabelled: {error}")),
        }
    }
}

impl From<Doubt> for Why {
    fn from(doubt: Doubt) -> Why {
        Why::Doubt(doubt)
    }
}

/// An item for each entry of the survey.
pub fn examine(tree: &Tree, inventory: &Inventory, request: &Request, progress: &dyn Progress) -> Vec<Item> {
    let is_concerned = |info: &ObjectInfo| {
        info.owner() == Some(request.uid)
            && info.label.as_ref().is_some_and(|label| !request.clearance.dominates(label))
    };
    let entries = inventory.survey.entries.iter().enumerate();
    let concerned = entries.filter(|(_, entry)| !entry.is_dotfile && is_concerned(&entry.info));
    examine_only(tree, inventory, concerned.map(|(index, _)| index).collect(), progress)
}

pub(super) fn examine_only(
    tree: &Tree,
    inventory: &Inventory,
    indices: Vec<usize>,
    progress: &dyn Progress,
) -> Vec<Item> {
    let entries = &inventory.survey.entries;
    let mut items: Vec<_> = entries
        .iter()
        .map(|entry| Item { parent: entry.parent, label: entry.info.label.clone(), facts: None })
        .collect();
    let mut examiner = Examiner { inventory, cursor: Cursor::new(tree), by_identity: FxHashMap::default() };
    progress.stage("examining", indices.len());
    for index in indices {
        items[index].facts = Some(Box::new(examiner.facts(index).unwrap_or_else(Facts::Stuck)));
        progress.advance();
    }
    items
}

/// Runs `work` on a file that no process can write meanwhile.
pub(super) fn unwritable<T>(found: &OpenObject, work: impl FnOnce(&NoWriters<'_>) -> Result<T, Why>) -> Result<T, Why> {
    let reader = found.reader()?;
    match NoWriters::prove(reader.as_fd()) {
        Ok(proof) => work(&proof),
        Err(Errno::AGAIN) => Err(Why::Writable),
        Err(error) => {
            Err(Why::Failed(format!("its file system gives no lease to show that nobody writes it: {error}")))
        }
    }
}

/// The label of what the xattrs and inode flags of a directory or a symbolic link hold.
pub(super) fn attributes(inventory: &Inventory, found: &OpenObject, object: ObjectId) -> Result<Label, Why> {
    let has_flags = found.info.kind == Kind::Directory && content::chosen_inode_flags(found.reader()?.as_fd())? != 0;
    match content::attributes_of(found.fd.as_fd())? {
        Some(_) => Ok(inventory.assessment.attributes(object)?),
        // Flags that no session is on record as setting were inherited from the parent directory.
        None if has_flags => Ok(inventory.assessment.attributes(object).unwrap_or_default()),
        None => Ok(Label::default()),
    }
}

struct Examiner<'a> {
    inventory: &'a Inventory,
    cursor: Cursor<'a>,
    /// The survey's entries. It is filled when the first link needs it.
    by_identity: FxHashMap<FileId, usize>,
}

impl Examiner<'_> {
    fn facts(&mut self, index: usize) -> Result<Facts, Why> {
        let Inventory { survey, assessment, .. } = self.inventory;
        let entry = &survey.entries[index];
        let origin = entry.info.xattrs.origin.ok_or(Doubt::Unrecorded)?;
        let (object, home) = (assessment.recorded(origin)?, survey.home(index));
        // To move a file out of a directory that was raised would be to lower it.
        let is_shut_in = home.is_some_and(|home| {
            let is_above =
                |above: usize| survey.entries[above].info.label.as_ref().is_none_or(|its| !home.label.dominates(its));
            survey.ancestors(index).any(is_above)
        });
        if is_shut_in || entry.info.kind != Kind::File && assessment.was_raised(object) {
            return Err(Why::Raised);
        }
        let found = self.cursor.open(survey, index)?;
        match entry.info.kind {
            Kind::File => unwritable(&found, |_| {
                let mut file = holding(assessment, &found, origin)?;
                // One seal cannot be for two users.
                file.is_private &= found.info.xattrs.seal.as_ref().is_none_or(|seal| seal.owner == origin.owner);
                Ok(Facts::File(file))
            }),
            Kind::Directory if entry.is_opaque => Err(Why::Failed("it is another tree, or cannot be listed".into())),
            Kind::Directory => {
                Ok(Facts::Directory { attributes: attributes(self.inventory, &found, object)?, moves: home.is_some() })
            }
            Kind::Link if found.stat.links() > 1 => Err(Why::ManyNames),
            Kind::Link if content::attributes_of(found.fd.as_fd())?.is_some() => {
                Err(Why::Attributes(attributes(self.inventory, &found, object)?))
            }
            Kind::Link => {
                let link = ResolvedPath::at(self.cursor.tree, &survey.path(index))?;
                if link.object.info.file_id != found.info.file_id {
                    return Err(Errno::STALE.into());
                }
                let (target, way) = link.target(self.cursor.tree).ok_or(Why::Dangling)?;
                let way = way.iter().map(|info| self.waypoint(info)).collect::<Result<_, _>>()?;
                Ok(Facts::Link { way, target: self.waypoint(&target.info)? })
            }
            Kind::Channel => Err(Why::Channel),
        }
    }

    fn waypoint(&mut self, info: &ObjectInfo) -> Result<Waypoint, Why> {
        if self.by_identity.is_empty() {
            let entries = self.inventory.survey.entries.iter().enumerate();
            self.by_identity = entries.map(|(index, entry)| (entry.info.file_id, index)).collect();
        }
        match self.by_identity.get(&info.file_id) {
            Some(&index) => Ok(Waypoint::Item(index)),
            None => info.label.clone().map(Waypoint::Outside).ok_or(Why::Dangling),
        }
    }
}
