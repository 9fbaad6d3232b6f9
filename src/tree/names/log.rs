//! `.mls/names.json`: the remembered names, as JSON Lines. A later line for a path replaces an earlier one.
//!
//! Writers hold the tree's lock and append. Readers take no lock, and read on from where they stopped. When most
//! lines are out of date, a writer replaces the file, and readers see that by its inode.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use super::{NameKey, NameTrie, Remembered};
use crate::label::Label;
use crate::policy::Seal;
use crate::sys::privilege::{privileged, with_dac_override};
use crate::sys::stat::{FileId, Stat};
use crate::sys::{self, Errno};
use crate::text::Text;
use crate::tree::xattrs::BROKEN;
use crate::tree::{open_state_file, replace_state_file};

pub const NAMES: &str = "names.json";
pub const HEADER: &str = "{\"names\":1}\n";
/// The longest path that is remembered. No program can open a longer one by its path.
pub const LONGEST_KEY: usize = libc::PATH_MAX as usize;
/// How many lines may be out of date in a file that has few records.
const SLACK: usize = 1000;

/// A line without a label ends the path's record.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct NameLine {
    path: Text,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<Label>,
    #[serde(skip_serializing_if = "Option::is_none")]
    seal: Option<Seal>,
}

pub type NameChange = (NameKey, Option<Remembered>);

fn encode(changes: impl IntoIterator<Item = NameChange>, out: &mut Vec<u8>) -> sys::Result<()> {
    changes.into_iter().try_for_each(|(key, record)| {
        let seal = record.as_ref().and_then(|record| record.seal.as_deref().cloned());
        let line = NameLine { path: Text::new(key), label: record.map(|record| record.label), seal };
        serde_json::to_writer(&mut *out, &line).map(|()| out.push(b'\n')).map_err(|_| Errno::IO)
    })
}

#[derive(Default)]
pub struct NameLog {
    pub trie: NameTrie,
    /// `None` until the tree has the file.
    file: Option<(File, FileId)>,
    /// The bytes and the lines that have been read.
    offset: u64,
    pub lines: usize,
}

impl NameLog {
    pub fn exists(&self) -> bool {
        self.file.is_some()
    }

    /// Reads what others have written, and returns the file's size. The error is [`BROKEN`] for a bad line.
    pub fn catch_up(&mut self, state: BorrowedFd<'_>) -> sys::Result<u64> {
        let stat = match with_dac_override(|| Stat::entry(state, NAMES.as_bytes())) {
            Err(Errno::NOENT) => return Ok(self.offset),
            stat => stat?,
        };
        if self.file.as_ref().is_none_or(|(_, file_id)| *file_id != stat.file_id()) || stat.size() < self.offset {
            let file = privileged(|| open_state_file(state, NAMES, OFlags::RDWR | OFlags::NONBLOCK))?;
            let file_id = Stat::of(&file)?.file_id();
            *self = NameLog { file: Some((file, file_id)), ..NameLog::default() };
        }
        if stat.size() != self.offset || self.lines == 0 {
            self.read_on()?;
        }
        Ok(stat.size())
    }

    fn read_on(&mut self) -> sys::Result<()> {
        let Some((file, _)) = &mut self.file else { return Ok(()) };
        file.seek(SeekFrom::Start(self.offset)).map_err(|error| sys::errno(&error))?;
        let (mut reader, mut line) = (BufReader::new(file), Vec::new());
        // A last line without its end is still being written, or its writer died before it acted on it.
        while reader.read_until(b'\n', &mut line).map_err(|error| sys::errno(&error))? > 0 && line.ends_with(b"\n") {
            if self.lines > 0 {
                let parsed = serde_json::from_slice::<NameLine>(&line).ok();
                let NameLine { path, label, seal } =
                    parsed.filter(|line| line.path.bytes().len() <= LONGEST_KEY).ok_or(BROKEN)?;
                self.trie.set(path.bytes(), label.map(|label| Remembered { label, seal: seal.map(Arc::new) }));
            } else if line != HEADER.as_bytes() {
                return Err(BROKEN);
            }
            (self.offset, self.lines) = (self.offset + line.len() as u64, self.lines + 1);
            line.clear();
        }
        if self.lines == 0 { Err(BROKEN) } else { Ok(()) }
    }

    /// Stores the changes that `plan` asks for, given the records as they are now. The caller holds the tree's
    /// lock. Returns whether there were any.
    pub fn change(
        &mut self,
        state: BorrowedFd<'_>,
        plan: impl FnOnce(&NameTrie) -> sys::Result<Vec<NameChange>>,
    ) -> sys::Result<bool> {
        let size = self.catch_up(state)?;
        let changes = plan(&self.trie)?;
        if changes.is_empty() && self.exists() {
            return Ok(false);
        }
        match &self.file {
            // A reader may have buffered the start of an unfinished line, so that is never overwritten in place.
            Some((file, _)) if size == self.offset && self.lines <= 2 * self.trie.len + SLACK => {
                let mut bytes = Vec::new();
                encode(changes.iter().cloned(), &mut bytes)?;
                file.write_all_at(&bytes, self.offset).map_err(|error| sys::errno(&error))?;
                (self.offset, self.lines) = (self.offset + bytes.len() as u64, self.lines + changes.len());
                changes.into_iter().for_each(|(key, record)| self.trie.set(&key, record));
            }
            _ => {
                let mut bytes = HEADER.as_bytes().to_vec();
                let kept = self.trie.top().all(b"").into_iter().map(|(key, record)| (key, Some(record)));
                encode(kept.chain(changes), &mut bytes)?;
                privileged(|| replace_state_file(state, NAMES, &bytes)).map_err(|error| sys::errno(&error))?;
                self.catch_up(state)?;
            }
        }
        Ok(true)
    }

    pub fn sync(&self) -> sys::Result<()> {
        self.file.iter().try_for_each(|(file, _)| rustix::fs::fdatasync(file.as_fd()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::tests::label;

    fn at(text: &str) -> Option<Remembered> {
        Some(Remembered { label: label(text), seal: Some(Arc::new("7 4".parse().unwrap())) })
    }

    #[test]
    fn a_reader_follows_appends_rewrites_and_unfinished_lines() {
        let directory = tempfile::tempdir().unwrap();
        let (state, path) = (File::open(&directory).unwrap(), directory.path().join(NAMES));
        let (mut writer, mut reader) = (NameLog::default(), NameLog::default());
        for round in 0..3 * SLACK {
            let record = at(&(round % 5).to_string());
            writer.change(state.as_fd(), |_| Ok(vec![(b"./\xff\n".to_vec(), record.clone())])).unwrap();
            reader.catch_up(state.as_fd()).unwrap();
            assert_eq!(reader.trie.get(b"./\xff\n"), record);
        }
        assert!(reader.lines < SLACK + 10);

        let sound = std::fs::read_to_string(&path).unwrap();
        std::fs::write(&path, format!("{sound}{{\"path\":\"./cut")).unwrap();
        writer.change(state.as_fd(), |_| Ok(vec![(b"./next".to_vec(), at("2"))])).unwrap();
        reader.catch_up(state.as_fd()).unwrap();
        assert_eq!((reader.trie.get(b"./next"), reader.trie.len), (at("2"), 2));

        for damaged in [format!("{sound}x\n"), "{\"names\":2}\n".into(), String::new()] {
            std::fs::write(&path, damaged).unwrap();
            assert_eq!(NameLog::default().catch_up(state.as_fd()), Err(BROKEN));
        }
    }
}
