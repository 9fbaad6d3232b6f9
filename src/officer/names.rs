//! Remembering the names of labelled objects that the tree has not seen labelled: all of them in a tree of an
//! earlier release, and later those that got a label by `setfattr` or a name by `mv` outside any session.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::locate::ResolvedPath;
use super::survey::Survey;
use crate::journal;
use crate::provenance::{Event, Record};
use crate::text::Text;
use crate::tree::xattrs::Xattrs;
use crate::tree::{Remembered, Tree};

impl Tree {
    /// Call on a tree that has just been opened. If it has no remembered names yet, it gains them.
    pub fn with_names(self) -> Result<Tree> {
        if !self.remembers_names() {
            let mut survey = Survey::default();
            survey.add(&self, ResolvedPath::of_argument(&self, &self.path)?, usize::MAX);
            self.add_labelled_outside(&mut survey);
            self.remember_surveyed(&survey)?;
        }
        Ok(self)
    }

    /// Only the journal knows which objects outside the tree have labels. It is read without
    /// [`Tree::replay_journal`], which starts a thread: a process that has done so cannot start a session.
    fn add_labelled_outside(&self, survey: &mut Survey) {
        let mut paths = BTreeSet::new();
        let note = |record: Record| match record.event {
            Event::Relabel { object, .. } | Event::RaiseFound { object, .. } | Event::Source { object, .. } => {
                paths.extend(Some(object.path).filter(|path| path.as_path().is_absolute()));
            }
            _ => {}
        };
        // A damaged journal must not keep the tree from opening, or it could not be repaired.
        if let Err(error) = self.read_journal(|file| journal::replay(file, note)) {
            tracing::warn!("some names of labelled files outside the tree may not be remembered: {error:#}");
        }
        let found = paths.iter().flat_map(|path| ResolvedPath::at(self, path.as_path()));
        found.for_each(|object| _ = survey.add(self, object, 0));
    }

    /// Gives a record to each surveyed object that lacks one.
    pub(super) fn remember_surveyed(&self, survey: &Survey) -> Result<()> {
        let unremembered = survey.entries.iter().enumerate().filter(|(_, entry)| entry.info.is_unremembered);
        let records = unremembered.filter_map(|(index, entry)| {
            let Xattrs { label, seal, .. } = entry.info.xattrs.clone();
            Some((survey.path(index), Remembered { label: label?, seal: seal.map(Arc::new) }))
        });
        let records = records.filter(|(path, _)| *path != self.path).collect();
        let remembered = self.lock().and_then(|lock| lock.remember_paths(records));
        remembered
            .with_context(|| format!("cannot remember the names of the labelled files in {}", Text::of(&self.path)))
    }
}
