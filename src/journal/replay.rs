//! Reading the journal from its start, with every line checked.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};

use super::limits::LONGEST_LINE;
use super::line::{self, ChainHash};
use super::{REMEDY, VERSION};
use crate::provenance::{Event, Record};

/// A journal that was read to its end and found whole.
#[derive(Debug)]
pub struct Verified {
    pub lines: u64,
    /// The last line's hash, which depends on every line before it.
    pub head: String,
    /// Whether an unfinished last line was passed over. The next writer cuts it off.
    pub torn: bool,
}

/// Hands each record to `each`, in order. After an error, nothing that was handed over may be acted on.
pub fn replay(mut file: &File, mut each: impl FnMut(Record)) -> Result<Verified> {
    // A writer holds `flock` while it appends a batch, or truncates one that failed. So the length
    // that is read under the lock covers only bytes that are final.
    file.lock_shared().context("cannot lock the journal")?;
    let length = file.metadata().map(|metadata| metadata.len());
    file.unlock().context("cannot unlock the journal")?;
    file.rewind().context("cannot read the journal")?;
    let mut reader = BufReader::with_capacity(1 << 16, file.take(length?));
    let (mut hash, mut lines, mut text) = (ChainHash::FIRST, 0, Vec::new());
    loop {
        text.clear();
        let read =
            (&mut reader).take(LONGEST_LINE as u64).read_until(b'\n', &mut text).context("cannot read the journal")?;
        if !text.ends_with(b"\n") && read < LONGEST_LINE {
            return Ok(Verified { lines, head: hash.to_string(), torn: read > 0 });
        }
        lines += 1;
        each(check(&text, lines, &mut hash)?);
    }
}

/// Keeps a writer from adding to a file of another format.
pub(super) fn check_first_line(file: &File) -> Result<()> {
    let mut start = [0; 512];
    let read = file.read_at(&mut start, 0).context("cannot read the journal")?;
    match start[..read].iter().position(|&byte| byte == b'\n') {
        Some(end) => check(&start[..=end], 1, &mut { ChainHash::FIRST }).map(drop),
        None if read < start.len() => Ok(()),
        None => bail!("the journal is damaged at line 1: it does not state the format's version; {REMEDY}"),
    }
}

fn check(text: &[u8], number: u64, hash: &mut ChainHash) -> Result<Record> {
    let damaged = |how: &str| format!("the journal is damaged at line {number}: {how}; {REMEDY}");
    let (body, stated) = line::split(text).with_context(|| damaged("it does not end in a hash"))?;
    ensure!(hash.next(body) == stated, damaged("it was changed, or a line before it was removed or added"));
    *hash = stated;
    let record: Record = serde_json::from_slice(text).with_context(|| {
        format!("line {number} of the journal holds a record that this release does not know: upgrade")
    })?;
    match record.event {
        Event::Journal { version } if version > VERSION => {
            bail!("line {number} of the journal states format {version}, and this release reads {VERSION}: upgrade")
        }
        Event::Journal { .. } => {}
        _ => ensure!(number > 1, damaged("it does not state the format's version")),
    }
    Ok(record)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::Journal;
    use crate::provenance::Id;

    fn append(file: &File, nodes: std::ops::Range<u64>) {
        let mut journal = Journal::new(file.try_clone().unwrap(), Id(1)).unwrap();
        nodes.for_each(|node| journal.record(Event::Typed { node }));
        journal.flush().unwrap();
    }

    fn bytes(file: &File) -> Vec<u8> {
        let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
        file.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    }

    fn holding(bytes: &[u8]) -> File {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(bytes, 0).unwrap();
        file
    }

    fn sample() -> Vec<u8> {
        let file = holding(b"");
        append(&file, 0..3);
        bytes(&file)
    }

    #[test]
    fn a_journal_cut_anywhere_is_repaired_by_the_next_writer() {
        let whole = sample();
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
        let whole = sample();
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
        assert!(Journal::new(holding(&text), Id(1)).is_err());
    }
}
