//! What a reviewer is shown of each requested file. Nothing in it is above their clearance.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::lower::NoProgress;
use super::{Reviewer, locate, with_unchanged};
use crate::label::Label;
use crate::officer::inventory::Inventory;
use crate::officer::second_look::second_look_within;
use crate::officer::survey::Cursor;
use crate::provenance::{CommandId, ObjectId};
use crate::text::Text;
use crate::tree::Tree;
use crate::tree::requests::ReleaseRequest;

/// How many of a file's first bytes are shown.
const START: usize = 2048;
const MAX_SOURCES: usize = 100;
const MAX_UNEXAMINED: usize = 5;

/// Its fields are added to those of a file in `mls requests NUMBER --json`.
#[derive(Serialize)]
pub struct FileReview {
    pub start: Text,
    /// Whether its xattrs or its layout hold anything. They are lowered with it.
    pub has_hidden_content: bool,
    /// The commands that wrote it.
    pub commands: Vec<Text>,
    pub sources: Vec<ReviewedSource>,
    /// Whether it has more sources than are listed.
    pub has_more_sources: bool,
    pub findings: Vec<String>,
}

#[derive(Serialize)]
pub struct ReviewedSource {
    pub path: Text,
    pub label: Option<Label>,
    /// The commands through which it reached the next file on its way.
    pub commands: Vec<Text>,
}

pub(super) fn files(
    tree: &Tree,
    inventory: &Inventory,
    request: &ReleaseRequest,
    reviewer: &Reviewer,
) -> Result<Vec<FileReview>> {
    let (graph, mut cursor) = (inventory.graph(), Cursor::new(tree));
    // A command line is at its session's label.
    let may_see_command = |&command: &CommandId| reviewer.may_see(&graph[graph[command].session].label);
    let lines = |commands: &[CommandId]| -> Vec<Text> {
        commands.iter().copied().filter(may_see_command).map(|command| graph[command].line.clone()).collect()
    };
    let mut reviews = Vec::new();
    let (survey, uid) = (&inventory.survey, request.asker.uid);
    let indices =
        request.files.iter().map(|file| locate(tree, inventory, request, file)).collect::<Result<Vec<_>>>()?;
    // The names of the user's directories above a file are lowered with it.
    let is_lowered = |&above: &usize| {
        let info = &survey.entries[above].info;
        info.owner() == Some(uid) && info.label.as_ref().is_some_and(|label| !request.to.dominates(label))
    };
    let with_directories = |index| std::iter::once(index).chain(survey.ancestors(index).skip(1).filter(is_lowered));
    let mut candidates: Vec<_> = indices.iter().copied().flat_map(with_directories).collect();
    candidates.sort_unstable();
    candidates.dedup();
    let clearance = reviewer.clearance.as_ref();
    let look = second_look_within((tree, inventory), uid, &request.to, &candidates, clearance, &NoProgress);
    for (file, index) in request.files.iter().zip(indices) {
        let found = with_directories(index)
            .filter_map(|at| Some(format!("{}: {}", survey.name(tree, at), look.findings.get(&at)?)));
        let unexamined = look
            .unexamined
            .iter()
            .take(MAX_UNEXAMINED)
            .map(|(name, why)| format!("{name} could not be compared, since {why}"));
        let start = with_unchanged(&mut cursor, inventory, index, (request, file), |found, lease| {
            let mut start = vec![0; START];
            let length = rustix::io::pread(found.reader()?, &mut start[..], 0)?;
            ensure!(lease.still_holds(), "{} is being opened for writing: try again", file.object.path);
            Ok(Text::new(&start[..length]))
        })?;
        let object = inventory.object_at(index);
        let (lineage, is_cut) = object.map(|object| graph.sources(object, MAX_SOURCES + 1)).unwrap_or_default();
        // A source that is gone has no directory to ask, but the session that read it could see its name. What
        // lies behind a source that is not shown is not shown either.
        let mut is_shown = Vec::new();
        for entry in &lineage {
            is_shown.push(entry.parent.is_none_or(|parent| {
                is_shown[parent]
                    && entry.commands.iter().all(may_see_command)
                    && may_see(inventory, reviewer, entry.object)
            }));
        }
        let shown = lineage.iter().zip(&is_shown).filter(|(entry, is_shown)| **is_shown && entry.parent.is_some());
        let sources = shown.map(|(entry, _)| ReviewedSource {
            path: inventory.name(tree, entry.object),
            label: inventory.label(entry.object).cloned(),
            commands: lines(&entry.commands),
        });
        reviews.push(FileReview {
            start,
            has_hidden_content: file.content.attributes.is_some() || file.content.layout.is_some(),
            commands: lines(&object.map(|object| graph.writers(object)).unwrap_or_default()),
            sources: sources.collect(),
            has_more_sources: is_cut || is_shown.contains(&false),
            findings: found.chain(unexamined).collect(),
        });
    }
    Ok(reviews)
}

/// Whether a reviewer may know an object's name: they dominate it, and each directory above it.
fn may_see(inventory: &Inventory, reviewer: &Reviewer, object: ObjectId) -> bool {
    reviewer.clearance.as_ref().is_none_or(|clearance| match inventory.entry_of(object) {
        Some(index) => inventory.survey.is_visible_at(index, clearance),
        None => inventory.label(object).is_some_and(|label| clearance.dominates(label)),
    })
}
