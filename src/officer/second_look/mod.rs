//! The second look: a search of the bytes for what no flow shows, such as a row pasted through the terminal.
//!
//! It is a net for accidents, and no defence against someone who changes the text. Each high file is read once, and
//! memory does not grow with its size.

mod content;
mod names;
mod needles;
mod reader;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Progress;
use super::inventory::Inventory;
use super::locate::ResolvedPath;
use super::object::{ObjectInfo, OpenObject};
use super::survey::Cursor;
use crate::downgrade::Finding;
use crate::label::Label;
use crate::provenance::{Evidence, Kind, ObjectId};
use crate::sys::{self, Errno};
use crate::text::Text;
use crate::tree::Tree;
use content::ContentComparison;
use names::NameComparison;
use reader::FileLines;

#[derive(Default)]
pub struct SecondLook {
    /// By entry of the survey.
    pub findings: FxHashMap<usize, Finding>,
    /// The high files with which nothing could be compared, each with the reason.
    pub unexamined: Vec<(Text, String)>,
}

/// An object above the new label that is not the user's own work.
struct HighObject {
    /// Its entry in the survey. It has none if it is outside the tree, or gone.
    entry: Option<usize>,
    object: Option<ObjectId>,
    label: Label,
    /// 0 for anything but a regular file.
    size: u64,
    /// Whether it is the user's copy or upload, whose name the user chose.
    is_owned: bool,
    was_read: bool,
}

/// What is compared with what, for one new label.
struct Examination<'a> {
    tree: &'a Tree,
    inventory: &'a Inventory,
    uid: u32,
    to: &'a Label,
    high: Vec<HighObject>,
    /// For each entry, whether a session at the new label can reach and read it.
    is_visible: Vec<bool>,
    low_files: Vec<usize>,
    /// The candidates whose content is examined: all files but the proven copies.
    unproven: Vec<usize>,
}

/// Examines the entries `candidates` of the inventory's survey, which are to be lowered to `to` for the user `uid`.
pub fn second_look(
    context: (&Tree, &Inventory),
    uid: u32,
    to: &Label,
    candidates: &[usize],
    progress: &dyn Progress,
) -> SecondLook {
    second_look_within(context, uid, to, candidates, None, progress)
}

/// As [`second_look`], for someone who may know only of what their `clearance` dominates. Even a finding that named
/// no source would let them test a guess at a higher file's content, so such files are not compared at all.
pub fn second_look_within(
    (tree, inventory): (&Tree, &Inventory),
    uid: u32,
    to: &Label,
    candidates: &[usize],
    clearance: Option<&Label>,
    progress: &dyn Progress,
) -> SecondLook {
    let (mut look, mut examination) = (SecondLook::default(), Examination::new(tree, inventory, uid, to, candidates));
    if let Some(clearance) = clearance {
        let is_visible = |high: &HighObject| high.entry.is_some_and(|it| inventory.survey.is_visible_at(it, clearance));
        examination.high.retain(|high| clearance.dominates(&high.label) && is_visible(high));
    }
    if examination.high.is_empty() {
        return look;
    }
    let (mut content, mut names) =
        (ContentComparison::new(&examination), NameComparison::new(&examination, candidates));
    let (mut cursor, mut reader, has_unproven) =
        (Cursor::new(tree), FileLines::new(), !examination.unproven.is_empty());
    progress.stage("comparing", examination.high.len());
    for (number, high) in (0..).zip(&examination.high) {
        progress.advance();
        let needs_text = high.was_read && (has_unproven || names.needs_high_files());
        if !content.needs_hash(high) && !(needs_text && (high.size > 0 || high.entry.is_none())) {
            continue;
        }
        let read = examination.open(&mut cursor, high).and_then(|file| match file.info.kind {
            Kind::File => reader.read(&file, content.needs_hash(high), |line| {
                if needs_text {
                    names.search_high_file(number, line);
                }
                if needs_text && has_unproven {
                    content.add_line(number, line);
                }
            }),
            _ => Ok(None),
        });
        let why = match read {
            Ok(hash) => {
                hash.into_iter().for_each(|hash| content.add_hash(number, hash));
                continue;
            }
            Err(Errno::NOENT | Errno::STALE) => "it is gone".into(),
            Err(Errno::FBIG) => "it is over 4 GiB".into(),
            Err(error) => error.to_string(),
        };
        look.unexamined.push((examination.name_of(number), why));
    }
    content.search_candidates(true, |index, line| names.search_candidate(index, line));
    look.findings = content.findings;
    names.findings().into_iter().for_each(|(index, finding)| _ = look.findings.entry(index).or_insert(finding));
    examination.hold_products(&mut look.findings);
    look
}

/// The upper bound on what an object holds: its label, joined with its seal's 2ISL.
fn content_label(info: &ObjectInfo) -> Option<Label> {
    Some(info.seal().iter().fold(info.label.clone()?, |label, seal| label.join(&seal.isl)))
}

impl<'a> Examination<'a> {
    fn new(tree: &'a Tree, inventory: &'a Inventory, uid: u32, to: &'a Label, candidates: &[usize]) -> Examination<'a> {
        let (graph, entries) = (inventory.graph(), &inventory.survey.entries);
        let odi = |index| Some(inventory.assessment.file(inventory.object_at(index)?).ok()?.0);
        let (read, is_candidate) = (graph.read_by(uid), FxHashSet::from_iter(candidates));
        let (mut high, mut is_visible, mut low_files) = (Vec::new(), Vec::<bool>::new(), Vec::new());
        for (index, entry) in entries.iter().enumerate() {
            let (info, label, object) = (&entry.info, content_label(&entry.info), inventory.object_at(index));
            let is_low = label.as_ref().is_some_and(|label| to.dominates(label));
            is_visible.push(is_low && entry.parent.is_none_or(|parent| is_visible[parent]));
            low_files.extend((is_visible[index] && info.size > 0).then_some(index));
            let is_owned = info.owner() == Some(uid);
            // The user's own files share long lines all the time, as two reports by one script do. But a copy of a
            // high file, or an upload, is not the user's work.
            let is_anothers = || {
                odi(index).is_some_and(|it| {
                    (it.evidence == Evidence::Copy || it.is_received) && !to.dominates(&it.public_isl)
                })
            };
            // What has no label of its own in a home is a copy from the real home, and a part of the system.
            let is_system = info.xattrs.label.is_none() && inventory.survey.home(index).is_some();
            if let Some(label) = label.filter(|_| !is_low && !is_system && !is_candidate.contains(&index))
                && (!is_owned || !entry.is_dotfile && is_anothers())
            {
                let was_read = graph.has_gap || object.is_some_and(|object| read.contains(&object));
                high.push(HighObject { entry: Some(index), object, label, size: info.size, is_owned, was_read });
            }
        }
        let mut elsewhere: Vec<_> = read.into_iter().filter(|&object| inventory.entry_of(object).is_none()).collect();
        elsewhere.sort_unstable();
        for object in elsewhere.into_iter().filter(|&object| graph[object].owner != Some(uid)) {
            let found = ResolvedPath::at(tree, &tree.path.join(graph[object].path.as_path())).map(|it| it.object.info);
            let label = found.as_ref().ok().and_then(content_label).or_else(|| graph[object].label.clone());
            if let Some(label) = label.filter(|label| !to.dominates(label)) {
                let size = found.map_or(0, |info| info.size);
                high.push(HighObject {
                    entry: None,
                    object: Some(object),
                    label,
                    size,
                    is_owned: false,
                    was_read: true,
                });
            }
        }
        let is_proven = |index| {
            odi(index).is_some_and(|it| it.evidence == Evidence::Copy && !it.is_derived && to.dominates(&it.isl))
        };
        let unproven = candidates.iter().copied().filter(|&index| entries[index].info.size > 0 && !is_proven(index));
        Examination { tree, inventory, uid, to, high, is_visible, low_files, unproven: unproven.collect() }
    }

    fn info(&self, index: usize) -> &'a ObjectInfo {
        &self.inventory.survey.entries[index].info
    }

    fn name_of(&self, number: u32) -> Text {
        match &self.high[number as usize] {
            HighObject { entry: Some(index), .. } => self.inventory.survey.name(self.tree, *index),
            high => high.object.map_or_else(Text::default, |object| self.inventory.name(self.tree, object)),
        }
    }

    fn open(&self, cursor: &mut Cursor<'_>, high: &HighObject) -> sys::Result<OpenObject> {
        match (high.entry, high.object.map(|object| self.inventory.graph()[object].path.as_path())) {
            (Some(index), _) => cursor.open(&self.inventory.survey, index),
            (None, Some(path)) if path.is_absolute() => Ok(ResolvedPath::at(self.tree, path)?.object),
            _ => Err(Errno::NOENT),
        }
    }

    /// Holds what was made from a held file. In an archive or a Git object, no search would find the text again.
    fn hold_products(&self, findings: &mut FxHashMap<usize, Finding>) {
        let inventory = self.inventory;
        let files = findings.keys().filter(|&&index| self.info(index).kind == Kind::File);
        let held: FxHashSet<_> = files.filter_map(|&index| inventory.object_at(index)).collect();
        if held.is_empty() {
            return;
        }
        let (indices, objects): (Vec<_>, Vec<_>) =
            self.unproven.iter().filter_map(|&index| Some((index, inventory.object_at(index)?))).unzip();
        for (index, origin) in indices.into_iter().zip(inventory.graph().made_from(&held, &objects)) {
            if let Some(origin) = origin {
                findings.entry(index).or_insert_with(|| Finding::MadeFrom(inventory.name(self.tree, origin)));
            }
        }
    }
}
