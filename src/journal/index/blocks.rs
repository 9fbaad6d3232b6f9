//! The file under the index's database: blocks that each carry a checksum.
//!
//! redb trusts the pages that it reads, and panics on one that is not as it wrote it. Here a changed, zeroed, moved or
//! missing block is an I/O error instead, upon which the index is made again. The checksums also cover the file's
//! inode number, because a backup that was copied during an update has good blocks that do not belong together.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// The size of redb's pages.
const BLOCK: usize = 4096;
const CHECKSUM: usize = 8;

type Block = [u8; BLOCK];

#[derive(Debug)]
pub struct Blocks {
    file: File,
    /// The start of each checksum: the index's version and the inode number.
    checksum: blake3::Hasher,
    /// Set for a query. redb writes and syncs whenever it opens a database, and those writes stay here.
    in_memory: Option<Mutex<FxHashMap<u64, Box<Block>>>>,
}

impl Blocks {
    pub fn new(file: &File, version: u32, is_writing: bool) -> io::Result<Blocks> {
        let mut checksum = blake3::Hasher::new();
        checksum.update(&version.to_le_bytes()).update(&file.metadata()?.ino().to_le_bytes());
        Ok(Blocks { file: file.try_clone()?, checksum, in_memory: (!is_writing).then(Mutex::default) })
    }

    fn checksum(&self, number: u64, block: &[u8]) -> [u8; CHECKSUM] {
        let hash =
            self.checksum.clone().update(&number.to_le_bytes()).update(blake3::hash(block).as_bytes()).finalize();
        std::array::from_fn(|index| hash.as_bytes()[index])
    }

    fn get(&self, number: u64) -> io::Result<Block> {
        if let Some(block) = self.in_memory.as_ref().and_then(|blocks| blocks.lock().get(&number).cloned()) {
            return Ok(*block);
        }
        let mut stored = [0; BLOCK + CHECKSUM];
        self.file.read_exact_at(&mut stored, position(number))?;
        let block = stored.split_first_chunk().filter(|(block, stated)| self.checksum(number, *block) == **stated);
        block.map(|(block, _)| *block).ok_or_else(|| io::Error::other(format!("block {number} is damaged")))
    }

    fn put(&self, number: u64, block: &Block) -> io::Result<()> {
        match &self.in_memory {
            Some(blocks) => drop(blocks.lock().insert(number, Box::new(*block))),
            None => self.file.write_all_at(&[&block[..], &self.checksum(number, block)].concat(), position(number))?,
        }
        Ok(())
    }
}

fn position(number: u64) -> u64 {
    number * (BLOCK + CHECKSUM) as u64
}

/// Cuts a range of the database's bytes at the blocks: a block's number, the part of it, and the part of the range.
/// Block 0 holds the database's length, so that a file which was cut short does not pass for a shorter database.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % BLOCK as u64) as usize;
        let count = (BLOCK - start).min(length - done);
        done += count;
        (count > 0).then(|| (1 + at / BLOCK as u64, start..start + count, done - count..done))
    })
}

impl redb::StorageBackend for Blocks {
    fn len(&self) -> io::Result<u64> {
        match self.get(0) {
            Err(_) if self.file.metadata()?.len() == 0 => Ok(0),
            block => block.map(|block| u64::from_le_bytes(std::array::from_fn(|index| block[index]))),
        }
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        let mut block = [0; BLOCK];
        block[..size_of::<u64>()].copy_from_slice(&length.to_le_bytes());
        self.put(0, &block)?;
        if self.in_memory.is_some() { Ok(()) } else { self.file.set_len(position(1 + length.div_ceil(BLOCK as u64))) }
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        for (number, in_block, in_out) in pieces(offset, out.len()) {
            out[in_out].copy_from_slice(&self.get(number)?[in_block]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        for (number, in_block, in_data) in pieces(offset, data.len()) {
            // Only redb's header is shorter than a block, and it is written before it is first read.
            let mut block = (in_block.len() < BLOCK).then(|| self.get(number).ok()).flatten().unwrap_or([0; BLOCK]);
            block[in_block].copy_from_slice(&data[in_data]);
            self.put(number, &block)?;
        }
        Ok(())
    }

    fn sync_data(&self) -> io::Result<()> {
        if self.in_memory.is_some() { Ok(()) } else { self.file.sync_data() }
    }
}
