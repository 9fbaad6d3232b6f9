//! The comparison of content: whole files by their hashes, and long lines.

use rustc_hash::{FxHashMap, FxHashSet};

use super::needles::Needles;
use super::reader::FileLines;
use super::{Examination, HighObject};
use crate::downgrade::Finding;
use crate::officer::survey::Cursor;

/// A shorter line is too likely to be in two files by chance.
pub const SHORTEST_LINE: usize = 40;
/// When the table has this many lines, which take about 18 MB, the candidates are searched and it is emptied.
const MAX_LINES: usize = 450_000;

#[derive(Clone, Copy)]
struct HighLine {
    /// An index into [`Examination::high`].
    source: u32,
    is_in_candidate: bool,
}

type Lines = Needles<HighLine, SHORTEST_LINE>;

pub struct ContentComparison<'a> {
    examination: &'a Examination<'a>,
    cursor: Cursor<'a>,
    reader: FileLines,
    lines: Lines,
    /// The sizes that the candidates have. Only a high file of such a size is hashed.
    sizes: FxHashSet<u64>,
    hashes: FxHashMap<blake3::Hash, u32>,
    hashed_sizes: FxHashSet<u64>,
    pub findings: FxHashMap<usize, Finding>,
}

impl<'a> ContentComparison<'a> {
    pub fn new(examination: &'a Examination<'a>) -> ContentComparison<'a> {
        let sizes = examination.unproven.iter().map(|&index| examination.info(index).size).filter(|&size| size > 0);
        let (lines, hashes, hashed_sizes, findings) = Default::default();
        let (cursor, reader, sizes) = (Cursor::new(examination.tree), FileLines::new(), sizes.collect());
        ContentComparison { examination, cursor, reader, lines, sizes, hashes, hashed_sizes, findings }
    }

    pub fn needs_hash(&self, high: &HighObject) -> bool {
        self.sizes.contains(&high.size)
    }

    pub fn add_hash(&mut self, source: u32, hash: blake3::Hash) {
        self.hashes.entry(hash).or_insert(source);
        self.hashed_sizes.insert(self.examination.high[source as usize].size);
    }

    /// Adds a line of a high file, if it is long, is text, and is more than a ruler. A very long one goes in parts.
    pub fn add_line(&mut self, source: u32, line: &[u8]) {
        let line = line.trim_ascii();
        if line.len() < SHORTEST_LINE || line.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
            return;
        }
        for start in (0..line.len()).step_by(Lines::LONGEST) {
            let end = line.len().min(start + Lines::LONGEST);
            let part = &line[end.saturating_sub(Lines::LONGEST)..end];
            if String::from_utf8_lossy(part).chars().any(char::is_alphanumeric) {
                self.lines.add(part, HighLine { source, is_in_candidate: false });
            }
            if self.lines.values.len() >= MAX_LINES {
                self.search_candidates(false, |_, _| {});
            }
        }
    }

    /// Searches the candidates for the lines so far, and empties the table. The last search also compares hashes.
    /// `each` is called with each candidate's lines.
    pub fn search_candidates(&mut self, is_last: bool, mut each: impl FnMut(usize, &[u8])) {
        let (examination, survey) = (self.examination, &self.examination.inventory.survey);
        let (mut suspects, mut twins, mut shared) = (Vec::new(), Vec::new(), 0);
        for &index in examination.unproven.iter().filter(|index| !self.findings.contains_key(index)).collect::<Vec<_>>()
        {
            let (hashes, mut is_suspect) =
                (is_last && self.hashed_sizes.contains(&examination.info(index).size), false);
            let read = self.cursor.open(survey, index).and_then(|file| {
                self.reader.read(&file, hashes, |line| {
                    each(index, line);
                    self.lines.search(line, |_, found| {
                        shared += usize::from(!std::mem::replace(&mut found.is_in_candidate, true));
                        is_suspect = true;
                    });
                })
            });
            suspects.extend(is_suspect.then_some(index));
            match read {
                Ok(hash) => twins.extend(hash.filter(|hash| self.hashes.contains_key(hash)).map(|hash| (index, hash))),
                Err(error) => _ = self.findings.insert(index, Finding::Unreadable(error.to_string())),
            }
        }
        let sizes = twins.iter().map(|&(index, _)| examination.info(index).size).collect();
        self.drop_what_low_files_hold(shared, &sizes);
        for (index, hash) in twins {
            let finding = self.hashes.get(&hash).map(|&source| Finding::Bytes(examination.name_of(source)));
            self.findings.extend(finding.map(|finding| (index, finding)));
        }
        for index in suspects {
            let mut source = None;
            let read = self.cursor.open(survey, index).and_then(|file| {
                self.reader
                    .read(&file, false, |line| self.lines.search(line, |_, it| _ = source.get_or_insert(it.source)))
            });
            let finding = read.map_or_else(
                |error| Some(Finding::Unreadable(error.to_string())),
                |_| source.map(|source| Finding::Line(examination.name_of(source))),
            );
            finding.into_iter().for_each(|finding| _ = self.findings.entry(index).or_insert(finding));
        }
        self.lines.clear();
    }

    /// What the new label can read already is no finding. `shared` counts the lines that candidates have, and
    /// `sizes` are those of the candidates whose hash is a high file's.
    fn drop_what_low_files_hold(&mut self, mut shared: usize, sizes: &FxHashSet<u64>) {
        let (examination, mut found) = (self.examination, FxHashSet::default());
        self.lines.values.retain(|_, line| line.is_in_candidate);
        for &index in &examination.low_files {
            let hashes = sizes.contains(&examination.info(index).size);
            if shared == 0 && !hashes {
                continue;
            }
            let read = self.cursor.open(&examination.inventory.survey, index).and_then(|file| {
                self.reader.read(&file, hashes, |line| self.lines.search(line, |key, _| _ = found.insert(key)))
            });
            // A low file that cannot be read clears nothing, so the finding stands.
            read.into_iter().flatten().for_each(|hash| _ = self.hashes.remove(&hash));
            shared -= found.drain().filter_map(|key| self.lines.values.remove(&key)).count();
        }
    }
}
