//! The assessments by which the supervisor answers a process's questions about objects, one question at a time.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use rustc_hash::FxHashSet;

use super::inventory::Inventory;
use super::object::OpenObject;
use super::survey::Survey;
use crate::journal::Question;
use crate::provenance::{Assessment, ObjectKey, ObjectRef};
use crate::text::Text;
use crate::tree::{Asker, Tree};

/// After this many directories, a process is taken to be listing the whole tree.
const MAX_DIRECTORIES: u32 = 8;

/// An assessment, and the objects that it answers for.
#[derive(Default)]
pub struct PartialAssessment {
    pub assessment: Assessment,
    /// `None` after a failure: the empty assessment then makes each file Public at its label.
    objects: Option<FxHashSet<ObjectKey>>,
    /// How many the process has needed, with this one.
    count: u32,
}

impl PartialAssessment {
    pub fn covers(&self, keys: &[ObjectKey]) -> bool {
        self.objects.as_ref().is_none_or(|objects| keys.iter().all(|key| objects.contains(key)))
    }

    /// One that covers `keys`, for a process whose `last` one does not. A listing asks about each entry in turn. So a
    /// second one also covers the rest of `directory`, and in the end one covers the tree.
    pub fn after(
        last: Option<PartialAssessment>,
        tree: &Tree,
        keys: &[ObjectKey],
        directory: Option<BorrowedFd<'_>>,
    ) -> PartialAssessment {
        let count = last.map_or(0, |last| last.count) + 1;
        let assess = || -> Result<_> {
            let mut objects = FxHashSet::from_iter(keys.iter().copied());
            if count > MAX_DIRECTORIES {
                objects.extend(Survey::whole(tree)?.entries.iter().map(|entry| entry.info.key));
            } else if let Some(directory) = directory.filter(|_| count > 1) {
                let directory = OpenObject::root(tree, directory.try_clone_to_owned()?)?;
                let entries = directory.names()?.into_iter();
                // An entry that cannot be opened is left for a question of its own.
                objects.extend(
                    entries
                        .flat_map(|(name, is_plain)| directory.child(tree, &name, is_plain))
                        .map(|entry| entry.info.key),
                );
            }
            objects.retain(|key| matches!(key, ObjectKey::Id(_)));
            let named = objects.iter().map(|&key| ObjectRef { path: Text::default(), key }).collect();
            let inventory =
                Inventory::for_question(tree, Asker::Session, &Question { objects: named, ..Question::default() })?;
            Ok(PartialAssessment { assessment: inventory.assessment, objects: Some(objects), count })
        };
        assess().inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default()
    }
}
