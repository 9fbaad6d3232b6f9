//! Listings, less what the session does not dominate.

use std::os::fd::AsFd;

use rustix::fs::FileType;
use syscalls::Sysno;

use crate::supervisor::syscalls::call::{Call, Reply};
use crate::supervisor::task::failure::Checked;
use crate::sys::stat::Stat;
use crate::sys::{Errno, raw};

/// Offsets in `struct linux_dirent64`.
const NEXT: std::ops::Range<usize> = 8..16;
const LENGTH: usize = 16;
const KIND: usize = 18;
const NAME: usize = 19;

const LARGEST_BATCH: usize = 32 << 10;

fn records(mut batch: &[u8]) -> Vec<&[u8]> {
    std::iter::from_fn(|| {
        let length = u16::from_ne_bytes(*batch.get(LENGTH..)?.first_chunk()?);
        batch.split_off(..usize::from(length))
    })
    .collect()
}

fn name_and_kind(record: &[u8]) -> (&[u8], FileType) {
    (
        record[NAME..].split(|&byte| byte == 0).next().unwrap_or_default(),
        FileType::from_raw_mode(u32::from(record[KIND]) << 12),
    )
}

pub fn entries(call: &Call) -> Checked<Reply> {
    // Our copy shares its offset with the program's descriptor.
    let fd = call.task.descriptor(call.int(0))?;
    let stat = Stat::of(&fd)?;
    if !stat.is_directory() {
        // The kernel knows which error this is.
        return Err(raw::entries(fd.as_fd(), &mut []).err().unwrap_or(Errno::NOTDIR).into());
    }
    let directory = call.resolver().locate_directory(fd.as_fd(), stat)?;
    directory.readable(call.subject())?;
    call.recorder().listed(&call.task, &directory)?;
    let mut batch = vec![0; (call.int(2) as u32 as usize).min(LARGEST_BATCH)];
    let (mut shown, mut last_shown) = (Vec::new(), None);
    // An empty answer means the end, so go on past a batch that is all hidden.
    while shown.is_empty() {
        let filled = raw::entries(fd.as_fd(), &mut batch)?;
        if filled == 0 {
            return Ok(Reply::Value(0));
        }
        let records = records(&batch[..filled]);
        let entries: Vec<_> = records.iter().map(|record| name_and_kind(record)).collect();
        for ((record, (name, _)), is_shown) in
            records.iter().zip(&entries).zip(call.resolver().shown(&directory, &entries)?)
        {
            if is_shown {
                let start = *last_shown.insert(shown.len());
                // Not its padding, which may hold a piece of a hidden name from the batch before.
                shown.extend_from_slice(&record[..NAME + name.len()]);
                shown.resize(start + record.len(), 0);
                if call.name == Sysno::getdents {
                    // The old structure has the kind in its last byte.
                    shown[start + KIND..].rotate_left(1);
                }
            } else if let Some(start) = last_shown {
                // An entry's offset is a hash of the next one's name, so it must skip the hidden.
                shown[start..][NEXT].copy_from_slice(&record[NEXT]);
            }
        }
    }
    call.task.write(call.word(1), &shown)?;
    Ok(Reply::Value(shown.len() as i64))
}
