//! Reading whole lines from any part of the journal.

use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use super::limits::LONGEST_LINE;

/// The journal's metadata between two batches. A writer holds `flock` while it appends a batch, or truncates one that
/// failed. So the length that is read under the lock covers only whole lines that are final, and perhaps a torn one.
pub fn settled(file: &File) -> Result<Metadata> {
    file.lock_shared().context("cannot lock the journal")?;
    let metadata = file.metadata();
    file.unlock().context("cannot unlock the journal")?;
    metadata.context("cannot read the journal")
}

/// A range of a file's bytes, read with `pread`.
struct FileRange<'a>(&'a File, Range<u64>);

impl Read for FileRange<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let FileRange(file, range) = self;
        let wanted = range.end.saturating_sub(range.start).min(buffer.len() as u64) as usize;
        let read = if wanted == 0 { 0 } else { file.read_at(&mut buffer[..wanted], range.start)? };
        range.start += read as u64;
        Ok(read)
    }
}

pub struct LineReader<'a> {
    reader: BufReader<FileRange<'a>>,
    offset: u64,
    text: Vec<u8>,
}

impl<'a> LineReader<'a> {
    pub fn new(file: &'a File, range: Range<u64>) -> LineReader<'a> {
        LineReader::with_buffer(file, range, 1 << 16)
    }

    /// A reader that reads ahead by at most `bytes`.
    pub fn with_buffer(file: &'a File, range: Range<u64>, bytes: usize) -> LineReader<'a> {
        LineReader {
            offset: range.start,
            reader: BufReader::with_capacity(bytes, FileRange(file, range)),
            text: vec![],
        }
    }

    /// The next line with its newline, or the next `LONGEST_LINE` bytes if they have none. A last line that has no
    /// newline is torn, and is passed over.
    pub fn next_line(&mut self) -> Result<Option<&[u8]>> {
        self.text.clear();
        let mut limited = (&mut self.reader).take(LONGEST_LINE as u64);
        let read = limited.read_until(b'\n', &mut self.text).context("cannot read the journal")?;
        if !self.text.ends_with(b"\n") && read < LONGEST_LINE {
            return Ok(None);
        }
        self.offset += read as u64;
        Ok(Some(&self.text))
    }

    /// Where the next line starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }
}
