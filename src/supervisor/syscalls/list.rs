//! Listings, less what the session does not dominate.

use std::os::fd::AsFd;

use syscalls::Sysno;

use crate::supervisor::resolve::Call;
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::Reply;
use crate::supervisor::task::failure::Checked;
use crate::sys::abi::dirent::{self, Dirent, DirentFormat};
use crate::sys::stat::Stat;
use crate::sys::{Errno, passthrough};

const MAX_BATCH_BYTES: usize = 32 << 10;

/// `getdents` and `getdents64`. The supervisor reads the directory, and copies out only the visible entries.
pub fn entries(call: &Call, recorder: &Recorder) -> Checked<Reply> {
    // Our copy shares its offset with the program's descriptor.
    let fd = call.task.descriptor(call.int(0))?;
    let stat = Stat::of(&fd)?;
    if !stat.is_directory() {
        // The kernel knows which error this is.
        return Err(passthrough::getdents64(fd.as_fd(), &mut []).err().unwrap_or(Errno::NOTDIR).into());
    }
    let directory = call.resolver().in_view(call.resolver().locate_directory(fd.as_fd(), stat)?)?;
    directory.readable(call.subject())?;
    // In the home, the names that can be a source are those of the real directory.
    let real = directory.layers.as_ref().and_then(|layers| layers.real.as_ref());
    recorder.listed(&call.task, real.unwrap_or(&directory))?;
    let room = (call.int(2) as u32 as usize).min(MAX_BATCH_BYTES);
    let format = if call.name == Sysno::getdents64 { DirentFormat::Dirent64 } else { DirentFormat::Legacy };
    let mut shown = Vec::new();
    if directory.layers.is_some() {
        let start = rustix::fs::tell(&fd)?;
        let end = call.resolver().list_union(&directory, start, room, |entry| entry.encode(format, &mut shown))?;
        call.task.write(call.word(1), &shown)?;
        rustix::fs::seek(&fd, rustix::fs::SeekFrom::Start(end))?;
        return Ok(Reply::Value(shown.len() as i64));
    }
    let mut batch = vec![0; room];
    // An empty answer means the end, so go on past a batch that is all hidden.
    while shown.is_empty() {
        let filled = passthrough::getdents64(fd.as_fd(), &mut batch)?;
        if filled == 0 {
            return Ok(Reply::Value(0));
        }
        let entries: Vec<_> = dirent::parse(&batch[..filled]).collect();
        let names: Vec<_> = entries.iter().map(|entry| (entry.name, entry.kind())).collect();
        let mut visible: Vec<Dirent> = Vec::with_capacity(entries.len());
        for (entry, is_shown) in entries.iter().zip(call.resolver().are_listed(&directory, &names)?) {
            if is_shown {
                visible.push(*entry);
            } else if let Some(previous) = visible.last_mut() {
                previous.skip(entry);
            }
        }
        visible.iter().for_each(|entry| entry.encode(format, &mut shown));
    }
    call.task.write(call.word(1), &shown)?;
    Ok(Reply::Value(shown.len() as i64))
}
