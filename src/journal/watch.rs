//! Noticing damage without reading the whole journal, so that a session can warn of it at a fixed cost.
//!
//! Each look checks the hashes of the journal's last lines, and compares the file with a stamp that the previous look
//! left. If anything but an append has changed it, all of it is checked again, a bounded part at each look. This is
//! only a warning: what lowers a label reads the whole journal.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::line::{self, ChainHash};
use super::reader::{LineReader, settled};

const VERSION: u32 = 1;
/// This much of the journal's end is checked at each look.
const RECENT: u64 = 32 << 10;
/// How many bytes a session checks again at one look.
pub const SESSION_QUOTA: u64 = 128 << 10;
/// The stamp is padded to this length, so that one write replaces it.
const STAMP_BYTES: usize = 256;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stamp {
    version: u32,
    inode: u64,
    ctime: (i64, i64),
    length: u64,
    /// The hash of the line that ended at `length`.
    hash: Option<String>,
    /// The offset of the first line that is still to be checked again. It never passes a damaged line.
    unchecked: Option<u64>,
}

/// A journal, and the file that holds its stamp.
pub struct Watch {
    pub journal: File,
    pub stamp: File,
}

impl Watch {
    /// Whether the journal is known to be damaged, after checking again up to `quota` bytes that may have changed.
    pub fn finds_damage(self, quota: u64) -> Result<bool> {
        self.update(|unchecked, length| {
            let (mut unchecked, mut is_damaged) = (unchecked, false);
            if let Some(from) = unchecked {
                let (reached, is_bad) = self.check(from, quota, length)?;
                (unchecked, is_damaged) = ((is_bad || reached - from >= quota).then_some(reached), is_bad);
            }
            if !is_damaged && let (at, true) = self.check(length.saturating_sub(RECENT), u64::MAX, length)? {
                (unchecked, is_damaged) = (Some(at), true);
            }
            Ok((unchecked, is_damaged))
        })
    }

    /// Keeps the result of a full read for later looks: the offset of the damaged line, if there is one.
    pub fn note(self, damage: Option<u64>) -> Result<()> {
        self.update(|_, _| Ok((damage, ())))
    }

    /// Gives `work` the first unchecked offset and the journal's length, and stores the offset that it returns.
    fn update<T>(&self, work: impl FnOnce(Option<u64>, u64) -> Result<(Option<u64>, T)>) -> Result<T> {
        let mut bytes = [b' '; STAMP_BYTES];
        self.stamp.read_at(&mut bytes, 0)?;
        let old = serde_json::from_slice(&bytes).ok().filter(|old: &Stamp| old.version == VERSION);
        let now = settled(&self.journal)?;
        let (inode, ctime, length) = (now.ino(), (now.ctime(), now.ctime_nsec()), now.len());
        let hash_before = |end| line::hash_before(&self.journal, end).map(|hash| hash.to_string());
        let unchecked = match &old {
            None => Some(length.saturating_sub(SESSION_QUOTA)),
            Some(old) if (old.inode, old.ctime, old.length) == (inode, ctime, length) => old.unchecked,
            Some(old) if old.inode == inode && old.length < length && hash_before(old.length) == old.hash => {
                old.unchecked
            }
            Some(_) => Some(0),
        };
        let (unchecked, result) = work(unchecked, length)?;
        let new = Stamp { version: VERSION, inode, ctime, length, hash: hash_before(length), unchecked };
        if old.as_ref() != Some(&new) {
            // Looks are not serialised, and a full disk must not hide their result. A stamp that is lost or
            // overwritten only makes a later look check more, or warn later.
            let _ = self.stamp.write_all_at(format!("{:STAMP_BYTES$}", serde_json::to_string(&new)?).as_bytes(), 0);
        }
        Ok(result)
    }

    /// Checks the lines that start in the `quota` bytes after `from`. Returns where it stopped, and whether that is
    /// at a damaged line.
    fn check(&self, from: u64, quota: u64, length: u64) -> Result<(u64, bool)> {
        // The end of the line before has the hash to start from.
        let start = from.saturating_sub(line::TAIL as u64);
        let mut reader = LineReader::with_buffer(&self.journal, start..length, RECENT as usize);
        let mut previous = (start == 0).then_some(ChainHash::FIRST);
        loop {
            let offset = reader.offset().max(from);
            let Some(text) = reader.next_line()?.filter(|_| offset - from < quota) else { return Ok((offset, false)) };
            let split = line::split(text);
            if previous.is_some_and(|previous| split.is_none_or(|(body, hash)| previous.next(body) != hash)) {
                return Ok((offset, true));
            }
            previous = split.map(|(_, hash)| hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::tests::{append, holding, sample};

    #[test]
    fn damage_far_from_the_end_is_found_a_part_at_a_time_and_remembered() {
        let whole = sample(5000);
        let (journal, stamp) = (holding(&whole), holding(b""));
        let look = |journal: &File| {
            let watch = Watch { journal: journal.try_clone().unwrap(), stamp: stamp.try_clone().unwrap() };
            watch.finds_damage(SESSION_QUOTA).unwrap()
        };
        assert!(!look(&journal));
        let mut changed = whole.clone();
        changed[5 * SESSION_QUOTA as usize / 2] ^= 1;
        let damaged = holding(&changed);
        assert_eq!([(); 4].map(|()| look(&damaged)), [false, false, true, true]);
        append(&damaged, 0..1);
        assert!(look(&damaged));
        assert_eq!([(); 6].map(|()| look(&journal)), [false; 6]);
    }
}
