//! Directory entries, as `getdents64` and the older `getdents` return them. See getdents(2).

use std::mem::offset_of;

use linux_raw_sys::general::linux_dirent64;
use rustix::fs::FileType;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::until_nul;

/// The fields that both structures start with.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
struct DirentHeader {
    d_ino: u64,
    d_off: i64,
    d_reclen: u16,
}
const _: () = assert!(size_of::<DirentHeader>() == offset_of!(linux_dirent64, d_type));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DirentFormat {
    /// `struct linux_dirent64`, which has `d_type` before the name.
    Dirent64,
    /// `struct linux_dirent`, which has it in the record's last byte.
    Legacy,
}

#[derive(Clone, Copy)]
pub struct Dirent<'a> {
    header: DirentHeader,
    d_type: u8,
    pub name: &'a [u8],
}

/// The entries in a buffer that `getdents64` has filled.
pub fn parse(mut buffer: &[u8]) -> impl Iterator<Item = Dirent<'_>> {
    std::iter::from_fn(move || {
        let (header, _) = DirentHeader::read_from_prefix(buffer).ok()?;
        let record = buffer.split_off(..usize::from(header.d_reclen))?;
        let (&d_type, name) = record.get(size_of::<DirentHeader>()..)?.split_first()?;
        Some(Dirent { header, d_type, name: until_nul(name) })
    })
}

impl<'a> Dirent<'a> {
    /// `next` is the offset of the entry after it.
    pub fn new(inode: u64, next: u64, kind: FileType, name: &'a [u8]) -> Dirent<'a> {
        let header = DirentHeader { d_ino: inode, d_off: next as i64, d_reclen: Dirent::length(name) as u16 };
        let mode = if kind == FileType::Unknown { 0 } else { kind.as_raw_mode() };
        Dirent { header, d_type: (mode >> libc::S_IFMT.trailing_zeros()) as u8, name }
    }

    /// The length of a name's record in either format: with `d_type`, a NUL and padding.
    pub fn length(name: &[u8]) -> usize {
        (size_of::<DirentHeader>() + name.len() + 2).next_multiple_of(8)
    }

    pub fn kind(&self) -> FileType {
        // This is `DTTOIF`.
        FileType::from_raw_mode(u32::from(self.d_type) << libc::S_IFMT.trailing_zeros())
    }

    /// Makes `d_off`, the position of the next entry, point past `hidden`. On ext4 a position is a
    /// hash of the name at it, so the original would let a program test guesses of the hidden name.
    pub fn skip(&mut self, hidden: &Dirent<'_>) {
        self.header.d_off = hidden.header.d_off;
    }

    /// Appends the record to `out`, with zeroes for padding. The kernel does not write the padding,
    /// so in our buffer it may hold part of a hidden name from an earlier call.
    pub fn encode(&self, format: DirentFormat, out: &mut Vec<u8>) {
        let end = out.len() + usize::from(self.header.d_reclen);
        out.extend_from_slice(self.header.as_bytes());
        out.extend((format == DirentFormat::Dirent64).then_some(self.d_type));
        out.extend_from_slice(self.name);
        out.resize(end, 0);
        if format == DirentFormat::Legacy {
            out[end - 1] = self.d_type;
        }
    }
}
