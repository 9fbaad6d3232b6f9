//! Reading the journal in order, with every line checked.

use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};

use super::line::{self, ChainHash};
use super::reader::{LineReader, settled};
use super::{REMEDY, VERSION};
use crate::provenance::{Event, Record};

/// A place between two lines. The default is the journal's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub offset: u64,
    /// The number of lines before it.
    pub lines: u64,
    /// The last of their hashes, which depends on them all.
    pub hash: ChainHash,
}

/// A line whose hash is right.
pub struct SoundLine<'a> {
    pub offset: u64,
    pub text: &'a [u8],
    pub end: Position,
}

/// A journal that was read to its end and found whole.
#[derive(Debug)]
pub struct Verified {
    pub end: Position,
    /// Whether an unfinished last line was passed over. The next writer cuts it off.
    pub torn: bool,
}

/// The error for a line that is not as it was written.
#[derive(Debug)]
pub struct Damage {
    pub offset: u64,
    line: u64,
    how: &'static str,
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the journal is damaged at line {}: {}; {REMEDY}", self.line, self.how)
    }
}

const NO_VERSION: &str = "it does not state the format's version";

/// Hands each record to `each`, in order. After an error, nothing that was handed over may be acted on.
pub fn replay(file: &File, mut each: impl FnMut(Record)) -> Result<Verified> {
    replay_from(file, Position::default(), |_, record| {
        each(record);
        Ok(())
    })
}

/// As [`replay`], for the lines after `start`. It stops at the first error of `each`.
pub fn replay_from(
    file: &File,
    start: Position,
    each: impl FnMut(SoundLine<'_>, Record) -> Result<()>,
) -> Result<Verified> {
    replay_until(file, start, settled(file)?.len(), each)
}

/// As [`replay_from`], for a caller who knows that the first `length` bytes are final. It takes no lock.
pub fn replay_until(
    file: &File,
    start: Position,
    length: u64,
    mut each: impl FnMut(SoundLine<'_>, Record) -> Result<()>,
) -> Result<Verified> {
    let (mut reader, mut at) = (LineReader::new(file, start.offset..length), start);
    while let Some(text) = reader.next_line()? {
        let (end, record) = check(text, at)?;
        each(SoundLine { offset: at.offset, text, end }, record)?;
        at = end;
    }
    Ok(Verified { end: at, torn: at.offset < length })
}

/// Keeps a writer from adding to a file of another format.
pub(super) fn check_first_line(file: &File) -> Result<()> {
    let mut start = [0; 512];
    let read = file.read_at(&mut start, 0).context("cannot read the journal")?;
    match start[..read].iter().position(|&byte| byte == b'\n') {
        Some(end) => check(&start[..=end], Position::default()).map(drop),
        None if read < start.len() => Ok(()),
        None => bail!(Damage { offset: 0, line: 1, how: NO_VERSION }),
    }
}

fn check(text: &[u8], at: Position) -> Result<(Position, Record)> {
    let damaged = |how| Damage { offset: at.offset, line: at.lines + 1, how };
    let (body, hash) = line::split(text).with_context(|| damaged("it does not end in a hash"))?;
    ensure!(at.hash.next(body) == hash, damaged("it was changed, or a line before it was removed or added"));
    let record = parse(text, at.lines + 1)?;
    ensure!(at.lines > 0 || matches!(record.event, Event::Journal { .. }), damaged(NO_VERSION));
    Ok((Position { offset: at.offset + text.len() as u64, lines: at.lines + 1, hash }, record))
}

/// The record of a line whose hash is right.
pub(super) fn parse(text: &[u8], number: u64) -> Result<Record> {
    let record: Record = serde_json::from_slice(text).with_context(|| {
        format!("line {number} of the journal holds a record that this release does not know: upgrade")
    })?;
    match record.event {
        Event::Journal { version } if version > VERSION => {
            bail!("line {number} of the journal states format {version}, and this release reads {VERSION}: upgrade")
        }
        _ => Ok(record),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::tests::{append, holding, sample, writer};
    use crate::provenance::Id;

    #[test]
    fn a_journal_cut_anywhere_is_repaired_by_the_next_writer() {
        let whole = sample(3);
        for cut in 0..=whole.len() {
            let file = holding(&whole[..cut]);
            assert_eq!(replay(&file, drop).unwrap().torn, cut > 0 && whole[cut - 1] != b'\n');
            append(&file, 9..10);
            let mut last = None;
            assert!(!replay(&file, |record| last = Some(record.event)).unwrap().torn);
            assert_eq!(last, Some(Event::Typed { node: 9 }));
        }
    }

    #[test]
    fn any_changed_byte_is_reported_with_its_line() {
        let whole = sample(3);
        for at in 0..whole.len() - 1 {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            let line = whole[..at].iter().filter(|&&byte| byte == b'\n').count() + 1;
            let error = replay(&holding(&changed), drop).unwrap_err().to_string();
            assert!(error.contains(&format!("line {line}:")), "{error}");
        }
    }

    #[test]
    fn a_newer_format_is_neither_read_nor_written() {
        let mut text = Vec::new();
        line::write(&mut text, ChainHash::FIRST, br#"{"time":0,"by":"01","event":{"journal":{"version":2}}"#);
        assert!(replay(&holding(&text), drop).unwrap_err().to_string().contains("upgrade"));
        assert!(writer(&holding(&text), Id(1)).is_err());
    }
}
