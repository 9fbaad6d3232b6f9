//! Listings, less what the session does not dominate.

use std::os::fd::AsFd;

use syscalls::Sysno;

use crate::supervisor::call::{Call, Reply};
use crate::supervisor::failure::{Checked, require};
use crate::sys::stat::Stat;
use crate::sys::{Errno, raw};

/// Offsets in `struct linux_dirent64`.
const NEXT: std::ops::Range<usize> = 8..16;
const LENGTH: usize = 16;
const KIND: usize = 18;
const NAME: usize = 19;

const LARGEST_BATCH: usize = 32 << 10;

pub fn entries(call: &Call) -> Checked<Reply> {
    // Our copy shares its offset with the program's descriptor.
    let fd = call.task.descriptor(call.int(0))?;
    let stat = Stat::of(&fd)?;
    require(stat.is_directory(), Errno::NOTDIR)?;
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
        let mut rest = &mut batch[..filled];
        while !rest.is_empty() {
            let entry;
            (entry, rest) = rest.split_at_mut(u16::from_ne_bytes([rest[LENGTH], rest[LENGTH + 1]]).into());
            let end = entry[NAME..].iter().position(|&byte| byte == 0).map_or(entry.len(), |length| NAME + length);
            // The padding may hold a piece of a hidden name from the batch before.
            entry[end..].fill(0);
            if call.resolver().shows(&directory, &entry[NAME..end]).or_else(gone)? {
                if call.name == Sysno::getdents {
                    // The old structure has the kind in its last byte.
                    entry[KIND..].rotate_left(1);
                }
                last_shown = Some(shown.len());
                shown.extend_from_slice(entry);
            } else if let Some(start) = last_shown {
                // An entry's offset is a hash of the next one's name, so it must skip the hidden.
                shown[start..][NEXT].copy_from_slice(&entry[NEXT]);
            }
        }
    }
    call.task.write(call.word(1), &shown)?;
    Ok(Reply::Value(shown.len() as i64))
}

fn gone(error: Errno) -> Result<bool, Errno> {
    if error == Errno::NOENT { Ok(false) } else { Err(error) }
}
