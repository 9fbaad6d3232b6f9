//! Copies the sound lines of a damaged journal, and marks each place where records may be missing.
//!
//! A line is sound if its hash follows from its own bytes and from the hash that an earlier line states. Nothing is
//! taken from any other line, however harmless it looks. Nor does the number of lines dropped say how many records
//! were lost, since lines may have been removed too.

use std::fs::File;
use std::ops::RangeInclusive;

use anyhow::Result;
use rustc_hash::FxHashSet;

use super::line::{self, ChainHash};
use super::reader::LineReader;
use super::replay::parse;
use super::rewrite::Rewriter;
use crate::provenance::Event;

#[derive(Default)]
pub struct Salvage {
    /// The numbers of the lines that were left out.
    pub dropped: Vec<RangeInclusive<u64>>,
    offset: u64,
    number: u64,
    /// The hash of the last line that was copied. A line that follows from it has lost no record before it.
    copied: ChainHash,
    /// The hash that the line before states, sound or not.
    stated: Option<ChainHash>,
    /// A repeated line is copied once: a second `relabel` could vouch for a later version of its file.
    seen: FxHashSet<ChainHash>,
    /// The lines dropped since the last one that was copied.
    skipped: u64,
}

impl Salvage {
    /// Copies what is sound of the first `length` bytes, from where the last call stopped.
    pub fn copy(&mut self, damaged: &File, length: u64, new: &mut Rewriter) -> Result<()> {
        let mut reader = LineReader::new(damaged, self.offset..length);
        while let Some(text) = reader.next_line()? {
            self.number += 1;
            // An editor or a transfer may have changed the line endings, which no hash covers.
            match text.strip_suffix(b"\r\n") {
                Some(bare) => self.take(&[bare, b"\n"].concat(), new),
                None => self.take(text, new),
            }?;
        }
        self.offset = reader.offset();
        if self.skipped > 0 {
            new.record(Event::Gap { lines: std::mem::take(&mut self.skipped) })?;
        }
        Ok(())
    }

    fn take(&mut self, text: &[u8], new: &mut Rewriter) -> Result<()> {
        let split = line::split(text);
        let before = std::mem::replace(&mut self.stated, split.map(|(_, hash)| hash));
        let follows = |previous: ChainHash| split.is_some_and(|(body, hash)| previous.next(body) == hash);
        let is_next = follows(self.copied);
        let Some(hash) = self.stated.filter(|&hash| (is_next || before.is_some_and(follows)) && self.seen.insert(hash))
        else {
            self.skipped += 1;
            let last = self.dropped.pop_if(|last| last.end() + 1 == self.number);
            self.dropped.push(last.map_or(self.number, |last| *last.start())..=self.number);
            return Ok(());
        };
        // A sound line that does not parse is from a later release, and must not be taken for damage.
        parse(text, self.number)?;
        if !is_next {
            new.record(Event::Gap { lines: self.skipped })?;
        }
        (self.copied, self.skipped) = (hash, 0);
        new.copy(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::replay;
    use crate::journal::tests::{holding, sample};
    use crate::provenance::Id;

    /// The nodes of the sample's records that are left after `damage`, with `_` for a gap.
    fn salvaged(damage: impl FnOnce(&mut Vec<Vec<u8>>)) -> String {
        let mut lines: Vec<_> = sample(6).split_inclusive(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect();
        damage(&mut lines);
        let (damaged, file) = (lines.concat(), holding(b""));
        let mut new = Rewriter::new(file.try_clone().unwrap(), Id(2));
        Salvage::default().copy(&holding(&damaged), damaged.len() as u64, &mut new).unwrap();
        new.sync().unwrap();
        let mut left = String::new();
        replay(&file, |record| match record.event {
            Event::Typed { node } => left += &node.to_string(),
            Event::Gap { .. } => left += "_",
            _ => {}
        })
        .unwrap();
        left
    }

    #[test]
    fn each_place_where_a_record_may_be_missing_is_a_gap() {
        assert_eq!(salvaged(|lines| lines[3][10] ^= 1), "01_345");
        assert_eq!(salvaged(|lines| lines[0][10] ^= 1), "_012345");
        assert_eq!(salvaged(|lines| lines[6][10] ^= 1), "01234_");
        assert_eq!(salvaged(|lines| drop(lines.remove(3))), "01_45");
        assert_eq!(salvaged(|lines| lines[3].fill(0)), "01_45");
        assert_eq!(salvaged(|lines| lines.swap(2, 3)), "01_45");
    }

    #[test]
    fn what_was_only_added_costs_no_record() {
        assert_eq!(salvaged(|lines| lines.insert(3, b"junk\n".to_vec())), "012345");
        assert_eq!(salvaged(|lines| *lines = [&lines[..5], &lines[1..]].concat()), "012345");
        assert_eq!(salvaged(|lines| lines.iter_mut().for_each(|line| line.insert(line.len() - 1, b'\r'))), "012345");
    }

    #[test]
    fn no_changed_byte_goes_unmarked() {
        for at in 0..sample(6).split_inclusive(|&byte| byte == b'\n').nth(3).unwrap().len() {
            let left = salvaged(|lines| lines[3][at] ^= 1);
            assert!(["01_345", "01_45"].contains(&&*left), "{at}: {left}");
        }
    }
}
