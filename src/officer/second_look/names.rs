//! The comparison of names: those of high objects in the candidates, and those of the candidates in high files.
//!
//! A name is short, so to find it is not enough. The journal must also show that a process could have known it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::Examination;
use super::needles::{Key, Needles};
use crate::downgrade::Finding;
use crate::provenance::{Exposure, StateId};

/// A shorter name is too likely to be an ordinary word.
pub const SHORTEST_NAME: usize = 6;
/// A candidate's name that is in this many high files is a finding without the question which of them was read.
const MAX_SOURCES: usize = 32;

/// For each name, indices into [`Examination::high`].
type Names = Needles<Vec<u32>, SHORTEST_NAME>;

pub struct NameComparison<'a> {
    examination: &'a Examination<'a>,
    /// The names of high objects, each with the objects that have it.
    high_names: Names,
    /// By candidate and directory, one high object there whose name the candidate holds.
    held: IndexMap<(usize, usize), u32, FxBuildHasher>,
    /// The names of candidates less their extensions, each with the high files that hold it.
    stems: Names,
    /// A candidate, its key in `stems`, and a process that named it.
    namings: Vec<(usize, Key, StateId)>,
}

fn stem(name: &Path) -> &[u8] {
    let stem = name.file_stem().unwrap_or_default().as_bytes();
    stem.strip_suffix(b".tar").unwrap_or(stem)
}

impl<'a> NameComparison<'a> {
    pub fn new(examination: &'a Examination<'a>, candidates: &[usize]) -> NameComparison<'a> {
        let (inventory, (mut high_names, mut stems)) = (examination.inventory, <(Names, Names)>::default());
        let name = |index: usize| &examination.info(index).name;
        // A name that the new label can see already tells nothing.
        let low = (0..inventory.survey.entries.len()).filter(|&index| examination.is_visible[index]);
        let low: FxHashSet<_> = low.map(name).collect();
        for (number, high) in (0..).zip(&examination.high).filter(|_| !examination.unproven.is_empty()) {
            if let Some(name) = high.entry.map(name).filter(|name| !high.is_owned && !low.contains(name)) {
                high_names.add(name.bytes(), Vec::new()).into_iter().for_each(|objects| objects.push(number));
            }
        }
        let mut namers = FxHashMap::<_, Vec<_>>::default();
        for &(object, process) in &inventory.graph().namings {
            if !examination.to.dominates(inventory.assessment.public_isl(process)) {
                namers.entry(object).or_default().push(process);
            }
        }
        let mut namings = Vec::new();
        for &index in candidates.iter().filter(|&&index| !low.contains(name(index))) {
            let stem = stem(name(index).as_path());
            if let Some(processes) = inventory.object_at(index).and_then(|object| namers.get(&object))
                && stems.add(stem, Vec::new()).is_some()
            {
                namings.extend(processes.iter().map(|&process| (index, Names::key(stem), process)));
            }
        }
        NameComparison { examination, high_names, held: IndexMap::default(), stems, namings }
    }

    pub fn needs_high_files(&self) -> bool {
        !self.namings.is_empty()
    }

    pub fn search_high_file(&mut self, source: u32, line: &[u8]) {
        self.stems.search(line, |_, sources| {
            if sources.last() != Some(&source) && sources.len() < MAX_SOURCES {
                sources.push(source);
            }
        });
    }

    pub fn search_candidate(&mut self, index: usize, line: &[u8]) {
        let (examination, entries) = (self.examination, &self.examination.inventory.survey.entries);
        self.high_names.search(line, |_, objects| {
            for &number in objects.iter() {
                let high = &examination.high[number as usize];
                // A listing shows only what the session dominates, or did before the object was raised.
                let was_shown = high.object.is_some_and(|object| examination.inventory.assessment.was_raised(object))
                    || examination.info(index).label.as_ref().is_some_and(|label| label.dominates(&high.label));
                if let Some(directory) = high.entry.and_then(|entry| entries[entry].parent).filter(|_| was_shown) {
                    self.held.entry((index, directory)).or_insert(number);
                }
            }
        });
    }

    pub fn findings(self) -> Vec<(usize, Finding)> {
        let (examination, inventory, graph) =
            (self.examination, self.examination.inventory, self.examination.inventory.graph());
        // Each has the candidate, the high object, whether the name is the candidate's own, and what must have
        // reached which state.
        let mut suspicions = Vec::new();
        for (&(index, directory), &number) in &self.held {
            let Some(state) = inventory.object_at(index).and_then(|object| graph.latest_state(object)) else {
                continue;
            };
            if examination.info(directory).owner() == Some(examination.uid) && !graph.has_own_listings(state) {
                suspicions.push((index, number, false, None));
            } else if let Some((directory, entry)) =
                inventory.object_at(directory).zip(examination.high[number as usize].entry)
            {
                let name = examination.info(entry).name.bytes();
                suspicions.push((index, number, false, Some((Exposure::Name { directory, name }, state))));
            }
        }
        for &(index, key, process) in &self.namings {
            let sources = self.stems.values.get(&key).map_or(&[][..], Vec::as_slice);
            if sources.len() == MAX_SOURCES {
                suspicions.push((index, sources[0], true, None));
                continue;
            }
            for &number in sources {
                let question = examination.high[number as usize].object.map(|it| (Exposure::Content(it), process));
                suspicions.push((index, number, true, question));
            }
        }
        let questions: Vec<_> = suspicions.iter().filter_map(|&(.., question)| question).collect();
        let mut answers = graph.had_reached(&questions).into_iter();
        suspicions.retain(|(.., question)| question.is_none() || answers.next() == Some(true));
        suspicions.dedup_by_key(|&mut (index, _, is_own_name, _)| (index, is_own_name));
        let finding = |(index, number, is_own_name, _)| {
            (index, (if is_own_name { Finding::NamedAfter } else { Finding::Name })(examination.name_of(number)))
        };
        suspicions.into_iter().map(finding).collect()
    }
}
