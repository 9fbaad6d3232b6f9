//! Journals for the tests of this module's parts.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::Journal;
use crate::provenance::{Event, Id};

pub fn writer(file: &File, by: Id) -> anyhow::Result<Journal> {
    let file = file.try_clone()?;
    Journal::new(move || Ok(file.try_clone()?), by)
}

pub fn append(file: &File, nodes: std::ops::Range<u64>) {
    let mut journal = writer(file, Id(1)).unwrap();
    nodes.for_each(|node| journal.record(Event::Typed { node }));
    journal.flush().unwrap();
}

pub fn holding(bytes: &[u8]) -> File {
    let file = tempfile::tempfile().unwrap();
    file.write_all_at(bytes, 0).unwrap();
    file
}

/// A first line, and then a record for each of the first nodes.
pub fn sample(nodes: u64) -> Vec<u8> {
    let file = holding(b"");
    append(&file, 0..nodes);
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}
