//! Hashing what an object holds.

use std::os::fd::BorrowedFd;

use super::xattrs::is_ours;
use crate::provenance::{Content, Digest};
use crate::sys::privilege::with_dac_override;
use crate::sys::{self, Errno, xattr};

/// A larger file is not hashed, so it has no evidence and keeps its label.
pub const LARGEST_HASHED: u64 = 4 << 30;

/// Whether an attribute counts as its file's content. An access list does too: its entries can hold any numbers.
pub fn counts_as_content(name: &[u8]) -> bool {
    (name.starts_with(b"user.") || name.starts_with(b"system.")) && !is_ours(name)
}

/// The content of a regular file that is open for reading. Its offset is left alone.
pub fn content_of(reader: BorrowedFd<'_>, size: u64) -> sys::Result<Content> {
    if size > LARGEST_HASHED {
        return Err(Errno::FBIG);
    }
    let mut hasher = blake3::Hasher::new();
    let mut block = vec![0; (size as usize + 1).clamp(4096, 1 << 17)];
    loop {
        match rustix::io::retry_on_intr(|| rustix::io::pread(reader, &mut block[..], hasher.count()))? {
            0 => return Ok(Content { data: Digest(hasher.finalize()), attributes: attributes_of(reader)? }),
            _ if hasher.count() > LARGEST_HASHED => return Err(Errno::FBIG),
            length => hasher.update(&block[..length]),
        };
    }
}

/// The hash of the attributes that count as content, if there are any.
pub fn attributes_of(fd: BorrowedFd<'_>) -> sys::Result<Option<Digest>> {
    let list = match xattr::list(fd) {
        Err(Errno::NOTSUP) => return Ok(None),
        list => list?,
    };
    let mut names: Vec<_> = xattr::names(&list).filter(|name| counts_as_content(name.to_bytes())).collect();
    if names.is_empty() {
        return Ok(None);
    }
    names.sort();
    let mut hasher = blake3::Hasher::new();
    for name in names {
        let value = with_dac_override(|| xattr::get(fd, name))?;
        hasher.update(name.to_bytes_with_nul()).update(&(value.len() as u64).to_le_bytes()).update(&value);
    }
    Ok(Some(Digest(hasher.finalize())))
}
