//! Writing the journal that will take the present one's place, for `mls repair` and `mls archive`.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::{Context, Result};

use super::line::{self, ChainHash};
use super::{VERSION, append};
use crate::provenance::{Event, Id};

const NO_ROOM: &str = "cannot write the new journal: free some space on its file system";

/// A new journal, made of old lines and new records. Each is chained to the one before it here, so a line keeps its
/// hash only while all before it is the same.
pub struct Rewriter {
    out: BufWriter<File>,
    by: Id,
    hash: ChainHash,
    lines: u64,
    buffer: Vec<u8>,
}

impl Rewriter {
    /// `file` is empty. New records carry the id `by`.
    pub fn new(file: File, by: Id) -> Rewriter {
        Rewriter { out: BufWriter::with_capacity(1 << 16, file), by, hash: ChainHash::FIRST, lines: 0, buffer: vec![] }
    }

    /// Adds a whole line of another journal. The first must state the format's version.
    pub fn copy(&mut self, text: &[u8]) -> Result<()> {
        self.push(line::split(text).context("a line of the journal does not end in a hash")?.0)
    }

    pub fn record(&mut self, event: Event) -> Result<()> {
        if self.lines == 0 && !matches!(event, Event::Journal { .. }) {
            self.record(Event::Journal { version: VERSION })?;
        }
        let mut body = Vec::new();
        append::push_body(&mut body, self.by, event);
        self.push(body.trim_ascii_end())
    }

    fn push(&mut self, body: &[u8]) -> Result<()> {
        self.buffer.clear();
        self.hash = line::write(&mut self.buffer, self.hash, body);
        self.lines += 1;
        self.out.write_all(&self.buffer).context(NO_ROOM)
    }

    pub fn lines(&self) -> u64 {
        self.lines
    }

    /// Puts all that was added on the disk.
    pub fn sync(&mut self) -> Result<()> {
        self.out.flush().and_then(|()| self.out.get_ref().sync_data()).context(NO_ROOM)
    }
}
