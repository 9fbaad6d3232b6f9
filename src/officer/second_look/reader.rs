//! Reads a file of any size line by line, through one buffer.

use std::os::fd::AsFd;

use memchr::{memchr2_iter, memrchr2};

use crate::officer::object::OpenObject;
use crate::sys::{self, Errno};
use crate::tree::content::LARGEST_HASHED;

const BUFFER: usize = 256 << 10;
/// A line that does not fit into the buffer comes in parts. They overlap by more than any needle's length.
const OVERLAP: usize = 128;

pub struct FileLines(Vec<u8>);

impl FileLines {
    pub fn new() -> FileLines {
        FileLines(vec![0; BUFFER])
    }

    /// Calls `each` with every line, less its end. Returns the file's hash if `hashes` is set.
    pub fn read(
        &mut self,
        file: &OpenObject,
        hashes: bool,
        mut each: impl FnMut(&[u8]),
    ) -> sys::Result<Option<blake3::Hash>> {
        let (reader, buffer) = (file.reader()?, &mut self.0[..]);
        let (mut hasher, mut offset, mut kept) = (hashes.then(blake3::Hasher::new), 0, 0);
        loop {
            if file.stat.size().max(offset) > LARGEST_HASHED {
                return Err(Errno::FBIG);
            }
            let length = rustix::io::retry_on_intr(|| rustix::io::pread(reader.as_fd(), &mut buffer[kept..], offset))?;
            let filled = kept + length;
            hasher.iter_mut().for_each(|hasher| _ = hasher.update(&buffer[kept..filled]));
            offset += length as u64;
            let is_last = length == 0 || offset == file.stat.size();
            let (end, next) = match memrchr2(b'\n', b'\r', &buffer[..filled]) {
                _ if is_last => (filled, filled),
                Some(end) => (end, end + 1),
                None if filled == BUFFER => (filled, filled - OVERLAP),
                None => (0, 0),
            };
            let mut start = 0;
            for stop in memchr2_iter(b'\n', b'\r', &buffer[..end]).chain([end]) {
                each(&buffer[start..stop]);
                start = stop + 1;
            }
            if is_last {
                return Ok(hasher.map(|hasher| hasher.finalize()));
            }
            buffer.copy_within(next..filled, 0);
            kept = filled - next;
        }
    }
}
