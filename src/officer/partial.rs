//! An inventory of only what bears on one question, for the commands that show and change nothing.
//!
//! The index keeps its cost apart from the length of history. Looking for each object where the journal last saw it
//! keeps it apart from the size of the tree, as long as they are all still there.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use rustc_hash::FxHashSet;

use super::inventory::Inventory;
use super::locate::ResolvedPath;
use super::survey::Survey;
use crate::journal::Question;
use crate::provenance::{GraphBuilder, Kind, ObjectKey, ProvenanceGraph};
use crate::tree::{Asker, Tree};

/// A survey holds an fd for each path that it starts from.
const MAX_STARTS: usize = 128;

impl Tree {
    /// The lines that bear on `question`, replayed, and the objects that they tell all of. `None` stands for every
    /// object: the whole journal was replayed.
    pub(super) fn replay_for(
        &self,
        asker: Asker,
        question: &Question,
    ) -> Result<(GraphBuilder, Option<Vec<ObjectKey>>)> {
        let sliced = self.query_index(asker, |index| {
            let Some(slice) = index.slice(question)? else { return Ok(None) };
            let mut builder = GraphBuilder::default();
            slice.offsets.iter().try_for_each(|&offset| index.record(offset).map(|record| builder.add(record)))?;
            Ok(Some((builder, Some(slice.objects))))
        })?;
        sliced.flatten().map_or_else(|| Ok((self.replay_journal()?, None)), Ok)
    }
}

impl Inventory {
    /// It answers `question` as [`Inventory::load`] would, and must not be asked anything else.
    pub fn for_question(tree: &Tree, asker: Asker, question: &Question) -> Result<Inventory> {
        let (builder, objects) = tree.replay_for(asker, question)?;
        let survey = objects.and_then(|objects| survey_in_place(tree, builder.graph(), objects, question));
        Inventory::with_survey(tree, builder, survey.map_or_else(|| Survey::whole(tree), Ok)?)
    }
}

/// A survey that has each of `objects`, if each is at the path that the journal has for it, and has no other name.
fn survey_in_place(
    tree: &Tree,
    graph: &ProvenanceGraph,
    objects: Vec<ObjectKey>,
    question: &Question,
) -> Option<Survey> {
    let asked: FxHashSet<_> = question.objects.iter().map(|object| object.key).collect();
    let known = objects.into_iter().filter_map(|key| Some(&graph[graph.objects.with_key(key)?]));
    // A survey of the whole tree would not have the others either.
    let is_surveyed = |path: &Path| path.is_relative() || tree.added.iter().any(|added| path.starts_with(added));
    let sought: Vec<_> = known
        .filter(|history| is_surveyed(history.path.as_path()) && !history.is_removed() || asked.contains(&history.key))
        .collect();
    let mut starts: BTreeSet<_> = sought.iter().map(|history| tree.path.join(history.path.as_path())).collect();
    let depth = usize::from(starts.len() > MAX_STARTS);
    if depth > 0 {
        starts = starts
            .iter()
            .filter_map(|path| path.parent().filter(|_| *path != tree.path).or(Some(path)))
            .map(Into::into)
            .collect();
    }
    let mut survey = Survey::default();
    for path in Some(starts).filter(|starts| starts.len() <= MAX_STARTS)? {
        let is_ours = |found: &ResolvedPath| found.path == path && found.tree_root() == Some(&tree.path);
        survey.add(tree, ResolvedPath::at(tree, &path).ok().filter(is_ours)?, depth);
    }
    let entries = survey.entries.iter().filter(|entry| !entry.info.has_other_links);
    let found: FxHashSet<_> = entries.map(|entry| entry.info.key).collect();
    sought.iter().all(|history| found.contains(&history.key)).then_some(survey)
}

impl ResolvedPath {
    /// The objects on which its ODI depends: itself, and what it finally points at if it is a link.
    pub fn keys(&self, tree: &Tree) -> Vec<ObjectKey> {
        let target = (self.object.info.kind == Kind::Link).then(|| self.target(tree)).flatten();
        [self.object.info.key].into_iter().chain(target.map(|(target, _)| target.info.key)).collect()
    }
}

impl Survey {
    /// As [`ResolvedPath::keys`], for an entry.
    pub fn keys(&self, tree: &Tree, index: usize) -> Vec<ObjectKey> {
        let info = &self.entries[index].info;
        let link = (info.kind == Kind::Link).then(|| ResolvedPath::at(tree, &self.path(index)).ok()).flatten();
        link.map_or_else(|| vec![info.key], |link| link.keys(tree))
    }
}
